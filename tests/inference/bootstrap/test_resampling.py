"""The bootstrap of crossed factors."""

import numpy as np
import pytest
from support import multilevel

from qmixed import (
    lqmm,
)


@pytest.mark.parametrize("method", ["auto", "joint"])
def test_crossed_bootstrap(method):
    fit = lqmm(
        "y ~ x + (1 | pupil) + (1 | item)", data=multilevel(schools=20, items=15), method=method
    )
    boot = fit.bootstrap(R=60)
    np.testing.assert_allclose(boot.bse, fit.bse, rtol=0.3)
    assert np.all(np.abs(boot.params.mean() - fit.params) < 0.5 * fit.bse)
