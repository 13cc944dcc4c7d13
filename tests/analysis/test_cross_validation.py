"""Cross-validation."""

import numpy as np
import pandas as pd
import pytest
from support import clustered, ignoring_warnings, multilevel

from qmixed import ArgumentError, cross_validate, datasets, lqm, lqm_counts, lqmm, nlmm
from qmixed.analysis.folds import assign_folds

DATA = clustered(clusters=40)


@pytest.mark.parametrize("holdout", ["rows", "clusters"])
@pytest.mark.parametrize("method", ["auto", "joint"])
def test_against_refitting_by_hand(holdout, method):
    def fit(data):
        return lqmm("y ~ x + f + (1 | g)", data=data, tau=0.8, method=method)

    def predicted(trained, new):
        if method == "joint":
            return trained.forecast(new if holdout == "rows" else new.drop(columns="g"))
        return trained.predict(new, 1 if holdout == "rows" else "marginal")

    g = DATA.g.to_numpy()
    fold = assign_folds(*((np.arange(200), g) if holdout == "rows" else (g, None)), 5, 3)
    assert (pd.crosstab(g, fold).max(axis=1) == (1 if holdout == "rows" else 5)).all()
    r = DATA.y - pd.concat(predicted(fit(DATA[fold != k]), DATA[fold == k]) for k in range(5))
    loss = (r * (0.8 - (r < 0))).groupby(g).mean()
    scores = cross_validate(fit(DATA), holdout=holdout, seed=3).iloc[0]
    np.testing.assert_allclose(
        [scores.loss, scores.loss_se, scores.below],
        [loss.mean(), loss.sem(), (r < 0).mean()],
        rtol=1e-5,
    )


@pytest.mark.slow
def test_several_fits_share_folds_whatever_the_workers():
    fits = {name: lqmm(f"y ~ {name} + (1 | g)", data=DATA, tau=[0.3, 0.7]) for name in ("x", "k")}
    table = cross_validate(fits, n_jobs=1)
    assert table.equals(cross_validate(*fits.values(), names=list(fits), n_jobs=2))
    np.testing.assert_allclose(table.loss[2:], cross_validate(fits["k"]).loss)
    assert (table.excess[:2] == 0).all() and (table.excess[2:] > 2 * table.excess_se[2:]).all()


def test_transformed_responses_are_scored_on_one_scale():
    data = DATA.assign(y=np.exp(DATA.y))
    table = cross_validate(lqm("y ~ 1", data, tau=0.33), lqm("log(y) ~ 1", data, tau=0.33))
    assert table.loss[0] == pytest.approx(table.loss[1])


@pytest.mark.parametrize("holdout", ["rows", "clusters"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: lqm("y ~ s(x)", DATA, group="g"),
        lambda: lqmm("y ~ x + (1 | pupil) + (1 | item)", data=multilevel(), method="joint"),
        lambda: lqmm("y ~ x + (1 | school/seat)", data=multilevel()),
        lambda: lqm_counts("y ~ lbase", datasets.load_epil(), M=3, group="subject"),
        lambda: nlmm(
            "y ~ time + (1 | id)", data=datasets.load_rats(), model="NN", correlation="ar1"
        ),
    ],
)
def test_any_fit(make, holdout):
    with ignoring_warnings():
        assert cross_validate(make(), holdout=holdout).below.item() == pytest.approx(0.5, abs=0.12)


def test_rows_that_cannot_be_predicted_are_reported(capsys):
    table = cross_validate(lqm("y ~ x + rare", DATA.assign(rare=DATA.index == 0)), progress=True)
    assert "1 rows with a level" in table.attrs["note"] and "5/5" in capsys.readouterr().err


def test_refusals():
    fit = lqm("y ~ x", DATA)
    for call, message in [
        (lambda: cross_validate(fit, holdout="clusters"), "group="),
        (lambda: cross_validate(fit, lqm("y ~ x", DATA[1:])), "different rows"),
        (lambda: cross_validate(fit, folds=201), "only 200 rows"),
    ]:
        with pytest.raises(ArgumentError, match=message):
            call()


@pytest.mark.slow
def test_the_order_of_the_fits_changes_nothing():
    data = clustered(clusters=60).assign(site=lambda d: d.g // 5, w=lambda d: 0.5 + d.k)
    fits = {
        name: lqmm(f"y ~ x + (1 | {name})", data=data, method="joint") for name in ("g", "site")
    }
    for holdout in ("rows", "clusters"):
        first, second = (
            cross_validate(dict(order), holdout=holdout).set_index("model").sort_index()
            for order in (fits.items(), reversed(fits.items()))
        )
        pd.testing.assert_frame_equal(first, second)
    with pytest.raises(ArgumentError, match="different `weights`"):
        cross_validate(lqm("y ~ x", data), lqm("y ~ x", data, weights="w"))
    with pytest.raises(ArgumentError, match="different clusters"):
        cross_validate(fits["g"], lqm("y ~ x", data, group="k"))
