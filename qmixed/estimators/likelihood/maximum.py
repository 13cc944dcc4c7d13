"""Maximum likelihood by quasi-Newton search: the "exact", "ep" and "ml" estimators."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qmixed.arrays import Array
from qmixed.blas import serial_blas
from qmixed.covariance import inverse_of
from qmixed.estimators.controls import LikelihoodControl
from qmixed.estimators.likelihood.bfgs import Climber
from qmixed.estimators.likelihood.boundary import boundary_may_win, fit_boundary
from qmixed.estimators.likelihood.curvature import (
    crossed_information,
    difference_information,
    row_information,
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
from qmixed.estimators.likelihood.objective import Evaluation, Function, Objective, WarmStarts
from qmixed.estimators.likelihood.restricted import restricted
from qmixed.estimators.likelihood.start import has_gross_outliers, starting_point
from qmixed.estimators.problem import Estimate, Problem, Settings, Smoothing, Start
from qmixed.estimators.smoothing import Quadratic, choose_smoothing, plain_quadratic, row_quadratic
from qmixed.parallel import progress_bar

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
# Away from the peak a cluster's squared score grows as its size squared, and the curvature only as
# its size. BFGS can take 100 steps to unlearn that, if the average row has more neighbours than:
LARGE_CLUSTER = 100


@dataclass(frozen=True)
class Peak:
    objective: Objective  # with the smoothing that was chosen
    theta: Array
    value: float
    gradient_norm: float
    iterations: int
    optimizer: str = "BFGS"
    limit: float = GRADIENT_LIMIT

    @property
    def converged(self) -> bool:
        return self.gradient_norm <= self.limit


def _resize_effects(climber: Climber, max_iter: int) -> None:
    """Once the rest has roughly settled, scale each factor's L by MacKay's fixed-point step.

    The likelihood is not concave in an L that is far too large, so BFGS would only crawl there.
    """
    climber.climb(100, max_iter)
    if not climber.iterations:
        return
    units = climber.at.objective.units
    for _ in range(2):
        theta = climber.at.theta.copy()
        effects = theta[units.random]
        for (mean, cov), block in zip(climber.at.posterior, units.blocks, strict=True):
            informed = mean.size - np.einsum("ikk->", cov)
            effects[block.span] *= np.clip(np.sqrt(np.sum(mean**2) / informed), 0.3, 3)
        resized = climber.function(theta, 1e-3)
        if not resized.value > climber.at.value:
            return
        guess = np.diag(1 / climber.inverse.diagonal())
        climber.restart(np.linalg.inv(crossed_information(resized, guess)), resized)


def _approach_flat_peak(objective: Objective, climber: Climber, max_iter: int) -> None:
    """Climb most of the way, taking the curvature afresh from the scores as it changes."""
    problem = objective.problem
    if not objective.flattens or problem.n_clusters < MANY_CLUSTERS:
        return
    for decrement in FRESH_CURVATURE_AT:
        climber.climb(decrement * problem.mean_weight, max_iter)
        climber.restart(inverse_of(score_information(climber.at)))


def _has_few_scores(problem: Problem, parameters: int) -> bool:
    """Tell whether too few clusters count for their scores to estimate the curvature.

    A cluster that holds a third of the rows drowns the others' scores, however many they are.
    """
    return problem.n_clusters < 2 * parameters or 3 * problem.sizes.max() > problem.n_rows


def _first_curvature(function: Function, at: Evaluation) -> Array:
    objective = at.objective
    problem = objective.problem
    if problem.crossed and objective.settings.errors != "normal":
        return crossed_information(at, score_information(at))
    is_few = _has_few_scores(problem, len(at.theta))
    if objective.has_row_scores:
        if is_few or problem.sizes @ problem.sizes > LARGE_CLUSTER * problem.n_rows:
            return row_information(at)
        # The clusters' scores know of outlying clusters, to which a bold first step would hand a
        # lower peak.
        return (row_information(at) + score_information(at)) / 2
    information = score_information(at)
    if is_few:
        return difference_information(function, at.theta, information, objective.stiffness())
    return information


def search(
    objective: Objective, starts: WarmStarts, first: Array, step: Callable[[], None], max_iter: int
) -> Peak:
    """Climb, restarting with a fresh Hessian until the gradient test passes."""
    problem = objective.problem
    control = objective.settings.control
    function = starts.of(objective)
    if objective.settings.reml:
        function = partial(restricted, starts.of(objective))
    unit_weight = problem.mean_weight
    scale = objective.units.scale
    first_scale = first[scale].tolist()

    def stop(climber: Climber) -> bool:
        step()
        theta = climber.at.theta
        if control.verbose:
            print(f"  iteration {climber.iterations}: log-likelihood {climber.at.value:.6f}")
        if has_vanished(objective, theta):
            return True
        scale_moved = math.dist(theta[scale].tolist(), first_scale) > 1
        return scale_moved and has_collapsed(objective, theta)

    first = objective.within_penalty(first)
    at = function(first, 0.03)
    if not np.isfinite(at.value + at.gradient.sum()):
        return Peak(objective, first, np.nan, np.inf, 0)
    inverse = inverse_of(_first_curvature(function, at))
    climber = Climber(function, at, inverse, float(problem.weights @ problem.sizes), stop)
    del at  # It is as large as the data, and the climber will move on.
    if problem.crossed and objective.settings.errors != "normal":
        _resize_effects(climber, max_iter)
    _approach_flat_peak(objective, climber, max_iter)
    # A gain that is lost in the rounding of the value is not worth a step.
    finest = max(LikelihoodControl.tol, objective.rounding * problem.n_rows)
    limit = max(GRADIENT_LIMIT**2, 10 * control.tol, 10 * finest)
    tolerance = finest if control.tol == LikelihoodControl.tol else control.tol
    for _ in range(4 + (tolerance > finest)):
        climber.climb(tolerance * unit_weight, max_iter)
        climber.settle(1e-5)
        at = climber.at
        information = score_information(at)
        ended = stop(climber)
        metric = inverse_of(information) / unit_weight
        norm = max(float(at.gradient @ metric @ at.gradient), climber.decrement / unit_weight)
        if limit < norm < np.inf and not ended:
            norm = climber.ridge_norm(metric)
        if not norm > limit or ended or climber.iterations >= max_iter:
            break
        if tolerance > finest:  # A loose search can stop before it has learnt the curvature.
            tolerance = finest
            continue
        fresh = difference_information(function, at.theta, information, objective.stiffness())
        climber.restart(np.linalg.inv(fresh))
    if climber.iterations < max_iter:
        limit = max(limit, STALLED_LIMIT**2)
    gradient_norm = float(np.sqrt(abs(norm)))
    return Peak(objective, at.theta, at.value, gradient_norm, climber.iterations, limit=limit**0.5)


def _or_boundary(peak: Peak) -> Peak:
    """Return the fit at Ψ = 0 if it is the better."""
    objective = peak.objective
    if not has_kinks(objective.settings) or not np.isfinite(peak.value):
        return peak
    if not peak.converged and peak.iterations >= objective.settings.control.max_iter:
        return peak
    if peak.converged and not boundary_may_win(objective, peak.theta, peak.value):
        return peak
    theta, value, solved = fit_boundary(objective, len(peak.theta))
    if value < peak.value and not has_vanished(objective, peak.theta):
        return peak
    gradient_norm = 0.0 if solved else np.inf
    return Peak(objective, theta, value, gradient_norm, peak.iterations, "linear program")


def _or_second_peak(peak: Peak, starts: WarmStarts, step: Callable[[], None]) -> tuple[Peak, str]:
    """Search again from the side of large variances; return the peak to keep, and any caution."""
    objective = peak.objective
    other = search(objective, starts, starting_point(objective, absorbing=True), step, 60)
    gain = other.value - peak.value
    if not gain > 0.01 * objective.problem.mean_weight:
        return peak, ""
    before, after = (
        np.linalg.norm(candidate.theta[objective.units.random]) for candidate in (peak, other)
    )
    if after > max(2 * before, 2):
        return peak, ABSORBED.format(gain)
    return other if other.converged else peak, ""


def _quadratic(peak: Peak, starts: WarmStarts) -> Quadratic:
    """Describe the likelihood around a peak, as a function of β alone."""
    objective = peak.objective
    problem = objective.problem
    units = objective.units
    theta = peak.theta
    beta = units.user_beta(theta[units.fixed])
    fixed = units.fixed
    if has_vanished(objective, theta):
        scale = units.spread / units.inverse_scale(theta)
        return plain_quadratic(problem, beta, objective.settings.tau, scale)
    function = starts.of(objective)
    pulls = function(theta, 1e-4).by_row(lambda part: part.d_r * part.inverse)
    variance = row_quadratic(problem, beta, 0.0, pulls / units.spread).variance

    def slope(move: Array) -> Array:
        moved = theta.copy()
        moved[fixed] += move
        return (function(moved, 1e-4).gradient + objective.penalty(moved)[1])[fixed]

    # Steps of about a standard error pass over the kinks of single rows.
    step = 1 / np.sqrt(problem.row_weights @ pulls**2)
    H = np.array([slope(-move) - slope(move) for move in step * np.eye(len(beta))]) / (2 * step)
    values, vectors = np.linalg.eigh(H + H.T)
    root = np.linalg.solve(units.X_map.T, vectors) / units.spread
    return Quadratic(beta, (root * np.maximum(values, 1e-6 * values[-1]) / 2) @ root.T, variance)


def climb(objective: Objective, starts: WarmStarts, first: Array, step: Callable[[], None]) -> Peak:
    """Find a peak, choosing the smoothness of any smooth terms on the way."""
    problem = objective.problem
    max_iter = objective.settings.control.max_iter
    if not problem.smooths or objective.ridge is not None:
        return _or_boundary(search(objective, starts, first, step, max_iter))

    def fit(smoothing: Smoothing) -> Peak:
        nonlocal first
        peak = _or_boundary(
            search(objective.with_smoothing(smoothing), starts, first, step, max_iter)
        )
        if peak.converged and np.all(np.abs(peak.theta[objective.units.random]) > 0.01):
            first = peak.theta  # but never a zero variance, which a search could not leave
        return peak

    unit = objective.units.spread**-2
    return choose_smoothing(problem, unit, fit, lambda peak, _: _quadratic(peak, starts))[0]


def collapse(objective: Objective, theta: Array) -> str:
    """Say why the scale is lost: in all rows, or only where its formula isolates some."""
    return UNEVEN_COLLAPSE if has_pinned_rows(objective, theta) else COLLAPSE


def maximise(problem: Problem, settings: Settings) -> Estimate:
    """Maximise the marginal likelihood over its possible peaks."""
    objective = Objective(problem, settings)
    starts = WarmStarts()
    caution = ""
    trouble = ""
    with np.errstate(all="ignore"), progress_bar("Fitting", None, settings.progress) as step:
        peak = climb(objective, starts, starting_point(objective), step)
        if has_gross_outliers(objective.units) and not settings.start:
            peak, caution = _or_second_peak(peak, starts, step)
        if scale_is_lost(objective, peak.theta):
            trouble = collapse(objective, peak.theta)
        elif has_pinned_rows(objective, peak.theta):
            caution = UNEVEN_COLLAPSE
    estimate = conclusion(peak, starts.evaluations, trouble, caution)
    # With several factors EP's value is the one reported, and costs much to find afresh.
    is_plain = estimate.converged and not (estimate.singular or estimate.smoothing)
    if is_plain and estimate.parameters.n_varying > 1:
        return replace(estimate, llf=peak.value)
    return estimate


def conclusion(peak: Peak, evaluations: int, trouble: str = "", caution: str = "") -> Estimate:
    objective = peak.objective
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
        "evaluations": evaluations,
        "gradient_norm": peak.gradient_norm,
        "objective": peak.value,
    }
    point = objective.parameters(theta)
    smoothing = objective.settings.smoothing[:1]
    return Estimate(point, not trouble, record, None, singular, trouble, caution, smoothing)


def smooth_maximum(problem: Problem, settings: Settings) -> Estimate:
    """Return the default estimator's fit of the model that another estimator was given."""
    default = replace(settings, closed_form=True, control=LikelihoodControl(), start=Start())
    with serial_blas:
        return maximise(problem, replace(default, progress=False))
