"""Rubin's rules, against mice, mitml and statsmodels."""

from types import SimpleNamespace

import numpy as np
import pytest
from statsmodels.imputation.mice import MICE
from support import clustered

from qmixed import ArgumentError, ArgumentTypeError, ModelWarning, lqm, lqmm, pool
from qmixed.inference.core.imputation import combine, joint_test

ESTIMATES = np.array([[1.2, 1.5, 0.9, 1.35, 1.1], [0.3, 0.1, 0.5, 0.45, 0.2]]).T
DATA = clustered(clusters=60)
COPIES = [
    DATA.assign(x=DATA.x + (DATA.index % 4 == 0) * np.random.default_rng(seed).normal(size=300))
    for seed in range(5)
]
FITS = [lqmm("y ~ x + f + (1 | g)", data=imputed, tau=[0.4, 0.6]) for imputed in COPIES]


@pytest.mark.parametrize(
    ("complete", "df", "fmi"), [(27, 9.7368263, 0.4847341), (np.inf, 26.467466, 0.4302393)]
)
def test_against_mice(complete, df, fmi):
    """The figures are those of pool.scalar in mice 3.15."""
    covs = np.reshape([0.09, 0.11, 0.08, 0.1, 0.12], (5, 1, 1))
    pooled_figures = combine(ESTIMATES[:, :1], covs, np.array([complete]))
    np.testing.assert_allclose(
        [pooled_figure.item() for pooled_figure in pooled_figures],
        [1.21, 0.1636, df, fmi],
        rtol=1e-6,
    )


def test_the_joint_test_against_mitml():
    """The figures are those of its D1; with 40 complete df it uses Reiter's formula."""
    covs = np.tile([[0.1, 0.02], [0.02, 0.05]], (5, 1, 1))
    np.testing.assert_allclose(
        joint_test(ESTIMATES, covs, np.inf)[:3], [4.03733, 2, 18.56755], rtol=1e-6
    )
    assert joint_test(ESTIMATES, covs, 40).df_denom == pytest.approx(9.38, rel=0.05)


def test_against_statsmodels():
    mice = MICE.__new__(MICE)
    mice.results_list = [
        SimpleNamespace(
            _results=SimpleNamespace(
                params=at_tau.params.to_numpy(), cov_params=at_tau.cov_params().to_numpy, scale=1
            ),
            scale=1,
        )
        for at_tau in (fits[0.4] for fits in FITS)
    ]
    mice.exog_names, mice.endog_names, mice.model_class = list(FITS[0].params.index), "y", None
    expected, pooled = mice.combine(), pool(FITS)
    np.testing.assert_allclose(pooled.params[0.4], expected.params)
    np.testing.assert_allclose(pooled[0.4].cov_params(), expected.cov_params())
    assert pooled.tidy().fmi.tolist() == pooled.fmi.T.to_numpy().ravel().tolist()


def test_tests_agree_with_the_table():
    pooled = pool(fits[0.6] for fits in FITS)
    terms = pooled.wald_test_terms()
    np.testing.assert_allclose(terms.pvalue["x"], pooled.pvalues["x"])
    assert pooled.wald_test("f[T.b] = 0, f[T.c] = 0").pvalue == pytest.approx(terms.pvalue["f"])
    np.testing.assert_allclose(pooled.t_test("x = 1").conf_int()[0], pooled.conf_int().loc["x"])
    assert "over 5 imputations" in str(pooled.summary())
    with pytest.warns(ModelWarning, match="same estimates"):
        same = pool([FITS[0]] * 3)
    np.testing.assert_allclose(same.bse, FITS[0].bse)
    assert same.test_equal("x").statistic == pytest.approx(FITS[0].test_equal("x").statistic)


@pytest.mark.parametrize(
    ("changes", "what"),
    [
        ({"formula": ". ~ . - f"}, "coefficients"),
        ({"formula": "I(2 * y) ~ ."}, "response"),
        ({"tau": [0.4, 0.5]}, "tau"),
        ({"tau": 0.4}, "tau"),
        ({"method": "joint"}, "their"),
        ({"random": "~ x"}, "random effects"),
        ({"type": "skewed"}, "laws"),
    ],
)
def test_other_models_are_refused(changes, what):
    with pytest.raises(ArgumentError, match=what):
        pool([FITS[0], FITS[1].update(**changes)])


def test_bases_that_move_with_the_imputation_are_named():
    with pytest.warns(ModelWarning, match=r"ns\(x, 3\)"):
        pool([lqm("y ~ ns(x, 3)", imputed) for imputed in COPIES])
    assert pool([lqm("y ~ x + ns(k, 3)", imputed) for imputed in COPIES]).m == 5
    with pytest.raises(ArgumentTypeError, match="list of two or more"):
        pool(FITS[0])


def test_contrasts_slopes_and_predictions_follow_rubins_rules():
    pooled = pool(FITS)
    for answer, name in [
        (pooled.contrasts("f", adjust="none").pairwise.iloc[3], "f[T.b]"),
        (pooled.slopes("x").iloc[1], "x"),
    ]:
        row = pooled[0.6].tidy().set_index("term").loc[name]
        for column in ("tau", "estimate", "std_error", "p_value", "conf_low"):
            assert answer[column] == pytest.approx(row[column])
    band = pooled.predict_interval({"x": [0], "f": ["a"]})[0.6]
    np.testing.assert_allclose(band[["lower", "upper"]], pooled[0.6].conf_int()[:1])


def test_the_summary_does_not_depend_on_the_order_of_the_fits():
    random = np.random.default_rng(0)
    u, e = random.normal(size=60)[DATA.g], random.exponential(size=300) - 1
    tries = [DATA.assign(y=u + e), DATA.assign(y=u - e), DATA.assign(y=(u + e).clip(-1.5))]
    fits = [lqmm("y ~ (1 | g)", data, method="joint") for data in tries]
    text = str(pool(fits).summary())
    assert text == str(pool(fits[::-1]).summary()) == str(pool([*fits[1:], fits[0]]).summary())
    assert "In 1 of 3 imputations" in text and "strongly" not in str(pool(fits[:2]).summary())


def test_a_difference_between_quantiles_by_rubins_rules():
    each = [fits.difference(0.4, 0.6) for fits in FITS]
    estimates = np.array([table.estimate for table in each])
    within = np.mean([table.std_error**2 for table in each], axis=0)
    pooled = pool(FITS).difference(0.4, 0.6)
    np.testing.assert_allclose(pooled.estimate, estimates.mean(axis=0))
    np.testing.assert_allclose(pooled.std_error**2, within + 1.2 * estimates.var(axis=0, ddof=1))


def test_what_only_a_single_fit_has_names_the_way():
    with pytest.raises(AttributeError, match="Save each imputation's fit"):
        pool(FITS).save("pooled")
