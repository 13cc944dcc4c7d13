"""Fitted values, augmented rows and the pseudo R²."""

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from support import clustered, ignoring_warnings

from qmixed import datasets, lqm, lqmm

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
    coefficients = fit.coef().loc[DATA.g].to_numpy()
    np.testing.assert_allclose(
        fit.fittedvalues,
        coefficients[:, 0] + coefficients[:, 1] * DATA.x + coefficients[:, 2] * DATA.b,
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
