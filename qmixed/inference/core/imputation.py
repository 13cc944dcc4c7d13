"""Rubin's rules, for estimates (m, k) from m imputed data sets with covariances (m, k, k)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmixed.arrays import Array
from qmixed.inference.core.uncertainty import stable_inverse
from qmixed.inference.core.wald import FTest, wald


class Pooled(NamedTuple):
    estimate: Array
    cov: Array
    df: Array
    fmi: Array  # the fraction of missing information

    @property
    def se(self) -> Array:
        return np.sqrt(self.cov.diagonal())


def _variances(estimates: Array, covs: Array) -> tuple[Array, Array]:
    """Return the variance within imputations, and what the imputing adds."""
    return covs.mean(axis=0), (1 + 1 / len(covs)) * np.atleast_2d(np.cov(estimates.T))


def _with_finite_sample(inverse_df: Array, share: Array, complete: Array) -> Array:
    """Barnard and Rubin (1999): add the reciprocal of the df that the observed data hold."""
    with np.errstate(divide="ignore"):
        return 1 / (inverse_df + (1 + 2 / (complete + 1)) / (complete * (1 - share)))


def degrees_and_fmi(share: Array, m: int, complete: Array) -> tuple[Array, Array]:
    """Return the df and the fraction of missing information, given the imputing's ``share``."""
    df = _with_finite_sample(share**2 / (m - 1), share, complete)
    return df, share + (1 - share) * 2 / (df + 3)


def combine_apart(
    estimates: Array, variances: Array, complete: Array
) -> tuple[Array, Array, Array]:
    """Return the total variances, the df and the FMI of estimates that are not used together."""
    m = len(estimates)
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    return total, *degrees_and_fmi(between / np.maximum(total, 1e-300), m, complete)


def combine(estimates: Array, covs: Array, complete: Array) -> Pooled:
    """``complete`` holds each estimate's degrees of freedom if nothing were missing."""
    within, between = _variances(estimates, covs)
    _, df, fmi = combine_apart(estimates, np.diagonal(covs, axis1=1, axis2=2), complete)
    return Pooled(estimates.mean(axis=0), within + between, df, fmi)


def joint_test(estimates: Array, covs: Array, complete: float) -> FTest:
    """Test that all are zero, by D1 of Li, Raghunathan and Rubin (1991).

    Their degrees of freedom are for a large sample, and get the correction of a single estimate.
    """
    within, between = _variances(estimates, covs)
    if not np.isfinite(within).all():
        return wald(estimates[0], within, complete)
    inverse, rank = stable_inverse(within)
    r = np.sum(inverse * between) / max(rank, 1)
    t = rank * (len(covs) - 1)
    if rank > 1 and t > 4:
        inverse_df = r**2 / (4 * r**2 + (t - 4) * (r + 1 - 2 / t) ** 2)
    else:
        inverse_df = 2 * (r / (1 + r)) ** 2 / ((len(covs) - 1) * (rank + 1))
    df = _with_finite_sample(np.array(inverse_df), np.array(r / (1 + r)), np.array(complete))
    return wald(estimates.mean(axis=0), (1 + r) * within, float(df), complete)
