"""Maximum likelihood by quasi-Newton search: the "exact", "ep" and "ml" estimators."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qmixed.arrays import Array
from qmixed.covariance import inverse_of
from qmixed.estimators.controls import LikelihoodControl
from qmixed.estimators.likelihood.bfgs import Ascent, Climber, Function
from qmixed.estimators.likelihood.boundary import boundary_may_win, fit_boundary
from qmixed.estimators.likelihood.curvature import (
    crossed_information,
    difference_information,
    score_information,
)
from qmixed.estimators.likelihood.degeneracy import (
    has_collapsed,
    has_pinned_rows,
    has_vanished,
    scale_is_lost,
    snap_singular,
)
from qmixed.estimators.likelihood.laws import has_kinks
from qmixed.estimators.likelihood.objective import Objective
from qmixed.estimators.likelihood.restricted import restricted
from qmixed.estimators.likelihood.start import has_gross_outliers, starting_point
from qmixed.estimators.problem import Estimate, Problem, Settings, Smoothing, Start
from qmixed.estimators.smoothing import Quadratic, choose_smoothing, plain_quadratic, row_quadratic
from qmixed.parallel import progress_bar, serial_blas

# The largest gradient that passes, in standard deviations of the score.
GRADIENT_LIMIT = 3e-3
# Beside a kink, fresh Hessians can fail to get that far. What is then left is under 1/30 of a
# standard error.
STALLED_LIMIT = 3e-2

COLLAPSE = (
    "The scale ran to zero, because the random effects fit the rows exactly. This happens with "
    "one row a cluster, or a response that is constant within clusters. Use fewer random "
    "effects, or lqm() for independent rows."
)
UNEVEN_COLLAPSE = (
    "The scale ran to zero for a few rows, which the fit passes through exactly. A rare level or "
    "an extreme value of a scale term does this. Use a `scale_formula` with fewer terms, or '~ 1'."
)
STALLED = (
    "The search can climb no further, so more iterations will not help. Simplify the random "
    "effects or the scale formula."
)
ABSORBED = (
    "A few responses are so extreme that the likelihood has a second peak, {:.1f} higher, where a "
    "very large random-effect variance absorbs them. This fit is the peak that resists them. "
    "Check those values or transform the response; a large start={{'cov_re': ...}} finds the other."
)
# Where a likelihood flattens on the way up, BFGS takes long to unlearn its first curvature. Many
# clusters' scores give the present one well, so it is taken afresh at these Newton decrements.
MANY_CLUSTERS = 1000
FRESH_CURVATURE_AT = (10.0, 0.1)


@dataclass(frozen=True)
class Peak:
    theta: Array
    value: float
    gradient_norm: float
    iterations: int
    optimizer: str = "BFGS"
    limit: float = GRADIENT_LIMIT

    @property
    def converged(self) -> bool:
        return self.gradient_norm <= self.limit


def _resize_effects(objective: Objective, climber: Climber, state: Ascent, max_iter: int) -> None:
    """Once the rest has roughly settled, scale each factor's L by MacKay's fixed-point step.

    The likelihood is not concave in an L that is far too large, so BFGS would only crawl there.
    """
    climber.climb(state, 100, max_iter)
    if not state.iterations:
        return
    for _ in range(2):
        theta = state.theta.copy()
        effects = theta[objective.units.random]
        for (mean, cov), block in zip(objective.posterior(), objective.units.blocks, strict=True):
            informed = mean.size - np.einsum("ikk->", cov)
            effects[block.span] *= np.clip(np.sqrt(np.sum(mean**2) / informed), 0.3, 3)
        value, gradient = objective(theta, 1e-3)
        if not value > state.value:
            return
        state.theta = theta
        state.value = value
        state.gradient = gradient
        guess = np.diag(1 / state.inverse.diagonal())
        state.inverse = np.linalg.inv(crossed_information(objective, theta, guess))


def _approach_flat_peak(
    objective: Objective, climber: Climber, state: Ascent, max_iter: int
) -> None:
    """Climb most of the way, taking the curvature afresh from the scores as it changes."""
    problem = objective.problem
    if not objective.flattens or problem.n_clusters < MANY_CLUSTERS:
        return
    for decrement in FRESH_CURVATURE_AT:
        climber.climb(state, decrement * problem.mean_weight, max_iter)
        state.inverse = inverse_of(score_information(objective))


def _has_few_scores(problem: Problem, parameters: int) -> bool:
    """Tell whether too few clusters count for their scores to estimate the curvature.

    A cluster that holds a third of the rows drowns the others' scores, however many they are.
    """
    return problem.n_clusters < 2 * parameters or 3 * problem.sizes.max() > problem.n_rows


def search(objective: Objective, first: Array, step: Callable[[], None], max_iter: int) -> Peak:
    """Climb, restarting with a fresh Hessian until the gradient test passes."""
    problem = objective.problem
    control = objective.settings.control
    function: Function = partial(restricted, objective) if objective.settings.reml else objective
    unit_weight = problem.mean_weight
    scale = objective.units.scale

    def stop(theta: Array) -> bool:
        step()
        if control.verbose:
            print(f"  iteration {state.iterations}: log-likelihood {state.value:.6f}")
        scale_moved = sum(map(abs, (theta[scale] - first[scale]).tolist())) > 3
        return has_vanished(objective, theta) or (scale_moved and has_collapsed(objective, theta))

    first = objective.within_penalty(first)
    value, gradient = function(first, 0.03)
    if not np.isfinite(value + gradient.sum()):
        return Peak(first, np.nan, np.inf, 0)
    information = score_information(objective)
    if problem.crossed and objective.settings.errors != "normal":
        information = crossed_information(objective, first, information)
    elif _has_few_scores(problem, len(first)):
        information = difference_information(function, first, information, objective.stiffness())
        value, gradient = function(first, 0.03)
    state = Ascent(first, value, gradient, inverse_of(information))
    climber = Climber(function, float(problem.weights @ problem.sizes), stop)
    if problem.crossed and objective.settings.errors != "normal":
        _resize_effects(objective, climber, state, max_iter)
    _approach_flat_peak(objective, climber, state, max_iter)
    limit = max(GRADIENT_LIMIT**2, 10 * control.tol)
    tolerance = control.tol
    finest = LikelihoodControl.tol
    for _ in range(4 + (tolerance > finest)):
        climber.climb(state, tolerance * unit_weight, max_iter)
        climber.settle(state, 1e-5)
        information = score_information(objective)
        ended = stop(state.theta)
        metric = inverse_of(information) / unit_weight
        norm = max(float(state.gradient @ metric @ state.gradient), state.decrement / unit_weight)
        if limit < norm < np.inf and not ended:
            norm = climber.ridge_norm(state, metric)
        if not norm > limit or ended or state.iterations >= max_iter:
            break
        if tolerance > finest:  # A loose search can stop before it has learnt the curvature.
            tolerance = finest
            continue
        state.inverse = np.linalg.inv(
            difference_information(function, state.theta, information, objective.stiffness())
        )
    if state.iterations < max_iter:
        limit = max(limit, STALLED_LIMIT**2)
    return Peak(
        state.theta, state.value, float(np.sqrt(abs(norm))), state.iterations, limit=limit**0.5
    )


def _or_boundary(objective: Objective, peak: Peak) -> Peak:
    """Return the fit at Ψ = 0 if it is the better."""
    if not has_kinks(objective.settings) or not np.isfinite(peak.value):
        return peak
    if not peak.converged and peak.iterations >= objective.settings.control.max_iter:
        return peak
    if peak.converged and not boundary_may_win(objective, peak.theta, peak.value):
        return peak
    theta, value, solved = fit_boundary(objective, len(peak.theta))
    if value < peak.value and not has_vanished(objective, peak.theta):
        return peak
    return Peak(theta, value, 0.0 if solved else np.inf, peak.iterations, "linear program")


def _or_second_peak(objective: Objective, peak: Peak, step: Callable[[], None]) -> tuple[Peak, str]:
    """Search again from the side of large variances; return the peak to keep, and any caution."""
    other = search(objective, starting_point(objective, absorbing=True), step, 60)
    gain = other.value - peak.value
    if not gain > 0.01 * objective.problem.mean_weight:
        return peak, ""
    before, after = (
        np.linalg.norm(candidate.theta[objective.units.random]) for candidate in (peak, other)
    )
    if after > max(2 * before, 2):
        return peak, ABSORBED.format(gain)
    return other if other.converged else peak, ""


def _quadratic(objective: Objective, peak: Peak) -> Quadratic:
    """Describe the likelihood around a peak, as a function of β alone."""
    problem = objective.problem
    units = objective.units
    theta = peak.theta
    beta = units.user_beta(theta[units.fixed])
    fixed = units.fixed
    if has_vanished(objective, theta):
        scale = units.spread / units.inverse_scale(theta)
        return plain_quadratic(problem, beta, objective.settings.tau, scale)
    objective(theta, 1e-4)
    pulls = np.concatenate([chunk.d_r * chunk.inverse for chunk in objective.chunks])
    variance = row_quadratic(problem, beta, 0.0, pulls / units.spread).variance

    def slope(move: Array) -> Array:
        at = theta.copy()
        at[fixed] += move
        return (objective(at, 1e-4)[1] + objective.penalty(at)[1])[fixed]

    # Steps of about a standard error pass over the kinks of single rows.
    step = 1 / np.sqrt(problem.row_weights @ pulls**2)
    H = np.array([slope(-move) - slope(move) for move in step * np.eye(len(beta))]) / (2 * step)
    values, vectors = np.linalg.eigh(H + H.T)
    root = np.linalg.solve(units.X_map.T, vectors) / units.spread
    return Quadratic(beta, (root * np.maximum(values, 1e-6 * values[-1]) / 2) @ root.T, variance)


def climb(objective: Objective, first: Array, step: Callable[[], None]) -> Peak:
    """Find a peak, choosing the smoothness of any smooth terms on the way."""
    problem = objective.problem
    max_iter = objective.settings.control.max_iter

    def fit(smoothing: Smoothing | None = None) -> Peak:
        nonlocal first
        if smoothing:
            objective.smooth(smoothing)
        peak = _or_boundary(objective, search(objective, first, step, max_iter))
        if (
            smoothing
            and peak.converged
            and np.all(np.abs(peak.theta[objective.units.random]) > 0.01)
        ):
            first = peak.theta  # but never a zero variance, which a search could not leave
        return peak

    if not problem.smooths or objective.ridge is not None:
        return fit()
    unit = objective.units.spread**-2
    return choose_smoothing(problem, unit, fit, lambda peak, _: _quadratic(objective, peak))[0]


def collapse(objective: Objective, theta: Array) -> str:
    """Say why the scale is lost: in all rows, or only where its formula isolates some."""
    return UNEVEN_COLLAPSE if has_pinned_rows(objective, theta) else COLLAPSE


def maximise(problem: Problem, settings: Settings) -> Estimate:
    """Maximise the marginal likelihood over its possible peaks."""
    objective = Objective(problem, settings)
    caution = ""
    trouble = ""
    with np.errstate(all="ignore"), progress_bar("Fitting", None, settings.progress) as step:
        peak = climb(objective, starting_point(objective), step)
        if has_gross_outliers(objective.units) and not settings.start:
            peak, caution = _or_second_peak(objective, peak, step)
        if scale_is_lost(objective, peak.theta):
            trouble = collapse(objective, peak.theta)
        elif has_pinned_rows(objective, peak.theta):
            caution = UNEVEN_COLLAPSE
    return conclusion(objective, peak, trouble, caution)


def conclusion(objective: Objective, peak: Peak, trouble: str = "", caution: str = "") -> Estimate:
    if not trouble and not peak.converged:
        limit = objective.settings.control.max_iter
        remedy = STALLED
        if peak.iterations >= limit:
            remedy = f"Raise control={{'max_iter': ...}} from {limit}."
        trouble = (
            f"The gradient test failed after {peak.iterations} iterations (gradient "
            f"{peak.gradient_norm:.3g}, limit {peak.limit:.3g}). {remedy}"
        )
    with np.errstate(all="ignore"):
        theta, singular = snap_singular(objective.problem, peak.theta)
    record = {
        "optimizer": peak.optimizer,
        "iterations": peak.iterations,
        "evaluations": objective.evaluations,
        "gradient_norm": peak.gradient_norm,
        "objective": peak.value,
    }
    point = objective.parameters(theta)
    smoothing = () if objective.ridge is None else (objective.smoothing,)
    # With several factors EP's value is the one reported, and costs much to find afresh.
    known = point.n_varying > 1 and not (singular or smoothing or len(point.shape) or trouble)
    return Estimate(
        point,
        not trouble,
        record,
        peak.value if known else None,
        singular,
        trouble,
        caution,
        smoothing,
    )


def smooth_maximum(problem: Problem, settings: Settings) -> Estimate:
    """Return the default estimator's fit of the model that another estimator was given."""
    default = replace(settings, closed_form=True, control=LikelihoodControl(), start=Start())
    with serial_blas:
        return maximise(problem, replace(default, progress=False))
