"""The joint estimator with errors that run in streaks."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ignoring_warnings, in_streaks, record, slopes_of

from qmixed import ArgumentError, DataError, DataWarning, lqmm, nlmm
from qmixed.estimators.errors.fitted_law import ErrorLaw
from qmixed.estimators.joint.objective import JointObjective
from qmixed.estimators.joint.true_value import joint_loglike

FORMULA = "y ~ x + (1 | g)"
TAUS = [0.1, 0.5, 0.9]
DATA = in_streaks(people=80)
# Uneven gaps, and some rows that share a time.
UNEVEN = DATA.assign(t=np.array([0, 1, 1, 3, 4, 8, 9, 15])[DATA.t], site=DATA.g // 8)


def test_the_likelihood_against_brute_force():
    """The chain and the level are integrated on a grid, one row at a time."""
    fit = record(lqmm(FORMULA, DATA[(DATA.g < 20) & (DATA.t < 4)], time="t", scale_formula="~ 1"))
    changes = {"correlation": np.array([0.42]), "noise_share": np.array([0.3])}
    point = replace(fit.point, shape=np.array([0.8, 0.4]), **changes)
    law, scale, rho = ErrorLaw.of(point.shape), np.exp(point.gamma[0]), 0.6

    def density(e, sd):
        return law.below(e / sd)[1] / sd

    process, step = np.linspace(-7, 7, 281, retstep=True)
    moves = density(process - rho * process[:, None], np.sqrt(0.7 * (1 - rho**2))) * step
    u = np.linspace(-5, 5, 101)
    r = (fit.problem.y - point.location @ fit.problem.X).reshape(20, 4)
    mass = density(process, np.sqrt(0.7)) * step
    for j in range(4):
        noise = (r[:, j, None, None] - u[:, None]) / scale - process
        mass = (mass @ moves if j else mass) * density(noise, np.sqrt(0.3)) / scale
    prior = stats.norm.pdf(u, 0, point.cov[0].item() ** 0.5)
    expected = np.log(np.trapezoid(mass.sum(axis=-1) * prior, u)).sum()
    assert joint_loglike(fit.problem, fit.settings, point) == pytest.approx(expected, abs=0.03)


def test_with_a_normal_law_the_likelihood_is_that_of_dense_algebra():
    data = UNEVEN.assign(arm=UNEVEN.g % 2)
    fit = record(lqmm("y ~ x + arm + (1 | g)", data, time="t"))
    point = replace(fit.point, shape=np.array([9.0, 0.0]))
    rows, serial = fit.problem.rows, fit.error_model.serial
    rho, noise, size = serial.person(rows.W)
    scale, expected = np.exp(point.gamma @ rows.W), 0.0
    for of_person in np.arange(640).reshape(80, 8):
        k, t, s = of_person[0], rows.time[of_person], scale[of_person]
        errors = (1 - noise[k]) * rho[k] ** np.abs(t - t[:, None]) + noise[k] * np.eye(8)
        V = point.cov[0].item() * size[k] ** 2 + errors * np.outer(s, s)
        mean = point.location @ rows.X[:, of_person]
        expected += stats.multivariate_normal(mean, V).logpdf(rows.y[of_person])
    assert joint_loglike(fit.problem, fit.settings, point) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("terms", ["(x | g)", "(1 | site/g)"])
def test_the_gradient_against_differences(terms):
    with ignoring_warnings():
        fit = record(lqmm(f"y ~ x + {terms}", UNEVEN, time="t"))
    objective = JointObjective(fit.problem, fit.settings)
    theta = objective.theta(fit.point) + 0.1
    expected = slopes_of(lambda moved: objective.at(moved, 1e-11).value, theta)
    np.testing.assert_allclose(objective.at(theta, 1e-11).gradient, expected, rtol=1e-4, atol=1e-3)


def test_with_normal_errors_it_is_the_normal_model():
    data = in_streaks(people=400)
    joint = lqmm(FORMULA, data, time="t", scale_formula="~ 1")
    normal = nlmm(FORMULA, data, model="NN", correlation="ar1", time="t")
    assert joint.correlation == pytest.approx(normal.correlation, abs=0.01)
    assert joint.scale == pytest.approx(normal.scale, rel=0.02)
    errors = [fit.tidy("all").set_index("term").std_error["correlation"] for fit in (joint, normal)]
    assert errors[0] == pytest.approx(errors[1], rel=0.2)


@pytest.mark.parametrize("rho", [0, 0.8])
def test_outer_quantiles_are_unbiased(rho):
    data = in_streaks(people=3000, rho=rho)
    fits = lqmm("y ~ 1 + offset(x) + (1 | g)", data, tau=TAUS, time="t")
    assert fits.method == "joint"
    np.testing.assert_allclose(fits.params.iloc[0], stats.norm.ppf(TAUS), atol=0.1)
    # Without `time` the errors keep only their variance about each person's own mean.
    lags = np.abs(np.arange(8) - np.arange(8)[:, None])
    within = np.sqrt((1 - np.mean(float(rho) ** lags)) * 8 / 7)
    plain = fits.update(time=None).params.iloc[0]
    assert plain[0.9] - plain[0.1] == pytest.approx(2 * stats.norm.ppf(0.9) * within, abs=0.06)


def test_skewed_margins_do_not_pass_for_a_weaker_streak():
    data = in_streaks(people=1500, rho=0.8)
    law = stats.gamma(2, scale=0.5**0.5)
    data["y"] += law.ppf(stats.norm.cdf(data.e)) - data.e - data.x
    fits = lqmm("y ~ (1 | g)", data, tau=TAUS, time="t")
    np.testing.assert_allclose(fits.params.iloc[0], law.ppf(TAUS), atol=0.15)
    assert fits[0.5].correlation == pytest.approx(0.78, abs=0.05)


@pytest.mark.parametrize(
    "clock",
    [
        lambda t: 1e6 + 86400 * t,
        lambda t: pd.Timestamp("2020-03-01", tz="Europe/Oslo") + pd.to_timedelta(7 * t, "D"),
        lambda t: pd.to_timedelta(t, "h"),
        lambda t: (pd.Timestamp("2020-03-01") + pd.to_timedelta(t, "D")).dt.date,
    ],
)
def test_the_unit_the_row_order_and_the_labels_change_nothing(clock):
    plain = lqmm(FORMULA, UNEVEN, tau=0.9, time="t")
    changed = UNEVEN.assign(t=clock(UNEVEN.t), g=-UNEVEN.g).sample(frac=1, random_state=0)
    other = lqmm(FORMULA, changed, tau=0.9, time="t")
    np.testing.assert_allclose(other.params, plain.params, atol=1e-3)
    np.testing.assert_allclose(other.bse, plain.bse, rtol=1e-2)
    np.testing.assert_allclose(other.centile().z[UNEVEN.index], plain.centile().z, atol=5e-3)


def test_the_summary_and_the_plot_give_the_gap_in_the_columns_unit():
    fit = lqmm(FORMULA, in_streaks(people=600).assign(t=lambda d: 3 * d.t), time="t")
    assert f"correlation {fit.correlation:.2f} at the typical gap of 3 in t" in str(fit.summary())
    observed, expected, fitted = fit.plot_diagnostics().axes[-1].lines[:3]
    assert np.interp(3, *fitted.get_data()) == pytest.approx(fit.correlation, abs=0.01)
    assert observed.get_xdata()[0] == 3
    np.testing.assert_allclose(observed.get_ydata(), expected.get_ydata(), atol=0.12)


def test_simulated_responses_have_the_streaks():
    fit = lqmm(FORMULA, DATA, time="t", scale_formula="~ 1")
    draws = fit.simulate(400, conditional=True)
    noise = draws.sub(draws.mean(axis=1), axis=0).to_numpy()
    lagged = np.corrcoef(noise[DATA.t > 0].ravel(), noise[DATA.t < 7].ravel())[0, 1]
    assert lagged == pytest.approx(fit.correlation, abs=0.01)


def test_a_missing_time_follows_missing():
    data = DATA.assign(t=DATA.t.mask(DATA.index == 3))
    with pytest.warns(DataWarning, match="'t'"):
        assert lqmm(FORMULA, data, time="t").n_dropped == 1
    with pytest.raises(DataError, match="'t'"):
        lqmm(FORMULA, data, time="t", missing="raise")


@pytest.mark.parametrize(
    ("changes", "error", "remedy"),
    [
        ({"method": "ep"}, ArgumentError, 'method="joint"'),
        ({"nK": 7}, ArgumentError, "quadrature"),
        ({"fixed": "y ~ x + (1 | g) + (1 | t)"}, ArgumentError, "crossed"),
        ({"data": DATA.assign(t="week " + DATA.t.astype(str))}, DataError, "to_numeric"),
        ({"data": DATA.assign(t=DATA.g)}, DataError, "never differs"),
    ],
)
def test_refusals(changes, error, remedy):
    with ignoring_warnings(), pytest.raises(error, match=remedy):
        lqmm(**{"fixed": FORMULA, "data": DATA, "time": "t"} | changes)


def test_a_fresh_curvature_reaches_the_same_peak_sooner(monkeypatch):
    data = in_streaks(people=5000)
    fresh = lqmm(FORMULA, data, time="t")
    monkeypatch.setattr(JointObjective, "flattens", False)
    stale = lqmm(FORMULA, data, time="t")
    np.testing.assert_allclose(fresh.params, stale.params, atol=1e-4)
    assert fresh.optimization["evaluations"] < 0.8 * stale.optimization["evaluations"]
