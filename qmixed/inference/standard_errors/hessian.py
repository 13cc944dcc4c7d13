"""The curvature of the likelihood at a fit, by differences of its analytic gradient."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.likelihood.curvature import score_information
from qmixed.estimators.likelihood.objective import Evaluation
from qmixed.estimators.problem import Problem

SMALL_STEP = 0.01


def _slopes(at: Evaluation) -> Array:
    """Return the gradient, followed by the score for X in log σ."""
    by_part = at.each(lambda part: part.block.X @ (part.d_scale * part.block.row_weights))
    return np.concatenate([at.gradient, sum(by_part[1:], by_part[0])])


def fine_tolerance(problem: Problem) -> float:
    """Return the accuracy that EP needs for a difference over `SMALL_STEP` standard errors."""
    return 1e-3 / np.sqrt(problem.n_rows)


def spread_scores_of(at: Evaluation) -> Array:
    """Return the clusters' scores for adding X to log σ."""
    return at.by_row(lambda part: part.block.problem.cluster_sums(part.block.X * part.d_scale))


def slopes_along(
    at: Evaluation,
    places: Array,
    note: Callable[[int, float, Evaluation], None] | None = None,
    share: float = 1.0,
) -> Array:
    """Return minus the derivatives of `_slopes` by some coordinates, one in each column.

    ``note`` gets the place, the length and the evaluation of each step, and ``share`` shortens it.
    """
    objective = at.objective
    information = score_information(at) - objective.stiffness()
    steps = share * SMALL_STEP / np.sqrt(information.diagonal()[places])
    tolerance = share * fine_tolerance(objective.problem)
    base = _slopes(at)

    def fall(place: int, step: float) -> Array:
        """Each evaluation is as large as the data, so it is let go before the next."""
        theta = at.theta.copy()
        theta[place] += step
        moved = objective.at(theta, tolerance, at.warm)
        if note:
            note(place, step, moved)
        return base - _slopes(moved)

    columns = list(map(fall, places.tolist(), steps.tolist()))
    return np.array(columns).T / steps


def differences(
    at: Evaluation,
    note: Callable[[int, float, Evaluation], None] | None = None,
    count: int | None = None,
) -> tuple[Array, Array]:
    """Return minus the derivatives of the gradient, and of the score for X in log σ.

    With ``count``, only that many of the first parameters move.
    """
    places = np.arange(len(at.theta))[:count]
    both = slopes_along(at, places, note)
    square = both[: len(places)]
    return (square + square.T) / 2, both[len(at.theta) :]
