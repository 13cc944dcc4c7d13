"""A chart's curves and z-scores, with their calibration and their errors."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri, ndtri_exp

from qmixed.arrays import Array, Selection
from qmixed.estimators.bandwidth import normal_density
from qmixed.estimators.chart.law import Law
from qmixed.estimators.chart.pieces import PIECE, pieces_of
from qmixed.estimators.chart.scoring import Scoring, Solution
from qmixed.estimators.chart.terms import Terms, WorkingScale
from qmixed.inference.core.likeness import residual_correlation
from qmixed.inference.core.uncertainty import excess
from qmixed.inference.prediction.curves import (
    TRUSTED_ROWS,
    Curve,
    mid_ranks,
    scores_within_bounds,
)
from qmixed.inference.prediction.sites import Sites, sites_of

# With this many clusters their own scatter is known well, and needs no floor.
ENOUGH_CLUSTERS = 1000
ROWS_TO_WIDEN = 5000
STRAIGHT_BEYOND = 5.0  # Of a million healthy people, not one is expected further out.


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
    bounds: tuple[float, float]  # the least and the greatest possible response, or infinite
    sites: Sites | None = None
    straight_beyond: float = np.inf  # the z from which scores grow no faster than the response

    def law(self, X: Array) -> Law:
        """Return the law at an average site. Work in pieces, which bounds the memory."""
        values = np.empty((len(Law._fields), X.shape[1]))
        source = self.terms.source(X)
        for rows, used, terms in pieces_of(self.terms, source):
            values[:, rows] = terms.law(self.coefficients[used], terms.columns(source, rows))
        return Law(*values)

    @property
    def by_parameter(self) -> Law:
        """The coefficients of each of the law's parameters, with its intercept first."""
        return Law(*(self.coefficients[place] for place in self.terms.places))

    def _response(self, v: Array) -> Array:
        return np.clip(self.scale.inverse(v), *self.bounds)

    def _score(self, law: Law, v: Array, codes: Array | None) -> Array:
        """``codes`` are the rows' sites, with −1 for an unknown one."""
        if self.sites is None or codes is None:
            return self.calibration.inverse(law.score(v))
        side = np.where(self.sites.shifted(law, codes).score(v) > 0, -1, 1)  # the nearer tail
        logs = [
            logsumexp(weights + log_ndtr(side * self.calibration.inverse(part.score(v))), axis=0)
            for weights, part in self.sites.mixture(law, codes)
        ]
        return side * ndtri_exp(np.minimum(logsumexp(logs, axis=0), -1e-300))

    def _quantile(self, law: Law, z: float, codes: Array | None) -> Array:
        read_at = float(self.calibration(np.array([z]))[0])
        if self.sites is None or codes is None:
            return law.quantile(read_at)
        from scipy.optimize.elementwise import find_root

        def miss(v: Array, rows: Array) -> Array:
            return self._score(law.take(rows.astype(int)), v, codes[rows.astype(int)]) - z

        each = np.vstack([part.quantile(read_at) for _, part in self.sites.mixture(law, codes)])
        margin = 1e-6 * np.exp(law.log_spread)
        bracket = each.min(axis=0) - margin, each.max(axis=0) + margin
        roots = find_root(miss, bracket, args=(np.arange(len(codes)),), tolerances={"fatol": 1e-9})
        return np.where(roots.success, roots.x, np.nan)

    def _in_pieces(
        self, X: Array, codes: Array | None
    ) -> Iterator[tuple[Selection, Law, Array | None]]:
        """Known and unknown sites stand apart, since the second need a finer mixture."""
        law = self.law(X)
        if codes is None:
            yield slice(None), law, None
            return
        for rows in (np.flatnonzero(codes >= 0), np.flatnonzero(codes < 0)):
            for first in range(0, len(rows), PIECE):
                some = rows[first : first + PIECE]
                yield some, law.take(some), codes[some]

    def values_at(self, X: Array, z: Sequence[float] | Array, codes: Array | None = None) -> Array:
        """Return the curves at some normal scores, shape (scores, rows)."""
        v = np.empty((len(z), X.shape[1]))
        for rows, law, sites in self._in_pieces(X, codes):
            v[:, rows] = [self._quantile(law, score, sites) for score in z]
        return self._response(v)

    def scores(self, X: Array, y: Array, codes: Array | None = None) -> Array:
        """Return the normal scores of values, as if they were measured finely and had no bounds."""
        z = np.empty(len(y))
        for rows, law, sites in self._in_pieces(X, codes):
            z[rows] = self._tamed(law, y[rows], self._score(law, self.scale(y[rows]), sites), sites)
        return np.where(np.isinf(y), y, z.clip(-37, 37))

    def _tamed(self, law: Law, y: Array, z: Array, codes: Array | None) -> Array:
        """No data tell of the far tails, where a logarithm would give a zero the score −∞."""
        for side in (-1, 1):
            if len(far := np.flatnonzero(side * z > self.straight_beyond)):
                sites = None if codes is None else codes[far]
                inner, outer = (
                    self.scale.inverse(self._quantile(law.take(far), side * score, sites))
                    for score in (self.straight_beyond - 1, self.straight_beyond)
                )
                with np.errstate(all="ignore"):
                    straight = self.straight_beyond + (y[far] - outer) / (outer - inner)
                z[far] = side * np.fmin(side * z[far], np.abs(straight))
        return z

    def errors_at(self, X: Array, z: Array, codes: Array | None = None) -> tuple[Array, Array]:
        """Return the variance of the law's v at normal scores by the delta method, and dv/dz."""
        whole = self.law(X)
        if self.sites is not None and codes is not None:
            whole = self.sites.shifted(whole, codes)
        step = 1e-6
        v = whole.quantile(z[:, None])
        moved = [Law(*(whole + move[:, None])) for move in step * np.eye(len(whole))]
        slopes = np.array([law.quantile(z[:, None]) - v for law in moved]) / step
        variance = self._variance(X, slopes, self.cov)
        if self.sites is not None and codes is not None:
            of_site = np.einsum("jk,kzj->zj", self.sites.variance[codes], slopes[:2] ** 2)
            given_site = self._variance(X, slopes, self.sites.cov_given_sites) + of_site
            variance = np.where(codes >= 0, given_site, variance)
        return variance, (whole.quantile(z[:, None] + step) - v) / step

    def _variance(self, X: Array, slopes: Array, cov: Array) -> Array:
        """``slopes`` (5, scores, rows) are by the law's parameters."""
        variance = np.empty(slopes.shape[1:])
        source = self.terms.source(X)
        for rows, used, terms in pieces_of(self.terms, source):
            columns = terms.columns(source, rows)
            of_piece = cov[np.ix_(used, used)]
            starts = [place.start for place in terms.places]
            # The covariance of the five parameters at each row.
            halves = (of_piece[:, place] @ columns[place] for place in terms.places)
            pairs = np.array([np.add.reduceat(half * columns, starts) for half in halves])
            some = slopes[..., rows]
            variance[:, rows] = np.sum(np.einsum("abj,bzj->azj", pairs, some) * some, axis=0)
        return variance

    def interval(
        self, X: Array, tau: float, multiplier: float, codes: Array | None = None
    ) -> tuple[Array, Array, Array, Array]:
        """Return a curve, its standard error and its limits, which are symmetric on v."""
        v = np.empty(X.shape[1])
        for rows, law, sites in self._in_pieces(X, codes):
            v[rows] = self._quantile(law, ndtri(tau), sites)
        (variance,), (by_z,) = self.errors_at(X, self.calibration(ndtri([tau])), codes)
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
    # The sites' own errors are in each row's mixture.
    held = curves if curves.sites is None else replace(curves, cov=curves.sites.cov_given_sites)
    variance, by_z = held.errors_at(X, curves.calibration.y)
    in_scores = np.average(np.minimum(variance / by_z**2, 1), axis=1, weights=weights)
    read_at = curves.calibration.y * np.sqrt(1 + in_scores)
    return replace(curves, calibration=_rising(curves.calibration.x, read_at))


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


def centile_curves(scoring: Scoring, solution: Solution, sites: list[Hashable]) -> CentileCurves:
    """Return the curves, as yet without bounds. ``sites`` are the labels of any sites."""
    problem = scoring.problem
    law = scoring.law(solution.coefficients)
    scores = scores_within_bounds(lambda y: law.score(solution.scale(y)), problem.rows)
    inverse = solution.inverse
    smoothing = solution.smoothing
    variance = _gradient_variance(scoring, solution, scores)
    kept = ~solution.terms.is_site
    cov = inverse[kept] @ (variance + np.diag(smoothing.prior)) @ inverse[:, kept]
    edf = np.bincount(solution.terms.parameter, smoothing.edf)
    df = problem.effective_rows - edf.sum() if problem.groups is None else problem.groups.max()
    rows = problem.effective_rows / max(dispersion_of(solution), 1)
    curve, sd = _calibration(scores, problem.row_weights, rows, Law(*edf).centre.item())
    curves = CentileCurves(
        solution.scale,
        solution.terms.take(kept),
        solution.coefficients[kept],
        cov,
        max(float(df), 2.0),
        np.bincount(solution.terms.parameter[kept], smoothing.edf[kept]),
        curve,
        sd,
        (-np.inf, np.inf),
        sites_of(solution, variance, sites, np.exp(law.log_spread)) if sites else None,
        STRAIGHT_BEYOND,
    )
    # Rows evenly spaced along the fitted centre stand for all, whatever their order in the frame.
    along = np.argsort(law.centre, kind="stable")
    chosen = along[:: len(along) // ROWS_TO_WIDEN + 1]
    return _widened(curves, problem.X[:, chosen], problem.row_weights[chosen])
