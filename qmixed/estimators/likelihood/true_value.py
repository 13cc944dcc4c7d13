"""The marginal log-likelihood at any point, free of EP's approximation.

One direction of the effects is integrated in closed form. The others take a rule that is centred
and scaled by the EP posterior: a one-dimensional rule for q = 2, quasi-Monte Carlo beyond.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.special import gammaln, roots_legendre, stdtrit

from qmixed.arrays import Array
from qmixed.estimators.ep.records import SiteLaw
from qmixed.estimators.ep.single import SingleFactorEP
from qmixed.estimators.exact.integrator import ExactIntegrator
from qmixed.estimators.likelihood.integrator import Integral, Warm
from qmixed.estimators.likelihood.laws import make_integrator
from qmixed.estimators.likelihood.objective import Objective
from qmixed.estimators.likelihood.restricted import restricted
from qmixed.estimators.problem import Parameters, Problem, Settings, without_idle_factors

LOG_ROOT_2PI = np.log(2 * np.pi) / 2
# The outer rule is even in t, where the effect lies STRETCH·sinh(t) posterior deviations out.
STRETCH = 2.0
SPAN = 2.4
NORMAL_NODES = 41
LAPLACE_NODES = 24
PROPOSAL_DF = 6
Nodes = Iterator[tuple[Array, Array]]


def _line_nodes(mean: Array, sd: Array, robust: bool) -> Nodes:
    """Yield the outer effect (1, M) and its log-weight."""
    if robust:
        # The prior has a kink at zero, so each side has its own Gauss rule.
        x, w = roots_legendre(LAPLACE_NODES)
        kink = np.clip(np.arcsinh(-mean / (STRETCH * sd)), 0.1 - SPAN, SPAN - 0.1)
        rule = [
            (kink + (end - kink) * (node + 1) / 2, np.abs(end - kink) * weight / 2)
            for end in (-SPAN - 0.3, SPAN + 0.3)
            for node, weight in zip(x, w, strict=True)
        ]
    else:
        grid, step = np.linspace(-SPAN, SPAN, NORMAL_NODES, retstep=True)
        rule = [(t, step) for t in grid]
    for t, weight in rule:
        yield (mean + STRETCH * sd * np.sinh(t))[None], np.log(weight * STRETCH * sd * np.cosh(t))


@cache
def sobol_rule(dimension: int, power: int) -> tuple[Array, Array]:
    """Return antithetic t-distributed points, with weights that integrate a normal law exactly."""
    from scipy.stats import qmc

    points = stdtrit(PROPOSAL_DF, qmc.Sobol(dimension, rng=0).random_base2(power))
    points = np.vstack([points, -points])
    half = (PROPOSAL_DF + 1) / 2
    log_weights = half * np.log1p(points**2 / PROPOSAL_DF).sum(axis=1) - gammaln(half)
    normal = -0.5 * np.sum(points**2, axis=1) - dimension * LOG_ROOT_2PI
    return points, log_weights - np.logaddexp.reduce(log_weights + normal)


def _cloud_nodes(mean: Array, cov: Array, rows: int) -> Nodes:
    root = np.linalg.cholesky(cov)
    log_volume = np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
    for point, log_weight in zip(*sobol_rule(mean.shape[1], 10 if rows < 5000 else 8), strict=True):
        yield (mean + root @ point).T, log_weight + log_volume


class _Refined(SingleFactorEP):
    """EP, with its log-likelihoods replaced by accurate ones."""

    def __init__(self, starts: Array, q: int, law: SiteLaw, robust: bool) -> None:
        super().__init__(starts, q, law, robust)
        self.inner = ExactIntegrator(starts, law.tau, robust)
        self.robust = robust

    def _turn(self, A: Array) -> Array:
        """Return a rotation that keeps the prior and puts first an effect that loads on all rows.

        A row with no loading on the closed-form effect would leave a kink for the outer rule.
        """
        if self.robust:
            return np.eye(len(A))[:, np.argsort(-np.abs(A).sum(axis=1))]
        directions = A / np.maximum(np.linalg.norm(A, axis=0), 1e-300)
        return np.linalg.eigh(directions @ directions.T)[1][:, ::-1]

    def integrate(self, r: Array, A: Array, tolerance: float, warm: Warm = None) -> Integral:
        rough = super().integrate(r, A, 1e-4, warm)
        turn = self._turn(A)
        mean, cov = rough.posterior()[0]
        mean = mean @ turn[:, 1:]
        cov = turn[:, 1:].T @ cov @ turn[:, 1:]
        A = turn.T @ A
        if len(A) == 2:
            nodes = _line_nodes(mean[:, 0], np.sqrt(cov[:, 0, 0]), self.robust)
        else:
            nodes = _cloud_nodes(mean, cov, len(r))
        total = np.full(len(mean), -np.inf)
        order = None
        for v, log_weight in nodes:
            shifted = r - np.einsum("kj,kj->j", A[1:], np.repeat(v, self.sizes, axis=1))
            prior = (
                np.sqrt(2) * np.abs(v) + np.log(2) / 2 if self.robust else v * v / 2 + LOG_ROOT_2PI
            )
            inner = self.inner.integrate(shifted, A[:1], warm=order)
            order = inner.warm
            total = np.logaddexp(total, inner.loglike + log_weight - prior.sum(axis=0))
        return rough._replace(loglike=total)


def true_loglike(problem: Problem, settings: Settings, parameters: Parameters) -> float:
    """Return the marginal log-likelihood; if several factors vary, EP's value of it."""
    settings = replace(settings, closed_form=True, smoothing=())
    problem, parameters = without_idle_factors(problem, parameters)
    objective = Objective(problem, settings, partial(make_integrator, several=_Refined))
    theta = objective.theta(parameters)
    return (restricted(objective.at, theta) if settings.reml else objective.at(theta)).value
