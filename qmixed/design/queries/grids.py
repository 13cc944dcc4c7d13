"""Made-up rows, for contrasts and for curves."""

from __future__ import annotations

import ast
from collections.abc import Collection, Hashable, Iterable, Mapping
from itertools import product

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qmixed.arrays import Array
from qmixed.design.data.columns import Column, Labels, as_column, as_labels
from qmixed.design.data.frames import listed_values
from qmixed.design.data.kinds import Cell, Names
from qmixed.design.expressions.dates import is_clock
from qmixed.design.expressions.expression import Evaluation, Expression, syntax_tree
from qmixed.design.expressions.smooths import shared_range
from qmixed.design.matrices.design import Design
from qmixed.design.matrices.new_data import encode_offset
from qmixed.exceptions import ArgumentError, ArgumentTypeError, DataError, listed, suggest

MOST_LEVELS = 50


def column_named(design: Design, argument: str, name: str) -> str:
    """Return the data column behind a name, or behind a label such as ``factor(dose)``."""
    known = {column: column for column in design.fixed.columns}
    for variable in design.fixed.variables:
        if len(columns := set(variable.expression.columns.values())) == 1:
            known.setdefault(variable.label, columns.pop())
    if not isinstance(name, str) or name not in known:
        raise ArgumentError(
            f"`{argument}` names {name!r}, which is not a variable of the fixed effects."
            + (suggest(name, known) or f" They are {listed(design.fixed.columns)}.")
        )
    return known[name]


def is_categorical(design: Design, name: str) -> bool:
    """Tell whether a column enters the fixed effects only as levels of its own."""
    column = design.data[name]
    users = [v for v in design.fixed.variables if name in v.expression.columns.values()]
    if isinstance(column, Labels) or column.dtype == bool:
        return True
    distinct = len(np.unique(column))
    if distinct == 0:  # It was stored without its rows.
        return False
    return distinct == 2 or (bool(users) and all(len(v.levels or ()) == distinct for v in users))


def levels_of(design: Design, name: str) -> list[Hashable]:
    levels = as_labels(design.data[name]).in_use().levels
    if len(levels) > (MOST_LEVELS if is_categorical(design, name) else 12):
        raise ArgumentError(
            f"{name!r} has {len(levels)} values. Choose some with at={{{name!r}: [...]}}."
        )
    return levels


def typical_value(design: Design, name: str) -> Hashable:
    """Return the commonest level, or the middle value. A column of limits may have gaps."""
    if is_categorical(design, name):
        labels = as_labels(design.data[name])
        counts = np.bincount(labels.codes[labels.codes >= 0])
        return labels.levels[int(np.argmax(counts))] if counts.size else np.nan
    values = np.sort(np.asarray(design.data[name]))  # Gaps sort last.
    return values[pd.notna(values).sum() // 2]


def with_values(data: Mapping[str, Column], values: Cell, n: int) -> dict[str, Column]:
    """Return the columns with some set to one value in all rows."""
    return {
        **data,
        **{name: as_column([value])[np.zeros(n, int)] for name, value in values.items()},
    }


def read_at(design: Design, at: Mapping[str, ArrayLike] | None) -> dict[str, list[Hashable]]:
    """Return the values that ``at`` gives each column."""
    if at is not None and not isinstance(at, Mapping):
        raise ArgumentTypeError("`at` must be a dict by variable, such as {'age': [8, 14]}.")
    settings = {
        column_named(design, "at", name): listed_values(values)
        for name, values in (at or {}).items()
    }
    for name, values in settings.items():
        if not values or pd.isna(values).any():
            raise ArgumentError(
                f"`at` must give {name!r} one or more values, none of them missing."
            )
    return settings


def as_names(names: Names | None) -> list[str]:
    """Read None, one name or several."""
    if names is None:
        return []
    return [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)


def columns_named(design: Design, argument: str, names: Names | None) -> list[str]:
    return list(dict.fromkeys(column_named(design, argument, name) for name in as_names(names)))


def cells_of(settings: Mapping[str, list[Hashable]]) -> list[Cell]:
    """Return every combination of values; the last variable changes fastest."""
    return [dict(zip(settings, values, strict=True)) for values in product(*settings.values())]


def encode_cell(design: Design, data: Mapping[str, Column], n: int) -> tuple[Array, Array]:
    """Return the design and the offset, with NaN for a combination that the fit has not seen."""
    offset = encode_offset(design, data, n)
    try:
        return design.fixed.encode(data, n), offset
    except DataError:
        joined = [v for v in design.fixed.variables if v.levels and len(v.expression.columns) > 1]
        known = all(
            (as_labels(data[name]).positions_in(as_labels(design.data[name]).levels) >= 0).all()
            for name in design.fixed.columns
            if is_categorical(design, name)
        )
        if not (joined and known):
            raise
        return np.full((len(design.X), n), np.nan), offset


def comparable_rows(design: Design, changed: Collection[str]) -> Array:
    """Return the rows at which every level has a curve, for each smooth whose ``by`` is changed."""
    chosen = np.ones(design.n_rows, bool)
    for expression in (variable.expression for variable in design.fixed.variables):
        state = expression.smooth
        call = syntax_tree(expression.source)
        if not state or not state["curves"] or not isinstance(call, ast.Call) or not call.args:
            continue
        in_x = {expression.columns.get(getattr(node, "id", "")) for node in ast.walk(call.args[0])}
        if in_x.isdisjoint(changed) and not set(expression.columns.values()).isdisjoint(changed):
            x = Evaluation(expression, design.data, None, design.n_rows).run(call.args[0])
            low, high = shared_range(state)
            chosen &= (x >= low) & (x <= high)
    return np.flatnonzero(chosen if chosen.any() else ~chosen)


def counts_days(design: Design) -> bool:
    """Tell whether the fit's `time` was given as dates or time spans."""
    clock = design.row_sources.get("time")
    if not isinstance(clock, Expression) or clock.label not in design.data:
        return False
    return is_clock(design.data[clock.label])
