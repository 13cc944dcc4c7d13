"""The one special function behind every normal–Laplace convolution."""

from __future__ import annotations

import numpy as np
from scipy.special import erfcx, log_ndtr

from qmixed.arrays import Array


def log_smoothed_exponential(x: Array | float, sd: Array | float, rate: Array | float) -> Array:
    """Return log E[exp(−rate·(x − N))·1(N < x)] for N ~ N(0, sd²), accurately in both tails."""
    z = x / sd
    k = rate * sd
    t = k - z
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        normal_side = -z * z / 2 + np.log(erfcx(np.abs(t) / np.sqrt(2)) / 2)
        return np.where(t > 0, normal_side, k * (k / 2 - z) + log_ndtr(-t))
