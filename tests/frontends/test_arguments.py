"""The choice of estimator, and errors in a call."""

import numpy as np
import pytest
from support import assert_same_fit, clustered

from qmixed import ModelWarning, QmixedError, QuadratureControl, lqmm, nlmm

pytestmark = pytest.mark.filterwarnings("ignore:.*Quadrature ended")

DATA = clustered()


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, "exact"),
        ({"random": "~ x"}, "ep"),
        ({"type": "robust"}, "ep"),
        ({"nK": 7}, "gs"),
        ({"rule": 2}, "gs"),
        ({"control": {"startQR": True}}, "gs"),
        ({"control": QuadratureControl(method="df")}, "df"),
        ({"control": {"max_iter": 9}}, "exact"),
        ({"random": "~ x", "covariance": "pdCompSymm", "nK": 7}, "df"),
    ],
)
def test_auto(options, method):
    assert lqmm("y ~ x", group="g", data=DATA, fit=False, **options).method == method


@pytest.mark.parametrize(
    ("options", "covariance"),
    [
        ({"fixed": "y ~ x + (x | g)"}, "pdSymm"),
        ({"fixed": "y ~ (1 + x || g) + x"}, "pdDiag"),
        ({"fixed": "y ~ x + (x | g)", "covariance": "pdDiag"}, "pdDiag"),
        ({"fixed": "y ~ x + (x | g)", "covariance": "pdCompSymm"}, "pdCompSymm"),
        ({"fixed": "y ~ x", "random": "~ x | g"}, "pdSymm"),
        ({"fixed": "y ~ x", "random": "x", "group": "g"}, "pdDiag"),
    ],
)
def test_dialects(options, covariance):
    assert_same_fit(
        lqmm(data=DATA, **options), lqmm("y ~ x", "~ x", "g", data=DATA, covariance=covariance)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": 50}, "write 0.5"),
        ({"tau": [0.5, 0]}, "strictly between"),
        ({"tau": np.nan}, "strictly"),
        ({"tau": [0.2, 0.2]}, "repeats 0.2"),
        ({"tau": "0.5"}, "must be a number"),
        ({"tau": []}, "empty"),
        ({"covariance": "pdsym"}, "Did you mean 'pdSymm'"),
        ({"method": "SAEM"}, "Did you mean 'saem'"),
        ({"type": "laplace"}, "'robust'"),
        ({"missing": "omit"}, "'drop'"),
        ({"nK": 2.5}, "whole number"),
        ({"rule": 5}, "`rule`"),
        ({"n_jobs": 0}, "`n_jobs`"),
        ({"seed": -1}, "`seed`"),
        ({"control": {"LP_maxiter": 9}}, "Did you mean 'LP_max_iter'"),
        ({"control": {"beta": 2}}, "below 1"),
        ({"control": {"tol": -1}}, "`tol`"),
        ({"control": 3}, "dict"),
        ({"covariances": "pdSymm"}, "Did you mean 'covariance'"),
        ({"na_action": "omit"}, "'missing'"),
        ({"start": {"betas": [1]}}, "Did you mean 'beta'"),
        ({"start": {"beta": [1]}}, "needs 2"),
        ({"start": {"cov_re": -1}}, "variances"),
        ({"start": {"scale": 0}}, "positive"),
        ({"method": "exact", "random": "x"}, "one random effect"),
        ({"method": "ep", "nK": 7}, "quadrature"),
        ({"method": "mcem", "random": "x"}, "random intercept only"),
        ({"method": "saem", "scale_formula": "x"}, "scale_formula"),
        ({"type": "robust", "random": "x", "covariance": "pdSymm"}, "independent Laplace"),
        ({"group": None}, "no grouping factor"),
        ({"random": "~ 0"}, "no random effects"),
        ({"random": DATA}, "data frame where `random` belongs"),
        ({"random": "y ~ x"}, "one-sided"),
        ({"fixed": "y ~ x + (1 | g)"}, "must be left out"),
        ({"random": "~ x + (1 | g)", "group": None}, "needs its group"),
        ({"data": "file.csv"}, "read_csv"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_arguments(options, message):
    with pytest.raises(QmixedError, match=message) as caught:
        lqmm(**{"fixed": "y ~ x", "group": "g", "data": DATA} | options)
    assert isinstance(caught.value, ValueError | TypeError)


def test_a_frame_in_second_place():
    formula = "y ~ x + (1 | g)"
    for front_end in (lqmm, nlmm):
        expected = front_end(formula, data=DATA).params
        for fit in (front_end(formula, DATA), front_end(formula=formula, data=DATA)):
            assert fit.params.equals(expected) and fit.update().params.equals(expected)
    assert lqmm("y ~ x", DATA.to_dict("list"), group="g").n_groups == 30
    with pytest.raises(TypeError, match="data=df"):
        lqmm("y ~ x", "~ 1", DATA)
    with pytest.raises(TypeError, match="formula twice"):
        lqmm(formula, formula=formula, data=DATA)
    with pytest.raises(TypeError, match="needs a formula"):
        lqmm(data=DATA)


@pytest.mark.parametrize(
    ("formula", "data", "tau", "message"),
    [
        ("y ~ b + (x | g)", DATA, 0.5, "'x' has no fixed counterpart"),
        ("y ~ x + (1 | g)", DATA[DATA.g < 4], 0.5, "only 4 clusters"),
        ("y ~ x + (1 | g)", DATA, 0.005, "expected beyond the quantile"),
    ],
    ids=["slope", "clusters", "tau"],
)
def test_warnings_point_at_the_callers_line(formula, data, tau, message):
    with pytest.warns(ModelWarning, match=message) as caught:
        lqmm(formula, data=data, tau=tau)
    assert caught[0].filename == __file__
