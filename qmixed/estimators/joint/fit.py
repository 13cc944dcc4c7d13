"""The two steps of the joint estimator."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.joint.first_step import FirstStep
from qmixed.estimators.joint.objective import REACH, Held, JointObjective
from qmixed.estimators.likelihood.degeneracy import has_collapsed
from qmixed.estimators.likelihood.maximum import Peak, climb, collapse, conclusion
from qmixed.estimators.likelihood.objective import WarmStarts
from qmixed.estimators.likelihood.start import starting_point
from qmixed.estimators.problem import Estimate, Problem, Settings, Smoothing
from qmixed.estimators.smoothing import choose_smoothing
from qmixed.parallel import progress_bar

NEARLY_NORMAL = np.array([2.5, 0.0])  # the shape whose tails hold under 1% of the variance
UNSOLVED = "The quantile regression of step 2 did not settle. Use fewer terms, or a tau nearer 0.5."
PULLED_IN = (
    "{} response(s) lie more than {:g} robust standard deviations from the rest of their cluster. "
    "The error law and the random effects were fitted with them pulled in to that distance; the "
    "quantiles count them as they are. Check those values, or transform the response."
)


def _climb_holding(
    objective: JointObjective,
    starts: WarmStarts,
    theta: Array,
    held: Held,
    step: Callable[[], None] = lambda: None,
) -> Peak:
    start = theta.copy()
    start[held.place] = held.values
    peak = climb(objective.holding(held), starts, start, step)
    return replace(peak, objective=_step_one(peak).holding(None))


def _step_one(peak: Peak) -> JointObjective:
    assert isinstance(peak.objective, JointObjective)
    return peak.objective


def under_normal_law(objective: JointObjective, starts: WarmStarts, theta: Array) -> Peak:
    return _climb_holding(
        objective, starts, theta, Held(objective.coordinates.shape, NEARLY_NORMAL)
    )


def _serial_law_first(
    objective: JointObjective, starts: WarmStarts, theta: Array, step: Callable[[], None]
) -> Peak:
    """Fit under the normal law, and then again with the serial law held where that left it.

    A sharp law reads the correlation off its steepest part. That is right only if each surprise is
    independent of the last; if extreme values are less steady, 0.8 comes out as 0.65, and the outer
    quantiles are too narrow. The normal likelihood rests on covariances alone.
    """
    normal = _climb_holding(
        objective, starts, theta, Held(objective.coordinates.shape, NEARLY_NORMAL), step
    )
    if not normal.converged:
        return normal
    coordinates = objective.coordinates
    start = normal.theta.copy()
    start[coordinates.shape] = NEARLY_NORMAL / 5
    held = Held(coordinates.serial_law, start[coordinates.serial_law])
    return _climb_holding(_step_one(normal), starts, start, held, step)


def _find_peak(
    objective: JointObjective, starts: WarmStarts, normal: bool, step: Callable[[], None]
) -> Peak:
    first = starting_point(objective)
    if normal:
        return under_normal_law(objective, starts, first)
    if objective.coordinates.in_time:
        return _serial_law_first(objective, starts, first, step)
    return climb(objective, starts, first, step)


def fit_first_step(objective: JointObjective, normal: bool = False) -> tuple[Estimate, FirstStep]:
    """With ``normal`` the errors' law is held there, and not fitted."""
    starts = WarmStarts()
    with (
        np.errstate(all="ignore"),
        progress_bar("Fitting", None, objective.settings.progress) as step,
    ):
        peak = _find_peak(objective, starts, normal, step)
        trouble = collapse(objective, peak.theta) if has_collapsed(objective, peak.theta) else ""
    y = objective.units.y
    inside = objective.y
    # A long tail reaches that far now and then; it is worth a word if it held most of the variance.
    caution = PULLED_IN.format(np.sum(y != inside), REACH) if y @ y > 2 * inside @ inside else ""
    estimate = conclusion(peak, starts.evaluations, trouble, caution)
    if slopes := len(peak.theta[objective.coordinates.traits]):
        estimate = replace(estimate, record={**estimate.record, "trait_slopes": slopes})
    return estimate, FirstStep(_step_one(peak), estimate.parameters, starts.warm)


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
    point = replace(step_one.parameters, beta=units.user_beta(beta - first.selection))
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
    step_one, first = fit_first_step(JointObjective(problem, each[0]))
    return [second_step(first, step_one, settings.tau, settings.smoothing[1:]) for settings in each]
