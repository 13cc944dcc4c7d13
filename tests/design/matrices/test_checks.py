"""Designs that cannot support their model."""

import numpy as np
import pytest
from support import clustered

from qmixed import (
    DataError,
    ModelWarning,
    datasets,
    lqmm,
)


def panel(seed, periods):
    return clustered(seed, 40, periods, slope_sd=0).assign(y=lambda d: d.y - d.b)


def test_a_group_cannot_be_both_fixed_and_random():
    with pytest.raises(DataError, match="'g' is both a fixed factor and a random intercept"):
        lqmm("y ~ x + C(g) + (1 | g)", data=panel(0, 4))


@pytest.mark.parametrize("method", ["auto", "joint"])
def test_an_empty_cell_loses_one_column(method):
    data = clustered(clusters=40).assign(arm=lambda d: d.g % 2).query("arm == 0 or f != 'c'")
    with pytest.warns(ModelWarning, match="cannot be estimated and was dropped"):
        fit = lqmm("y ~ factor(arm) * f + (1 | g)", data=data, method=method)
    cells = lqmm("y ~ interaction(arm, f) + (1 | g)", data=data, method=method)
    first, second = (model.contrasts("arm", by="f").pairwise for model in (fit, cells))
    assert first.estimate.isna().tolist() == [False, False, True]
    np.testing.assert_allclose(first.estimate, second.estimate, atol=1e-4)
    assert fit.predict({"arm": [0, 1], "f": "c"}).isna().tolist() == [False, True]


def test_a_smaller_random_spline_needs_no_warning():
    fit = lqmm("Reaction ~ ns(Days, 3) + (ns(Days, 2) | Subject)", data=datasets.load_sleepstudy())
    assert fit.converged
