"""Findings about piles at a limit, dropout and extra visits."""

import numpy as np
import pytest
from scipy import stats
from support import ignoring_warnings, in_streaks, notes_of, skewed

from qmixed import lqm, lqmm

DATA = skewed(clusters=400, rows=5, law=stats.norm())


@pytest.mark.parametrize("method", ["auto", "joint"])
@pytest.mark.parametrize(
    ("bound", "remedy"),
    [({"lower": -1.5}, {"censor_below": -1.5}), ({"upper": 2.5}, {"censor_above": 2.5})],
)
def test_a_pile_names_the_limit(method, bound, remedy):
    fit = lqmm("y ~ x + (1 | g)", DATA.assign(y=DATA.y.clip(**bound)), method=method)
    ((argument, value),) = remedy.items()
    assert f"{argument}={value}" in notes_of(fit) and "subset" not in notes_of(fit)
    assert not notes_of(fit.update(method="joint", **remedy))


def test_a_pile_of_zeros_may_be_true():
    zeros = DATA.assign(y=np.exp(DATA.y) * (DATA.y > -1.5))
    assert "true zeros" in notes_of(lqm("y ~ x", zeros, group="g"))


def test_dropout():
    data = in_streaks(people=1500, rows=5, rho=0).assign(y=lambda d: d.y - d.x + d.t / 4)
    chance = np.random.default_rng(1).random(len(data))
    leaves = chance < 1 / (1 + np.exp(2.2 - (data.y - data.t / 4)))
    seen = data[leaves.groupby(data.g).cumsum() == leaves]
    fit = lqm("y ~ t", seen, group="g")
    assert "high values tends to drop out" in notes_of(fit) and fit.params["t"] < 0.2
    mended = lqmm("y ~ t + (1 | g)", seen, method="joint")
    assert mended.params["t"] == pytest.approx(0.25, abs=0.025)


def test_extra_visits():
    random = np.random.default_rng(0)
    u = random.normal(size=1500)
    sizes = 1 + random.poisson(3 * np.exp(0.6 * u))
    g = np.repeat(np.arange(1500), sizes)
    data = {"g": g, "y": u[g] + random.normal(size=len(g)), "w": 1 / sizes[g]}
    fit = lqm("y ~ 1", data, group="g")
    assert "weights of 1 / rows" in notes_of(fit) and fit.params.item() > 0.35
    mended = fit.update(weights="w")
    assert "tends to" not in notes_of(mended) and abs(mended.params.item()) < 0.1


@pytest.mark.slow
def test_the_notes_are_rare_when_rows_are_missing_by_chance():
    told = []
    for seed in range(80):
        data = skewed(seed, clusters=60).round(1).sample(frac=0.7, random_state=seed)
        with ignoring_warnings():
            told.append(notes_of(lqm("y ~ x", data, group="g", tau=[0.25, 0.5, 0.75])))
    assert sum("tends to" in notes or "piles up" in notes for notes in told) <= 0.05 * 80
