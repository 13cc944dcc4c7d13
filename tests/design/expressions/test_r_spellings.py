"""Conditions as terms, ordered factors, and polynomials of two variables."""

import numpy as np
import pandas as pd
import pytest
from support import clustered

from qmixed import DataWarning, FormulaError, lqm

DATA = clustered().assign(
    o=lambda d: pd.Categorical(
        d.f.map({"a": "low", "b": "mid", "c": "high"}), ["low", "mid", "high"], True
    )
)


def columns(right, **options):
    return lqm(f"y ~ 0 + {right}", DATA, fit=False, **options).exog


def test_a_condition_in_brackets_is_a_term():
    np.testing.assert_array_equal(columns("b * (x > 0)"), columns("b * I(x > 0)"))
    assert lqm("y ~ (x > 0 & b < 1)", DATA).update(". ~ . + b").params.size == 3


def test_an_ordered_factor_is_compared_by_its_order():
    np.testing.assert_array_equal(columns("I(1 * (o > 'low'))")[:, 0], DATA.f != "a")
    np.testing.assert_array_equal(columns("I(1 * (ordered(f) <= 'b'))")[:, 0], DATA.f != "c")
    assert len(columns("x", subset="o >= 'mid'")) == (DATA.f != "a").sum()
    fit = lqm("y ~ (o >= 'mid')", DATA)
    assert fit.predict({"o": ["high"]}).item() == pytest.approx(fit.params.sum())
    with pytest.raises(FormulaError, match="ordered levels"):
        columns("I(o > 'top')")


def test_a_polynomial_of_two_variables_is_rs():
    x, b = DATA.x, DATA.b
    np.testing.assert_allclose(
        columns("poly(x, b, degree=2, raw=TRUE)").T, [x, x**2, b, x * b, b**2]
    )
    first, second = columns("poly(x, 2)").T, columns("poly(b, 2)").T
    expected = [*first, second[0], first[0] * second[0], second[1]]
    np.testing.assert_allclose(columns("poly(x, b, degree=2)").T, expected)
    fit = lqm("y ~ poly(x, b, degree=2)", DATA)
    np.testing.assert_allclose(fit.predict(DATA[:3]), fit.predict()[:3])


@pytest.mark.parametrize("typed", ["low.", "<b>low</b>", "low&nbsp;", "**low**", "low<br/>"])
def test_stray_marks_make_twins(typed):
    data = DATA.assign(o=DATA.o.astype(str).mask(DATA.index == 0, typed))
    with pytest.warns(DataWarning, match="count as different levels"):
        lqm("y ~ o", data)
