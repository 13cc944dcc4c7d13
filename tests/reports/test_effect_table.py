"""Ratios, and a paper's table from slopes and contrasts."""

import numpy as np
import pytest
from support import clustered

from qmixed import ArgumentError, ModelWarning, lqm, lqm_counts, pool, table

DATA = clustered().assign(y=lambda d: np.exp(d.y / 3))
FITS = lqm("log(y) ~ x * f", DATA, tau=[0.31, 0.69], group="g")
LIMITS = ["estimate", "conf_low", "conf_high"]


@pytest.mark.parametrize("response", ["log(y)", "log10(y)", "log(y, 2)", "I(100 * log(y / 5))"])
def test_ratios_are_the_same_in_every_base(response):
    ratios = FITS.update(f"{response} ~ .").tidy(exponentiate=True).query("term != 'Intercept'")
    logged = FITS.tidy().loc[ratios.index]
    np.testing.assert_allclose(ratios[LIMITS], np.exp(logged[LIMITS]))
    np.testing.assert_allclose(ratios.std_error, logged.std_error * ratios.estimate)
    np.testing.assert_allclose(ratios.p_value, logged.p_value)


def test_ratios_of_counts_and_of_pooled_fits():
    counts = lqm_counts("k ~ x", DATA, M=5)
    pooled = pool([FITS, FITS.update(data=DATA.assign(y=DATA.y + DATA.k / 9))])
    for fit in (counts, pooled):
        np.testing.assert_allclose(fit.tidy(exponentiate=True)[LIMITS], np.exp(fit.tidy()[LIMITS]))
    cell = table(pooled, exponentiate=True, digits=3, show=None).as_frame().loc["x"].iloc[0]
    assert cell == f"{np.exp(pooled[0.31].params['x']):.3f}"


def test_ratios_of_something_else_are_named_or_refused():
    for response in ("log(y + 1)", "log1p(y)"):
        with pytest.warns(ModelWarning, match=r"ratios of y \+ 1"):
            FITS.update(f"{response} ~ .").tidy(exponentiate=True)
    for given in (FITS.update("sqrt(y) ~ ."), FITS.contrasts("f", back_transform=True)):
        with pytest.raises(ArgumentError, match="logged response"):
            table(given, exponentiate=True)


def test_frames_give_a_column_for_each_quantile():
    slopes = FITS.slopes("x", by="f", alpha=0.1)
    made = table(slopes, show="ci", digits=2, labels={"x, f = b": "Slope in B"})
    row = slopes.query("tau == 0.69 and f == 'b'").iloc[0]
    expected = f"{row.estimate:.2f} [{row.conf_low:.2f}, {row.conf_high:.2f}]"
    assert made.as_frame().loc["Slope in B", "tau = 0.69"] == expected
    assert "90% confidence" in str(made)
    with pytest.raises(ArgumentError, match="mix `alpha`"):
        table(slopes, show="ci", alpha=0.05)


def test_exponentiated_differences_are_the_ratios_of_contrasts():
    made = table(FITS.contrasts("f"), exponentiate=True, show="ci").as_frame()
    assert made.equals(
        table(FITS.contrasts("f", back_transform=True).pairwise, show="ci").as_frame()
    )


def test_several_frames_stack_unless_they_are_named():
    frames = FITS.slopes("x", by="f"), FITS.slopes("x", by="f", pairwise=True)
    assert table(*frames).as_frame().shape == (6, 2)
    assert table(*frames, names=["a", "b"]).as_frame().shape == (6, 4)
    assert table(FITS[0.31].contrasts("f").estimates).as_frame().shape == (3, 1)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ([DATA], "no column 'estimate'"),
        ([FITS.slopes("x", by="f").drop(columns="f")], "twice"),
        ([FITS.slopes("x"), FITS], "two tables"),
    ],
)
def test_refusals(given, cause):
    with pytest.raises(ArgumentError, match=cause):
        table(*given)
