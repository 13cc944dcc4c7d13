"""Values to and from JSON and plain arrays. Only the classes of the schema can be rebuilt."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from qmixed.arrays import Array
from qmixed.design.expressions.expression import UserFunction
from qmixed.storage.schema import BY_CLASS, BY_NAME


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)


def _zone(value: datetime.datetime) -> str | None:
    return getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)


# Tag: the type, its parts as plain values, and how they are joined again. Subclasses come first.
_SCALARS: dict[str, tuple[type, Callable[..., list[Any]], Callable[..., Any]]] = {
    "missing": (type(pd.NA), lambda x: [], lambda: pd.NA),
    "no time": (type(pd.NaT), lambda x: [], lambda: pd.NaT),
    "timestamp": (datetime.datetime, lambda x: [x.isoformat(), _zone(x)], _timestamp),
    "date": (datetime.date, lambda x: [x.isoformat()], datetime.date.fromisoformat),
    "time": (datetime.time, lambda x: [x.isoformat()], datetime.time.fromisoformat),
    "duration": (datetime.timedelta, lambda x: [pd.Timedelta(x).value], pd.Timedelta),
    "period": (pd.Period, lambda x: [str(x.start_time), x.freqstr], pd.Period),
    "interval": (pd.Interval, lambda x: [x.left, x.right, x.closed], pd.Interval),
    "decimal": (Decimal, lambda x: [str(x)], Decimal),
    "uuid": (UUID, lambda x: [str(x)], UUID),
    "bytes": (bytes, lambda x: [x.hex()], bytes.fromhex),
    "float": (float, lambda x: [repr(x)], float),
    "tuple": (tuple, list, lambda *items: items),
    "dict": (Mapping, lambda x: [list(pair) for pair in x.items()], lambda *pairs: dict(pairs)),
    "objects": (
        np.ndarray,
        lambda x: x.tolist(),
        lambda *items: np.fromiter(items, object, len(items)),
    ),
    "range": (
        pd.RangeIndex,
        lambda x: [x.start, x.stop, x.step, x.name],
        lambda a, b, c, name: pd.RangeIndex(a, b, c, name=name),
    ),
    "multi-index": (
        pd.MultiIndex,
        lambda x: [list(x.levels), list(x.codes), list(x.names)],
        lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    ),
    "categorical index": (
        pd.CategoricalIndex,
        lambda x: [x.codes, x.categories, bool(x.ordered), x.name],
        lambda codes, levels, ordered, name: pd.Index(
            pd.Categorical.from_codes(codes, levels, ordered), name=name
        ),
    ),
    "index": (
        pd.Index,
        lambda x: [x.to_numpy() if isinstance(x.dtype, np.dtype) else x.to_numpy(object), x.name],
        lambda values, name: pd.Index(
            list(values) if values.dtype == object else values, name=name, tupleize_cols=False
        ),
    ),
}


def _place_of(array: Array, arrays: list[Array]) -> int:
    """Return an array's number in the file; one that two records share is written once."""
    for k, known in enumerate(arrays):
        if known is array:
            return k
    arrays.append(array)
    return len(arrays) - 1


def encode(value: Any, arrays: list[Array]) -> Any:
    """Return JSON-ready data, appending numeric arrays to ``arrays``."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Series([value]).iloc[0]
    value = value.item() if isinstance(value, np.generic) else value
    if (
        value is None
        or isinstance(value, int | str)
        or (isinstance(value, float) and np.isfinite(value))
    ):
        return value
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, np.ndarray) and value.dtype != object:
        return {"array": _place_of(value, arrays)}
    if isinstance(value, UserFunction):
        return {"function": value.name}
    if isinstance(value, dict) and value.keys() == {"value", "used"}:  # a dict given to .map()
        value = {"value": {key: value["value"][key] for key in value["used"]}}
    if schema := BY_CLASS.get(type(value)):
        stored = {key: encode(getattr(value, name), arrays) for key, name in schema.fields.items()}
        return {"record": schema.name, "fields": stored}
    for tag, (kind, split, _) in _SCALARS.items():
        if isinstance(value, kind):
            return {"value": tag, "parts": encode(split(value), arrays)}
    raise TypeError(f"{value!r} is a {type(value).__name__}")


def decode(data: Any, array: Callable[[int], Array], functions: Mapping[str, Any]) -> Any:
    if isinstance(data, list):
        return [decode(item, array, functions) for item in data]
    if not isinstance(data, dict):
        return data
    if "array" in data:
        return array(data["array"])
    if "function" in data:
        return UserFunction(data["function"], functions.get(data["function"]))
    if "record" in data:
        schema = BY_NAME[data["record"]]
        return schema.kind(
            **{schema.fields[key]: decode(x, array, functions) for key, x in data["fields"].items()}
        )
    return _SCALARS[data["value"]][2](*decode(data["parts"], array, functions))
