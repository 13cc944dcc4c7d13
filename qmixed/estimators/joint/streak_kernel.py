"""Differences along a cluster's rows, which turn errors in streaks into independent ones."""

from __future__ import annotations

import math

from qmixed.arrays import Array
from qmixed.estimators.kernels.jit import kernel
from qmixed.estimators.kernels.special import decay


@kernel
def correlations(
    gaps: Array, follows: Array, log_typical: float, nugget: float, rho: Array, gain: Array
) -> None:
    """Write each row's ρ with the row before, and 1/√(1 − ρ²)."""
    for j in range(len(gaps)):
        rho[j] = follows[j] * decay(log_typical * (nugget + (1 - nugget) * gaps[j]))
        gain[j] = 1 / math.sqrt(1 - rho[j] * rho[j])


@kernel
def difference(values: Array, rho: Array, gain: Array, out: Array) -> None:
    """Write (v − ρ·the v before)/√(1 − ρ²), for values (k, n)."""
    for k in range(len(values)):
        out[k, 0] = values[k, 0]
        for j in range(1, len(rho)):
            out[k, j] = gain[j] * (values[k, j] - rho[j] * values[k, j - 1])


@kernel
def pass_back(
    values: Array, d_differenced: Array, rho: Array, gain: Array, d_values: Array, d_rho: Array
) -> None:
    """Carry derivatives back through `difference`: write those by v, and add those by ρ."""
    last = len(rho) - 1
    for k in range(len(values)):
        for j in range(last):
            later = gain[j + 1] * rho[j + 1] * d_differenced[k, j + 1]
            d_values[k, j] = gain[j] * d_differenced[k, j] - later
        d_values[k, last] = gain[last] * d_differenced[k, last]
        for j in range(1, last + 1):
            change = gain[j] ** 3 * (rho[j] * values[k, j] - values[k, j - 1])
            d_rho[j] += change * d_differenced[k, j]
