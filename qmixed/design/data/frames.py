"""One view of pandas, Polars and Arrow frames and of dicts, read a column at a time."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from qmixed.design.data.columns import (
    Column,
    Labels,
    as_column,
    as_labels,
    as_series,
    from_dictionary,
)
from qmixed.design.data.kinds import Frame
from qmixed.exceptions import ArgumentTypeError, DataError, listed, suggest


def normal_form(text: object) -> str:
    """Spell accents one way; macOS and Windows files differ."""
    return unicodedata.normalize("NFC", str(text))


def _from_narwhals(series: Any) -> Any:
    import narwhals.stable.v1 as nw

    dtype = series.dtype
    native = series.to_native()
    if dtype.is_float() or (
        (dtype.is_integer() or dtype == nw.Boolean) and not series.null_count()
    ):
        return series.to_numpy()
    if dtype == nw.Datetime and dtype.time_zone:
        instants = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.DatetimeIndex(instants).tz_localize("UTC").tz_convert(dtype.time_zone).array
    if dtype in (nw.Datetime, nw.Duration):
        return series.to_numpy()
    if dtype == nw.Categorical and hasattr(native, "unify_dictionaries"):
        return from_dictionary(native)
    values = np.empty(len(series), dtype=object)
    values[:] = series.to_list()
    if dtype not in (nw.Enum, nw.Categorical):
        return values
    labels = as_labels(values)
    # Polars' plain categories stand in order of appearance, which would depend on the row order.
    levels = list(native.dtype.categories) if dtype == nw.Enum else labels.levels
    return Labels(labels.positions_in(levels), levels, declared=True, ordered=dtype == nw.Enum)


def _as_pandas(values: Any) -> Any:
    """Bring a Polars or Arrow column to pandas, with its levels in their order."""
    if not hasattr(values, "null_count"):
        return values
    import narwhals.stable.v1 as nw

    if hasattr(values, "to_pylist") and not hasattr(values, "chunks"):
        import pyarrow

        values = pyarrow.chunked_array([values])
    column = _from_narwhals(nw.from_native(values, series_only=True))
    return as_series(column).array if isinstance(column, Labels) else column


def _from_mapping(data: Mapping[Any, Any], argument: str) -> pd.DataFrame:
    lengths = {str(key): len(value) for key, value in data.items() if np.ndim(value)}
    if len(set(lengths.values())) > 1:
        raise DataError(
            f"The columns of `{argument}` differ in length: {lengths}. Make them equal."
        )
    columns = {key: _as_pandas(value) for key, value in data.items()}
    return pd.DataFrame(columns, index=None if lengths else [0])


class Table:
    def __init__(self, data: Frame, argument: str = "data", expected: Iterable[str] = ()) -> None:
        self.argument = argument
        self._cache = dict[str, Column]()
        self._read: Callable[[Any], Any]
        if isinstance(data, Mapping):
            data = _from_mapping(data, argument)
        elif isinstance(data, np.ndarray) and data.dtype.names:
            data = pd.DataFrame(data)
        elif isinstance(data, pd.Series) and argument != "data":
            # It is one row if its index holds the variables, and otherwise one column.
            is_row = data.name not in expected or bool(set(expected) & set(data.index))
            data = data.to_frame().T if is_row else data.to_frame()
        self._pandas = data if isinstance(data, pd.DataFrame) else None
        if isinstance(data, pd.DataFrame):
            keys = data.columns.tolist()
            self.index = data.index
            levels = [name for name in data.index.names if name is not None and name not in keys]
            self._read = lambda key: (
                data.index.get_level_values(key) if key in levels else data[key]
            )
        else:
            frame = self._other_frame(data)
            keys = frame.columns
            self.index = pd.RangeIndex(len(frame))
            levels = []
            self._read = lambda key: _from_narwhals(frame.get_column(key))
        self.names = [normal_form(key) for key in keys]
        self._keys = {normal_form(key): key for key in [*keys, *levels]}

    def _other_frame(self, data: Any) -> Any:
        import narwhals.stable.v1 as nw

        frame = nw.from_native(data, pass_through=True)
        if isinstance(frame, nw.LazyFrame):
            return frame.collect()
        if not isinstance(frame, nw.DataFrame):
            raise ArgumentTypeError(
                f"`{self.argument}` must be a pandas, Polars or Arrow table or a dict of columns, "
                f"not {type(data).__name__}."
                + (" Read the file first, with pandas.read_csv." if isinstance(data, str) else "")
            )
        return frame

    def frame(self) -> pd.DataFrame:
        """Return a copy as a pandas frame."""
        if self._pandas is not None:
            return self._pandas.copy()
        columns = {name: self._read(self._keys[name]) for name in self.names}
        return pd.DataFrame(
            {k: as_series(x) if isinstance(x, Labels) else x for k, x in columns.items()}
        ).infer_objects()

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self._keys

    def accept_case_of(self, name: str) -> None:
        """Let a column whose name differs only in case or outer spaces stand for this one."""
        alike = [key for key in self._keys if key.strip().casefold() == name.casefold()]
        if name not in self and len(alike) == 1:
            self._keys[name] = self._keys[alike[0]]

    def not_found(self, name: str, remark: str = "") -> DataError:
        if len(self.names) == 1 and any(mark in self.names[0] for mark in ";,\t| "):
            hint = f" Its one column is {self.names[0]!r}: check the separator and header row."
        elif (
            sum(column.startswith("Unnamed: ") for column in self.names) * 2 >= len(self.names) > 0
        ):
            hint = f" Its columns are {listed(self.names)}: check which row is the header."
        else:
            hint = suggest(name, self._keys) or f" Its columns are {listed(self.names, 12)}."
        return DataError(f"`{self.argument}` has no column {name!r}.{hint}{remark}")

    def __getitem__(self, name: str) -> Column:
        if name not in self._cache:
            if name not in self:
                raise self.not_found(name)
            if self.names.count(name) > 1:
                raise DataError(
                    f"`{self.argument}` has several columns named {name!r}. Rename them."
                )
            try:
                self._cache[name] = as_column(self._read(self._keys[name]))
            except TypeError as error:
                raise DataError(
                    f"Column {name!r} must hold one number or label in each row ({error})."
                ) from error
        return self._cache[name]

    def vector(self, argument: str, values: Any) -> Column:
        """Read an argument that is a column's name or has one value for each row."""
        if isinstance(values, str):
            return self[normal_form(values)]
        if np.ndim(values) != 1:
            raise ArgumentTypeError(
                f"`{argument}` must be a column's name or have one value for each row, but is a "
                f"{type(values).__name__} with {np.ndim(values)} dimensions."
            )
        if len(values) != len(self):
            raise DataError(
                f"`{argument}` has {len(values)} values and `{self.argument}` has {len(self)} "
                "rows. Give one value for each row, or a column's name."
            )
        if isinstance(values, pd.Series) and not values.index.equals(self.index):
            labelled = values.index.is_unique and self.index.is_unique
            if labelled and self.index.isin(values.index).all():
                values = values.reindex(self.index)
        return as_column(_as_pandas(values))


def listed_values(values: Any) -> list[Any]:
    """Read one value or several, as they would be read from a column of a frame."""
    values = _as_pandas(values)
    if not isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        values = np.ravel(values if isinstance(values, np.ndarray) else np.array(values, object))
    return as_series(as_column(values)).tolist() if len(values) else []
