"""Weights: what their kind means for a fit."""

import numpy as np
import pytest
from support import clustered

from qmixed import (
    DataError,
    ModelWarning,
    lqm,
    lqm_counts,
    lqmm,
    nlmm,
)

FORMULA = "y ~ x + b + (1 | g)"
SURVEY = clustered(clusters=60, slope_sd=0).assign(w=lambda d: 500 + 40 * d.g, n=lambda d: d.k - 1)
WEIGHTED = [
    lambda **o: lqmm(FORMULA, data=SURVEY, **o),
    lambda **o: lqmm(FORMULA, data=SURVEY, method="joint", **o),
    lambda **o: nlmm(FORMULA, data=SURVEY, **o),
    lambda **o: lqm("y ~ x + b", SURVEY, **o),
    lambda **o: lqm("y ~ s(x) + b", SURVEY, group="g", **o),
    lambda **o: lqm_counts("n ~ x + b", SURVEY, M=5, **o),
]


@pytest.mark.parametrize("fit", WEIGHTED)
def test_whole_weights_warn_and_sampling_weights_have_no_unit(fit):
    with pytest.warns(ModelWarning, match='weights_kind="sampling"'):
        copies = fit(weights="w")
    sampled, tiny = fit(weights="w", weights_kind="sampling"), fit(weights=SURVEY.w / 7e4)
    assert copies.params.equals(fit(weights="w", weights_kind="frequency").params)
    np.testing.assert_allclose(
        [*sampled.bse, sampled.aic, sampled.bic], [*tiny.bse, tiny.aic, tiny.bic], rtol=1e-4
    )
    assert sampled.bse["b"] == pytest.approx(fit().bse["b"], rel=0.45)


def test_frequencies_must_be_whole():
    with pytest.raises(DataError, match="whole numbers"):
        lqm("y ~ x", SURVEY, weights=SURVEY.w / 7, weights_kind="frequency")
