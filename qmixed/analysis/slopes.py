"""How fast the fitted quantile changes with one variable."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qmixed.analysis.contrasts import pair_names, require_within
from qmixed.analysis.estimate_tables import beside, describe_df, of_effects, stack_rows
from qmixed.analysis.questions import (
    Answer,
    Imputations,
    adjustment_note,
    ask,
    between_pairs,
    of_beta,
)
from qmixed.analysis.scales import logarithm_of, reported_scale
from qmixed.arrays import Array
from qmixed.design.data.columns import as_labels
from qmixed.design.data.kinds import Cell, Names
from qmixed.design.matrices.design import Design
from qmixed.design.queries.back_transform import WayBack
from qmixed.design.queries.derivatives import derivative
from qmixed.design.queries.derived_factors import Asked, read_names, with_factor_columns
from qmixed.design.queries.grids import (
    cells_of,
    column_named,
    columns_named,
    encode_cell,
    levels_of,
    read_at,
    with_values,
)
from qmixed.exceptions import ArgumentError, check_option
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


def _note(design: Design, name: str, scale: str, grouped: bool) -> str:
    note = f"Change in the fitted {scale} for each unit of {name}"
    if design.random:
        note += ", at zero random effects"
    return note + (
        ", averaged over the rows of each group" if grouped else ", averaged over the rows"
    )


class _Pairs(NamedTuple):
    """The comparisons among the slopes that agree in all but the compared variables."""

    labels: pd.DataFrame
    places: list[tuple[int, int]]
    n_levels: int


def _sets_of_pairs(cells: list[Cell], compared: list[str]) -> list[_Pairs]:
    members: dict[tuple[tuple[str, Hashable], ...], list[int]] = {}
    for k, cell in enumerate(cells):
        held = tuple((name, value) for name, value in cell.items() if name not in compared)
        members.setdefault(held, []).append(k)
    if min(map(len, members.values())) < 2:
        raise ArgumentError(
            "`pairwise` compares the slopes of two or more groups. Name their factor in `by`."
        )
    levels = [{name: cell[name] for name in compared} for cell in cells]
    sets = []
    for held, positions in members.items():
        places = list(combinations(positions, 2))
        names = pd.DataFrame({"contrast": pair_names(levels, places, "-")})
        labels = beside(pd.DataFrame([dict(held)] * len(places)), names)
        sets.append(_Pairs(labels, places, len(positions)))
    return sets


class _Slopes:
    """The mean slope in each cell: a group of rows, once they are given the values of ``at``."""

    def __init__(self, fits: Imputations, name: str, asked: Asked, back: WayBack) -> None:
        designs = {fit.design: with_factor_columns(fit.design, asked.derived) for fit in fits}
        design = designs[fits[0].design]
        settings = read_at(design, asked.at)
        by = columns_named(design, "by", asked.by)
        levels = {factor: levels_of(design, factor) for factor in by if factor not in settings}
        groups = [
            group
            for group in cells_of(levels)
            if all(len(_rows_of(each, group)) for each in designs.values())
        ]
        cells = list(product(groups, cells_of(settings)))
        self.back = back
        self.is_grouped = bool(levels)
        self.compared = by if by else list(settings)
        self.cells = [group | values for group, values in cells]
        # The derivatives are costly, and the same at every quantile.
        self.changes = {
            fitted: [_change_in(each, name, *cell) for cell in cells]
            for fitted, each in designs.items()
        }

    def _with_gradients(self, fit: Fit) -> tuple[Array, Array]:
        each = [change.mean_slope(fit.point.beta, self.back) for change in self.changes[fit.design]]
        values, gradients = map(np.array, zip(*each, strict=True))
        return values, gradients

    def _between(self, fit: Fit, pairs: _Pairs) -> Answer:
        return between_pairs(fit, *self._with_gradients(fit), pairs.places)

    def table(self, fits: Imputations, alpha: float) -> tuple[pd.DataFrame, Array]:
        """Return the slopes, and their degrees of freedom."""
        answer = ask(fits, lambda fit: of_beta(fit, *self._with_gradients(fit)))
        return beside(pd.DataFrame(self.cells), answer.table(alpha)), answer.df

    def pairwise_table(
        self, fits: Imputations, alpha: float, adjustment: str
    ) -> tuple[pd.DataFrame, Array]:
        tables = []
        dfs = []
        for pairs in _sets_of_pairs(self.cells, self.compared):
            answer = ask(fits, partial(self._between, pairs=pairs))
            adjusted = answer.adjusted_table(alpha, adjustment, pairs.n_levels)
            tables.append(beside(pairs.labels, adjusted))
            dfs.append(answer.df)
        return pd.concat(tables, ignore_index=True), np.concatenate(dfs)


def slopes(
    by_tau: Sequence[Imputations],
    variable: str,
    by: Names | None,
    at: Mapping[str, ArrayLike] | ArrayLike | None,
    pairwise: bool,
    adjustment: str,
    alpha: float,
    back_transform: bool,
) -> pd.DataFrame:
    first = by_tau[0][0]
    for fit in by_tau[0]:
        fit.design.require_rows()
    check_option("pairwise", pairwise, (True, False))
    check_option("adjust", adjustment, ("holm", "tukey", "bonferroni", "none"))
    name = column_named(first.design, "variable", variable)
    if variable != name:
        raise ArgumentError(
            f"A slope is along a column, so write slopes({name!r}). The coefficient of {variable} "
            "is in params."
        )
    require_within(first, first.design, [name])
    if at is not None and not isinstance(at, Mapping):
        at = {variable: at}
    back, scale = reported_scale(first, back_transform)
    question = _Slopes(by_tau[0], name, read_names(first.design, None, by, at), back)
    with_default_errors([fits[0] for fits in by_tau])
    tables = []
    dfs = []
    for fits in by_tau:
        if pairwise:
            table, df = question.pairwise_table(fits, alpha, adjustment)
        else:
            table, df = question.table(fits, alpha)
        table.insert(0, "term", name, allow_duplicates=True)
        tables.append(table)
        dfs.append(df)
    note = _note(first.design, name, scale, question.is_grouped)
    if pairwise:
        count = len(_sets_of_pairs(question.cells, question.compared)[0].places)
        note = f"Differences of slopes. {note}. {adjustment_note(count, adjustment, dfs)}"
    else:
        note += f"; t with {describe_df(dfs)} df."
    joined = stack_rows(tables, [fits[0].tau for fits in by_tau])
    return of_effects(joined, note, alpha, None if back_transform else logarithm_of(first))
