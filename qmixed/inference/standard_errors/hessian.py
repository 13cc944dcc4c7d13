"""The curvature of the likelihood at a fit, by differences of its analytic gradient."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.likelihood.curvature import score_information
from qmixed.estimators.likelihood.objective import Chunk, Objective

SMALL_STEP = 0.01


def _totals(chunk: Chunk) -> Array:
    return np.concatenate([chunk.gradient, chunk.X @ (chunk.d_scale * chunk.problem.row_weights)])


def _slopes(objective: Objective, theta: Array) -> Array:
    """Return the gradient, followed by the score for X in log σ."""
    tolerance = 1e-3 / np.sqrt(objective.problem.n_rows)

    def at_point(chunk: Chunk) -> Array:
        chunk.evaluate(theta, tolerance)
        return _totals(chunk)

    return _penalised(objective, theta, objective.each(at_point))


def _penalised(objective: Objective, theta: Array, totals: list[Array]) -> Array:
    total = sum(totals[1:], totals[0])
    total[: len(theta)] -= objective.penalty(theta)[1]
    return total


def differences(
    objective: Objective,
    theta: Array,
    note: Callable[[int, float], None] | None = None,
    count: int | None = None,
) -> tuple[Array, Array]:
    """Return minus the derivatives of the gradient, and of the score for X in log σ.

    The objective must have been evaluated at θ last. ``note`` is called after each step. With
    ``count``, only that many of the first parameters move.
    """
    information = score_information(objective) - objective.stiffness()
    k = len(theta)
    steps = SMALL_STEP / np.sqrt(information.diagonal()[:count])
    base = _penalised(objective, theta, objective.each(_totals))
    columns = []
    for place, move in enumerate(np.diag(steps) @ np.eye(len(steps), k)):
        columns.append(base - _slopes(objective, theta + move))
        if note:
            note(place, steps[place])
    both = np.array(columns).T / steps
    return (both[: len(steps)] + both[: len(steps)].T) / 2, both[k:]
