"""A chart's curves and z-scores, with their calibration and their errors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from qmixed.arrays import Array
from qmixed.estimators.bandwidth import normal_density
from qmixed.estimators.chart.law import Law
from qmixed.estimators.chart.scoring import PIECE, Scoring, Solution
from qmixed.estimators.chart.terms import Terms, WorkingScale
from qmixed.inference.core.likeness import residual_correlation
from qmixed.inference.core.uncertainty import excess
from qmixed.inference.prediction.curves import (
    TRUSTED_ROWS,
    Curve,
    mid_ranks,
    scores_within_bounds,
)

# With this many clusters their own scatter is known well, and needs no floor.
ENOUGH_CLUSTERS = 1000
ROWS_TO_WIDEN = 5000


@dataclass(frozen=True, eq=False)
class CentileCurves:
    scale: WorkingScale
    terms: Terms
    coefficients: Array
    cov: Array
    df: float  # of the intervals
    edf: Array  # of each of the law's five parameters
    calibration: Curve  # from a normal score to the one at which the law is read
    calibration_sd: Array  # at that curve's knots
    bounds: tuple[float, float]  # a floor and a ceiling on which rows pile up, or infinite

    def law(self, X: Array) -> Law:
        """Work in pieces, since the columns of a million rows would fill the memory."""
        pieces = [
            self.terms.law(self.coefficients, self.terms.columns(X[:, first : first + PIECE]))
            for first in range(0, max(X.shape[1], 1), PIECE)
        ]
        return Law(*np.hstack(pieces))

    @property
    def by_parameter(self) -> Law:
        """The coefficients of each of the law's parameters, with its intercept first."""
        return Law(*(self.coefficients[place] for place in self.terms.places))

    def _response(self, v: Array) -> Array:
        return np.clip(self.scale.inverse(v), *self.bounds)

    def quantiles(self, X: Array, taus: Array) -> Array:
        """Return the curves, shape (taus, rows)."""
        return self._response(self.law(X).quantile(self.calibration(ndtri(taus))[:, None]))

    def scores(self, X: Array, y: Array) -> Array:
        """Return normal scores. A value on a floor or a ceiling gets the middle of those there."""
        low, high = self.bounds
        z = self.calibration.inverse(self.law(X).score(self.scale(np.clip(y, low, high))))
        z = z.clip(-37, 37)
        z = np.where(y <= low, ndtri(ndtr(z) / 2), z)
        return np.where(y >= high, -ndtri(ndtr(-z) / 2), z)

    def errors_at(self, X: Array, z: float) -> tuple[Array, Array, Array]:
        """Return the law's v at a normal score, its variance by the delta method, and dv/dz."""
        law = self.law(X)
        v = law.quantile(z)
        step = 1e-6
        slopes = np.array(
            [Law(*(law + move[:, None])).quantile(z) - v for move in step * np.eye(len(law))]
        )
        gradient = self.terms.columns(X) * slopes[self.terms.parameter] / step
        variance = np.einsum("kj,kj->j", gradient, self.cov @ gradient)
        return v, variance, (law.quantile(z + step) - v) / step

    def interval(
        self, X: Array, tau: float, multiplier: float
    ) -> tuple[Array, Array, Array, Array]:
        """Return a curve, its standard error and its limits, which are symmetric on v."""
        v, variance, by_z = self.errors_at(X, float(self.calibration(ndtri([tau]))[0]))
        of_reading = np.interp(ndtri(tau), self.calibration.x, self.calibration_sd)
        se = np.sqrt(variance + (by_z * of_reading) ** 2)
        limits = self._response(v - multiplier * se), self._response(v + multiplier * se)
        return self._response(v), se * np.exp(-self.scale.log_slope(v)), *limits


def dispersion_of(solution: Solution) -> float:
    """Return how many rows are worth one independent row, as far as the shape of a chart goes."""
    return float(
        np.diag(solution.local.variance / solution.local.curvature.diagonal())[
            solution.terms.parameter < 2
        ].mean()
    )


def _widened(curves: CentileCurves, X: Array, weights: Array) -> CentileCurves:
    """Read each level further out, so that it holds for new rows.

    If a curve's error has variance s² in normal scores, a new row lies beyond z with the chance
    Φ(−z/√(1 + s²)). So the law is read at z·√(1 + s²), with s² the mean over the rows.
    """
    knots = curves.calibration.x
    read_at = curves.calibration.y.copy()
    for k, z in enumerate(curves.calibration.y):
        _, variance, by_z = curves.errors_at(X, z)
        read_at[k] *= np.sqrt(1 + np.average(np.minimum(variance / by_z**2, 1), weights=weights))
    return replace(curves, calibration=_rising(knots, read_at))


def _rising(knots: Array, read_at: Array) -> Curve:
    """Keep a slope of at least a tenth, so that the curves never touch."""
    return Curve(knots, np.maximum.accumulate(read_at - knots / 10) + knots / 10)


def _calibration(scores: Array, weights: Array, rows: float, edf: float) -> tuple[Curve, Array]:
    """Move each level towards the rows' own quantile, as far as they show the law to be off."""
    reach = np.clip(-ndtri(min(3 / rows, 0.5)), 1, 3.5)
    knots = np.linspace(-reach, reach, 11)
    # REML leaves the chart's own scores this much narrower than a standard normal law.
    narrowing = np.sqrt(1 - min(edf / weights.sum(), 0.5))
    values, ranks = mid_ranks(scores.clip(-8, 8) / narrowing, weights)
    gaps = np.interp(ndtr(knots), ranks, values) - knots
    beyond = ndtr(-np.abs(knots))
    errors = np.sqrt(beyond * (1 - beyond) / rows) / normal_density(knots)
    # James and Stein's share: none of the gaps if they are no larger than chance makes them.
    evidence = max(1 - 1 / max(np.mean((gaps / errors) ** 2), 1e-9), 0)
    shares = evidence * rows * beyond / (rows * beyond + TRUSTED_ROWS)
    moves = np.pad(shares * gaps, 1, mode="edge")
    knots = np.r_[-reach - 1, knots, reach + 1]
    # REML counted every row as independent, so it made up for only a part of the centre's fit.
    curve = _rising(knots, (knots + moves) * narrowing / np.sqrt(1 - min(edf / rows, 0.5)))
    return curve, np.pad(shares * errors, 1, mode="edge")


def _gradient_variance(scoring: Scoring, solution: Solution, scores: Array) -> Array:
    """Return the sandwich's J, but at least what rows as alike as these ``scores`` should give.

    A sample that lacks extreme clusters has too narrow a spread and too small a J together.
    """
    groups = scoring.problem.groups
    observed = solution.local.variance
    if groups is None or groups.max() >= ENOUGH_CLUSTERS:
        return observed
    correlation = residual_correlation(scores, groups, None)
    return observed + excess(
        scoring.expected_variance(solution.coefficients, correlation), observed
    )


def centile_curves(
    scoring: Scoring, solution: Solution, bounds: tuple[float, float]
) -> CentileCurves:
    problem = scoring.problem
    pieces = [solution.terms.law(solution.coefficients, columns) for _, columns in scoring.pieces()]
    law = Law(*np.hstack(pieces))
    scores = scores_within_bounds(lambda y: law.score(solution.scale(y)), problem.rows)
    inverse = solution.inverse
    smoothing = solution.smoothing
    variance = _gradient_variance(scoring, solution, scores)
    cov = inverse @ (variance + np.diag(smoothing.prior)) @ inverse
    edf = np.bincount(solution.terms.parameter, smoothing.edf)
    df = problem.effective_rows - edf.sum() if problem.groups is None else problem.groups.max()
    rows = problem.effective_rows / max(dispersion_of(solution), 1)
    curve, sd = _calibration(scores, problem.row_weights, rows, Law(*edf).centre.item())
    curves = CentileCurves(
        solution.scale,
        solution.terms,
        solution.coefficients,
        cov,
        max(float(df), 2.0),
        edf,
        curve,
        sd,
        bounds,
    )
    # Rows evenly spaced along the fitted centre stand for all, whatever their order in the frame.
    along = np.argsort(curves.law(problem.X).centre, kind="stable")
    chosen = along[:: len(along) // ROWS_TO_WIDEN + 1]
    return _widened(curves, problem.X[:, chosen], problem.row_weights[chosen])
