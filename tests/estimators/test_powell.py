"""Powell's estimator."""

from itertools import combinations

import numpy as np
import pytest
from scipy import stats
from support import ignoring_warnings, skewed

from qmixed import ArgumentError, DataError, ModelWarning, datasets, lqm
from qmixed.check_loss import check_loss

DATA = skewed(clusters=100, law=stats.norm()).assign(y=lambda d: d.y + 2 * d.x)


@pytest.mark.parametrize("seed", range(6))
def test_it_finds_the_least_loss_of_all_vertices(seed):
    data = skewed(seed, clusters=20, law=stats.norm()).assign(y=lambda d: d.y + 3 * d.x)
    low = 1 + data.g % 2 / 2
    y, X = data.y.clip(low, 4).to_numpy(), np.c_[np.ones(80), data.x]
    pairs = np.array(list(combinations(range(80), 2)))
    lines = np.linalg.solve(X[pairs], y[pairs, None])[..., 0]
    least = check_loss(y - np.clip(lines @ X.T, low.to_numpy(), 4), 0.43).sum(axis=1).min()
    with ignoring_warnings():
        fit = lqm("y ~ x", data, tau=0.43, censor_below=low, censor_above=4)
    assert check_loss(y - fit.predict().clip(low, 4), 0.43).sum() == pytest.approx(least)


@pytest.mark.parametrize(("tau", "objective"), [(0.25, 5267.0425251), (0.5, 6823.0581889)])
def test_against_quantreg(tau, objective):
    """The figures are the loss at the estimates of crq(method="Powell") in quantreg 5.94."""
    fit = lqm("foodexp ~ income", datasets.load_engel(), tau=tau, censor_below=500)
    assert fit.optimization["objective"] == pytest.approx(objective, rel=1e-7)


@pytest.mark.slow
def test_intervals_cover_with_clusters():
    covered = []
    for seed in range(60):
        data = skewed(seed, clusters=60, law=stats.norm()).assign(y=lambda d: d.y + 2 * d.x)
        low, high = lqm("y ~ x", data, group="g", censor_below=0.7).conf_int().loc["x"]
        covered.append(low < 3 < high)
    assert np.mean(covered) >= 0.9


def test_a_limit_that_censors_nothing_gives_the_plain_fit():
    plain = lqm("y ~ x", DATA, group="g", tau=0.31)
    assert plain.update(censor_below=-99).tidy().equals(plain.tidy())


def test_a_quantile_under_the_limit_is_refused():
    data = skewed(clusters=400, law=stats.norm()).assign(arm=lambda d: d.g % 2)
    with pytest.raises(DataError, match="cannot identify"):
        lqm("y ~ arm", data, tau=0.1, censor_below=0)
    with pytest.raises(ArgumentError, match="no detection limits"):
        lqm("y ~ arm", data, censor_below=0, method="gs")


def test_limits_that_only_the_censored_rows_have_are_named():
    partial = np.where(DATA.y <= 1, 1, np.nan)
    with pytest.warns(ModelWarning, match="censored rows only"):
        lqm("y ~ x", DATA, censor_below=partial)
    clear = lqm("y ~ x", DATA, tau=0.9, censor_below=partial)
    np.testing.assert_allclose(clear.params, clear.update(censor_below=1).params)
