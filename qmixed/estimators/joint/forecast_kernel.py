"""Kernels for forecasts: a pass along each record in time, and the distribution of a mixture.

A mixture's parts are centre + σ·AL(0, 1, κ) + N(0, sd²), with the parts on the last axis.
"""

from __future__ import annotations

import math

from qmixed.arrays import Array
from qmixed.estimators.kernels.jit import helper, kernel
from qmixed.estimators.kernels.normal_laplace import below, chance, log_density
from qmixed.estimators.kernels.special import decay

NEGLIGIBLE = 1e-9  # a part's weight, against 1


@helper
def _is_measured(span: Array | None, j: int) -> bool:
    if span is None:
        return True
    return span[j] == 0


@helper
def _forget(mu: Array, S: Array) -> None:
    for k in range(len(mu)):
        mu[k] = 0.0
        for m in range(len(mu)):
            S[k, m] = 1.0 if k == m else 0.0
    S[len(mu) - 1, len(mu) - 1] = 0.0  # No process has begun.


@helper
def _project(a: Array, mu: Array, S: Array, Sa: Array) -> tuple[float, float]:
    mean = 0.0
    variance = 0.0
    for k in range(len(mu)):
        Sa[k] = 0.0
        for m in range(len(mu)):
            Sa[k] += S[k, m] * a[m]
        mean += a[k] * mu[k]
        variance += a[k] * Sa[k]
    return mean, variance if variance > 0 else 0.0


@helper
def _learn(mu: Array, S: Array, Sa: Array, slope: float, bend: float) -> None:
    """Update a normal state by a row's log-likelihood; ``Sa`` is their covariance."""
    for k in range(len(mu)):
        mu[k] -= slope * Sa[k]
        for m in range(len(mu)):
            S[k, m] += bend * Sa[k] * Sa[m]


@helper
def _move_process(mu: Array, S: Array, b: Array, Sb: Array, added: float, variance: float) -> None:
    """Replace the process, which is the state's last entry, by b'state + N(added, variance)."""
    last = len(mu) - 1
    mean, spread = _project(b, mu, S, Sb)
    for k in range(last):
        S[k, last] = Sb[k]
        S[last, k] = Sb[k]
    S[last, last] = spread + variance
    mu[last] = mean + added


@kernel
def follow_records(
    r: Array,
    span: Array | None,
    A: Array,
    fresh: Array,
    is_first: Array,
    is_seen: Array,
    factor: float,
    law_sigma: float,
    kappa: float,
    normal: float,
    shift: float,
    mu: Array,
    S: Array,
    Sa: Array,
    b: Array,
    out: Array,
) -> None:
    """Update a normal posterior row by row, by matching moments.

    The state is the effects, and then the serial process at the last row seen; ``A`` (n, q + 1)
    holds each row's loadings on it. ``fresh`` is `RecordsInTime._fresh`. ``out`` takes, for each
    row, the mean and variance of a'state and the record's log evidence before the row, and then
    that evidence after it.
    """
    last = len(mu) - 1
    evidence = 0.0
    for j in range(len(r)):
        if is_first[j]:
            _forget(mu, S)
            evidence = 0.0
        mean, variance = _project(A[j], mu, S, Sa)
        out[0, j] = mean
        out[1, j] = variance
        out[2, j] = evidence
        if is_seen[j]:
            width = factor * fresh[0, j]
            tails = fresh[1, j]
            share = fresh[2, j]
            inverse = 1 / (width * tails * law_sigma)
            new = width * width
            sd = inverse * math.sqrt(new * (1 - tails * tails * (1 - normal * normal)) + variance)
            x = (r[j] - mean) * inverse + shift
            if _is_measured(span, j):
                value, slope, bend = log_density(x, sd, kappa)
                evidence += value + math.log(inverse)
                _learn(mu, S, Sa, slope * inverse, bend * inverse * inverse)
                # What is new in the row is now r − a'state, and the step has its share of that.
                for k in range(last):
                    b[k] = -share * A[j, k]
                b[last] = (1 - share) * A[j, last]
                _move_process(mu, S, b, Sa, share * r[j], new * share * (1 - share))
            elif span is not None:  # Without bounds, this is not even compiled.
                exponent, rest, slope, curvature, _ = chance(x, sd, kappa, span[j] * inverse)
                evidence += exponent + math.log(rest)
                # Bounds do not give what is new, so the process moves first and then learns.
                for k in range(last):
                    b[k] = 0.0
                b[last] = A[j, last]
                _move_process(mu, S, b, Sa, 0.0, new * share)
                for k in range(last):
                    b[k] = A[j, k]
                b[last] = 1.0
                _project(b, mu, S, Sa)
                _learn(mu, S, Sa, slope * inverse, -curvature * inverse * inverse)
        out[3, j] = evidence


@kernel
def mixture_below(
    x: Array, centre: Array, sigma: Array, sd: Array, weights: Array, kappa: float, out: Array
) -> None:
    """Add to ``out`` (2, n) each row's chance of lying below its x, and its density there."""
    for j in range(len(x)):
        for k in range(weights.shape[1]):
            if weights[j, k] > NEGLIGIBLE:
                inverse = 1 / sigma[j, k]
                at = (x[j] - centre[j, k]) * inverse
                exponent, cdf, hazard, _ = below(at, sd[j, k] * inverse, kappa)
                part = weights[j, k] * cdf * decay(exponent)
                out[0, j] += part
                out[1, j] += part * hazard * inverse
