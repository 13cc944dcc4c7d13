"""Kalman's filter and smoother for a serial process that is seen through noise.

Row j holds c_j + n_j, where c_j = carry_j·c_{j−1} + step_j, and the noise n and the steps are
independent with mean zero. A carry of zero begins a new series. Arrays with a first axis of two
hold the noise's values and then the steps'. The smoother is that of Koopman (1993).
"""

from __future__ import annotations

import math

from qmixed.arrays import Array
from qmixed.estimators.kernels.jit import kernel

NOISE, STEP, CARRY = 0, 1, 2
# Rows of the filter's terms: the share of a surprise that goes to the process, one over the
# surprise's standard deviation, and the process's variance given the rows so far.
GAIN, ROOT, UNKNOWN = 0, 1, 2


@kernel
def forward(
    values: Array, carry: Array, variances: Array, terms: Array, white: Array, state: Array
) -> None:
    """Turn values (k, n) into independent surprises of unit variance; ``state`` starts at 0."""
    unknown = 0.0
    for j in range(len(carry)):
        ahead = carry[j] * carry[j] * unknown + variances[STEP, j]
        precision = 1 / (ahead + variances[NOISE, j])
        gain = ahead * precision
        root = math.sqrt(precision)
        unknown = gain * variances[NOISE, j]
        terms[GAIN, j] = gain
        terms[ROOT, j] = root
        terms[UNKNOWN, j] = unknown
        for k in range(len(values)):
            expected = carry[j] * state[k]
            surprise = values[k, j] - expected
            state[k] = expected + gain * surprise
            white[k, j] = surprise * root


@kernel
def backward(
    white: Array, carry: Array, terms: Array, scores: Array, precisions: Array, state: Array
) -> None:
    """Write what all the rows say of each noise and each step; ``state`` starts at 0.

    A part with the variance V has the posterior mean V·score and variance V − V²·precision.
    The noise's scores are also the transpose of `forward`, applied to ``white``.
    """
    later = 0.0
    for j in range(len(carry) - 1, -1, -1):
        gain = terms[GAIN, j]
        root = terms[ROOT, j]
        precisions[NOISE, j] = root * root + gain * gain * later
        precisions[STEP, j] = root * root + (1 - gain) * (1 - gain) * later
        later = carry[j] * carry[j] * precisions[STEP, j]
        for k in range(len(white)):
            score = white[k, j] * root - gain * state[k]
            scores[NOISE, k, j] = score
            scores[STEP, k, j] = score + state[k]
            state[k] = carry[j] * (score + state[k])


@kernel
def filter_slopes(
    values: Array,
    white: Array,
    carry: Array,
    terms: Array,
    slopes: Array,
    out: Array,
    state: Array,
) -> None:
    """Carry derivatives back through `forward`, with those of the log of its Jacobian added.

    ``slopes`` (k, n) come by the surprises, and leave by the values. ``out`` (3, n) gets those by
    the noise's variance, the step's variance and the carry. ``state`` starts at 0.
    """
    by_unknown = 0.0
    for j in range(len(carry) - 1, -1, -1):
        gain = terms[GAIN, j]
        root = terms[ROOT, j]
        precision = root * root
        by_gain = 0.0
        by_total = -0.5 * precision
        by_carry = 0.0
        for k in range(len(values)):
            by_gain += state[k] * white[k, j] / root
            by_total -= 0.5 * precision * slopes[k, j] * white[k, j]
            slopes[k, j] = slopes[k, j] * root + gain * state[k]
            by_expected = state[k] - slopes[k, j]
            state[k] = carry[j] * by_expected
            if j:
                missed = (1 - terms[GAIN, j - 1]) * white[k, j - 1] / terms[ROOT, j - 1]
                by_carry += by_expected * (values[k, j - 1] - missed)
        by_ahead = by_total + (1 - gain) * (by_gain * precision + by_unknown * (1 - gain))
        out[NOISE, j] = by_total + gain * (by_unknown * gain - by_gain * precision)
        out[STEP, j] = by_ahead
        out[CARRY, j] = by_carry + (2 * by_ahead * carry[j] * terms[UNKNOWN, j - 1] if j else 0.0)
        by_unknown = by_ahead * carry[j] * carry[j]
