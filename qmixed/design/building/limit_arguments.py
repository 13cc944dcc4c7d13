"""The arguments ``censor_below`` and ``censor_above``.

They are read apart from the other arguments by row, because they change the response, and a
missing one drops no row.
"""

from __future__ import annotations

from numbers import Real

import numpy as np

from qmixed.arrays import Array
from qmixed.design.building.workspace import Workspace
from qmixed.design.data.columns import Column, Labels, without_blanks
from qmixed.design.data.frames import normal_form
from qmixed.design.data.kinds import Vector
from qmixed.design.data.text_checks import as_numbers, refuse_bounds_in_text
from qmixed.design.expressions.expression import Expression
from qmixed.design.expressions.translate import column_expression
from qmixed.design.matrices.censoring import Censoring, as_limits, response_column
from qmixed.exceptions import ArgumentTypeError


class Limits:
    """Made before the rows are chosen, so that the response's column holds its limits by then."""

    def __init__(self, workspace: Workspace, response_text: str) -> None:
        self.workspace = workspace
        self.response = workspace.translations[response_text].expression
        self.sources: dict[str, Expression | float] = {}
        self.columns: dict[str, Column] = {}  # that hold limits, in all the table's rows
        self.censoring: Censoring | None = None
        for name in self.response.columns.values():
            refuse_bounds_in_text(name, workspace.columns[name])
        given = {
            name: limit for name, limit in workspace.request.limits.items() if limit is not None
        }
        if not given:
            return
        limits = {argument: self._read(argument, limit) for argument, limit in given.items()}
        name = response_column(self.response)
        values = np.ma.filled(as_numbers(name, workspace.columns[name]), np.nan)
        self.censoring = Censoring.of(values, limits)
        workspace.columns[name] = self.censoring.values

    def _read(self, argument: str, limit: Vector) -> Array:
        table = self.workspace.table
        if isinstance(limit, bool | np.bool_):
            raise ArgumentTypeError(f"`{argument}` must be the limit itself: a number or a column.")
        if isinstance(limit, Real):
            self.sources[argument] = float(limit)
            return as_limits(argument, argument, np.full(len(table), float(limit)))
        name = normal_form(limit) if isinstance(limit, str) else argument
        column = without_blanks(table.vector(argument, limit))
        if not isinstance(column, Labels) and column.dtype == bool:
            raise ArgumentTypeError(
                f"`{argument}` holds True and False, but must hold the limit itself. If censored "
                "rows have their limit as their value, use df['y'].where(df['is_censored'])."
            )
        limits = as_limits(argument, name, column)
        self.sources[argument] = column_expression(name).expression
        self.columns[name] = np.where(np.isfinite(limits), limits, np.nan)
        return limits

    def fields(self, y: Array) -> dict[str, Array]:
        """Return the fields of `Rows`, for the rows that were chosen."""
        if self.censoring is None:
            return {}
        rows = self.workspace.chosen
        limits, side, values = self.censoring
        chosen = {argument: limit[rows] for argument, limit in limits.items()}
        return Censoring(chosen, side[rows], values[rows]).fields(self.response, y)

    def data(self) -> dict[str, Column]:
        return {name: column[self.workspace.chosen] for name, column in self.columns.items()}
