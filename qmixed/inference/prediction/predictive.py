"""The law of a new response under a joint model: what is known of its effects, plus an error."""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from qmixed.arrays import Array
from qmixed.estimators.joint.law import ErrorLaw
from qmixed.inference.prediction.mixture import Mixture
from qmixed.inference.prediction.records import Records, RecordsInTime
from qmixed.inference.prediction.steadiness import Steadiness


def _tail_shares(records: Records) -> Array:
    """Return the share of the law's tails in each wanted row's fresh error.

    Over several gaps that error is a sum of several draws, and so nearer to normal.
    """
    rho = records.rho[records.given.wanted]
    if not len(records.point.nugget):
        return np.ones(len(rho))
    step = records.point.correlation[0]
    third_moment = (1 - rho**3) / (1 - step**3)
    return np.minimum(np.cbrt(third_moment) * np.sqrt((1 - step**2) / (1 - rho**2)), 1)


def predictive(records: Records, steadiness: Steadiness, cov_beta: Array | None = None) -> Mixture:
    """Return the wanted rows' law. With ``cov_beta`` it allows for the error of β."""
    wanted = records.given.wanted
    fitted_law = ErrorLaw.of(records.point.shape)
    law = fitted_law.with_tails(steadiness.tails)
    readings = [records.read(law, factor) for factor in steadiness.factors]
    mean, variance, evidence = np.transpose(readings, (1, 2, 0))
    mean = mean + records.outer[wanted, None]
    if len(records.levels) > 1 and not isinstance(records, RecordsInTime):
        # The records then only weigh the widths; the effects need all the factors at once.
        mean, variance = (values[:, None] for values in records.read_all_factors(fitted_law))
    if cov_beta is not None:
        X = records.unexplained_design()
        variance = variance + np.einsum("kj,kj->j", X, cov_beta @ X)[:, None]
    width = np.sqrt(1 - records.rho[wanted, None] ** 2) * steadiness.factors
    tails = _tail_shares(records)[:, None]
    sigma = width * tails * law.sigma
    normal = width**2 * (1 - tails**2 * (1 - law.normal**2))
    scale = records.scale[wanted, None]
    return Mixture(
        records.fixed[wanted, None] + scale * (mean - sigma * law.shift),
        scale * sigma,
        scale * np.sqrt(normal + variance),
        softmax(evidence + steadiness.log_weights, axis=1),
        law.kappa,
    )
