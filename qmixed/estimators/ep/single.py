"""EP for one grouping factor."""

from __future__ import annotations

import math

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.ep.records import SiteLaw, Sites, moment_sites
from qmixed.estimators.likelihood.integrator import Effects, Integral, Warm
from qmixed.estimators.likelihood.laplace_prior import PriorRows

LANES = 512
# Laplace effects need a flat normal prior; this precision keeps their cavities proper.
NEARLY_FLAT = 1e-6
# A step costs as much as some 30 rows, however few of its lanes hold one.
ROWS_PER_STEP = 30
LONG_CLUSTER = 500  # rows; below that, even idle lanes take less time than the calls around them


def has_idle_lanes(sizes: Array) -> bool:
    """Tell whether a few long clusters make it quicker to move all the sites at once."""
    longest = int(sizes.max())
    return longest >= LONG_CLUSTER and int(sizes.sum()) < ROWS_PER_STEP * longest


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
    """Visits the rows of each cluster in turn."""

    def __init__(self, starts: Array, q: int, law: SiteLaw, robust: bool = False) -> None:
        from qmixed.estimators.ep import single_kernel

        self.kernel = single_kernel
        self.law = law
        self.sizes = starts[1:] - starts[:-1]
        self.constant = 0.0
        self.prior = PriorRows(starts, q, law.tau) if robust else None
        clusters, self.rows, self.steps = _lane_layout(self.prior.starts if self.prior else starts)
        self.lane = clusters.argsort()
        self.slot = np.empty_like(self.rows)
        self.slot[self.rows] = np.arange(len(self.rows))
        if self.prior:
            self.constant += self.prior.log_constant + q * np.log(2 * np.pi) / 2
            self.slot = self.slot[self.prior.data]
        self.width = min(LANES, len(clusters))

    def _start(self, law: SiteLaw, warm: Sites | None) -> tuple[Array, Array]:
        if warm is not None:
            return warm.T.copy(), warm.eta.copy()
        tau = self.prior.tau[self.rows] if self.prior else np.full(len(self.rows), law.tau)
        return moment_sites(tau)

    def integrate(self, r: Array, A: Array, tolerance: float, warm: Warm = None) -> Integral:
        return self.propagate(r, A, self.law, tolerance, warm)

    def propagate(
        self,
        r: Array,
        A: Array,
        law: SiteLaw,
        tolerance: float,
        warm: Sites | None = None,
        span: Array | None = None,
        with_moments: bool = False,
    ) -> Integral:
        """Integrate under any law. ``span`` gives the rows' bounds; see `bounded_sites.py`."""
        if self.prior:
            r, A = self.prior.insert(r, A)
        r = r.take(self.rows)
        A = A.take(self.rows, axis=1)
        span = None if span is None else span.take(self.rows)
        q = len(A)
        prior_rows, precision = (q, NEARLY_FLAT) if self.prior else (0, 1.0)
        T, eta = self._start(law, warm)
        mu = np.empty((len(self.steps), q, self.width))
        S = np.empty((len(self.steps), q, q, self.width))
        work = np.empty((self.kernel.SA + q, self.width))
        loglike = np.empty((len(self.steps), self.width))
        d_r = np.empty(r.shape)
        d_A = np.empty(A.shape)
        moments = np.empty((2 if with_moments else 0, len(r)))
        for b, steps in enumerate(self.steps):
            self.kernel.propagate(
                r,
                A,
                T,
                eta,
                steps,
                law.tau,
                law.noise,
                prior_rows,
                precision,
                tolerance,
                mu[b],
                S[b],
                work,
                loglike[b],
                d_r,
                d_A,
                moments,
                span,
            )
        loglike = loglike.take(self.lane)
        loglike += self.sizes * math.log(law.tau * (1 - law.tau))
        if self.prior:
            loglike += self.constant

        def posterior() -> Effects:
            mean = np.moveaxis(mu, -1, 1).reshape(-1, q)
            return [(mean[self.lane], np.moveaxis(S, -1, 1).reshape(-1, q, q)[self.lane])]

        sites = Sites(T, eta, moments, self.slot)
        return Integral(loglike, d_r.take(self.slot), d_A.take(self.slot, axis=1), posterior, sites)
