"""The default estimator says when it has not found the quantile, and its remedies work."""

import numpy as np
import pytest
from scipy import stats
from support import clustered, skewed

from qmixed import ModelWarning, lqmm

FORMULA = "y ~ x + (1 | g)"


def notes(*arguments, **options):
    return " ".join(lqmm(*arguments, **options).summary().notes)


def test_small_clusters_warn_once_and_name_the_remedy():
    data = skewed(law=stats.norm())
    with pytest.warns(ModelWarning, match=r'0\.025, 0\.97: .* 4 row.*method="joint"') as caught:
        lqmm(FORMULA, data=data, tau=[0.025, 0.1, 0.5, 0.97])
    assert len(caught) == 1
    assert notes(FORMULA, data=data, tau=0.97, method="joint") == ""


@pytest.mark.parametrize("clusters", [300, 6000])
def test_a_biased_fit_is_told_the_size(clusters):
    data = skewed(clusters=clusters, law=stats.norm(), spread=2)
    fit = lqmm(FORMULA, data=data, tau=0.9)
    (note,) = fit.summary().notes
    bias = 1 + 2 * stats.norm.ppf(0.9) - fit.params["x"]
    assert "'x'" in note and 'method="joint"' in note and "scale_formula" not in note
    assert float(note.split("about ")[1].split(" higher")[0]) == pytest.approx(bias, abs=0.35)


def test_the_note_is_rare_when_the_fit_is_right():
    told = [notes("y ~ x + b + (1 | g)", data=clustered(seed, slope_sd=0)) for seed in range(60)]
    assert sum(map(bool, told)) <= 3


def test_several_factors_are_checked_too():
    data = skewed(clusters=400, law=stats.norm(), spread=2).assign(school=lambda d: d.g // 10)
    data["y"] += np.random.default_rng(1).normal(size=40)[data.school]
    assert "joint fit" in notes("y ~ x + (1 | school/g)", data=data, tau=0.9)


@pytest.mark.parametrize("method", ["auto", "joint"])
def test_spread_that_rises_with_the_level_asks_for_a_transform(method):
    data = skewed(rows=6, law=stats.norm(0, 0.7)).assign(y=lambda d: np.exp(0.6 * d.y))
    raw = notes(FORMULA, data=data, method=method)
    assert "rises with the clusters' level" in raw and "log(y)" in raw and "joint" not in raw
    assert notes("log(y) ~ x + (1 | g)", data=data, method=method) == ""


def test_skew_alone_is_not_taken_for_that():
    assert notes(FORMULA, data=skewed(rows=6, law=stats.lognorm(0.8)), method="joint") == ""


def test_the_blp_is_a_mean():
    fit = lqmm(FORMULA, data=skewed(clusters=15, rows=300, law=stats.lognorm(1)))
    assert 'kind="posterior"' in " ".join(fit.summary().notes)
    assert (fit.residuals(1) < 0).mean() > 0.65
    assert (fit.residuals(1, kind="posterior") < 0).mean() == pytest.approx(0.5, abs=0.01)
