"""Degrees of freedom by level."""

import numpy as np
import pandas as pd
import pytest
from support import clustered, ignoring_warnings, skewed

from qmixed import (
    datasets,
    lqm_counts,
    lqmm,
)


def coverage(term, seeds, make):
    limits = np.array([make(seed).conf_int().loc[term] for seed in range(seeds)])
    return np.mean((limits[:, 0] < 1) & (limits[:, 1] > 1))


def sites(seed):
    random, g = np.random.default_rng(seed), np.repeat(np.arange(120), 4)
    data = pd.DataFrame(
        {"g": g, "t": np.tile(np.arange(4.0), 120), "arm": g % 2, "site": g // 2 % 3}
    )
    noise = (
        0.5 * random.normal(size=3)[data.site]
        + random.normal(size=120)[g]
        + random.normal(size=480)
    )
    return data.assign(y=1 + data.t * data.arm + data.arm + noise)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "joint"])
def test_terms_get_the_df_of_their_level(method):
    with ignoring_warnings():
        fits = [
            lqmm("y ~ t * arm + (1 | site/g)", data=sites(seed), method=method)
            for seed in range(60)
        ]
    fit = fits[0]
    assert fit.df_terms["Intercept"] == fit.df_resid == 1 and fit.df_terms[1:].min() > 100
    assert fit.t_test("t:arm = 1").df_denom == fit.df_terms["t:arm"] and "df" in str(fit.summary())
    errors, estimates = (
        np.array([getattr(sample_fit, name) for sample_fit in fits]) for name in ("bse", "params")
    )
    np.testing.assert_allclose(errors.mean(axis=0)[1:], estimates.std(axis=0)[1:], rtol=0.25)
    assert coverage("Intercept", 60, fits.__getitem__) > 0.9


def test_more_constraints_than_clusters_are_still_tested():
    def p(seed, spread):
        data = skewed(seed, 8, 60, spread=spread).assign(k=lambda d: d.index % 6)
        return lqmm("y ~ x + factor(k) + (1 | g)", data=data, tau=[0.25, 0.5, 0.75]).test_equal()

    assert "largest of 12" in p(0, 0).hypothesis
    assert np.mean([p(seed, 0).pvalue < 0.05 for seed in range(30)]) <= 0.1
    assert np.median([p(seed, 30).pvalue for seed in range(5)]) < 0.05


def test_clustered_counts_give_up_a_degree_of_freedom_for_each_cluster_level_term():
    fit = lqm_counts("y ~ lbase + trt + lage", datasets.load_epil(), M=5, group="subject")
    assert fit.df_terms.tolist() == [59 - 4] * 4


def test_many_within_terms_do_not_use_up_the_clusters():
    data = clustered(clusters=10, rows=60, slope_sd=0)
    fit = lqmm("y ~ factor(k) + f + x + (1 | g)", data=data)
    assert fit.df_resid == 8
    assert np.linalg.eigvalsh(fit.cov_params())[0] > 0
    assert 0.03 < fit.bse["x"] < 0.1
