"""The sites of rows that are known only by their bounds.

Such a row's factor is the chance of its interval, in place of a density. Its ``span`` says which:
−∞ below the row's residual, +∞ above it, and a positive number within that width around it.
These kernels leave alone the rows of span 0, which are measurements. The other arguments are as
in `sites.py`.
"""

from __future__ import annotations

import math

from qmixed.arrays import Array
from qmixed.estimators.ep.sites import cavity
from qmixed.estimators.kernels.jit import kernel, stay_out_of_line
from qmixed.estimators.kernels.normal_laplace import log_chance


@kernel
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
    for j in range(len(d)):
        if span[j] == 0:
            continue
        mean, variance, _ = cavity(d[j], w[j], T[j], eta[j])
        _, score, curvature, _ = log_chance(mean, math.sqrt(variance + noise), tau, span[j])
        new_T[j] = curvature / max(1 - variance * curvature, 1e-12)
        new_eta[j] = -score - new_T[j] * (mean + variance * score)


@kernel
def bounded_evidence(
    d: Array, w: Array, T: Array, eta: Array, span: Array, tau: float, noise: float, out: Array
) -> None:
    """Write each bounded row's term of the log-likelihood, less log τ(1 − τ) as the others are."""
    stay_out_of_line()
    constant = math.log(tau * (1 - tau))
    for j in range(len(d)):
        if span[j] != 0:
            mean, variance, growth = cavity(d[j], w[j], T[j], eta[j])
            score = T[j] * d[j] + eta[j]
            chance = log_chance(mean, math.sqrt(variance + noise), tau, span[j])[0]
            out[j] = chance + 0.5 * (variance * score * score + math.log(growth)) - constant


@kernel
def bounded_scores(
    mean: Array, variance: Array, span: Array, tau: float, noise: float, d_tau: Array, d_span: Array
) -> None:
    """Write each bounded row's derivatives by τ and by log span, given its cavity."""
    step = 1e-5 * tau * (1 - tau)
    for j in range(len(mean)):
        if span[j] != 0:
            s = math.sqrt(variance[j] + noise)
            up, _, _, widening_up = log_chance(mean[j], s, tau + step, span[j])
            down, _, _, widening_down = log_chance(mean[j], s, tau - step, span[j])
            d_tau[j] = (up - down) / (2 * step)
            d_span[j] = (widening_up + widening_down) / 2
