"""Made-up rows, for contrasts and for curves."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from qmixed.design.columns import Column, Labels, as_column, as_labels
from qmixed.design.design import Design
from qmixed.exceptions import ArgumentError, listed, suggest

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
    distinct = len(np.unique(column)) or -1
    return distinct == 2 or (bool(users) and all(len(v.levels or ()) == distinct for v in users))


def levels_of(design: Design, name: str) -> list[Any]:
    levels = as_labels(design.data[name]).in_use().levels
    if len(levels) > (MOST_LEVELS if is_categorical(design, name) else 12):
        raise ArgumentError(
            f"{name!r} has {len(levels)} values. Choose some with at={{{name!r}: [...]}}."
        )
    return levels


def typical_value(design: Design, name: str) -> Any:
    """Return the commonest level, or the middle value."""
    if is_categorical(design, name):
        labels = as_labels(design.data[name])
        return labels.levels[int(np.argmax(np.bincount(labels.codes)))]
    return np.sort(np.asarray(design.data[name]))[design.n_rows // 2]


def with_values(data: Mapping[str, Column], values: Mapping[str, Any], n: int) -> dict[str, Column]:
    """Return the columns with some set to one value in all rows."""
    return {
        **data,
        **{name: as_column([value])[np.zeros(n, int)] for name, value in values.items()},
    }
