"""EP for nested and crossed factors: all sites move at once, from one Gaussian solve."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from qmixed.arrays import Array
from qmixed.check_loss import al_variance
from qmixed.estimators.ep.bounded_sites import bounded_evidence, match_bounded
from qmixed.estimators.ep.records import SiteLaw, Sites, moment_sites
from qmixed.estimators.ep.sites import match_moments, site_evidence
from qmixed.estimators.gaussian import Solution, Solver, make_solver, row_means
from qmixed.estimators.gaussian.nested import NestedSolver
from qmixed.estimators.kernels.jit import kernel, summing_kernel
from qmixed.estimators.likelihood.integrator import Integral, Warm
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


@summing_kernel
def _movement(before: Array, after: Array, w: Array) -> float:
    """Return the mean squared move of the rows' effects, in their own standard deviations."""
    total = 0.0
    for j in range(len(w)):
        total += (after[j] - before[j]) ** 2 / (w[j] + 1e-300)
    return total / len(w)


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


class Settled(NamedTuple):
    sites: Sites
    solution: Solution
    mismatch: float


def settle(
    solver: Solver,
    r: Array,
    A: Array,
    start: tuple[Array, Array],
    law: SiteLaw,
    tolerance: float,
    observed: int | None = None,
    threads: int = 1,
    span: Array | None = None,
) -> Settled:
    """Refine the T and η of the first ``observed`` rows, by default all."""
    T, eta = (values.copy() for values in start)
    new_T, new_eta = np.empty((2, len(r)))
    b = T * r + eta
    rows = len(r[:observed])
    damping = DAMPING
    mismatch = np.inf
    settled = (tolerance / 10) ** 2

    def propose(piece: slice) -> float:
        given = r[piece] - fitted[piece], w[piece], T[piece], eta[piece]
        match_moments(*given, *law, new_T[piece], new_eta[piece])
        if span is not None:
            match_bounded(*given, span[piece], *law, new_T[piece], new_eta[piece])
        return _mismatch(*given, new_T[piece], new_eta[piece])

    solution = None
    fitted = r
    for sweep in range(MAX_SWEEPS + 1):
        solution = solver.solve(A, T, b, recycled=solution)
        earlier = fitted
        fitted, w = solution.project(A)
        if not mismatch > settled:
            # In a large level, moves that are each too small to count can add up.
            mismatch = _movement(earlier, fitted, w) / 100
        if not mismatch > settled or sweep == MAX_SWEEPS or rows == 0:
            break
        before = mismatch
        mismatch = sum(_in_pieces(propose, rows, threads)) / rows
        # A last move goes the whole way: where w is small the posterior has settled long before
        # the sites, from which the gradient comes.
        _relax(r[:rows], T, eta, new_T, new_eta, damping if mismatch > settled else 1.0, b)
        # Sites that share an effect can overshoot together.
        damping = max(0.6 * damping, 0.05) if mismatch > before else min(1.1 * damping, DAMPING)
    assert solution is not None
    return Settled(Sites(T, eta, (r - fitted, w), slice(None)), solution, mismatch)


class MultilevelEP:
    def __init__(self, problem: Problem, law: SiteLaw, n_jobs: int | None = 1) -> None:
        # Nested clusters are shared among threads already; crossed ones make a single chunk.
        self.threads = thread_count(n_jobs) if problem.crossed and problem.n_rows > PIECE else 1
        self.problem = problem
        self.law = law
        self.codes = [factor.codes for factor in problem.factors]
        sizes = [len(factor.Z) for factor in problem.factors]
        self.solver = (make_solver if len(sizes) > 1 else NestedSolver)(self.codes, sizes)

    def _approach(
        self, r: Array, A: Array, law: SiteLaw, span: Array | None
    ) -> tuple[Array, Array]:
        """Begin with blurred errors, and sharpen them down to the effects' own uncertainty.

        In large levels only the few rows at the fit have a site, and a first step would overshoot.
        """
        T, eta = moment_sites(np.full(len(r), law.tau))
        blur = al_variance(law.tau) / 4
        least = np.mean(self.solver.solve(A, T, eta).project(A)[1])
        one_sweep = 1e3
        while blur > 4 * least + 1e-6:
            blurred = SiteLaw(law.tau, law.noise + blur)
            given = self.solver, r, A, (T, eta), blurred, one_sweep
            T, eta, _, _ = settle(*given, threads=self.threads, span=span).sites
            blur /= 4
        return T, eta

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
        with_moments: bool = True,
    ) -> Integral:
        """Do as `SingleFactorEP.propagate`. The moments come at no cost here."""
        start = self._approach(r, A, law, span) if warm is None else (warm.T, warm.eta)
        sites, solution, mismatch = settle(
            self.solver, r, A, start, law, tolerance, threads=self.threads, span=span
        )
        T, eta, (d, w), _ = sites
        evidence, d_r = np.empty((2, len(r)))
        means = row_means(solution, self.codes)
        d_A = solution.spread(A)

        def weigh(piece: slice) -> None:
            d_r[piece] = -(T[piece] * d[piece] + eta[piece])
            d_A[:, piece] = -d_r[piece] * means[:, piece] - T[piece] * d_A[:, piece]
            site_evidence(d[piece], w[piece].copy(), T[piece], eta[piece], *law, evidence[piece])
            if span is not None:
                given = d[piece], w[piece], T[piece], eta[piece], span[piece]
                bounded_evidence(*given, *law, evidence[piece])

        _in_pieces(weigh, len(r), self.threads)
        loglike = self.problem.cluster_sums(evidence) + solution.log_normaliser()
        loglike += self.problem.sizes * np.log(law.tau * (1 - law.tau))
        if mismatch > max(tolerance**2, UNSETTLED):
            loglike[0] = np.nan  # away from a fixed point the value means nothing
        # A crossed solution is too large to outlive its evaluation.
        return Integral(loglike, d_r, d_A, solution.posterior().copy, sites)
