"""Errors of fits that rest on tied responses."""

import numpy as np
import pandas as pd
import pytest
from support import ignoring_warnings

from qmixed import (
    ModelWarning,
    datasets,
    lqm,
    lqmm,
)


def scores(seed):
    random, g = np.random.default_rng(seed), np.repeat(np.arange(100), 4)
    latent = 3.45 + 0.4 * random.normal(size=100)[g] + 0.8 * random.normal(size=400)
    return pd.DataFrame({"g": g, "arm": g % 2, "y": latent.round().clip(1, 5)})


def test_tied_scores_keep_their_size_and_so_does_the_remedy():
    with pytest.warns(ModelWarning, match=r"mass of ties.*rounded\(y, 1\)"):
        tied = [lqm("y ~ arm", scores(seed), group="g").pvalues["arm"] for seed in range(100)]
    remedy = "rounded(y, 1) ~ arm + (1 | g)"
    spread = [lqmm(remedy, scores(seed)).pvalues["arm"] for seed in range(300)]
    assert np.mean(np.less(tied, 0.05)) <= 0.05
    assert np.mean(np.less(spread, 0.05)) == pytest.approx(0.05, abs=0.03)


def test_ties_that_the_errors_already_cover_get_no_warning():
    fit = lqm("distance ~ age", datasets.load_orthodont())
    assert (fit.resid.abs() < 1e-9).mean() > 0.1 and "ties" not in str(fit.summary())


def test_a_jump_between_two_groups_is_not_significant_beside_other_terms():
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(4000, 4)), columns=[*"abcd"]).assign(z=[0, 1] * 2000)
    data["y"] = np.round(random.normal(0.45 + 0.1 * data.z))
    with pytest.warns(ModelWarning, match="ties"):
        fit = lqm("y ~ .", data)
    assert fit.params["z"] == pytest.approx(1) and fit.pvalues["z"] > 0.05


@pytest.mark.slow
@pytest.mark.parametrize("tau", [[0.25, 0.75], [0.25, 0.5, 0.75]], ids=["beside", "on"])
def test_a_heap_of_ties_does_not_spoil_the_tests_across_quantiles(tau):
    def pvalue(seed):
        random = np.random.default_rng(seed)
        x, b, y = random.normal(size=(3, 1200))
        data = {"x": x, "b": b, "y": np.where(random.random(1200) < 0.5, y.round(), y)}
        return lqm("y ~ x + b", data, tau=tau).test_equal().pvalue

    with ignoring_warnings():
        assert np.mean([pvalue(seed) < 0.05 for seed in range(100)]) <= 0.11
