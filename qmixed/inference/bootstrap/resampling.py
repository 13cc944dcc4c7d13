"""What one bootstrap replicate is fitted to. It depends only on the seed and its number."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qmixed.arrays import Array
from qmixed.codes import renumbered
from qmixed.design.matrices.checks import has_own_dummies
from qmixed.estimators.problem import Estimate, Problem, Settings
from qmixed.estimators.registry import ESTIMATORS
from qmixed.exceptions import ArgumentError
from qmixed.inference.core.degrees_of_freedom import factor_df
from qmixed.inference.prediction.effects import posterior_effects, roots_of, without_outer_effects
from qmixed.randomness import stream

# A cluster with its own dummy stays in when it is not drawn, with too little weight to matter.
UNDRAWN = 1e-4


def resampled_weights(problem: Problem, seed: int, replicate: int) -> Array:
    """Return how often each cluster is drawn, times its weight."""
    random = stream(seed, "bootstrap", replicate)
    if problem.groups is None and problem.counts_clusters and (problem.weights != 1).any():
        total = problem.weights.sum()
        return random.multinomial(int(total), problem.weights / total).astype(float)
    size = problem.n_clusters if problem.groups is None else int(problem.groups.max()) + 1
    counts = np.bincount(random.integers(size, size=size), minlength=size)
    if problem.groups is None:
        return problem.weights * counts
    least = UNDRAWN * has_own_dummies(problem.X, problem.groups)
    return problem.weights * np.maximum(counts, least)[problem.groups]


class Redrawing(NamedTuple):
    """What a crossed model's replicates need of the fit."""

    cleared: Array  # y without the predicted effects of all factors but the largest
    roots: list[Array]  # of those factors' covariances


def redrawing(problem: Problem, settings: Settings, estimate: Estimate) -> Redrawing:
    if ESTIMATORS[settings.estimator].counts:
        raise ArgumentError(
            "Counts with crossed factors have no bootstrap. Use the default errors."
        )
    if problem.span is not None:
        raise ArgumentError(
            "With crossed factors the bootstrap moves the responses, which a bounded row does not "
            "have. Use the default errors."
        )
    point = estimate.parameters
    y = without_outer_effects(problem, posterior_effects(problem, settings, point))
    unbiasing = np.sqrt([f.n_levels for f in problem.factors] / factor_df(problem))
    return Redrawing(
        y, [roots_of(cov)[0] * k for cov, k in zip(point.cov[:-1], unbiasing, strict=False)]
    )


def resampled_crossed(problem: Problem, given: Redrawing, seed: int, replicate: int) -> Problem:
    """Resample the levels of the largest factor, and draw the other factors' effects afresh.

    Resampling every factor would count the rows' own noise once for each of them.
    """
    random = stream(seed, "bootstrap", replicate)
    *others, largest = problem.factors
    sizes = np.bincount(largest.codes)
    drawn = np.sort(random.integers(len(sizes), size=len(sizes)))
    new_levels = np.repeat(np.arange(len(drawn)), sizes[drawn])
    shifts = np.cumsum(sizes)[drawn] - np.cumsum(sizes[drawn])
    chosen = np.arange(len(new_levels)) + shifts[new_levels]
    rows = problem.rows.take(chosen)
    y = given.cleared[chosen]
    for k, (factor, root) in enumerate(zip(others, given.roots, strict=True)):
        effects = root @ random.standard_normal((len(root), factor.n_levels))
        y += np.sum(rows.Z[k] * effects[:, rows.codes[k]], axis=0)
    codes = (*map(renumbered, rows.codes[: len(others)]), new_levels)
    return replace(problem, rows=replace(rows, y=y, codes=codes), starts=np.array([0, len(y)]))
