"""The curvature of the likelihood at a fit, by differences of its analytic gradient."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.likelihood.curvature import score_information
from qmixed.estimators.likelihood.objective import Chunk, Objective

# From this many clusters the likelihood is quadratic over a standard error, as far as matters.
MANY_CLUSTERS = 5000
SMALL_STEP = 0.01


def _totals(chunk: Chunk) -> Array:
    return np.concatenate(
        [chunk.totals()[1:], chunk.X @ (chunk.d_scale * chunk.problem.row_weights)]
    )


def _secant(fall: Callable[[float], float], local: float, variance: float, reach: float) -> float:
    """Return the mean curvature over the step that moves the score by ``reach`` deviations."""
    target = reach * np.sqrt(variance)
    step = target / np.clip(local, 0.03 * variance, 30 * variance)
    moved = fall(step)
    for _ in range(8):
        if 0.7 * target < moved < 1.4 * target:
            break
        step *= target / np.clip(moved, 0.2 * target, 100 * target)
        moved = fall(step)
    return moved / step if moved > 0 else local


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
    objective: Objective, theta: Array, note: Callable[[int, float], None] | None = None
) -> tuple[Array, Array]:
    """Return minus the derivatives of the gradient, and of the score for X in log σ.

    The objective must have been evaluated at θ last. ``note`` is called after each step.
    """
    steps, k = SMALL_STEP / np.sqrt(score_information(objective).diagonal()), len(theta)
    base, columns = _penalised(objective, theta, objective.each(_totals)), []
    for place, move in enumerate(np.diag(steps)):
        columns.append(base - _slopes(objective, theta + move))
        if note:
            note(place, steps[place])
    both = np.array(columns).T / steps
    return (both[:k] + both[:k].T) / 2, both[k:]


def curvature(objective: Objective, theta: Array, secant: bool) -> tuple[Array, Array]:
    """Return minus the derivatives of the gradient, and of the score for X in log σ.

    The objective must have been evaluated at θ last. The exact Hessian can rest on a few rows
    that happen to lie near the fit. So with ``secant``, the curvature along each principal axis
    of β is lowered to its mean over the 95% interval, where that is less.
    """
    problem, fixed, k = objective.problem, objective.units.fixed, len(theta)
    information = score_information(objective)
    hessian, coupling = differences(objective, theta)

    def slopes(move: Array) -> Array:
        return _slopes(objective, theta + move)

    has_kinks = not objective.parameters(theta).cov[0].diagonal(0, 1, 2).all()
    if not secant or problem.crossed or (problem.n_clusters >= MANY_CLUSTERS and not has_kinks):
        return hessian, coupling
    values, vectors = np.linalg.eigh(hessian[fixed, fixed])
    values, stretch = np.maximum(np.abs(values), 1e-12 * values[-1]), np.eye(k)
    # A bounded score of few clusters cannot move far.
    wide, reach = [], min(2.0, np.sqrt(problem.n_clusters) / 2)
    for local, axis in zip(values, np.pad(vectors, ((0, k - len(values)), (0, 0))).T, strict=True):

        def fall(step: float, axis: Array = axis) -> float:
            return float(axis @ (slopes(-step * axis) - slopes(step * axis))[:k]) / 2

        wide.append(_secant(fall, local, axis @ information @ axis, reach))
    # The cross-derivatives shrink in step, which keeps the matrix positive definite.
    stretch[fixed, fixed] = (vectors * np.sqrt(np.minimum(wide / values, 1))) @ vectors.T
    return stretch @ hessian @ stretch, coupling @ stretch
