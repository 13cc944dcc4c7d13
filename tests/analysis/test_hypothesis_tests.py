"""Tests of coefficients, terms and quantiles."""

import numpy as np
import pytest
from scipy import stats
from support import clustered

from qmixed import ArgumentError, lqmm

DATA = clustered(clusters=40)


@pytest.fixture(scope="module")
def fit():
    return lqmm("y ~ x * f + b + (1 | g)", data=DATA, tau=0.4)


def test_intervals_and_p_values_agree(fit):
    law = stats.t(fit.df_resid)
    np.testing.assert_allclose(fit.conf_int(0.1).upper, fit.params + law.ppf(0.95) * fit.bse)
    np.testing.assert_allclose(fit.pvalues, 2 * law.sf(abs(fit.tvalues)))
    np.testing.assert_allclose(fit.tidy().p_value, fit.pvalues)


@pytest.mark.parametrize(
    "hypothesis",
    [
        "x + 2*x:f[T.b] = 1.5",
        "x - 15e-1 = -2 * x:f[T.b]",
        "`x:f[T.b]`*2 + x = 3/2",
        "(x + 2*x:f[T.b] = 1.5)",
        ([0, 1, 0, 0, 0, 2, 0], 1.5),
    ],
)
def test_t_test(fit, hypothesis):
    row = np.array([0, 1, 0, 0, 0, 2, 0])
    t = (row @ fit.params - 1.5) / np.sqrt(row @ fit.cov_params() @ row)
    assert fit.t_test(hypothesis).tvalue.item() == pytest.approx(t)
    assert fit.wald_test(hypothesis).pvalue == pytest.approx(fit.t_test(hypothesis).pvalue.item())


def test_wald_tests(fit):
    names = ["f[T.b]", "f[T.c]"]
    F = (
        fit.params[names]
        @ np.linalg.inv(fit.cov_params().loc[names, names])
        @ fit.params[names]
        / 2
    )
    for hypothesis in ("f[T.b] = f[T.c] = 0", names, "f[T.b], f[T.c], f[T.b] = f[T.c]"):
        assert fit.wald_test(hypothesis).pvalue == pytest.approx(stats.f.sf(F, 2, fit.df_resid))
    assert fit.wald_test_terms().loc["f", "statistic"] == pytest.approx(F)
    for bad, message in [
        ("f[T.d] = 0", "not a coefficient"),
        ("x * b = 0", "linear"),
        ([1, 2], "7 coefficients"),
    ]:
        with pytest.raises(ArgumentError, match=message):
            fit.t_test(bad)


def test_differences_across_quantiles_match_the_bootstrap():
    fits = lqmm("y ~ x + b + (1 | g)", data=clustered(clusters=150, rows=8), tau=[0.25, 0.75])
    boots = fits.bootstrap(R=150)
    change = boots[0.75].params - boots[0.25].params
    np.testing.assert_allclose(boots.results.difference(0.25, 0.75).std_error, change.std())
    difference = fits.difference(0.25, 0.75)
    np.testing.assert_allclose(difference.estimate, fits.params[0.75] - fits.params[0.25])
    np.testing.assert_allclose(difference.std_error, change.std(), rtol=0.25)
    assert fits.test_equal("x").pvalue == pytest.approx(difference.p_value["x"])
    assert fits.test_equal("Intercept").pvalue < 1e-6
