"""How fast the fitted quantile changes with one variable."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qmixed.analysis.estimate_tables import beside, combination_table, describe_df, noted
from qmixed.analysis.scales import reported_scale
from qmixed.arrays import Array
from qmixed.design.data.columns import as_labels
from qmixed.design.matrices.design import Design
from qmixed.design.queries.back_transform import WayBack
from qmixed.design.queries.derivatives import derivative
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


def _rows_of(design: Design, group: Mapping[str, Any]) -> Array:
    chosen = np.ones(design.n_rows, bool)
    for name, level in group.items():
        chosen &= as_labels(design.data[name]).positions_in([level]) == 0
    return np.flatnonzero(chosen)


def _mean_slope(
    beta: Array, back: WayBack, X: Array, offset: Array, change: Array, shares: Array
) -> tuple[float, Array]:
    """Return the weighted mean of d back(x'β + offset), and its gradient in β."""
    level, rate = beta @ X + offset, beta @ change[:-1] + change[-1]
    first, second = back.derivatives(level)
    return (first * rate) @ shares, (first * change[:-1] + second * rate * X) @ shares


def slopes(
    fits: Sequence[Fit], variable: str, by: Any, at: Any, alpha: float,
    back_transform: bool,
) -> pd.DataFrame:  # fmt: skip
    design = fits[0].design
    design.require_rows()
    at = at if at is None or isinstance(at, Mapping) else {variable: at}
    name, settings = column_named(design, "variable", variable), read_at(design, at)
    if variable != name:
        raise ArgumentError(
            f"A slope is along a column, so write slopes({name!r}). The coefficient of {variable} "
            "is in params."
        )
    back, scale = reported_scale(fits[0], back_transform)
    groups = {
        own: levels_of(design, own)
        for own in columns_named(design, "by", by)
        if own not in settings
    }
    cells, found = [], []
    for cell in cells_of(groups | settings):
        rows = _rows_of(design, {own: cell[own] for own in groups})
        if not len(rows):
            continue
        data = {key: column[rows] for key, column in design.data.items()}
        data = with_values(data, {own: cell[own] for own in settings}, len(rows))
        X, offset = encode_cell(design, data, len(rows))
        change = np.vstack([X, offset]) if np.isnan(X).all() else derivative(design, data, name)
        weights = np.ones(len(rows)) if design.weights is None else design.weights[rows]
        parts = X, offset, change, weights / weights.sum()
        cells.append(cell)
        found.append([_mean_slope(fit.point.beta, back, *parts) for fit in fits])
    tables, df = [], []
    for fit, own in zip(with_default_errors(fits), zip(*found, strict=True), strict=True):
        values, gradients = map(np.array, zip(*own, strict=True))
        table = beside(pd.DataFrame(cells), combination_table(fit, values, gradients, alpha))
        table.insert(0, "term", name, allow_duplicates=True)
        table.insert(0, "tau", fit.tau, allow_duplicates=True)
        tables.append(table)
        df.append(fit.errors.df_of(gradients))
    return noted(
        pd.concat(tables, ignore_index=True),
        f"Change in the fitted {scale} for each unit of {name}"
        + ", at zero random effects" * bool(design.random)
        + f", averaged over the rows{' of each group' * bool(groups)}; "
        + f"t with {describe_df(df)} df.",
    )
