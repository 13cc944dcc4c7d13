"""Least squares within clusters beside least squares between them (Mundlak, 1978).

If the random effects have nothing to do with the covariates, both estimate the same slopes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmixed.arrays import Array
from qmixed.codes import by_level, level_means, level_sums
from qmixed.estimators.likelihood.units import standard_units
from qmixed.estimators.problem import Problem

FEWEST_DF = 5
SWEEPS = 4  # over the other factors. Any number is valid, since X and y are swept alike.


class Comparison(NamedTuple):
    """Each array has an entry for each of the columns that both regressions can estimate."""

    columns: Array
    within: Array
    between: Array
    t: Array
    df: float
    blend: Array  # the mixed model's distance from the within slope, in error SDs for an SD


class _Regression(NamedTuple):
    beta: Array  # in standard units
    inverse: Array
    estimable: Array  # for each of the user's columns
    rank: int


def _regress(X: Array, y: Array, weights: Array, to_user: Array, least: float) -> _Regression:
    values, vectors = np.linalg.eigh((X * weights) @ X.T)
    kept = values > least
    inverse = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T
    lost = np.linalg.norm(to_user @ vectors[:, ~kept], axis=1)
    estimable = lost < 1e-6 * np.linalg.norm(to_user, axis=1)
    return _Regression(inverse @ (X @ (weights * y)), inverse, estimable, int(kept.sum()))


def compare_within_and_between(problem: Problem) -> Comparison | None:
    """Compare by the lowest factor, with errors that allow for its clusters."""
    units = standard_units(problem)
    rows = problem.row_weights
    *others, factor = problem.factors
    codes = factor.codes
    both = np.vstack([units.X, units.inliers])
    for other in others * (SWEEPS if problem.crossed else 1):
        both = both - level_means(other.codes, both, rows)[:, other.codes]
    means = level_means(codes, both, rows)
    both = both - means[:, codes]
    sizes = np.bincount(codes)
    weights = by_level(codes, rows)
    least = 1e-9 * rows.sum()
    within = _regress(both[:-1], both[-1], rows, units.X_map, least)
    if not within.estimable.any():
        return None
    residuals = both[-1] - within.beta @ both[:-1]
    noise = rows @ residuals**2 / (weights @ (sizes - 1))
    rough = _regress(means[:-1], means[-1], weights * sizes, units.X_map, least)
    gaps = (means[-1] - rough.beta @ means[:-1]) ** 2 - noise / sizes
    precisions = weights / (max(np.average(gaps, weights=weights), 0) / noise + 1 / sizes)
    least *= precisions.sum() / rows.sum()
    between = _regress(means[:-1], means[-1], precisions, units.X_map, least)
    columns = np.flatnonzero(within.estimable & between.estimable)
    count = weights.sum() if problem.counts_clusters else len(weights)
    swept = others[-1].n_levels if others and not problem.crossed else 0
    df = count - between.rank - swept
    if not len(columns) or df < FEWEST_DF:
        return None
    to_user = units.spread * units.X_map[columns]
    # Each cluster's residual is taken from the fit without it, which holds with few clusters.
    pulls = between.inverse @ means[:-1] * precisions
    leverage = np.sum(pulls * means[:-1], axis=0) / (weights if problem.counts_clusters else 1)
    pulls *= (means[-1] - between.beta @ means[:-1]) / np.maximum(1 - leverage, 0.1)
    pulls -= within.inverse @ level_sums(codes, both[:-1] * (rows * residuals)).T
    variance = (to_user @ pulls) ** 2 @ (1 / weights if problem.counts_clusters else weights**0)
    variance *= (count - between.rank) / df
    gap = to_user @ (between.beta - within.beta)
    inner, outer = (np.sum(to_user @ fit.inverse * to_user, axis=1) for fit in (within, between))
    in_error_sds = problem.X[columns].std(axis=1) / (units.spread * np.sqrt(noise))
    blend = np.abs(gap) * inner / (inner + outer) * in_error_sds
    slope = units.user_beta(within.beta)[columns]
    return Comparison(columns, slope, slope + gap, gap / np.sqrt(variance), df, blend)
