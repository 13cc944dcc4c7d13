"""The closed-form integral over one random effect.

With g(v) the log of prior times likelihood, the knots r_j/a_j cut the line into pieces on which
g is quadratic (normal prior) or linear (Laplace prior). A piece's mass is a difference of two
terms exp(g)·R, one at each end, with R Mills' ratio; so each knot costs one exp and two ratios.
Piece k of a cluster lies to the left of its k-th knot.
"""

from __future__ import annotations

import math

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.kernels.jit import helper, kernel
from qmixed.estimators.kernels.special import ROOT_2PI, decay, mills

# Beyond this a knot has no mass in any case, and a zero loading gives no division by zero.
FAR = 1e15
# Rows of the workspace, which has a column for each knot.
KNOT, LEFT, RIGHT, HEIGHT, LEFT_END, RIGHT_END, MASS, FIRST = range(8)


@helper
def _sort_knots(r: Array, a: Array, order: Array, knot: Array, lo: int, hi: int) -> None:
    """Sort the knots r/a by insertion, which is linear when the last call's order nearly holds."""
    for k in range(lo, hi):
        row = order[k]
        if abs(r[row]) < FAR * abs(a[row]):
            value = r[row] / a[row]
        else:
            value = FAR if (r[row] >= 0) == (a[row] >= 0) else -FAR
        place = k
        while place > lo and knot[place - 1] > value:
            knot[place] = knot[place - 1]
            order[place] = order[place - 1]
            place -= 1
        knot[place] = value
        order[place] = row


@helper
def _trace_outline(
    r: Array, a: Array, tau: Array, order: Array, work: Array, lo: int, hi: int, curve: float
) -> tuple[int, float, float]:
    """Fill in slopes and heights; return the piece with the mode, the mode, and g there.

    Heights are summed outwards from the mode, so a far knot cannot swamp the near ones.
    """
    slope = 0.0
    for k in range(lo, hi):
        row = order[k]
        slope += a[row] * (tau[row] if a[row] >= 0 else tau[row] - 1)
    peak = lo
    for k in range(lo, hi):
        work[LEFT, k] = slope
        peak += slope > curve * work[KNOT, k]
        slope -= abs(a[order[k]])
        work[RIGHT, k] = slope
    mode = work[LEFT, peak] if peak < hi else slope
    if curve == 0 or (peak > lo and mode < work[KNOT, peak - 1]):
        mode = work[KNOT, peak - 1]
    top = -0.5 * curve * mode * mode
    for j in range(lo, hi):
        error = r[j] - a[j] * mode
        top -= error * (tau[j] - (error < 0))
    height = 0.0
    last = mode
    for k in range(peak, hi):
        x = work[KNOT, k]
        height += (x - last) * (work[LEFT, k] - 0.5 * curve * (x + last))
        work[HEIGHT, k] = height
        last = x
    height = 0.0
    last = mode
    for k in range(peak - 1, lo - 1, -1):
        x = work[KNOT, k]
        height += (x - last) * (work[RIGHT, k] - 0.5 * curve * (x + last))
        work[HEIGHT, k] = height
        last = x
    return peak, mode, top


@helper
def _end_terms(knot: Array, slope: Array, height: Array, out: Array) -> None:
    """Write ±exp(g)·R(|knot − slope|) at each knot: a piece's mass beyond that end."""
    for k in range(len(knot)):
        t = knot[k] - slope[k]
        ratio = mills(abs(t)) * height[k]
        out[k] = ratio if t >= 0 else -ratio


@helper
def _exponentiate(values: Array) -> None:
    """Turn each g − max g into its exponential."""
    for k in range(len(values)):
        values[k] = decay(values[k])


@helper
def _row_derivatives(
    a: Array,
    tau: Array,
    order: Array,
    work: Array,
    lo: int,
    hi: int,
    total: float,
    mean: float,
    d_r: Array,
    d_a: Array,
) -> None:
    """Turn the mass and first moment left of each knot into P(e < 0) and E[v·1(e < 0)]."""
    inverse = 1 / total
    for k in range(lo, hi):
        row = order[k]
        below = work[MASS, k] * inverse
        moment = work[FIRST, k] * inverse
        if a[row] >= 0:
            below = 1 - below
            moment = mean - moment
        d_r[row] = below - tau[row]
        d_a[row] = tau[row] * mean - moment


@kernel
def integrate_normal(
    r: Array,
    a: Array,
    tau: Array,
    starts: Array,
    order: Array,
    work: Array,
    out: Array,
    d_r: Array,
    d_a: Array,
) -> None:
    """Write log ∫ exp(−Σρ) φ(v) dv, E v and E v² to the rows of ``out``, and the derivatives."""
    for i in range(len(starts) - 1):
        lo, hi = starts[i], starts[i + 1]
        _sort_knots(r, a, order, work[KNOT], lo, hi)
        _, out[1, i], out[0, i] = _trace_outline(r, a, tau, order, work, lo, hi, 1.0)
    _exponentiate(work[HEIGHT])
    _end_terms(work[KNOT], work[LEFT], work[HEIGHT], work[LEFT_END])
    _end_terms(work[KNOT], work[RIGHT], work[HEIGHT], work[RIGHT_END])
    for i in range(len(starts) - 1):
        lo, hi = starts[i], starts[i + 1]
        total = first = second = 0.0
        end = 0.0
        height = 0.0
        x = -FAR * 2
        for k in range(lo, hi + 1):
            if k < hi:
                slope = work[LEFT, k]
                next_x = work[KNOT, k]
                next_end = work[LEFT_END, k]
                next_height = work[HEIGHT, k]
            else:
                slope = work[RIGHT, k - 1]
                next_x = FAR * 2
                next_end = 0.0
                next_height = 0.0
            mass = end - next_end + (ROOT_2PI if x < slope <= next_x else 0.0)
            moment = slope * mass + height - next_height
            total += mass
            first += moment
            second += slope * moment
            if k < hi:
                work[MASS, k] = total
                work[FIRST, k] = first
                end = work[RIGHT_END, k]
                height = next_height
                x = next_x
        out[0, i] += math.log(total / ROOT_2PI)
        out[1, i] = first / total
        out[2, i] = 1 + second / total
        _row_derivatives(a, tau, order, work, lo, hi, total, out[1, i], d_r, d_a)


@helper
def _linear_piece(x: float, height: float, rate: float, width: float) -> tuple[float, float, float]:
    """Integrate 1, v and v² times a function that falls from x at ``rate`` over ``width``.

    The sign of ``width`` gives the direction.
    """
    z = rate * abs(width)
    if z < 0.01:
        m0 = 1 - z * (1 / 2 - z * (1 / 6 - z * (1 / 24 - z / 120)))
        m1 = 1 / 2 - z * (1 / 3 - z * (1 / 8 - z * (1 / 30 - z / 144)))
        m2 = 1 / 3 - z * (1 / 4 - z * (1 / 10 - z * (1 / 36 - z / 168)))
    else:
        rest = decay(-z)
        m0 = (1 - rest) / z
        m1 = (m0 - rest) / z
        m2 = (2 * m1 - rest) / z
    size = height * abs(width)
    shift = width * m1
    return size * m0, size * (x * m0 + shift), size * (x * (x * m0 + 2 * shift) + width**2 * m2)


@kernel
def integrate_flat(
    r: Array,
    a: Array,
    tau: Array,
    starts: Array,
    order: Array,
    work: Array,
    out: Array,
    d_r: Array,
    d_a: Array,
) -> None:
    """Do as ``integrate_normal`` without φ: a Laplace prior enters as one more row."""
    for i in range(len(starts) - 1):
        lo, hi = starts[i], starts[i + 1]
        _sort_knots(r, a, order, work[KNOT], lo, hi)
        peak, _, top = _trace_outline(r, a, tau, order, work, lo, hi, 0.0)
        total = first = second = 0.0
        for k in range(lo, hi + 1):
            if k < peak:
                near = k
                rate = work[LEFT, k]
                far = work[KNOT, k - 1] if k > lo else -2 * FAR
            else:
                near = k - 1
                rate = -work[RIGHT, k - 1]
                far = work[KNOT, k] if k < hi else 2 * FAR
            x = work[KNOT, near]
            mass, moment, square = _linear_piece(x, np.exp(work[HEIGHT, near]), rate, far - x)
            total += mass
            first += moment
            second += square
            if k < hi:
                work[MASS, k] = total
                work[FIRST, k] = first
        out[0, i] = top + math.log(total)
        out[1, i] = first / total
        out[2, i] = second / total
        _row_derivatives(a, tau, order, work, lo, hi, total, out[1, i], d_r, d_a)
