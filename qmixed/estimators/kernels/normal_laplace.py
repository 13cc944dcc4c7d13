"""The distribution function of AL(0, 1, τ) plus N(0, s²), accurate in both tails."""

from __future__ import annotations

import math

from qmixed.estimators.kernels.jit import helper
from qmixed.estimators.kernels.special import LOG_ROOT_2PI, ROOT_2PI, decay, mills

# Below this share of the spread, an interval's chance is its width times the density to 7 digits.
NARROW = 1e-3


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


@helper
def log_chance(x: float, s: float, tau: float, span: float) -> tuple[float, float, float, float]:
    """Return an interval's log chance, its slope and curvature in x, and its slope in log span.

    The interval lies below x if ``span`` is −∞, above it if +∞, and otherwise has that width around
    it. A negative width stands for the whole line. The curvature is minus the second derivative.
    """
    if -math.inf < span < 0:
        return 0.0, 0.0, 0.0, 0.0
    is_open = abs(span) == math.inf
    if not is_open and span < NARROW * (s + 1):
        value, slope, bend = log_density(x, s, tau)
        return value + math.log(span), slope, -bend, 1.0
    # Work in the nearer tail, where F keeps its digits.
    mirrored = span > 0 if is_open else x * tau * (1 - tau) > 1 - 2 * tau
    sign = -1.0 if mirrored else 1.0
    level = 1 - tau if mirrored else tau
    half = 0.0 if is_open else span / 2
    exponent, cdf, hazard, bend = below(sign * x + half, s, level)
    widening = 0.0
    if not is_open:
        low_exponent, low_cdf, low_hazard, low_bend = below(sign * x - half, s, level)
        outside = math.exp(low_exponent - exponent) * low_cdf / cdf
        inside = max(1 - outside, 1e-300)
        cdf *= inside
        widening = half * (hazard + outside * low_hazard) / inside
        hazard = (hazard - outside * low_hazard) / inside
        bend = (bend - outside * low_bend) / inside
    return exponent + math.log(cdf), sign * hazard, max(hazard * hazard - bend, 0.0), widening
