"""Estimates of the information matrix that steer a search."""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.likelihood.objective import Evaluation, Function


def score_information(at: Evaluation) -> Array:
    """Return the outer product of the scores, made safely invertible."""
    objective = at.objective
    problem = objective.problem
    units = objective.units
    if problem.crossed:
        # One cluster has no spread of scores. Rows overstate the information, which is safe.
        (part,) = at.parts
        rows = np.mean((part.d_r * part.inverse) ** 2)
        diagonal = np.full(objective.size, rows * problem.n_rows)
        diagonal[units.scale.start :] = problem.n_rows
        return objective.with_penalty(np.diag(diagonal))
    scores = problem.centred(at.scores)
    outer = (scores * problem.weights) @ scores.T
    share = len(outer) / (len(outer) + 4 * problem.n_clusters)
    information = (1 - share) * outer
    information.flat[:: len(outer) + 1] = outer.diagonal() + 1e-2 * problem.mean_weight
    return objective.with_penalty(information)


def difference_information(
    function: Function, theta: Array, guess: Array, known: Array | float = 0.0
) -> Array:
    """Return minus the Hessian by forward differences, with its eigenvalues made positive.

    ``known`` is a part of it, and of ``guess``, that needs no differences.
    """
    steps = 0.01 / np.sqrt((guess - known).diagonal())
    base = function(theta, 1e-6).gradient
    columns = [base - function(theta + step, 1e-6).gradient for step in np.diag(steps)]
    scaled = (np.array(columns) - steps[:, None] * known) * steps
    if not np.isfinite(scaled).all():
        return guess
    values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
    values = np.maximum(np.abs(values), 1e-7 * np.abs(values).max() + 1e-14)
    return (vectors * values) @ vectors.T / np.outer(steps, steps) + known


def crossed_information(at: Evaluation, guess: Array) -> Array:
    """Improve a guess from the sites of one point, without evaluating another."""
    (part,) = at.parts
    objective = at.objective
    units = objective.units
    information = guess.copy()
    _, A, T, _ = part.normal_model()
    X = part.block.X * part.inverse
    diagonal = []
    for (_, cov), block, (root,) in zip(
        at.posterior, units.blocks, units.factor_roots(at.theta), strict=True
    ):
        # A level tells of L as much as a normal draw would, times its reliability squared.
        reliability = 1 - np.trace(cov, axis1=1, axis2=2) / len(root)
        moves = np.sum((np.linalg.pinv(root) @ block.basis) ** 2, axis=(1, 2))
        diagonal.append(2 * (reliability @ reliability) * moves + 1)
    information[units.random, units.random] = np.diag(np.concatenate(diagonal))
    solution = part.block.solver.solve(A, T, T)
    left = np.array([x - solution.again(A, T, T * x).project(A)[0] for x in X])
    fixed = (left * T) @ X.T
    information[units.fixed, units.fixed] = (fixed + fixed.T) / 2 + 1e-3 * np.eye(len(X))
    return objective.with_penalty(information)
