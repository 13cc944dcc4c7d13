"""Which standard errors serve which fit."""

from __future__ import annotations

import numpy as np

from qmixed.estimators.problem import Estimate, Problem, Settings
from qmixed.inference.row_errors import jitter_errors, kernel_errors, nid_errors, rows_df
from qmixed.inference.sandwich import likelihood_errors
from qmixed.inference.uncertainty import Uncertainty
from qmixed.parallel import serial_blas


def analytic_errors(
    problem: Problem, settings: Settings, estimate: Estimate, kind: str
) -> Uncertainty:
    """Return any kind but the bootstrap."""
    with serial_blas, np.errstate(over="ignore", under="ignore"):
        if problem.factors:
            return likelihood_errors(problem, settings, estimate.parameters, kind)
        if kind == "jitter":
            return jitter_errors(problem, settings, estimate)
        if kind == "nid":
            return nid_errors(problem, settings, estimate.parameters)
        return kernel_errors(problem, settings, estimate.parameters, rows_df(problem))
