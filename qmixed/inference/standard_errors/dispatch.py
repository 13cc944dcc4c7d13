"""Which standard errors serve which fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from qmixed.blas import serial_blas
from qmixed.design.matrices.checks import has_own_dummies
from qmixed.estimators.problem import Estimate, Parameters, Problem, Settings
from qmixed.estimators.registry import ESTIMATORS
from qmixed.exceptions import ConvergenceWarning, warn
from qmixed.inference.core.uncertainty import Uncertainty
from qmixed.inference.standard_errors.censored import powell_errors
from qmixed.inference.standard_errors.counts import jitter_errors, mixed_jitter_errors
from qmixed.inference.standard_errors.independent import kernel_errors, nid_errors, rows_df
from qmixed.inference.standard_errors.joint import joint_errors
from qmixed.inference.standard_errors.mixed import likelihood_errors
from qmixed.inference.standard_errors.ties import Ties, ties_on_fit, with_jumps
from qmixed.inference.standard_errors.unit_dummies import with_profiled_slopes
from qmixed.inference.standard_errors.within import WithinErrors

# Takes one fit's settings and estimate, and the kind of error.
OfFit = Callable[[Settings, Estimate, str], Uncertainty]


def _of_rows(problem: Problem, settings: Settings, estimate: Estimate, kind: str) -> Uncertainty:
    point = estimate.parameters
    if problem.censored is not None:
        return powell_errors(problem, settings, point)
    if kind == "nid":
        return nid_errors(problem, settings, point)
    errors = kernel_errors(problem, settings, point, rows_df(problem))
    if problem.groups is not None and has_own_dummies(problem.X, problem.groups):
        return with_profiled_slopes(problem, settings.tau, point.beta, errors)
    return errors


def _of_likelihood(problem: Problem) -> OfFit:
    return lambda settings, fit, kind: likelihood_errors(problem, settings, fit.parameters, kind)


def _joint(problem: Problem, settings: Settings, estimate: Estimate) -> OfFit:
    errors = joint_errors(problem, settings, estimate)
    return lambda settings, fit, kind: errors.at(settings, fit.parameters)


def _within(problem: Problem, settings: Settings, estimate: Estimate) -> OfFit:
    errors = WithinErrors(problem, settings, estimate)
    return lambda settings, fit, kind: errors.at(settings, fit)


def _sharing_step_one(
    make: Callable[[Problem, Settings, Estimate], OfFit], problem: Problem
) -> OfFit:
    """Do step 1's part, which all the quantiles have alike, at the first that asks."""
    shared: list[OfFit] = []

    def at(settings: Settings, estimate: Estimate, kind: str) -> Uncertainty:
        if not shared:
            shared.append(make(problem, settings, estimate))
        return shared[0](settings, estimate, kind)

    return at


def _of_jitter(function: Callable[..., Uncertainty], problem: Problem) -> OfFit:
    return lambda settings, estimate, kind: function(problem, settings, estimate)


# By `Estimator.analytic_errors`.
ANALYTIC_ERRORS: dict[str, Callable[[Problem], OfFit]] = {
    "likelihood": _of_likelihood,
    "joint": partial(_sharing_step_one, _joint),
    "within": partial(_sharing_step_one, _within),
    "rows": lambda problem: partial(_of_rows, problem),
    "jitter": partial(_of_jitter, jitter_errors),
    "mixed jitter": partial(_of_jitter, mixed_jitter_errors),
}


def ties_of(problem: Problem, settings: Settings, point: Parameters) -> Ties | None:
    if (
        ESTIMATORS[settings.estimator].counts
        or problem.span is not None
        or not point.at_boundary
        or settings.errors == "normal"
    ):
        return None
    return ties_on_fit(problem, settings.tau, point.beta)


def analytic_errors(
    problem: Problem, fits: Sequence[tuple[Settings, Estimate]], kind: str
) -> list[Uncertainty]:
    """Return any kind but the bootstrap, for fits of one model."""
    of_fit = ANALYTIC_ERRORS[ESTIMATORS[fits[0][0].estimator].analytic_errors](problem)

    def at(settings: Settings, estimate: Estimate) -> Uncertainty:
        try:
            errors = of_fit(settings, estimate, kind)
            if np.isfinite(errors.cov).all():
                ties = ties_of(problem, settings, estimate.parameters)
                return with_jumps(problem, ties, errors) if ties else errors
        except np.linalg.LinAlgError:
            pass
        return _unavailable(settings, estimate, kind)

    with serial_blas, np.errstate(all="ignore"):
        return [at(*fit) for fit in fits]


def _unavailable(settings: Settings, estimate: Estimate, kind: str) -> Uncertainty:
    warn(
        f"At tau = {settings.tau:g} the standard errors cannot be computed: the fit is degenerate, "
        "or too few distinct responses lie near it, as with heavy ties. Simplify the model, choose "
        "another tau, or try with_se('bootstrap').",
        ConvergenceWarning,
    )
    size = len(estimate.parameters.flat())
    p = len(estimate.parameters.beta)
    return Uncertainty(
        kind, "not available", 1.0, np.full((size, size), np.nan), np.full((1, p), np.nan)
    )
