"""Penalised smooth terms."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from support import skewed

from qmixed import ArgumentError, FormulaError, load, lqm, lqmm
from qmixed.check_loss import check_loss
from qmixed.design.expressions.smooths import smooth
from qmixed.estimators.independent.linear_program import solve_quantile

GRID = pd.DataFrame({"x": np.linspace(0.02, 0.98, 49)})
FITS = {
    "lqm": lambda terms, data: lqm(f"y ~ {terms}", data, group="g"),
    "default": lambda terms, data: lqmm(f"y ~ {terms} + (1 | g)", data=data),
    "joint": lambda terms, data: lqmm(f"y ~ {terms} + (1 | g)", data=data, method="joint"),
}
each_fit = pytest.mark.parametrize("fit", FITS.values(), ids=FITS)


def wave(x):
    return np.sin(3 * np.pi * x)


def curved(curve=wave, seed=0, sd=0.7):
    random = np.random.default_rng(seed)
    g, x = np.repeat(np.arange(100), 6), random.uniform(size=600)
    y = curve(x) + sd * random.normal(size=100)[g] + 0.5 * random.normal(size=600)
    return pd.DataFrame({"g": g, "x": x, "y": y, "sex": np.where(g % 2, "M", "F")})


def test_the_penalty_is_the_integrated_squared_second_derivative():
    state, x = {}, np.random.default_rng(0).exponential(size=200)
    smooth(state, x, k=7)
    grid, step = np.linspace(x.min(), x.max(), 20001, retstep=True)
    bend = np.diff(smooth(state, grid), 2, axis=0) / step**2
    roughness = bend.T @ bend
    np.testing.assert_allclose(roughness / roughness[1, 1], np.diag([0, 1, 1, 1, 1, 1]), atol=1e-3)


def test_the_penalised_program_against_a_general_optimiser():
    random = np.random.default_rng(0)
    X, y, P = random.normal(size=(3, 40)), random.normal(size=40) + 1, np.diag([0, 5.0, 20])
    w = random.uniform(1, 3, 40)

    def loss(beta):
        return w @ check_loss(y - beta @ X, 0.3) + beta @ P @ beta / 2

    coefficients = solve_quantile(X, y, 0.3, w, penalty=P)[0]

    def smooth_form(v):  # β, and the residuals' positive parts
        return w @ (v[3:] - 0.7 * (y - v[:3] @ X)) + v[:3] @ P @ v[:3] / 2

    above = {"type": "ineq", "fun": lambda v: np.r_[v[3:], v[3:] - y + v[:3] @ X]}
    best = optimize.minimize(
        smooth_form, np.r_[0, 0, 0, np.abs(y)], method="SLSQP", constraints=above, tol=1e-12
    )
    assert loss(coefficients) == pytest.approx(best.fun, abs=1e-7)
    np.testing.assert_allclose(coefficients, best.x[:3], atol=1e-5)


@each_fit
@pytest.mark.parametrize("sd", [0, 0.7])
def test_a_wave_is_found_and_covered(fit, sd):
    fits = [fit("s(x)", curved(seed=seed, sd=sd)) for seed in range(5)]
    bands = pd.concat(
        [smooth_fit.predict_interval(GRID).assign(truth=wave(GRID.x)) for smooth_fit in fits]
    )
    assert np.sqrt(np.mean((bands.prediction - bands.truth) ** 2)) < 0.16
    assert bands.truth.between(bands.lower, bands.upper).mean() > 0.88
    assert all(
        smooth_fit.converged and smooth_fit.wald_test_terms().pvalue["s(x)"] < 1e-6
        for smooth_fit in fits
    )


@each_fit
def test_a_line_stays_nearly_a_line(fit):
    edf = [fit("s(x)", curved(lambda x: x, seed)).smooth_terms().edf.item() for seed in range(7)]
    assert 1 <= np.median(edf) < 2.2


@each_fit
def test_units_and_row_order_do_not_matter(fit):
    data = curved()
    other = fit("s(x)", data[::-1].assign(x=lambda d: 365 * d.x + 2000, y=lambda d: 100 * d.y))
    np.testing.assert_allclose(
        other.predict().sort_index() / 100, fit("s(x)", data).predict(), atol=5e-3
    )


@each_fit
def test_a_curve_for_each_level_with_summary_plot_and_storage(fit, tmp_path):
    data = curved().assign(y=lambda d: d.y + (d.sex == "M") * (3 - wave(d.x)))
    by_sex = fit("s(x, by=sex, k=9)", data)
    assert by_sex.smooth_terms().edf.diff().iloc[1] < -3
    np.testing.assert_allclose(by_sex.predict(GRID.assign(sex="M")), 3, atol=0.45)
    assert str(by_sex.summary()).count("\ns(x, by=sex, k=9)[") == 2
    assert len(by_sex.plot().axes[-1].collections) == 1
    by_sex.save(tmp_path / "fit")
    assert load(tmp_path / "fit").predict_interval(data).equals(by_sex.predict_interval(data))
    assert by_sex.bootstrap(R=3).n_failed == 0


def test_a_line_that_is_there_already_is_shared():
    data = curved()
    np.testing.assert_allclose(
        lqm("y ~ x + s(x)", data).predict(), lqm("y ~ s(x)", data).predict(), atol=1e-3
    )


@each_fit
def test_levels_with_ranges_of_their_own_each_get_a_whole_curve(fit):
    data = curved(lambda x: 2 * wave(x)).assign(x=lambda d: d.x + 5 * (d.sex == "M"))
    by_sex = fit("s(x, by=sex)", data)
    for sex, shift in (("F", 0), ("M", 5)):
        errors = by_sex.predict(GRID.assign(x=GRID.x + shift, sex=sex)) - 2 * wave(GRID.x)
        assert errors.std() < 0.2
    assert by_sex.converged


def test_each_level_is_drawn_about_its_own_average():
    data = curved(lambda x: 2 * wave(x)).assign(x=lambda d: d.x + 5 * (d.sex == "M"))
    for panel, shift in zip(lqm("y ~ s(x, by=sex)", data).plot().axes[-2:], (0, 5), strict=True):
        x, drawn = panel.lines[0].get_data()
        truth = 2 * wave(x - shift)
        np.testing.assert_allclose(drawn, truth - truth.mean(), atol=0.6)


@pytest.mark.parametrize("seed", range(4))
def test_a_joint_fit_survives_a_penalty_that_turns_stiff(seed):
    """The search for a straight line starts from a wiggly curve, over a long-tailed x."""
    data = curved(lambda x: 0 * x, seed, sd=0).head(120)
    data["x"] = np.random.default_rng(seed).lognormal(0, 1.5, 120)
    by_sex = lqmm("y ~ s(x, by=sex) + (1 | g)", data=data, method="joint")
    assert by_sex.converged and np.isfinite(by_sex.bse).all()
    assert by_sex.predict().abs().median() < 0.2


def test_a_basis_that_is_too_small_says_so_and_more_helps():
    data = curved(lambda x: 3 * np.sin(6 * np.pi * x))
    assert "k=16" in " ".join(lqm("y ~ s(x, k=8)", data).summary().notes)
    assert not lqm("y ~ s(x, k=32)", data).summary().notes


def test_refusals_point_to_ns():
    for options in ({"nK": 7}, {"method": "saem"}):
        with pytest.raises(ArgumentError, match=r"ns\("):
            lqmm("y ~ s(x) + (1 | g)", data=skewed(), **options)
    for terms in ("s(x):sex + (1 | g)", "x + (s(x) | g)", "I(2 * s(x)) + (1 | g)"):
        with pytest.raises(FormulaError, match=r"ns\("):
            lqmm(f"y ~ {terms}", data=curved())
