"""Kernels for forecasts: a pass along each record in time, and the quantiles of a mixture.

A mixture's parts are centre + σ·AL(0, 1, κ) + N(0, sd²), with the parts on the last axis.
"""

from __future__ import annotations

import math

from qmixed.arrays import Array
from qmixed.estimators.kernels.jit import helper, kernel
from qmixed.estimators.kernels.normal_laplace import below, log_density
from qmixed.estimators.kernels.special import decay

NEGLIGIBLE = 1e-9  # a part's weight, against 1


@helper
def _forget(mu: Array, S: Array) -> None:
    for k in range(len(mu)):
        mu[k] = 0.0
        for m in range(len(mu)):
            S[k, m] = 1.0 if k == m else 0.0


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
    return mean, max(variance, 0.0)


@kernel
def follow_records(
    r: Array,
    A: Array,
    sigma: Array,
    is_first: Array,
    is_seen: Array,
    kappa: float,
    noise: float,
    shift: float,
    mu: Array,
    S: Array,
    Sa: Array,
    out: Array,
) -> None:
    """Update the effects' normal posterior row by row, by matching moments.

    ``A`` is (n, q). ``out`` takes, for each row, the mean and variance of a'v and the record's log
    evidence before the row, and then that evidence after it.
    """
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
            inverse = 1 / sigma[j]
            sd = math.sqrt(noise + variance * inverse * inverse)
            value, slope, bend = log_density((r[j] - mean) * inverse + shift, sd, kappa)
            evidence += value + math.log(inverse)
            for k in range(len(mu)):
                mu[k] -= slope * inverse * Sa[k]
                for m in range(len(mu)):
                    S[k, m] += bend * inverse * inverse * Sa[k] * Sa[m]
        out[3, j] = evidence


@helper
def _below(
    x: float, centre: Array, sigma: Array, sd: Array, weights: Array, kappa: float
) -> tuple[float, float]:
    total = 1e-300
    density = 1e-300
    for k in range(len(weights)):
        if weights[k] > NEGLIGIBLE:
            inverse = 1 / sigma[k]
            exponent, cdf, hazard, _ = below((x - centre[k]) * inverse, sd[k] * inverse, kappa)
            part = weights[k] * cdf * decay(exponent)
            total += part
            density += part * hazard * inverse
    return total, density


@kernel
def mixture_below(
    x: Array, centre: Array, sigma: Array, sd: Array, weights: Array, kappa: float, out: Array
) -> None:
    """Write each row's chance of lying below its x."""
    for j in range(len(x)):
        out[j] = _below(x[j], centre[j], sigma[j], sd[j], weights[j], kappa)[0]


@kernel
def mixture_quantile(
    log_chance: Array,
    centre: Array,
    sigma: Array,
    sd: Array,
    weights: Array,
    kappa: float,
    spread: Array,
    x: Array,
) -> None:
    """Move each x to its quantile, by Newton's steps on the log CDF inside a shrinking bracket."""
    for j in range(len(x)):
        low = -math.inf
        high = math.inf
        reach = spread[j]
        for _ in range(200):
            cdf, density = _below(x[j], centre[j], sigma[j], sd[j], weights[j], kappa)
            step = (log_chance[j] - math.log(cdf)) * cdf / density
            if abs(step) < 1e-5 * spread[j]:  # The step's own error is about its square.
                x[j] += step
                break
            if step > 0:
                low = x[j]
            else:
                high = x[j]
            reach *= 2
            x[j] += min(max(step, -reach), reach)
            if not low < x[j] < high:
                x[j] = (low + high) / 2
