"""Errors with an intercept for each cluster."""

import numpy as np
import pytest
from support import clustered

from qmixed import (
    lqm,
)


def panel(seed, periods):
    return clustered(seed, 40, periods, slope_sd=0).assign(y=lambda d: d.y - d.b)


@pytest.mark.slow
@pytest.mark.parametrize("periods", [3, 6])
def test_unit_dummies(periods):
    fits = [lqm("y ~ x + C(g)", panel(seed, periods), group="g") for seed in range(120)]
    spread = np.std([fit.params["x"] for fit in fits])
    assert np.median([fit.bse["x"] for fit in fits]) == pytest.approx(spread, rel=0.2)
    boot = fits[0].bootstrap(R=60)
    assert boot.n_failed == 0 and boot.bse["x"] == pytest.approx(spread, rel=0.5)
