"""Step 1's log-likelihood, free of EP's error, which reaches 0.02 a cluster under a skewed law."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial
from itertools import product

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.errors.record import has_latent_parts, is_in_time
from qmixed.estimators.joint.direct import DirectPosterior, DirectRows
from qmixed.estimators.joint.objective import JointObjective, row_integrator
from qmixed.estimators.joint.site_terms import SiteTerms
from qmixed.estimators.likelihood.integrator import Warm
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


def _log_factors(errors: Array, terms: SiteTerms, span: Array | None) -> Array:
    """Return the log density of errors (nodes, n), or the log chance of their bounds."""
    from qmixed.estimators.ep.sites import site_evidence

    # A row whose effects are known and that has no site contributes its plain density.
    variance, no_site, out = np.zeros((3, errors.size))
    site_evidence(errors.ravel(), variance, no_site, no_site, *terms.law, out)
    if span is not None:
        from qmixed.estimators.ep.bounded_sites import bounded_evidence

        spans = np.tile(span, len(errors))
        bounded_evidence(errors.ravel(), no_site, no_site, no_site, spans, *terms.law, out)
    return out.reshape(errors.shape) + terms.log_constant


class _Refined(DirectRows):
    """Integrates each cluster by a rule that is centred and scaled by EP's posterior."""

    def integrate(
        self,
        theta: Array,
        terms: SiteTerms,
        r: Array,
        A: Array,
        span: Array | None,
        tolerance: float,
        warm: Warm,
    ) -> DirectPosterior:
        rough = super().integrate(theta, terms, r, A, span, tolerance, warm)
        problem = self.problem
        ((mean, cov),) = rough.integral.posterior()
        codes = problem.factors[0].codes
        root = np.linalg.cholesky(cov)
        points, log_weights = _rule(len(A))
        centre = rough.shifted - np.einsum("kj,jk->j", A, mean[codes])
        loadings = np.einsum("kj,jkm->mj", A, root[codes])
        total = np.full(len(mean), -np.inf)
        size = max(BATCH // len(r), 1)
        for first in range(0, len(points), size):
            some = points[first : first + size]
            logs = problem.cluster_sums(_log_factors(centre - some @ loadings, terms, span))
            logs -= np.sum((mean[..., None] + root @ some.T) ** 2, axis=1).T / 2
            logs += log_weights[first : first + size, None]
            top = np.maximum(total, logs.max(axis=0))
            total = top + np.log(np.exp(total - top) + np.exp(logs - top).sum(axis=0))
        log_volume = np.log(np.diagonal(root, axis1=1, axis2=2) / np.sqrt(2 * np.pi)).sum(axis=1)
        return replace(rough, integral=rough.integral._replace(loglike=total + log_volume))


def ep_loglike(problem: Problem, settings: Settings, parameters: Parameters) -> float:
    objective = JointObjective.around(problem, settings, parameters, guarded=False)
    return objective.at(objective.theta(parameters), 1e-5).value


def joint_loglike(problem: Problem, settings: Settings, parameters: Parameters) -> float:
    """Return the marginal log-likelihood, or with latent parts or several factors EP's value."""
    if not (has_latent_parts(settings) or is_in_time(settings)):
        problem, parameters = without_idle_factors(problem, parameters)
    if has_latent_parts(settings) or len(problem.factors) > 1:
        return ep_loglike(problem, settings, parameters)
    make = partial(row_integrator, direct=_Refined)
    objective = JointObjective.around(problem, settings, parameters, False, make)
    return objective.at(objective.theta(parameters), 1e-5).value
