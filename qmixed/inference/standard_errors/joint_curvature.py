"""The curvature of the joint estimator's step 1, and how each row's posterior moves with θ.

A difference for each coordinate is costly with hundreds of terms. But β and the scale act only
through each row's fit and spread, and clusters are independent. So moving the first row of every
cluster at once, then the second, and so on, gives all their derivatives in far fewer evaluations.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from qmixed.arrays import Array
from qmixed.estimators.joint.bounded import BoundedRows
from qmixed.estimators.joint.chunks import Nudge
from qmixed.estimators.joint.first_step import bounded_rows, row_moments
from qmixed.estimators.likelihood.objective import Evaluation
from qmixed.inference.standard_errors.hessian import differences, slopes_along

NUDGE = 1e-3  # in a row's own SDs
NUDGE_TOLERANCE = 1e-6  # of EP, so that a difference has three digits


class Curvature(NamedTuple):
    hessian: Array
    coupling: Array  # minus the derivative of the score for X in log σ
    # (θ, moments, n). Single precision halves the largest array, and is ample for a derivative.
    moves: Array
    steps: Array  # in each coordinate
    bounded: list[BoundedRows]  # the law of some bounded rows after each step


def _by_row(at: Evaluation) -> Array:
    """Return each row's scores by its fit and its log spread, and then its moments."""
    scores = at.by_row(lambda part: np.array([-part.d_r * part.inverse, part.d_scale]))
    return np.vstack([scores, row_moments(at)])


def _row_jacobians(at: Evaluation, base: Array, of_scale: bool) -> list[sparse.csr_array]:
    """Return the derivatives of `_by_row` by every row's fit, or by its log spread."""
    problem = at.objective.problem
    n = problem.n_rows
    first = np.repeat(problem.starts[:-1], problem.sizes)
    sizes = np.repeat(problem.sizes, problem.sizes)
    steps = NUDGE / (np.ones(n) if of_scale else at.by_row(lambda part: part.inverse))
    pieces = []
    for place in range(problem.sizes.max()):
        move = steps * (np.arange(n) - first == place)
        nudge = Nudge(np.zeros(n), move) if of_scale else Nudge(move, np.zeros(n))
        moved = _by_row(at.objective.nudged(at, nudge, NUDGE_TOLERANCE))
        rows = np.flatnonzero(sizes > place)
        sources = first[rows] + place
        pieces.append((rows, sources, (moved - base)[:, rows] / steps[sources]))
    rows, sources, slopes = (np.concatenate(each, axis=-1) for each in zip(*pieces, strict=True))
    return [sparse.csr_array((values, (rows, sources)), shape=(n, n)) for values in slopes]


def _from_rows(at: Evaluation, found: Curvature) -> None:
    """Fill in the columns of β and of the scale."""
    objective = at.objective
    units = objective.units
    weights = objective.problem.row_weights
    still = np.zeros(len(weights))
    base = _by_row(objective.nudged(at, Nudge(still, still), NUDGE_TOLERANCE))
    X, W = units.X, units.scale_columns
    for place, columns, of_scale in ((units.fixed, X, False), (units.scale, W, True)):
        of_fit, of_spread, *of_moments = _row_jacobians(at, base, of_scale)
        columns = np.ascontiguousarray(columns.T)
        found.hessian[units.fixed, place] = X @ (of_fit.multiply(-weights[:, None]) @ columns)
        by_spread = of_spread.multiply(-weights[:, None]) @ columns
        found.coupling[:, place] = X @ by_spread
        found.hessian[units.scale, place] = found.coupling[:, place] if W is X else W @ by_spread
        single = columns.astype(found.moves.dtype)
        for k, jacobian in enumerate(of_moments):
            found.moves[place, k] = (jacobian.astype(single.dtype) @ single).T
    penalties = objective.with_penalty(np.zeros_like(found.hessian))
    found.hessian[units.fixed, units.fixed] += penalties[units.fixed, units.fixed]
    for chunk in objective.chunks:
        found.hessian[units.scale, units.scale] += chunk.prior_curvature(at.theta)


def is_worth_nudging(at: Evaluation) -> bool:
    """Tell whether it halves the evaluations. Bounded rows need their law after each step."""
    problem = at.objective.problem
    return problem.span is None and 4 * problem.sizes.max() < len(problem.X) + problem.n_scale


def joint_curvature(at: Evaluation, bounded_places: Array) -> Curvature:
    moments = row_moments(at)
    size = len(at.theta)
    moves = np.empty((size, *moments.shape), np.float32)
    steps = np.ones(size)
    bounded: list[BoundedRows] = []

    def note(k: int, step: float, moved: Evaluation) -> None:
        after = row_moments(moved)
        steps[k] = step
        moves[k] = (after - moments) / step
        if len(bounded_places):
            bounded.append(bounded_rows(moved, after, bounded_places))

    if not is_worth_nudging(at):
        return Curvature(*differences(at, note), moves, steps, bounded)
    units = at.objective.units
    others = np.delete(np.arange(size), np.r_[units.fixed, units.scale])
    found = Curvature(np.zeros((size, size)), np.zeros((len(units.X), size)), moves, steps, bounded)
    _from_rows(at, found)
    # These differences are not averaged with their mirror images, so they take shorter steps.
    at = at.objective.at(at.theta, NUDGE_TOLERANCE / 100, at.warm)
    moments = row_moments(at)
    columns = slopes_along(at, others, note, share=0.1)
    found.hessian[others] = columns[:size].T
    found.hessian[:, others] = columns[:size]
    found.coupling[:, others] = columns[size:]
    return found._replace(hessian=(found.hessian + found.hessian.T) / 2)
