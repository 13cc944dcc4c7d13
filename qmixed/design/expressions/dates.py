"""Dates and durations in expressions. As in R, a plain number beside them counts days."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from qmixed.arrays import Array
from qmixed.design.data.columns import Column, Labels
from qmixed.design.data.text_checks import as_numbers
from qmixed.exceptions import DataError, listed

_TIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
Moment: TypeAlias = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64 | str
Times: TypeAlias = Column | Moment  # a column of them, or one
DAY = pd.Timedelta(days=1)


def is_time(value: Any) -> bool:
    if isinstance(value, Labels):
        return bool(value.levels) and isinstance(value.levels[0], _TIMES)
    return isinstance(value, _TIMES) or (isinstance(value, np.ndarray) and value.dtype.kind in "Mm")


def is_period(value: Any) -> bool:
    return isinstance(value, Labels) and any(isinstance(v, pd.Period) for v in value.levels[:1])


def is_clock(value: Any) -> bool:
    """Tell whether `as_time` reads it. Periods are labels in a formula, and dates as `time`."""
    return is_time(value) or is_period(value)


def kind_of_time(column: Column) -> str:
    """Name what a column of times holds. Values of two kinds cannot be compared."""
    if not is_clock(column):
        return "text" if isinstance(column, Labels) else "numbers"
    first = Labels(np.zeros(1, int), column.levels[:1]) if isinstance(column, Labels) else column
    dtype = pd.Series(as_time(first)).dtype
    if dtype.kind == "m":
        return "time spans"
    return "dates with a time zone" if hasattr(dtype, "tz") else "dates without a time zone"


def as_time(value: Times) -> pd.Series | pd.Timestamp | pd.Timedelta:
    """Return a pandas column or scalar. Text must be written year first, which is unambiguous."""
    if isinstance(value, Labels):
        series = pd.Series(value.values())
        if is_period(value):
            return series.astype(pd.PeriodDtype(value.levels[0].freq)).dt.start_time
        if isinstance(value.levels[0], datetime.timedelta):
            return pd.to_timedelta(series)
        if isinstance(value.levels[0], str) and not all(
            re.match(r"\s*\d{4}[-/]", text) for text in value.levels
        ):
            raise ValueError(
                "dates must be written year first, as 2020-06-01; convert them with "
                "pandas.to_datetime"
            )
        return pd.to_datetime(series)
    if isinstance(value, np.ndarray):
        return pd.Series(value)
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(value)
    return as_time(Labels(np.zeros(1, int), [value])).iloc[0]


def as_date(value: Times) -> pd.Series | pd.Timestamp:
    if not is_time(value) and not isinstance(value, str | Labels):
        raise ValueError("it needs dates, or text such as 2020-06-01")
    time = as_time(value)
    return time.dt.normalize() if isinstance(time, pd.Series) else time.normalize()


def in_days(value: Times) -> Array | float:
    """Return a duration in days, or a date as days since 1970."""
    series = pd.Series(as_time(value))
    if series.dtype.kind == "M":
        series = pd.to_datetime(series, utc=True) - pd.Timestamp(0, tz="UTC")
    days = (series / DAY).to_numpy()
    return days if isinstance(value, Labels | np.ndarray) else float(days[0])


def difference(later: Times, earlier: Times, units: str = "days") -> Array | float:
    days = {"weeks": 7, "days": 1, "hours": 1 / 24, "mins": 1 / 1440, "secs": 1 / 86400}
    if units not in days:
        raise ValueError(f"`units` must be one of {listed(days)}")
    return (in_days(later) - in_days(earlier)) / days[units]


def calculate(
    operator: Callable[..., pd.Series], left: Times, right: Times, shifts: bool
) -> pd.Series:
    """Apply an operator where a side is a time. It ``shifts`` if it adds, subtracts or compares."""

    def side(value: Times, other: Times) -> pd.Series:
        if is_time(value):
            return as_time(value)
        if isinstance(value, str):  # In the other side's time zone.
            return as_time(value).tz_localize(getattr(pd.Series(as_time(other)).dtype, "tz", None))
        return pd.to_timedelta(value, unit="D") if shifts else value

    return operator(side(left, right), side(right, left))


def as_times(name: str, column: Column) -> Array:
    """Return times as numbers: dates and time spans in days, and numbers as they are."""
    if is_clock(column):
        return np.asarray(in_days(column))
    if isinstance(column, Labels):
        raise DataError(
            f"`time` needs numbers, dates or time spans, but {name!r} holds labels such as "
            f"{listed(column.levels, 3)}. Convert it with pandas.to_datetime or pandas.to_numeric, "
            "or map each visit to its week."
        )
    return as_numbers(name, column)
