"""The distribution function of AL(0, 1, τ) plus N(0, s²), accurate in both tails."""

from __future__ import annotations

import math

from qmixed.estimators.kernels.jit import helper
from qmixed.estimators.kernels.special import LOG_ROOT_2PI, ROOT_2PI, decay, mills


@helper
def _lower_tail(z: float, s: float, tau: float) -> tuple[float, float, float, float]:
    """Return c, and F, P and N over exp(c), at z = x/s ≤ 0.

    With Mills' ratio R, P = φ(z)R(τs − z) and N = φ(z)R((1 − τ)s + z). Then the density is
    τ(1 − τ)(P + N), and F = Φ(z) − (1 − τ)P + τN.
    """
    rate = (1 - tau) * s
    t = rate + z
    if t >= 0:
        exponent = -0.5 * z * z - LOG_ROOT_2PI
        damping = 1.0
        negative = mills(t)
    else:
        exponent = rate * (z + 0.5 * rate) - LOG_ROOT_2PI
        damping = decay(-0.5 * t * t)
        negative = ROOT_2PI - mills(-t) * damping
    positive = mills(tau * s - z) * damping
    return exponent, mills(-z) * damping - (1 - tau) * positive + tau * negative, positive, negative


@helper
def below(x: float, s: float, tau: float) -> tuple[float, float, float, float]:
    """Return c and F(x)/exp(c), and then f/F and f′/F."""
    z = x / s
    if z <= 0:
        exponent, cdf, positive, negative = _lower_tail(z, s, tau)
        factor = tau * (1 - tau) / cdf
    else:  # The upper tail is the lower one of the mirrored law.
        mirrored, beyond, negative, positive = _lower_tail(-z, s, 1 - tau)
        size = decay(mirrored)
        exponent = 0.0
        cdf = 1 - size * beyond
        factor = tau * (1 - tau) * size / cdf
    slope = (1 - tau) * negative - tau * positive
    return exponent, cdf, factor * (positive + negative), factor * slope


@helper
def log_beyond(x: float, s: float, tau: float, side: float) -> float:
    """Return the log of the chance of lying below x if ``side`` is −1, and above it if 1."""
    exponent, cdf, _, _ = below(-side * x, s, tau if side < 0 else 1 - tau)
    return exponent + math.log(cdf)


@helper
def log_density(x: float, s: float, tau: float) -> tuple[float, float, float]:
    """Return log f(x), and its first two derivatives."""
    z = x / s
    if z <= 0:
        exponent, _, positive, negative = _lower_tail(z, s, tau)
    else:
        exponent, _, negative, positive = _lower_tail(-z, s, 1 - tau)
    total = positive + negative
    slope = ((1 - tau) * negative - tau * positive) / total
    normal = decay(min(-0.5 * z * z - LOG_ROOT_2PI - exponent, 0.0)) / s
    bend = ((1 - tau) ** 2 * negative + tau * tau * positive - normal) / total
    return exponent + math.log(tau * (1 - tau) * total), slope, min(bend - slope * slope, 0.0)
