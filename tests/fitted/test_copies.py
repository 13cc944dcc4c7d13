"""Frequency weights are copies: a table and its rows written out give one answer."""

import numpy as np
import pandas as pd
import pytest
from support import clustered, ignoring_warnings

from qmixed import cross_validate, lqm, lqm_counts, lqmm, nlmm

DATA = clustered(clusters=40, slope_sd=0).assign(
    w=lambda d: np.where(d.b > 0.5, 5, 1 + d.g % 2),
    site=lambda d: d.g,
    half=lambda d: 2 * d.g + d.k % 2,
)
COPIES = {"weights": "w", "weights_kind": "frequency"}
NEW = {"x": [-1.0, 0.5], "b": [0.0, 1.0], "f": ["a", "b"]}


def written_out(data, new_clusters):
    rows = data.loc[data.index.repeat(data.w)]
    if new_clusters:
        copy = rows.groupby(level=0).cumcount()
        rows = rows.assign(g=rows.g * 10 + copy, half=rows.half * 10 + copy)
    return rows.reset_index(drop=True)


@pytest.mark.parametrize(
    ("front_end", "formula", "options"),
    [
        (lqm, "y ~ x + b + f", {"tau": 0.31}),
        (lqm, "y ~ ns(x, 3) + scale(b) + f", {"tau": 0.81, "group": "g"}),
        (lqm, "y ~ s(x) + b + f", {"tau": 0.31}),
        (lqmm, "y ~ x + b + f + (1 | g)", {"tau": 0.3}),
        (lqmm, "y ~ s(x) + b + f + (1 | g)", {"tau": 0.3}),
        (lqmm, "y ~ x + b + f + (1 | g/half)", {}),
        (lqmm, "y ~ x + scale(b) + f + (1 | g)", {"tau": 0.9, "method": "joint"}),
        (nlmm, "y ~ x + b + f + (1 | g)", {"model": "NN"}),
    ],
)
def test_a_table_and_its_rows_agree(front_end, formula, options):
    with ignoring_warnings():
        table = front_end(formula, data=DATA, **options, **COPIES)
        rows = front_end(formula, data=written_out(DATA, front_end is not lqm), **options)
    assert np.abs((table.params - rows.params) / rows.bse).max() < 0.03
    np.testing.assert_allclose(table.bse, rows.bse, rtol=0.02)
    for question in (
        lambda fit: fit.predict_interval(NEW)[["prediction", "se"]],
        lambda fit: fit.slopes("x")[["estimate", "std_error"]],
        lambda fit: fit.contrasts("f").estimates[["estimate", "std_error"]],
        lambda fit: fit.wald_test_terms(average=True).pvalue,
        lambda fit: [fit.scale, fit.prsquared, fit.bic, fit.df_resid],
    ):
        np.testing.assert_allclose(question(table), question(rows), rtol=0.02, atol=0.005)


def test_forecasts_from_a_table_and_its_rows_agree():
    options = {"method": "joint", "tau": [0.1, 0.9]}
    table = lqmm("y ~ x + b + (1 | g)", data=DATA, **options, **COPIES)
    rows = lqmm("y ~ x + b + (1 | g)", data=written_out(DATA, True), **options)
    history = {"x": [0.0, 1.0], "b": [0.0, 0.0], "y": [2.0, 2.5]}
    for given in (None, history):
        np.testing.assert_allclose(
            table.forecast(NEW, history=given), rows.forecast(NEW, history=given), atol=0.03
        )


def counted(rows=4000):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"arm": random.integers(0, 2, rows)})
    data["c"] = random.poisson(np.exp(1 + 0.3 * data.arm))
    return data, data.value_counts().rename("w").reset_index()


@pytest.mark.parametrize("most_rows", [50_000, 2000])
@pytest.mark.parametrize("tau", [0.25, 0.5])
def test_a_table_of_counts_and_its_rows_agree(monkeypatch, tau, most_rows):
    monkeypatch.setattr("qmixed.estimators.independent.counts.MOST_ROWS", most_rows)
    data, cells = counted()
    rows = lqm_counts("c ~ arm", data, tau=tau)
    table = lqm_counts("c ~ arm", cells, tau=tau, **COPIES)
    assert np.abs((table.params - rows.params) / rows.bse).max() < 0.4
    np.testing.assert_allclose(table.bse, rows.bse, rtol=0.1)


def test_copied_clusters_of_counts_agree():
    data = DATA.assign(c=np.random.default_rng(0).poisson(np.exp(1 + DATA.y / 4)))
    table = lqm_counts("c ~ x + (1 | g)", data, M=10, **COPIES)
    rows = lqm_counts("c ~ x + (1 | g)", written_out(data, True), M=10)
    assert np.abs((table.params - rows.params) / rows.bse).max() < 0.4
    np.testing.assert_allclose(table.bse, rows.bse, rtol=0.1)
    first_copies = rows.ranef().loc[10 * table.ranef().index]
    np.testing.assert_allclose(table.ranef(), first_copies, atol=0.15)


@pytest.mark.slow
def test_resampling_a_table_and_its_rows_agree():
    # At the median both arms' quantiles lie beside a jump, which a fold may or may not cross.
    data, cells = counted()
    rows = lqm_counts("c ~ arm", data, M=3, tau=0.6)
    table = lqm_counts("c ~ arm", cells, M=3, tau=0.6, **COPIES)
    np.testing.assert_allclose(table.bootstrap(R=60).bse, rows.bootstrap(R=60).bse, rtol=0.3)
    columns = ["loss", "loss_se", "below"]
    np.testing.assert_allclose(
        cross_validate(table)[columns], cross_validate(rows)[columns], rtol=0.03
    )
