"""The formula functions that make or read categories, as R's do."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from qmixed.arrays import Array
from qmixed.design.data.columns import Column, Labels, as_labels, as_text, plain
from qmixed.design.data.text_checks import as_numbers, parses
from qmixed.design.expressions.codings import FirstColumns, Treatment
from qmixed.design.expressions.dates import in_days, is_time
from qmixed.design.expressions.splines import State
from qmixed.design.limits import MAX_COLUMNS
from qmixed.exceptions import DataWarning, ModelWarning, listed, suggest, warn


def text_of(value: Hashable) -> str:
    """Spell a value as R's as.character does."""
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    return (
        f"{value:.15g}"
        if isinstance(value, Real) and not isinstance(value, int)
        else as_text(value)
    )


def matching(wanted: Hashable, levels: list[Hashable]) -> Hashable:
    """Return the level that a value names: R compares text with numbers by their spelling."""
    if not levels or all(isinstance(wanted, t) == isinstance(levels[0], t) for t in (str, bytes)):
        return wanted
    return next((level for level in levels if text_of(level) == text_of(wanted)), wanted)


def _in_order(x: Column, levels: Iterable[Hashable] | None) -> Labels:
    labels = as_labels(x)
    if levels is None:
        return replace(labels, declared=True, spelt=False)
    levels = [matching(level, labels.levels) for level in levels]
    if ((codes := labels.positions_in(levels)) < 0).any():
        raise ValueError(f"`levels` leaves out {listed(labels[codes < 0].in_use().levels)}")
    return Labels(codes, levels, declared=True)


def factor(
    state: State,
    x: Column,
    levels: Sequence[Hashable] | None = None,
    labels: Sequence[Hashable] | None = None,
    ordered: bool = False,
) -> Labels:
    if levels is not None or labels is not None:
        levels = list(as_labels(x).in_use().levels if levels is None else levels)
        if isinstance(labels, str):
            labels = [f"{labels}{k + 1}" for k in range(len(levels))]
        if labels is not None and len(labels) != len(levels):
            raise ValueError(f"it has {len(levels)} levels and {len(labels)} labels")
        state.update(levels=levels, labels=None if labels is None else list(labels))
    if ordered:
        state["ordered"] = True
    coded_labels = _in_order(x, state.get("levels"))
    if state.get("labels"):
        names = list(dict.fromkeys(state["labels"]))  # A label given twice merges its levels.
        merged = np.array(list(map(names.index, state["labels"])))
        coded_labels = Labels(merged[coded_labels.codes], names, declared=True)
    return replace(coded_labels, ordered=True) if state.get("ordered") else coded_labels


def coded(
    state: State,
    x: Column,
    contrasts: Any = None,
    levels: Any = None,
    contrast: Any = None,
    contr: Any = None,
    how_many: Real | None = None,
    base: int | str | None = None,
) -> Labels:
    """``C()``. Its third argument is patsy's levels, or R's number of columns."""
    if isinstance(levels, Real):
        how_many = levels
        levels = None
    chosen = next((given for given in (contrasts, contrast, contr) if given is not None), None)
    if base is not None:
        chosen = Treatment(position=base)
    return replace(
        _in_order(x, levels),
        contrast=chosen if how_many is None else FirstColumns(chosen, int(float(how_many))),
    )


def relevel(state: State, x: Column, ref: Hashable = None) -> Labels:
    labels = _in_order(x, None)
    if ref is None:
        return labels
    if (
        not isinstance(ref, str | bool)
        and isinstance(ref, Real)
        and ref in range(1, len(labels.levels) + 1)
    ):
        given = ref
        ref = labels.levels[int(float(given)) - 1]
        if ref != given and given in labels.levels:
            warn(
                f"As in R, relevel(ref={given}) takes the level in position {given}, which is "
                f"{ref!r}. For the level called {given}, write ref='{given}'.",
                ModelWarning,
            )
    elif (ref := matching(ref, labels.levels)) not in labels.levels:
        raise ValueError(
            f"{ref!r} is not among {listed(labels.levels)}.{suggest(ref, labels.levels)}"
        )
    return _in_order(labels, [ref, *(level for level in labels.levels if level != ref)])


def as_character(x: Column) -> Labels:
    return replace(as_labels(x), declared=True, spelt=True, ordered=False)


def as_numeric(state: State, x: Column) -> Array | float:
    """Text is parsed, a factor gives its level numbers, and a date its days since 1970."""
    if is_time(x):
        return in_days(x)
    if not state:
        levels = x.levels if isinstance(x, Labels) and x.declared and not x.spelt else None
        state["levels"] = levels
        if levels is not None and all(map(parses, levels)):
            warn(
                f"as.numeric() of a factor gives level numbers 1, 2, ..., as in R, and not the "
                f"values {listed(levels)}. For those, write as.numeric(as.character(f)).",
                DataWarning,
            )
    if state["levels"] is not None:
        return _in_order(x, state["levels"]).codes + 1.0
    if not isinstance(x, Labels):
        return np.asarray(x, dtype=float)[()]
    if odd := [level for level in x.in_use().levels if not parses(level)]:
        raise ValueError(
            f"{listed(odd)} cannot be read as numbers. Convert the column with pandas.to_numeric "
            "or to_datetime; for the numbers of its sorted levels write as.numeric(factor(f))"
        )
    return x.values().astype(float)


def _learn_breaks(x: Array, breaks: Any, labels: Any, include_lowest: bool, right: bool) -> State:
    if np.ndim(breaks):
        breaks = np.sort(breaks)
        if (np.diff(breaks) == 0).any():
            raise ValueError(f"its breaks {breaks.tolist()} repeat; use fewer, or give your own")
        end = breaks[0 if right else -1]
        if not include_lowest and end == (x.min() if right else x.max()):
            include_lowest = True
            warn(
                f"cut() keeps the {np.sum(x == end)} row(s) at its outer break, {end:g}, which R "
                "would drop as missing. Write include.lowest=TRUE to confirm.",
                DataWarning,
            )
    elif breaks > MAX_COLUMNS:
        raise ValueError(f"{breaks:.0f} intervals are past the limit of {MAX_COLUMNS:,}")
    cuts, edges = pd.cut(
        x,
        breaks if np.ndim(breaks) else int(breaks),
        right,
        retbins=True,
        include_lowest=include_lowest,
    )
    names = [
        str(level) for level in (cuts.categories if labels is None or labels is False else labels)
    ]
    if len(names) != len(edges) - 1:
        raise ValueError(f"it has {len(edges) - 1} intervals and {len(names)} labels")
    return {
        "edges": np.asarray(edges),
        "names": None if labels is False else names,
        "right": bool(right),
        "lowest": bool(include_lowest),
    }


def cut(
    state: State,
    x: Array,
    breaks: Any = None,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
) -> Column:
    if not state:
        state.update(_learn_breaks(x, breaks, labels, include_lowest, right))
    edges = state["edges"]
    names = state["names"]
    codes = np.searchsorted(edges, x, "left" if state["right"] else "right") - 1
    if state["lowest"]:
        codes = np.where(x == edges[0], 0, np.where(x == edges[-1], len(edges) - 2, codes))
    if (outside := (codes < 0) | (codes >= len(edges) - 1)).any():
        raise ValueError(f"{listed(np.unique(x[outside]))} lie outside the breaks")
    if names is None:
        return codes + 1.0
    return factor(
        {}, Labels(codes, list(range(len(names)))), range(len(names)), names, ordered_result
    )


def interaction(
    *columns: Column, drop: bool = True, sep: str = ".", lex_order: bool = False
) -> Labels:
    """Combinations that occur, in the order of the factors' own levels."""
    parts = [as_labels(column) for column in columns]
    combinations, codes = np.unique([part.codes for part in parts], axis=1, return_inverse=True)
    names = [
        sep.join(str(part.levels[k]) for part, k in zip(parts, combination, strict=True))
        for combination in combinations.T
    ]
    if len(set(names)) < len(names):
        raise ValueError(f"two combinations get one name; choose another `sep` than {sep!r}")
    return Labels(codes.ravel(), names, declared=True)


def ifelse(
    test: Column | float | str, yes: Column | float | str, no: Column | float | str
) -> Array:
    for one, other in ((yes, no), (no, yes)):
        if (
            isinstance(one, Labels)
            and one.declared
            and not one.spelt
            and not isinstance(other, Labels | str)
        ):
            raise ValueError(
                "R would mix a factor's level numbers with the numbers; write "
                "as.numeric(as.character(f)) for its values"
            )
    if any(isinstance(side, str) for side in (yes, no)):  # As in R, one text makes all text.
        yes, no = (
            side if np.ndim(plain(side)) else text_of(np.asarray(side).item()) for side in (yes, no)
        )
    return np.where(
        as_numbers("its test", test) if isinstance(test, Labels) else test, plain(yes), plain(no)
    )
