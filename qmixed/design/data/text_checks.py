"""Text columns that were probably not meant as they stand."""

from __future__ import annotations

import datetime
import html
import re
import unicodedata
from collections import Counter, defaultdict
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from qmixed.arrays import Array
from qmixed.design.data.columns import Column, Labels, as_text
from qmixed.exceptions import DataError, DataWarning, listed, warn

_NUMBER_LIKE = re.compile(
    r"['\"=(<>~≤≥\s]*[-+−–]?[$€£]?\s*[.,]?\d[\d\s.,'’]*([eE][-+]?\d+)?\s*[%$€£)\"-]*\s*"
)
_UNSEEN = re.compile(r"\x1b\[[\d;]*m|[\x00\u00ad\u200b-\u200f\ufeff]")
_HTML_TAG = re.compile(r"</?[a-zA-Z][^<>]*>")
_BELOW = r"(?i)\s*([<≤]|(b?lo[dq]|lloq|b[dq]l|blq|nd|undetect\w*|not detected)\s*$)"
_ABOVE = r"(?i)\s*([>≥]|(uloq|alq)\s*$)"
_MONTH = re.compile(r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*")
_WHOLE = re.compile(r"\s*[-+]?\d+\s*")
_GAP_MARKS = {
    "",
    ".",
    "..",
    "-",
    "--",
    "–",
    "—",
    "?",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "none",
    "missing",
    "nd",
}
# With more levels than this, numbers in text are taken for a measurement, not for codes.
FEW_LEVELS = 10
_DATES = (datetime.date, datetime.timedelta)


def parses(value: Any) -> bool:
    try:
        return bool(np.isfinite(float(value)))
    except (TypeError, ValueError):
        return False


def _date_error(name: str) -> DataError:
    return DataError(
        f"{name!r} holds dates or durations, which have no unit as numbers. Convert it first, as "
        f"in (dates - dates.min()).dt.days, or write factor({name}) for one effect a date."
    )


def _text_error(name: str, column: Labels, ending: str) -> DataError:
    odd = [level for level in column.levels if not parses(level)]
    if any(re.match(r"\s*[<>≤≥]", as_text(level)) for level in odd):
        ending += " A response with bounds such as '<0.5' can be read by censored()."
    return DataError(
        f"{name!r} holds text where numbers are needed: {listed(odd or column.levels)}. Convert it "
        "with pandas.to_numeric, or read the file with decimal=, thousands= or na_values= to suit."
        + ending
    )


def as_numbers(name: str, column: Column) -> Array:
    """Return floats, or explain why the column is not numeric."""
    if isinstance(column, Labels):
        if any(isinstance(level, _DATES) for level in column.levels):
            raise _date_error(name)
        if column.declared:
            raise DataError(
                f"{name!r} is categorical, with levels {listed(column.levels)}, where numbers are "
                "needed. Convert it with .astype(float) if the levels are measurements."
            )
        raise _text_error(name, column, "")
    if column.dtype.kind in "Mm":
        raise _date_error(name)
    if column.dtype.kind == "c":
        raise DataError(f"{name!r} holds complex numbers. Use their real part or their modulus.")
    return column.astype(float, copy=False)


def refuse_bounds_in_text(name: str, column: Column) -> None:
    """Find a response in which values beyond a detection limit were typed as text."""
    if not isinstance(column, Labels):
        return
    texts = [as_text(level) for level in column.levels]
    marked = [text for text in texts if re.match(_BELOW, text) or re.match(_ABOVE, text)]
    if not marked:
        return
    spelt = name if name.isidentifier() else f"`{name}`"
    message = (
        f"{name!r} holds text such as {listed(marked, 3)}, for values beyond a detection limit. "
        f"Write censored({spelt}) in its place, in lqmm() or centile_chart()."
    )
    if words := [text for text in marked if not parses(text.lstrip("<>=≤≥ "))]:
        bounds = {text: "<0.5" if re.match(_BELOW, text) else ">100" for text in words}
        message += (
            " First write each word as the assay's own limit, as in "
            f"df[{name!r}] = df[{name!r}].replace({bounds})."
        )
    raise DataError(message)


def _refuse_measurements(name: str, column: Labels) -> None:
    """Find many labels of one pattern that starts with a number, as "70 kg" and dates have."""
    patterns = Counter(_pattern(as_text(level)) for level in column.levels)
    pattern, count = patterns.most_common(1)[0]
    is_band = (
        re.fullmatch(r"# ?(-|–|to) ?#[^#]*|#(th|st|nd|rd)\b.*", pattern) and pattern != "#-#-#"
    )
    if (
        count <= FEW_LEVELS
        or count < 0.6 * len(column.levels)
        or is_band
        or not re.match(r"[^a-z]*#|(usd|eur|gbp) ?#", pattern)
    ):
        return
    is_date = pattern.count("#") >= 3
    remedy = (
        "pandas.to_datetime, and then to a number of days"
        if is_date
        else "pandas.to_numeric, after removing the unit"
    )
    raise DataError(
        f"{name!r} holds {'dates' if is_date else 'measurements'} as text "
        f"({listed(column.levels, 3)}), which "
        f"would become {len(column.levels) - 1} dummies. Convert it with {remedy}. If the values "
        f"are categories, write factor({name})."
    )


def _pattern(text: str) -> str:
    """Write # for each number and each month's name."""
    digits = re.sub(r"\d+([.,]\d+(?![.\d]))?", "#", text.strip().casefold().lstrip("+-"))
    return _MONTH.sub("#", digits) if "#" in digits else digits


def check_is_categorical(name: str, column: Labels, is_column: bool = True) -> None:
    """Refuse text that would turn a measurement into dummies."""
    if column.declared:
        numbers = sum(isinstance(level, Real) for level in column.levels)
        if is_column and FEW_LEVELS < numbers < len(column.levels):
            words = [level for level in column.levels if not isinstance(level, Real)]
            raise DataError(
                f"{name!r} is a number with the value labels {listed(words)}, and would become "
                f"{len(column.levels) - 1} dummies. Read the file with convert_categoricals=False. "
                f"If the values are categories, write factor({name})."
            )
        return
    if any(isinstance(level, _DATES) for level in column.levels):
        raise _date_error(name)
    texts = [as_text(level) for level in column.levels]
    numeric = np.array([_NUMBER_LIKE.fullmatch(text) is not None for text in texts])
    if numeric[column.codes].mean() < 0.5:
        return _refuse_measurements(name, column)
    gaps = any(text.strip().casefold() in _GAP_MARKS or text.startswith("#") for text in texts)
    rare = not numeric.all() and np.mean(~numeric[column.codes]) < 0.03
    misspelt = any(
        like and not parses(text) and text.strip()[0] not in "<>≤≥"
        for like, text in zip(numeric, texts, strict=True)
    )
    if gaps or rare or misspelt or numeric.sum() > FEW_LEVELS:
        raise _text_error(name, column, f" If the values are categories, write factor({name}).")
    if numeric.all() and not all(_WHOLE.fullmatch(text) for text in texts):
        warn(
            f"{name!r} holds numbers as text ({listed(texts)}) and is taken as categorical. "
            f"Convert it with pandas.to_numeric, or write factor({name}) to confirm.",
            DataWarning,
        )


def _as_it_looks(text: str) -> str:
    if "<" in text or "&" in text:
        text = html.unescape(_HTML_TAG.sub("", text))
    if not (text.isascii() and text.isprintable()):
        text = " ".join(_UNSEEN.sub("", unicodedata.normalize("NFKC", text)).split())
    bare = text.strip(" *_").rstrip(" .,;:")
    return (bare or text.strip()).casefold()


def warn_of_twins(name: str, levels: list[Any]) -> None:
    """Warn of labels that differ only in case, spaces, markup, stray marks, or being text."""
    if not any(isinstance(level, str | bytes) for level in levels[:1] + levels[-1:]):
        return
    folded = [_as_it_looks(as_text(level)) for level in levels]
    if len(set(folded)) == len(folded):
        return
    alike = defaultdict(list)
    for key, level in zip(folded, levels, strict=True):
        alike[key].append(level)
    twins = [level for group in alike.values() if len(group) > 1 for level in group]
    warn(
        f"{name!r} has labels that differ only in case, spaces, markup or stray marks, and they "
        f"count as different levels: {listed(twins)}. If they are the same, clean them, as with "
        ".str.strip().str.lower().",
        DataWarning,
    )


def require_finite(names: list[str], columns: Array, index: pd.Index | None) -> None:
    """Refuse infinite or undefined values, naming the column and the first rows."""
    if np.count_nonzero(np.isfinite(columns)) == columns.size:
        return
    bad = ~np.isfinite(columns)
    k = int(np.argmax(bad.any(axis=1)))
    kind = "infinite" if np.isinf(columns[k]).any() else "undefined (NaN)"
    where = "" if index is None else f" (index {listed(index[bad[k]], 4)})"
    raise DataError(
        f"{names[k]!r} is {kind} in {bad[k].sum()} row(s){where}. log(0), the root or log of a "
        "negative number and division by zero do this. Change the transform, correct the values, "
        "or leave the rows out."
    )
