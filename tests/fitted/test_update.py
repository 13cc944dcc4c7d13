"""update()."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import clustered

from qmixed import ArgumentError, FormulaError, load, lqm, lqm_counts, lqmm, nlmm

DATA = (
    clustered(clusters=40)
    .assign(w=lambda d: 0.5 + d.g % 3, secret="unused words")
    .set_axis(np.arange(200)[::-1])
)
FITS = lqmm("y ~ x + b + (x | g)", data=DATA, tau=[0.4, 0.5, 0.6])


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
    updated = lqmm(old, data=DATA).update(new)
    assert updated.model.formula == expected and updated.params.equals(
        lqmm(expected, data=DATA).params
    )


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


def test_update_keeps_the_constants_that_the_fit_took(tmp_path):
    knot = -0.5
    least = 2
    fit = lqm("y ~ x + pmax(x - knot, 0)", DATA, subset="k > least")
    fit.save(tmp_path / "fit")
    knot, least = 1.0, 5
    for version in (fit, load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_series_equal(version.update().params, fit.params)
    expected = lqm("y ~ x + pmax(x + 0.5, 0) + b", DATA, subset="k > 2")
    np.testing.assert_allclose(fit.update(". ~ . + b").params, expected.params)
    # A term that is written again takes the present value.
    expected = lqm(f"y ~ x + pmax(x - {knot}, 0)", DATA, subset=f"k > {least}")
    again = fit.update("y ~ x + pmax(x - knot, 0)", subset="k > least")
    np.testing.assert_allclose(again.params, expected.params)
