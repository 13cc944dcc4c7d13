"""Untidy frames give the clean frame's fit, or an error that names the cause."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import assert_same_fit, clustered

from qmixed import DataError, DataWarning, QmixedError, lqmm

pytestmark = pytest.mark.filterwarnings("ignore:The weights are whole")

CLEAN = clustered().assign(flag=lambda d: d.x > 0, w=lambda d: d.g % 2 + 1)
FORMULA = "y ~ scale(x) + f + k + flag + (1 | g)"


def fit(data=CLEAN, formula=FORMULA, **options):
    return lqmm(formula, data=data, **options)


def arrow(data):
    return pa.Table.from_pandas(data, preserve_index=False)


FORMS = {
    "repeated index": lambda d: d.set_axis(np.arange(len(d)) % 7),
    "unsorted index": lambda d: d.set_axis(np.arange(len(d))[::-1] * 3),
    "multi-index": lambda d: d.set_index(["g", "k"], drop=False),
    "group in the index": lambda d: d.set_index("g"),
    "string": lambda d: d.astype({"f": "string[python]"}),
    "arrow string": lambda d: d.astype({"f": "string[pyarrow]"}),
    "nullable": lambda d: d.astype(
        {"k": "Int64", "x": "Float64", "y": "Float64", "flag": "boolean", "g": "Int64"}
    ),
    "arrow dtypes": lambda d: arrow(d).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow dictionary": lambda d: arrow(d.astype({"f": "category"})).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "objects": lambda d: d.astype(object),
    "decimals": lambda d: d.assign(x=d.x.map(Decimal, na_action="ignore")),
    "unused levels": lambda d: d.assign(
        f=pd.Categorical(d.f, ["0", "a", "b", "bb", "c"]), g=pd.Categorical(d.g, range(-2, 40))
    ),
    "float groups": lambda d: d.assign(g=d.g / 10),
    "text groups": lambda d: d.assign(g=d.g.map("s{:.0f}".format, na_action="ignore")),
    "date groups": lambda d: d.assign(g=pd.to_datetime(d.g, unit="D")),
    "zoned groups": lambda d: d.assign(g=pd.to_datetime(d.g, unit="D", utc=True)),
    "gaps in unused columns": lambda d: d.assign(b=np.nan, notes=[[1]] * len(d)),
    "polars": lambda d: pl.from_arrow(arrow(d)),
    "polars categorical": lambda d: pl.from_arrow(arrow(d)).with_columns(
        pl.col("f").cast(pl.Categorical)
    ),
    "polars lazy": lambda d: pl.from_arrow(arrow(d)).lazy(),
    "arrow table": arrow,
    "dict": lambda d: {name: d[name].to_numpy() for name in d},
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_a_frame(form):
    data = FORMS[form](CLEAN)
    refit, expected = fit(data), fit()
    assert refit.params.index.equals(expected.params.index)
    assert_same_fit(refit, expected)
    for predicted in (refit.predict(level=1), refit.predict(data, level=1)):
        np.testing.assert_allclose(predicted, expected.predict(level=1), atol=1e-5)
        assert predicted.index.equals(data.index if isinstance(data, pd.DataFrame) else CLEAN.index)


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_a_frame_with_gaps(form):
    gappy = CLEAN.astype({"flag": object})
    for row, name in enumerate(["y", "x", "f", "k", "flag", "g", "w"]):
        gappy[name] = gappy[name].mask(gappy.index == 3 * row, None if name == "flag" else np.nan)
    with pytest.warns(DataWarning, match="Dropped 7 of 150 rows"):
        refit = fit(FORMS[form](gappy), weights="w")
    assert_same_fit(refit, fit(CLEAN.drop(range(0, 21, 3)), weights="w"))
    assert (refit.nobs, refit.n_dropped) == (143, 7) and "7 with missing values" in str(refit)
    assert np.flatnonzero(refit.predict(FORMS[form](gappy)).isna()).tolist() == [3, 6, 9, 12]


def test_the_callers_frame_and_the_fit_are_independent():
    data = CLEAN.copy()
    refit = fit(data)
    pd.testing.assert_frame_equal(data, CLEAN)
    data.loc[:, ["y", "x"]] = 0.0
    params, effects = refit.params, refit.ranef()
    params.iloc[0], effects.iloc[0, 0] = 9.0, 9.0
    assert refit.residuals(1).equals(fit().residuals(1)) and refit.bse.equals(fit().bse)


@pytest.mark.parametrize(
    "group", [CLEAN.g.to_numpy(), CLEAN.g.tolist(), CLEAN.g, CLEAN.g[::-1], pl.Series(CLEAN.g)]
)
def test_group_as_values(group):
    assert_same_fit(
        fit(CLEAN.drop(columns="g"), "y ~ x", group=group), fit(formula="y ~ x + (1 | g)")
    )


@pytest.mark.parametrize(
    "weights",
    [
        CLEAN.w.to_numpy(),
        np.arange(30) % 2 + 1,
        {g: g % 2 + 1 for g in range(30)},
        CLEAN.groupby("g").w.first()[::-1],
    ],
)
def test_forms_of_weights(weights):
    assert_same_fit(fit(weights=weights), fit(weights="w"))


KEEP = (CLEAN.g > 4) & (CLEAN.f != "a")


@pytest.mark.parametrize(
    "subset",
    [
        "g > 4 & f != 'a'",
        "g > 4 and f in ['b', 'c']",
        KEEP,
        KEEP.tolist(),
        np.flatnonzero(KEEP),
        CLEAN.index[KEEP],
        lambda d: KEEP,
    ],
)
def test_forms_of_subset(subset):
    refit = fit(subset=subset)
    assert_same_fit(refit, fit(CLEAN[KEEP]))
    assert refit.predict().index.equals(CLEAN.index[KEEP]) and "outside the subset" in str(refit)


def test_zero_weights_are_reported():
    refit = fit(weights=(CLEAN.g > 4) * 1)
    assert_same_fit(refit, fit(CLEAN[CLEAN.g > 4]))
    assert "25 with zero weight" in str(refit)


def with_text(name, values):
    return CLEAN.assign(
        **{
            name: np.where(
                CLEAN.index < len(values), np.resize(values, 150), CLEAN[name].astype(str)
            )
        }
    )


@pytest.mark.parametrize("name", ["y", "b", "k"])
@pytest.mark.parametrize("text", ["1,5", "1 200", "12%", ".", "n/a"])
def test_numbers_read_as_text(name, text):
    with pytest.raises(DataError, match=f"'{name}' holds text.*'{text}'.*to_numeric"):
        fit(with_text(name, [text]), "y ~ b + k + (1 | g)")


def test_a_csv_with_decimal_commas_or_semicolons():
    text = CLEAN.to_csv(index=False, sep=";", decimal=",")
    with pytest.raises(DataError, match="decimal="):
        fit(pd.read_csv(io.StringIO(text), sep=";"))
    with pytest.raises(DataError, match="separator"):
        fit(pd.read_csv(io.StringIO(CLEAN.to_csv(index=False, sep=";"))))


def test_codes_in_text_are_categories():
    data = CLEAN.assign(f=CLEAN.f.map({"a": "1", "b": "2", "c": "3+"}))
    assert_same_fit(fit(data), fit())


@pytest.mark.parametrize("name", ["f", "g"])
@pytest.mark.parametrize("twin", ["A", " a", "a\u00a0", "\ufeffa"])
def test_labels_that_nearly_agree_warn(name, twin):
    data = CLEAN.astype({"g": str})
    data.loc[:9, name], data.loc[10:14, name] = twin, "a"
    with pytest.warns(DataWarning, match=f"'{name}' has labels that differ only"):
        fit(data)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (
            CLEAN.assign(y=CLEAN.y.mask(CLEAN.index == 4, np.inf)),
            {},
            r"'y' is infinite in 1 row\(s\) \(index 4\)",
        ),
        (CLEAN, {"formula": "y ~ log(k - 1) + (1 | g)"}, r"'log\(k - 1\)' is infinite"),
        (CLEAN, {"formula": "y ~ sqrt(x) + (1 | g)"}, r"'sqrt\(x\)' is undefined"),
        (CLEAN.assign(x=CLEAN.x.mask(CLEAN.index == 4, np.inf)), {}, "'x' is infinite"),
        (
            CLEAN.assign(z=2 * CLEAN.x + 1),
            {"formula": "y ~ x + b + z + (1 | g)"},
            "'z' is collinear with 'Intercept', 'x',",
        ),
        (CLEAN, {"formula": "y ~ x + (1 | g) + (x | g)"}, "'Intercept' is collinear"),
        (CLEAN.assign(h=-CLEAN.g), {"formula": "y ~ x + (1 | g) + (1 | h)"}, "in the same way"),
        (CLEAN.assign(y=3), {}, "'y' is constant"),
        (CLEAN.assign(y=CLEAN.k * 2), {}, "reproduce 'y' exactly"),
        (CLEAN[:0], {}, "No rows"),
        (CLEAN.assign(x=np.nan), {}, "No rows.*'x': 150"),
        (CLEAN.assign(g=1), {}, "'g' has one cluster"),
        (CLEAN.assign(f="a"), {}, "'f' has the one value"),
        (CLEAN.assign(w=-1), {"weights": "w"}, "not negative"),
        (CLEAN, {"weights": "k"}, "varies within g"),
        (CLEAN, {"weights": (CLEAN.k > 1) * 1}, "varies within g"),
        (CLEAN, {"weights": [1, 2]}, "2 values"),
        (CLEAN.assign(x=CLEAN.x.mask(CLEAN.k == 1)), {"missing": "raise"}, "missing values .'x'"),
        (CLEAN.assign(k=pd.to_datetime(CLEAN.k, unit="D")), {}, "'k' holds dates"),
        (pd.concat([CLEAN, CLEAN.x], axis=1), {}, "several columns named 'x'"),
        (
            CLEAN.assign(p="p" + (CLEAN.index // 2).astype(str)),
            {"formula": "y ~ x + (p | g)"},
            r"\(1 \| g/p\)",
        ),
        (CLEAN.assign(Intercept=CLEAN.x), {"formula": "y ~ Intercept + (1 | g)"}, "both be called"),
        (CLEAN, {"formula": "y ~ I(f > 'a') + (1 | g)"}, "no order"),
        (CLEAN, {"formula": "y ~ x", "group": ["g", "f"]}, "group='a/b'"),
        (CLEAN, {"subset": (CLEAN.g > 3) * 1}, "astype.bool"),
        (CLEAN, {"subset": "g > 3 & 'yes'"}, "must be a condition"),
        (CLEAN, {"contrasts": {"ff": "sum"}}, "Did you mean 'f'"),
        (CLEAN, {"contrasts": {"f": "summ"}}, "Did you mean 'sum'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_data(data, options, message):
    with pytest.raises(QmixedError, match=message):
        fit(data, **options)


def test_size_limits_come_before_allocation():
    data = clustered(clusters=50_000, rows=2).assign(name=lambda d: "n" + d.g.astype(str))
    with pytest.raises(DataError, match="'name' makes 49,999 columns"):
        fit(data, "y ~ name + (1 | g)")
    with pytest.raises(DataError, match="41 random effects"):
        fit(CLEAN, "y ~ x + (bs(x, 40) || g)")
