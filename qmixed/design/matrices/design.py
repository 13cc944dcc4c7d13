"""The frozen result of reading a formula and a frame. Rows are in the caller's order."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from qmixed.arrays import Array
from qmixed.covariance import Pattern
from qmixed.design.data.columns import (
    Column,
    Labels,
    as_series,
    has_blank,
    is_missing,
    select,
    without_blanks,
)
from qmixed.design.data.frames import Table
from qmixed.design.data.text_checks import as_numbers, require_finite
from qmixed.design.expressions.expression import Expression
from qmixed.design.matrices.encoder import Encoder
from qmixed.design.matrices.grouping import Grouping
from qmixed.exceptions import DataError, listed


@dataclass(frozen=True, eq=False)
class RandomPart:
    """A grouping factor with its random effects."""

    grouping: Grouping
    encoders: list[Encoder]  # one for each term on this factor
    pattern: Pattern
    Z: Array  # (q, n)

    @property
    def names(self) -> list[str]:
        return [name for encoder in self.encoders for name in encoder.names]


@dataclass(frozen=True, eq=False)
class Rows:
    """The matrices of some rows, fitted or new. Parts that were not asked for are left empty."""

    index: pd.Index  # of all the rows given
    complete: Array  # which of them the matrices hold
    X: Array
    offset: Array
    Z: list[Array] = field(default_factory=list)
    W: Array | None = None
    codes: list[Array] = field(default_factory=list)
    unseen: list[list[object]] = field(default_factory=list)
    by: Array | None = None
    y: Array | None = None

    def spread(self, values: Array) -> Array:
        """Return one value for each row given, NaN where a row was incomplete."""
        out = np.full(len(self.index), np.nan)
        out[self.complete] = values
        return out


@dataclass(frozen=True, eq=False)
class Design:
    formula: str
    response: Expression
    y: Array
    fixed: Encoder
    X: Array  # (p, n)
    offsets: list[Expression]
    offset: Array  # (n,)
    random: list[RandomPart]  # from the fewest levels to the most
    scale: Encoder | None
    W: Array | None
    by: Grouping | None
    weights: Array | None  # (n,)
    known_variance: Array | None
    time: Array | None
    index: pd.Index
    data: dict[str, Column]  # the columns that the formulas read
    dropped: dict[str, int]  # rows left out, by reason
    notes: list[str]
    clusters: Grouping | None = None  # for rows fitted as independent: what their errors share
    weights_kind: str = "auto"
    rows_withheld: int = 0  # how many there were, if it was stored without them

    @property
    def weights_are_copies(self) -> bool:
        if self.weights_kind != "auto" or self.weights is None:
            return self.weights_kind != "sampling"
        return bool(np.all(self.weights == np.round(self.weights)))

    @property
    def groupings(self) -> list[Grouping]:
        return [self.clusters] if self.clusters else [part.grouping for part in self.random]

    @property
    def n_rows(self) -> int:
        return self.rows_withheld or len(self.y)

    def require_rows(self) -> None:
        if self.rows_withheld:
            raise DataError(
                "This fit was saved with data=False, so it has no rows and knows no clusters. It "
                "can print, test, predict new data at level 0, and forecast from a `history`; for "
                "more, load a fit that was saved with its data."
            )

    def frame(self) -> pd.DataFrame:
        """Return the columns that the model reads, in the rows that it used."""
        self.require_rows()
        columns = {name: as_series(column).array for name, column in self.data.items()}
        return pd.DataFrame(columns, index=self.index.copy(), copy=True)

    @property
    def n_dropped(self) -> int:
        return sum(self.dropped.values())

    def rows(
        self,
        newdata: Any = None,
        groups: Iterable[int] = (),
        laws: bool = False,
        response: bool = False,
        argument: str = "newdata",
    ) -> Rows:
        """Encode new rows, or return the fitted ones.

        ``groups`` are the factors whose levels and effects are needed. ``laws`` asks for all that
        the spread of a row depends on: the random and scale designs and ``covariance_by``.
        """
        if newdata is None:
            self.require_rows()
            return self._own_rows()
        table, groups = Table(newdata, argument, self.data), set(groups)
        sloped = [laws or k in groups for k in range(len(self.random))]
        names = [*self.fixed.columns, *(c for term in self.offsets for c in term.columns.values())]
        for k, part in enumerate(self.random):
            names += [c for encoder in part.encoders for c in encoder.columns if sloped[k]]
            names += part.grouping.columns if k in groups else []
        scale, by = (self.scale, self.by) if laws else (None, None)
        names += [*(scale.columns if scale else ()), *(by.columns if by else ())]
        names += self.response.columns.values() if response else []
        columns = {name: self._as_fitted(name, table[name]) for name in names}
        gaps = [is_missing(column) for column in columns.values()]
        complete = np.flatnonzero(~np.any([np.zeros(len(table), bool), *gaps], axis=0))
        if len(complete) == 0:
            fitted = self._own_rows()
            return Rows(
                table.index, complete, fitted.X[:, :0], fitted.offset[:0],
                [Z[:, :0] for Z in fitted.Z], None if self.W is None else self.W[:, :0],
                [codes[:0] for codes in fitted.codes], fitted.unseen, complete if by else None,
                self.y[:0],
            )  # fmt: skip
        data, n = (
            {name: select(column, complete) for name, column in columns.items()},
            len(complete),
        )
        located = [
            part.grouping.locate(data) if k in groups else (np.zeros(n, int), [])
            for k, part in enumerate(self.random)
        ]
        Z = [
            np.vstack([np.empty((0, n)), *(e.encode(data, n) for e in part.encoders)])
            if wanted
            else np.zeros((len(part.Z), n))
            for part, wanted in zip(self.random, sloped, strict=True)
        ]
        return Rows(
            table.index, complete, self.fixed.encode(data, n), self.encode_offset(data, n), Z,
            scale.encode(data, n) if scale else None, [codes for codes, _ in located],
            [unseen for _, unseen in located], _matrix_of_rows(by, data) if by else None,
            self._encode_response(data) if response else None,
        )  # fmt: skip

    def _own_rows(self) -> Rows:
        return Rows(
            self.index, np.arange(len(self.y)), self.X, self.offset,
            [part.Z for part in self.random], self.W,
            [part.grouping.codes for part in self.random], [[] for _ in self.random],
            self.by.codes if self.by else None, self.y,
        )  # fmt: skip

    def _as_fitted(self, name: str, column: Column) -> Column:
        """Take blank text as missing, unless the fit knew it as a value."""
        known = self.data.get(name)
        return (
            column
            if isinstance(known, Labels) and has_blank(known.levels).any()
            else without_blanks(column)
        )

    def _encode_response(self, data: Mapping[str, Column]) -> Array:
        y = as_numbers(self.response.label, self.response.evaluate(data))
        require_finite([self.response.label], y[None], None)
        return y

    def encode_offset(self, data: Mapping[str, Column], n: int) -> Array:
        values = [as_numbers(term.label, term.evaluate(data)) for term in self.offsets]
        require_finite([term.label for term in self.offsets], np.reshape(values, (-1, n)), None)
        return sum(values, np.zeros(n))


def _matrix_of_rows(by: Grouping, data: Mapping[str, Column]) -> Array:
    codes, unseen = by.locate(data)
    if unseen:
        raise DataError(
            f"The fit has no covariance matrix for {by.name} = {listed(unseen)}. Use one of "
            f"{listed(by.labels())}."
        )
    return codes
