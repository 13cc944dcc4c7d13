"""The coordinate that a model adds to β, L and the scale: a correlation, or the effects' skew."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from qmixed.arrays import Array
from qmixed.estimators.errors.orders import gaps_of
from qmixed.estimators.errors.record import ORDERS
from qmixed.estimators.errors.whitening import Unchanged, Whitener
from qmixed.estimators.likelihood.integrator import Integral, Integrator, Warm
from qmixed.estimators.likelihood.skewed import SkewedIntercept, from_kappa, to_kappa
from qmixed.estimators.problem import Parameters, Problem, Settings

STEP = 1e-5  # of a central difference
FIRST_CORRELATION = 0.2  # of neighbours


class Extra:
    """No further coordinate. ``position`` is the part of θ after the scale."""

    size = 0

    def start(self) -> Array:
        return np.zeros(self.size)

    def position(self, point: Parameters) -> Array:
        return np.zeros(0)

    def added_to(self, point: Parameters, position: Array, root: Array) -> Parameters:
        """Return the point with what this adds. ``root`` holds the coordinates of L."""
        return point

    def whitener(self, problem: Problem, position: Array) -> Whitener:
        return Unchanged()

    def integrate(
        self,
        integrator: Integrator,
        problem: Problem,
        position: Array,
        r: Array,
        A: Array,
        tolerance: float,
        warm: Warm,
    ) -> tuple[Integral, Array | None]:
        """Return the integral, and the clusters' derivatives (size, M) by the position."""
        return integrator.integrate(r, A, tolerance, warm), None


class Correlation(Extra):
    """The errors' correlation, as the logit of its place in its range."""

    size = 1

    def __init__(self, problem: Problem, name: str) -> None:
        self.kind = ORDERS[name]
        self.first = FIRST_CORRELATION
        if name == "exchangeable":
            self.lowest = -1 / max(int(problem.sizes.max()) - 1, 1)
        else:
            gaps = np.nan_to_num(gaps_of(problem.rows), posinf=1.0)
            # A negative correlation has no fractional power.
            self.lowest = -1.0 if np.all(gaps == np.round(gaps)) else 0.0
            self.first **= 1 / float(np.median(gaps))

    def _logit(self, rho: Array) -> Array:
        return logit((rho - self.lowest) / (1 - self.lowest))

    def _rho(self, position: Array) -> Array:
        return self.lowest + (1 - self.lowest) * expit(position)

    def start(self) -> Array:
        return self._logit(np.array([self.first]))

    def position(self, point: Parameters) -> Array:
        return self._logit(point.correlation)

    def added_to(self, point: Parameters, position: Array, root: Array) -> Parameters:
        return replace(point, correlation=self._rho(position))

    def whitener(self, problem: Problem, position: Array) -> Whitener:
        nothing = np.zeros(0)
        point = Parameters(nothing, (), nothing, correlation=self._rho(position))
        return self.kind.read(point).whitener(problem.rows)

    def integrate(
        self,
        integrator: Integrator,
        problem: Problem,
        position: Array,
        r: Array,
        A: Array,
        tolerance: float,
        warm: Warm,
    ) -> tuple[Integral, Array]:
        here, up, down = (self.whitener(problem, position + move) for move in (0, STEP, -STEP))
        both = np.vstack([r, A])
        white = here.apply(both)
        loglike, d_r, d_A, *rest = integrator.integrate(white[0], white[1:], tolerance, warm)
        d_white = np.vstack([d_r, d_A])
        moved = np.sum(d_white * (up.apply(both) - down.apply(both)), axis=0)
        change = problem.cluster_sums(moved + up.log_gains() - down.log_gains())
        loglike = loglike + problem.cluster_sums(np.asarray(here.log_gains()))
        d_both = here.transposed(d_white)
        return Integral(loglike, d_both[0], d_both[1:], *rest), change[None] / (2 * STEP)


class Skew(Extra):
    """The κ of an asymmetric Laplace intercept."""

    size = 1

    def position(self, point: Parameters) -> Array:
        return from_kappa(point.skew)

    def added_to(self, point: Parameters, position: Array, root: Array) -> Parameters:
        return replace(point, skew=to_kappa(position * np.sign(root)))  # −L mirrors the law.

    def integrate(
        self,
        integrator: Integrator,
        problem: Problem,
        position: Array,
        r: Array,
        A: Array,
        tolerance: float,
        warm: Warm,
    ) -> tuple[Integral, Array]:
        assert isinstance(integrator, SkewedIntercept)
        here = integrator.with_skew(position.item(), r, A, warm)
        up, down = (
            integrator.with_skew(position.item() + move, r, A, here.warm) for move in (STEP, -STEP)
        )
        return here, (up.loglike - down.loglike)[None] / (2 * STEP)


def extra_of(problem: Problem, settings: Settings) -> Extra:
    if settings.effects == "skewed":
        return Skew()
    return Extra() if settings.correlation is None else Correlation(problem, settings.correlation)
