"""Prediction on new rows."""

import numpy as np
import pandas as pd
import pytest
from support import clustered

from qmixed import DataError, DataWarning, FormulaError, lqmm

DATA = clustered()


def cube(x, shift=0):
    return (x - shift) ** 3


@pytest.mark.parametrize(
    "term",
    [
        "scale(x)",
        "poly(x, 3)",
        "ns(x, 3)",
        "bs(x, 5)",
        "0 + cr(x, df=3)",
        "I(x - mean(x))",
        "I(x/sd(x))",
        "I(x > median(x))",
        "factor(k)",
        "relevel(f, 'c') * x",
        "C(f, Sum)",
        "as.numeric(factor(f))",
        "cut(x, 3)",
        "ns(x, knots = quantile(x, c(.3, .6)))",
        "cube(x, shift=1)",
        "cube(scale(x))",
        "poly(x, 2)[:, 1]",
        "interaction(f, k > 4)",
        "ifelse(x > 0, 'up', 'down')",
    ],
)
def test_any_rows_alone_predict_as_in_the_fit(term):
    fit = lqmm(f"y ~ {term} + (1 | g)", data=DATA)
    for rows in ([7], [140, 3, 3, 60]):
        for level in (0, 1, "marginal"):
            pd.testing.assert_series_equal(
                fit.predict(DATA.iloc[rows], level), fit.predict(level=level).iloc[rows]
            )


@pytest.fixture
def fit():
    return lqmm("y ~ x + f + (x | g)", data=DATA, tau=0.3)


def test_level_0_needs_no_group(fit):
    expected = fit.params["Intercept"] + 2 * fit.params["x"] + fit.params["f[T.c]"]
    for new in ({"x": 2, "f": "c"}, {"x": [2], "f": ["c"]}, pd.Series({"x": 2, "f": "c"})):
        assert fit.predict(new).item() == pytest.approx(expected)
    with pytest.raises(DataError, match="`newdata` has no column 'g'"):
        fit.predict({"x": 2, "f": "c"}, level=1)


def test_unseen_and_missing_groups(fit):
    new = pd.DataFrame({"x": 1.0, "f": "a", "g": [4.0, 999, np.nan]})
    with pytest.warns(DataWarning, match="g 999.*zero random effects"):
        shift = fit.predict(new, level=1) - fit.predict(new)
    np.testing.assert_allclose(shift, [fit.ranef().loc[4].sum(), 0, np.nan])


@pytest.mark.parametrize("level", [0, 1, "marginal"])
@pytest.mark.parametrize("rows", [0, 2])
def test_no_complete_row(fit, level, rows):
    new = DATA.head(rows).assign(f=None)
    assert fit.predict(new, level).isna().tolist() == [True] * rows
    assert fit.predict_interval(new, level).shape == (rows, 4)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"x": 1, "f": "d"}, "'f' is categorical.*not seen 'd'"),
        ({"x": 1, "f": 1}, "'f' is categorical.*the number 1"),
        ({"x": "1,5", "f": "a"}, "'x' holds text"),
        ({"x": np.inf, "f": "a"}, "'x' is infinite"),
        ({"X": 1, "f": "a"}, "Did you mean 'X'"),
    ],
)
def test_bad_new_rows(fit, new, message):
    with pytest.raises(DataError, match=message):
        fit.predict(new)


def test_a_level_outside_the_subset_is_unseen():
    fit = lqmm("y ~ f + (1 | g)", data=DATA.astype({"f": "category"}), subset="f != 'a'")
    with pytest.raises(DataError, match="not seen 'a'"):
        fit.predict(DATA)


def test_a_function_of_the_whole_column_warns_on_new_rows():
    def centred(x):
        return x - x.mean()

    (fit,) = [lqmm("y ~ centred(x) + (1 | g)", data=DATA, tau=tau) for tau in [0.5]]
    with pytest.raises(FormulaError, match="depends on the other rows"):
        fit.predict(DATA.head())
