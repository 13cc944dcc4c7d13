"""The two forms that a column takes inside the package: a plain array, or Labels."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from qmixed.arrays import Array

FEW_TEXTS = 400  # Below this many, a dict codes them sooner than pandas has started.


def as_text(value: object) -> str:
    """Spell a label. Bytes, as SAS files give, mean the text that they encode."""
    if not isinstance(value, bytes):
        return str(value)
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def meaning(level: Any) -> Any:
    """Return the value by which a level is matched. It keeps its own spelling in labels."""
    return as_text(level) if isinstance(level, bytes) else level


@dataclass(frozen=True, eq=False)
class Labels:
    """A categorical column."""

    codes: Array  # −1 where missing
    levels: list[Any]
    declared: bool = False  # the user said it is categorical; it is not merely text
    contrast: Any = None
    spelt: bool = False  # by as.character(), so its levels stand for their values
    ordered: bool = False  # its levels can be compared

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Any) -> Labels:
        return replace(self, codes=self.codes[rows])

    def values(self) -> Array:
        levels = np.empty(len(self.levels) + 1, dtype=object)
        levels[:-1] = self.levels
        return levels[self.codes]

    def in_use(self) -> Labels:
        """Drop the levels that no row has. There must be no missing rows."""
        counts = np.bincount(self.codes, minlength=len(self.levels))
        if np.count_nonzero(counts) == len(counts):
            return self
        used = counts > 0
        levels = [level for level, kept in zip(self.levels, used, strict=True) if kept]
        return replace(self, codes=(np.cumsum(used) - 1)[self.codes], levels=levels)

    def positions_in(self, levels: list[Any]) -> Array:
        """Return each row's position among other levels, or −1."""
        known = {meaning(level): k for k, level in enumerate(levels)}
        return np.array([*(known.get(meaning(level), -1) for level in self.levels), -1])[self.codes]


Column: TypeAlias = Array | Labels


def plain(value: Any) -> Any:
    """Return labels as an array of their values, and anything else as it is."""
    return value.values() if isinstance(value, Labels) else value


def without_blanks(column: Column) -> Column:
    """Take blank text as missing, which is how Stata, SAS and spreadsheets write it."""
    if not isinstance(column, Labels) or not (blank := has_blank(column.levels)).any():
        return column
    levels = [level for level, lost in zip(column.levels, blank, strict=True) if not lost]
    codes = np.r_[np.where(blank, -1, np.cumsum(~blank) - 1), -1][column.codes]
    return replace(column, codes=codes, levels=levels)


def has_blank(levels: list[Any]) -> Array:
    return np.array(
        [isinstance(level, str | bytes) and not level.strip() for level in levels], dtype=bool
    )


def from_dictionary(values: Any) -> Labels:
    """Read an Arrow dictionary, whose levels stand in the dictionary's order."""
    values = values.unify_dictionaries().combine_chunks() if hasattr(values, "chunks") else values
    labels = as_labels(np.array([*values.dictionary.to_pylist(), None], dtype=object))
    levels = list(
        dict.fromkeys(level for level in values.dictionary.to_pylist() if level is not None)
    )
    indices = np.array([-1 if k is None else k for k in values.indices.to_pylist()], dtype=np.int64)
    return Labels(
        labels.positions_in(levels)[indices],
        levels,
        declared=True,
        ordered=bool(values.type.ordered),
    )


def _label_texts(texts: list[str | float]) -> Labels:
    levels = sorted(text for text in set(texts) if isinstance(text, str))
    places: dict[str | float, int] = {level: k for k, level in enumerate(levels)}
    return Labels(np.array([places.get(text, -1) for text in texts], dtype=int), levels)


def as_labels(column: Any) -> Labels:
    """Code any column by its sorted distinct values."""
    if isinstance(column, Labels):
        return column
    if type(column) is np.ndarray and column.dtype.kind == "i" and len(column):
        low, high = int(column.min()), int(column.max())
        if high - low < 4 * len(column) + 1000:  # Counting beats hashing.
            moved = column.astype(np.int64) - low
            used = np.bincount(moved) > 0
            return Labels((used.cumsum() - 1)[moved], (used.nonzero()[0] + low).tolist())
    if isinstance(getattr(column, "dtype", None), pd.StringDtype) and len(column) < FEW_TEXTS:
        return _label_texts(column.tolist())
    codes, distinct = pd.factorize(column)
    if isinstance(distinct, np.ndarray) and distinct.dtype.kind in "biuf":
        order = np.argsort(distinct)
        levels = distinct[order].tolist()
    else:
        levels = list(pd.Index(distinct)) if distinct.dtype.kind in "Mm" else distinct.tolist()
        try:
            order = np.array(sorted(range(len(levels)), key=levels.__getitem__), dtype=int)
        except TypeError:
            order = np.argsort([str(level) for level in levels])
        levels = [levels[k] for k in order]
    rank = np.full(len(levels) + 1, -1)
    rank[order] = np.arange(len(levels))
    return Labels(rank[codes], levels)


def _in_one_zone(values: Any) -> Any:
    """Bring datetimes that have zones to the first one's.

    Python compares them by the clock, which merges the hour that autumn repeats.
    """
    if values.dtype != object:
        return values
    first = next((value for value in values if pd.isna(value) is not True), None)
    if not isinstance(first, datetime.datetime) or first.tzinfo is None:
        return values
    given = values[pd.notna(values)]
    if not all(isinstance(value, datetime.datetime) and value.tzinfo for value in given):
        return values
    instants = pd.Series(pd.NaT, range(len(values)), dtype=object)
    instants[np.asarray(pd.notna(values))] = [value.astimezone(datetime.UTC) for value in given]
    return pd.to_datetime(instants, utc=True).dt.tz_convert(first.tzinfo).array


def _widened(array: Array) -> Array:
    """Arithmetic on small integers would wrap."""
    is_small = array.dtype.kind in "iu" and array.dtype.itemsize < 8
    return array.astype(np.int64) if is_small else array


def _merged_by_meaning(labels: Labels) -> Labels:
    """Join bytes with the text that they spell, as after two files were stacked."""
    if not {str, bytes} <= set(map(type, labels.levels)):
        return labels
    return as_labels(np.array([*map(meaning, labels.levels), None], object)[labels.codes])


def _from_objects(values: Any) -> Column:
    labels = _merged_by_meaning(as_labels(_in_one_zone(values)))
    if not all(isinstance(level, Real | Decimal | np.bool_) for level in labels.levels):
        return labels
    numbers = np.array([float(x) if isinstance(x, Decimal) else x for x in labels.levels])
    if labels.codes.min(initial=0) >= 0 and numbers.dtype != object:
        return numbers[labels.codes]
    if numbers.dtype == object or np.abs(numbers.astype(float)).max(initial=0) > 2**53:
        return labels  # identifiers that floats would merge
    if numbers.dtype.kind in "bi":
        return np.ma.masked_array(numbers[labels.codes], labels.codes < 0)
    return np.append(numbers, np.nan)[labels.codes]


def as_column(values: Any) -> Column:
    """Bring any pandas, NumPy or Arrow values to one form, without changing the caller's.

    Whole numbers and truth values with gaps come back as masked arrays, so they keep their kind.
    """
    if isinstance(values, Labels):
        return values
    if not isinstance(values, np.ndarray | pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        values = pd.Series(values.to_list() if hasattr(values, "to_list") else values)
    elif isinstance(values, np.ma.MaskedArray):
        values = pd.Series(values)
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes = pd.Categorical(values).codes.astype(np.int64)
        return Labels(codes, dtype.categories.tolist(), declared=True, ordered=bool(dtype.ordered))
    if isinstance(dtype, pd.SparseDtype):
        return as_column(np.asarray(values))
    if isinstance(dtype, np.dtype):
        array = np.asarray(getattr(values, "values", values))
        if dtype.kind == "f":
            return array.astype(float, copy=False)
        return _from_objects(array.astype(object)) if dtype.kind in "OSUT" else _widened(array)
    if dtype.kind == "f":
        return values.to_numpy(dtype=float, na_value=np.nan)
    if dtype.kind in "biu":
        gaps = np.asarray(values.isna())
        array = values.to_numpy(dtype=dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        array = _widened(array)
        return np.ma.masked_array(array, gaps) if gaps.any() else array
    if str(dtype).startswith("dictionary"):
        return from_dictionary(pd.array(values).__arrow_array__())
    return _from_objects(getattr(values, "array", values))


def is_missing(column: Column) -> Array:
    if isinstance(column, Labels):
        return column.codes < 0
    if isinstance(column, np.ma.MaskedArray):
        return np.ma.getmaskarray(column)
    return np.isnan(column) if column.dtype.kind in "fMm" else np.zeros(len(column), dtype=bool)


def select(column: Column, rows: Array) -> Column:
    """Copy rows that are not missing."""
    return column[rows] if isinstance(column, Labels) else np.asarray(column)[rows]


def with_gaps(column: Column, known: Array) -> Column:
    """Undo ``select`` by a mask: the other rows are missing."""
    if isinstance(column, Labels):
        codes = np.full(len(known), -1)
        codes[known] = column.codes
        return replace(column, codes=codes)
    out = np.ma.masked_all(len(known), column.dtype)
    out[known] = column
    out[known.nonzero()[0][is_missing(column)]] = np.ma.masked
    return out


def as_series(column: Column) -> pd.Series:
    """Return a copy in the form that users' functions and pandas' methods expect."""
    if not isinstance(column, Labels):
        return pd.Series(column, copy=True)
    if column.declared:
        return pd.Series(pd.Categorical.from_codes(column.codes, column.levels, column.ordered))
    return pd.Series(column.values()).infer_objects()
