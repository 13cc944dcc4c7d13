"""Formulas as people write them give the design that they mean."""

import numpy as np
import pandas as pd
import patsy
import pytest
from formulaic import model_matrix
from hypothesis import given, settings
from hypothesis import strategies as st
from support import clustered, ignoring_warnings

from qmixed import DataWarning, FormulaError, ModelWarning, QmixedError, lqm, lqmm

DATA = clustered(clusters=40).assign(
    h=lambda d: np.where(d.g % 2, "u", "v"),
    flag=lambda d: d.k > 4,
    **{"age.c": lambda d: d.k + 0.5},
)
DATA["body mass"], DATA["âge"], DATA["a-b"] = DATA.x**2, DATA.x**3, np.sin(DATA.x)
K = DATA.k.to_numpy(float)
seeded = settings(max_examples=150, deadline=None, derandomize=True)


def design(right, data=DATA, **options):
    return lqm(f"y ~ {right}", data, fit=False, **options)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(k^2)", K**2),
        ("I(-k^2)", -(K**2)),
        ("I(k^-1)", 1 / K),
        ("I(k**30)", K**30),
        ("I(2^k^0.5)", 2 ** (K**0.5)),
        ("{k^2 + 1}", K**2 + 1),
        ("log(age.c)", np.log(K + 0.5)),
        ("age.c", K + 0.5),
        ("`body mass`", DATA.x**2),
        ("body mass", DATA.x**2),
        ("sqrt(`body mass`)", abs(DATA.x)),
        ('Q("body mass")', DATA.x**2),
        ("`a-b`", np.sin(DATA.x)),
        ("I(âge * 2)", 2 * DATA.x**3),
        ("a\u0302ge", DATA.x**3),
        ("log1p(k)", np.log1p(K)),
        ("log(k, 2)", np.log2(K)),
        ("log(k, base = 10)", np.log10(K)),
        ("np.log(k)", np.log(K)),
        ("ifelse(k > 3, x, 0)", np.where(K > 3, DATA.x, 0)),
        ("ifelse(f == 'a', 1, 5)", 5 - 4 * (DATA.f == "a")),
        ("I(k > 3 & k < 8)", (K > 3) & (K < 8)),
        ("I((k > 3) & (k < 8))", (K > 3) & (K < 8)),
        ("I(k < 3 | k > 7 & x > 0)", (K < 3) | ((K > 7) & (DATA.x > 0))),
        ("I(!(k > 3))", K <= 3),
        ("I(flag == TRUE)", K > 4),
        ("I(flag + flag)", 2 * (K > 4)),
        ("I(k %% 2)", K % 2),
        ("I(k %/% 2L)", K // 2),
        ("I(f %in% c('a', 'c'))", DATA.f != "b"),
        ("I(k %in% c(1:3))", K <= 3),
        ("as.numeric(factor(f))", DATA.f.map({"a": 1, "b": 2, "c": 3})),
        ("as.numeric(k > 3)", K > 3),
        ("scale(k)", (K - K.mean()) / K.std(ddof=1)),
        ("scale(k, scale = FALSE)", K - K.mean()),
        ("scale(k, center = F)", K / np.sqrt(K @ K / 199)),
        ("I(k - mean(k))", K - K.mean()),
        ("I(k - k.mean())", K - K.mean()),
        ("pmax(k - 3, 0)", np.maximum(K - 3, 0)),
        ("I(f.map({'a': 1, 'b': 5, 'c': 2}))", DATA.f.map({"a": 1, "b": 5, "c": 2})),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_one_column(term, expected):
    np.testing.assert_allclose(design(term).exog[:, 1:], np.array(expected, float)[:, None])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("(x + k + b)^2", "(x + k + b)**2"),
        ("factor(k)", "C(k)"),
        ("as.factor(k)", "C(k)"),
        ("relevel(f, ref = 'b')", "C(f, Treatment('b'))"),
        ("relevel(factor(k), '3')", "C(k, Treatment(3))"),
        ("C(f, contr.sum)", "C(f, Sum)"),
        ("factor(f, levels = c('c', 'a', 'b'))", "C(f, levels=['c', 'a', 'b'])"),
        ("splines::bs(x, 5)", "bs(x, df=5)"),
        ("poly(k, 2, raw = TRUE)", "k + I(k**2)"),
        ("f + x %in% f", "f + x:f"),
        *(
            (text, text)
            for text in [
                "f * h",
                "0 + f * x",
                "f:h",
                "f / x",
                "f + f:h",
                "x * flag - 1",
                "x:flag",
                'C(f, Treatment("b"))',
                "C(f, Treatment(2))",
                "C(f, Sum) * x",
                "C(f, Helmert)",
                "C(f, Poly)",
                "C(f, Diff)",
                "bs(x, knots=[0, 1], degree=2)",
                "center(x) + standardize(k)",
                "0 + cr(x, df=4)",
                "f * h - f:h",
            ]
        ),
    ],
)
def test_against_patsy(ours, theirs):
    matrix, expected = design(ours).exog, np.asarray(patsy.dmatrix(theirs, DATA))
    assert matrix.shape == expected.shape
    distances = np.abs(matrix[:, :, None] - expected[:, None, :]).max(axis=0)
    assert distances.min(axis=0).max() < 1e-9


@pytest.mark.parametrize(
    "right",
    [
        "x * f * h",
        "f:h + x",
        "0 + f:x + h",
        'C(f, Treatment("b")):k',
        "np.log(k)+I(x**2)",
        "poly(x,3)",
        "bs(x,df=4)",
        "flag + `body mass`",
        "np.sqrt(`body mass`)",
        "C(f, contr.helmert) + C(k)",
    ],
)
def test_labels_and_columns_are_formulaics(right):
    model, expected = design(right), model_matrix(right, DATA)
    assert model.exog_names == list(expected.columns)
    np.testing.assert_allclose(model.exog, expected.astype(float), atol=1e-10)


@pytest.mark.parametrize(
    "contrast", ["sum", "contr.sum", patsy.Sum(), patsy.Sum, [[1, 0], [0, 1], [-1, -1]]]
)
def test_contrasts_argument(contrast):
    np.testing.assert_allclose(
        design("f", contrasts={"f": contrast}).exog, patsy.dmatrix("C(f, Sum)", DATA)
    )


def test_natural_splines_span_patsys_and_extrapolate_as_lines():
    knots = np.quantile(DATA.x, [0.25, 0.5, 0.75])  # noqa: F841  patsy reads it from here
    ours, theirs = (
        lqm("y ~ ns(x, df = 4)", DATA),
        np.asarray(patsy.dmatrix("0 + cr(x, knots=knots)", DATA)),
    )
    assert np.linalg.matrix_rank(np.hstack([ours.model.exog, theirs]), 1e-8) == 5
    edge = DATA.x.max()
    with pytest.warns(DataWarning, match="outside a spline's range"):
        values = ours.predict({"x": [edge - 1e-5, edge, edge + 1, edge + 2]}).to_numpy()
    np.testing.assert_allclose(np.diff(values) / [1e-5, 1, 1], values[3] - values[2], rtol=1e-4)


def test_b_splines_extrapolate_as_polynomials():
    spline, cubic = lqm("y ~ bs(x)", DATA), lqm("y ~ x + I(x^2) + I(x^3)", DATA)
    with pytest.warns(DataWarning, match="extrapolated"):
        np.testing.assert_allclose(spline.predict({"x": [-6, 9]}), cubic.predict({"x": [-6, 9]}))


def test_response_and_offset():
    fit = lqmm("y/100 ~ x + offset(k/50) + (1 | g)", data=DATA)
    expected = lqmm("z ~ x + (1 | g)", data=DATA.assign(z=DATA.y / 100 - K / 50))
    np.testing.assert_allclose(fit.params, expected.params, atol=1e-9)
    np.testing.assert_allclose(
        fit.predict(DATA, level=1), expected.predict(level=1) + K / 50, atol=1e-9
    )
    np.testing.assert_allclose(fit.residuals(), expected.residuals(), atol=1e-9)


def test_dot_leaves_out_the_response_the_group_and_the_weights():
    data = DATA[["y", "x", "body mass", "g", "b"]].assign(w=2)
    for options in ({"fixed": "exp(y) ~ . - b", "group": "g"}, {"fixed": "y ~ . - b + (1 | g)"}):
        model = lqmm(data=data, weights="w", weights_kind="frequency", fit=False, **options)
        assert model.exog_names == ["Intercept", "x", "body mass"]


@pytest.mark.parametrize("term", ["x**2", "x^2", "(x)^2", "x + log(k)^3"])
def test_a_power_of_one_term_warns(term):
    with pytest.warns(ModelWarning, match=r"For the power write I\("):
        design(term)


def test_a_level_that_never_occurs_warns():
    with pytest.warns(ModelWarning, match="Did you mean 'a'"):
        design("I(x + (f == 'A'))")


def test_constants_come_from_the_scope_and_are_reported():
    degree, centre = 2, 3.0
    fit = lqm("y ~ poly(x, degree) + I(k - centre)", DATA)
    degree, centre = 5, 100.0  # noqa: F841  later values must not matter
    np.testing.assert_allclose(fit.predict(DATA), fit.predict())
    assert "centre = 3.0" in str(fit.summary())


@pytest.mark.parametrize("term", ["z", "log(z)", "I(x * z)", "scalar", "I(DATA.x)"])
def test_a_variable_never_stands_in_for_a_column(term):
    z, scalar = K, 2.0  # noqa: F841
    with pytest.raises(QmixedError, match="has no column"):
        lqm(f"y ~ b + {term}", DATA)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ bodymass", "Did you mean 'body mass'"),
        ("y ~ log(age.d)", "Did you mean 'age.c'"),
        ("y ~ lgo(k)", "'lgo'"),
        ("y x", "one '~'"),
        ("~ x", "response"),
        ("y ~ x +", "ends too soon"),
        ("y ~ (x", r"closing '\)'"),
        ("y ~ x)", "closes nothing"),
        ("y ~ `x", "not closed"),
        ("y ~ 2*x", r"I\(\.\.\.\)"),
        ("y ~ x/100", r"I\(\.\.\.\)"),
        ("y ~ x > 3", r"I\(\.\.\.\)"),
        ("y ~ x | g", "brackets of its own"),
        ("y ~ x b", "cannot be read"),
        ("y ~ 0", "no terms"),
        ("y ~ x:offset(k)", "term of its own"),
        ("y ~ mean(x)", "one value for each row"),
        ("y ~ relevel(f, 'd')", "'d' is not among"),
        ("y ~ poly(k, 20)", "distinct values"),
        ("y ~ bs(x, df=1e9)", "limit"),
        ("y ~ I(x.to_csv())", "x.to_csv"),
        ("y ~ log(f)", "'f' holds text"),
        ("y ~ " + "x + " * 6000 + "x", "characters"),
        ("y ~ " + "(" * 50 + "x" + ")" * 50, "nest"),
        ("y ~ " + "*".join(f"I(x^{k})" for k in range(40)), "2,000 terms"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_formulas(formula, message):
    with pytest.raises(QmixedError, match=message):
        lqm(formula, DATA)


def test_a_long_sum_is_read():
    wide = (
        pd.DataFrame(np.random.default_rng(0).normal(size=(1300, 601)))
        .add_prefix("v")
        .rename(columns={"v0": "y"})
    )
    assert len(design(".", wide).exog_names) == 601


LEAVES = st.sampled_from(
    [("k", K), ("age.c", K + 0.5), ("`body mass`", DATA.x.to_numpy() ** 2), ("2", 2.0)]
)


def grow(children):
    operators = {
        "+": np.add,
        "-": np.subtract,
        "*": np.multiply,
        ">": np.greater,
        "<=": np.less_equal,
    }

    def join(left, sign, right, space):
        return f"({left[0]}{space}{sign}{space}{right[0]})", 1.0 * operators[sign](
            left[1], right[1]
        )

    return st.one_of(
        st.builds(
            join, children, st.sampled_from(list(operators)), children, st.sampled_from(["", " "])
        ),
        st.builds(lambda a: (f"(-{a[0]}^2)", -(a[1] ** 2)), children),
        st.builds(lambda a: (f"log1p(abs({a[0]}))", np.log1p(np.abs(a[1]))), children),
        st.builds(
            lambda a, b: (
                f"ifelse({a[0]} > 3 & !{b[0]} > 5, 1, 7)",
                np.where((a[1] > 3) & np.logical_not(b[1] > 5), 1.0, 7.0),
            ),
            children,
            children,
        ),
    )


@seeded
@given(st.recursive(LEAVES, grow, max_leaves=6))
def test_random_expressions_keep_rs_meaning(expression):
    text, value = expression
    np.testing.assert_allclose(design(f"0 + I({text} + x)").exog[:, 0], value + DATA.x, rtol=1e-9)


@pytest.mark.slow
@seeded
@given(
    st.recursive(
        st.sampled_from(["x", "b", "f", "h"]),
        lambda c: st.builds("({} {} {})".format, c, st.sampled_from("+*"), c),
        max_leaves=5,
    )
)
def test_random_terms_span_what_patsys_do(right):
    """Without a term's margins R and patsy part ways, and `test_r_meaning` follows R."""
    matrix, expected = design(right).exog, np.asarray(patsy.dmatrix(right, DATA))
    both = np.linalg.matrix_rank(np.hstack([matrix, expected]))
    assert matrix.shape[1] == both == np.linalg.matrix_rank(expected)


@seeded
@given(
    st.lists(
        st.sampled_from([*"xfg~+-*/:^|()`'.,012 ", "I(", "log(", "%in%", "||", "[", "]"]),
        max_size=9,
    )
)
def test_any_text_fits_or_gets_our_error(pieces):
    try:
        with ignoring_warnings():
            model = lqmm(
                "y ~ (1 | g) + " + "".join(pieces), data=DATA[["y", "x", "f", "g"]], fit=False
            )
    except QmixedError as error:
        assert str(error).endswith((".", "?")) or isinstance(error, FormulaError)
    else:
        assert np.isfinite(model.exog).all()


def test_spaces_inside_quotes_tell_terms_apart():
    data = DATA.assign(f=DATA.f.map({"a": "a b", "b": "ab", "c": "c"}))
    assert design("I(f == 'a b') + I(f=='ab') + I(f == 'ab')", data).exog.shape[1] == 3
