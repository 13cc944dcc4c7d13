"""Which standard errors serve which fit."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np

from qmixed.estimators.problem import Estimate, Problem, Settings
from qmixed.estimators.table import ESTIMATORS
from qmixed.exceptions import ConvergenceWarning, warn
from qmixed.inference.joint_errors import joint_errors
from qmixed.inference.row_errors import jitter_errors, kernel_errors, nid_errors, rows_df
from qmixed.inference.sandwich import likelihood_errors
from qmixed.inference.uncertainty import Uncertainty
from qmixed.parallel import serial_blas


def _by_kind(problem: Problem, settings: Settings, estimate: Estimate, kind: str) -> Uncertainty:
    if problem.factors:
        return likelihood_errors(problem, settings, estimate.parameters, kind)
    if kind == "jitter":
        return jitter_errors(problem, settings, estimate)
    if kind == "nid":
        return nid_errors(problem, settings, estimate.parameters)
    return kernel_errors(problem, settings, estimate.parameters, rows_df(problem))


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
                return errors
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
    size, p = len(estimate.parameters.flat()), len(estimate.parameters.beta)
    return Uncertainty(
        kind, "not available", 1.0, np.full((size, size), np.nan), np.full((1, p), np.nan)
    )
