"""What s() means beside other terms."""

import re

import numpy as np
import pandas as pd
import pytest

from qmixed import DataWarning, FormulaError, ModelWarning, lqm, pool

RANDOM = np.random.default_rng(1)
DATA = pd.DataFrame({"x": RANDOM.uniform(0, 10, 900), "site": RANDOM.integers(1, 4, 900)})
DATA = DATA.assign(
    g=np.array(list("?ABC"))[DATA.site], month=RANDOM.integers(1, 13, 900), z=RANDOM.random(900)
)
DATA["y"] = np.sin(DATA.x) + (DATA.g == "C") * 0.5 * (DATA.x - 5) + RANDOM.normal(0, 0.5, 900)


@pytest.mark.parametrize("by", ["ordered(g)", "g"])
def test_beside_a_shared_curve_the_others_are_differences_from_the_first(by):
    tests = lqm(f"y ~ g + s(x) + s(x, by={by})", DATA).smooth_terms().pvalue
    assert tests.index.tolist() == ["s(x)", f"s(x, by={by})[B]", f"s(x, by={by})[C]"]
    assert tests.iloc[1] > 0.05 and tests.iloc[2] < 1e-4


def short_level(seed):
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"g": random.choice(["A", "B"], 600)})
    data["x"] = random.uniform(0, np.where(data.g == "A", 20, 6))
    return data.assign(y=10 * (1 - np.exp(-data.x / 4)) + random.normal(0, 0.5, 600))


def test_each_level_has_its_range():
    fit = lqm("y ~ s(x, by=g)", short_level(0))
    assert fit.predict({"x": [18, 6], "g": ["A", "B"]}).tolist() == pytest.approx(
        [9.9, 7.8], abs=0.3
    )
    with pytest.warns(DataWarning, match="level 'B'"):
        fit.predict({"x": [18], "g": ["B"]})
    compared = fit.contrasts("g")
    assert compared.pairwise.estimate.item() == pytest.approx(fit.params["g[T.B]"], abs=1e-6)
    assert "curve reaches" in compared.estimates.attrs["note"]


@pytest.mark.slow
def test_a_group_effect_rests_on_no_extrapolation():
    rejected = [lqm("y ~ s(x, by=g)", short_level(k)).pvalues["g[T.B]"] < 0.05 for k in range(60)]
    assert np.mean(rejected) <= 0.1


def test_levels_that_share_no_range_are_named():
    fit = lqm("y ~ s(x, by=g)", DATA.assign(x=DATA.x + 20 * DATA.site))
    assert "no range in common" in " ".join(fit.summary().notes)


def test_a_code_is_a_factor_however_many_values_it_has():
    expected = lqm("y ~ s(x, by=g)", DATA).predict()
    np.testing.assert_allclose(
        lqm("y ~ factor(site) + s(x, by=site)", DATA).predict(), expected, atol=1e-5
    )
    with pytest.warns(ModelWarning, match=r"by=factor\(site\)"):
        np.testing.assert_allclose(lqm("y ~ s(x, by=site)", DATA).predict(), expected, atol=1e-5)
    with pytest.warns(ModelWarning, match="a measurement that multiplies"):
        beside_a_slope = lqm("y ~ site + s(x, by=site)", DATA)
    np.testing.assert_allclose(
        lqm("y ~ s(x, by=I(site))", DATA).predict(), beside_a_slope.predict()
    )


@pytest.mark.parametrize(
    ("term", "remedy"),
    [
        ("s(x, z)", "ns(x, 3) * ns(z, 3)"),
        ("te(x, z)", "ns(x, 3) * ns(z, 3)"),
        ("s(x, g, bs='fs')", "s(x, by=g)"),
        ("s(x, g)", "s(x, by=g)"),
        ("s(x, bs='ps')", "s(x)"),
        ("s(x, fx=TRUE)", "ns(x, df=4)"),
        *[
            (term, "cc(month, df=5, constraints='center', lower_bound=0.5, upper_bound=12.5)")
            for term in ("s(month, bs='cc')", "cc(month, df=5)", "cc(month, df=5, period=12)")
        ],
    ],
)
def test_other_spellings_name_a_call_that_works(term, remedy):
    with pytest.raises(FormulaError, match=re.escape(remedy)):
        lqm(f"y ~ {term}", DATA)
    assert lqm(f"y ~ {remedy}", DATA).converged


def test_random_effects_as_a_smooth_name_the_bar():
    with pytest.raises(FormulaError, match=r"\(1 \| g\)"):
        lqm("y ~ s(g, bs='re')", DATA)


def test_smooths_are_pooled_by_their_heights():
    hidden = np.random.default_rng(0).normal(0, 0.3, (4, 900)) * (DATA.index % 5 == 0)
    fits = [lqm("y ~ s(x) + s(z) + g", DATA.assign(x=DATA.x + noise)) for noise in hidden]
    pooled, new = pool(fits), {"x": [1.0, 5.0], "z": 0.5, "g": "A"}
    np.testing.assert_allclose(
        pooled.predict(new), np.mean([fit.predict(new) for fit in fits], axis=0)
    )
    tests = pooled.smooth_terms()
    assert tests.pvalue["s(x)"] < 1e-4 and tests.pvalue["s(z)"] > 0.05
    assert "s(x)[1]" not in str(pooled.summary()) and "heights" in str(pooled.summary())
