"""Forecasts, centiles and centile charts."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import TESTS, clustered, ignoring_warnings, multilevel, read, record, skewed

from qmixed import ArgumentError, DataError, DataWarning, ModelWarning, load, lqm, lqmm
from qmixed.estimators.errors.fitted_law import ErrorLaw
from qmixed.inference.prediction.predictive import predictive
from qmixed.inference.prediction.records import Evidence
from qmixed.inference.prediction.records_in_time import read_records
from qmixed.inference.prediction.steadiness import Steadiness

TAUS = [0.05, 0.5, 0.95]
DATA = skewed(clusters=300, rows=5, spread=1)
PEOPLE = skewed(1, clusters=3000, rows=5, spread=1).assign(g=lambda d: d.g + 1000)
VISIT = PEOPLE.index % 5


@pytest.fixture(scope="module")
def fits():
    return lqmm("y ~ x + (1 | g)", data=DATA, tau=TAUS, method="joint")


def test_the_predictive_law_against_brute_force():
    fit = record(lqmm("y ~ x + (1 | g)", data=skewed(law=stats.logistic()), method="joint"))
    rows, point = fit.problem.rows.take(np.arange(4)), fit.point
    law, u, scale = ErrorLaw.of(point.shape), np.linspace(-8, 8, 4001), fit.error_model.scales(rows)
    cdf, density = law.below(((rows.y - point.location @ rows.X)[:, None] - u) / scale[:, None])
    posterior = stats.norm.pdf(u, 0, point.cov[0].item() ** 0.5) * density[:3].prod(axis=0)
    for observed in (3, 4):  # as a new row, and left out
        records = read_records(fit.settings, point, Evidence(rows, observed, np.array([3])))
        score = predictive(records, Steadiness()).score(rows.y[3:]).item()
        assert stats.norm.cdf(score) == pytest.approx(
            cdf[3] @ posterior / posterior.sum(), abs=2e-3
        )


@pytest.mark.parametrize("earlier", [0, 1, 4])
def test_new_people_get_standard_normal_scores(fits, earlier):
    with ignoring_warnings():  # Without a history their labels are unknown.
        centiles = fits.centile(PEOPLE[VISIT == 4], history=PEOPLE[earlier > VISIT])
    assert centiles.z.mean() == pytest.approx(0, abs=0.08) and centiles.z.std() == pytest.approx(
        1, abs=0.07
    )
    np.testing.assert_allclose(centiles.centile, 100 * stats.norm.cdf(centiles.z))


@pytest.mark.parametrize("raw", [False, True])
def test_centile_undoes_forecast_and_forecasts_never_cross(raw):
    data = DATA.assign(y=np.exp(DATA.y / 2)) if raw else DATA
    taus = [0.001, 0.05, 0.3, 0.31, 0.9, 0.999]
    with ignoring_warnings():
        fits = lqmm("y ~ x + (1 | g)", data=data, tau=taus, method="joint")
    new = pd.DataFrame({"x": [0.2, 0.9, 3.0, 0.5], "g": [0, 7, 7, 299]})
    forecasts = fits.forecast(new)
    assert (np.diff(forecasts, axis=1) > 0).all()
    for tau in taus:
        np.testing.assert_allclose(
            fits.centile(new.assign(y=forecasts[tau])).centile, 100 * tau, rtol=1e-5
        )


def test_history_stands_in_for_rows_of_the_fit(fits):
    person, new = DATA[DATA.g == 3], pd.DataFrame({"x": [0.1, 0.8]})
    expected = fits.forecast(new.assign(g=3))
    for rows, history in [
        (new.assign(g="new"), person.assign(g="new")),
        (new, person.drop(columns="g")),
        (new, person.assign(g="new")),
        (new.assign(g=3), person),  # not counted twice
    ]:
        np.testing.assert_allclose(fits.forecast(rows, history=history), expected, atol=1e-5)
    with pytest.warns(DataWarning, match="has g -1"):
        np.testing.assert_allclose(fits.forecast(new), fits.forecast(new.assign(g=-1)))
    assert fits[0.95].forecast(new).equals(fits.forecast(new)[0.95])


def test_rows_of_the_fit_are_left_out(fits):
    person = DATA[DATA.g == 3].assign(g="new")
    expected = fits.centile(person[:1], history=person[1:]).z.item()
    for centiles in (
        fits.centile(),
        fits.centile(DATA[::-1]),
        fits.centile(person, history=person),
    ):
        assert centiles.z[15] == pytest.approx(
            expected, abs=0.02
        )  # EP's cavity is an approximation


def test_missing_values_and_mismatches(fits):
    assert fits.forecast({"x": [None, 0.5]}).isna().all(axis=1).tolist() == [True, False]
    assert fits.centile({"x": [0.5], "y": [None]}).isna().all(axis=None)
    with pytest.warns(DataWarning, match="Left out 1 row"):
        fits.forecast({"x": [0.5]}, history={"x": [0, 1], "y": [1, None]})
    with pytest.warns(DataWarning, match="labels agree"):
        fits.forecast({"x": [0.5], "g": ["7a"]}, history={"x": [0], "y": [1], "g": ["7b"]})
    with pytest.raises(DataError, match="`history` has no column 'y'"):
        fits.forecast({"x": [0.5]}, history={"x": [0]})
    with pytest.raises(DataError, match="in both"):
        fits.forecast({"x": [0.5]}, history=PEOPLE[:10])


@pytest.mark.slow
@pytest.mark.parametrize("terms", ["(1 | school/seat)", "(1 | pupil) + (1 | item)"])
def test_several_factors(terms):
    data = multilevel(schools=60, rows=6)
    held = data.index % 6 == 5
    fits = lqmm(f"y ~ x + {terms}", data=data[~held], tau=[0.1, 0.9], method="joint")
    forecasts, y = fits.forecast(data[held]), data.y[held]
    assert np.mean((forecasts[0.1] < y) & (y < forecasts[0.9])) == pytest.approx(0.8, abs=0.06)
    assert np.diff(forecasts).mean() < 0.9 * np.diff(fits.forecast(data[["x"]])).mean()


def test_units_do_not_matter():
    data = DATA.assign(y=np.exp(DATA.y / 4))
    first, second = (
        lqmm("y ~ x + (1 | g)", data=d, method="joint").centile()
        for d in (data, data.assign(y=50 * data.y - 7))
    )
    np.testing.assert_allclose(first.z, second.z, atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    json.loads((TESTS / "reference" / "forecasts.json").read_text()),
    ids=lambda case: case["data"],
)
def test_held_out_rows_of_real_data(case):
    data, taus = read(case["data"]), np.array(case["tau"])
    model = {name: case[name] for name in ("fixed", "random", "group", "tau", "covariance")}
    with ignoring_warnings():
        centiles = pd.concat(
            lqmm(**model, data=data[data.fold != k], method="joint").forecast(data[data.fold == k])
            for k in range(5)
        )
    r = data.loc[centiles.index, [case["fixed"].split()[0]]].to_numpy() - centiles.to_numpy()
    ratios = np.mean(r * (taus - (r < 0)), axis=0) / case["loss"]["normal"]
    assert stats.gmean(ratios) < 1 and 0.86 < np.mean((r[:, 0] >= 0) & (r[:, -1] <= 0)) < 0.94


def test_other_estimators_name_the_call_that_works():
    for fit in (lqmm("y ~ x + (1 | g)", data=DATA), lqm("y ~ x", DATA)):
        for call in (fit.forecast, fit.centile, fit.plot_forecast):
            with pytest.raises(ArgumentError, match='method="joint"'):
                call()


def test_a_stored_fit_forecasts_alike(fits, tmp_path):
    fits.save(tmp_path / "fit")
    assert load(tmp_path / "fit").forecast(DATA[:9]).equals(fits.forecast(DATA[:9]))


def test_the_band_that_is_drawn_is_the_forecast(fits):
    panel = fits.plot_forecast(3, until=1.5).axes[0]
    assert panel.lines[0].get_ydata()[-1] == pytest.approx(
        fits[0.05].forecast({"x": 1.5, "g": 3}).item()
    )
    assert len(panel.collections[-1].get_offsets()) == 5
    with pytest.raises(TypeError, match="rows as `history=`"):
        fits.plot_forecast(DATA[:5])


def test_centile_chart():
    taus = [0.03, 0.1, 0.5, 0.9, 0.97]
    chart = lqm("y ~ s(x)", skewed(clusters=1500, law=stats.norm()), group="g", tau=taus)
    new = pd.DataFrame({"x": [0.3, 0.6]})
    for tau in taus:
        np.testing.assert_allclose(
            chart.centile(new.assign(y=chart[tau].predict(new))).centile, 100 * tau
        )
    z = np.array([-3, -0.6, 1.5, 3])
    with pytest.warns(ModelWarning, match="2 of 4 values lie beyond.*centile_chart"):
        np.testing.assert_allclose(chart.centile({"x": 0.5, "y": 0.5 + z * 2**0.5}).z, z, atol=0.15)
    panel = chart.plot_fit().axes[0]
    assert {text.get_text() for text in panel.texts} == {"3rd", "10th", "50th", "90th", "97th"}
    assert (np.diff([line.get_ydata() for line in panel.lines], axis=0) >= 0).all()


def test_points_belong_to_their_curves():
    data = clustered(clusters=100, rows=10, sd=4, slope_sd=0).assign(y=lambda d: d.y + 5 * d.b)
    fits = lqmm("y ~ x + b + (1 | g)", data=data, tau=[0.1, 0.9], method="joint")
    figure = fits.plot_fit("x")
    (x, y), lines = figure.axes[0].collections[0].get_offsets().T, figure.axes[0].lines
    low, high = (np.interp(x, *line.get_data()) for line in lines)
    assert np.mean((low < y) & (y < high)) == pytest.approx(0.8, abs=0.04)
    assert "cluster effects and the other covariates" in " ".join(figure.get_suptitle().split())


def test_miscalibrated_marginal_predictions_warn():
    data = skewed(law=stats.norm(0, 0.2), rows=10).assign(y=lambda d: np.exp(1.5 * d.y))
    with ignoring_warnings():
        fit = lqmm("y ~ x + (1 | g)", data=data, tau=0.05)
    with pytest.warns(ModelWarning, match=r'lqm\(..., group="g"\)'):
        fit.predict(level="marginal")
    assert (lqm("y ~ x", data, group="g", tau=0.05).residuals() < 0).mean() == pytest.approx(
        0.05, abs=0.002
    )
