"""Errors of fits without random effects."""

import numpy as np
import pandas as pd
import pytest
from support import clustered, ignoring_warnings

from qmixed import (
    datasets,
    lqm,
)


def test_kernel_errors_on_tied_rows_ignore_their_order():
    data = clustered(clusters=12).assign(y=lambda d: d.y.round(), w=lambda d: 1 + d.g % 3 * 5)
    options = {"group": "g", "weights": "w", "weights_kind": "sampling"}
    with ignoring_warnings():
        first, second = (lqm("y ~ f", frame, **options).bse for frame in (data, data[::-1]))
    np.testing.assert_allclose(first, second, rtol=1e-6)


def many_terms(seed, tau):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.normal(size=(200, 7)), columns=[*"abcdefy"])
    return lqm("y ~ .", data, tau=tau)


@pytest.mark.slow
def test_tests_across_quantiles_of_independent_rows_keep_their_size():
    pvalues = [many_terms(seed, [0.1, 0.5, 0.9]).test_equal().pvalue for seed in range(300)]
    assert 0 < np.mean(np.less(pvalues, 0.05)) <= 0.08


@pytest.mark.slow
def test_nid_errors_that_collapse_are_named_and_the_remedy_helps():
    fits = (many_terms(seed, 0.9) for seed in range(150))
    told = [fit for fit in fits if "probably too small" in " ".join(fit.summary().notes)]
    before, after = (
        np.mean([sample_fit.with_se(kind).pvalues.iloc[1:] < 0.05 for sample_fit in told])
        for kind in ("nid", "sandwich")
    )
    assert before > 2 * 0.05 and after < 0.07
    engel = lqm("foodexp ~ income", datasets.load_engel(), tau=[0.1, 0.5, 0.9])
    assert not any("too small" in note for note in engel.summary().notes)
