"""The sites of rows that are known only by their bounds.

Such a row's factor is the chance of its interval, in place of a density. Its ``span`` says which:
−∞ below the row's residual, +∞ above it, and a positive number within that width around it.
These kernels leave alone the rows of span 0, which are measurements. The other arguments are as
in `sites.py`.
"""

from __future__ import annotations

import math

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.ep.sites import cavity
from qmixed.estimators.kernels.jit import allocating_helper, allocating_kernel, stay_out_of_line
from qmixed.estimators.kernels.normal_laplace import (
    CURVATURE,
    EXPONENT,
    FACTOR,
    SLOPE,
    WIDENING,
    chances,
)


@allocating_helper
def _bounded(
    d: Array, w: Array, T: Array, eta: Array, span: Array, noise: float
) -> tuple[Array, Array, Array, Array]:
    """Gather the bounded rows: their places, their cavities' means and spreads, and their spans."""
    places = np.empty(len(d), np.intp)
    count = 0
    for j in range(len(d)):
        places[count] = j
        count += span[j] != 0
    means = np.empty(count)
    spreads = np.empty(count)
    spans = np.empty(count)
    for k in range(count):
        j = places[k]
        means[k], variance, _ = cavity(d[j], w[j], T[j], eta[j])
        spreads[k] = math.sqrt(variance + noise)
        spans[k] = span[j]
    return places[:count], means, spreads, spans


@allocating_kernel
def match_bounded(
    d: Array,
    w: Array,
    T: Array,
    eta: Array,
    span: Array,
    tau: float,
    noise: float,
    new_T: Array,
    new_eta: Array,
) -> None:
    """Write the sites that have the score and the curvature of the chance, at the cavity."""
    stay_out_of_line()
    places, means, spreads, spans = _bounded(d, w, T, eta, span, noise)
    found = chances(means, spreads, tau, spans)
    for k, j in enumerate(places):
        mean, variance, _ = cavity(d[j], w[j], T[j], eta[j])
        score = found[SLOPE, k]
        curvature = found[CURVATURE, k]
        new_T[j] = curvature / max(1 - variance * curvature, 1e-12)
        new_eta[j] = -score - new_T[j] * (mean + variance * score)


@allocating_kernel
def bounded_evidence(
    d: Array, w: Array, T: Array, eta: Array, span: Array, tau: float, noise: float, out: Array
) -> None:
    """Write each bounded row's term of the log-likelihood, less log τ(1 − τ) as the others are."""
    stay_out_of_line()
    constant = math.log(tau * (1 - tau))
    places, means, spreads, spans = _bounded(d, w, T, eta, span, noise)
    found = chances(means, spreads, tau, spans)
    for k, j in enumerate(places):
        _, variance, growth = cavity(d[j], w[j], T[j], eta[j])
        score = T[j] * d[j] + eta[j]
        exponent = found[EXPONENT, k] + 0.5 * variance * score * score
        out[j] = exponent + math.log(found[FACTOR, k] * math.sqrt(growth)) - constant


@allocating_kernel
def bounded_scores(
    mean: Array, variance: Array, span: Array, tau: float, noise: float, d_tau: Array, d_span: Array
) -> None:
    """Write each bounded row's derivatives by τ and by log span, given its cavity."""
    step = 1e-5 * tau * (1 - tau)
    no_site = np.zeros(len(mean))
    places, means, spreads, spans = _bounded(mean, variance, no_site, no_site, span, noise)
    up = chances(means, spreads, tau + step, spans)
    down = chances(means, spreads, tau - step, spans)
    for k, j in enumerate(places):
        rise = up[EXPONENT, k] - down[EXPONENT, k] + math.log(up[FACTOR, k] / down[FACTOR, k])
        d_tau[j] = rise / (2 * step)
        d_span[j] = (up[WIDENING, k] + down[WIDENING, k]) / 2
