"""EP for nested and crossed factors: all sites move at once, from one Gaussian solve."""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.ep.single import moment_sites
from qmixed.estimators.ep.sites import match_moments, site_evidence
from qmixed.estimators.gaussian import Solver, make_solver, row_means
from qmixed.estimators.kernels.jit import kernel
from qmixed.estimators.likelihood.integrator import Integral
from qmixed.estimators.problem import Problem

DAMPING, MAX_SWEEPS, UNSETTLED = 0.85, 300, 1e-6


@kernel
def _relax(
    d: Array, w: Array, T: Array, eta: Array, new_T: Array, new_eta: Array, damping: float,
    settled: float,
) -> float:  # fmt: skip
    """Move the sites part of the way, and return the rows' mean squared mismatch of moments.

    A last move goes the whole way: where w is small the posterior has settled long before the
    sites, from which the gradient comes.
    """
    mismatch = 0.0
    for j in range(len(d)):
        step_T, step_eta = new_T[j] - T[j], new_eta[j] - eta[j]
        mismatch += w[j] * ((step_eta + step_T * d[j]) ** 2 + step_T * step_T * w[j])
    share = damping if mismatch > settled * len(d) else 1.0
    for j in range(len(d)):
        T[j] += share * (new_T[j] - T[j])
        eta[j] += share * (new_eta[j] - eta[j])
    return mismatch / len(d)


def settle(
    solver: Solver, r: Array, A: Array, T: Array, eta: Array, tau: float, noise: float,
    tolerance: float, observed: int | None = None,
) -> tuple[Array, Array, float]:  # fmt: skip
    """Refine the sites of the first ``observed`` rows, by default all, in place.

    Return the errors' posterior means and variances, and the last mismatch.
    """
    new_T, new_eta = np.empty((2, len(r)))
    damping, mismatch, settled = DAMPING, np.inf, (tolerance / 10) ** 2
    for sweep in range(MAX_SWEEPS + 1):
        fitted, w = solver.solve(A, T, T * r + eta)
        d = r - fitted
        if not mismatch > settled or sweep == MAX_SWEEPS or observed == 0:
            break
        match_moments(d[:observed], w, T, eta, tau, noise, new_T, new_eta)
        before, mismatch = (
            mismatch,
            _relax(d[:observed], w, T, eta, new_T, new_eta, damping, settled),
        )
        # Sites that share an effect can overshoot together.
        damping = max(0.6 * damping, 0.05) if mismatch > before else min(1.1 * damping, DAMPING)
    return d, w, mismatch


class MultilevelEP:
    def __init__(self, problem: Problem, tau: float) -> None:
        self.problem, self.tau, self.noise = problem, tau, 0.0
        self.codes = [factor.codes for factor in problem.factors]
        self.solver = make_solver(self.codes, [len(factor.Z) for factor in problem.factors])
        self.T, self.eta = moment_sites(np.full(problem.n_rows, tau))

    def integrate(self, r: Array, A: Array, tolerance: float) -> Integral:
        T, eta = self.T, self.eta
        d, w, mismatch = settle(self.solver, r, A, T, eta, self.tau, self.noise, tolerance)
        evidence = np.empty(len(r))
        d_r = -(T * d + eta)
        d_A = -d_r * row_means(self.solver, self.codes) - T * self.solver.spread(A)
        self.moments = d, w
        site_evidence(d, w.copy(), T, eta, self.tau, self.noise, evidence)
        loglike = self.problem.cluster_sums(evidence + np.log(self.tau * (1 - self.tau)))
        loglike += self.solver.log_normaliser()
        if mismatch > max(tolerance**2, UNSETTLED):
            loglike[0] = np.nan  # away from a fixed point the value means nothing
        if not np.isfinite(loglike).all():
            self.T, self.eta = moment_sites(np.full(len(r), self.tau))
        return Integral(loglike, d_r, d_A)

    def row_precisions(self) -> Array:
        return self.T

    def row_moments(self) -> Array:
        return np.array([*self.moments, self.T])

    def posterior(self) -> list[tuple[Array, Array]]:
        return self.solver.posterior()
