"""The one step in which the likelihood-based estimators differ."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from qmixed.arrays import Array


class Integral(NamedTuple):
    """Clusters' log-likelihoods and their derivatives."""

    loglike: Array  # (M,)
    d_residual: Array  # (n,)
    d_loading: Array  # (q, n)


class Integrator(Protocol):
    """Integrates the standardised effects v out of errors r − A'v that have unit scale.

    An integrator belongs to one set of clusters, and may keep state to speed up its next call.
    """

    def integrate(self, r: Array, A: Array, tolerance: float) -> Integral:
        """Take residuals (n,) and loadings (q, n), both divided by the rows' σ."""

    def posterior(self) -> list[tuple[Array, Array]]:
        """Return the mean and covariance of v at the last call, by factor and level."""
