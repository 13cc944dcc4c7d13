"""The joint estimator under detection limits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ignoring_warnings, notes_of, record, skewed, slopes_of

from qmixed import ArgumentError, DataError, QmixedError, cross_validate, datasets, lqmm
from qmixed.estimators.errors.fitted_law import ErrorLaw
from qmixed.estimators.joint.fit import fit_first_step
from qmixed.estimators.joint.objective import JointObjective
from qmixed.estimators.joint.true_value import joint_loglike

FORMULA = "y ~ x + (1 | g)"
QUARTILES = [0.25, 0.5, 0.75]
DATA = skewed(clusters=80, rows=5, law=stats.norm()).assign(site=lambda d: d.g // 8)
BOTH = {"censor_below": -0.5, "censor_above": 2.2}


def test_the_likelihood_and_the_effects_against_brute_force():
    public = lqmm(FORMULA, DATA, **BOTH)
    fit = record(public)
    rows, u = fit.problem.rows, np.linspace(-8, 8, 2001)[:, None]

    def posterior(point):
        scale = np.exp(point.gamma @ rows.W)
        cdf, density = ErrorLaw.of(point.shape).below(
            (rows.y - point.location @ rows.X - u) / scale
        )
        terms = np.where(DATA.y <= -0.5, cdf, np.where(DATA.y >= 2.2, 1 - cdf, density / scale))
        return terms.reshape(-1, 80, 5).prod(-1) * stats.norm.pdf(u, 0, point.cov[0].item() ** 0.5)

    point = replace(fit.point, shape=np.array([0.3, 0.6]))
    expected = np.log(np.trapezoid(posterior(point), u.ravel(), axis=0)).sum()
    assert joint_loglike(fit.problem, fit.settings, point) == pytest.approx(expected, abs=1e-3)
    mass = posterior(fit.point)
    np.testing.assert_allclose(public.ranef().iloc[:, 0], u[:, 0] @ mass / mass.sum(0), atol=5e-3)


@pytest.mark.parametrize("terms", ["(x | g)", "(1 | site/g)"])
def test_the_gradient_against_differences(terms):
    with ignoring_warnings():
        fit = record(lqmm(f"y ~ x + {terms}", DATA, **BOTH))
    objective = JointObjective(fit.problem, fit.settings)
    theta = objective.theta(fit.point) + 0.1
    expected = slopes_of(lambda moved: objective.at(moved, 1e-11).value, theta)
    np.testing.assert_allclose(objective.at(theta, 1e-11).gradient, expected, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(("side", "share"), [("censor_below", 0.25), ("censor_above", 0.75)])
def test_a_quarter_censored_gives_the_fit_of_the_whole_data(side, share):
    data = skewed(clusters=4000, rows=5, spread=1)
    fits = lqmm(FORMULA, data, tau=QUARTILES, **{side: data.y.quantile(share)})
    whole = fits.update(**{side: None}, method="joint")
    np.testing.assert_allclose(fits.params, whole.params, atol=0.08)
    assert "25.0%" in str(fits.summary())


def test_viral_loads_against_lmec():
    """Its errors are normal, so step 1's law is held there."""
    loads = datasets.load_uti().dropna()
    loads["limit"] = loads.RNA.where(loads.RNAcens == 1)
    formula = "log10(RNA) ~ 0 + factor(Fup) + (1 | Patid)"
    model = record(lqmm(formula, loads, censor_below="limit", scale_formula="~ 1", fit=False))
    point = fit_first_step(JointObjective(model.problem, model.settings), normal=True)[1].point
    means = [3.619, 4.181, 4.256, 4.375, 4.582, 4.585, 4.693, 4.809]
    np.testing.assert_allclose(point.location, means, atol=0.01)
    np.testing.assert_allclose(
        [*np.exp(point.gamma), point.cov[0].item()], [0.584, 0.765], atol=0.01
    )


def test_whatever_was_typed_gives_one_fit():
    data = DATA.assign(y=50 * np.exp(DATA.y + 0.5))
    fits = [
        lqmm("log(y) ~ x + (1 | g)", data.assign(y=data.y.mask(data.y < 50, v)), censor_below=50)
        for v in (0, 25, 50)
    ]
    assert all(str(fit.summary()) == str(fits[0].summary()) for fit in fits)
    logged = lqmm(FORMULA, data.assign(y=np.log(data.y), low=np.log(50)), censor_below="low")
    np.testing.assert_allclose(fits[0].params, logged.params, atol=1e-6)


def test_a_limit_that_censors_nothing_gives_the_plain_fit():
    plain = lqmm(FORMULA, DATA, tau=0.2, method="joint")
    for limit in (-99, np.full(400, np.nan)):
        fit = plain.update(censor_below=limit)
        np.testing.assert_allclose(fit.tidy().iloc[:, 2:], plain.tidy().iloc[:, 2:], rtol=1e-9)


def test_units_and_row_order_change_nothing():
    plain = lqmm(FORMULA, DATA, tau=0.3, **BOTH)
    changed = DATA.assign(y=1e3 * DATA.y).sample(frac=1, random_state=0)
    other = lqmm(FORMULA, changed, tau=0.3, censor_below=-500, censor_above=2200)
    np.testing.assert_allclose(other.params / 1e3, plain.params, atol=1e-3)
    assert other.llf == pytest.approx(plain.llf - np.log(1e3) * DATA.y.between(-0.5, 2.2).sum())


def test_a_censored_row_is_a_bound_and_never_a_value():
    fit = lqmm(FORMULA, DATA, censor_below=-0.5)
    is_censored = DATA.y <= -0.5
    assert fit.residuals().isna().equals(is_censored.rename("residual"))
    placed = fit.centile()
    assert placed.z[is_censored].isna().all() and (placed.at_least[is_censored] == 0).all()
    low, at_limit, measured = (
        fit.forecast({"x": [0.5]}, history={"x": 0.5, "y": [value] * 4}).item()
        for value in (-9, -0.5, -0.4999)
    )
    assert low == at_limit < measured - 0.5
    typed = fit.update(data=DATA.assign(y=DATA.y.mask(is_censored, -9)))
    pd.testing.assert_frame_equal(cross_validate(typed, folds=2), cross_validate(fit, folds=2))
    assert fit.simulate().min() == -0.5
    marks = [len(points.get_offsets()) for points in fit.plot_fit().axes[0].collections]
    assert marks == [(~is_censored).sum(), is_censored.sum(), 0]


def test_a_column_of_limits_with_gaps_draws_as_a_full_one():
    is_censored = DATA.y <= -0.5
    data = DATA.assign(full=-0.5, gaps=np.where(is_censored, -0.5, np.nan), none=np.nan)
    mixed = is_censored.groupby(DATA.g).mean().sub(0.5).abs().idxmin()
    patient = data[data.g == mixed].assign(g=-1)
    full = lqmm(FORMULA, data, censor_below="full")
    gaps = lqmm(FORMULA, data, censor_below="gaps", censor_above="none")
    for draw in (lambda fit: fit.plot_fit(), lambda fit: fit.plot_forecast(history=patient)):
        expected, drawn = (draw(fit).axes[0].lines[0].get_xydata() for fit in (full, gaps))
        np.testing.assert_allclose(drawn, expected, atol=1e-6)


def test_a_quantile_beyond_the_limit_is_named():
    fits = lqmm(FORMULA, DATA, tau=[0.05, 0.5], censor_below=-0.5)
    assert "At tau = 0.05: The quantile lies mostly beyond the detection limit" in notes_of(fits)


@pytest.mark.parametrize(
    ("changes", "error", "cause"),
    [
        ({"method": "ep"}, ArgumentError, 'method="joint"'),
        ({"censor_above": -1}, DataError, "limits cross"),
        ({"censor_below": "text", "data": DATA.assign(text="low")}, DataError, "holds text"),
        ({"censor_below": DATA.y < 0}, QmixedError, "must hold the limit itself"),
        ({"censor_below": 99}, DataError, "Every value"),
        (
            {"fixed": "y ~ low + (1 | g)", "data": DATA.assign(low=DATA.y < -1)},
            DataError,
            "Every row with",
        ),
        ({"fixed": "I(-y) ~ x + (1 | g)"}, QmixedError, "does not rise"),
    ],
)
def test_refusals(changes, error, cause):
    with ignoring_warnings(), pytest.raises(error, match=cause):
        lqmm(**{"fixed": FORMULA, "data": DATA, "censor_below": -0.5} | changes)
