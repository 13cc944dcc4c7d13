"""Centile charts, against the laws that their data were drawn from."""

import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import TESTS, children, ignoring_warnings, notes_of, read, weight_at

from qmixed import (
    ConvergenceWarning,
    DataWarning,
    QmixedError,
    QmixedWarning,
    centile_chart,
    cross_validate,
    load,
    lqm,
)
from qmixed.check_loss import check_loss

FORMULA = "y ~ s(age)"
DATA = children()
NEW = pd.DataFrame({"age": [0.2, 3, 16], "y": [5.0, 20, 45]})


def bmi_at(z, age):
    return (15 + 0.3 * age) * np.maximum(1 - 0.18 * z, 0.05) ** (-1 / 1.5)


@pytest.fixture(scope="module")
def chart():
    return centile_chart(FORMULA, DATA)


@pytest.fixture(scope="module")
def by_sex():
    data = children(rows=6000).assign(sex=["f", "m"] * 3000)
    girls = weight_at(1.3 * data.z, data.age) * (0.95 + 0.05 * np.sin(data.age / 3))
    data["y"] = data.y.mask(data.sex == "f", girls)
    return data, centile_chart("y ~ sex + s(age, by=sex)", data)


def test_the_infant_spurt_is_found(chart):
    assert abs(chart.centile({"age": [2 / 52], "y": [weight_at(0, 2 / 52)]}).z.item()) < 0.6
    assert np.std(chart.centile().z - DATA.z) < 0.12
    assert "stretches the early part" in str(chart) and not notes_of(chart)


def test_scores_stay_right_beyond_the_outer_curves():
    chart = centile_chart(FORMULA, children(rows=15_000, truth=bmi_at, ages=(5, 18)))
    z = np.array([-4, -3, 3])
    np.testing.assert_allclose(chart.centile({"age": 10, "y": bmi_at(z, 10)}).z, z, atol=0.35)


def test_each_sex_has_its_own_centre_and_spread(by_sex):
    data, chart = by_sex
    assert np.std(chart.centile().z - data.z) < 0.12
    table = chart.table(at={"age": [1, 10], "sex": ["f", "m"]})
    assert table.index.tolist() == [("f", 1), ("f", 10), ("m", 1), ("m", 10)]
    np.testing.assert_allclose(table.loc["m", 10], weight_at(stats.norm.ppf(chart.tau), 10), 0.03)


def test_curves_never_cross_and_centile_undoes_them(chart):
    taus = [1e-5, 0.03, 0.5, 0.5001, 0.99999]
    curves = chart.predict(DATA, tau=taus)
    assert (np.diff(curves, axis=1) > 0).all()
    for tau in taus:
        np.testing.assert_allclose(
            chart.centile(DATA.assign(y=curves[tau])).z, stats.norm.ppf(tau), atol=1e-7
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    json.loads((TESTS / "reference" / "charts.json").read_text()),
    ids=lambda case: case["data"],
)
def test_held_out_rows_against_gamlss(case):
    data = read(case["data"])
    with ignoring_warnings():
        predicted = pd.concat(
            centile_chart(FORMULA, data[data.fold != k], tau=case["tau"]).predict(held)
            for k, held in data.groupby("fold")
        )
    r = predicted.rsub(data.y, axis=0).to_numpy()
    ratios = check_loss(r, np.array(case["tau"])).mean(axis=0) / case["loss"]["gamlss"]
    assert stats.gmean(ratios) < 1.025 and np.mean((r[:, 0] < 0) | (r[:, -1] > 0)) < 0.015


@pytest.mark.slow
def test_intervals_cover_with_few_children_measured_often():
    grid, covered = np.linspace(6, 17, 12), []
    for seed in range(40):
        data = children(seed, 600, lambda z, age: 10 + age + z, (5, 18), visits=10)
        band = centile_chart(FORMULA, data, group="g").predict_interval({"age": grid}, tau=0.97)
        covered += list((10 + grid + stats.norm.ppf(0.97) - band.prediction).abs() < 2 * band.se)
    assert np.mean(covered) >= 0.9


def test_a_chart_of_few_children_does_not_follow_them(monkeypatch):
    grid = np.linspace(6, 17, 12)
    truth = 10 + grid + stats.norm.ppf(0.97)

    def squared_error():
        errors = []
        for seed in range(6):
            data = children(seed, 80, lambda z, age: 10 + age + z, (5, 18), visits=8)
            with ignoring_warnings():
                curve = centile_chart(FORMULA, data, group="g").predict({"age": grid}, tau=0.97)
            errors.append(curve.iloc[:, 0] - truth)
        return np.mean(np.square(errors), axis=1)

    with_floor = squared_error()
    monkeypatch.setattr("qmixed.estimators.chart.scoring.LEAST_DISPERSION", 0.0)
    ratios = with_floor / squared_error()
    assert ratios.max() < 1.05 and ratios.min() < 0.6  # It acts only where a curve would follow.


def test_units_and_row_order_change_nothing(chart):
    changed = DATA.assign(y=1e3 * DATA.y, age=365.25 * DATA.age).sample(frac=1, random_state=0)
    z = centile_chart(FORMULA, changed).centile().z
    np.testing.assert_allclose(z[DATA.index], chart.centile().z, atol=1e-3)


def test_frequency_weights_are_copies():
    data = DATA[:400].assign(w=lambda d: 1 + d.index % 3)
    table = centile_chart(FORMULA, data, weights="w", weights_kind="frequency")
    rows = centile_chart(FORMULA, data.loc[data.index.repeat(data.w)])
    np.testing.assert_allclose(table.predict_interval(NEW), rows.predict_interval(NEW), rtol=0.01)


def test_whole_number_weights_are_named_as_copies():
    with pytest.warns(QmixedWarning, match='weights_kind="sampling"'):
        centile_chart(FORMULA, DATA.assign(w=1 + DATA.index % 3), weights="w")


def test_responses_of_either_sign_and_a_subset():
    data = children(truth=lambda z, age: np.sin(age / 3) + z * (1 + age / 18))
    chart = centile_chart(FORMULA, data, subset="age > 2")
    assert np.std(chart.centile().z - data.z[data.age > 2]) < 0.12


def test_detection_limits():
    data = children(rows=3000, truth=lambda z, age: np.exp(age / 18 + z / 2))
    typed = data.assign(y=data.y.mask(data.y < 1, 0))
    chart = centile_chart(FORMULA, typed, censor_below=1, tau=[0.1, 0.5])
    np.testing.assert_allclose(chart.predict({"age": [3]}), np.exp([[1 / 6 - 0.64, 1 / 6]]), 0.06)
    assert chart.centile().z.isna().tolist() == (data.y < 1).tolist()
    assert "censored" in notes_of(chart)


@pytest.mark.parametrize("factor", [1e-2, 1e5])
def test_a_misplaced_decimal_point_moves_no_curve(chart, factor):
    typed = centile_chart(FORMULA, DATA.assign(y=DATA.y.mask(DATA.index == 3, DATA.y * factor)))
    np.testing.assert_allclose(typed.predict(), chart.predict(), rtol=0.03)
    assert "1 value(s) lie very far" in notes_of(typed) and typed.centile().z.abs().idxmax() == 3


def test_rounding_is_not_taken_for_misfit():
    rounded = children(rows=5000, truth=lambda z, age: np.exp(np.sinh(z) / 4).round(1))
    notes = notes_of(centile_chart(FORMULA, rounded))
    assert "humps" not in notes and "rows lie below" not in notes


def in_three_arms(seed, people, visits):
    """Few rows lie at either end of the ages."""
    random = np.random.default_rng(seed)
    g = np.repeat(np.arange(people), visits)
    age = random.normal(size=len(g))
    z = 0.86 * random.normal(size=people)[g] + 0.51 * random.normal(size=len(g))
    columns = {"g": g, "arm": g % 3, "age": age, "z": z, "y": np.exp(0.2 * age + 0.6 * z)}
    return pd.DataFrame(columns).astype({"arm": "category"})


@pytest.mark.slow
def test_small_charts_converge_and_hold_for_new_people():
    new = in_three_arms(99, 3000, 1).query("abs(age) < 1.5")
    outside = []
    for seed in range(12):
        with ignoring_warnings():
            small = centile_chart("y ~ arm + s(age, by=arm)", in_three_arms(seed, 60, 6), group="g")
            z = small.centile(new).z
        assert small.converged and np.std(z - new.z) < 0.4
        outside.append(np.mean(z.abs() > stats.norm.ppf(0.97)))
    assert np.mean(outside) == pytest.approx(0.06, abs=0.012)


def test_a_table_prints_every_curve(chart):
    assert "..." not in repr(chart.table(tau=np.arange(1, 20) / 20))


def test_the_summary_names_what_fits_badly():
    humps = DATA.assign(y=DATA.y * np.where(DATA.index % 2, 1, 2))
    assert "two humps" in notes_of(centile_chart(FORMULA, humps))
    assert "too few rows for the outer" in notes_of(centile_chart(FORMULA, DATA[:100]))
    floor = centile_chart(FORMULA, DATA.assign(y=(DATA.z + DATA.age / 18).clip(0)))
    assert "floor of 0" in notes_of(floor)
    assert floor.centile({"age": [9], "y": [0]}).centile.item() == pytest.approx(15.4, abs=2.5)


@pytest.mark.parametrize("formula", [FORMULA, "y ~ age + I(age^2)"])
def test_ages_outside_the_chart_warn(formula):
    with pytest.warns(DataWarning, match="outside"):
        centile_chart(formula, DATA).centile({"age": [25], "y": [70]})


@pytest.mark.parametrize(
    ("data", "cause"),
    [(DATA[:20], "at least 50 rows"), (DATA.assign(y=3), "'y'"), (DATA.assign(age=3), "age")],
)
def test_refusals(data, cause):
    with pytest.raises(QmixedError, match=cause):
        centile_chart(FORMULA, data)


def test_a_fit_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr("qmixed.estimators.chart.scoring.MOST_STEPS", 1)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        chart = centile_chart(FORMULA, DATA)
    assert not chart.converged and "did not converge" in chart.summary().notes[0]


def test_the_plots_draw_the_charts_own_numbers(by_sex):
    _, chart = by_sex
    assert [panel.get_title() for panel in chart.plot().axes] == ["sex = f", "sex = m"]
    (panel,) = chart.plot(NEW.assign(sex="m")).axes
    assert {"3rd", "50th", "97th"} <= {text.get_text() for text in panel.texts}
    median, track = panel.lines[3], panel.lines[-1]
    expected = chart.predict({"age": [3], "sex": "m"}, tau=0.5).iloc[0, 0]
    assert np.interp(3, *median.get_data()) == pytest.approx(expected, rel=1e-3)
    np.testing.assert_array_equal(track.get_xydata(), NEW)
    *worms, shares = chart.plot_diagnostics().axes
    assert len(worms) == 6 and "Calibration" in shares.get_title()


def test_stored_charts_score_alike_and_may_hold_no_rows(chart, tmp_path):
    for data in (True, False):
        chart.save(tmp_path / "chart", data=data)
        for again in (load(tmp_path / "chart"), pickle.loads(pickle.dumps(chart))):
            assert again.centile(NEW).equals(chart.centile(NEW)) and str(again) == str(chart)
            assert again.table().equals(chart.table())
    with zipfile.ZipFile(tmp_path / "chart") as archive:
        stored = b"".join(map(archive.read, archive.namelist()))
    assert not any(value.tobytes() in stored for value in DATA.y.to_numpy())
    with pytest.raises(QmixedError, match="saved with its data"):
        load(tmp_path / "chart").plot_diagnostics()


def test_cross_validation_against_refitting_by_hand():
    data = DATA[:600].assign(fold=lambda d: d.index % 2)
    chart, separate = centile_chart(FORMULA, data, tau=0.9), lqm(FORMULA, data, tau=0.9)
    with ignoring_warnings():
        scores = cross_validate({"chart": chart, "lqm": separate}, folds="fold")
        predicted = pd.concat(
            centile_chart(FORMULA, data[data.fold != k]).predict(held, tau=0.9)
            for k, held in data.groupby("fold")
        )
    assert scores.model.tolist() == ["chart", "lqm"]
    assert scores.loss[0] == pytest.approx(check_loss(data.y - predicted[0.9], 0.9).mean(), 0.01)


def test_lqm_gives_a_floor_its_mid_rank_and_names_a_missed_end():
    scores = DATA.assign(y=(DATA.z + DATA.age / 4 - 2).clip(0).round())
    with ignoring_warnings():
        fits = lqm("y ~ cut(age, 3)", scores, tau=[0.1, 0.25, 0.5, 0.75, 0.99])
    placed = fits.centile({"age": [1, 2, 3], "y": [0, 1e-13, -1e-13]}).centile
    np.testing.assert_allclose(placed, 100 * (0.75 + 0.99) / 4)
    steep = children(rows=3000).assign(y=lambda d: d.y * (1 - 0.5 * np.exp(-8 * d.age)))
    assert "misses the rows at its low end" in notes_of(lqm(FORMULA, steep))
    assert "misses" not in notes_of(lqm("y ~ s(sqrt(age))", steep))
