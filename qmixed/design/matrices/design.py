"""The frozen result of reading a formula and a frame. Rows are in the caller's order."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from qmixed.arrays import Array
from qmixed.covariance import Pattern
from qmixed.design.data.columns import Column, as_series
from qmixed.design.expressions.expression import Expression
from qmixed.design.matrices.encoder import Encoder
from qmixed.design.matrices.grouping import Grouping
from qmixed.exceptions import DataError
from qmixed.rows import Rows


def are_copies(weights: Array | None, kind: str) -> bool:
    """Tell whether weights count copies; unless their kind is given, whole numbers do."""
    if kind != "auto" or weights is None:
        return kind != "sampling"
    return bool(np.all(weights == np.round(weights)))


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
class Design:
    """A model's terms and its rows.

    ``rows`` holds every value by row. A grouping's codes and a random part's Z are those same
    arrays, kept beside their labels; `with_rows` keeps them so.
    """

    formula: str
    rows: Rows
    response: Expression
    fixed: Encoder
    offsets: list[Expression]
    random: list[RandomPart]  # from the fewest levels to the most
    scale: Encoder | None
    by: Grouping | None
    index: pd.Index
    data: dict[str, Column]  # the columns that the formulas read
    dropped: dict[str, int]  # rows left out, by reason
    notes: list[str]
    clusters: Grouping | None = None  # for rows fitted as independent: what their errors share
    weights_kind: str = "auto"
    rows_withheld: int = 0  # how many there were, if it was stored without them
    # In place of those rows: the mean and deviation of the response's column, and whether the
    # response's transform failed to rise over it.
    response_span: tuple[float, float] | None = None
    response_falls: bool = False
    # Where new rows get their time and limits: a variable, or one number for all.
    row_sources: dict[str, Expression | float] = field(default_factory=dict)
    blanks_censored: bool = False  # a blank response beside a limit lies beyond that limit

    @property
    def y(self) -> Array:
        return self.rows.y

    @property
    def X(self) -> Array:
        return self.rows.X

    @property
    def weights(self) -> Array | None:
        return self.rows.weights

    @property
    def has_known_variance(self) -> bool:
        return self.rows.known_variance is not None

    @property
    def weights_are_copies(self) -> bool:
        return are_copies(self.weights, self.weights_kind)

    @property
    def copies(self) -> Array | None:
        """How often each row counts, under frequency weights."""
        return self.weights if self.weights_are_copies else None

    @property
    def groupings(self) -> list[Grouping]:
        return [self.clusters] if self.clusters else [part.grouping for part in self.random]

    @property
    def n_rows(self) -> int:
        return self.rows_withheld if self.rows_withheld else len(self.rows)

    @property
    def n_dropped(self) -> int:
        return sum(self.dropped.values())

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

    def with_rows(self, rows: Rows) -> Design:
        """Return the design with other rows, whose levels are numbered as its own are."""
        random = [
            replace(part, grouping=replace(part.grouping, codes=codes), Z=Z)
            for part, codes, Z in zip(self.random, rows.codes, rows.Z, strict=True)
        ]
        return replace(
            self,
            rows=rows,
            random=random,
            by=_with_codes(self.by, rows.by),
            clusters=_with_codes(self.clusters, rows.clusters),
        )

    def take(self, chosen: Array) -> Design:
        """Return the design of some rows, with the same columns and the same levels."""
        data = {name: column[chosen] for name, column in self.data.items()}
        return replace(self.with_rows(self.rows.take(chosen)), index=self.index[chosen], data=data)


def _with_codes(grouping: Grouping | None, codes: Array | None) -> Grouping | None:
    if grouping is None or codes is None:
        return None
    return replace(grouping, codes=codes)
