"""Which standard errors serve which fit."""

from __future__ import annotations

import numpy as np

from qmixed.estimators.problem import Estimate, Problem, Settings
from qmixed.exceptions import ConvergenceWarning, warn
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
    problem: Problem, settings: Settings, estimate: Estimate, kind: str
) -> Uncertainty:
    """Return any kind but the bootstrap; NaN, with a warning, where the fit has no curvature."""
    try:
        with serial_blas, np.errstate(all="ignore"):
            errors = _by_kind(problem, settings, estimate, kind)
        if np.isfinite(errors.cov).all():
            return errors
    except np.linalg.LinAlgError:
        pass
    warn(
        f"At tau = {settings.tau:g} the standard errors cannot be computed: the fit is degenerate, "
        "or too few distinct responses lie near it, as with heavy ties. Simplify the model, choose "
        "another tau, or try with_se('bootstrap').",
        ConvergenceWarning,
    )
    size, p = len(estimate.parameters.flat()), len(problem.X)
    return Uncertainty(
        kind, "not available", 1.0, np.full((size, size), np.nan), np.full((1, p), np.nan)
    )
