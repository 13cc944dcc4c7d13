"""The distribution function of AL(0, 1, τ) plus N(0, s²), accurate in both tails."""

from __future__ import annotations

import math

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.kernels.jit import allocating_helper, helper, inlined, stay_out_of_line
from qmixed.estimators.kernels.special import LOG_ROOT_2PI, ROOT_2PI, decay, mills

# Below this share of the spread, an interval's chance is its width times the density to 7 digits.
NARROW = 1e-3

Tail = tuple[float, float, float, float]  # what `below` returns
Chance = tuple[float, float, float, float, float]  # what `chance` returns
EXPONENT, FACTOR, SLOPE, CURVATURE, WIDENING = range(5)  # its places, and the rows of `chances`


@inlined
def _lower_tail(z: float, s: float, tau: float) -> tuple[float, float, float, float]:
    """Return c, and F, P and N over exp(c), at z = x/s ≤ 0.

    With Mills' ratio R, P = φ(z)R(τs − z) and N = φ(z)R((1 − τ)s + z). Then the density is
    τ(1 − τ)(P + N), and F = Φ(z) − (1 − τ)P + τN.
    """
    rate = (1 - tau) * s
    t = rate + z
    negative = mills(abs(t))
    if t >= 0:
        exponent = -0.5 * z * z - LOG_ROOT_2PI
        damping = 1.0
    else:
        exponent = rate * (z + 0.5 * rate) - LOG_ROOT_2PI
        damping = decay(-0.5 * t * t)
        negative = ROOT_2PI - negative * damping
    positive = mills(tau * s - z) * damping
    return exponent, mills(-z) * damping - (1 - tau) * positive + tau * negative, positive, negative


@inlined
def below(x: float, s: float, tau: float) -> Tail:
    """Return c and F(x)/exp(c), and then f/F and f′/F."""
    level = tau if x <= 0 else 1 - tau  # The upper tail is the lower one of the mirrored law.
    exponent, cdf, positive, negative = _lower_tail(-abs(x) / s, s, level)
    slope = (1 - level) * negative - level * positive
    size = 1.0
    if x > 0:
        size = decay(exponent)
        exponent = 0.0
        cdf = 1 - size * cdf
        slope = -slope
    factor = tau * (1 - tau) * size / cdf
    return exponent, cdf, factor * (positive + negative), factor * slope


@helper
def log_density(x: float, s: float, tau: float) -> tuple[float, float, float]:
    """Return log f(x), and its first two derivatives."""
    z = x / s
    level = tau if x <= 0 else 1 - tau
    rest = 1 - level
    exponent, _, positive, negative = _lower_tail(-abs(z), s, level)
    total = positive + negative
    slope = (rest * negative - level * positive) / total
    normal = decay(-abs(0.5 * z * z + LOG_ROOT_2PI + exponent)) / s
    bend = (rest * rest * negative + level * level * positive - normal) / total - slope * slope
    value = exponent + math.log(level * rest * total)
    return value, slope if x <= 0 else -slope, bend if bend < 0 else 0.0


@inlined
def _nearer_tail(x: float, tau: float, span: float) -> tuple[float, float, float]:
    """Return the sign and the τ that put an interval where F keeps its digits, and half of it."""
    is_open = abs(span) == math.inf
    mirrored = span > 0 if is_open else x * tau * (1 - tau) > 1 - 2 * tau
    return -1.0 if mirrored else 1.0, 1 - tau if mirrored else tau, 0.0 if is_open else span / 2


@inlined
def _between(low: Tail, high: Tail, sign: float, half: float) -> Chance:
    """Take the lower end's tail from the upper one's. Without a ``half`` there is no lower end."""
    exponent, cdf, hazard, bend = high
    outside = decay(low[0] - exponent) * low[1] / cdf if half > 0 else 0.0
    inside = 1 - outside if outside < 1 else 1e-300
    inverse = 1 / inside
    slope = (hazard - outside * low[2]) * inverse
    curvature = slope * slope - (bend - outside * low[3]) * inverse
    widening = half * (hazard + outside * low[2]) * inverse
    return exponent, cdf * inside, sign * slope, curvature if curvature > 0 else 0.0, widening


@inlined
def _has_no_ends(s: float, span: float) -> bool:
    return -math.inf < span < NARROW * (s + 1)


@helper
def _without_ends(x: float, s: float, tau: float, span: float) -> Chance:
    """Return the `chance` of the whole line, or of an interval that is nearly a point."""
    if span < 0:
        return 0.0, 1.0, 0.0, 0.0, 0.0
    value, slope, bend = log_density(x, s, tau)
    return value, span, slope, -bend, 1.0


@helper
def chance(x: float, s: float, tau: float, span: float) -> Chance:
    """Return c and an interval's chance over exp(c), and then three derivatives of its logarithm.

    They are the slope in x, minus the second derivative, and the slope in log span. The interval
    lies below x if ``span`` is −∞, above it if +∞, and otherwise has that width around it. A
    negative width stands for the whole line.
    """
    if _has_no_ends(s, span):
        return _without_ends(x, s, tau, span)
    sign, level, half = _nearer_tail(x, tau, span)
    high = below(sign * x + half, s, level)
    return _between(below(sign * x - half, s, level) if half > 0 else high, high, sign, half)


@helper
def _tails(x: Array, s: Array, tau: float, span: Array, side: float, out: Array) -> None:
    """Write what `below` says of each interval's upper end, or with a ``side`` of −1 its lower."""
    stay_out_of_line()
    for j in range(len(x)):
        sign, level, half = _nearer_tail(x[j], tau, span[j])
        out[0, j], out[1, j], out[2, j], out[3, j] = below(sign * x[j] + side * half, s[j], level)


@allocating_helper
def chances(x: Array, s: Array, tau: float, span: Array) -> Array:
    """Return every row's `chance` (5, n), by passes that can use vector instructions."""
    stay_out_of_line()
    high = np.empty((4, len(x)))
    _tails(x, s, tau, span, 1.0, high)
    low = high
    for width in span:
        if 0 < width < math.inf:
            low = np.empty((4, len(x)))
            _tails(x, s, tau, span, -1.0, low)
            break
    out = np.empty((5, len(x)))
    for j in range(len(x)):
        sign, _, half = _nearer_tail(x[j], tau, span[j])
        out[0, j], out[1, j], out[2, j], out[3, j], out[4, j] = _between(
            (low[0, j], low[1, j], low[2, j], low[3, j]),
            (high[0, j], high[1, j], high[2, j], high[3, j]),
            sign,
            half,
        )
    for j in range(len(x)):
        if _has_no_ends(s[j], span[j]):
            out[0, j], out[1, j], out[2, j], out[3, j], out[4, j] = _without_ends(
                x[j], s[j], tau, span[j]
            )
    return out
