"""Standard errors, and the tests that rest on them."""

import numpy as np
import oracle
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests
from support import clustered

from qmixed import ArgumentError, compare, datasets, lqm, lqmm, nlmm

DATA = clustered(clusters=40)


@pytest.fixture(scope="module")
def fit():
    return lqmm("y ~ x * f + b + (1 | g)", data=DATA, tau=0.4)


def test_information_and_sandwich_against_finite_differences():
    data = clustered(clusters=300)
    fit = lqmm("y ~ x + (1 | g)", data=data, tau=0.3)
    point = np.array([*fit.params, fit.cov_re.iloc[0, 0], fit.scale])

    def gradient(model, at):
        return oracle.finite_gradient(lambda t: model.loglike(t[:2], t[2], t[3]), at, 1e-4)

    bread = np.linalg.inv(-oracle.finite_gradient(lambda at: gradient(fit.model, at), point, 1e-3))
    np.testing.assert_allclose(
        fit.with_se("information").tidy("all").std_error, np.sqrt(np.diag(bread)), rtol=5e-3
    )

    def cluster(own, t):
        return oracle.grid_posterior(
            (own.y - t[0] - t[1] * own.x).to_numpy(),
            np.full((5, 1), t[2] ** 0.5),
            t[3],
            0.3,
            points=4001,
        )[0]

    scores = np.array(
        [
            oracle.finite_gradient(lambda t, own=own: cluster(own, t), point, 1e-2)
            for _, own in data.groupby("g")
        ]
    )
    ratio = fit.tidy("all").std_error / np.sqrt(np.diag(bread @ scores.T @ scores @ bread))
    assert ratio.between(0.98, 1.1).all()


def test_saem_empirical_information_nears_the_hessian_under_the_model():
    data = clustered(clusters=300, rows=4)
    data["y"] = lqmm("y ~ x + (1 | g)", data=data, tau=0.3).simulate()
    saem, exact = (
        lqmm("y ~ x + (1 | g)", data=data, tau=0.3, method=m).with_se("information")
        for m in ("saem", "exact")
    )
    assert "empirical information" in str(saem.summary())
    np.testing.assert_allclose(saem.bse, exact.bse, rtol=0.12)


def test_coverage_and_size_in_a_small_simulation():
    covered, rejected = [], []
    for seed in range(200):
        fits = lqmm("y ~ x + b + (1 | g)", data=clustered(seed, slope_sd=0), tau=[0.15, 0.5])
        limits = fits[0.15].conf_int().loc[["x", "b"]]
        covered.append((limits.lower < 1) & (limits.upper > 1))
        rejected.append([fits.test_equal().pvalue, fits[0.5].spread_test().pvalue["all terms"]])
    assert np.all(np.abs(np.mean(covered, axis=0) - 0.95) < 0.04)
    assert np.all(np.abs(np.mean(np.less(rejected, 0.1), axis=0) - 0.1) < 0.06)


def test_many_within_terms_do_not_use_up_the_clusters():
    data = clustered(clusters=10, rows=60, slope_sd=0)
    fit = lqmm("y ~ factor(k) + f + x + (1 | g)", data=data)
    assert fit.df_resid == 8
    assert np.linalg.eigvalsh(fit.cov_params())[0] > 0
    assert 0.03 < fit.bse["x"] < 0.1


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


def test_contrasts(fit):
    found = fit.contrasts("f")
    np.testing.assert_allclose(
        found.estimates.estimate, [fit.predict(DATA.assign(f=level)).mean() for level in "abc"]
    )
    raw = fit.contrasts("f", adjust="none").pairwise
    np.testing.assert_allclose(found.pairwise.p_value, multipletests(raw.p_value, method="holm")[1])
    tukey = fit.contrasts("f", adjust="tukey").pairwise
    assert (raw.conf_high < tukey.conf_high).all() and (
        tukey.conf_high < found.pairwise.conf_high
    ).all()
    at_two = fit.contrasts("f", by="x", at={"x": [0, 2]}, adjust="none").pairwise.iloc[3]
    expected = fit.t_test("f[T.b] + 2 * x:f[T.b]")
    assert (at_two.x, at_two.contrast) == (2, "b - a")
    np.testing.assert_allclose(
        [at_two.estimate, at_two.p_value], [*expected.effect, *expected.pvalue]
    )


def test_differences_across_quantiles_match_the_bootstrap():
    fits = lqmm("y ~ x + b + (1 | g)", data=clustered(clusters=150, rows=8), tau=[0.25, 0.75])
    boots = fits.bootstrap(R=150)
    change = boots[0.75].params - boots[0.25].params
    np.testing.assert_allclose(boots.results.difference(0.25, 0.75).std_error, change.std())
    found = fits.difference(0.25, 0.75)
    np.testing.assert_allclose(found.estimate, fits.params[0.75] - fits.params[0.25])
    np.testing.assert_allclose(found.std_error, change.std(), rtol=0.25)
    assert fits.test_equal("x").pvalue == pytest.approx(found.p_value["x"])
    assert fits.test_equal("Intercept").pvalue < 1e-6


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
