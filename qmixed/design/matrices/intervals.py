"""A left side with ``Surv``, ``censored`` or ``rounded``, read as each row's interval."""

from __future__ import annotations

import ast
from collections.abc import Mapping

import numpy as np
import pandas as pd

from qmixed.arrays import Array
from qmixed.design.data.columns import Column, Labels, is_missing
from qmixed.design.data.text_checks import as_numbers
from qmixed.design.expressions.bounds import Fault, Interval
from qmixed.design.expressions.expression import Evaluation, Expression, syntax_tree
from qmixed.exceptions import DataError, FormulaError, listed


class _AtEnd(Evaluation):
    """Evaluates the left side with other values in place of the bounded one."""

    def __init__(
        self, response: Expression, data: Mapping[str, Column], values: Array | None = None
    ) -> None:
        super().__init__(response, data, None, len(data[next(iter(response.columns.values()))]))
        self.values = values
        self.result = as_numbers(response.label, self.run(syntax_tree(response.source)))

    def one_number(self, interval: Interval) -> Array:
        self.interval = interval
        return interval.value if self.values is None else self.values


def open_ended_columns(response: Expression) -> list[str]:
    """Name the columns of two ends, where a gap is an open end and not a missing row."""
    for call in response.bounding_calls:
        given = [*call.args, *(keyword.value for keyword in call.keywords)]
        if any(isinstance(node, ast.Constant) and node.value == "interval2" for node in given):
            return list(dict.fromkeys(response.columns_in(call)))
    return []


def with_open_ends(name: str, column: Column) -> Array:
    """Return a column of ends as numbers, with NaN for a gap."""
    if isinstance(column, Labels) and not column.levels:
        return np.full(len(column), np.nan)
    return np.ma.filled(as_numbers(name, column), np.nan)


def lacks_both_ends(names: list[str], data: Mapping[str, Column]) -> Array:
    return np.all([is_missing(data[name]) for name in names], axis=0)


def _raise_first(response: Expression, faults: tuple[Fault, ...], index: pd.Index) -> None:
    for rows, cause, remedy in faults:
        if rows.any():
            raise DataError(
                f"{response.label} {cause} in {rows.sum()} row(s) (index "
                f"{listed(index[rows], 4)}). " + remedy
            )


def read_intervals(
    response: Expression, data: Mapping[str, Column], index: pd.Index, side: Array | None = None
) -> dict[str, Array]:
    """Return the fields of `Rows`. ``side`` marks the rows at a detection limit, if any."""
    if len(response.bounding_calls) > 1:
        raise FormulaError(f"{response.label} gives the response's bounds twice. Give them once.")
    value, low, high, faults = _AtEnd(response, data).interval
    _raise_first(response, faults, index)
    is_below, is_above = np.isinf(low), np.isinf(high)
    if side is not None:
        is_below, is_above = is_below | (side < 0), is_above | (side > 0)
    low, high = (
        at_values(response, data, np.where(is_open, value, end))
        for end, is_open in ((low, is_below), (high, is_above))
    )
    # An end outside the transform's domain, as 0 is for a logarithm, binds nothing.
    is_below |= ~np.isfinite(low) & np.isfinite(high)
    is_above |= ~np.isfinite(high) & np.isfinite(low)
    is_undefined = np.where(is_below, is_above | ~np.isfinite(high), ~np.isfinite(low))
    remedy = "log(0) and the root or log of a negative number do this. Correct or drop those rows."
    _raise_first(response, (Fault(is_undefined, "is infinite or undefined", remedy),), index)
    _require_rising(response, data, value)
    width = np.where(is_below | is_above, 0, high - low)
    fields: dict[str, Array] = {
        "y": np.where(is_below, high, low) + width / 2,
        "censored": is_above.astype(np.int8) - is_below,
    }
    return fields | {"width": width} if width.any() else fields


def _require_rising(response: Expression, data: Mapping[str, Column], value: Array) -> None:
    step = 1e-6 * np.maximum(np.abs(value), np.abs(value).mean())
    here, above = (at_values(response, data, values) for values in (value, value + step))
    if (above < here).any():
        raise FormulaError(
            f"{response.label} does not rise with the value inside it, so its bounds have no side. "
            "Use a rising transform, such as a logarithm."
        )


def at_values(response: Expression, data: Mapping[str, Column], values: Array) -> Array:
    """Return the left side, with other values in place of the bounded one."""
    return _AtEnd(response, data, values).result


def inner_values(response: Expression, data: Mapping[str, Column]) -> Array:
    """Return the number that stands for each row, before the transform around its bounds."""
    return _AtEnd(response, data).interval.value


def around_bounds(response: Expression, values: Array) -> Array:
    """Apply the transform around the bounds, which must read no other column, to any values."""
    (call,) = response.bounding_calls

    class Around(Evaluation):
        def visit(self, node: ast.expr) -> object:
            return values if node is call else super().visit(node)

    return np.asarray(Around(response, {}, None, len(values)).run(syntax_tree(response.source)))
