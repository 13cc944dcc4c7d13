"""The passes over a chunk's rows before and after its integral, and the BFGS update.

In NumPy each would be a dozen calls, which for a small fit cost more than the integral.
"""

from __future__ import annotations

from functools import partial

from qmixed.arrays import Array
from qmixed.estimators.kernels.jit import helper, kernel, onward, stay_out_of_line

_SUMMING = {"contract", "reassoc", "nsz"}


@helper
def _add(out: Array, factor: float, x: Array) -> None:
    """Add factor·x to ``out``."""
    stay_out_of_line()
    for j in range(len(out)):
        out[j] += factor * x[j]


@partial(helper, fastmath=_SUMMING)
def _dot(x: Array, y: Array, z: Array) -> float:
    """Return Σ x·y·z."""
    stay_out_of_line()
    total = 0.0
    for j in range(len(x)):
        total += x[j] * y[j] * z[j]
    return total


@kernel
def standardise(
    theta: Array, X: Array, Z: Array, basis: Array, first: int, inverse: Array, r: Array, A: Array
) -> None:
    """Take X'β from ``r``, add L'Z to ``A``, and divide both by σ. The rows begin at ``first``."""
    for k in range(len(X)):
        _add(r, -theta[k], onward(X[k], first))
    for m in range(len(A)):
        for k in range(len(Z)):
            root = 0.0
            for b in range(len(basis)):
                root += theta[len(X) + b] * basis[b, k, m]
            if root != 0:
                _add(A[m], root, onward(Z[k], first))
        for j in range(len(r)):
            A[m, j] *= inverse[j]
    for j in range(len(r)):
        r[j] *= inverse[j]


@kernel
def chain(
    r: Array,
    A: Array,
    d_r: Array,
    d_A: Array,
    X: Array,
    Z: Array,
    W: Array,
    basis: Array,
    first: int,
    weights: Array,
    factor: Array,
    d_scale: Array,
    gradient: Array,
) -> None:
    """Write each row's derivative by log σ, and add up the gradient; ``factor`` is weights/σ."""
    # Scaling a row's residual, loadings and σ together changes only its normalising constant.
    for j in range(len(r)):
        d_scale[j] = -1 - r[j] * d_r[j]
    for m in range(len(A)):
        for j in range(len(r)):
            d_scale[j] -= A[m, j] * d_A[m, j]
        for k in range(len(Z)):
            d_root = _dot(factor, d_A[m], onward(Z[k], first))
            for b in range(len(basis)):
                gradient[len(X) + b] += d_root * basis[b, k, m]
    for k in range(len(X)):
        gradient[k] = -_dot(factor, d_r, onward(X[k], first))
    for k in range(len(W)):
        gradient[len(X) + len(basis) + k] = _dot(weights, d_scale, onward(W[k], first))


@kernel
def update_inverse(inverse: Array, step: Array, change: Array, bent: Array) -> None:
    """Apply BFGS's update in place, if the curvature is positive; ``bent`` is inverse·change."""
    curvature = 0.0
    stiffness = 0.0
    for k in range(len(step)):
        curvature += step[k] * change[k]
        stiffness += bent[k] * change[k]
    for k in range(len(step) if curvature > 0 else 0):
        for m in range(len(step)):
            along = (1 + stiffness / curvature) * step[k] * step[m]
            inverse[k, m] += (along - step[k] * bent[m] - bent[k] * step[m]) / curvature
