"""Whether clusters that lie higher are also wider."""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.joint.first_step import FirstStep


def _ranks(values: Array) -> Array:
    """Return centred ranks with unit variance; ties share one."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[place] / len(values) - 0.5
    return ranks / ranks.std() if ranks.std() > 0 else ranks


def spread_by_level(first: FirstStep) -> tuple[float, float]:
    """Return how far log s rises for one deviation of the clusters' level, and its z statistic.

    This is a score test in the joint model. A row's level comes from the other rows, given which
    its score has mean zero. A cluster's own mean and deviation would not do: skew links them.
    """
    problem = first.objective.problem
    units = first.objective.units
    codes = problem.factors[-1].codes
    level = first.mean_of_others / first.scale
    others = np.bincount(codes)[codes] - 1
    if first.without_effects:  # Uneven spreads can hide the effects altogether.
        r = (units.y - first.theta[units.fixed] @ units.X) / first.scale
        level = (np.bincount(codes, r)[codes] - r) / np.maximum(others, 1)
    level = _ranks(level)
    W = np.ones((1, len(level))) if units.W is None else units.W
    level = (level - (W @ level / len(level)) @ W) * (others > 0)
    # The bounds keep single rows from deciding the test.
    scores = np.bincount(codes, level * first.d_scale.clip(-2, 4))
    # Two units of information a row, less the share that the effects take.
    information = 2 * level**2 @ (1 - first.variance / first.scale**2).clip(0.1, 1)
    return float(scores.sum() / information), float(scores.sum() / np.linalg.norm(scores))
