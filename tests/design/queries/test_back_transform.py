"""Undoing the whole left side of a formula."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import ignoring_warnings

from qmixed import ArgumentError, ModelWarning, cross_validate, load, lqm

RANDOM = np.random.default_rng(0)
X = RANDOM.uniform(-2, 2, 400)
ETA = 1 + X + RANDOM.normal(0, 0.5, 400)
DATA = pd.DataFrame({"x": X, "score": 10 + 90 * special.expit(ETA), "signed": ETA, "n": 200.0})
NEW = {"x": [-1.9, 0, 1]}
boxcox = stats.boxcox


@pytest.mark.parametrize(
    ("left", "inverse"),
    [
        ("log((score - 10) / (100 - score))", lambda t: 10 + 90 * special.expit(t)),
        ("log(score) - log(100 - score)", lambda t: 100 * special.expit(t)),
        ("qlogis(score / 100)", lambda t: 100 * special.expit(t)),
        ("I((score^-0.5 - 1) / -0.5)", lambda t: special.inv_boxcox(t, -0.5)),
        ("boxcox(score, -0.5)", lambda t: special.inv_boxcox(t, -0.5)),
        ("I(-1 / score)", lambda t: -1 / t),
        ("I(signed^3)", np.cbrt),
        ("asinh(signed^3) * 2", lambda t: np.cbrt(np.sinh(t / 2))),
        ("asin(sqrt(score / 100))", lambda t: 100 * np.sin(t) ** 2),
        ("I(-log(100 - score))", lambda t: 100 - np.exp(-t)),
    ],
)
def test_rising_functions_are_undone(left, inverse, tmp_path):
    fit = lqm(f"{left} ~ x", DATA)
    plain = fit.predict_interval(NEW)
    slope = (inverse(plain.prediction + 1e-7) - inverse(plain.prediction - 1e-7)) / 2e-7
    fit.save(tmp_path / "fit", data=False)
    for version in (fit, load(tmp_path / "fit", {"boxcox": boxcox})):
        back = version.predict_interval(NEW, back_transform=True)
        for column in ("prediction", "lower", "upper"):
            np.testing.assert_allclose(back[column], inverse(plain[column]), rtol=1e-9)
        np.testing.assert_allclose(back.se, plain.se * slope, rtol=1e-5)
    up, down = (inverse(fit.predict({"x": [0.5 + h]}).item()) for h in (1e-5, -1e-5))
    back_slope = fit.slopes("x", at=[0.5], back_transform=True).estimate.item()
    assert back_slope == pytest.approx((up - down) / 2e-5, rel=1e-5)


@pytest.mark.parametrize(
    "left",
    [
        "I(signed^2)",
        "abs(signed)",
        "I(1 / score)",
        "round(score)",
        "I((signed - x)^2)",
        "sin(score / 30)",
    ],
)
def test_what_does_not_rise_is_refused(left, tmp_path):
    with ignoring_warnings():
        fit = lqm(f"{left} ~ x", DATA)
    fit.save(tmp_path / "fit", data=False)
    for version in (fit, load(tmp_path / "fit")):
        with pytest.raises(ArgumentError, match="does not rise"):
            version.predict(NEW, back_transform=True)


def test_a_prediction_beyond_the_transform_is_infinite_and_says_so():
    with pytest.warns(ModelWarning, match="infinite"):
        assert (
            lqm("I(-1 / score) ~ x", DATA).predict({"x": [50]}, back_transform=True).item()
            == np.inf
        )


def test_odds_of_two_columns_are_named():
    with pytest.warns(ModelWarning, match="no further"):
        lqm("log(score / (n - score)) ~ x", DATA).predict(NEW, back_transform=True)


def test_a_logit_is_compared_on_the_columns_scale():
    logit, plain = lqm("log((score - 10) / (100 - score)) ~ x", DATA), lqm("score ~ x", DATA)
    losses = cross_validate(logit, plain).loss
    assert losses[1] == pytest.approx(cross_validate(plain).loss.item())
    assert losses[0] == pytest.approx(
        np.abs(DATA.score - logit.predict(back_transform=True)).mean() / 2, rel=0.02
    )
