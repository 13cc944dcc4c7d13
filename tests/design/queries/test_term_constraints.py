"""Tests of terms, averaged over other factors."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats.anova import anova_lm
from support import clustered, record

from qmixed import lqm, lqmm
from qmixed.design.queries.term_constraints import averaged_constraints

DATA = clustered(clusters=60).assign(
    p=lambda d: np.exp(2 * d.x),
    z=lambda d: np.exp(d.y / 4),
    h=lambda d: np.where(d.g % 3, "u", "v"),
    w=lambda d: 0.5 + d.g % 4,
)


@pytest.mark.parametrize("right", ["f * h", "h * f * x", "0 + f * h + x"])
def test_averaged_tests_are_type_three(right):
    centred = DATA.assign(x=DATA.x - DATA.x.mean())
    coded = right.removeprefix("0 + ").replace("f", "C(f, Sum)").replace("h", "C(h, Sum)")
    expected = anova_lm(smf.ols(f"y ~ {coded}", centred).fit(), typ=3).F
    expected.index = expected.index.str.replace(r"C\((.), Sum\)", r"\1", regex=True)
    design = record(lqm(f"y ~ {right}", DATA)).design
    squares = np.linalg.lstsq(design.X.T, design.y)
    cov = np.linalg.inv(design.X @ design.X.T) * squares[1] / (300 - len(design.X))
    for term, R in averaged_constraints(design).items():
        effect = R @ squares[0]
        assert effect @ np.linalg.solve(R @ cov @ R.T, effect) / len(R) == pytest.approx(
            expected[term]
        )


def test_averaged_tests_ignore_the_coding_and_survive_an_empty_cell():
    tests = [
        lqmm(
            "y ~ f * h + (1 | g)", data=DATA, contrasts=coding, method="joint", scale_formula="~ 1"
        ).wald_test_terms(average=True)
        for coding in (None, {"f": "helmert", "h": "sum"})
    ]
    pd.testing.assert_frame_equal(*tests, rtol=2e-3)
    with pytest.warns(UserWarning):
        fit = lqm("y ~ f * h", DATA, subset="f != 'c' | h != 'v'")
    assert fit.wald_test_terms(average=True).df_num.to_dict() == {
        "Intercept": 0,
        "f": 1,
        "h": 0,
        "f:h": 1,
    }
