"""The check loss, and the moments of the asymmetric Laplace law that it defines."""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array, Numbers


def check_loss(r: Array, tau: Array | float) -> Array:
    """Return ρ(r) = r(τ − 1[r < 0])."""
    return r * (tau - (r < 0))


def al_mean(tau: Numbers) -> Numbers:
    """Return the mean of AL(0, 1, τ)."""
    return (1 - 2 * tau) / (tau * (1 - tau))


def al_variance(tau: Numbers) -> Numbers:
    """Return the variance of AL(0, 1, τ)."""
    return (1 - 2 * tau + 2 * tau**2) / (tau * (1 - tau)) ** 2


def row_scores(r: Array, tau: float) -> Array:
    """Return the rows' scores; a row on the fit, which rounding may put either side, has none."""
    return np.where(np.abs(r) <= 1e-9 * np.abs(r).mean(), 0, tau - (r < 0))
