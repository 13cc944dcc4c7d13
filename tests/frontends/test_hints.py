"""Names from other packages get hints that point the right way."""

import numpy as np
import pytest
from support import clustered, ignoring_warnings, multilevel

import qmixed
from qmixed import QmixedError, lqm, lqmm, nlmm

DATA = clustered()
MIXED = {"fixed": "y ~ x", "group": "g", "data": DATA}


@pytest.mark.parametrize(
    ("call", "hint"),
    [
        (lambda: lqmm(**MIXED, re_formula="~ x"), "'random'"),
        (lambda: lqmm(**MIXED, vc_formula={}), r"\(1 \| a/b\)"),
        (lambda: lqmm("y ~ x", data=DATA, groups="g"), "'group'"),
        (lambda: lqmm(**MIXED, cov="pdDiag"), "'covariance'"),
        (lambda: lqmm(**MIXED, **{"na.action": "na.omit"}), "'missing'"),
        (lambda: lqmm(**MIXED, p=0.9), "'tau'"),
        (lambda: lqmm(**MIXED, MaxIter=9), "control={'max_iter'"),
        (lambda: lqmm(**MIXED, REML=False), "REML is for nlmm"),
        (lambda: lqmm(**MIXED, family="poisson"), "lqm_counts"),
        (lambda: lqm("y ~ x", DATA, q=0.9), "'tau'"),
        (lambda: lqm("y ~ x", DATA, quantile=0.9), "'tau'"),
        (lambda: lqm("y ~ x", DATA, cluster="g"), "'group'"),
        (lambda: lqm("y ~ x", DATA, re_formula="~ x"), r"lqmm\(\)"),
        (lambda: lqm("y ~ x", DATA).summary(se="boot"), "with_se"),
        (lambda: lqm("y ~ x", DATA, tau=[0.5]).predict(re_form=None), "'level'"),
        (lambda: lqm("y ~ x", DATA).bootstrap(startQR=True), "understates"),
        (lambda: lqm("y ~ x", DATA, control={"loop_tol_ll": 1e-9}), "method='gs'"),
        (lambda: lqmm(**MIXED, method="saem", control={"MaxIter": 9}), "mean 'max_iter'"),
        (lambda: lqmm(**MIXED, control={"cp": 0.2}), "'cut' it belongs to method='saem'"),
        (lambda: lqmm(**MIXED, method="ep", control={"LP_max_iter": 9}), "method='gs'"),
        (lambda: nlmm(**MIXED, control={"multistart": False}), "generalized Laplace"),
    ],
)
def test_hint(call, hint):
    with pytest.raises(QmixedError, match=hint) as caught:
        call()
    assert "scale_formula" not in str(caught.value)


@pytest.mark.parametrize(
    "make",
    [
        *(
            lambda c, m=m: lqmm(**MIXED, method=m, control=c)
            for m in ("auto", "ep", "joint", "gs", "df", "saem", "mcem")
        ),
        *(lambda c, m=m: lqm("y ~ x", DATA, method=m, control=c) for m in ("lp", "gs")),
        lambda c: nlmm(**MIXED, control=c),
    ],
)
def test_verbose_prints_and_changes_nothing(make, capsys):
    with ignoring_warnings():
        quiet = make(None)
        assert not capsys.readouterr().out
        loud = make({"verbose": True})
    assert (
        capsys.readouterr().out and loud.method == quiet.method and loud.params.equals(quiet.params)
    )


def test_a_nested_random_argument_beside_its_group():
    data = multilevel()
    both = lqmm("y ~ x", "~ 1 | school/seat", "school", data=data)
    assert both.params.equals(lqmm("y ~ x + (1 | school/seat)", data=data).params)


def test_summary_of_a_bootstrap():
    fits = lqmm(**MIXED, tau=[0.3, 0.7])
    boots = fits.bootstrap(R=20, startQR=False)
    table = boots.summary().loc[0.7]
    np.testing.assert_allclose(table.bias[:2], boots[0.7].params.mean() - fits[0.7].params)
    np.testing.assert_allclose(table.std_error["scale"], boots[0.7].scale.std())


@pytest.mark.parametrize(
    ("name", "ours"), [("fixef", "params"), ("VarCorr", "cov_re"), ("emmeans", "contrasts")]
)
def test_lme4s_functions_name_ours(name, ours):
    fits = lqmm(**MIXED, tau=[0.5])
    for owner in (qmixed, fits, fits[0.5]):
        assert not hasattr(owner, name)
        with pytest.raises(AttributeError, match=ours):
            getattr(owner, name)
    with pytest.raises(ImportError, match=ours):
        exec(f"from qmixed import {name}")
