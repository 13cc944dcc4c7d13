"""Forecasts that hold on new rows.

The joint model's predictive law is right only if effects merely shift a cluster. Two things guard
against that failing, and both are learnt by leaving out each row in turn.

- The model is fitted on two scales: the response's own, and its normal scores. On the second, a
  spread that grows with the level, a floor and a ceiling largely vanish. Their quantiles are
  averaged with the shares that give the least check loss.
- Each law is read at the level where τ of the left-out rows fell, not at τ.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from qmixed.arrays import Array
from qmixed.check_loss import check_loss
from qmixed.codes import by_level
from qmixed.estimators.controls import LikelihoodControl
from qmixed.estimators.joint.fit import fit_first_step
from qmixed.estimators.joint.objective import JointObjective
from qmixed.estimators.problem import Parameters, Problem, Settings, Start
from qmixed.inference.core.degrees_of_freedom import cluster_count, residual_df
from qmixed.inference.prediction.predictive import Rows, posterior_predictive, prior_predictive

SCORES = ndtri([0.05, 0.1, 0.5, 0.9, 0.95])  # where the loss is measured
SHARES = (0.25, 0.5, 0.75, 1.0)
# The second scale extrapolates less safely, so it must lower the loss by this share.
LEAST_GAIN = 0.01
# The model's own law counts as this many rows, which steadies the calibration of small data.
TRUSTED_ROWS = 20
MOST_ROWS = 5000  # for choosing the shares


@dataclass(frozen=True, eq=False)
class Curve:
    """A rising broken line that continues its outer pieces."""

    x: Array
    y: Array

    def __call__(self, at: Array) -> Array:
        piece = np.clip(np.searchsorted(self.x, at), 1, len(self.x) - 1) - 1
        return self.y[piece] + (at - self.x[piece]) * (np.diff(self.y) / np.diff(self.x))[piece]

    def inverse(self, at: Array) -> Array:
        return Curve(self.y, self.x)(at)


@dataclass(frozen=True, eq=False)
class Scale:
    """The model on one scale. Each tuple is for the population, then for known clusters."""

    transform: Curve
    point: Parameters
    calibrations: tuple[Curve, ...]  # from a normal score to the one at which the law is read
    shares: tuple[float, ...]


def _mid_ranks(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the distinct values, and the share of the weight below the middle of each."""
    distinct, place = np.unique(values, return_inverse=True)
    mass = np.bincount(place, weights)
    return distinct, (np.cumsum(mass) - mass / 2) / mass.sum()


def _normal_scores(problem: Problem) -> Curve:
    values, ranks = _mid_ranks(problem.y, problem.row_weights)
    # Few knots keep it smooth, and none rests on the most extreme row.
    knots = 0.95 * np.linspace(ndtri(ranks[0]), ndtri(ranks[-1]), 9)
    return Curve(np.interp(knots, ndtri(ranks), values), knots)


def _calibration(scores: Array, weights: Array, rows: float, parameters: float) -> Curve:
    reach = np.clip(-ndtri(min(3 / rows, 0.5)), 1, 3)
    knots = np.linspace(-reach, reach, 13)
    (values, ranks) = _mid_ranks(scores.clip(-8, 8), weights)
    read_at = (rows * np.interp(ndtr(knots), ranks, values) + TRUSTED_ROWS * knots) / (
        rows + TRUSTED_ROWS
    )
    # The left-out rows still helped to fit the parameters. Akaike's final prediction error
    # says how much wider new rows lie.
    knots = knots * np.sqrt(max(rows - parameters, rows / 2) / (rows + min(parameters, rows / 2)))
    ends = np.array([-1, 1])
    return Curve(
        np.insert(knots, [0, 13], knots[[0, -1]] + ends),
        np.insert(read_at, [0, 13], read_at[[0, -1]] + ends),
    )


def _learn(
    problem: Problem, transform: Curve, point: Parameters, edf: float
) -> tuple[Scale, Array]:
    """Calibrate one scale; return it, and some rows' weighted forecast errors (2, scores, rows)."""
    rows = replace(problem.rows, y=transform(problem.y))
    n = problem.n_rows
    some = np.argsort(problem.y, kind="stable")[:: n // MOST_ROWS + 1]
    lowest = problem.factors[-1].codes
    levels = lowest.max() + 1 if problem.copies is None else by_level(lowest, problem.copies).sum()
    between = max(cluster_count(problem) - residual_df(problem), 1)
    counts = (levels, between), (problem.effective_rows, edf + problem.n_scale)
    laws = prior_predictive(point, rows), posterior_predictive(point, rows, n)
    curves = tuple(
        _calibration(law.score(rows.y), problem.row_weights, *count)
        for law, count in zip(laws, counts, strict=True)
    )
    quantiles = [
        [transform.inverse(law.take(some).quantile(score)) for score in curve(SCORES)]
        for law, curve in zip(laws, curves, strict=True)
    ]
    errors = problem.y[some] - np.array(quantiles)
    return Scale(transform, point, curves, (1.0, 1.0)), errors * problem.row_weights[some]


def _best_share(first: Array, second: Array) -> float:
    def log_loss(share: float) -> float:
        errors = (1 - share) * first + share * second
        return float(np.log(np.sum(check_loss(errors, ndtr(SCORES)[:, None]), axis=1)).mean())

    best = min(SHARES, key=log_loss)
    return best if log_loss(best) < log_loss(0) - LEAST_GAIN else 0.0


def learn_scales(problem: Problem, settings: Settings, point: Parameters) -> list[Scale]:
    edf = settings.smoothing[0].edf.sum() if settings.smoothing else len(problem.X)
    first, errors = _learn(problem, Curve(np.arange(2.0), np.arange(2.0)), point, edf)
    transform = _normal_scores(problem)
    scored = problem.with_response(transform(problem.y))
    afresh = replace(
        settings, smoothing=(), start=Start(), progress=False, control=LikelihoodControl()
    )
    step_one = fit_first_step(JointObjective(scored, afresh))
    if not step_one.converged:
        return [first]
    second, other = _learn(problem, transform, step_one.parameters, edf)
    shares = tuple(map(_best_share, errors, other))
    both = (
        replace(first, shares=tuple(1 - share for share in shares)),
        replace(second, shares=shares),
    )
    return [scale for scale in both if any(scale.shares)]


class Forecast:
    """The blended law of some rows."""

    def __init__(self, scales: Sequence[Scale], rows: Rows, observed: int, wanted: Array) -> None:
        """``wanted`` picks rows; those among the first ``observed`` are left out in turn."""
        self.scales = scales
        self.laws = [
            posterior_predictive(
                scale.point, replace(rows, y=scale.transform(rows.y)), observed
            ).take(wanted)
            for scale in scales
        ]
        others = [
            np.bincount(codes[:observed], minlength=codes.max() + 1)[codes[wanted]]
            for codes in rows.codes
        ]
        self.known = np.max(others, axis=0) > (wanted < observed)

    def _each(self, values: Array, read: Callable[[Curve, Array], Array], scale: Scale) -> Array:
        return np.where(self.known, *(read(curve, values) for curve in scale.calibrations[::-1]))

    def quantile(self, score: Array | float) -> Array:
        total = np.zeros(len(self.known))
        for scale, law in zip(self.scales, self.laws, strict=True):
            at = law.quantile(self._each(score + 0 * total, Curve.__call__, scale).clip(-30, 30))
            total += np.take(scale.shares, self.known.astype(int)) * scale.transform.inverse(at)
        return total

    def score(self, y: Array) -> Array:
        """Invert `quantile`. The scales' own scores bracket the blend's."""
        each = [
            self._each(law.score(scale.transform(y)).clip(-30, 30), Curve.inverse, scale)
            for scale, law in zip(self.scales, self.laws, strict=True)
        ]
        if len(each) == 1:
            return each[0]
        low, high = np.min(each, axis=0), np.max(each, axis=0)
        below = self.quantile(low) - y
        above = self.quantile(high) - y
        for _ in range(40):  # false position, with the Illinois halving
            score = low + (high - low) * np.clip(below / np.minimum(below - above, -1e-300), 0, 1)
            miss = self.quantile(score) - y
            if np.minimum(score - low, high - score).max() < 1e-9:
                break
            rises = miss < 0
            low = np.where(rises, score, low)
            below = np.where(rises, miss, below / 2)
            high = np.where(rises, high, score)
            above = np.where(rises, above / 2, miss)
        return score
