"""The fitted law's tails at many points, for the bounded rows of step 2."""

from __future__ import annotations

from qmixed.arrays import Array
from qmixed.estimators.kernels.jit import kernel
from qmixed.estimators.kernels.normal_laplace import below
from qmixed.estimators.kernels.special import decay


@kernel
def tails(
    x: Array, sd: Array, is_upper: Array, kappa: float, chance: Array, density: Array
) -> None:
    """Write the chance that AL(0, 1, κ) + N(0, sd²) lies below each x (nodes, n), or above it."""
    for k in range(len(x)):
        for j in range(len(sd)):
            at = -x[k, j] if is_upper[j] else x[k, j]
            exponent, cdf, hazard, _ = below(at, sd[j], 1 - kappa if is_upper[j] else kappa)
            chance[k, j] = cdf * decay(exponent) + 1e-300
            density[k, j] = chance[k, j] * hazard
