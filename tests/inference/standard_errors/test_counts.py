"""Standard errors for counts of any size."""

import numpy as np
import pandas as pd
import pytest
from support import ignoring_warnings

from qmixed import datasets, lqm, lqm_counts
from qmixed.inference.standard_errors import counts as count_errors


def counts(seed, typical, gap=0.0, rows=200):
    random, g = np.random.default_rng(seed), np.arange(rows) // 5
    data = pd.DataFrame({"g": g, "x": random.normal(size=rows), "arm": g % 2})
    means = typical * np.exp(gap * data.arm + 0.5 * random.normal(size=rows))
    return data.assign(y=random.poisson(means))


@pytest.mark.parametrize("options", [{}, {"group": "g"}])
@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
def test_huge_counts_have_the_errors_of_their_logarithm(tau, options):
    """Given many rows: the two treat those that lie on the fit differently."""
    data = counts(0, 1e6, rows=2000)
    expected = lqm("log(y) ~ x", data, tau=tau, **options).with_se("sandwich").bse
    errors = lqm_counts("y ~ x", data, tau=tau, M=5, **options).bse
    np.testing.assert_allclose(errors, expected, rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("typical", "gap"), [(400, 0), (2, 5)])
def test_errors_match_the_estimates_spread_only_with_the_kernel(typical, gap, monkeypatch):
    def share_near_the_truth():
        fits = [lqm_counts("y ~ x + arm", counts(seed, typical, gap), M=4) for seed in range(60)]
        ratios = np.array([fit.bse for fit in fits]) / np.std([fit.params for fit in fits], axis=0)
        return np.mean((np.abs(np.log(ratios)) < np.log(2)).all(axis=1))

    assert share_near_the_truth() > 0.95
    monkeypatch.setattr(count_errors, "FEWEST_IN_WINDOW", 0)
    with ignoring_warnings():
        assert share_near_the_truth() < 0.6


def test_the_summary_says_which_density_served():
    fits = lqm_counts("y ~ lbase + trt + lage", datasets.load_epil(), tau=[0.5, 0.9])
    assert ["kernel" in str(fit.summary()) for fit in fits] == [False, True]
