"""How fast the fitted quantile changes with one variable."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qmixed.analysis.estimate_tables import beside, describe_df, noted
from qmixed.analysis.questions import Answer, Imputations, ask, of_beta
from qmixed.analysis.scales import reported_scale
from qmixed.arrays import Array
from qmixed.design.data.columns import as_labels
from qmixed.design.data.kinds import Cell, Names
from qmixed.design.matrices.design import Design
from qmixed.design.queries.back_transform import WayBack
from qmixed.design.queries.derivatives import derivative
from qmixed.design.queries.derived_factors import read_names, with_factor_columns
from qmixed.design.queries.grids import (
    cells_of,
    column_named,
    columns_named,
    encode_cell,
    levels_of,
    read_at,
    with_values,
)
from qmixed.exceptions import ArgumentError
from qmixed.fitted.fit import Fit, with_default_errors


def _rows_of(design: Design, group: Cell) -> Array:
    chosen = np.ones(design.n_rows, bool)
    for name, level in group.items():
        chosen &= as_labels(design.data[name]).positions_in([level]) == 0
    return np.flatnonzero(chosen)


class _Change(NamedTuple):
    """Some rows, and how their fixed design and offset change along a variable."""

    X: Array
    offset: Array
    d_X: Array
    d_offset: Array
    shares: Array  # of the rows' weight

    def mean_slope(self, beta: Array, back: WayBack) -> tuple[float, Array]:
        """Return the weighted mean of d back(x'β + offset), and its gradient in β."""
        rate = beta @ self.d_X + self.d_offset
        first, second = back.derivatives(beta @ self.X + self.offset)
        gradient = (first * self.d_X + second * rate * self.X) @ self.shares
        return (first * rate) @ self.shares, gradient


def _change_in(design: Design, name: str, group: Cell, values: Cell) -> _Change:
    """Describe the rows of a group, once they are all given some values."""
    rows = _rows_of(design, group)
    data = {key: column[rows] for key, column in design.data.items()}
    data = with_values(data, values, len(rows))
    X, offset = encode_cell(design, data, len(rows))
    both = np.vstack([X, offset]) if np.isnan(X).all() else derivative(design, data, name)
    weights = np.ones(len(rows)) if design.weights is None else design.weights[rows]
    return _Change(X, offset, both[:-1], both[-1], weights / weights.sum())


def _note(design: Design, name: str, scale: str, grouped: bool, dfs: list[Array]) -> str:
    note = f"Change in the fitted {scale} for each unit of {name}"
    if design.random:
        note += ", at zero random effects"
    note += ", averaged over the rows of each group" if grouped else ", averaged over the rows"
    return f"{note}; t with {describe_df(dfs)} df."


def slopes(
    by_tau: Sequence[Imputations],
    variable: str,
    by: Names | None,
    at: Mapping[str, ArrayLike] | ArrayLike | None,
    alpha: float,
    back_transform: bool,
) -> pd.DataFrame:
    fitted = [fit.design for fit in by_tau[0]]
    for design in fitted:
        design.require_rows()
    name = column_named(fitted[0], "variable", variable)
    asked = read_names(
        fitted[0], None, by, at if at is None or isinstance(at, Mapping) else {variable: at}
    )
    designs = [with_factor_columns(design, asked.derived) for design in fitted]
    design = designs[0]
    settings = read_at(design, asked.at)
    if variable != name:
        raise ArgumentError(
            f"A slope is along a column, so write slopes({name!r}). The coefficient of {variable} "
            "is in params."
        )
    back, scale = reported_scale(by_tau[0][0], back_transform)
    factors = [factor for factor in columns_named(design, "by", asked.by) if factor not in settings]
    groups = cells_of({factor: levels_of(design, factor) for factor in factors})
    groups = [group for group in groups if all(len(_rows_of(each, group)) for each in designs)]
    cells = list(product(groups, cells_of(settings)))
    # The derivatives are costly, and the same at every quantile.
    changes = {
        original: [_change_in(each, name, *cell) for cell in cells]
        for original, each in zip(fitted, designs, strict=True)
    }

    def mean_slopes(fit: Fit) -> Answer:
        pairs = [change.mean_slope(fit.point.beta, back) for change in changes[fit.design]]
        values, gradients = map(np.array, zip(*pairs, strict=True))
        return of_beta(fit, values, gradients)

    with_default_errors([fits[0] for fits in by_tau])
    labels = pd.DataFrame([group | values for group, values in cells])
    tables = []
    dfs = []
    for fits in by_tau:
        answer = ask(fits, mean_slopes)
        table = beside(labels, answer.table(alpha))
        table.insert(0, "term", name, allow_duplicates=True)
        table.insert(0, "tau", fits[0].tau, allow_duplicates=True)
        tables.append(table)
        dfs.append(answer.df)
    note = _note(design, name, scale, bool(factors), dfs)
    return noted(pd.concat(tables, ignore_index=True), note)
