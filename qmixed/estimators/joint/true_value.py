"""Step 1's log-likelihood, free of EP's error, which reaches 0.02 a cluster under a skewed law."""

from __future__ import annotations

from functools import cache
from itertools import product

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.joint.objective import JointObjective, ShiftedEP
from qmixed.estimators.likelihood.integrator import Integral
from qmixed.estimators.likelihood.true_value import SPAN, STRETCH, sobol_rule
from qmixed.estimators.problem import Parameters, Problem, Settings, without_idle_factors

BATCH = 200_000  # nodes times rows held at once


@cache
def _rule(q: int) -> tuple[Array, Array]:
    """Return points (nodes, q) in posterior deviations, and their log-weights."""
    if q > 2:
        return sobol_rule(q, 8)
    t, step = np.linspace(-SPAN, SPAN, 101 if q == 1 else 25, retstep=True)
    grid = np.array(list(product(t, repeat=q)))
    return STRETCH * np.sinh(grid), np.log(step * STRETCH * np.cosh(grid)).sum(axis=1)


class _Refined(ShiftedEP):
    """Integrates each cluster by a rule that is centred and scaled by EP's posterior."""

    def _log_density(self, errors: Array) -> Array:
        from qmixed.estimators.ep.sites import site_evidence

        # A row whose effects are known and that has no site contributes its plain density.
        variance, no_site, out = np.zeros((3, errors.size))
        site_evidence(errors.ravel(), variance, no_site, no_site, self.ep.tau, self.ep.noise, out)
        if self.problem.censored is not None:
            from qmixed.estimators.ep.censored_sites import censored_evidence

            side = np.tile(self.problem.censored, len(errors)).astype(float)
            censored_evidence(
                errors.ravel(), no_site, no_site, no_site, side, self.ep.tau, self.ep.noise, out
            )
        return out.reshape(errors.shape) + np.log(self.ep.tau * (1 - self.ep.tau))

    def of_independent(self, r: Array, A: Array, tolerance: float) -> Integral:
        rough = super().of_independent(r, A, tolerance)
        problem = self.problem
        ((mean, cov),) = self.posterior()
        codes = problem.factors[0].codes
        root = np.linalg.cholesky(cov)
        points, log_weights = _rule(len(A))
        centre = self.r - np.einsum("kj,jk->j", A, mean[codes])
        loadings = np.einsum("kj,jkm->mj", A, root[codes])
        total = np.full(len(mean), -np.inf)
        size = max(BATCH // len(r), 1)
        for first in range(0, len(points), size):
            some = points[first : first + size]
            terms = problem.cluster_sums(self._log_density(centre - some @ loadings))
            terms -= np.sum((mean[..., None] + root @ some.T) ** 2, axis=1).T / 2
            terms += log_weights[first : first + size, None]
            top = np.maximum(total, terms.max(axis=0))
            total = top + np.log(np.exp(total - top) + np.exp(terms - top).sum(axis=0))
        log_volume = np.log(np.diagonal(root, axis1=1, axis2=2) / np.sqrt(2 * np.pi)).sum(axis=1)
        return rough._replace(loglike=total + log_volume)


def joint_loglike(problem: Problem, settings: Settings, parameters: Parameters) -> float:
    """Return the marginal log-likelihood; if several factors vary, EP's value of it."""
    problem, parameters = without_idle_factors(problem, parameters)
    make = _Refined if len(problem.factors) == 1 else ShiftedEP
    objective = JointObjective(problem, settings, guarded=False, make=make)
    return objective(objective.theta(parameters), 1e-5)[0]
