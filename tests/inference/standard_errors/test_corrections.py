"""Each small-sample correction has the size that the manual gives it."""

import numpy as np
import pytest
from scipy import stats
from support import clustered, ignoring_warnings, record

from qmixed import lqmm, nlmm
from qmixed.inference.standard_errors import blur, joint, mixed

FORMULA = "y ~ x + b + (1 | g)"
DATA = clustered(clusters=12, rows=6)


def variances(**options):
    with ignoring_warnings():
        return lqmm(FORMULA, DATA, **options).bse ** 2


def test_the_tail_factor(monkeypatch):
    monkeypatch.setattr(joint, "floor_share", lambda *_: 0)
    corrected = variances(tau=0.9, method="joint")
    monkeypatch.setattr(joint, "_tail_factor", lambda *_: 1)
    ratio = corrected / variances(tau=0.9, method="joint")
    np.testing.assert_allclose(ratio, 1 + 3 / 72 * (1 / 0.36 - 1))


@pytest.mark.parametrize(("module", "method"), [(joint, "joint"), (mixed, "exact")])
def test_the_factor_for_the_clusters_that_the_terms_use_up(module, method, monkeypatch):
    monkeypatch.setattr(module, "floor_share", lambda *_: 0)
    corrected = variances(method=method)
    monkeypatch.setattr(module, "cluster_count", lambda _: 9)  # as many as the 9 df
    np.testing.assert_allclose(corrected / variances(method=method), 12 / 9, rtol=1e-6)


def test_the_floor_gives_the_normal_interval_of_the_information():
    """With the clusters' own variance gone, the floor is all that is left."""
    fit = nlmm(FORMULA, DATA, model="NN")
    stored = record(fit)
    share = mixed.floor_share(stored.problem, 9)
    assert share == pytest.approx((stats.norm.ppf(0.975) / stats.t.ppf(0.975, 9)) ** 2)
    excess = fit.with_se("sandwich").cov_params() - share * fit.cov_params()
    assert np.linalg.eigvalsh(excess).min() == pytest.approx(0, abs=1e-9)


def test_the_blur_gives_way_by_twelve_over_the_squared_df(monkeypatch):
    monkeypatch.setattr(mixed, "floor_share", lambda *_: 0)
    assert [blur._most_ratio(df) for df in (4, 20)] == pytest.approx([1.15, 1.03])
    corrected = variances(tau=0.75)
    monkeypatch.setattr(blur, "_most_ratio", lambda _: 1)
    assert 1 < (variances(tau=0.75) / corrected).max() <= (1 + 12 / 81) ** 2 + 1e-6
