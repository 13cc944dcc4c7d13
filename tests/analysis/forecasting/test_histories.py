"""A forecast says whose it is, and goes by the right rows."""

import numpy as np
import pytest
from support import in_streaks

from qmixed import DataWarning, datasets, load, lqmm

SLEEP = datasets.load_sleepstudy()
EARLY = SLEEP.query("Subject == 308 and Days <= 2")


@pytest.fixture(scope="module", params=[None, "Days"])
def fit(request):
    return lqmm("Reaction ~ Days + (Days | Subject)", SLEEP, method="joint", time=request.param)


@pytest.mark.parametrize("who", [{"Subject": "308"}, {"Subject": 308.0}, {"subject": 308}])
def test_what_plainly_matches_is_matched(fit, who):
    assert fit.forecast({"Days": [10], **who}).equals(fit.forecast({"Days": [10], "Subject": 308}))


@pytest.mark.parametrize(
    ("who", "named"), [({"Subject": 999}, "Subject 999"), ({"Subjct": 308}, "'Subjct'")]
)
def test_a_stranger_gets_the_populations_forecast_with_a_warning(fit, who, named):
    population = fit.forecast({"Days": [10]})
    with pytest.warns(DataWarning, match=named):
        np.testing.assert_allclose(fit.forecast({"Days": [10], **who}), population)


def test_a_record_can_be_cut_short_or_added_to(fit):
    new = {"Days": [9], "Subject": 308}
    stranger = fit.forecast({"Days": [9]}, history=EARLY.assign(Subject=1))
    np.testing.assert_allclose(fit.forecast(new, history=EARLY, history_only=True), stranger)
    with pytest.warns(DataWarning, match="history_only=True"):
        assert fit.forecast(new, history=EARLY).item() > stranger.item() + 30
    later = EARLY[:1].assign(Days=10, Reaction=300.0)
    whole = SLEEP[SLEEP.Subject == 308].merge(later, how="outer").assign(Subject=1)
    np.testing.assert_allclose(
        fit.forecast({"Days": [11], "Subject": 308}, history=later),
        fit.forecast({"Days": [11]}, history=whole),
    )


def test_a_reading_that_equals_an_earlier_one_counts():
    data = in_streaks(people=80, rows=3, rho=0).round(1)
    fit = lqmm("y ~ 1 + (1 | g)", data, method="joint")
    same, near = (fit.centile({"y": [2 + e]}, history={"y": [2.0]}).z.item() for e in (0, 1e-4))
    assert same == pytest.approx(near, abs=1e-3)
    top = data.y[data.g == 0].max()
    same, near = (fit.forecast({"g": [0]}, history={"g": 0, "y": [top + e] * 9}) for e in (0, 1e-4))
    np.testing.assert_allclose(same, near, atol=1e-3)
    strangers = data.assign(g=data.g + 100)
    np.testing.assert_allclose(fit.centile(strangers, history=strangers), fit.centile(), atol=1e-4)


def test_a_fit_without_its_rows_says_that_it_forgot_them(fit, tmp_path):
    fit.save(tmp_path / "fit", data=False)
    bare = load(tmp_path / "fit")
    with pytest.warns(DataWarning, match="data=False.*Subject 308"):
        bare.forecast({"Days": [9], "Subject": 308})
    history = EARLY.assign(Subject=1)
    np.testing.assert_allclose(*(f.forecast({"Days": [9]}, history=history) for f in (bare, fit)))
