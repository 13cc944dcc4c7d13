"""The two steps of the joint estimator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtr, ndtri

from qmixed.arrays import Array
from qmixed.estimators.bandwidth import kernel_width, normal_density
from qmixed.estimators.independent.linear_program import solve_quantile
from qmixed.estimators.joint.bounded import BoundedRows
from qmixed.estimators.joint.law import ErrorLaw
from qmixed.estimators.joint.objective import REACH, JointObjective
from qmixed.estimators.joint.smoothed import LEAST_WIDTH, SmoothedRegression
from qmixed.estimators.joint.streaks import first_coordinates, marginal_law
from qmixed.estimators.likelihood.degeneracy import has_collapsed
from qmixed.estimators.likelihood.maximum import Peak, climb, collapse, conclusion
from qmixed.estimators.likelihood.start import starting_point
from qmixed.estimators.likelihood.units import spread_about_middle
from qmixed.estimators.problem import Estimate, Problem, Settings, Smoothing
from qmixed.estimators.smoothing import Quadratic, choose_smoothing, row_quadratic
from qmixed.parallel import progress_bar

NEARLY_NORMAL = np.array([2.5, 0.0])  # the shape whose tails hold under 1% of the variance
REJECTS = 3.0  # standard errors of a score, which chance seldom reaches
UNSOLVED = "The quantile regression of step 2 did not settle. Use fewer terms, or a tau nearer 0.5."
PULLED_IN = (
    "{} response(s) lie more than {:g} robust standard deviations from the rest of their cluster. "
    "The error law and the random effects were fitted with them pulled in to that distance; the "
    "quantiles count them as they are. Check those values, or transform the response."
)


class FirstStep:
    """What step 1 says of each row, in standard units."""

    def __init__(self, objective: JointObjective, theta: Array) -> None:
        problem = objective.problem
        units = objective.units
        objective(theta, 1e-5)
        self.objective = objective
        self.theta = theta
        self.mean, self.variance = objective.effects()
        # What the other rows say of a row's z'u; a row in a streak cannot be left out alone.
        self.mean_of_others = objective.effects(leave_out=not objective.settings.streaks)[0]
        self.d_scale = np.concatenate([chunk.d_scale for chunk in objective.chunks])
        self.scale = np.ones(problem.n_rows) / units.inverse_scale(theta)
        self.weights = problem.row_weights / self.scale
        self.response = units.y - self.mean
        errors = (self.response - theta[units.fixed] @ units.X) / self.scale
        self.spread = min(spread_about_middle(errors, problem.copies), 1.0) * self.scale
        censored = problem.censored
        self.censored_rows = np.zeros(0, int) if censored is None else np.flatnonzero(censored)

    @property
    def without_effects(self) -> bool:
        return not self.theta[self.objective.units.random].any()

    def bounded_at(self, theta: Array, mean: Array, variance: Array) -> BoundedRows:
        """Return the censored rows' law at some θ, given the posterior of their z'u there."""
        units = self.objective.units
        rows = self.censored_rows
        side = self.objective.problem.rows.censored
        assert side is not None
        law = ErrorLaw.of(theta[self.objective.shape])
        scale = np.ones(len(rows)) / units.inverse_scale(theta, rows)
        centre = theta[units.fixed] @ units.X[:, rows]
        return BoundedRows(side[rows], law, centre, scale, units.y[rows] - mean, variance)

    @cached_property
    def bounded(self) -> BoundedRows:
        rows = self.censored_rows
        return self.bounded_at(self.theta, self.mean[rows], self.variance[rows])

    @cached_property
    def regression(self) -> SmoothedRegression:
        X = self.objective.units.X
        censored = (self.censored_rows, self.bounded) if len(self.censored_rows) else None
        return SmoothedRegression(
            X, self.response, np.sqrt(self.variance), self.weights, self.spread, censored
        )

    @cached_property
    def projection(self) -> Array:
        """The map from a value for each row to the fixed effects that step 2 would give it."""
        weighted = self.objective.units.X * (self.weights / self.scale)
        return np.linalg.solve(weighted @ self.objective.units.X.T, weighted)

    def law_quantile(self, tau: float) -> Array:
        """Return the fixed effects nearest to the quantile of step 1's own law."""
        units = self.objective.units
        shift = marginal_law(self.objective.parameters(self.theta)).quantile(ndtri(tau))
        return self.theta[units.fixed] + shift * self.projection @ self.scale

    def quantile(self, tau: float, smoothing: Smoothing | None = None) -> tuple[Array, bool]:
        """Solve step 2. A smooth term's penalty falls on its departure from step 1's curve."""
        units = self.objective.units
        guess = self.law_quantile(tau)
        if smoothing:
            penalty = units.standard_matrix(smoothing.ridge), self.theta[units.fixed]
            return self.regression.solve(tau, guess, penalty)
        if self.without_effects and not len(self.censored_rows):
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
        if len(rows := self.censored_rows):
            below, density[rows] = self.bounded.below(gap[rows] + self.response[rows])
            pull[rows] = below - tau
        return pull, density, -gap / h**2

    def quadratic(self, tau: float, beta: Array) -> Quadratic:
        problem = self.objective.problem
        units = self.objective.units
        pull, density, _ = self.local(tau, beta)
        scale = self.scale * units.spread
        departure = beta - self.theta[units.fixed]
        density = np.mean(density * self.scale) / scale**2
        return row_quadratic(problem, units.spread * units.X_map @ departure, density, pull / scale)


def _climb_holding(objective: JointObjective, theta: Array, place: slice, values: Array) -> Peak:
    start = theta.copy()
    start[place] = values
    objective.held = {k: float(start[k]) for k in range(len(theta))[place]}
    peak = climb(objective, start, lambda: None)
    objective.held = {}
    return peak


def _normal_law_rejects(objective: JointObjective, theta: Array) -> bool:
    """Test the correlation by its score under the normal law, net of the other parameters'."""
    problem = objective.problem
    if abs(ErrorLaw.of(theta[objective.shape]).skewness) < 0.3:  # The two laws then agree.
        return False
    as_normal = theta.copy()
    as_normal[objective.shape] = NEARLY_NORMAL
    objective(as_normal, 1e-3)
    scores = objective.scores()
    scores = np.vstack([scores[objective.units.common], scores[objective.streak][0]])
    spread = problem.centred(scores) * problem.weight_roots
    inverse = np.linalg.pinv(spread @ spread.T, hermitian=True)[-1]
    has_clusters = problem.n_clusters > 5 * len(scores)
    return has_clusters and (inverse @ scores @ problem.weights) ** 2 > REJECTS**2 * inverse[-1]


def _with_plain_correlation(objective: JointObjective, peak: Peak) -> Peak:
    """Take the correlation from the normal likelihood, if that rejects the fitted one.

    A skewed law reads the correlation off its steep side. That is right only if each step of a
    streak is independent of the last; if high values are less steady, 0.8 comes out as 0.65, and
    the outer quantiles are too narrow. The normal likelihood rests on covariances alone.
    """
    if not _normal_law_rejects(objective, peak.theta):
        return peak
    normal = _climb_holding(objective, peak.theta, objective.shape, NEARLY_NORMAL)
    start = normal.theta.copy()
    start[objective.shape] = peak.theta[objective.shape] / 2
    held = _climb_holding(objective, start, objective.streak, start[objective.streak])
    return held if normal.converged and held.converged else peak


def fit_first_step(objective: JointObjective, normal: bool = False) -> Estimate:
    """With ``normal`` the errors' law is held there, and not fitted."""
    with (
        np.errstate(all="ignore"),
        progress_bar("Fitting", None, objective.settings.progress) as step,
    ):
        first = np.zeros(objective.size)  # The law's three parts start alike.
        common = objective.units.common
        first[common] = starting_point(objective)[common]
        if objective.settings.streaks:
            residuals = objective.y - first[objective.units.fixed] @ objective.units.X
            first[objective.streak] = first_coordinates(objective.problem.rows, residuals)
        if normal:
            peak = _climb_holding(objective, first, objective.shape, NEARLY_NORMAL)
        else:
            peak = climb(objective, first, step)
        if objective.settings.streaks and peak.converged:
            peak = _with_plain_correlation(objective, peak)
        trouble = collapse(objective, peak.theta) if has_collapsed(objective, peak.theta) else ""
    y = objective.units.y
    inside = objective.y
    # A long tail reaches that far now and then; it is worth a word if it held most of the variance.
    caution = PULLED_IN.format(np.sum(y != inside), REACH) if y @ y > 2 * inside @ inside else ""
    return conclusion(objective, peak, trouble, caution)


def second_step(
    first: FirstStep, step_one: Estimate, tau: float, smoothing: tuple[Smoothing, ...] = ()
) -> Estimate:
    problem = first.objective.problem
    units = first.objective.units
    if problem.smooths and not smoothing:
        (beta, solved), chosen = choose_smoothing(
            problem,
            0.3 / units.spread**2,
            partial(first.quantile, tau),
            lambda fit, _: first.quadratic(tau, fit[0]),
        )
        smoothing = (chosen,)
    else:
        beta, solved = first.quantile(tau, *smoothing)
    point = replace(step_one.parameters, beta=units.user_beta(beta))
    trouble = step_one.trouble
    if not trouble and not solved:
        trouble = UNSOLVED
    return replace(
        step_one,
        parameters=point,
        converged=not trouble,
        trouble=trouble,
        record={**step_one.record, "mean_params": point.location},
        smoothing=step_one.smoothing + smoothing,
    )


def fit_joint(problem: Problem, each: Sequence[Settings]) -> list[Estimate]:
    """Run step 1 once, and step 2 for each quantile."""
    objective = JointObjective(problem, each[0])
    step_one = fit_first_step(objective)
    first = FirstStep(objective, objective.theta(step_one.parameters))
    return [second_step(first, step_one, settings.tau, settings.smoothing[1:]) for settings in each]
