"""Which integrator serves which model."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.convolution.mixing import LaplaceEffects
from qmixed.estimators.convolution.normal import NormalMixture
from qmixed.estimators.ep.records import SiteLaw
from qmixed.estimators.ep.single import SingleFactorEP
from qmixed.estimators.exact.integrator import ExactIntegrator
from qmixed.estimators.gaussian.normal_errors import NormalLevels
from qmixed.estimators.likelihood.integrator import Integral, Integrator, Warm
from qmixed.estimators.likelihood.laplace_prior import ROOT_8
from qmixed.estimators.likelihood.skewed import SkewedIntercept
from qmixed.estimators.problem import Problem, Settings


def has_kinks(settings: Settings) -> bool:
    """Tell whether rows have independent errors with a check-loss density."""
    return settings.errors in ("asymmetric", "laplace") and settings.correlation is None


def loss_units(settings: Settings) -> float:
    """Return σ over the scale of the check loss: √8 where σ is a Laplace standard deviation."""
    return ROOT_8 if settings.errors == "laplace" else 1.0


class _LaplaceErrors:
    """Gives an integrator at τ = ½ errors of unit variance."""

    def __init__(self, inner: Integrator, sizes: Array) -> None:
        self.inner = inner
        self.constant = sizes * np.log(ROOT_8)

    def integrate(self, r: Array, A: Array, tolerance: float, warm: Warm = None) -> Integral:
        loglike, d_r, d_A, *rest = self.inner.integrate(ROOT_8 * r, ROOT_8 * A, tolerance, warm)
        return Integral(loglike + self.constant, ROOT_8 * d_r, ROOT_8 * d_A, *rest)


def _mixing_reach(problem: Problem) -> float:
    """Return the largest √W worth a node: at the maximum, the clusters' W have mean 1."""
    return float(np.clip(3 + np.sqrt(problem.weights.sum() / problem.weights.min()), 12, 40))


def make_integrator(
    problem: Problem,
    settings: Settings,
    several: Callable[..., Integrator] = SingleFactorEP,
    blur: float = 0.0,
) -> Integrator:
    """Build the integrator; ``several`` makes the one for several effects of one factor.

    ``blur`` is the variance of a normal part that EP adds to each error.
    """
    law = SiteLaw(settings.tau, blur)
    if len(problem.factors) > 1 and settings.errors == "normal":
        return NormalLevels(problem)
    if len(problem.factors) > 1:
        from qmixed.estimators.ep.multilevel import MultilevelEP

        return MultilevelEP(problem, law, settings.n_jobs)
    if settings.effects == "skewed":
        return SkewedIntercept(problem.starts, settings.tau)
    laplace_effects = settings.effects == "laplace"
    laplace_errors = settings.errors == "laplace"
    if not has_kinks(settings):
        return NormalMixture(
            problem.starts, laplace_effects, laplace_errors, _mixing_reach(problem)
        )
    q = len(problem.factors[0].Z)

    def make(robust: bool = False) -> Integrator:
        if q == 1 and settings.closed_form:
            return ExactIntegrator(problem.starts, settings.tau, robust)
        return several(problem.starts, q, law, robust)

    if laplace_effects and q > 1:
        integrator: Integrator = LaplaceEffects(make(), problem.sizes, _mixing_reach(problem))
    else:
        integrator = make(robust=settings.effects != "normal")
    return _LaplaceErrors(integrator, problem.sizes) if laplace_errors else integrator
