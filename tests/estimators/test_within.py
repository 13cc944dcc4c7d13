"""Fixed effects: a level for each unit, however it relates to the covariates."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from support import ignoring_warnings, notes_of, record

from qmixed import (
    ArgumentError,
    DataError,
    DataWarning,
    FormulaError,
    ModelWarning,
    compare,
    cross_validate,
    datasets,
    lqm,
    lqmm,
    nlmm,
    table,
)
from qmixed.estimators.joint import within
from qmixed.estimators.joint.fit import fit_first_step

TAUS = [0.1, 0.5, 0.9]
FORMULA = "y ~ x | id"


def panel(units=150, rows=5, kappa=1, seed=0):
    """Draw the design of Machado and Santos Silva (2019)."""
    random = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(units * rows), rows)
    level = random.chisquare(1, units)[unit]
    x = (level + random.chisquare(1, len(unit))) / 2
    y = level + x + (1 + x + kappa * level) * random.normal(size=len(x))
    return pd.DataFrame({"id": unit, "year": year, "x": x, "y": y, "arm": unit % 2})


DATA = panel()


def test_slopes_are_unbiased_only_with_weighted_means(monkeypatch):
    data, truth = panel(6000, 4), 1 + stats.norm.ppf(TAUS)
    np.testing.assert_allclose(lqmm(FORMULA, data, tau=TAUS).params.loc["x"], truth, atol=0.16)
    monkeypatch.setattr(within, "_first_pass", lambda *_: np.zeros(0))
    assert np.abs(lqmm(FORMULA, data, tau=TAUS).params.loc["x"] - truth).max() > 0.16


def test_with_normal_errors_the_likelihood_is_that_of_the_differences():
    data = DATA.assign(y=DATA.x + DATA.id + np.random.default_rng(0).normal(size=750))
    fit = lqmm(FORMULA, data, scale_formula="~ 1")
    dummies = smf.ols("y ~ x + C(id)", data).fit()
    variance = dummies.ssr / 600
    expected = -300 * (np.log(2 * np.pi * variance) + 1) - 75 * np.log(5)
    assert fit.llf == pytest.approx(expected, abs=1.5)  # The law's two shapes gain about 1.
    assert fit.scale == pytest.approx(variance**0.5, rel=0.01)
    normal = fit_first_step(record(fit).inner[1].objective, normal=True)[0].parameters
    assert normal.beta[-1] == pytest.approx(dummies.params["x"], abs=0.02 * dummies.bse["x"])
    gaps = fit.predict(level=1) - dummies.fittedvalues
    assert np.sqrt(np.mean(gaps**2)) < 0.25 * (variance / 5) ** 0.5  # of a level's own error


@pytest.mark.parametrize("options", [{}, {"time": "year"}])
def test_a_units_constant_moves_only_its_level(options):
    shifts = 1e4 * np.random.default_rng(0).normal(size=150)
    moved = DATA.assign(y=DATA.y + shifts[DATA.id]).sample(frac=1, random_state=0)
    first, second = (lqmm(FORMULA, data, tau=0.9, **options) for data in (DATA, moved))
    assert second.params["x"] == pytest.approx(first.params["x"], abs=1e-5)
    assert second.bse["x"] == pytest.approx(first.bse["x"], rel=1e-3)
    assert second.params["Intercept"] - first.params["Intercept"] == pytest.approx(shifts.mean())
    levels = (second.ranef() - first.ranef()).Intercept
    np.testing.assert_allclose(levels, shifts - shifts.mean(), atol=1e-4)


def test_each_quantiles_levels_hold_the_units_own_width():
    data = panel(600, 12)
    fit = lqmm(FORMULA, data, tau=0.9)
    below = data.y < fit.predict(level=1)
    is_wide = data.groupby("id").x.transform("mean") > 1.2
    np.testing.assert_allclose(below.groupby(is_wide).mean(), 0.91, atol=0.03)
    assert fit.ranef().Intercept.mean() == pytest.approx(0, abs=1e-9)
    draws = fit.simulate(30).lt(fit.predict(level=1), axis=0).mean(axis=1)
    np.testing.assert_allclose(draws.groupby(is_wide).mean(), 0.9, atol=0.03)


@pytest.mark.parametrize("factors", ["id + year", "year + id", "id + factor(year)"])
def test_factors_after_a_bar_are_fitted_and_not_shown(factors):
    written_out = lqmm("y ~ x + factor(year) + (1 | id)", DATA, type="fixed")
    fit = lqmm(f"y ~ x | {factors}", DATA)
    np.testing.assert_allclose(fit.params, written_out.params)
    assert "[T.1]" in str(written_out.summary())
    assert "[T.1]" not in str(fit.summary()) + str(table(fit)) + repr(fit)
    wider = fit.update(". ~ . + I(x**2)")
    assert "I(x ** 2)" in wider.params and "[T.1]" not in str(wider.summary())
    mixed = lqmm("y ~ x + factor(year) + (1 | id)", DATA)
    np.testing.assert_allclose(fit.update(type="normal").params, mixed.params)


def test_what_the_levels_absorb_is_dropped_and_named():
    data = DATA.assign(age=DATA.year + DATA.id % 7)
    with pytest.warns(ModelWarning, match="'arm' never varies.*'age' is collinear"):
        fit = lqmm("y ~ x * arm + age | id + year", data)
    assert [name for name in fit.params.index if "year" not in name] == ["Intercept", "x", "x:arm"]
    slopes = fit.slopes("x", by="arm").estimate
    assert slopes.diff().iloc[1] == pytest.approx(fit.params["x:arm"])
    with pytest.raises(ArgumentError, match="by='arm'"):
        fit.contrasts("arm")


def test_units_with_one_row_are_counted():
    data = DATA[(DATA.id >= 7) | (DATA.year == 0)]
    with pytest.warns(DataWarning, match="7 id with one row"):
        fit = lqmm(FORMULA, data)
    assert "7 alone in their id" in str(fit.summary())
    np.testing.assert_allclose(fit.params, lqmm(FORMULA, DATA[DATA.id >= 7]).params)


def test_two_rows_give_the_median_only():
    pairs = panel(3000, 2, kappa=0)
    assert lqmm(FORMULA, pairs).params["x"] == pytest.approx(1, abs=0.15)
    with pytest.raises(DataError, match="not identified"):
        lqmm(FORMULA, pairs, tau=[0.5, 0.9])


def test_a_forecast_goes_by_the_units_own_rows():
    fit = lqmm(FORMULA, DATA, tau=0.9)
    record_of_one = DATA[DATA.id == 3].assign(id=-1)
    new = {"id": [-1], "x": [1.0]}
    low, high = (
        fit.forecast(new, history=record_of_one.assign(y=record_of_one.y + shift)).item()
        for shift in (0, 50)
    )
    assert high - low == pytest.approx(50, abs=0.01)
    assert low == pytest.approx(fit.forecast({"id": [3], "x": [1.0]}).item())
    for call in (fit.forecast, lambda rows: fit.predict(rows, level=1)):
        with pytest.raises(DataError, match="history"):
            call(new)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: lqmm("y ~ x + (x | id)", DATA, type="fixed"), ArgumentError, "no slopes"),
        (lambda: lqmm("y ~ x + (1 | arm/id)", DATA, type="fixed"), ArgumentError, "one factor"),
        (lambda: lqmm(FORMULA, DATA, censor_below=0), ArgumentError, "limits or bounds"),
        (lambda: lqmm(FORMULA, DATA, method="ep"), ArgumentError, "Leave `method` out"),
        (lambda: lqmm("y ~ arm | id", DATA), DataError, "No term varies"),
        (lambda: lqmm("y ~ x + 1 | id", DATA), FormulaError, "brackets"),
        (lambda: lqm(FORMULA, DATA), FormulaError, r"lqmm\('y ~ x \| id'"),
        (lambda: nlmm(FORMULA, DATA), FormulaError, "fixed effects"),
        (lambda: lqmm(FORMULA, DATA).predict(level="marginal"), ArgumentError, "quantile_effects"),
        (
            lambda: cross_validate(lqmm(FORMULA, DATA), holdout="clusters"),
            ArgumentError,
            'holdout="rows"',
        ),
        (
            lambda: compare(lqmm(FORMULA, DATA), lqmm("y ~ x + (1 | id)", DATA, method="joint")),
            ArgumentError,
            "cannot be ranked",
        ),
    ],
)
def test_refusals(call, error, words):
    with ignoring_warnings(), pytest.raises(error, match=words):
        call()


@pytest.mark.parametrize("options", [{}, {"method": "joint"}])
def test_a_blend_is_named_with_both_figures(options):
    wages = datasets.load_wagepan()
    fit = lqmm("lwage ~ union + (1 | nr)", wages, **options)
    means = wages.groupby("nr").transform("mean")
    inside = smf.ols("lwage ~ union", wages - means).fit().params["union"]
    between = smf.ols("lwage ~ union", means).fit().params["union"]
    facts = record(fit).model.cache["within and between"] if notes_of(fit) else None
    np.testing.assert_allclose([facts.within[0], facts.between[0]], [inside, between], atol=2e-3)
    assert f"{facts.within[0]:.3g} within each nr" in notes_of(fit)
    assert "blend" not in notes_of(fit.update(type="fixed"))


def test_leaving_after_a_high_value_is_no_blend():
    data = panel(600, 6, kappa=0).assign(x=0)
    data["y"] = data.year / 4 + np.random.default_rng(0).normal(size=(2, 3600))[0]
    data["y"] += 2 * np.random.default_rng(1).normal(size=600)[data.id]
    stays = (data.y < 2.5).groupby(data.id).shift(fill_value=True).groupby(data.id).cummin()
    assert "blend" not in notes_of(lqmm("y ~ year + (1 | id)", data[stays.astype(bool)]))


def test_dummies_for_small_units_name_the_call():
    with ignoring_warnings():
        notes = notes_of(lqm("y ~ x + factor(id)", DATA[DATA.id < 30]))
    assert '(1 | id) and type="fixed"' in notes


@pytest.mark.parametrize("rows", [2, 3, 5])
def test_a_fitted_row_is_judged_by_the_others_of_its_unit(rows):
    data = panel(150, rows, seed=3)
    fit = lqmm(FORMULA, data)
    z = fit.centile().z
    assert z.std() == pytest.approx(1, abs=0.1)
    stranger = data[data.id == 9].assign(id=-1)
    assert z[stranger.index[0]] == pytest.approx(
        fit.centile(stranger[:1], history=stranger[1:]).z.item(), abs=1e-4
    )
