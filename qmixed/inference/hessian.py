"""The curvature of the likelihood at a fit, by differences of its analytic gradient."""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.likelihood.curvature import score_information
from qmixed.estimators.likelihood.objective import Chunk, Objective

# From this many rows the likelihood is quadratic enough for one-sided differences.
MANY_ROWS = 20_000
SMALL_STEP = 0.01


def _spread_score(chunk: Chunk) -> Array:
    return chunk.X @ (chunk.d_scale * chunk.problem.row_weights)


def curvature(objective: Objective, theta: Array, secant: bool) -> tuple[Array, Array]:
    """Return minus the derivatives of the gradient, and of the score for X in log σ.

    The objective must have been evaluated at θ last. With ``secant``, β moves far enough to
    change its score by one standard deviation. That averages the error density over the range
    that matters, where the exact Hessian would rest on the few rows nearest the fit.
    """
    problem, fixed = objective.problem, objective.units.fixed
    information = score_information(objective) * problem.weights.mean()
    if problem.counts_clusters:
        information /= problem.weights.mean()
    large = problem.n_rows >= MANY_ROWS
    tolerance = 1e-3 / np.sqrt(problem.n_rows)

    def slopes(point: Array) -> Array:
        gradient = objective(point, tolerance)[1]
        return np.concatenate([gradient, np.sum(objective.each(_spread_score), axis=0)])

    first, *others = objective.each(lambda chunk: np.r_[chunk.totals()[1:], _spread_score(chunk)])
    base, k = sum(others, first), len(theta)
    directions = np.diag(1 / np.sqrt(information.diagonal()))
    directions[fixed, fixed] = np.linalg.inv(np.linalg.cholesky(information[fixed, fixed]))
    changes = []
    for index, direction in enumerate(directions):
        wide = secant and index < fixed.stop and not problem.crossed
        step = 1.0 if wide else SMALL_STEP
        change = base - slopes(theta + step * direction)
        for _ in range(8 * wide):
            moved = float(direction @ change[:k])
            if large and 0.1 < moved < 10:
                break
            step *= 1 / min(max(moved, 0.1), 100)
            change = (slopes(theta - step * direction) - slopes(theta + step * direction)) / 2
            if 0.4 < direction @ change[:k] < 2.5:
                break
        changes.append(change / step)
    both = np.linalg.solve(directions, np.array(changes)).T
    return (both[:k] + both[:k].T) / 2, both[k:]
