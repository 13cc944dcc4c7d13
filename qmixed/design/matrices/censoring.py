"""Detection limits: a value at or beyond one is known only to lie beyond it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from qmixed.arrays import Array
from qmixed.covariance import first_dependent
from qmixed.design.data.columns import Column, Labels
from qmixed.design.data.text_checks import as_numbers, require_finite
from qmixed.design.expressions.expression import Expression
from qmixed.design.matrices.design import Design
from qmixed.design.matrices.intervals import read_intervals
from qmixed.exceptions import DataError, FormulaError, listed

LIMITS = {"censor_below": -1, "censor_above": 1}  # each argument, and its side


def response_column(response: Expression) -> str:
    name, *others = set(response.columns.values())
    if response.bounding_calls and "rounded" not in response.builtins.values():
        raise FormulaError(
            f"{response.label} gives each row's bounds already. Leave out `censor_below` and "
            "`censor_above`."
        )
    if others:
        raise FormulaError(
            f"A limit is in the units of the response's column, but {response.label} reads "
            "several. Make the response a column first, and the limit a column in its units."
        )
    return name


def as_limits(argument: str, name: str, column: Column) -> Array:
    """Return a limit for each row. A missing one is no limit."""
    if isinstance(column, Labels) and not column.levels:
        return np.full(len(column), LIMITS[argument] * np.inf)
    if isinstance(column, Labels):
        raise DataError(
            f"`{argument}` needs numbers, but {name!r} holds text such as "
            f"{listed(column.levels, 3)}. Convert it with pandas.to_numeric; leave it missing "
            "where there is no limit."
        )
    values = np.ma.filled(as_numbers(name, column), np.nan)
    return np.where(np.isnan(values), LIMITS[argument] * np.inf, values)


def is_at_limit(values: Array, limits: Array) -> Array:
    """Tell which values equal their limits, though either may be in single precision."""
    with np.errstate(over="ignore"):
        is_same = (values == limits.astype(np.float32)) | (values.astype(np.float32) == limits)
    return (is_same | (values == limits)) & np.isfinite(limits)


def with_blanks_censored(values: Array, limits: dict[str, Array]) -> Array:
    """Put a row's limit in place of a blank value, if the row has just one."""
    given = [np.isfinite(limit) for limit in limits.values()]
    is_clear = np.isnan(values) & (np.sum(given, axis=0) == 1)
    for limit, has_limit in zip(limits.values(), given, strict=True):
        values = np.where(is_clear & has_limit, limit, values)
    return values


class Censoring(NamedTuple):
    """The limits of some rows, in the units of the response's column."""

    limits: dict[str, Array]  # by argument
    side: Array
    values: Array  # of the column, with a limit in place of whatever was typed beyond it

    @classmethod
    def of(cls, values: Array, limits: dict[str, Array]) -> Censoring:
        if len(limits) == 2 and (crossed := limits["censor_below"] >= limits["censor_above"]).any():
            raise DataError(
                f"The limits cross: `censor_below` is not under `censor_above` in {crossed.sum()} "
                "row(s). Check that they are the right way round."
            )
        side = np.zeros(len(values), np.int8)
        for argument, limit in limits.items():
            beyond = np.isfinite(limit) & (LIMITS[argument] * values >= LIMITS[argument] * limit)
            beyond |= is_at_limit(values, limit)
            side[beyond] = LIMITS[argument]
            values = np.where(beyond, limit, values)
        return cls(limits, side, values)

    def take(self, rows: Array) -> Censoring:
        limits = {argument: limit[rows] for argument, limit in self.limits.items()}
        return Censoring(limits, self.side[rows], self.values[rows])

    def fields(self, response: Expression, y: Array) -> dict[str, Array]:
        """Return the fields of `Rows`, with the limits on the scale of the response y."""
        name = response_column(response)
        fields = {"censored": self.side}
        for argument, limit in self.limits.items():
            finite = np.isfinite(limit)
            moved = as_numbers(
                name, response.evaluate({name: np.where(finite, limit, self.values)})
            )
            # A limit outside the transform's domain, as 0 is for a logarithm, binds nothing.
            moved = np.where(finite & ~np.isnan(moved), moved, LIMITS[argument] * np.inf)
            fields[argument] = np.where(self.side == LIMITS[argument], y, moved)
        return fields


def _check_limits(design: Design, side: Array) -> None:
    name = response_column(design.response)
    if side.all():
        raise DataError(
            f"Every value of {name!r} is at or beyond its limit, so nothing is measured. Give the "
            "limit in the units of that column, before any transform, and on the right side."
        )
    order = np.argsort(np.asarray(design.data[name]))
    if (np.diff(design.y[order]) < 0).any():
        raise FormulaError(
            f"{design.response.label} does not rise with {name!r}, so a limit has no side on its "
            "scale. Use a rising transform, such as a logarithm."
        )


def response_fields(
    response: Expression, data: Mapping[str, Column], index: pd.Index, limits: Censoring | None
) -> dict[str, Array]:
    """Return the fields of `Rows` that describe the response. ``data`` holds any limits in it."""
    if response.bounding_calls:
        return read_intervals(response, data, index, limits.side if limits else None)
    y = as_numbers(response.label, response.evaluate(data))
    require_finite([response.label], y[None], index)
    return {"y": y, **(limits.fields(response, y) if limits else {})}


def check_censoring(design: Design) -> None:
    side = design.rows.censored
    if side is None:
        return
    if side.all() and design.response.bounding_calls:
        if abs(side.sum()) == len(side):
            raise DataError(
                f"Every value of {design.response.label} is censored on one side, so nothing is "
                "measured. Check the flag: in Surv() 1 or True means observed, and in censored() "
                "it means censored."
            )
        return  # Bounds on both sides can place a quantile, as in a study of current status.
    if not design.response.bounding_calls:
        _check_limits(design, side)
    for variable in design.fixed.variables:
        if variable.levels is not None:
            codes = variable.codes(variable.expression.evaluate(design.data))
            measured = np.bincount(codes, side == 0, len(variable.levels))
            if lost := [
                level for level, count in zip(variable.levels, measured, strict=True) if not count
            ]:
                raise DataError(
                    f"Every row with {variable.label} = {listed(lost)} is censored, so its effect "
                    "has no estimate, only a bound. Merge that level with another, or leave it "
                    "out."
                )
    plain = design.fixed.plain_columns
    if dependent := first_dependent(design.X[plain][:, side == 0]):
        raise DataError(
            f"Every row that could tell of {design.fixed.names[plain[dependent[0]]]!r} is "
            "censored, so it has no estimate, only a bound. Merge levels, or leave that term out."
        )
