"""Sequential EP within clusters, on many clusters at once.

A *block* of clusters is worked side by side, one in each *lane*. Step j visits the j-th row of
every cluster that has one. Lanes are the last axis and the innermost loop, so the compiler can
use vector instructions for any number of random effects.
"""

from __future__ import annotations

import math

from qmixed.arrays import Array
from qmixed.estimators.ep import sites
from qmixed.estimators.ep.bounded_sites import bounded_evidence, match_bounded
from qmixed.estimators.kernels.jit import as_helper, helper, kernel, onward, stay_out_of_line

# Rows of the lane workspace; q more follow for S·a.
ERROR, VARIANCE, NEW_T, NEW_ETA, GAIN, PULL, CHANGE, SA = range(8)
UNDAMPED_SWEEPS = 12
MAX_SWEEPS = 300
UNSETTLED = 1e-4

match_moments = as_helper(sites.match_moments)
site_evidence = as_helper(sites.site_evidence)


@helper
def _add_product(out: Array, sign: float, x: Array, y: Array, lanes: int) -> None:
    """Add sign·x·y to each lane of ``out``."""
    stay_out_of_line()
    for i in range(lanes):
        out[i] += sign * x[i] * y[i]


@helper
def _add_triple(out: Array, sign: float, x: Array, y: Array, z: Array, lanes: int) -> None:
    """Add sign·x·y·z to each lane of ``out``."""
    stay_out_of_line()
    for i in range(lanes):
        out[i] += sign * x[i] * y[i] * z[i]


@helper
def _fill(out: Array, value: float, lanes: int) -> None:
    """Set each lane of ``out`` to one value."""
    stay_out_of_line()
    for i in range(lanes):
        out[i] = value


@helper
def _invert(S: Array, i: int) -> float:
    """Turn lane i's precision, given below its diagonal, into S; return |S⁻¹| (Gauss–Jordan)."""
    q = len(S)
    determinant = 1.0
    for k in range(q):
        for m in range(k):
            S[m, k, i] = S[k, m, i]
    for k in range(q):
        determinant *= S[k, k, i]
        pivot = 1 / S[k, k, i]
        S[k, k, i] = 1.0
        for m in range(q):
            S[k, m, i] *= pivot
        for row in range(q):
            if row != k:
                factor = S[row, k, i]
                S[row, k, i] = 0.0
                for m in range(q):
                    S[row, m, i] -= factor * S[k, m, i]
    return determinant


@helper
def _posterior(
    r: Array,
    A: Array,
    T: Array,
    eta: Array,
    steps: Array,
    prior: float,
    mu: Array,
    S: Array,
    loglike: Array,
    work: Array,
) -> None:
    """Compute S = (prior·I + Σ T aa')⁻¹, μ = S Σ (Tr + η)a and ½ log|S| afresh from the sites."""
    stay_out_of_line()
    q = len(A)
    width = steps[1] - steps[0]
    for k in range(q):
        _fill(work[SA + k], 0.0, width)
        _fill(mu[k], 0.0, width)
        for m in range(q):
            _fill(S[k, m], prior if k == m else 0.0, width)
    for j in range(len(steps) - 1):
        lo = steps[j]
        lanes = steps[j + 1] - steps[j]
        for k in range(q):
            a = onward(A[k], lo)
            _add_triple(work[SA + k], 1.0, a, onward(T, lo), onward(r, lo), lanes)
            _add_product(work[SA + k], 1.0, a, onward(eta, lo), lanes)
            for m in range(k + 1):
                _add_triple(S[k, m], 1.0, a, onward(A[m], lo), onward(T, lo), lanes)
    for i in range(width):
        loglike[i] = -0.5 * math.log(_invert(S, i))
        for k in range(q):
            for m in range(q):
                mu[k, i] += S[k, m, i] * work[SA + m, i]


@helper
def _project(r: Array, A: Array, lo: int, lanes: int, mu: Array, S: Array, work: Array) -> None:
    """Put the errors' posterior means and variances, and S·a, of one step in the workspace."""
    stay_out_of_line()
    error = work[ERROR]
    variance = work[VARIANCE]
    residual = onward(r, lo)
    for i in range(lanes):
        error[i] = residual[i]
        variance[i] = 0.0
    for k in range(len(A)):
        sa = work[SA + k]
        _fill(sa, 0.0, lanes)
        for m in range(len(A)):
            _add_product(sa, 1.0, S[k, m], onward(A[m], lo), lanes)
        _add_product(variance, 1.0, sa, onward(A[k], lo), lanes)
        _add_product(error, -1.0, mu[k], onward(A[k], lo), lanes)


@helper
def _absorb(
    T: Array, eta: Array, lanes: int, damping: float, mu: Array, S: Array, work: Array
) -> None:
    """Move one step's sites to their new values, and update μ and S by rank one."""
    stay_out_of_line()
    error = work[ERROR]
    variance = work[VARIANCE]
    gain = work[GAIN]
    pull = work[PULL]
    new_T = work[NEW_T]
    new_eta = work[NEW_ETA]
    change = work[CHANGE]
    for i in range(lanes):
        new_T[i] = damping * (new_T[i] - T[i])
        T[i] += new_T[i]
    for i in range(lanes):
        new_eta[i] = damping * (new_eta[i] - eta[i])
        eta[i] += new_eta[i]
    for i in range(lanes):
        inverse = 1 / (1 + new_T[i] * variance[i])
        gain[i] = new_T[i] * inverse
        pull[i] = (new_eta[i] + new_T[i] * error[i]) * inverse
    for i in range(lanes):
        change[i] += variance[i] * (pull[i] * pull[i] + gain[i] * gain[i] * variance[i])
    for k in range(len(mu)):
        _add_product(mu[k], 1.0, pull, work[SA + k], lanes)
        for m in range(len(mu)):
            _add_triple(S[k, m], -1.0, gain, work[SA + k], work[SA + m], lanes)


@helper
def _match_bounds(
    error: Array,
    T: Array,
    eta: Array,
    lo: int,
    span: Array | None,
    tau: float,
    noise: float,
    work: Array,
) -> None:
    """Replace the new sites of one step's bounded rows."""
    if span is not None:
        match_bounded(
            error, work[VARIANCE], T, eta, onward(span, lo), tau, noise, work[NEW_T], work[NEW_ETA]
        )


@helper
def _step_evidence(
    error: Array,
    T: Array,
    eta: Array,
    lo: int,
    span: Array | None,
    tau: float,
    noise: float,
    work: Array,
) -> None:
    """Put one step's terms of the log-likelihood in the workspace's GAIN row."""
    stay_out_of_line()
    if span is not None:  # first, since the other rows' terms overwrite the variances
        bounded_evidence(error, work[VARIANCE], T, eta, onward(span, lo), tau, noise, work[PULL])
    site_evidence(error, work[VARIANCE], T, eta, tau, noise, work[GAIN])
    if span is not None:
        for i in range(len(error)):
            if span[lo + i] != 0:
                work[GAIN, i] = work[PULL, i]


@helper
def _keep_moments(error: Array, variance: Array, lo: int, lanes: int, moments: Array) -> None:
    """Copy one step's error means and variances, unless ``moments`` is empty."""
    for i in range(lanes if len(moments) else 0):
        moments[0, lo + i] = error[i]
        moments[1, lo + i] = variance[i]


@kernel
def propagate(
    r: Array,
    A: Array,
    T: Array,
    eta: Array,
    steps: Array,
    tau: float,
    noise: float,
    prior_rows: int,
    prior: float,
    tolerance: float,
    mu: Array,
    S: Array,
    work: Array,
    loglike: Array,
    d_r: Array,
    d_A: Array,
    moments: Array,
    span: Array | None,
) -> None:
    """Find EP's fixed point for one block, and log ∫ Π exp{−ρ(r − a'v)} φ(v) dv with its gradient.

    ``steps`` holds the first slot of each step. ``prior`` is the precision of the effects' normal
    prior. A sweep's change is the posterior's squared movement, in its own standard deviations.
    Unless it is empty, ``moments`` takes each error's mean and variance.
    ``span`` gives the rows' bounds; where it is None, their code is not even compiled.
    """
    # Each slice that is written out adds to the time of compiling, so they are named once.
    q = len(A)
    width = steps[1] - steps[0]
    settled = tolerance * tolerance
    error = work[ERROR]
    variance = work[VARIANCE]
    evidence = work[GAIN]
    change = work[CHANGE]
    sweeps = 0
    moved = math.inf
    while True:
        if sweeps == 0 or prior_rows > 0 or moved > 1 or moved <= settled:
            _posterior(r, A, T, eta, steps, prior, mu, S, loglike, work)
        if moved <= settled or sweeps == MAX_SWEEPS:
            break
        _fill(change, 0.0, width)
        damping = 1.0 if sweeps < UNDAMPED_SWEEPS else 0.5
        for j in range(len(steps) - 1):
            lo = steps[j]
            lanes = steps[j + 1] - steps[j]
            step_T = onward(T, lo)
            step_eta = onward(eta, lo)
            _project(r, A, lo, lanes, mu, S, work)
            match_moments(
                error[:lanes],
                variance,
                step_T,
                step_eta,
                0.5 if j < prior_rows else tau,
                0.0 if j < prior_rows else noise,
                work[NEW_T],
                work[NEW_ETA],
            )
            _match_bounds(error[:lanes], step_T, step_eta, lo, span, tau, noise, work)
            _absorb(step_T, step_eta, lanes, damping, mu, S, work)
        sweeps += 1
        moved = 0.0
        for i in range(width):
            moved = change[i] if change[i] > moved else moved
    if moved > settled and moved > UNSETTLED:
        loglike[0] = math.nan  # away from a fixed point the value means nothing
    for k in range(q):
        _add_product(loglike, -0.5 * prior, mu[k], mu[k], width)
    for j in range(len(steps) - 1):
        lo = steps[j]
        lanes = steps[j + 1] - steps[j]
        step_T = onward(T, lo)
        step_eta = onward(eta, lo)
        score = onward(d_r, lo)
        _project(r, A, lo, lanes, mu, S, work)
        _keep_moments(error, variance, lo, lanes, moments)
        _step_evidence(
            error[:lanes],
            step_T,
            step_eta,
            lo,
            span,
            0.5 if j < prior_rows else tau,
            0.0 if j < prior_rows else noise,
            work,
        )
        for i in range(lanes):
            loglike[i] += evidence[i]
            score[i] = -(step_T[i] * error[i] + step_eta[i])
        for k in range(q):
            out = onward(d_A[k], lo)
            _fill(out, 0.0, lanes)
            _add_product(out, -1.0, score, mu[k], lanes)
            _add_product(out, -1.0, step_T, work[SA + k], lanes)
