"""Ways in which a point can lie on the edge of the parameter space."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from qmixed.arrays import Array
from qmixed.estimators.likelihood.laws import has_kinks
from qmixed.estimators.likelihood.objective import Objective
from qmixed.estimators.likelihood.units import middle, robust_spread, standard_units
from qmixed.estimators.problem import Parameters, Problem

# Below these fractions of the residual spread, σ has collapsed and the effects have vanished.
COLLAPSED = 1e-7
VANISHED = 1e-4
# Below this fraction of the error of a level's mean, a direction of the effects counts as zero.
NEGLIGIBLE = 0.02


def has_collapsed(objective: Objective, theta: Array) -> bool:
    units = objective.units
    return units.known_sd is None and bool(
        np.asarray(units.inverse_scale(theta)).max() * COLLAPSED > 1
    )


def has_pinned_rows(objective: Objective, theta: Array) -> bool:
    """Tell whether σ has all but vanished in some rows. The likelihood is flat there."""
    if objective.units.W is None:
        return False
    inverse = np.asarray(objective.units.inverse_scale(theta))
    return bool(inverse.max() * VANISHED > middle(inverse))


def scale_is_lost(objective: Objective, theta: Array) -> bool:
    """Detect σ at zero, or on its way there along a plateau, where the gradient is small too."""
    problem = objective.problem
    units = objective.units
    tau = objective.settings.tau
    leaves = problem.factors[-1]
    if units.known_sd is not None or problem.n_rows > leaves.n_levels * len(leaves.Z):
        return has_collapsed(objective, theta)
    return bool(np.min(units.inverse_scale(theta)) * tau * (1 - tau) * robust_spread(units.y) > 30)


def has_vanished(objective: Objective, theta: Array) -> bool:
    sizes = map(abs, theta[objective.units.random].tolist())
    return has_kinks(objective.settings) and max(sizes) < VANISHED


def snap_singular(problem: Problem, theta: Array) -> tuple[Array, bool]:
    """Set to zero the directions of Ψ that are negligible beside the error of a level's mean."""
    units = standard_units(problem)
    # Outliers inflate σ, so it counts only up to the robust spread.
    noise = min(1 / float(np.asarray(units.inverse_scale(theta)).mean()), 1.0)
    covs = []
    singular = False
    for factor, roots in zip(problem.factors, units.factor_roots(theta), strict=True):
        cov = roots @ roots.mT
        least = (NEGLIGIBLE * noise) ** 2 * factor.n_levels / problem.n_rows
        if cov.size and not any(
            lapack.dpotrf(matrix - least * np.eye(len(matrix)))[1] for matrix in cov
        ):
            covs.append(cov)
            continue
        values, vectors = np.linalg.eigh(cov)
        small = values < least
        singular |= bool(small.any())
        covs.append((vectors * np.where(small, 0, values)[:, None]) @ vectors.mT)
    if singular:
        theta = theta.copy()
        theta[units.random] = units.coordinates_of(covs)
    return theta, singular


def is_singular(problem: Problem, parameters: Parameters) -> bool:
    """Tell whether a variance is zero or a correlation ±1, for another estimator's result."""
    return snap_singular(problem, standard_units(problem).theta(parameters))[1]


def is_without_effects(problem: Problem, parameters: Parameters) -> bool:
    """Tell whether every variance is zero, or as good as zero."""
    units = standard_units(problem)
    return not snap_singular(problem, units.theta(parameters))[0][units.random].any()
