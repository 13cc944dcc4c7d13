"""The curvature of an asymmetric Laplace likelihood, with each row blurred a little.

The exact curvature rests on the few rows that happen to lie at the fit, or on none, and then an
error is far too small or explodes. The blur is the error of a fitted value, so it vanishes as the
rows grow many.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from qmixed.arrays import Array
from qmixed.check_loss import al_variance
from qmixed.estimators.likelihood.chunks import Part
from qmixed.estimators.likelihood.laws import make_integrator
from qmixed.estimators.likelihood.objective import Evaluation, Objective
from qmixed.estimators.problem import beta_place
from qmixed.inference.core.degrees_of_freedom import cluster_count, is_by_level
from qmixed.inference.core.uncertainty import excess, stable_inverse
from qmixed.inference.standard_errors.hessian import differences, fine_tolerance

# The blur should not narrow an interval, unless the exact curvature is implausibly flat. With many
# clusters the two agree.
LEAST_RATIO = 2 / 3
MANY_CLUSTERS = 100
FEW_ROWS = 5  # for a coefficient to rest on


def _variances(objective: Objective, curvature: Array) -> Array:
    """Return the diagonal of H⁻¹ for β, in the user's units."""
    X_map = objective.units.X_map
    return np.sum(X_map @ stable_inverse(curvature, 1e-14)[0] * X_map, axis=1)


def _row_variances(at: Evaluation) -> Array:
    """Return β's variances in the user's units, were the effects known."""

    def gram(part: Part) -> Array:
        X = part.block.X
        return (X * (part.normal_model().T * part.inverse**2)) @ X.T

    return _variances(at.objective, np.sum(at.each(gram), axis=0))


def _blurred(at: Evaluation, share: float) -> Evaluation:
    """Add to each error a normal part with that share of its variance."""
    problem = at.objective.problem
    settings = at.objective.settings
    make = partial(make_integrator, blur=float(al_variance(settings.tau) * share))
    return Objective(problem, settings, make).at(at.theta, fine_tolerance(problem), at.warm)


def _most_ratio(df: float) -> float:
    """Return the most by which H may be raised again: 1 + 12/df², and at most 1.15.

    With very few clusters t(df) widens an interval enough, and the blur's widening gives way.
    """
    return 1 + min(12 / df**2, 0.15)


def _towards(exact: Array, blurred: Array, df: float) -> Array:
    """Return the map that moves β's curvature to the exact one, within reason.

    The cross-derivatives move in step, which keeps the matrix positive definite.
    """
    fixed = beta_place(len(exact))
    stretch = np.eye(len(blurred))
    values, vectors = np.linalg.eigh(blurred[fixed, fixed])
    root = vectors * np.sqrt(np.maximum(np.abs(values), 1e-12 * values[-1]))
    inverse = np.linalg.inv(root)
    ratios, turn = np.linalg.eigh(inverse @ exact @ inverse.T)
    stretch[fixed, fixed] = (
        (root @ turn * np.sqrt(ratios.clip(LEAST_RATIO, _most_ratio(df)))) @ turn.T @ inverse
    )
    return stretch


def blurred_curvature(at: Evaluation, df: float) -> tuple[Array, Array, Array]:
    """Return `differences` under the blur, and the factor by which it changed each variance."""
    objective = at.objective
    problem = objective.problem
    settings = objective.settings
    units = objective.units
    columns = settings.smoothing[0].edf.sum() if settings.smoothing else len(problem.X)
    rows = problem.row_weights.sum() ** 2 / (problem.weight_roots**2 @ problem.sizes)
    exact = None
    if cluster_count(problem) < MANY_CLUSTERS and not is_by_level(problem):
        exact = differences(at, count=len(units.X))[0]
    blurred = _blurred(at, columns / rows)
    raised = _row_variances(blurred) / _row_variances(at)
    hessian, coupling = differences(blurred)
    if np.einsum("kj,kj->j", units.X, units.X).max() * FEW_ROWS > problem.n_rows:
        # So few rows can all lie outside the blur. One that doubles the errors' SD gives the least
        # curvature.
        least = differences(_blurred(blurred, 3.0), count=len(units.X))[0]
        unfloored = hessian[units.fixed, units.fixed].copy()
        hessian[units.fixed, units.fixed] += excess(least, unfloored)
        moved = _variances(objective, unfloored) / _variances(
            objective, hessian[units.fixed, units.fixed]
        )
        raised = np.maximum(raised, moved)
    if exact is not None:
        stretch = _towards(exact, hessian, df)
        hessian = stretch @ hessian @ stretch.T
        coupling = coupling @ stretch.T
    return hessian, coupling, raised
