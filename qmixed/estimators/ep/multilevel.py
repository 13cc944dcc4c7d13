"""EP for nested and crossed factors: all sites move at once, from one Gaussian solve."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from qmixed.arrays import Array
from qmixed.check_loss import al_variance
from qmixed.estimators.ep.censored_sites import censored_evidence, match_censored
from qmixed.estimators.ep.single import moment_sites
from qmixed.estimators.ep.sites import match_moments, site_evidence
from qmixed.estimators.gaussian import Solver, make_solver, row_means
from qmixed.estimators.kernels.jit import kernel, summing_kernel
from qmixed.estimators.likelihood.integrator import Integral
from qmixed.estimators.problem import Problem
from qmixed.parallel import map_threads, thread_count

Result = TypeVar("Result")

DAMPING = 0.85
MAX_SWEEPS = 300
UNSETTLED = 1e-6
PIECE = 42_000  # rows; enough to pay for a thread


@summing_kernel
def _mismatch(d: Array, w: Array, T: Array, eta: Array, new_T: Array, new_eta: Array) -> float:
    """Return the rows' squared mismatch of moments, summed."""
    total = 0.0
    for j in range(len(d)):
        step_T = new_T[j] - T[j]
        step_eta = new_eta[j] - eta[j]
        total += w[j] * ((step_eta + step_T * d[j]) ** 2 + step_T * step_T * w[j])
    return total


@kernel
def _relax(
    r: Array, T: Array, eta: Array, new_T: Array, new_eta: Array, share: float, b: Array
) -> None:
    """Move the sites part of the way, and write their linear terms."""
    for j in range(len(r)):
        T[j] += share * (new_T[j] - T[j])
    for j in range(len(r)):
        eta[j] += share * (new_eta[j] - eta[j])
    for j in range(len(r)):
        b[j] = T[j] * r[j] + eta[j]


def _in_pieces(function: Callable[[slice], Result], rows: int, threads: int) -> list[Result]:
    """Split by the rows alone, so that no sum depends on the number of threads."""
    pieces = [slice(first, min(first + PIECE, rows)) for first in range(0, rows, PIECE)]
    return map_threads(function, pieces, threads if len(pieces) > 1 else 1)


def settle(
    solver: Solver,
    r: Array,
    A: Array,
    T: Array,
    eta: Array,
    tau: float,
    noise: float,
    tolerance: float,
    observed: int | None = None,
    threads: int = 1,
    side: Array | None = None,
) -> tuple[Array, Array, float]:
    """Refine the sites of the first ``observed`` rows, by default all, in place.

    Return the errors' posterior means and variances, and the last mismatch.
    """
    new_T, new_eta = np.empty((2, len(r)))
    b = T * r + eta
    rows = len(r[:observed])
    damping = DAMPING
    mismatch = np.inf
    settled = (tolerance / 10) ** 2

    def propose(piece: slice) -> float:
        given = r[piece] - fitted[piece], w[piece], T[piece], eta[piece]
        match_moments(*given, tau, noise, new_T[piece], new_eta[piece])
        if side is not None:
            match_censored(*given, side[piece], tau, noise, new_T[piece], new_eta[piece])
        return _mismatch(*given, new_T[piece], new_eta[piece])

    for sweep in range(MAX_SWEEPS + 1):
        fitted, w = solver.solve(A, T, b)
        if not mismatch > settled or sweep == MAX_SWEEPS or rows == 0:
            break
        before = mismatch
        mismatch = sum(_in_pieces(propose, rows, threads)) / rows
        # A last move goes the whole way: where w is small the posterior has settled long before
        # the sites, from which the gradient comes.
        _relax(r[:rows], T, eta, new_T, new_eta, damping if mismatch > settled else 1.0, b)
        # Sites that share an effect can overshoot together.
        damping = max(0.6 * damping, 0.05) if mismatch > before else min(1.1 * damping, DAMPING)
    return r - fitted, w, mismatch


class MultilevelEP:
    def __init__(self, problem: Problem, tau: float, n_jobs: int | None = 1) -> None:
        # Nested clusters are shared among threads already; crossed ones make a single chunk.
        self.threads = thread_count(n_jobs) if problem.crossed and problem.n_rows > PIECE else 1
        self.problem = problem
        self.tau = tau
        self.noise = 0.0
        censored = problem.censored
        self.side = None if censored is None else censored.astype(float)
        self.codes = [factor.codes for factor in problem.factors]
        self.solver = make_solver(self.codes, [len(factor.Z) for factor in problem.factors])
        (self.T, self.eta) = moment_sites(np.full(problem.n_rows, tau))
        self.fresh = True

    def _settle(
        self, r: Array, A: Array, noise: float, tolerance: float
    ) -> tuple[Array, Array, float]:
        return settle(
            self.solver,
            r,
            A,
            self.T,
            self.eta,
            self.tau,
            noise,
            tolerance,
            threads=self.threads,
            side=self.side,
        )

    def _approach(self, r: Array, A: Array) -> None:
        """Begin with blurred errors, and sharpen them down to the effects' own uncertainty.

        In large levels only the few rows at the fit have a site, and a first step would overshoot.
        """
        self.fresh = False
        blur = al_variance(self.tau) / 4
        least = np.mean(self.solver.solve(A, self.T, self.eta)[1])
        while blur > 4 * least + 1e-6:
            self._settle(r, A, self.noise + blur, 1e3)  # so loose that it is one sweep
            blur /= 4

    def integrate(self, r: Array, A: Array, tolerance: float) -> Integral:
        T = self.T
        eta = self.eta
        if self.fresh:
            self._approach(r, A)
        d, w, mismatch = self._settle(r, A, self.noise, tolerance)
        evidence, d_r = np.empty((2, len(r)))
        self.moments = (d, w)
        means = row_means(self.solver, self.codes)
        d_A = self.solver.spread(A)

        def weigh(piece: slice) -> None:
            d_r[piece] = -(T[piece] * d[piece] + eta[piece])
            d_A[:, piece] = -d_r[piece] * means[:, piece] - T[piece] * d_A[:, piece]
            site_evidence(
                d[piece],
                w[piece].copy(),
                T[piece],
                eta[piece],
                self.tau,
                self.noise,
                evidence[piece],
            )
            if self.side is not None:
                given = d[piece], w[piece], T[piece], eta[piece], self.side[piece]
                censored_evidence(*given, self.tau, self.noise, evidence[piece])

        _in_pieces(weigh, len(r), self.threads)
        loglike = self.problem.cluster_sums(evidence) + self.problem.sizes * np.log(
            self.tau * (1 - self.tau)
        )
        loglike += self.solver.log_normaliser()
        if mismatch > max(tolerance**2, UNSETTLED):
            loglike[0] = np.nan  # away from a fixed point the value means nothing
        if not np.isfinite(loglike).all():
            (self.T, self.eta) = moment_sites(np.full(len(r), self.tau))
            self.fresh = True
        return Integral(loglike, d_r, d_A)

    def row_precisions(self) -> Array:
        return self.T

    def row_moments(self) -> Array:
        return np.array([*self.moments, self.T])

    def posterior(self) -> list[tuple[Array, Array]]:
        return self.solver.posterior()
