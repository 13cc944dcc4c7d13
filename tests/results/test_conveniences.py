"""What a statsmodels user types, and update()."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from support import clustered, ignoring_warnings

from qmixed import ArgumentError, FormulaError, datasets, load, lqm, lqm_counts, lqmm, nlmm

DATA = (
    clustered(clusters=40)
    .assign(w=lambda d: 0.5 + d.g % 3, secret="unused words")
    .set_axis(np.arange(200)[::-1])
)
FITS = lqmm("y ~ x + b + (x | g)", data=DATA, tau=[0.4, 0.5, 0.6])


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.75])
def test_prsquared_against_statsmodels(tau):
    engel = datasets.load_engel().iloc[:221]  # Its interpolated percentile is then the minimiser.
    fit, expected = (
        lqm("foodexp ~ income", engel, tau=tau),
        smf.quantreg("foodexp ~ income", engel).fit(q=tau),
    )
    assert fit.prsquared == pytest.approx(expected.prsquared, abs=1e-6)
    np.testing.assert_allclose(fit.fittedvalues + fit.resid, engel.foodexp)
    assert lqm("y ~ 1 + offset(x)", DATA, tau=tau, weights="w").prsquared == pytest.approx(
        0, abs=1e-9
    )


def test_fitted_values_are_each_clusters_own_line():
    fit = FITS[0.5]
    own = fit.coef().loc[DATA.g].to_numpy()
    np.testing.assert_allclose(
        fit.fittedvalues, own[:, 0] + own[:, 1] * DATA.x + own[:, 2] * DATA.b
    )
    assert FITS.resid[0.5].equals(DATA.y - fit.fittedvalues) and FITS.coef()[0.5].equals(fit.coef())
    with ignoring_warnings():
        assert list(lqmm("y ~ b + (x | g)", data=DATA).coef()) == ["Intercept", "b", "x"]


def test_augment():
    fit = FITS[0.5]
    rows = fit.augment()
    assert (
        rows.x.equals(DATA.x) and rows.resid.equals(fit.resid) and rows.fixed.equals(fit.predict())
    )
    assert list(fit.augment({"x": [0], "b": 1, "fitted": "mine"})) == [
        "x",
        "b",
        "fitted",
        "fitted_",
    ]
    np.testing.assert_allclose(
        fit.augment(pl.from_pandas(DATA[["y", "x", "b", "g"]])).resid, rows.resid
    )
    long = FITS.augment(DATA)
    assert (
        len(long) == 600 and long[long.tau == 0.5].fitted.equals(rows.fitted) and "secret" in long
    )
    logged = lqm("log(y + 20) ~ x", DATA).augment(back_transform=True)
    np.testing.assert_allclose(logged.fitted + logged.resid, DATA.y, atol=1e-12)


def test_part_of_a_collection(tmp_path):
    part = FITS[[0.6, 0.4]]
    assert part.params.equals(FITS.params[[0.6, 0.4]]) and part.update().tau == [0.6, 0.4]
    assert part.difference(0.4, 0.6).equals(FITS.difference(0.4, 0.6))
    part.save(tmp_path / "part")
    assert load(tmp_path / "part").params.equals(part.params)
    with pytest.raises(KeyError, match=r"0\.3"):
        FITS[[0.3]]


@pytest.mark.filterwarnings("ignore:.*clusters")
@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("y ~ x + (1 | g)", ". ~ . + f", "y ~ x + f + (1 | g)"),
        ("y ~ x * b + (x || g)", "~ . - x:b", "y ~ x + b + (x || g)"),
        ("y ~ x + (1 | g)", "log(. + 20) ~ . * b", "log(y + 20) ~ x + b + x:b + (1 | g)"),
        ("y ~ x + (1 | g)", "y ~ I(b * 0.5)", "y ~ I(b * 0.5) + (1 | g)"),
        ("y ~ x + (1 | g)", "y ~ b + (1 | k)", "y ~ b + (1 | k)"),
        (
            "y ~ 0 + f + offset(b) + (1|g)",
            ". ~ . - (1 | g) + (1 | k)",
            "y ~ 0 + f + offset(b) + (1 | k)",
        ),
    ],
)
def test_update_revises_the_formula(old, new, expected):
    found = lqmm(old, data=DATA).update(new)
    assert found.model.formula == expected and found.params.equals(lqmm(expected, data=DATA).params)


@pytest.mark.filterwarnings("ignore:.*Quadrature ended")
def test_update_keeps_the_rest_of_the_call():
    options = {
        "random": "~ x",
        "group": "g",
        "covariance": "pdIdent",
        "weights": "w",
        "subset": "k < 7",
        "tau": 0.4,
    }
    fit = lqmm("y ~ x", data=DATA, nK=5, control={"LP_max_iter": 2000}, **options)
    assert fit.update().params.equals(fit.params)
    for changes in ({"method": "joint"}, {"method": "auto", "tau": [0.5], "data": DATA.iloc[20:]}):
        assert fit.update(**changes).params.equals(
            lqmm("y ~ x", **({"data": DATA} | options | changes)).params
        )
    assert FITS[0.5].update(random="~ 1").model.formula == "y ~ x + b + (1 | g)"
    assert (
        nlmm("y ~ x + (1 | g)", data=DATA).update(model="NN").llf
        == nlmm("y ~ x + (1 | g)", data=DATA, model="NN").llf
    )
    counts = lqm_counts("k ~ x", DATA, offset="log(w)", M=3)
    assert counts.update(". ~ . + b").params.equals(
        lqm_counts("k ~ x + b", DATA, offset="log(w)", M=3).params
    )
    with pytest.raises(FormulaError, match="no term"):
        FITS.update(". ~ . - (1 | f)")


def test_update_uses_the_data_as_they_were():
    data = DATA.copy()
    fit = lqm("y ~ x", data, weights=data.w.to_numpy())
    data.loc[:, "y"] = 0.0
    assert fit.update().params.equals(fit.params)
    with pytest.raises(ArgumentError, match="'weights' again"):
        fit.update(data=DATA.iloc[::-1])


def test_a_stored_fit_updates_from_its_own_rows(tmp_path):
    fit = lqmm(
        "y ~ x + f", group="g", data=DATA, weights="w", subset="k < 7", contrasts={"f": "sum"}
    )
    fit.save(tmp_path / "fit")
    assert b"unused words" not in pickle.dumps(fit)
    for stored in (load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_series_equal(stored.update(tau=0.4).params, fit.update(tau=0.4).params)
        with pytest.raises(ArgumentError, match="'subset' again"):
            stored.update(data=DATA)
    fit.save(tmp_path / "bare", data=False)
    with pytest.raises(ArgumentError, match="does not hold its call"):
        load(tmp_path / "bare").update(tau=0.4)
