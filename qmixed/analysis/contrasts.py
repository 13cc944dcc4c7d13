"""Adjusted quantiles for the levels of factors, and comparisons between them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from qmixed.analysis.estimate_tables import beside, combination_table, describe_df, noted
from qmixed.analysis.scales import reported_scale
from qmixed.arrays import Array
from qmixed.design.matrices.design import Design
from qmixed.design.queries.back_transform import WayBack
from qmixed.design.queries.grids import (
    cells_of,
    columns_named,
    encode_cell,
    levels_of,
    read_at,
    with_values,
)
from qmixed.exceptions import ArgumentError, check_option, listed, suggest
from qmixed.fitted.fit import Fit
from qmixed.inference.core.multiplicity import ADJUSTMENTS, adjust

_LIMITS = ["estimate", "conf_low", "conf_high"]


@dataclass(frozen=True)
class _Comparisons:
    """One set of comparisons, the same in each cell of ``by``."""

    fit: Fit
    back: WayBack
    pairs: list[tuple[int, int]]
    method: str
    alpha: float

    @property
    def log_rate(self) -> float | None:
        # After log(y + 1), a ratio would be one of y + 1, which nobody asked for.
        return None if self.back.is_shifted_log else self.back.log_rate

    def estimates(self, X: Array, fitted: Array) -> pd.DataFrame:
        table = combination_table(self.fit, fitted, X, self.alpha)
        table["std_error"] *= self.back.slope(fitted)
        table[_LIMITS] = self.back(table[_LIMITS].to_numpy())
        return table.drop(columns=["statistic", "p_value"])

    def compare(self, X: Array, fitted: Array) -> tuple[pd.DataFrame, Array]:
        """Return the table and its degrees of freedom."""
        fit, (first, second) = self.fit, np.array(self.pairs).T
        if self.log_rate is None:
            X, fitted = X * np.reshape(self.back.slope(fitted), (-1, 1)), self.back(fitted)
        D = X[second] - X[first]
        table = combination_table(fit, fitted[second] - fitted[first], D, self.alpha)
        df, t = fit.errors.df_of(D), table["statistic"].to_numpy()
        table["p_value"], critical = adjust(
            t, df, D @ fit.cov_beta @ D.T, int(np.isfinite(fitted).sum()), self.alpha, self.method
        )
        table["conf_low"] = table["estimate"] - critical * table["std_error"]
        table["conf_high"] = table["estimate"] + critical * table["std_error"]
        if self.log_rate is not None:
            table[_LIMITS] = np.exp(self.log_rate * table[_LIMITS])
            table["std_error"] *= self.log_rate * table["estimate"]
        return table, df


def _average_row(design: Design, values: Mapping[str, Any]) -> Array:
    """Return the mean row of the design, and then the mean offset."""
    data = with_values(design.data, values, design.n_rows)
    return np.average(
        np.vstack(encode_cell(design, data, design.n_rows)), axis=1, weights=design.weights
    )


def _pairs(levels: list[dict[str, Any]], control: Any, method: str) -> list[tuple[int, int]]:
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


def contrasts(
    fit: Fit, factor: Any, by: Any, at: Mapping[str, Any] | None, control: Any,
    method: str | None, alpha: float, back_transform: bool,
) -> tuple[pd.DataFrame, pd.DataFrame]:  # fmt: skip
    design = fit.design
    design.require_rows()
    method = ("holm" if control is None else "dunnett") if method is None else method
    check_option("adjust", method, ADJUSTMENTS)
    factors, settings = columns_named(design, "factor", factor), read_at(design, at)
    levels = cells_of({name: settings.pop(name, []) or levels_of(design, name) for name in factors})
    for name in columns_named(design, "by", by):
        settings[name] = settings.get(name) or levels_of(design, name)
    if settings.keys() & factors or len(levels) < 2:
        raise ArgumentError("`factor` needs two or more levels, and cannot also be in `by`.")
    back, scale = reported_scale(fit, back_transform)
    plan = _Comparisons(fit, back, _pairs(levels, control, method), method, alpha)
    labels = [", ".join(map(str, level.values())) for level in levels]
    sign = "-" if plan.log_rate is None else "/"
    names = pd.DataFrame({"contrast": [f"{labels[j]} {sign} {labels[i]}" for i, j in plan.pairs]})
    estimates, comparisons, dfs = [], [], []
    for cell in cells_of(settings):
        rows = np.array([_average_row(design, cell | level) for level in levels])
        X, fitted = rows[:, :-1], rows @ np.r_[fit.point.beta, 1]
        estimates.append(
            beside(pd.DataFrame([cell | own for own in levels]), plan.estimates(X, fitted))
        )
        table, df = plan.compare(X, fitted)
        comparisons.append(beside(pd.DataFrame([cell] * len(names)), names.join(table)))
        dfs.append(df)
    adjusted = pd.concat(estimates, ignore_index=True)
    return (
        noted(
            adjusted,
            f"Fitted {scale}{' at zero random effects' * bool(design.random)}, with the linear "
            "predictor averaged over the fitted rows."
            + " NaN: it would need a combination of levels that has no rows."
            * bool(adjusted.isna().any(axis=None)),
        ),
        noted(
            pd.concat(comparisons, ignore_index=True),
            "Ratios, tested against 1 on the log scale. " * (sign == "/")
            + f"Adjustment for {len(names)} comparison(s) in each set: {method}"
            + f"{' (intervals: bonferroni)' * (method == 'holm')}; t with {describe_df(dfs)} df.",
        ),
    )
