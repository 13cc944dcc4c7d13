"""The exact marginal likelihood of a model with one random effect."""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.likelihood.integrator import Effects, Integral, Warm
from qmixed.estimators.likelihood.laplace_prior import PriorRows

# Above this many rows NumPy's sort beats the kernel's insertion sort.
LARGE_CLUSTER = 150


class ExactIntegrator:
    """Sums the closed-form pieces between the sorted knots r_j/a_j of each cluster."""

    def __init__(self, starts: Array, tau: float, robust: bool) -> None:
        from qmixed.estimators.exact import kernel as exact_kernel

        self.kernel = exact_kernel.integrate_flat if robust else exact_kernel.integrate_normal
        self.constant = (starts[1:] - starts[:-1]) * np.log(tau * (1 - tau))
        self.prior = PriorRows(starts, 1, tau) if robust else None
        if self.prior:
            self.constant += self.prior.log_constant
        self.starts = self.prior.starts if self.prior else starts.copy()
        n = self.starts[-1]
        self.tau = self.prior.tau if self.prior else np.full(n, tau)
        large = np.flatnonzero(self.starts[1:] - self.starts[:-1] > LARGE_CLUSTER)
        self.large = [(self.starts[i], self.starts[i + 1]) for i in large]

    def integrate(self, r: Array, A: Array, tolerance: float = 0.0, warm: Warm = None) -> Integral:
        if self.prior:
            r, A = self.prior.insert(r, A)
        return self.with_prior_rows(r, A, self.tau, self.constant, warm)

    def with_prior_rows(
        self, r: Array, A: Array, tau: Array, constant: Array, warm: Array | None
    ) -> Integral:
        """``warm`` is an order of the knots that is nearly right, which shortens their sorting."""
        n = len(r)
        order = np.arange(n) if warm is None else warm.copy()
        if self.large:
            with np.errstate(all="ignore"):
                knots = r / A[0]
            for lo, hi in self.large:
                order[lo:hi] = lo + np.argsort(knots[lo:hi])
        moments = np.empty((3, len(constant)))
        d_r = np.empty(n)
        d_A = np.empty((1, n))
        self.kernel(r, A[0], tau, self.starts, order, np.empty((8, n)), moments, d_r, d_A[0])
        if self.prior:
            d_r = d_r[self.prior.data]
            d_A = d_A[:, self.prior.data]

        def posterior() -> Effects:
            _, mean, square = moments
            return [(mean[:, None], np.maximum(square - mean**2, 0)[:, None, None])]

        return Integral(moments[0] + constant, d_r, d_A, posterior, order)
