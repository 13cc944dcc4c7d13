"""Findings about ties and doubtful standard errors."""

import numpy as np
import pandas as pd
import pytest
from support import clustered, skewed

from qmixed import (
    ModelWarning,
    lqm,
    lqm_counts,
    lqmm,
)


@pytest.mark.parametrize("method", ["auto", "joint"])
def test_a_floor_of_zeros_is_named_and_nothing_else_is_blamed(method):
    data = skewed(clusters=30, rows=20).assign(y=lambda d: np.exp(d.y / 3) * (d.index % 5 > 2))
    with pytest.warns(ModelWarning, match="60% of the values of 'y' are ties at a floor of 0"):
        fit = lqmm("y ~ x + (1 | g)", data=data, tau=0.25, method=method)
    assert len(fit.summary().notes) == 1
    assert lqmm("y ~ x + (1 | g)", data=data, tau=0.25, method=method, subset="y > 0").converged


@pytest.mark.parametrize(("count", "unique"), [(8, False), (9, True)])
def test_a_solution_that_is_not_unique(count, unique):
    notes = lqm("y ~ 1", {"y": np.arange(count) ** 2}).summary().notes
    assert any("not unique" in note for note in notes) != unique


def test_an_error_that_the_clusters_do_not_bear_out_is_flagged():
    """Every cluster misses the line alike, which widens the scale but moves no slope."""
    data = clustered(clusters=40, rows=6, sd=3, slope_sd=0).assign(t=lambda d: d.index % 6)
    data["y"] = (
        data.y
        - data.x
        + 4 * (data.t - 2.5) ** 2
        - 0.95 * (data.y - data.groupby("g").y.transform("mean"))
    )
    assert any(
        "standard error of 't'" in note
        for note in lqmm("y ~ t + (1 | g)", data=data).summary().notes
    )


def test_a_coefficient_that_rests_on_one_cluster_is_named():
    data = clustered(clusters=40).assign(d=lambda d: np.exp(d.g % 4) + 1000 * (d.g == 7))
    fit = lqmm("y ~ x + d + (1 | g)", data=data)
    assert any("'d' may be too small: one g" in note for note in fit.summary().notes)
    assert fit.with_se("bootstrap", R=40).bse["d"] > 3 * fit.bse["d"]
    assert not fit.update(". ~ x + log(d)").summary().notes


def test_counts_that_are_mostly_zero_warn_and_a_higher_tau_helps():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": np.arange(100) % 2, "y": random.poisson(0.35, 100)})
    with pytest.warns(ModelWarning, match="counts are zero"):
        assert lqm_counts("y ~ x", data, tau=0.25).bse.max() > 100
    assert lqm_counts("y ~ x", data, tau=0.85).bse.max() < 1


@pytest.mark.parametrize(
    ("changers", "tau", "noted"), [(6, 0.1, True), (6, 0.5, False), (60, 0.1, False)]
)
def test_a_covariate_that_changes_in_few_people_is_named(changers, tau, noted):
    data = clustered(clusters=200, rows=6, sd=7, slope_sd=0)
    data["moved"] = 1.0 * np.where(data.g < changers, data.index % 6 > 2, data.g % 3 == 0)
    fit = lqmm("y ~ x + moved + (1 | g)", data=data, tau=tau)
    assert any("'moved' may be too small" in note for note in fit.summary().notes) == noted
    assert not any("'moved' may" in note for note in fit.update(method="joint").summary().notes)


@pytest.mark.parametrize("seed", range(4))
def test_few_changers_are_named_though_many_others_differ_in_the_covariate(seed):
    random = np.random.default_rng(seed)
    g, t = np.divmod(np.arange(2100), 7)
    moved = np.where(g < 12, t >= random.integers(1, 7, 300)[g], g % 3 == 0)
    y = 7 * random.normal(size=300)[g] + random.standard_t(4, 2100)
    fit = lqmm("y ~ moved + (1 | g)", {"g": g, "moved": 1.0 * moved, "y": y}, tau=0.1)
    assert any("'moved' may be too small" in note for note in fit.summary().notes)
