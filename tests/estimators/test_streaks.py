"""The joint estimator with errors that run in streaks."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from support import ignoring_warnings, in_streaks, record, slopes_of

from qmixed import ArgumentError, DataError, DataWarning, datasets, lqmm, nlmm
from qmixed.estimators.errors.fitted_law import ErrorLaw
from qmixed.estimators.joint.first_step import FirstStep
from qmixed.estimators.joint.objective import JointObjective
from qmixed.estimators.joint.true_value import joint_loglike

FORMULA = "y ~ x + (1 | g)"
TAUS = [0.1, 0.5, 0.9]
DATA = in_streaks(people=80)
# Uneven gaps, and some rows that share a time.
UNEVEN = DATA.assign(t=np.array([0, 1, 1, 3, 4, 8, 9, 15])[DATA.t], site=DATA.g // 8)


def test_the_filtered_likelihood_against_brute_force():
    """Given the level, each surprise of a Kalman filter is a draw from the law."""
    fit = record(lqmm(FORMULA, DATA[(DATA.g < 20) & (DATA.t < 4)], time="t", scale_formula="~ 1"))
    changes = {"correlation": np.array([0.42]), "noise_share": np.array([0.3])}
    point = replace(fit.point, shape=np.array([0.8, 0.4]), **changes)
    lags = np.abs(np.arange(4) - np.arange(4)[:, None])
    root = np.exp(point.gamma[0]) * np.linalg.cholesky(0.7 * 0.6**lags + 0.3 * np.eye(4))
    u = np.linspace(-6, 6, 1201)
    r = (fit.problem.y - point.location @ fit.problem.X).reshape(20, 1, 4) - u[:, None]
    densities = ErrorLaw.of(point.shape).below(r @ np.linalg.inv(root).T)[1] / root.diagonal()
    prior = stats.norm.pdf(u, 0, point.cov[0].item() ** 0.5)
    expected = np.log(np.trapezoid(densities.prod(axis=-1) * prior, u)).sum()
    assert joint_loglike(fit.problem, fit.settings, point) == pytest.approx(expected, abs=0.005)


def test_the_latent_likelihood_against_brute_force():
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
    latent = replace(fit.settings, correlation="latent")
    assert joint_loglike(fit.problem, latent, point) == pytest.approx(expected, abs=0.03)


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


def test_with_normal_errors_and_no_noise_it_is_the_normal_model(monkeypatch):
    monkeypatch.setattr("qmixed.estimators.joint.coordinates.SERIAL_CENTRE", (0.0, -7.0))
    monkeypatch.setattr("qmixed.estimators.joint.coordinates.SERIAL_PRECISION", (0.04, 100))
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
    data = in_streaks(people=6000, rho=0.8)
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


def serial_trial(people, times, persistence, noise, seed=0):
    """Draw a level and errors of SD 1, with no effect of anything. ``persistence`` is by arm."""
    random = np.random.default_rng(seed)
    gaps = np.abs(np.subtract.outer(times, times))
    roots = [np.linalg.cholesky((1 - noise) * r**gaps + noise * (gaps == 0)) for r in persistence]
    e = [roots[k % 2] @ random.normal(size=len(times)) for k in range(people)]
    g, visit = np.divmod(np.arange(people * len(times)), len(times))
    y = 0.7 * random.normal(size=people)[g] + np.ravel(e)
    return pd.DataFrame({"g": g, "arm": g % 2, "visit": visit, "t": np.take(times, visit), "y": y})


def test_noise_at_uneven_visits_fakes_no_change_in_spread():
    data = serial_trial(2000, [0, 1, 2, 4, 12, 52], (0.95, 0.95), 0.4)
    fits = lqmm("y ~ factor(visit) + (1 | g)", data, tau=TAUS, time="t")
    np.testing.assert_allclose(fits.params[1:], 0, atol=0.12)
    assert expit(fits[0.5].serial_params.iloc[0, 1]) == pytest.approx(0.4, abs=0.05)


def test_arms_may_differ_in_their_streak():
    data = serial_trial(4000, range(6), (0.3, 0.7), 0)
    fits = lqmm("y ~ arm + (1 | g)", data, tau=TAUS, time="t")
    np.testing.assert_allclose(fits.params.loc["arm"], 0, atol=0.12)
    assert fits.update(scale_formula="~ 1")[0.5].llf < fits[0.5].llf - 50


def test_dropout_biases_step_two_unless_its_selection_is_taken_out():
    data = serial_trial(10_000, range(5), (0.7, 0.7), 0)
    leaves = (data.arm == 1) & (data.y > 1)
    data = data[leaves.groupby(data.g).cumsum() - leaves == 0]
    fit = lqmm("y ~ arm * t + (1 | g)", data, time="t")
    assert 4 * fit.params["arm:t"] == pytest.approx(0, abs=0.08)
    stored = record(fit)
    first = FirstStep(JointObjective(stored.problem, stored.settings), stored.point)
    units = first.objective.units
    assert 4 * (units.spread * units.X_map @ first.selection)[-1] < -0.2


def test_a_streak_leaves_the_level_to_the_person(monkeypatch):
    def width():
        call = {"data": datasets.load_oxboys(), "tau": [0.05, 0.95], "time": "age"}
        fits = lqmm("height ~ s(age) + (age | Subject)", **call)
        return np.ptp(fits.predict({"age": [0]}).to_numpy())

    assert width() < 6
    monkeypatch.setattr("qmixed.estimators.joint.coordinates.LEVEL_FIRST", 0)
    with ignoring_warnings():
        assert width() > 8


def test_new_rows_must_hold_the_fits_kind_of_time():
    data = DATA.assign(t=pd.period_range("2020-01-01", periods=8, freq="D")[DATA.t])
    fit = lqmm(FORMULA, data, time="t")
    assert fit.llf == pytest.approx(lqmm(FORMULA, DATA, time="t").llf, abs=1e-3)
    with pytest.raises(DataError, match="'t'"):
        fit.forecast(DATA[:1])
