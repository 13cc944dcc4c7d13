"""Slopes, contrasts and averaged tests, against hand-built ones and finite differences."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.anova import anova_lm
from support import clustered, record

from qmixed import ArgumentError, DataError, datasets, lqm, lqm_counts, lqmm
from qmixed.design.queries.term_constraints import averaged_constraints

DATA = clustered(clusters=60).assign(
    p=lambda d: np.exp(2 * d.x),
    z=lambda d: np.exp(d.y / 4),
    h=lambda d: np.where(d.g % 3, "u", "v"),
    w=lambda d: 0.5 + d.g % 4,
)
COLUMNS = ["estimate", "std_error"]


def test_slopes_of_an_interaction_are_its_t_tests():
    fits = lqmm(
        "distance ~ age * Sex + (1 | Subject)", data=datasets.load_orthodont(), tau=[0.4, 0.6]
    )
    found = fits.slopes("age", by="Sex")
    assert [name for name in found if name != "Sex"] == list(fits.tidy())
    for fit in fits:
        by_hand = fit.t_test("age = 0, age + age:Sex[T.Male] = 0").summary_frame()
        np.testing.assert_allclose(found[found.tau == fit.tau][by_hand.columns], by_hand, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*outside a spline")
@pytest.mark.parametrize("back", [False, True])
@pytest.mark.parametrize("response", ["log(z)", "sqrt(z)", "I(log10(z + 2) * 3)"])
@pytest.mark.parametrize(
    "terms", ["poly(sqrt(p), 2) * b", "ns(log(p), 3) + b", "s(p)", "log(p):b + offset(log(p) / 9)"]
)
def test_slopes_against_finite_differences(terms, response, back):
    fit = lqm(f"{response} ~ {terms}", DATA, weights="w")
    rows, beta = (
        [DATA.assign(p=DATA.p * (1 + step)) for step in (-1e-6, 1e-6)],
        record(fit).point.beta,
    )

    def slope():
        low, high = (fit.predict(own, back_transform=back) for own in rows)
        return np.average((high - low) / (2e-6 * DATA.p), weights=DATA.w)

    found, centre, gradient = fit.slopes("p", back_transform=back), slope(), []
    for k, step in enumerate(1e-4 * fit.bse):
        beta[k] += step
        gradient.append((slope() - centre) / step)
        beta[k] -= step
    se = np.sqrt(gradient @ fit.cov_params().to_numpy() @ gradient)
    np.testing.assert_allclose(found[COLUMNS].iloc[0], [centre, se], rtol=2e-3)


def test_slopes_at_values_and_by_groups():
    fit = lqm("y ~ (x + I(x^2)) * h", DATA)
    b = fit.params
    at = fit.slopes("x", at={"x": [0, 2], "h": "u"})
    np.testing.assert_allclose(at.estimate, b["x"] + 2 * b["I(x^2)"] * np.array([0, 2]), rtol=1e-6)
    own = fit.slopes("x", by="h").set_index("h").estimate["u"]
    assert own == pytest.approx(b["x"] + 2 * b["I(x^2)"] * DATA.x[DATA.h == "u"].mean())
    assert fit.slopes("x", at=[0, 2]).x.tolist() == [0, 2]


def test_slopes_pass_over_jumps_and_name_what_has_none():
    fit = lqm("y ~ k + I(k > 4) + I((k >= 3) * 1.0) + pmax(k - 2, 0) + f", DATA)
    b = fit.params
    found = fit.slopes("k", at=[1, 2, 3, 4]).estimate
    np.testing.assert_allclose(
        found, b["k"] + b["pmax(k - 2, 0)"] * np.array([0, 0.5, 1, 1]), atol=1e-6
    )
    with pytest.raises(ArgumentError, match=r"contrasts\('f'\)"):
        fit.slopes("f")
    with pytest.raises(DataError, match="no finite slope at k = 0"):
        lqm("y ~ sqrt(k)", DATA).slopes("k", at=[0])


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_slopes_follow_the_units(unit):
    found = [lqm("y ~ bs(x, 4)", DATA.assign(x=(DATA.x + 2000) * u)).slopes("x") for u in (1, unit)]
    np.testing.assert_allclose(found[0][COLUMNS], found[1][COLUMNS] * unit, rtol=1e-4)


@pytest.mark.parametrize(("response", "rate"), [("log(z)", 1), ("log10(z / 5)", np.log(10))])
def test_contrasts_of_a_logged_response_are_ratios(response, rate):
    fit = lqmm(f"{response} ~ x + f + (1 | g)", data=DATA)
    plain, back = fit.contrasts("f"), fit.contrasts("f", back_transform=True)
    limits = ["estimate", "conf_low", "conf_high"]
    np.testing.assert_allclose(back.pairwise[limits], np.exp(rate * plain.pairwise[limits]))
    np.testing.assert_allclose(back.pairwise.p_value, plain.pairwise.p_value)
    levels = fit.predict({"x": DATA.x.mean(), "f": list("abc")}, back_transform=True)
    np.testing.assert_allclose(back.estimates.estimate, levels)
    assert back.pairwise.contrast[0] == "b / a" and back.pairwise.estimate[0] == pytest.approx(
        levels[1] / levels[0]
    )


def test_other_transforms_give_differences_and_counts_give_ratios():
    fit = lqm("sqrt(z) ~ h", DATA)
    a, b = fit.params
    gradient = np.array([2 * b, 2 * (a + b)])
    found = fit.contrasts("h", back_transform=True).pairwise[COLUMNS].iloc[0]
    np.testing.assert_allclose(
        found, [(a + b) ** 2 - a**2, np.sqrt(gradient @ fit.cov_params() @ gradient)]
    )
    counts = lqm_counts("y ~ trt", datasets.load_epil(), M=5)
    assert counts.contrasts("trt", back_transform=True).pairwise.estimate[0] == pytest.approx(
        np.exp(counts.params.iloc[1])
    )


def test_several_factors_against_a_control():
    fit = lqm("y ~ f * h", DATA)
    assert len(fit.contrasts(["f", "h"]).pairwise) == 15
    found = fit.contrasts(["f", "h"], control=("a", "u")).pairwise.set_index("contrast")
    by_hand = fit.t_test("f[T.b] + h[T.v] + f[T.b]:h[T.v] = 0").summary_frame()
    np.testing.assert_allclose(
        found.loc["b, v - a, u", COLUMNS].astype(float), by_hand[COLUMNS].iloc[0]
    )
    assert len(found) == 5
    with pytest.raises(ArgumentError, match="`control` is 'A'"):
        fit.contrasts("f", control="A")


def test_dunnett_against_scipy():
    """The normal model's information is least squares', up to n / (n - p)."""
    from qmixed.inference.core.multiplicity import adjust

    groups = [own.to_numpy() for _, own in DATA.y.groupby(np.arange(300) % 7 % 4)]
    expected, sizes = (
        stats.dunnett(*groups[1:], control=groups[0], random_state=0),
        np.array(list(map(len, groups))),
    )
    cov = np.diag(1 / sizes[1:]) + 1 / sizes[0]
    p, _ = adjust(expected.statistic, np.full(3, 296.0), cov, 4, 0.05, "dunnett")
    np.testing.assert_allclose(p, expected.pvalue, atol=2e-3)
    # Dunnett's (1964) table: three treatments, 20 degrees of freedom.
    assert adjust(np.ones(3), np.full(3, 20.0), np.eye(3) + 1, 4, 0.05, "dunnett")[
        1
    ] == pytest.approx(2.54, abs=0.005)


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
