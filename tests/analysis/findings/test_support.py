"""Findings about what the data can support."""

import numpy as np
import pytest
from support import clustered

from qmixed import (
    ModelWarning,
    lqmm,
)


def test_a_slope_that_cannot_be_identified_and_the_remedy():
    data = clustered(clusters=40).assign(arm=lambda d: np.where(d.g % 2, "B", "A"))
    with pytest.warns(ModelWarning, match=r"only 2 of the 3.*\(0 \+ factor\(arm\) \|\| g\)"):
        arbitrary = lqmm("y ~ arm + (arm | g)", data=data)
    assert lqmm("y ~ arm + (0 + factor(arm) || g)", data=data).llf == pytest.approx(
        arbitrary.llf, abs=0.02
    )
