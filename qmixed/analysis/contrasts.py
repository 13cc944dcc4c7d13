"""Adjusted quantiles for the levels of factors, and comparisons between them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qmixed.analysis.estimate_tables import beside, of_effects, stack_rows
from qmixed.analysis.questions import (
    Answer,
    Imputations,
    adjustment_note,
    ask,
    between_pairs,
    of_beta,
)
from qmixed.analysis.scales import ON_THE_SCALE, as_ratios, logarithm_of, reported_scale
from qmixed.arrays import Array
from qmixed.codes import is_nested
from qmixed.design.data.columns import as_labels
from qmixed.design.data.kinds import Cell, Names
from qmixed.design.matrices.design import Design
from qmixed.design.queries.back_transform import WayBack
from qmixed.design.queries.derived_factors import Asked, read_names, with_factor_columns
from qmixed.design.queries.grids import (
    cells_of,
    columns_named,
    comparable_rows,
    encode_cell,
    levels_of,
    read_at,
    with_values,
)
from qmixed.exceptions import ArgumentError, check_option, listed, suggest
from qmixed.fitted.fit import Fit, with_default_errors
from qmixed.inference.core.multiplicity import ADJUSTMENTS

Reference: TypeAlias = Hashable | Sequence[Hashable] | Cell  # a level, or one of each factor
RATIOS = "Ratios, tested against 1 on the log scale."


def pair_names(levels: Sequence[Cell], pairs: Sequence[tuple[int, int]], sign: str) -> list[str]:
    labels = [", ".join(map(str, level.values())) for level in levels]
    return [f"{labels[second]} {sign} {labels[first]}" for first, second in pairs]


def _pairs(levels: list[Cell], control: Reference | None, method: str) -> list[tuple[int, int]]:
    if control is None and method != "dunnett":
        return list(combinations(range(len(levels)), 2))
    if method == "tukey":
        raise ArgumentError("Tukey's adjustment is for all pairs. With `control` use 'dunnett'.")
    known = [tuple(level.values()) for level in levels]
    if isinstance(control, Mapping):
        control = [control.get(name) for name in levels[0]]
    given = tuple(control) if isinstance(control, list | tuple) else (control,)
    if control is not None and given not in known:
        choices = known if len(known[0]) > 1 else [level for (level,) in known]
        raise ArgumentError(
            f"`control` is {control!r}, which is not among "
            f"{listed(choices)}.{suggest(control, choices)}"
        )
    base = 0 if control is None else known.index(given)
    return [(base, k) for k in range(len(levels)) if k != base]


def _average_row(design: Design, values: Cell) -> Array:
    """Return the mean row of the design, and then the mean offset."""
    rows = comparable_rows(design, values)
    data = with_values(
        {name: column[rows] for name, column in design.data.items()}, values, len(rows)
    )
    weights = None if design.weights is None else design.weights[rows]
    return np.average(np.vstack(encode_cell(design, data, len(rows))), axis=1, weights=weights)


@dataclass(frozen=True)
class _Comparisons:
    """One set of comparisons, the same in each cell of ``by``."""

    back: WayBack
    pairs: list[tuple[int, int]]
    adjustment: str
    alpha: float

    @property
    def log_rate(self) -> float | None:
        # After log(y + 1), a ratio would be one of y + 1, which nobody asked for.
        return None if self.back.is_shifted_log else self.back.log_rate

    def in_cell(
        self, fits: Imputations, averages: Mapping[Design, Array]
    ) -> tuple[pd.DataFrame, pd.DataFrame, Array]:
        """Return the adjusted quantiles, their comparisons, and those's degrees of freedom.

        ``averages`` holds each level's mean row, in each imputation's design.
        """

        def adjusted(fit: Fit) -> tuple[Array, Array]:
            rows = averages[fit.design]
            return rows @ np.r_[fit.point.beta, 1], rows[:, fit.point.places.beta]

        def differences(fit: Fit) -> Answer:
            fitted, X = adjusted(fit)
            if self.log_rate is None:
                X = X * np.reshape(self.back.slope(fitted), (-1, 1))
                fitted = self.back(fitted)
            return between_pairs(fit, fitted, X, self.pairs)

        quantiles = ask(fits, lambda fit: of_beta(fit, *adjusted(fit)))
        compared = ask(fits, differences)
        n_levels = int(np.isfinite(quantiles.values).sum())
        table = compared.adjusted_table(self.alpha, self.adjustment, n_levels)
        if self.log_rate is not None:
            table = as_ratios(table, self.log_rate)
        return self._estimates(quantiles), table, compared.df

    def _estimates(self, quantiles: Answer) -> pd.DataFrame:
        table = quantiles.table(self.alpha)
        table["std_error"] *= self.back.slope(quantiles.values)
        table[ON_THE_SCALE] = self.back(table[ON_THE_SCALE].to_numpy())
        return table.drop(columns=["statistic", "p_value"])

    def note(self, dfs: list[Array]) -> str:
        note = adjustment_note(len(self.pairs), self.adjustment, dfs)
        if self.log_rate is None:
            return note
        return f"{RATIOS} {note}"


def _estimates_note(design: Design, scale: str, changed: list[str], table: pd.DataFrame) -> str:
    note = f"Fitted {scale}"
    if design.random:
        note += " at zero random effects"
    note += ", with the linear predictor averaged over the fitted rows"
    if (count := len(comparable_rows(design, changed))) < design.n_rows:
        note += f" that every level's curve reaches ({count} of {design.n_rows})"
    note += "."
    if table.isna().any(axis=None):
        note += " NaN: it would need a combination of levels that has no rows."
    return note


def require_within(fit: Fit, design: Design, names: list[str]) -> None:
    """Refuse to compare the values of a variable that fixed effects have absorbed."""
    for name in names if fit.estimator.fixed_levels else ():
        grouping = design.groupings[0]
        if is_nested(grouping.codes, as_labels(design.data[name]).codes):
            raise ArgumentError(
                f"{name!r} never varies within {grouping.name}, so the fixed effects absorb its "
                f"own effect. Compare how another variable acts, with by={name!r}, or use "
                'type="normal".'
            )


def _cells(design: Design, asked: Asked) -> tuple[list[Cell], list[Cell]]:
    """Return the levels to compare, and the settings of other variables at which to do so."""
    factors = columns_named(design, "factor", asked.factors)
    settings = read_at(design, asked.at)
    levels = cells_of({name: settings.pop(name, []) or levels_of(design, name) for name in factors})
    for name in columns_named(design, "by", asked.by):
        settings[name] = settings.get(name) or levels_of(design, name)
    if settings.keys() & factors or len(levels) < 2:
        raise ArgumentError("`factor` needs two or more levels, and cannot also be in `by`.")
    return levels, cells_of(settings)


def contrasts(
    by_tau: Sequence[Imputations],
    factor: Names,
    by: Names | None,
    at: Mapping[str, ArrayLike] | None,
    control: Reference | None,
    method: str | None,
    alpha: float,
    back_transform: bool,
    with_tau: bool,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the adjusted quantiles and their comparisons; ``with_tau``, under a tau column."""
    first = by_tau[0][0]
    for fit in by_tau[0]:
        fit.design.require_rows()
    asked = read_names(first.design, factor, by, at)
    designs = {fit.design: with_factor_columns(fit.design, asked.derived) for fit in by_tau[0]}
    design = designs[first.design]
    if method is None:
        method = "holm" if control is None else "dunnett"
    check_option("adjust", method, ADJUSTMENTS)
    levels, cells = _cells(design, asked)
    require_within(first, design, list(levels[0]))
    back, scale = reported_scale(first, back_transform)
    plan = _Comparisons(back, _pairs(levels, control, method), method, alpha)
    names = pair_names(levels, plan.pairs, "-" if plan.log_rate is None else "/")
    # The mean rows are costly, and the same at every quantile.
    averages = [
        {
            fitted: np.array([_average_row(each, cell | level) for level in levels])
            for fitted, each in designs.items()
        }
        for cell in cells
    ]
    level_labels = pd.DataFrame([cell | level for cell in cells for level in levels])
    pair_labels = pd.DataFrame([cell for cell in cells for _ in names])
    pair_labels = beside(pair_labels, pd.DataFrame({"contrast": names * len(cells)}))
    with_default_errors([fits[0] for fits in by_tau])
    estimates = []
    comparisons = []
    dfs: list[Array] = []
    for fits in by_tau:
        quantiles, compared, df = zip(*(plan.in_cell(fits, rows) for rows in averages), strict=True)
        estimates.append(beside(level_labels, pd.concat(quantiles)))
        comparisons.append(beside(pair_labels, pd.concat(compared)))
        dfs += df
    taus = [fits[0].tau for fits in by_tau]
    adjusted, pairwise = (
        stack_rows(tables, taus) if with_tau else tables[0] for tables in (estimates, comparisons)
    )
    note = _estimates_note(design, scale, list(level_labels.columns), adjusted)
    logarithm = None if back_transform else logarithm_of(first)
    return (
        of_effects(adjusted, note, alpha, logarithm),
        of_effects(pairwise, plan.note(dfs), alpha, logarithm),
    )
