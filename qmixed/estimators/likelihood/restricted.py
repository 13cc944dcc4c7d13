"""Restricted maximum likelihood (REML) for normal effects and normal errors."""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.likelihood.objective import Objective


def fixed_information(objective: Objective, theta: Array) -> Array:
    """Return X'V⁻¹X in standard units: the score is linear in the response."""
    units = objective.units
    return np.array([objective(theta, response=x)[1][units.fixed] for x in units.X])


def restricted(objective: Objective, theta: Array, tolerance: float = 0.0) -> tuple[float, Array]:
    """Return the log-likelihood with β integrated out under a flat prior, and its gradient.

    The extra term is −½ log|X'V⁻¹X|. Its derivative is that of −½ Σ x'V⁻¹x over columns x of X
    made V-orthonormal, which is the likelihood's gradient at residuals x less that at zero.
    """
    units = objective.units
    information = fixed_information(objective, theta)
    if not np.isfinite(information).all() or np.linalg.eigvalsh(information)[0] <= 0:
        return -np.inf, np.zeros_like(theta)
    root = np.linalg.cholesky(information)
    at_zero = objective(theta, response=np.zeros_like(units.y))[1]
    extra = sum(objective(theta, response=x)[1] - at_zero for x in np.linalg.solve(root, units.X))
    to_user = np.linalg.slogdet(np.sqrt(2 * np.pi) * units.spread * units.X_map)[1]
    value, gradient = objective(theta)
    gradient[units.not_fixed] += np.asarray(extra)[units.not_fixed]
    return float(value + to_user - np.log(root.diagonal()).sum()), gradient
