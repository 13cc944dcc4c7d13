"""The law of a new response under a joint model: what is known of its effects, plus an error."""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from qmixed.arrays import Array
from qmixed.inference.prediction.mixture import Mixture
from qmixed.inference.prediction.records import Records
from qmixed.inference.prediction.steadiness import Steadiness


def predictive(records: Records, steadiness: Steadiness, cov_beta: Array | None = None) -> Mixture:
    """Return the wanted rows' law. With ``cov_beta`` it allows for the error of β."""
    wanted = records.given.wanted
    fitted_law = records.errors.fitted_law
    law = fitted_law.with_tails(steadiness.tails)
    readings = [records.read(law, factor) for factor in steadiness.factors]
    mean, variance, evidence = np.transpose(readings, (1, 2, 0))
    mean = mean + records.outer[wanted, None]
    if of_all := records.read_all_factors(fitted_law):
        # The records then only weigh the widths; the effects need all the factors at once.
        mean, variance = (values[:, None] for values in of_all)
    if cov_beta is not None:
        X = records.unexplained_design()
        variance = variance + np.einsum("kj,kj->j", X, cov_beta @ X)[:, None]
    width, tails = (values[wanted, None] for values in records.fresh_errors())
    width = width * steadiness.factors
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
