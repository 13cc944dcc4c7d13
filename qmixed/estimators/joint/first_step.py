"""What step 1 says of each row, and the quantile regression that step 2 makes of it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from qmixed.arrays import Array, Selection
from qmixed.covariance import inverse_of
from qmixed.estimators.bandwidth import kernel_width, normal_density
from qmixed.estimators.errors.fitted_law import ErrorLaw
from qmixed.estimators.errors.record import Errors
from qmixed.estimators.independent.linear_program import solve_quantile
from qmixed.estimators.joint.bounded import BoundedRows, is_wide
from qmixed.estimators.joint.objective import JointObjective
from qmixed.estimators.joint.posterior import GivenEffects
from qmixed.estimators.joint.smoothed import LEAST_WIDTH, SmoothedRegression
from qmixed.estimators.likelihood.integrator import Warm
from qmixed.estimators.likelihood.objective import Evaluation
from qmixed.estimators.likelihood.units import spread_about_middle
from qmixed.estimators.problem import Parameters, Smoothing
from qmixed.estimators.smoothing import Quadratic, row_quadratic


def row_moments(at: Evaluation) -> Array:
    """Return `JointPart.moments` for all the rows."""
    return at.by_row(lambda part: part.moments())


def bounded_rows(at: Evaluation, moments: Array, rows: Selection) -> BoundedRows:
    """Return the law of some bounded rows at one point, given its `row_moments`."""
    objective = at.objective
    units = objective.units
    theta = at.theta
    span = objective.problem.span[rows] / units.spread
    given = None
    if objective.coordinates.order.is_latent:
        given = GivenEffects(*at.by_row(lambda part: np.array(part.rows.given_effects()))[:, rows])
    return BoundedRows(
        span,
        ErrorLaw.of(theta[objective.coordinates.shape]),
        theta[units.fixed] @ units.X[:, rows],
        np.ones(len(span)) / units.inverse_scale(theta, rows),
        units.y[rows] - moments[0, rows],
        moments[1, rows],
        given,
    )


class FirstStep:
    """All is in standard units."""

    def __init__(
        self, objective: JointObjective, point: Parameters, warm: list[Warm] | None = None
    ) -> None:
        problem = objective.problem
        units = objective.units
        self.objective = objective
        self.point = point
        self.theta = theta = objective.theta(point)
        self.at = objective.at(theta, 1e-5, warm)
        self.moments = row_moments(self.at)
        self.mean, self.variance = self.moments[:2]  # of each row's z'u
        self.scale = np.ones(problem.n_rows) / units.inverse_scale(theta)
        self.weights = problem.row_weights / self.scale
        self.response = units.y - self.mean
        errors = (self.response - theta[units.fixed] @ units.X) / self.scale
        self.spread = min(spread_about_middle(errors, problem.copies), 1.0) * self.scale
        self.bounded_places = np.zeros(0, int)
        if problem.span is not None:
            wide = is_wide(problem.span / units.spread, self.scale, self.variance)
            self.bounded_places = np.flatnonzero(wide)

    @property
    def without_effects(self) -> bool:
        return not self.theta[self.objective.units.random].any()

    @cached_property
    def d_scale(self) -> Array:
        return self.at.by_row(lambda part: part.d_scale)

    @cached_property
    def mean_of_others(self) -> Array:
        """What the other rows say of each row's z'u."""
        return self.at.by_row(lambda part: part.rows.effects_of_others() / part.inverse)

    @cached_property
    def bounded(self) -> BoundedRows:
        return bounded_rows(self.at, self.moments, self.bounded_places)

    @cached_property
    def regression(self) -> SmoothedRegression:
        X = self.objective.units.X
        bounded = (self.bounded_places, self.bounded) if len(self.bounded_places) else None
        return SmoothedRegression(
            X, self.response, np.sqrt(self.variance), self.weights, self.spread, bounded
        )

    @cached_property
    def projection(self) -> Array:
        """The map from a value for each row to the fixed effects that step 2 would give it."""
        weighted = self.objective.units.X * (self.weights / self.scale)
        return inverse_of(weighted @ self.objective.units.X.T) @ weighted

    @cached_property
    def selection(self) -> Array:
        """How far the rows that were seen shift the regression's coefficients.

        If people leave after a high value, those who stay had low errors, and in a streak they
        still have. Step 1 is a likelihood and allows for that; a regression of the rows does not.
        The shift is the projection of what each row takes over from the one before.
        """
        if not self.objective.coordinates.in_time:
            return np.zeros(len(self.objective.units.X))
        return self.projection @ self.moments[2]

    def law_quantile(self, tau: float) -> Array:
        """Return the fixed effects nearest to the quantile of step 1's own law."""
        objective = self.objective
        errors = Errors.of(objective.settings, self.point, objective.problem.rows)
        shift = errors.marginal_law.quantile(ndtri(tau))
        return self.theta[objective.units.fixed] + shift * (self.projection @ self.scale)

    def quantile(self, tau: float, smoothing: Smoothing | None = None) -> tuple[Array, bool]:
        """Solve step 2's regression, whose coefficients still hold the `selection`.

        A smooth term's penalty falls on its departure from step 1's curve.
        """
        units = self.objective.units
        guess = self.law_quantile(tau) + self.selection
        if smoothing:
            curve = self.theta[units.fixed] + self.selection
            return self.regression.solve(
                tau, guess, (units.standard_matrix(smoothing.ridge), curve)
            )
        if self.without_effects and not len(self.bounded_places):
            return solve_quantile(units.X, self.response, tau, self.weights)
        return self.regression.solve(tau, guess)

    def local(self, tau: float, beta: Array) -> tuple[Array, Array, Array]:
        """Return each row's score, its density at the fit, and that density's log-derivative."""
        gap = beta @ self.objective.units.X - self.response
        pull = ndtr(gap / np.maximum(np.sqrt(self.variance), LEAST_WIDTH * self.spread)) - tau
        # The density needs a wider floor than the solver: enough rows must lie within it.
        floor = kernel_width(self.objective.problem.effective_rows, tau) * self.spread
        h = np.sqrt(np.maximum(self.variance, floor**2))
        density = normal_density(gap / h) / h
        if len(rows := self.bounded_places):
            below, density[rows] = self.bounded.below(gap[rows] + self.response[rows])
            pull[rows] = below - tau
        return pull, density, -gap / h**2

    def quadratic(self, tau: float, beta: Array) -> Quadratic:
        problem = self.objective.problem
        units = self.objective.units
        pull, density, _ = self.local(tau, beta)
        scale = self.scale * units.spread
        departure = beta - self.selection - self.theta[units.fixed]
        density = np.mean(density * self.scale) / scale**2
        return row_quadratic(problem, units.spread * units.X_map @ departure, density, pull / scale)
