"""The formula functions that say a response is known only by its bounds."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qmixed.arrays import Array
from qmixed.design.data.columns import Column, Labels, as_text
from qmixed.design.data.text_checks import as_numbers, parses
from qmixed.design.expressions.splines import State
from qmixed.exceptions import listed

_LAB_TEXT = re.compile(r"\s*(<=?|>=?|=<|=>|≤|≥|≦|≧|=)?\s*(.*)", re.S)
SURV_TYPES = ("right", "left", "interval2")


class Fault(NamedTuple):
    """What is wrong with some rows. Whoever knows their labels raises it."""

    rows: Array
    cause: str
    remedy: str


class Interval(NamedTuple):
    """An open end is infinite. The ``value`` stands for the row wherever one number is needed."""

    value: Array
    low: Array
    high: Array
    faults: tuple[Fault, ...] = ()


def _one_ended(value: Array, below: Array | bool, above: Array | bool, *faults: Fault) -> Interval:
    return Interval(value, np.where(below, -np.inf, value), np.where(above, np.inf, value), faults)


def _events(state: State, status: Column) -> tuple[Array, Fault]:
    """Read a status as R does: 0 and 1, False and True, or else 1 and 2."""
    remedy = "As in R it must be 0/1, False/True or 1/2; or write a condition, such as status == 2."
    if isinstance(status, Labels):
        cause = f"has a status in words ({listed(status.levels, 4)})"
        return np.ones(len(status), bool), Fault(np.ones(len(status), bool), cause, remedy)
    codes = as_numbers("its status", status)
    censored = state.setdefault("censored", float(codes.max() == 2))
    is_odd = (codes != censored) & (codes != censored + 1)
    cause = (
        f"has the status {listed(np.unique(codes[is_odd]))}, where {censored:g} means censored "
        f"and {censored + 1:g} observed"
    )
    return codes != censored, Fault(is_odd, cause, remedy)


def _between(low: Array, high: Array) -> Interval:
    low = np.where(np.isnan(low), -np.inf, low)
    high = np.where(np.isnan(high), np.inf, high)
    faults = (
        Fault(low > high, "has its lower end above its upper one", "Give the lower end first."),
        Fault(
            np.isinf(low) & np.isinf(high),
            "has no finite end",
            "Nothing is known of those rows, so leave them out.",
        ),
    )
    return Interval(np.where(np.isfinite(high), high, low), low, high, faults)


def surv(
    state: State,
    time: Column,
    time2: Column | None = None,
    event: Column | None = None,
    type: str = "right",
) -> Interval:
    if type not in SURV_TYPES:
        raise ValueError(f"`type` must be one of {listed(SURV_TYPES)}")
    if time2 is not None and event is not None:
        raise ValueError(
            "it takes no start times or delayed entry. Write Surv(time, status), or for two ends "
            'Surv(low, high, type="interval2")'
        )
    value = as_numbers("its first argument", time)
    second = event if time2 is None else time2
    if type == "interval2":
        if second is None:
            raise ValueError('type="interval2" needs both ends')
        return _between(value, as_numbers("its upper end", second) + np.zeros(len(value)))
    if second is None:
        return _one_ended(value, False, False)
    is_observed, fault = _events(state, second)
    return _one_ended(
        value, ~is_observed & (type == "left"), ~is_observed & (type != "left"), fault
    )


def read_lab_text(level: Any) -> tuple[float, int]:
    """Return the number in a result such as "<0.5", or NaN, and the value's side of it."""
    text = unicodedata.normalize("NFKC", as_text(level)).replace("−", "-")
    sign, number = _LAB_TEXT.findall(text)[0]
    side = bool(set(sign) & set(">≥≧")) - bool(set(sign) & set("<≤≦"))
    return float(number) if parses(number) and "_" not in number else np.nan, side


def _flag(argument: str, flag: Column | bool, n: int) -> tuple[Array, Fault]:
    remedy = f"Write a condition, such as {argument}=code == 1."
    if isinstance(flag, Labels):
        cause = f"has words in `{argument}` ({listed(flag.levels, 4)})"
        return np.zeros(n, bool), Fault(np.ones(n, bool), cause, remedy)
    values = np.asarray(flag, float) + np.zeros(n)
    is_odd = (values != 0) & (values != 1)
    cause = (
        f"has {listed(np.unique(values[is_odd]), 4)} in `{argument}`, which must be true or false"
    )
    return values == 1, Fault(is_odd, cause, remedy)


def censored(
    state: State, x: Column, below: Column | bool = False, above: Column | bool = False
) -> Interval:
    faults = []
    if isinstance(x, Labels):
        value, side = np.array([read_lab_text(level) for level in x.levels]).T[:, x.codes]
        unread = np.isnan(value)
        faults.append(
            Fault(
                unread,
                f"has text that is no number or bound ({listed(x[unread].in_use().levels, 4)})",
                "Write each as the limit that it stands for, as in "
                "df['y'].replace({'ND': '<0.5'}), with a point for decimals and no unit.",
            )
        )
    else:
        value = as_numbers("its first argument", x)
        side = np.zeros(len(value))
    is_below, odd_below = _flag("below", below, len(value))
    is_above, odd_above = _flag("above", above, len(value))
    is_below |= side < 0
    is_above |= side > 0
    both = Fault(is_below & is_above, "is marked both below and above", "Check the two flags.")
    return _one_ended(value, is_below, is_above, *faults, odd_below, odd_above, both)


def rounded(state: State, x: Column, step: Column | float = 1.0) -> Interval:
    value = as_numbers("its first argument", x)
    half = np.asarray(as_numbers("its step", step) if isinstance(step, Labels) else step) / 2
    half = half + np.zeros(len(value))
    fault = Fault(~(half >= 0) | np.isinf(half), "has a negative step", "Give the step's width.")
    return Interval(value, value - half, value + half, (fault,))


BOUNDING: dict[str, Callable[..., Interval]] = {
    "Surv": surv,
    "censored": censored,
    "rounded": rounded,
}
