"""Responses that are known by their bounds, as they arrive."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ignoring_warnings, in_streaks, notes_of, record

from qmixed import DataError, DataWarning, ModelWarning, QmixedError, datasets, lqm, lqmm
from qmixed.estimators.joint.fit import fit_first_step
from qmixed.estimators.joint.objective import JointObjective

RIGHT = " ~ x + (1 | g)"


def laboratory(people=80):
    data = in_streaks(people=people, rows=5, rho=0)
    value = np.exp(data.y).round(3)
    low, high = value <= 0.5, value >= 9
    text = np.select([low, high], ["<0.5", "> 9"], value.astype(str))
    return data.assign(
        value=value,
        conc=value.clip(0.5, 9),
        low=low,
        high=high,
        text=text,
        raw=[entry.encode() for entry in text],
        lower=value.clip(upper=9).mask(low),
        upper=value.clip(0.5).mask(high),
    )


LAB = laboratory()


@pytest.mark.parametrize(
    ("left", "limits"),
    [
        ("censored(text)", (0.5, 9)),
        ("censored(raw)", (0.5, 9)),
        ("censored(conc, below=low, above=high)", (0.5, 9)),
        ('Surv(lower, upper, type="interval2")', (0.5, 9)),
        ("Surv(pmin(value, 9), !high)", (None, 9)),
        ("Surv(pmin(value, 9), 2 - high)", (None, 9)),
        ('Surv(pmax(value, 0.5), !low, type="left")', (0.5, None)),
    ],
)
def test_every_spelling_is_the_fit_with_limits(left, limits):
    expected = lqmm(f"log(value){RIGHT}", LAB, censor_below=limits[0], censor_above=limits[1])
    fit = lqmm(f"log({left}){RIGHT}", LAB)
    assert fit.llf == pytest.approx(expected.llf, abs=1e-3)
    np.testing.assert_allclose(fit.params, expected.params, atol=1e-3)
    np.testing.assert_allclose(fit.predict(back_transform=True), np.exp(fit.predict()))


def test_rounded_scores_give_the_quantiles_of_what_was_rounded():
    data = laboratory(2000).assign(score=lambda d: 2 * (d.y / 2).round())
    fits = lqmm(f"rounded(score, 2){RIGHT}", data, tau=[0.25, 0.75])
    np.testing.assert_allclose(fits.predict({"x": [0.5]}).iloc[0], [-0.174, 1.174], atol=0.08)


def test_survival_medians_against_survreg():
    """R's survreg(Surv(time, status) ~ sex + age, dist = "lognormal") gives these, on 227 rows."""
    lung = datasets.load_lung().dropna(subset="inst")
    fit = record(lqmm("log(Surv(time, status)) ~ sex + age + (1 | inst)", lung, scale_formula="~1"))
    normal = fit_first_step(JointObjective(fit.problem, fit.settings), normal=True)[0].parameters
    survreg, errors = np.array([[6.41228, 0.52318, -0.02354], [0.59435, 0.15569, 0.00842]])
    np.testing.assert_allclose((normal.beta - survreg) / errors, 0, atol=0.25)
    assert fit.point.beta[1] == pytest.approx(survreg[1], abs=errors[1])


def test_time_with_a_limit_finds_the_streak():
    data = in_streaks(people=400, rho=0.7)
    fit = lqmm(f"y{RIGHT}", data, time="t", censor_below=-0.5)
    assert fit.correlation == pytest.approx(lqmm(f"y{RIGHT}", data, time="t").correlation, abs=0.04)
    assert 'time="t"' in notes_of(lqmm("y ~ x + t + (1 | g)", data, censor_below=-2))


def test_skewed_people_need_the_fitted_intercept(monkeypatch):
    random = np.random.default_rng(0)
    person = np.arange(12_000) // 4
    level = 2 * stats.expon.ppf((person // 2 + 0.5) / 1500) - 2
    y = level - 1.5 * (person % 2) + random.normal(size=12_000)
    data = {"g": person, "x": person % 2, "y": y}
    assert lqmm(f"y{RIGHT}", data, censor_below=-1.7).params["x"] == pytest.approx(-1.5, abs=0.08)
    monkeypatch.setattr("qmixed.frontends.lqmm.WHOLE_PEOPLE", 1)
    assert lqmm(f"y{RIGHT}", data, censor_below=-1.7).params["x"] < -1.7


def test_blanks_beside_a_limit_and_single_precision():
    expected = lqmm(f"value{RIGHT}", LAB, censor_below=0.6).params
    below = LAB.value <= 0.6
    blank = LAB.assign(value=LAB.value.mask(below), limit=np.where(below, 0.6, np.nan))
    single = LAB.assign(value=LAB.value.clip(0.6).astype("float32"))
    with ignoring_warnings():
        for data, limit in ((blank, "limit"), (single, 0.6)):
            fit = lqmm(f"value{RIGHT}", data, censor_below=limit)
            np.testing.assert_allclose(fit.params, expected, atol=1e-3)


def test_titres_at_and_below_a_limit_get_a_warning():
    data = LAB.assign(titre=np.maximum(40 * 2 ** np.floor(LAB.y), 20))
    with pytest.warns((DataWarning, ModelWarning), match="interval2"):
        lqmm(f"log2(titre){RIGHT}", data, censor_below=40)


@pytest.mark.parametrize(
    ("left", "changes", "words"),
    [
        (
            'Surv(upper, lower, type="interval2")',
            {"lower": 1.0, "upper": 2.0},
            "above its upper one.*index 0",
        ),
        ("Surv(value, status)", {"status": np.arange(400) % 4}, "status"),
        ("censored(text)", {"text": LAB.text.mask(LAB.index == 7, "trace?")}, "trace"),
    ],
)
def test_bad_bounds_are_named(left, changes, words):
    with pytest.raises(DataError, match=words):
        lqmm(left + RIGHT, LAB.assign(**changes))


def test_other_estimators_name_the_call_that_takes_bounds():
    for call in (
        lambda: lqm("rounded(y, 1) ~ x", LAB.round()),
        lambda: lqmm(f"censored(text){RIGHT}", LAB, method="ep"),
    ):
        with pytest.raises(QmixedError, match='method="joint"'):
            call()


def test_bytes_mean_what_the_same_text_means():
    text = LAB.assign(arm=np.where(LAB.g % 2, "drug", "control")).astype({"arm": object})
    text.loc[[3, 9], "arm"] = ""
    raw = text.assign(arm=[entry.encode() for entry in text.arm])
    with pytest.warns(DataWarning, match="Dropped 2"):
        expected, fit = (lqm("y ~ arm", data) for data in (text, raw))
    assert fit.params["arm[T.b'drug']"] == expected.params["arm[T.drug]"]
    assert fit.predict({"arm": ["drug"]}).item() == expected.predict({"arm": [b"drug"]}).item()


@pytest.mark.parametrize("column", ["x", "y"])
def test_a_code_for_missing_is_named(column):
    data = pd.DataFrame(LAB).assign(**{column: LAB[column].mask(LAB.index < 5, -99)})
    with pytest.warns(DataWarning, match=f"(?=.*'{column}')(?=.*-99)(?=.*5 )"):
        lqm("y ~ x", data)
