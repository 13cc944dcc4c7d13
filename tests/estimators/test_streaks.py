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
    fit = record(lqmm(FORMULA, UNEVEN[UNEVEN.g < 20], time="t"))
    point = replace(fit.point, shape=np.array([0.3, 0.6]), nugget=np.array([0.2]))
    rows, u = fit.problem.rows, np.linspace(-8, 8, 3001)[:, None, None]
    scale = np.exp(point.gamma @ rows.W).reshape(20, 8)
    e = ((rows.y - point.location @ rows.X).reshape(20, 8) - u) / scale
    rho = point.correlation ** (0.2 + 0.8 * np.diff(rows.time.reshape(20, 8)))
    width = np.c_[np.ones(20), np.sqrt(1 - rho**2)]
    fresh = np.concatenate([e[..., :1], e[..., 1:] - rho * e[..., :-1]], axis=-1) / width
    density = ErrorLaw.of(point.shape).below(fresh)[1] / (width * scale)
    prior = stats.norm.pdf(u[:, 0], 0, point.cov[0].item() ** 0.5)
    expected = np.log(np.trapezoid(prior * density.prod(axis=-1), u.ravel(), axis=0)).sum()
    assert joint_loglike(fit.problem, fit.settings, point) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("terms", ["(x | g)", "(1 | site/g)"])
def test_the_gradient_against_differences(terms):
    with ignoring_warnings():
        fit = record(lqmm(f"y ~ x + {terms}", UNEVEN, time="t"))
    objective = JointObjective(fit.problem, fit.settings)
    theta = objective.theta(fit.point) + 0.1
    expected = slopes_of(lambda moved: objective(moved, 1e-11)[0], theta)
    np.testing.assert_allclose(objective(theta, 1e-11)[1], expected, rtol=1e-4, atol=1e-3)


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
    plain = fits.update(time=None, method="joint").params.iloc[0]
    assert plain[0.9] - plain[0.1] == pytest.approx(1.69 if rho else 2.56, abs=0.06)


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
        ({"censor_below": -1}, ArgumentError, "Leave `time` out"),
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
