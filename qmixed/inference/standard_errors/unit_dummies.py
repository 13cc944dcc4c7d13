"""Errors of a quantile regression with an intercept for each cluster.

The fit passes through a row of every cluster, which spoils a density of the residuals. So the
intercepts are profiled out, and the sandwich is that of the profile loss.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from qmixed.arrays import Array
from qmixed.check_loss import row_scores
from qmixed.codes import level_sums
from qmixed.estimators.likelihood.units import standard_units
from qmixed.estimators.problem import Problem, beta_place
from qmixed.inference.core.degrees_of_freedom import absorbed_directions
from qmixed.inference.core.uncertainty import Uncertainty

# In standard errors: the curvature is the mean over about the interval that it will give.
REACH = 2.0


def _profile_scores(r: Array, X: Array, groups: Array, weights: Array, tau: float) -> Array:
    """Return the clusters' scores (k, M), with each intercept at the cluster's own quantile."""
    r = np.where(row_scores(r, tau) == 0, 0, r)
    order = np.lexsort([r, groups])
    totals = np.bincount(groups, weights)
    weights = weights[order]
    groups = groups[order]
    before = np.cumsum(weights) - weights - (np.cumsum(totals) - totals)[groups]
    below = np.clip(tau * totals[groups] - before, 0, weights)
    # Rows on the fit are tied, and share alike: rounding must not say which is the lower.
    ties = np.cumsum(np.r_[0, (np.diff(r[order]) != 0) | (np.diff(groups) != 0)])
    below = weights * (np.bincount(ties, below) / np.bincount(ties, weights))[ties]
    return level_sums(groups, X[:, order] * (tau * weights - below)).T


def _in_column_order(span: Array) -> Array:
    """Return the orthonormal basis of a span that follows the columns in their order.

    Differences of a kinked loss depend on their directions, which rounding must not choose.
    """
    basis = np.zeros((span.shape[1], 0))
    for column in span:
        rest = column - basis @ (basis.T @ column)
        if rest @ rest > 1e-8:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return span @ basis


def with_profiled_slopes(
    problem: Problem, tau: float, beta: Array, errors: Uncertainty
) -> Uncertainty:
    """Replace the part of ``errors`` that concerns terms which vary within clusters."""
    units = standard_units(problem)
    groups = problem.groups
    fixed = beta_place(len(beta))
    assert groups is not None and errors.influence is not None
    between, within = absorbed_directions(units.X, groups, np.ones((1, problem.n_rows)))
    if not within.size:
        return errors
    within = _in_column_order(within)
    X = within.T @ units.X
    r = problem.y - beta @ problem.X
    scores = partial(_profile_scores, X=X, groups=groups, weights=problem.row_weights, tau=tau)
    size = np.average(np.abs(r), weights=problem.copies)
    steps = np.full(len(X), REACH * size / np.sqrt(problem.effective_rows * tau * (1 - tau)))
    pieces = scores(r)
    pieces = (pieces - pieces.mean(axis=1, keepdims=True)) * np.sqrt(1 + 1 / errors.df)
    for _ in range(3):
        H = np.array(
            [
                (scores(r + h * x) - scores(r - h * x)).sum(axis=1) / (2 * h)
                for h, x in zip(steps, X, strict=True)
            ]
        )
        influence = np.linalg.solve((H + H.T) / 2, pieces)
        steps = REACH * np.linalg.norm(influence, axis=1)
    influence = (units.X_map @ within @ influence).T
    levels = units.X_map @ between @ between.T @ np.linalg.inv(units.X_map)
    cov = errors.cov.copy()
    cov[fixed, fixed] = influence.T @ influence + levels @ cov[fixed, fixed] @ levels.T
    description = "cluster sandwich, with the clusters' own intercepts profiled out"
    return replace(
        errors,
        description=description,
        cov=cov,
        influence=influence + errors.influence @ levels.T,
        bridge=None,
    )
