"""Estimates of the information matrix that steer a search."""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.likelihood.bfgs import Function
from qmixed.estimators.likelihood.objective import Objective


def _penalised(objective: Objective, information: Array) -> Array:
    if objective.ridge is not None:
        information[objective.units.fixed, objective.units.fixed] += objective.ridge
    return information


def score_information(objective: Objective) -> Array:
    """Return the outer product of the scores at the last point, made safely invertible."""
    problem, units = objective.problem, objective.units
    if problem.crossed:
        # One cluster has no spread of scores. Rows overstate the information, which is safe.
        (chunk,) = objective.chunks
        rows = np.mean((chunk.d_r * chunk.inverse) ** 2)
        diagonal = np.full(objective.size, rows * problem.n_rows)
        diagonal[units.scale.start :] = problem.n_rows
        return _penalised(objective, np.diag(diagonal))
    scores = problem.centred(objective.scores())
    outer = (scores * problem.weights) @ scores.T
    share = len(outer) / (len(outer) + 4 * problem.n_clusters)
    diagonal = outer.diagonal()
    floor = 1e-2 * problem.weights.mean()
    return _penalised(objective, (1 - share) * outer + np.diag(share * diagonal + floor))


def difference_information(function: Function, theta: Array, guess: Array) -> Array:
    """Return minus the Hessian by forward differences, with its eigenvalues made positive."""
    steps = 0.01 / np.sqrt(guess.diagonal())
    base = function(theta, 1e-6)[1]
    columns = [base - function(theta + step, 1e-6)[1] for step in np.diag(steps)]
    scaled = np.array(columns) * steps
    if not np.isfinite(scaled).all():
        return guess
    values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
    values = np.maximum(np.abs(values), 1e-7 * np.abs(values).max() + 1e-14)
    return (vectors * values) @ vectors.T / np.outer(steps, steps)
