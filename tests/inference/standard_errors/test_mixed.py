"""The sandwich of a mixed model, and its corrections."""

import numpy as np
import oracle
import pandas as pd
import pytest
from support import clustered, ignoring_warnings

from qmixed import (
    lqmm,
)
from qmixed.inference.standard_errors import blur
from qmixed.inference.standard_errors import joint as joint_errors
from qmixed.inference.standard_errors import mixed as sandwich

FORMULA = "y ~ x + b + (1 | g)"


def test_a_flat_cell_does_not_explode(monkeypatch):
    """Two rows a cell, and one pair far apart: the likelihood is flat between them."""
    random, cell = np.random.default_rng(0), np.tile(np.arange(30), 2)
    data = pd.DataFrame({"cell": cell, "g": np.arange(60) // 6, "y": random.normal(size=60)})
    data["y"] += 0.3 * random.normal(size=10)[data.g] + 25 * (data.index == 7) + 1.0 * (data.g % 2)
    with ignoring_warnings():
        fit = lqmm("y ~ factor(cell) + (1 | g)", data=data)
        assert "factor(cell)[T.7]" in " ".join(fit.summary().notes)
        assert fit.update(method="joint").bse.max() < 25
        monkeypatch.setattr(blur, "FEW_ROWS", 0)
        assert fit.update().bse.max() > 10 * fit.bse.max()


def coverage(term, seeds, make):
    limits = np.array([make(seed).conf_int().loc[term] for seed in range(seeds)])
    return np.mean((limits[:, 0] < 1) & (limits[:, 1] > 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "name", "without", "term", "options"),
    [
        (blur, "_blurred", lambda at, share: at, "x", {"tau": 0.1}),
        (sandwich, "floor_share", lambda problem, df: 0.0, "b", {}),
        (sandwich, "cluster_count", lambda problem: 1, "b", {"sd": 3}),
        (
            joint_errors,
            "_tail_factor",
            lambda *_: 1.0,
            "x",
            {"tau": 0.03, "method": "joint", "shape": (25, 4), "more": " + f"},
        ),
        (joint_errors, "floor_share", lambda problem, df: 0.0, "b", {"method": "joint"}),
    ],
)
def test_each_correction_raises_the_coverage_of_few_clusters(
    monkeypatch, target, name, without, term, options
):
    def make(seed, sd=1, shape=(10, 6), more="", **options):
        return lqmm(FORMULA + more, data=clustered(seed, *shape, sd, 0), **options)

    with ignoring_warnings():
        corrected = coverage(term, 150, lambda seed: make(seed, **options))
        monkeypatch.setattr(target, name, without)
        assert coverage(term, 150, lambda seed: make(seed, **options)) < corrected
    assert corrected > 0.91


@pytest.mark.slow
def test_the_blur_gives_way_where_few_clusters_would_overcover(monkeypatch):
    def make(seed):
        return lqmm(FORMULA, data=clustered(seed, 10, 8, 1, 0), tau=0.25)

    with ignoring_warnings():
        eased = coverage("x", 200, make)
        monkeypatch.setattr(blur, "_most_ratio", lambda df: 1.0)
        assert 0.93 <= eased < coverage("x", 200, make)


@pytest.mark.slow
def test_information_and_sandwich_against_finite_differences():
    data = clustered(clusters=300)
    fit = lqmm("y ~ x + (1 | g)", data=data, tau=0.3)
    point = np.array([*fit.params, fit.cov_re.iloc[0, 0], fit.scale])

    def gradient(model, at):
        return oracle.finite_gradient(lambda t: model.loglike(t[:2], t[2], t[3]), at, 1e-4)

    bread = np.linalg.inv(-oracle.finite_gradient(lambda at: gradient(fit.model, at), point, 1e-3))
    np.testing.assert_allclose(
        fit.with_se("information").tidy("all").std_error, np.sqrt(np.diag(bread)), rtol=5e-3
    )

    def cluster(cluster_rows, t):
        return oracle.grid_posterior(
            (cluster_rows.y - t[0] - t[1] * cluster_rows.x).to_numpy(),
            np.full((5, 1), t[2] ** 0.5),
            t[3],
            0.3,
            points=4001,
        )[0]

    scores = np.array(
        [
            oracle.finite_gradient(
                lambda t, cluster_rows=cluster_rows: cluster(cluster_rows, t), point, 1e-2
            )
            for _, cluster_rows in data.groupby("g")
        ]
    )
    ratio = fit.tidy("all").std_error / np.sqrt(np.diag(bread @ scores.T @ scores @ bread))
    assert ratio.between(0.98, 1.1).all()


def test_saem_empirical_information_nears_the_hessian_under_the_model():
    data = clustered(clusters=300, rows=4)
    data["y"] = lqmm("y ~ x + (1 | g)", data=data, tau=0.3).simulate()
    saem, exact = (
        lqmm("y ~ x + (1 | g)", data=data, tau=0.3, method=m).with_se("information")
        for m in ("saem", "exact")
    )
    assert "empirical information" in str(saem.summary())
    np.testing.assert_allclose(saem.bse, exact.bse, rtol=0.12)


@pytest.mark.slow
def test_coverage_and_size_in_a_small_simulation():
    covered, rejected = [], []
    for seed in range(200):
        fits = lqmm("y ~ x + b + (1 | g)", data=clustered(seed, slope_sd=0), tau=[0.15, 0.5])
        limits = fits[0.15].conf_int().loc[["x", "b"]]
        covered.append((limits.lower < 1) & (limits.upper > 1))
        rejected.append([fits.test_equal().pvalue, fits[0.5].spread_test().pvalue["all terms"]])
    assert np.all(np.abs(np.mean(covered, axis=0) - 0.95) < 0.04)
    assert np.all(np.abs(np.mean(np.less(rejected, 0.1), axis=0) - 0.1) < 0.06)
