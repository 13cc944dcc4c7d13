"""The one step in which the likelihood-based estimators differ."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

from qmixed.arrays import Array

# By factor: the effects' means (levels, q) and covariances (levels, q, q).
Effects: TypeAlias = list[tuple[Array, Array]]
# What an integrator found that shortens its work at a point nearby, such as EP's sites. Only that
# integrator reads it, and never writes to it. None is a cold start.
Warm: TypeAlias = Any


class Integral(NamedTuple):
    """Clusters' log-likelihoods and their derivatives."""

    loglike: Array  # (M,)
    d_residual: Array  # (n,)
    d_loading: Array  # (q, n)
    posterior: Callable[[], Effects]  # of v; few evaluations need it
    warm: Warm = None


class Integrator(Protocol):
    """Integrates the standardised effects v out of errors r − A'v that have unit scale.

    An integrator belongs to one set of clusters. No call changes it.
    """

    def integrate(self, r: Array, A: Array, tolerance: float, warm: Warm = None) -> Integral:
        """Take residuals (n,) and loadings (q, n), both divided by the rows' σ."""
