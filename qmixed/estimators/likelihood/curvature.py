"""Estimates of the information matrix that steer a search."""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.likelihood.chunks import Part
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
    if problem.rows.weights is not None:
        scores = scores * np.sqrt(problem.weights)
    outer = scores @ scores.T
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


def _fixed_information(part: Part) -> Array:
    """Return X'V⁻¹X, in the normal model that the sites make."""
    whiten, A, T, _ = part.normal_model()
    X = whiten(part.block.X * part.inverse)
    solution = part.block.solver.solve(A, T, T)
    left = np.array([x - solution.again(A, T, T * x).project(A)[0] for x in X]).reshape(X.shape)
    information = (left * (T * part.block.row_weights)) @ X.T
    return (information + information.T) / 2


def _root_information(at: Evaluation) -> Array:
    """A level tells of L as much as a normal draw would, times its reliability squared."""
    units = at.objective.units
    diagonal = []
    for (_, cov), block, roots in zip(
        at.posterior, units.blocks, units.factor_roots(at.theta), strict=True
    ):
        reliability = 1 - np.trace(cov, axis1=1, axis2=2) / max(cov.shape[1], 1)
        for root in roots:
            moves = np.sum((np.linalg.pinv(root) @ block.basis) ** 2, axis=(1, 2))
            diagonal.append(2 * (reliability @ reliability) / len(roots) * moves + 1)
    return at.objective.problem.mean_weight * np.concatenate(diagonal)


def _with_site_information(at: Evaluation, guess: Array) -> Array:
    """Replace what a guess says of β and of L."""
    units = at.objective.units
    information = guess.copy()
    fixed = np.sum(at.each(_fixed_information), axis=0)
    information[units.fixed, units.fixed] = fixed + 1e-3 * np.eye(len(fixed))
    information[units.random, units.random] = np.diag(_root_information(at))
    return information


def crossed_information(at: Evaluation, guess: Array) -> Array:
    """Improve a guess from the sites of one point, without evaluating another."""
    return at.objective.with_penalty(_with_site_information(at, guess))


def row_information(at: Evaluation) -> Array:
    """Return the curvature from the rows of one point, where clusters are few but rows are many.

    Each row tells of the scale and of the coordinates after it nearly on its own.
    """
    objective = at.objective
    units = objective.units
    weights = objective.problem.row_weights
    by_scale = units.scale_columns * at.by_row(lambda part: part.d_scale)
    scores = np.vstack([by_scale, at.by_row(lambda part: part.d_later())])
    scores -= (scores @ weights / weights.sum())[:, None]
    later = slice(units.scale.start, None)
    guess = np.zeros((objective.size, objective.size))
    guess[later, later] = (scores * weights) @ scores.T + 1e-3 * np.eye(len(scores))
    return objective.with_penalty(_with_site_information(at, guess))
