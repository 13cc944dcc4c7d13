"""EP for one grouping factor."""

from __future__ import annotations

import math

import numpy as np

from qmixed.arrays import Array
from qmixed.check_loss import al_mean, al_variance
from qmixed.estimators.likelihood.integrator import Integral
from qmixed.estimators.likelihood.laplace_prior import PriorRows

LANES = 512
# Laplace effects need a flat normal prior; this precision keeps their cavities proper.
NEARLY_FLAT = 1e-6


def moment_sites(tau: Array) -> tuple[Array, Array]:
    """Return the first sites: the normal law with the error's mean and variance."""
    T = 1 / al_variance(tau)
    return T, -T * al_mean(tau)


def _lane_layout(starts: Array) -> tuple[Array, Array, list[Array]]:
    """Return clusters in lane order, the row in each slot, and each block's first slots."""
    lack = starts[:-1] - starts[1:]
    clusters = lack.argsort(kind="stable")
    rows = []
    steps = []
    first = 0
    for lo in range(0, len(lack), LANES):
        block = clusters[lo : lo + LANES]
        lanes = lack[block].searchsorted(np.arange(0, lack[block[0]], -1))
        edges = np.zeros(len(lanes) + 1, int)
        lanes.cumsum(out=edges[1:])
        step = np.arange(len(lanes)).repeat(lanes)
        rows.append(starts[block][np.arange(edges[-1]) - edges[step]] + step)
        steps.append(first + edges)
        first += edges[-1]
    return clusters, np.concatenate(rows), steps


class SingleFactorEP:
    """Visits the rows of each cluster in turn, and keeps the sites between calls."""

    def __init__(
        self, starts: Array, q: int, tau: float, robust: bool, censored: Array | None = None
    ) -> None:
        from qmixed.estimators.ep import single_kernel

        self.kernel = single_kernel
        self.tau = tau
        self.noise = 0.0
        self.sizes = starts[1:] - starts[:-1]
        self.constant = 0.0
        self.keeps_moments = False
        self.prior = PriorRows(starts, q, tau) if robust else None
        clusters, self.rows, self.steps = _lane_layout(self.prior.starts if self.prior else starts)
        self.lane = clusters.argsort()
        self.side = None if censored is None else censored[self.rows].astype(float)
        self.slot = np.empty_like(self.rows)
        self.slot[self.rows] = np.arange(len(self.rows))
        if self.prior:
            self.constant += self.prior.log_constant + q * np.log(2 * np.pi) / 2
            self.slot = self.slot[self.prior.data]
        width = min(LANES, len(clusters))
        self.mu = np.empty((len(self.steps), q, width))
        self.S = np.empty((len(self.steps), q, q, width))
        self.work = np.empty((single_kernel.SA + q, width))
        self._reset()

    def _reset(self) -> None:
        tau = self.prior.tau[self.rows] if self.prior else np.full(len(self.rows), self.tau)
        self.T, self.eta = moment_sites(tau)

    def integrate(self, r: Array, A: Array, tolerance: float) -> Integral:
        if self.prior:
            r, A = self.prior.insert(r, A)
        r = r.take(self.rows)
        A = A.take(self.rows, axis=1)
        prior_rows, precision = (len(A), NEARLY_FLAT) if self.prior else (0, 1.0)
        loglike = np.empty((len(self.steps), self.mu.shape[2]))
        d_r = np.empty(r.shape)
        d_A = np.empty(A.shape)
        self.moments = np.empty((3 if self.keeps_moments else 0, len(r)))
        for b, steps in enumerate(self.steps):
            self.kernel.propagate(
                r,
                A,
                self.T,
                self.eta,
                steps,
                self.tau,
                self.noise,
                prior_rows,
                precision,
                tolerance,
                self.mu[b],
                self.S[b],
                self.work,
                loglike[b],
                d_r,
                d_A,
                self.moments,
                self.side,
            )
        loglike = loglike.take(self.lane)
        loglike += self.sizes * math.log(self.tau * (1 - self.tau))
        if self.prior:
            loglike += self.constant
        if not math.isfinite(loglike.dot(loglike)):
            self._reset()
        return Integral(loglike, d_r.take(self.slot), d_A.take(self.slot, axis=1))

    def row_precisions(self) -> Array:
        return self.T.take(self.slot)

    def row_moments(self) -> Array:
        """Return the errors' posterior means and variances, and the sites' T, if they are kept."""
        return self.moments.take(self.slot, axis=1)

    def posterior(self) -> list[tuple[Array, Array]]:
        q = self.mu.shape[1]
        mean = np.moveaxis(self.mu, -1, 1).reshape(-1, q)
        return [(mean[self.lane], np.moveaxis(self.S, -1, 1).reshape(-1, q, q)[self.lane])]
