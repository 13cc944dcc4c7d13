"""The sites of rows that are known only to lie beyond a limit.

Such a row's residual is that of its limit, and its factor is the errors' distribution function
there in place of their density. ``side`` is −1 below a limit, 1 above one, and 0 for other rows,
which these kernels leave alone. The other arguments are as in `sites.py`.
"""

from __future__ import annotations

import math

from qmixed.arrays import Array
from qmixed.estimators.ep.sites import cavity
from qmixed.estimators.kernels.jit import kernel, stay_out_of_line
from qmixed.estimators.kernels.normal_laplace import below, log_beyond


@kernel
def match_censored(
    d: Array,
    w: Array,
    T: Array,
    eta: Array,
    side: Array,
    tau: float,
    noise: float,
    new_T: Array,
    new_eta: Array,
) -> None:
    """Write the sites whose score is ∓f/F and whose curvature is (f/F)² − f′/F, at the cavity."""
    stay_out_of_line()
    for j in range(len(d)):
        if side[j] == 0:
            continue
        mean, variance, _ = cavity(d[j], w[j], T[j], eta[j])
        s = math.sqrt(variance + noise)
        _, _, hazard, bend = below(-side[j] * mean, s, tau if side[j] < 0 else 1 - tau)
        score = -side[j] * hazard
        curvature = max(hazard * hazard - bend, 0.0)
        new_T[j] = curvature / max(1 - variance * curvature, 1e-12)
        new_eta[j] = -score - new_T[j] * (mean + variance * score)


@kernel
def censored_evidence(
    d: Array, w: Array, T: Array, eta: Array, side: Array, tau: float, noise: float, out: Array
) -> None:
    """Write each censored row's term of the log-likelihood, less log τ(1 − τ) as the others are."""
    stay_out_of_line()
    constant = math.log(tau * (1 - tau))
    for j in range(len(d)):
        if side[j] != 0:
            mean, variance, growth = cavity(d[j], w[j], T[j], eta[j])
            score = T[j] * d[j] + eta[j]
            chance = log_beyond(mean, math.sqrt(variance + noise), tau, side[j])
            out[j] = chance + 0.5 * (variance * score * score + math.log(growth)) - constant


@kernel
def censored_tau_scores(
    d: Array, w: Array, T: Array, d_r: Array, side: Array, tau: float, noise: float, out: Array
) -> None:
    """Write each censored row's ∂ log F/∂τ at its cavity, by a central difference."""
    step = 1e-4 * tau * (1 - tau)
    for j in range(len(d)):
        if side[j] != 0:
            mean, variance, _ = cavity(d[j], w[j], T[j], -d_r[j] - T[j] * d[j])
            s = math.sqrt(variance + noise)
            up = log_beyond(mean, s, tau + step, side[j])
            out[j] = (up - log_beyond(mean, s, tau - step, side[j])) / (2 * step)
