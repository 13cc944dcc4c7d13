"""A population's outer quantiles, when few clusters reach them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ignoring_warnings

from qmixed import lqm, lqm_counts
from qmixed.inference.standard_errors import cluster_tails


def population(seed, clusters=30, sd=3.0):
    random, g = np.random.default_rng(seed), np.arange(8 * clusters) // 8
    y = sd * random.normal(size=clusters)[g] + random.normal(size=len(g))
    x, z = random.normal(size=len(g)), random.normal(size=clusters)[g]
    return pd.DataFrame({"g": g, "x": x, "y": y, "z": z, "count": np.exp(7 + y / 5).round()})


@pytest.mark.parametrize(("correlation", "tau"), [(0, 0.1), (0.5, 0.5), (0.9, 0.05), (0.3, 0.9)])
def test_the_scores_correlation_against_the_bivariate_normal(correlation, tau):
    law = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]])
    expected = (law.cdf([stats.norm.ppf(tau)] * 2) - tau**2) / (tau * (1 - tau))
    assert cluster_tails.score_correlation(correlation, tau) == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fit",
    [
        lambda data: lqm("y ~ x + z", data, group="g", tau=[0.05, 0.95]),
        lambda data: lqm_counts("count ~ x + z", data, group="g", tau=[0.05, 0.95], M=2),
    ],
    ids=["lqm", "counts"],
)
def test_the_floor_halves_the_false_positives(fit, monkeypatch):
    def rejected():
        fits = [fit(population(seed)) for seed in range(100)]
        single = [sample_fit.pvalues.loc["z"] < 0.05 for sample_fit in fits]
        return np.array(
            [
                np.mean(single),
                np.mean([sample_fit.test_equal().pvalue < 0.05 for sample_fit in fits]),
            ]
        )

    with ignoring_warnings():
        floored = rejected()
        monkeypatch.setattr(cluster_tails, "ENOUGH", 0)
        assert (2 * floored < rejected()).all()


@pytest.mark.parametrize(
    ("formula", "clusters", "tau"), [("y ~ x + z", 300, 0.75), ("y ~ x + C(g)", 30, 0.8)]
)
def test_enough_clusters_or_their_own_dummies_need_no_floor(formula, clusters, tau, monkeypatch):
    data = population(0, clusters)
    errors = lqm(formula, data, group="g", tau=tau).bse
    monkeypatch.setattr(cluster_tails, "ENOUGH", 0)
    np.testing.assert_allclose(errors, lqm(formula, data, group="g", tau=tau).bse)


@pytest.mark.slow
def test_a_thin_tail_is_named_and_both_remedies_help():
    def note(fit):
        return " ".join(
            candidate for candidate in fit.summary().notes if "few clusters reach" in candidate
        )

    with ignoring_warnings():
        fits = [lqm("y ~ x + z", population(seed, 12), group="g", tau=0.95) for seed in range(40)]
        assert np.mean(["'z'" in note(fit) for fit in fits]) > 0.75
        assert np.mean(["'x'" in note(fit) for fit in fits]) < 0.25
        assert not any(note(fit.update(tau=0.5)) for fit in fits)
        assert not any(note(fits[0].update(data=population(k, 12, sd=0.5))) for k in range(20))
        booted = [fit.with_se("bootstrap", R=20, n_jobs=1) for fit in fits]
    default, remedied = (
        np.mean([np.abs(f.tvalues["z"]) for f in candidate]) for candidate in (fits, booted)
    )
    assert remedied < default


def test_units_row_order_and_labels_do_not_matter():
    data = population(1)
    other = data.assign(y=7 * data.y, g=100 - data.g).sample(frac=1, random_state=0)
    first, second = (lqm("y ~ x + z", frame, group="g", tau=0.93).bse for frame in (data, other))
    np.testing.assert_allclose(7 * first, second, rtol=1e-6)
