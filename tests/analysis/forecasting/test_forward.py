"""Forecasts forward in time, and for people who differ in steadiness."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ignoring_warnings, in_streaks, record

from qmixed import ArgumentError, DataError, cross_validate, datasets, lqmm
from qmixed.estimators.errors.fitted_law import ErrorLaw
from qmixed.inference.prediction.predictive import predictive
from qmixed.inference.prediction.records import Evidence
from qmixed.inference.prediction.records_in_time import read_records
from qmixed.inference.prediction.steadiness import Steadiness

FORMULA = "y ~ x + (1 | g)"
BAND = [0.05, 0.95]


def inside(fits, new, **options):
    band = fits.forecast(new, **options)
    return new.y.between(band[0.05], band[0.95])


@pytest.mark.parametrize("steadiness", [Steadiness(), Steadiness(-0.1, 0.5)])
def test_the_next_rows_law_against_brute_force(steadiness):
    fit = record(lqmm(FORMULA, in_streaks(), time="t"))
    # Without noise the errors are a Markov chain, so one integral over the level is exact.
    point = replace(fit.point, noise_share=np.array([1e-9]))
    rows = fit.problem.rows.take(np.arange(5))
    law, rho = ErrorLaw.of(point.shape), point.correlation[0]
    u, factor = np.linspace(-8, 8, 2001)[:, None], steadiness.factors[:, None, None]
    e = (rows.y - point.location @ rows.X - u) / fit.error_model.scales(rows)
    width = factor * np.r_[1, np.full(4, np.sqrt(1 - rho**2))]
    cdf, density = law.below((e - rho * np.c_[0 * u, e[:, :-1]]) / width)
    posterior = (density / width)[..., :4].prod(axis=-1) * np.exp(steadiness.log_weights)[:, None]
    posterior *= stats.norm.pdf(u.T, 0, point.cov[0].item() ** 0.5)
    records = read_records(fit.settings, point, Evidence(rows, 4, np.array([4])))
    z = predictive(records, steadiness).score(rows.y[4:]).item()
    assert stats.norm.cdf(z) == pytest.approx(np.average(cdf[..., 4], weights=posterior), abs=3e-3)


def test_the_band_holds_near_and_far_and_widens_with_the_gap():
    data = in_streaks(people=3300, rows=13, rho=0.8)
    fits = lqmm(FORMULA, data.query("g < 300 and t < 8"), tau=BAND, time="t")
    past, new = data.query("g >= 300 and t < 8"), data.query("g >= 300 and t >= 8")
    held = inside(fits, new, history=past).groupby(new.t).mean()
    np.testing.assert_allclose(held[[8, 12]], 0.9, atol=0.025)
    band = fits.forecast(new, history=past)
    assert (band[0.95] - band[0.05]).groupby(new.t).mean().is_monotonic_increasing


@pytest.mark.parametrize("time", [None, "t"])
def test_each_third_of_people_gets_its_own_width(time):
    data = in_streaks(people=1500, rows=17, rho=0.5 if time else 0, log_sd=0.5)
    fits = lqmm(FORMULA, data[data.t < 16], tau=BAND, method="joint", time=time)
    new = data[data.t == 16]
    np.testing.assert_allclose(
        inside(fits, new).groupby(pd.qcut(new.s, 3, labels=False)).mean(), 0.9, atol=0.05
    )


@pytest.mark.slow
def test_small_studies_allow_for_the_error_of_their_parameters():
    others = in_streaks(100, people=300, rows=5, rho=0.5).assign(g=lambda d: d.g + 100)
    new, past = others[others.t == 4], others[others.t < 4]
    with ignoring_warnings():
        studies = [lqmm(FORMULA, in_streaks(k, 12, 4, 0.5), tau=BAND, time="t") for k in range(30)]
    held = np.mean([inside(fits, new, history=past).mean() for fits in studies])
    assert held == pytest.approx(0.9, abs=0.025)


def test_a_band_keeps_its_width_beyond_the_largest_response(orthodont):
    fits = lqmm("distance ~ age + (1 | Subject)", orthodont, tau=BAND, method="joint")
    band = fits.forecast({"age": np.arange(8, 20, 0.5), "Subject": "M10"})
    assert band[0.05].max() > orthodont.distance.max()
    width = band[0.95] - band[0.05]
    assert width.min() > 0.95 * width[0] and np.abs(np.diff(band, 2, axis=0)).max() < 0.02


@pytest.mark.parametrize("time", [None, "t"])
def test_future_against_a_back_test_by_hand(time):
    data = in_streaks(people=30, rows=4).assign(fold=lambda d: d.g % 2)
    errors = []
    for k, held in data.groupby("fold"):
        fit = lqmm(FORMULA, data[data.fold != k], tau=0.8, method="joint", time=time)
        for t in (1, 2, 3):
            new = held[held.t == t]
            errors += list(new.y - fit.forecast(new, history=held[held.t < t]))
    r = np.array(errors)
    scores = cross_validate(fit.update(data=data), holdout="future", folds="fold", time="t")
    expected = [np.mean(r * (0.8 - (r < 0))), np.mean(r < 0)]
    np.testing.assert_allclose(scores[["loss", "below"]].iloc[0], expected, rtol=1e-4)


def test_future_compares_fits_with_and_without_streaks():
    timed = lqmm(FORMULA, in_streaks(rho=0.8, people=100), time="t")
    plain = timed.update(time=None, method="joint")
    scores = cross_validate({"plain": plain, "timed": timed}, holdout="future", folds=2)
    assert scores.excess[0] > 3 * scores.excess_se[0]
    with pytest.raises(ArgumentError, match="Name its column in `time`"):
        cross_validate(plain, holdout="future")
    with pytest.raises(ArgumentError, match='method="joint"'):
        cross_validate(plain.update(method="ep"), holdout="future", time="t")
    with pytest.raises(DataError, match="differs within a cluster"):
        cross_validate(timed, holdout="future", folds="t")


def test_a_record_in_time_is_scored_from_its_earlier_rows_alone():
    sleep = datasets.load_sleepstudy()
    fit = lqmm("Reaction ~ Days + (Days | Subject)", sleep, time="Days")
    rows = sleep[sleep.Subject == 308].assign(Subject=1)
    expected = fit.centile(rows[4:5], history=rows[:4]).z.item()
    assert fit.centile(rows, history=rows).z.iloc[4] == pytest.approx(expected)
    assert fit.centile().z.iloc[4] == pytest.approx(expected)


def test_the_next_rows_law_with_noise_against_the_normal_model():
    fit = record(lqmm(FORMULA, in_streaks(), time="t", scale_formula="~ 1"))
    point = replace(fit.point, shape=np.array([9.0, 0.0]), noise_share=np.array([0.3]))
    rows = fit.problem.rows.take(np.array([0, 1, 3, 4, 7]))
    lags = np.abs(rows.time - rows.time[:, None])
    errors = 0.7 * (point.correlation / 0.7) ** lags + 0.3 * np.eye(5)
    V = point.cov[0].item() + np.exp(2 * point.gamma) * errors
    r = rows.y - point.location @ rows.X
    gain = np.linalg.solve(V[:4, :4], V[:4, 4])
    expected = (r[4] - gain @ r[:4]) / np.sqrt(V[4, 4] - gain @ V[:4, 4])
    records = read_records(fit.settings, point, Evidence(rows, 4, np.array([4])))
    z = predictive(records, Steadiness()).score(rows.y[4:]).item()
    assert z == pytest.approx(expected, abs=1e-3)
