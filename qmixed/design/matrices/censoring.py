"""Detection limits: a value at or beyond one is known only to lie beyond it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmixed.arrays import Array
from qmixed.design.data.columns import Column, Labels
from qmixed.design.data.text_checks import as_numbers
from qmixed.design.expressions.expression import Expression
from qmixed.design.matrices.checks import first_dependent
from qmixed.design.matrices.design import Design
from qmixed.exceptions import DataError, FormulaError, listed

LIMITS = {"censor_below": -1, "censor_above": 1}  # each argument, and its side


def response_column(response: Expression) -> str:
    name, *others = set(response.columns.values())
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
            side[beyond] = LIMITS[argument]
            values = np.where(beyond, limit, values)
        return cls(limits, side, values)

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


def check_censoring(design: Design) -> None:
    side = design.rows.censored
    if side is None:
        return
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
