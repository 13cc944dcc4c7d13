"""The response and its bounds: on the left side, or in ``censor_below`` and ``censor_above``.

Those are read apart from the other arguments by row, because they change the response, and a
missing one drops no row.
"""

from __future__ import annotations

from numbers import Real

import numpy as np

from qmixed.arrays import Array
from qmixed.design.building.limit_checks import flag_error, flagged_code, steps_at_limit
from qmixed.design.building.workspace import Workspace
from qmixed.design.data.columns import Column, Labels, without_blanks
from qmixed.design.data.frames import normal_form
from qmixed.design.data.kinds import Vector
from qmixed.design.data.text_checks import as_numbers, refuse_bounds_in_text
from qmixed.design.expressions.expression import Expression
from qmixed.design.expressions.translate import column_expression
from qmixed.design.matrices.censoring import (
    Censoring,
    as_limits,
    response_column,
    response_fields,
    with_blanks_censored,
)
from qmixed.design.matrices.intervals import open_ended_columns
from qmixed.exceptions import ArgumentTypeError, DataWarning, listed, warn


class Response:
    """Made before the rows are chosen, so that the response's column holds its limits by then."""

    def __init__(self, workspace: Workspace, response_text: str) -> None:
        self.workspace = workspace
        self.text = response_text
        self.response = workspace.translations[response_text].expression
        self.sources: dict[str, Expression | float] = {}
        self.columns: dict[str, Column] = {}  # that hold limits, in all the table's rows
        self.censoring: Censoring | None = None
        self.notes: list[str] = []
        self.blanks_censored = False
        if self.response.bounding_calls:
            workspace.allow_open_ends(open_ended_columns(self.response))
        else:
            for name in self.response.columns.values():
                refuse_bounds_in_text(name, workspace.columns[name])
        given = {
            name: limit for name, limit in workspace.request.limits.items() if limit is not None
        }
        if not given:
            return
        self.name = response_column(self.response)
        self.typed = np.ma.filled(as_numbers(self.name, workspace.columns[self.name]), np.nan)
        limits = {argument: self._read(argument, limit) for argument, limit in given.items()}
        self.censoring = Censoring.of(self.typed, limits)
        if np.isnan(self.typed).any():
            self._read_blanks(self.censoring)
        workspace.columns[self.name] = self.censoring.values

    def _read_blanks(self, censoring: Censoring) -> None:
        """A limit that no measured row has marks a non-detect. Any other blank may be missing."""
        is_blank = np.isnan(self.typed)
        has_limit = np.isfinite(list(censoring.limits.values())).sum(axis=0) > 0
        is_measured = ~is_blank & (censoring.side == 0)
        if not (count := np.sum(is_blank & has_limit)):
            return
        if is_measured.any() and not has_limit[is_measured].any():
            filled = with_blanks_censored(self.typed, censoring.limits)
            self.censoring = Censoring.of(filled, censoring.limits)
            self.blanks_censored = True
            self.notes.append(
                f"{count} rows have a limit and no {self.name!r}, and were taken as censored "
                "there, since no measured row has a limit."
            )
            return
        source = next(iter(self.sources.values()))
        limit = f"df[{source.label!r}]" if isinstance(source, Expression) else f"{source:g}"
        self.workspace.advice_on_gaps[self.name] = (
            f" If a blank {self.name!r} means a value beyond its limit, dropping it biases the "
            f"fit. Keep those rows as censored, with df[{self.name!r}] = "
            f"df[{self.name!r}].fillna({limit})."
        )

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
            raise flag_error(argument, self.name, name, "True and False", "")
        limits = as_limits(argument, name, column)
        if (code := flagged_code(argument, self.typed, limits)) is not None:
            shown = f"only {listed(np.unique(limits[np.isfinite(limits)]).astype(int))}"
            raise flag_error(argument, self.name, name, shown, f" == {code:g}")
        self.sources[argument] = column_expression(name).expression
        self.columns[name] = np.where(np.isfinite(limits), limits, np.nan)
        return limits

    def fields(self) -> dict[str, Array]:
        """Return the response's fields of `Rows`, for the rows that were chosen."""
        workspace = self.workspace
        rows = workspace.chosen
        chosen = self.censoring.take(rows) if self.censoring else None
        if chosen and not self.response.bounding_calls:
            for argument, limit in chosen.limits.items():
                if words := steps_at_limit(argument, self.name, self.typed[rows], limit):
                    self.notes.append(words)
                    warn(words, DataWarning)
        if self.response.bounding_calls:
            workspace.value(self.text)  # It learns how the status is coded.
            return response_fields(self.response, workspace.columns, workspace.index, chosen)
        y = workspace.numbers(self.text)
        return {"y": y, **(chosen.fields(self.response, y) if chosen else {})}

    def data(self) -> dict[str, Column]:
        return {name: column[self.workspace.chosen] for name, column in self.columns.items()}
