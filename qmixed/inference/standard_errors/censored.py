"""Errors of Powell's estimator. Only rows whose quantile lies inside their limits tell of it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from qmixed.estimators.bandwidth import kernel_width
from qmixed.estimators.independent.powell import inside_limits
from qmixed.estimators.problem import Parameters, Problem, Settings
from qmixed.inference.core.uncertainty import Uncertainty
from qmixed.inference.standard_errors.independent import (
    kernel_density,
    kernel_errors,
    residual_spread,
    rows_df,
)


def powell_errors(problem: Problem, settings: Settings, parameters: Parameters) -> Uncertainty:
    """Return H⁻¹JH⁻¹ over those rows, with a density from the measured values alone.

    A censored row sits at its limit, which may be near the fit without its value being so. It is
    left out of the kernel, and each row's kernel is scaled by its share inside the limits.
    """
    rows = problem.rows
    tau = settings.tau
    inside = inside_limits(rows, parameters.beta)
    informative = replace(problem, rows=replace(rows, weights=problem.row_weights * inside))
    sigma = float(np.exp(parameters.gamma[0]))
    fitted = parameters.beta @ rows.X
    r = (rows.y - fitted) / sigma
    spread = residual_spread(
        r[inside], tau, None if problem.copies is None else problem.copies[inside]
    )
    width = sigma * spread * kernel_width(informative.effective_rows, tau)
    reach = rows.within_limits(fitted + np.array([[-10], [10]]) * width)
    share = np.diff(ndtr((reach - fitted) / width), axis=0)[0]
    is_measured = inside & (rows.censored == 0)
    density = kernel_density(informative, np.where(is_measured, r, 1e6 * spread), spread, tau)
    density = np.where(is_measured, density / np.maximum(share, 0.5), 0)
    errors = kernel_errors(informative, settings, parameters, rows_df(informative), density)
    # The floor across quantiles assumes that they all rest on the same rows.
    return replace(
        errors, description=f"{errors.description}, over {inside.sum()} rows", bridge=None
    )
