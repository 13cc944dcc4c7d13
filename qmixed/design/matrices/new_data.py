"""Encode new rows as the fitted ones were."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qmixed.arrays import Array
from qmixed.design.data.columns import Column, Labels, has_blank, is_missing, select, without_blanks
from qmixed.design.data.frames import Table
from qmixed.design.data.kinds import Frame
from qmixed.design.data.text_checks import as_numbers, require_finite
from qmixed.design.expressions.dates import as_times, kind_of_time
from qmixed.design.expressions.expression import Expression
from qmixed.design.matrices.censoring import (
    LIMITS,
    Censoring,
    as_limits,
    response_column,
    response_fields,
    with_blanks_censored,
)
from qmixed.design.matrices.design import Design, RandomPart
from qmixed.design.matrices.grouping import Grouping
from qmixed.design.matrices.intervals import lacks_both_ends, open_ended_columns, with_open_ends
from qmixed.exceptions import DataError, listed
from qmixed.rows import Rows


@dataclass(frozen=True, eq=False)
class Encoded:
    """The complete rows of a frame, and their way back to it."""

    rows: Rows
    index: pd.Index  # of all the rows given
    complete: Array  # which of them ``rows`` holds
    unseen: list[list[Hashable]]  # by factor: new labels, numbered after the fitted ones

    def spread(self, values: Array) -> Array:
        """Return one value for each row given, NaN where a row was incomplete."""
        out = np.full(len(self.index), np.nan)
        out[self.complete] = values
        return out

    def series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(self.spread(values), index=self.index.copy(), name=name)

    def frame(self, columns: Mapping[str, Array]) -> pd.DataFrame:
        spread = {name: self.spread(values) for name, values in columns.items()}
        return pd.DataFrame(spread, index=self.index.copy())


def encode(
    design: Design,
    newdata: Frame | Table | None = None,
    groups: Collection[int] = (),
    laws: bool = False,
    response: bool = False,
    argument: str = "newdata",
    time: bool = False,
) -> Encoded:
    """Encode new rows, or return the fitted ones.

    ``groups`` are the factors whose levels and effects are needed. ``laws`` asks for all that the
    spread of a row depends on: the random and scale designs and ``covariance_by``. With the
    ``response`` come its limits.
    """
    none_unseen: list[list[Hashable]] = [[] for _ in design.random]
    if newdata is None:
        design.require_rows()
        return Encoded(design.rows, design.index, np.arange(design.n_rows), none_unseen)
    table = newdata if isinstance(newdata, Table) else Table(newdata, argument, design.data)
    names = _columns_needed(design, groups, laws, response)
    clock = design.row_sources.get("time") if time else None
    if isinstance(clock, Expression):
        names += clock.columns.values()
        for name in clock.columns.values():
            if name not in table:
                raise table.not_found(name, " It is the fit's `time`: say when each row is.")
    columns = {name: _as_fitted(design, name, table[name]) for name in names}
    ends = open_ended_columns(design.response) if response else []
    columns |= {name: with_open_ends(name, columns[name]) for name in ends}
    censoring = _censoring(design, table, columns) if response else None
    if censoring:
        columns[response_column(design.response)] = censoring.values
    gaps = [is_missing(column) for name, column in columns.items() if name not in ends]
    gaps += [lacks_both_ends(ends, columns)] if ends else []
    complete = np.flatnonzero(~np.any([np.zeros(len(table), bool), *gaps], axis=0))
    n = len(complete)
    if n == 0:
        return Encoded(design.rows.take(complete), table.index, complete, none_unseen)
    data = {name: select(column, complete) for name, column in columns.items()}
    located = [
        part.grouping.locate(data) if k in groups else (np.zeros(n, int), [])
        for k, part in enumerate(design.random)
    ]
    Z = [
        _random_design(part, data, n) if laws or k in groups else np.zeros((len(part.Z), n))
        for k, part in enumerate(design.random)
    ]
    rows = Rows(
        X=design.fixed.encode(data, n),
        offset=encode_offset(design, data, n),
        Z=tuple(Z),
        codes=tuple(codes for codes, _ in located),
        W=design.scale.encode(data, n) if laws and design.scale else None,
        by=_matrix_of_rows(design.by, data) if laws and design.by else None,
        time=_encode_time(design, clock, data) if isinstance(clock, Expression) else None,
        **(
            response_fields(
                design.response, data, table.index[complete], censoring and censoring.take(complete)
            )
            if response
            else {"y": np.full(n, np.nan)}
        ),
    )
    return Encoded(rows, table.index, complete, [unseen for _, unseen in located])


def encode_offset(design: Design, data: Mapping[str, Column], n: int) -> Array:
    values = [as_numbers(term.label, term.evaluate(data)) for term in design.offsets]
    require_finite([term.label for term in design.offsets], np.reshape(values, (-1, n)), None)
    return sum(values, np.zeros(n))


def _columns_needed(
    design: Design, groups: Collection[int], laws: bool, response: bool
) -> list[str]:
    names = list(design.fixed.columns)
    for term in design.offsets:
        names += term.columns.values()
    for k, part in enumerate(design.random):
        if laws or k in groups:
            names += [name for encoder in part.encoders for name in encoder.columns]
        if k in groups:
            names += part.grouping.columns
    if laws and design.scale:
        names += design.scale.columns
    if laws and design.by:
        names += design.by.columns
    if response:
        names += design.response.columns.values()
    return names


def _as_fitted(design: Design, name: str, column: Column) -> Column:
    """Take blank text as missing, unless the fit knew it as a value."""
    known = design.data.get(name)
    if isinstance(known, Labels) and has_blank(known.levels).any():
        return column
    return without_blanks(column)


def _random_design(part: RandomPart, data: Mapping[str, Column], n: int) -> Array:
    return np.vstack([np.empty((0, n)), *(encoder.encode(data, n) for encoder in part.encoders)])


def _encode_time(design: Design, clock: Expression, data: Mapping[str, Column]) -> Array:
    for name in clock.columns.values():
        fitted = design.data[name]
        is_known = not isinstance(fitted, Labels) or fitted.levels  # Files without rows lack them.
        if is_known and kind_of_time(fitted) != kind_of_time(data[name]):
            raise DataError(
                f"The fit's `time`, {name!r}, held {kind_of_time(fitted)}, and here it holds "
                f"{kind_of_time(data[name])}. Give the same kind, with pandas.to_datetime, "
                "to_timedelta, to_numeric or .dt.tz_localize."
            )
    times = as_times(clock.label, clock.evaluate(data))
    require_finite([clock.label], times[None], None)
    return times


def _censoring(design: Design, table: Table, columns: Mapping[str, Column]) -> Censoring | None:
    limits = {}
    for argument in LIMITS.keys() & design.row_sources.keys():
        source = design.row_sources[argument]
        if isinstance(source, Expression):
            limits[argument] = as_limits(
                argument, source.label, without_blanks(table[source.label])
            )
        else:
            limits[argument] = as_limits(argument, argument, np.full(len(table), source))
    if not limits:
        return None
    name = response_column(design.response)
    values = with_open_ends(name, columns[name])
    return Censoring.of(
        with_blanks_censored(values, limits) if design.blanks_censored else values, limits
    )


def _matrix_of_rows(by: Grouping, data: Mapping[str, Column]) -> Array:
    codes, unseen = by.locate(data)
    if unseen:
        raise DataError(
            f"The fit has no covariance matrix for {by.name} = {listed(unseen)}. Use one of "
            f"{listed(by.labels())}."
        )
    return codes
