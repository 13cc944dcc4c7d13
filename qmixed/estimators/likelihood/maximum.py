"""Maximum likelihood by quasi-Newton search: the "exact", "ep" and "ml" estimators."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.likelihood.bfgs import Ascent, Climber, Function
from qmixed.estimators.likelihood.boundary import boundary_may_win, fit_boundary
from qmixed.estimators.likelihood.curvature import difference_information, score_information
from qmixed.estimators.likelihood.laws import has_kinks
from qmixed.estimators.likelihood.objective import Objective
from qmixed.estimators.likelihood.restricted import restricted
from qmixed.estimators.likelihood.start import starting_point
from qmixed.estimators.likelihood.units import robust_spread, standard_units
from qmixed.estimators.problem import Estimate, Parameters, Problem, Settings
from qmixed.parallel import progress_bar

# The largest gradient that passes, in standard deviations of the score.
GRADIENT_LIMIT = 3e-3
# Below these fractions of the residual spread, σ has collapsed and the effects have vanished.
COLLAPSED, VANISHED = 1e-7, 1e-4

COLLAPSE = (
    "The scale ran to zero, because the random effects fit the rows exactly. This happens with "
    "one row a cluster, or a response that is constant within clusters. Use fewer random "
    "effects, or lqm() for independent rows."
)


def _has_collapsed(objective: Objective, theta: Array) -> bool:
    units = objective.units
    return units.known_sd is None and bool(np.max(units.inverse_scale(theta)) * COLLAPSED > 1)


def _has_vanished(objective: Objective, theta: Array) -> bool:
    sizes = np.abs(theta[objective.units.random])
    return has_kinks(objective.settings) and bool(sizes.max() < VANISHED)


def _snap_singular(problem: Problem, theta: Array, limit: float = 0.02) -> tuple[Array, bool]:
    """Set to zero the directions of Ψ that are negligible beside the error of a level's mean."""
    units = standard_units(problem)
    noise = 1 / np.mean(units.inverse_scale(theta))
    covs, singular = [], False
    for factor, roots in zip(problem.factors, units.factor_roots(theta), strict=True):
        values, vectors = np.linalg.eigh(roots @ roots.mT)
        # Outliers inflate σ, so it counts only up to the robust spread.
        small = values * problem.n_rows / factor.n_levels < (limit * min(noise, 1.0)) ** 2
        singular |= bool(small.any())
        covs.append((vectors * np.where(small, 0, values)[:, None]) @ vectors.mT)
    if singular:
        theta = theta.copy()
        theta[units.random] = units.coordinates_of(covs)
    return theta, singular


def is_singular(problem: Problem, parameters: Parameters, limit: float = 0.02) -> bool:
    """Tell whether a variance is zero or a correlation ±1, for another estimator's result."""
    return _snap_singular(problem, standard_units(problem).theta(parameters), limit)[1]


def _search(
    objective: Objective, function: Function, step: Callable[[], None]
) -> tuple[Ascent, float]:
    """Climb, restarting with a fresh Hessian until the gradient test passes; return its value."""
    problem, control = objective.problem, objective.settings.control
    unit_weight = problem.weights.mean()

    def stop(theta: Array) -> bool:
        step()
        scale_moved = np.abs(theta - first)[objective.units.scale].sum() > 3
        return _has_vanished(objective, theta) or (scale_moved and _has_collapsed(objective, theta))

    first = starting_point(objective)
    value, gradient = function(first, 0.03)
    information = score_information(objective)
    if problem.n_clusters < 2 * len(first):
        information = difference_information(function, first, information)
        value, gradient = function(first, 0.03)
    state = Ascent(first, value, gradient, np.linalg.inv(information))
    climber = Climber(function, float(problem.weights @ problem.sizes), stop)
    for _ in range(4):
        climber.climb(state, control.tol * unit_weight, control.max_iter)
        state.value, state.gradient = function(state.theta, 1e-5)
        information = score_information(objective)
        metric = np.linalg.inv(information) / unit_weight
        norm = max(state.gradient @ metric @ state.gradient, state.decrement / unit_weight)
        if GRADIENT_LIMIT**2 < norm < np.inf and not stop(state.theta):
            norm = climber.ridge_norm(state, metric)
        if (
            not norm > GRADIENT_LIMIT**2
            or stop(state.theta)
            or state.iterations >= control.max_iter
        ):
            break
        state.inverse = np.linalg.inv(difference_information(function, state.theta, information))
    return state, float(np.sqrt(abs(norm)))


def maximise(problem: Problem, settings: Settings) -> Estimate:
    """Maximise the marginal likelihood, and compare the result with the fit at Ψ = 0."""
    objective = Objective(problem, settings)
    function: Function = partial(restricted, objective) if settings.reml else objective
    with np.errstate(all="ignore"), progress_bar("Fitting", None, settings.progress) as step:
        state, norm = _search(objective, function, step)
        theta, value, converged = state.theta, state.value, norm <= GRADIENT_LIMIT
        at_boundary = False
        if has_kinks(settings) and (not converged or boundary_may_win(objective, value)):
            edge, edge_value, solved = fit_boundary(objective, len(theta))
            finished = converged or state.iterations < settings.control.max_iter
            if finished and (_has_vanished(objective, theta) or not edge_value < value):
                theta, value, converged, norm, at_boundary = edge, edge_value, solved, 0.0, True
        trouble = ""
        if _has_collapsed(objective, theta) or _scale_is_lost(objective, theta):
            converged, trouble = False, COLLAPSE
        elif not converged:
            trouble = (
                f"The gradient test failed after {state.iterations} iterations (gradient "
                f"{norm:.2g}, limit {GRADIENT_LIMIT}). Raise control={{'max_iter': ...}}, or "
                "simplify the random effects."
            )
        theta, singular = _snap_singular(problem, theta)
    record = {
        "optimizer": "linear program" if at_boundary else "BFGS",
        "iterations": state.iterations,
        "evaluations": objective.evaluations,
        "gradient_norm": norm,
        "objective": value,
    }
    return Estimate(objective.parameters(theta), converged, record, None, singular, trouble)


def _scale_is_lost(objective: Objective, theta: Array) -> bool:
    """Detect σ on its way to zero along a plateau, where the gradient is small too."""
    problem, units = objective.problem, objective.units
    if units.known_sd is not None:
        return False
    leaves = problem.factors[-1]
    no_replicates = problem.n_rows <= leaves.n_levels * len(leaves.Z)
    tau = objective.settings.tau
    return no_replicates and bool(
        np.min(units.inverse_scale(theta)) * tau * (1 - tau) * robust_spread(units.y) > 30
    )
