"""Which standard errors serve which fit."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np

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
from qmixed.parallel import serial_blas


def _by_kind(problem: Problem, settings: Settings, estimate: Estimate, kind: str) -> Uncertainty:
    point = estimate.parameters
    if kind == "jitter":
        return (mixed_jitter_errors if problem.factors else jitter_errors)(
            problem, settings, estimate
        )
    if problem.factors:
        return likelihood_errors(problem, settings, point, kind)
    if problem.censored is not None:
        return powell_errors(problem, settings, point)
    if kind == "nid":
        return nid_errors(problem, settings, point)
    errors = kernel_errors(problem, settings, point, rows_df(problem))
    if problem.groups is not None and has_own_dummies(problem.X, problem.groups):
        return with_profiled_slopes(problem, settings.tau, point.beta, errors)
    return errors


def ties_of(problem: Problem, settings: Settings, point: Parameters) -> Ties | None:
    if (
        ESTIMATORS[settings.estimator].counts
        or problem.censored is not None
        or not point.at_boundary
        or settings.errors == "normal"
    ):
        return None
    return ties_on_fit(problem, settings.tau, point.beta)


def analytic_errors(
    problem: Problem, fits: Sequence[tuple[Settings, Estimate]], kind: str
) -> list[Uncertainty]:
    """Return any kind but the bootstrap, for fits of one model."""
    first_step = cache(lambda: joint_errors(problem, fits[0][0], fits[0][1].parameters))

    def at(settings: Settings, estimate: Estimate) -> Uncertainty:
        try:
            if ESTIMATORS[settings.estimator].joint:
                errors = first_step().at(settings, estimate.parameters)
            else:
                errors = _by_kind(problem, settings, estimate, kind)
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
