"""The site update and the sites' share of the log-likelihood, for every EP path.

Each function takes the current posterior mean d and variance w of the rows' errors. An error
is AL(0, 1, τ) plus an independent normal part of variance ``noise``, which is zero in the published
model. That part only widens the cavity that the AL factor sees.
"""

from __future__ import annotations

import math

from qmixed.arrays import Array
from qmixed.estimators.kernels.jit import inlined, kernel, stay_out_of_line
from qmixed.estimators.kernels.special import LOG_ROOT_2PI, ROOT_2PI, decay, tail_fraction


@inlined
def cavity(d: float, w: float, T: float, eta: float) -> tuple[float, float, float]:
    """Take the site out: return the error's mean and variance, and the variance's growth."""
    left = 1 - T * w
    growth = 1 / (left if left > 1e-14 else 1e-14)
    variance = (w if w > 1e-40 else 1e-40) * growth
    return d + variance * (T * d + eta), variance, growth


@inlined
def _sides(z: float, s: float, tau: float) -> tuple[bool, float, float, float, float, float, float]:
    """Describe the two truncated normals that make up the tilted error.

    Their truncation points sum to s > 0, so only the *near* one can be negative. Return whether
    the near side is the positive one, its point, its tail area, and for the sides in turn the
    mean excess h and the variance k.
    """
    positive = tau * s - z
    negative = (1 - tau) * s + z
    is_positive = positive <= negative
    near = positive if is_positive else negative
    far = negative if is_positive else positive
    h_far, g_far = tail_fraction(far)
    h, g = tail_fraction(abs(near))
    density = decay(-0.5 * near * near) * (1 / ROOT_2PI)
    area = 1 - density / (abs(near) + h)
    hazard = density / area
    h_near = h if near >= 0 else hazard - near
    k_near = h * (g - h) if near >= 0 else 1 - hazard * h_near
    return is_positive, near, area, h_near, k_near, h_far, h_far * (g_far - h_far)


@kernel
def match_moments(
    d: Array, w: Array, T: Array, eta: Array, tau: float, noise: float, new_T: Array, new_eta: Array
) -> None:
    """Write the sites that give each error the moments of its tilted law."""
    stay_out_of_line()
    for j in range(len(d)):
        mean, variance, _ = cavity(d[j], w[j], T[j], eta[j])
        s = math.sqrt(variance + noise)
        inverse_s = 1 / s
        is_positive, near, _, h_near, k_near, h_far, k_far = _sides(mean * inverse_s, s, tau)
        hazard_near = near + h_near
        hazard_far = s - near + h_far
        p_far = hazard_near / (hazard_near + hazard_far)
        p_near = 1 - p_far
        between = p_near * p_far
        gap = h_near + h_far
        shrink = p_near * k_near + p_far * k_far + between * gap * gap
        excess = s * (p_near * h_near - p_far * h_far)
        tilted = excess if is_positive else -excess
        # Each pair of forms is equal; the first cancels for a narrow cavity, the second for a
        # wide one. The second tends smoothly to the plain density's score as w goes to zero.
        if s > 1:
            score = (mean - tilted) * inverse_s * inverse_s
            curvature = (1 - shrink) * inverse_s * inverse_s
        else:
            score = tau - (p_far if is_positive else p_near)
            curvature = p_far * hazard_far * inverse_s - between
        curvature = curvature if curvature > 0 else 0.0
        precision = curvature / (shrink + noise * curvature)
        new_T[j] = precision
        new_eta[j] = score - precision * (tilted + noise * score)


@kernel
def site_evidence(
    d: Array, w: Array, T: Array, eta: Array, tau: float, noise: float, out: Array
) -> None:
    """Write each row's term of the log-likelihood, without log τ(1 − τ).

    The terms of a cluster, with ½ log|S| − ½ μ'μ, sum to its log-likelihood. ``w`` is overwritten.
    """
    stay_out_of_line()
    for j in range(len(d)):
        mean, variance, growth = cavity(d[j], w[j], T[j], eta[j])
        s = math.sqrt(variance + noise)
        z = mean / s
        is_positive, near, area, h_near, _, h_far, _ = _sides(z, s, tau)
        rate = (tau if is_positive else 1 - tau) * s
        odds = 1 + (near + h_near) / (s - near + h_far)
        if near >= 0:
            exponent = -0.5 * z * z - LOG_ROOT_2PI
            factor = odds / (near + h_near)
        else:
            exponent = rate * (near - 0.5 * rate)
            factor = odds * area
        score = T[j] * d[j] + eta[j]
        out[j] = exponent + 0.5 * variance * score * score
        w[j] = factor * math.sqrt(growth)
    for j in range(len(d)):
        out[j] += math.log(w[j])
