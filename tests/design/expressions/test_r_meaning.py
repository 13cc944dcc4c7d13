"""A formula means what R means, or is refused."""

import json
import math
import sys
import types

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import TESTS, clustered, ignoring_warnings, read

from qmixed import DataError, DataWarning, FormulaError, QmixedError, lqm, lqmm

CASES = json.loads((TESTS / "reference" / "formulas.json").read_text())
REFUSED = {"y ~ I(x - x[1])": "min", "y ~ I(x - ave(x, g))": "groupby", "y ~ is.na(z) + x": "isna"}
DATA = clustered(clusters=24).assign(
    date=pd.date_range("2020", periods=120, freq="5D"), site=lambda d: pd.Categorical(d.g % 3 + 1)
)
seeded = settings(max_examples=200, deadline=None, derandomize=True)
kn, deg, x0 = [40, 60], 3, 45


def hinge(v, at):
    return np.maximum(v - at, 0)


def columns(term, data=DATA):
    return lqm(f"y ~ 0 + {term}", data, fit=False).exog


@pytest.fixture(scope="module")
def frame():
    data = read("formulas.csv")
    return data.assign(
        date=pd.to_datetime(data.date),
        o=pd.Categorical(data.o, ["low", "mid", "high"], ordered=True),
        dosef=pd.Categorical(data.dose),
        doses=pd.Categorical(data.dose.astype(str)),
    )


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["formula"])
def test_against_rs_model_matrix(case, frame):
    if case["formula"] in REFUSED:
        with pytest.raises(FormulaError, match=REFUSED[case["formula"]]):
            lqm(case["formula"], frame)
        return
    with ignoring_warnings():
        fit = lqm(case["formula"], frame)
        alone = [fit.predict(frame[j : j + 1]).item() for j in (0, 77)]
    X = fit.model.exog
    y = fit.model.endog - (fit.predict().to_numpy() - X @ fit.params.to_numpy())  # less any offset
    assert X.shape[1] == case["rank"]
    assert np.sum((y - X @ np.linalg.lstsq(X, y)[0]) ** 2) == pytest.approx(case["rss"], rel=1e-6)
    np.testing.assert_allclose(alone, fit.predict().iloc[[0, 77]], atol=1e-7)


# R's ?Syntax, from the loosest; ^ alone groups to the right.
BINDING = {
    "|": 1,
    "&": 2,
    "!": 3,
    ">": 4,
    "==": 4,
    "+": 5,
    "-": 5,
    "*": 6,
    "/": 6,
    "%%": 7,
    "%/%": 7,
    "%in%": 7,
    "neg": 9,
    "^": 10,
}
TREES = st.recursive(
    st.sampled_from(["k", "g", "b", "2", "3"]),
    lambda inner: (
        st.tuples(st.sampled_from(["!", "neg"]), inner)
        | st.tuples(st.just("%in%"), inner, st.sampled_from(["1:4", "c(0, 1)", "-1:2"]))
        | st.tuples(
            st.sampled_from([sign for sign in BINDING if sign not in ("!", "neg", "%in%")]),
            inner,
            inner,
        )
    ),
    max_leaves=7,
)


def printed(tree, every_bracket, needed=0):
    if isinstance(tree, str):
        return f"({tree})" if every_bracket else tree
    sign, *sides = tree
    binding = BINDING[sign]
    if len(sides) == 1:
        text = f"{'-' if sign == 'neg' else '!'} {printed(sides[0], every_bracket, binding)}"
    else:
        left = printed(sides[0], every_bracket, binding + (sign in ("^", ">", "==")))
        text = f"{left} {sign} {printed(sides[1], every_bracket, binding + (sign != '^'))}"
    return f"({text})" if every_bracket or binding < needed else text


@pytest.mark.slow
@seeded
@given(TREES)
def test_only_the_brackets_that_r_needs(tree):
    def value(every_bracket):
        try:
            return columns(f"I(x + ({printed(tree, every_bracket)}))")
        except QmixedError as error:
            assert "cannot be read" not in str(error)
            return np.nan

    np.testing.assert_array_equal(value(False), value(True))


def centred(v):
    return v - v.mean()


INNER = st.sampled_from(
    [
        "x",
        "k",
        "as.numeric(date)",
        "site.cat.codes",
        "f.astype('category').cat.codes",
        "as.numeric(factor(f))",
    ]
)
WRAPPERS = [
    "scale({})",
    "I({0} - median({0}))",
    "I({0} / max({0}))",
    "centred({})",
    "hinge({}, 1)",
    "np.cumsum({})",
    "I({0} > mean({0}))",
    "cut({}, 3, labels = FALSE)",
    "as.numeric(cut({}, 2))",
    "I(({0}).clip(({0}).min() + 1))",
]


@pytest.mark.slow
@seeded
@given(
    st.recursive(
        INNER, lambda inner: st.builds(str.format, st.sampled_from(WRAPPERS), inner), max_leaves=3
    ),
    st.integers(0, 119),
)
def test_a_row_alone_gets_its_fitted_value_or_an_error(term, row):
    try:
        with ignoring_warnings():
            fit = lqm(f"y ~ {term}", DATA)
            alone = fit.predict({name: [value] for name, value in DATA.iloc[row].items()})
    except QmixedError:
        return
    assert alone.item() == pytest.approx(fit.predict().iloc[row], abs=1e-7)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("as.numeric(as.character(factor(k * 10)))", DATA.k * 10),
        ("ifelse(site == '3', 0, x)", DATA.x * (DATA.site != 3)),
        ("I(x * (k %in% c('1', '2')))", DATA.x * (DATA.k < 3)),
        ("I((date - date.min()).dt.days)", 5 * DATA.index),
        ("as.numeric(date - as.Date('2020-01-01'))", 5 * DATA.index),
        ("difftime(date, min(date), units = 'weeks')", 5 * DATA.index / 7),
        ("I(x - mean(x, na.rm = TRUE))", DATA.x - DATA.x.mean()),
        ("I(1 * (2 < k < 6))", DATA.k.between(3, 5)),
    ],
)
def test_values(term, expected):
    np.testing.assert_allclose(columns(term)[:, 0], np.array(expected, float), atol=1e-12)


@pytest.mark.parametrize(
    ("term", "reference"),
    [
        ("C(factor(k), contr.treatment(9, base = 2))", "2"),
        ("C(factor(k + 1), base = 2)", "3.0"),
        ("relevel(factor(k * 10), ref = 2)", "20.0"),
        ("relevel(factor(k), ref = '4')", "4"),
        ("interaction(factor(f, levels = c('c', 'b', 'a')), site)", "c.1"),
        ("factor(k, levels = 9:1)", "9"),
    ],
)
def test_reference_levels(term, reference):
    every = {
        name.split("[")[-1][:-1] for name in lqm(f"y ~ 0 + {term}", DATA, fit=False).exog_names
    }
    coded = {name.split("[T.")[-1][:-1] for name in lqm(f"y ~ {term}", DATA, fit=False).exog_names}
    assert every - coded == {reference}


def test_cut_at_the_quartiles_keeps_the_least_row_and_says_so():
    with pytest.warns(DataWarning, match="include.lowest"):
        assert columns("cut(x, quantile(x))").sum(axis=0).tolist() == [30] * 4


@pytest.mark.parametrize(
    ("condition", "query"),
    [
        ("k > 5 | z > 0", "k > 5 or z > 0"),
        ("!(k > 5 & z > 0)", "k <= 5 or z <= 0"),
        ("!(z > 0)", "z <= 0"),
        ("!(h %in% c('a'))", "h != 'a' or h.isna()"),
        ("h != 'a'", "h != 'a' and h.notna()"),
        ("is.na(z) | z > mean(z)", "z.isna() or z > z.mean()"),
        ("z.notna()", "z.notna()"),
        ("ifelse(k > 5, TRUE, z > 0)", "k > 5 or z > 0"),
        ("!(log(x) > 0)", "0 < x <= 1"),
        ("site != '3'", "site != 3"),
        ("deg == 3 | z > 0", "k == k"),
        ("deg %in% 2:3 & z > 0", "z > 0"),
        ("NA | z > 0", "z > 0"),
        ("h %in% c('a', NA)", "h == 'a' or h.isna()"),
        ("h.map({'a': 1}).isna()", "h != 'a' or h.isna()"),
        ("x > mean(z, na.rm=TRUE)", "x > z.mean()"),
        ("ifelse(is.na(z), x, z) > 0", "z > 0 or (z.isna() and x > 0)"),
        ("pmax(x, z, na.rm=TRUE) > 0", "x > 0 or z > 0"),
        ("(k > 5 & z > 0) == FALSE", "k <= 5 or z <= 0"),
        ("is.na(z) + is.na(h) < 2", "z.notna() or h.notna()"),
        ("pd.isna(z) | z > 0", "z.isna() or z > 0"),
        ("!complete.cases(z, h)", "z.isna() or h.isna()"),
        ("!is.finite(z)", "z.isna()"),
    ],
)
def test_subset_follows_three_valued_logic(condition, query):
    data = DATA.assign(z=DATA.b.where(DATA.index % 3 > 0), h=DATA.f.where(DATA.index % 4 > 0))
    assert lqm("y ~ 1", data, subset=condition).predict().index.equals(data.query(query).index)


def test_scope(monkeypatch):
    monkeypatch.setitem(sys.modules, "helpers", helpers := types.ModuleType("helpers"))
    exec("def standardize(v): return v / 2", helpers.__dict__)
    standardize, log = helpers.standardize, math.log  # noqa: F841
    np.testing.assert_allclose(
        lqm("y ~ 0 + standardize(k) + log(k)", DATA, fit=False).exog,
        np.c_[DATA.k / 2, np.log(DATA.k)],
    )
    score, first, low = {"a": 1, "b": 5, "c": 2}, {"a"}, range(4)  # noqa: F841
    fit = lqm(
        "y ~ f.map(score) + f.isin(first) + k.isin(low) + k.map(math.log) + x.astype(np.float64)",
        DATA,
    )
    score["a"] = 100
    first.add("b")
    np.testing.assert_allclose(fit.predict(DATA), fit.predict())
    assert "not from the data: score" in " ".join(fit.summary().notes)


@pytest.mark.parametrize(
    "values",
    [
        (DATA.g + 50).astype(str) + " kg",
        DATA.date.dt.strftime("%Y-%m-%d"),
        DATA.date.dt.strftime("%d/%m/%Y"),
        DATA.date.dt.strftime("%b %d, %Y"),
        DATA.date.dt.strftime("%d%b%Y"),
        pd.Categorical(DATA.g.astype(object).replace(23, "23 or older")),
    ],
)
def test_measurements_as_text_are_refused(values):
    data = pd.concat([DATA.assign(m=values)] * 2)
    with pytest.raises(DataError, match=r"factor\(m\)"):
        lqm("y ~ m", data, fit=False)
    with ignoring_warnings():
        assert len(lqm("y ~ factor(m)", data, fit=False).exog_names) > 20
    if not isinstance(values, pd.Categorical):
        with pytest.raises(FormulaError, match="cannot be read as numbers"):
            lqm("y ~ as.numeric(m)", data)


@pytest.mark.parametrize("pattern", ["{0}-{0}9", "site {0}", "P{0}", "{0}0 to {0}9"])
def test_bands_and_codes_are_categories(pattern):
    assert columns("m", DATA.assign(m=(DATA.g % 12).map(pattern.format))).shape[1] == 12


def test_blank_labels_are_missing():
    data = DATA.assign(
        f=DATA.f.where(DATA.index > 2, ""), g=DATA.g.astype(str).where(DATA.index != 9, " ")
    )
    with pytest.warns(DataWarning, match="Dropped 4 of 120"):
        fit = lqmm("y ~ f + (1 | g)", data=data)
    assert fit.n_groups == 24 and len(fit.params) == 3 and fit.predict(data).isna().sum() == 3
    assert lqm("y ~ I(f == '')", data).nobs == 120


LEVELS = ["low", "mid", "high"]
DOSE = pd.Categorical.from_codes((2 - DATA.index) % 3, LEVELS, ordered=True)


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("v", DOSE),
        ("as.numeric(v)", DOSE),
        ("v", DATA.f),
        ("v", DATA.k > 4),
        ("v", DATA.k.astype("uint8")),
        ("v", DATA.x.astype("float32")),
        ("v", DATA.k.astype("Int64").where(DATA.k > 1)),
        ("v", (DATA.k > 4).astype("boolean").where(DATA.k > 1)),
        ("as.numeric(v)", DATA.date),
        ("as.numeric(v)", DATA.date.dt.date),
        ("I(v > '2020-06-01')", DATA.date.dt.tz_localize("Europe/Oslo")),
        ("v.dt.month", DATA.date),
        ("as.numeric(v)", DATA.date - DATA.date[0]),
    ],
)
def test_pandas_polars_and_arrow_agree(term, values):
    data = pd.DataFrame({"y": DATA.y, "v": values})
    arrow = pa.table(data)
    polars = pl.from_arrow(arrow)
    if values is DOSE:
        polars = polars.with_columns(pl.col("v").cast(pl.String).cast(pl.Enum(LEVELS)))
    forms = [
        arrow,
        polars,
        polars.lazy(),
        polars.to_dict(),
        arrow.to_pandas(types_mapper=pd.ArrowDtype),
    ]
    with ignoring_warnings():
        expected = lqm(f"y ~ {term}", data).params
        for form in forms:
            pd.testing.assert_series_equal(lqm(f"y ~ {term}", form).params, expected)


@pytest.mark.parametrize(
    "dtype",
    ["Sparse[float]", "Sparse[int]", "float16", "Float32", "UInt8", object, "int64[pyarrow]"],
)
def test_any_dtype_that_holds_numbers(dtype):
    np.testing.assert_array_equal(columns("k", DATA.astype({"k": dtype}))[:, 0], DATA.k)


def test_a_series_as_new_data_is_a_column_or_a_row():
    fit = lqm("y ~ x", DATA)
    np.testing.assert_allclose(fit.predict(DATA.x[:3]), fit.predict()[:3])
    assert fit.predict(DATA.iloc[2]).item() == pytest.approx(fit.predict()[2])


def test_terms_are_counted_exactly():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 71))).add_prefix("v")
    assert len(lqm("v0 ~ .^7", wide.iloc[:, :8], fit=False).exog_names) == 128
    with pytest.raises(FormulaError, match="2,000 terms"):
        lqm("v0 ~ .^2", wide)


@pytest.mark.parametrize(
    "terms", ["bs(x, knots=many)", "cr(x, df=3000)", "bs(x, 500) + bs(z, 500) + bs(v, 500)"]
)
def test_wide_bases_are_refused_before_they_are_built(terms):
    import tracemalloc

    data = dict(zip("yxzv", np.random.default_rng(0).normal(size=(4, 400_000)), strict=True))
    many = list(np.linspace(-2, 2, 3000))  # noqa: F841
    tracemalloc.start()
    try:
        with pytest.raises(QmixedError, match="limit"):
            lqm(f"y ~ {terms}", data)
        assert tracemalloc.get_traced_memory()[1] < 2e8
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("terms", "remedy"),
    [
        ("x - offset(b)", r"\+ offset\(-\(b\)\)"),
        ("y + x", "Remove it"),
        ("pnorm(x, b)", "only 1 argument"),
        ("findInterval(x, kn)", "cut"),
    ],
)
def test_what_would_mean_something_else_than_in_r_is_refused(terms, remedy):
    with pytest.raises(QmixedError, match=remedy):
        lqm(f"y ~ {terms}", DATA)
