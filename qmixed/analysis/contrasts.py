"""Adjusted quantiles for the levels of factors, and comparisons between them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qmixed.analysis.estimate_tables import beside, describe_df, noted
from qmixed.analysis.questions import Answer, Imputations, ask, of_beta
from qmixed.analysis.scales import reported_scale
from qmixed.arrays import Array
from qmixed.design.data.kinds import Cell, Names
from qmixed.design.matrices.design import Design
from qmixed.design.queries.back_transform import WayBack
from qmixed.design.queries.derived_factors import read_names, with_factor_columns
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
from qmixed.fitted.fit import Fit
from qmixed.inference.core.multiplicity import ADJUSTMENTS, adjust

Reference: TypeAlias = Hashable | Sequence[Hashable] | Cell  # a level, or one of each factor

_LIMITS = ["estimate", "conf_low", "conf_high"]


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
        self, designs: Mapping[Fit, Design], levels: list[Cell]
    ) -> tuple[pd.DataFrame, pd.DataFrame, Array]:
        """Return the adjusted quantiles, their comparisons, and those's degrees of freedom."""
        averages = {
            fit: np.array([_average_row(design, level) for level in levels])
            for fit, design in designs.items()
        }
        fits = list(designs)

        def adjusted(fit: Fit) -> tuple[Array, Array]:
            return averages[fit] @ np.r_[fit.point.beta, 1], averages[fit][:, :-1]

        def differences(fit: Fit) -> Answer:
            fitted, X = adjusted(fit)
            if self.log_rate is None:
                X = X * np.reshape(self.back.slope(fitted), (-1, 1))
                fitted = self.back(fitted)
            first, second = np.array(self.pairs).T
            return of_beta(fit, fitted[second] - fitted[first], X[second] - X[first], together=True)

        quantiles = ask(fits, lambda fit: of_beta(fit, *adjusted(fit)))
        compared = ask(fits, differences)
        n_levels = int(np.isfinite(quantiles.values).sum())
        return self._estimates(quantiles), self._adjusted(compared, n_levels), compared.df

    def _estimates(self, quantiles: Answer) -> pd.DataFrame:
        table = quantiles.table(self.alpha)
        table["std_error"] *= self.back.slope(quantiles.values)
        table[_LIMITS] = self.back(table[_LIMITS].to_numpy())
        return table.drop(columns=["statistic", "p_value"])

    def _adjusted(self, compared: Answer, n_levels: int) -> pd.DataFrame:
        assert compared.cov is not None
        table = compared.table(self.alpha)
        t = table["statistic"].to_numpy()
        table["p_value"], critical = adjust(
            t, compared.df, compared.cov, n_levels, self.alpha, self.adjustment
        )
        table["conf_low"] = table["estimate"] - critical * table["std_error"]
        table["conf_high"] = table["estimate"] + critical * table["std_error"]
        if self.log_rate is not None:
            table[_LIMITS] = np.exp(self.log_rate * table[_LIMITS])
            table["std_error"] *= self.log_rate * table["estimate"]
        return table

    def note(self, dfs: list[Array]) -> str:
        note = f"Adjustment for {len(self.pairs)} comparison(s) in each set: {self.adjustment}"
        if self.adjustment == "holm":
            note += " (intervals: bonferroni)"
        note += f"; t with {describe_df(dfs)} df."
        if self.log_rate is None:
            return note
        return f"Ratios, tested against 1 on the log scale. {note}"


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


def contrasts(
    fits: Imputations,
    factor: Names,
    by: Names | None,
    at: Mapping[str, ArrayLike] | None,
    control: Reference | None,
    method: str | None,
    alpha: float,
    back_transform: bool,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    for fit in fits:
        fit.design.require_rows()
    asked = read_names(fits[0].design, factor, by, at)
    designs = {fit: with_factor_columns(fit.design, asked.derived) for fit in fits}
    design = designs[fits[0]]
    if method is None:
        method = "holm" if control is None else "dunnett"
    check_option("adjust", method, ADJUSTMENTS)
    factors = columns_named(design, "factor", asked.factors)
    settings = read_at(design, asked.at)
    levels = cells_of({name: settings.pop(name, []) or levels_of(design, name) for name in factors})
    for name in columns_named(design, "by", asked.by):
        settings[name] = settings.get(name) or levels_of(design, name)
    if settings.keys() & factors or len(levels) < 2:
        raise ArgumentError("`factor` needs two or more levels, and cannot also be in `by`.")
    back, scale = reported_scale(fits[0], back_transform)
    plan = _Comparisons(back, _pairs(levels, control, method), method, alpha)
    labels = [", ".join(map(str, level.values())) for level in levels]
    sign = "-" if plan.log_rate is None else "/"
    names = pd.DataFrame({"contrast": [f"{labels[j]} {sign} {labels[i]}" for i, j in plan.pairs]})
    estimates = []
    comparisons = []
    dfs = []
    for cell in cells_of(settings):
        in_cell = [cell | level for level in levels]
        quantiles, compared, df = plan.in_cell(designs, in_cell)
        estimates.append(beside(pd.DataFrame(in_cell), quantiles))
        comparisons.append(beside(pd.DataFrame([cell] * len(names)), names.join(compared)))
        dfs.append(df)
    adjusted = pd.concat(estimates, ignore_index=True)
    return (
        noted(adjusted, _estimates_note(design, scale, [*factors, *settings], adjusted)),
        noted(pd.concat(comparisons, ignore_index=True), plan.note(dfs)),
    )
