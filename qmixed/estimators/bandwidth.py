"""Kernel densities at a quantile."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from qmixed.arrays import Array


def hall_sheather(n: float, tau: float) -> float:
    """Return Hall and Sheather's bandwidth on the scale of τ, halved until it fits."""
    z = ndtri(tau)
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    h = n ** (-1 / 3) * ndtri(0.975) ** (2 / 3) * (1.5 * density**2 / (2 * z * z + 1)) ** (1 / 3)
    while h >= min(tau, 1 - tau):
        h /= 2
    return float(h)


def kernel_width(n: float, tau: float) -> float:
    """Return the deviation, in spreads, of a normal kernel as wide as the bandwidth's box."""
    h = hall_sheather(n, tau)
    return float(ndtri(tau + h) - ndtri(tau - h)) / np.sqrt(12)


def normal_density(z: Array) -> Array:
    return np.exp(-0.5 * np.minimum(z * z, 200)) / np.sqrt(2 * np.pi)
