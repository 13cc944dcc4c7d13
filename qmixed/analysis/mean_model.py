"""The usual model of the mean, with the same terms as a quantile fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qmixed.arrays import Array
from qmixed.covariance import least_squares
from qmixed.estimators.controls import LikelihoodControl
from qmixed.estimators.likelihood.maximum import smooth_maximum
from qmixed.estimators.problem import Settings
from qmixed.exceptions import ArgumentError
from qmixed.fitted.fit import Fit


def mean_model(fit: Fit) -> Array:
    """Return the fixed effects of least squares, or of the normal mixed model."""
    problem = replace(fit.problem.with_scale_design(None), smooths=())
    if fit.estimator.counts:
        raise ArgumentError("Counts have no mean model here. Fit one, and pass it as `mean`.")
    if not problem.factors:
        root = np.sqrt(problem.row_weights)
        return least_squares(problem.X * root, problem.y * root)
    settings = Settings("nlmm-ml", LikelihoodControl(), errors="normal", progress=False)
    return smooth_maximum(problem, settings).parameters.beta
