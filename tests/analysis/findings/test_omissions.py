"""A joint fit names what its model leaves out, and each remedy works."""

import numpy as np
import pytest
from support import in_streaks, notes_of

from qmixed import lqmm

FORMULA = "y ~ t + arm + (1 | g)"


def study(seed=0, people=300, rho=0.0):
    data = in_streaks(seed, people, 6, rho).assign(arm=lambda d: d.g % 2)
    draws = np.random.default_rng([seed, 1]).normal(size=people)[data.g]
    return data.assign(y=data.y - data.x, draw=draws)


def test_streaks():
    fit = lqmm(FORMULA, study(rho=0.6), method="joint")
    (note,) = fit.summary().notes
    assert "streaks" in note and 'time="t"' in note
    assert not notes_of(fit.update(time="t"))


@pytest.mark.parametrize("time", [None, "t"])
def test_a_slope(time):
    data = study().assign(y=lambda d: d.y + 0.5 * d.draw * d.t)
    fits = lqmm(FORMULA, data, tau=[0.1, 0.9], method="joint", time=time)
    assert "(t | g)" in fits.summary().notes[0]
    mended = fits.update("y ~ t + arm + (t | g)")
    assert not notes_of(mended) and mended.test_equal().pvalue > 0.05 > fits.test_equal().pvalue


def test_a_variance_that_differs_between_arms():
    data = study(people=800).assign(y=lambda d: d.y + 3**0.5 * d.draw * d.arm)
    fit = lqmm(FORMULA, data, tau=0.95, method="joint")
    assert "(0 + factor(arm) || g)" in notes_of(fit)
    mended = fit.update("y ~ t + arm + (0 + factor(arm) || g)")
    assert not notes_of(mended)
    np.testing.assert_allclose(mended.forecast({"t": 2, "arm": [0, 1]}), [2.33, 3.68], atol=0.25)


def test_a_shape_that_differs_between_arms():
    data = study(people=1000)
    e = np.random.default_rng(5).normal(size=len(data))
    data["y"] = data.draw + e + data.arm * e.clip(0)
    fit = lqmm(FORMULA, data, method="joint")
    assert "shape differs with arm" in notes_of(fit)
    apart = [fit.update(". ~ 1", subset=f"arm == {arm}").params.item() for arm in (0, 1)]
    assert abs(apart[1] - apart[0]) < fit.params["arm"]


@pytest.mark.slow
def test_the_notes_are_rare_when_the_model_is_right():
    told = [notes_of(lqmm(FORMULA, study(seed, 60), method="joint")) for seed in range(80)]
    assert sum(map(bool, told)) <= 4
