"""Restricted maximum likelihood (REML) for normal effects and normal errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.likelihood.objective import Evaluation


def fixed_information(function: Callable[..., Evaluation], at: Evaluation) -> Array:
    """Return X'V⁻¹X in standard units: the score is linear in the response."""
    units = at.objective.units
    return np.array([function(at.theta, 0.0, residuals=x).gradient[units.fixed] for x in units.X])


def restricted(
    function: Callable[..., Evaluation], theta: Array, tolerance: float = 0.0
) -> Evaluation:
    """Return the log-likelihood with β integrated out under a flat prior.

    The extra term is −½ log|X'V⁻¹X|. Its derivative is that of −½ Σ x'V⁻¹x over columns x of X
    made V-orthonormal, which is the likelihood's gradient at residuals x less that at zero.
    """
    plain = function(theta, 0.0)
    units = plain.objective.units
    information = fixed_information(function, plain)
    if not np.isfinite(information).all() or np.linalg.eigvalsh(information)[0] <= 0:
        return replace(plain, value=-np.inf, gradient=np.zeros_like(theta))
    root = np.linalg.cholesky(information)
    at_zero = function(theta, 0.0, residuals=np.zeros_like(units.y)).gradient
    extra = sum(
        function(theta, 0.0, residuals=x).gradient - at_zero for x in np.linalg.solve(root, units.X)
    )
    to_user = np.linalg.slogdet(np.sqrt(2 * np.pi) * units.spread * units.X_map)[1]
    gradient = plain.gradient.copy()
    gradient[units.not_fixed] += np.asarray(extra)[units.not_fixed]
    value = float(plain.value + to_user - np.log(root.diagonal()).sum())
    return replace(plain, value=value, gradient=gradient)
