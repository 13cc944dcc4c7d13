"""Comparing fits by their likelihoods."""

import numpy as np
import pytest
from scipy import stats
from support import clustered, multilevel

from qmixed import (
    ArgumentError,
    compare,
    datasets,
    lqm,
    lqmm,
    nlmm,
)

DATA = clustered(clusters=40)


def test_a_factor_without_variance_leaves_the_likelihood_alone():
    data = clustered(clusters=80).assign(top=lambda d: d.g // 2)
    data["y"] -= data.groupby("top").y.transform("mean")
    both, one = (
        lqmm(f"y ~ x + {terms}(x | g)", data=data, tau=0.1) for terms in ("(1 | top) + ", "")
    )
    assert both.cov_re["top"].iloc[0, 0] == 0 and both.llf == pytest.approx(one.llf, abs=1e-3)
    assert 0 <= compare(one, both).lr.iloc[1] < 1e-2


def test_compare_sets_eps_value_beside_eps():
    data = multilevel(schools=40)
    small, large = (
        lqmm(f"y ~ x + {terms}", data=data, tau=0.1, method="ep")
        for terms in ("(1 | pupil)", "(1 | school/pupil)")
    )
    objectives = [fit.optimization["objective"] for fit in (small, large)]
    assert compare(small, large).lr.iloc[1] == pytest.approx(
        2 * np.diff(objectives).item(), abs=1e-3
    )


@pytest.fixture(scope="module")
def fit():
    return lqmm("y ~ x * f + b + (1 | g)", data=DATA, tau=0.4)


def test_compare(fit):
    small, other = (
        lqmm(f"y ~ {right} + (1 | g)", data=DATA[::-1], tau=0.4) for right in ("x", "k + b")
    )
    table = compare(small, other, fit, lqm("y ~ x", DATA, tau=0.4))
    assert table["versus"].tolist() == ["fit 4", "", "fit 1", ""]
    assert table.p_value["fit 3"] == pytest.approx(stats.chi2.sf(2 * (fit.llf - small.llf), 5))
    np.testing.assert_allclose(
        table.loc["fit 3", ["aic", "bic", "hqic"]].tolist(), [fit.aic, fit.bic, fit.hqic]
    )
    assert "working likelihood" in str(table) and "working likelihood" in table._repr_html_()


def test_compare_knows_which_structures_nest():
    fits = {
        c: lqmm("y ~ x", "~ x", "g", data=DATA, covariance=c)
        for c in ("pdIdent", "pdDiag", "pdCompSymm", "pdSymm")
    }
    table = compare(*fits.values(), names=list(fits))
    assert table["versus"].tolist() == ["", "pdIdent", "pdIdent", "pdDiag"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": 0.5}, "different tau"),
        ({"subset": "g > 0"}, "different rows"),
        ({"fixed": "2*y ~ x"}, "different rows"),
        ({"tau": [0.4]}, r"fits\[tau\]"),
    ],
)
def test_compare_refuses(fit, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        compare(fit, lqmm(**{"fixed": "y ~ x", "group": "g", "data": DATA, "tau": 0.4} | options))


def test_compare_refuses_reml_with_other_fixed_effects():
    fits = [
        nlmm(f"y ~ {x} + (1 | id)", data=datasets.load_rats(), model="NN", reml=True)
        for x in ("time", "trt")
    ]
    with pytest.raises(ArgumentError, match="REML"):
        compare(*fits)
