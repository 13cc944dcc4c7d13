"""Adjusted quantiles for the levels of a factor, and their pairwise differences."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from qmixed.analysis.tables import inference_table, noted
from qmixed.arrays import Array
from qmixed.design.design import Design
from qmixed.design.grids import column_named, levels_of, with_values
from qmixed.exceptions import ArgumentError, check_option
from qmixed.fitted.fit import Fit
from qmixed.inference.hypotheses import ADJUSTMENTS, adjust


def _average_row(design: Design, values: Mapping[str, Any]) -> tuple[Array, float]:
    data, n = with_values(design.data, values, design.n_rows), design.n_rows
    X, offset = design.fixed.encode(data, n), design.encode_offset(data, n)
    return np.average(X, axis=1, weights=design.weights), float(
        np.average(offset, weights=design.weights)
    )


def contrasts(
    fit: Fit, factor: str, by: Any, at: Mapping[str, Any] | None, method: str, alpha: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    check_option("adjust", method, ADJUSTMENTS)
    design, beta, cov, df = fit.design, fit.point.beta, fit.cov_beta, fit.errors.df
    factor = column_named(design, "factor", factor)
    settings = {
        column_named(design, "at", name): list(np.ravel(np.array(v, object)))
        for name, v in (at or {}).items()
    }
    levels = settings.pop(factor, None) or levels_of(design, factor)
    for name in [by] if isinstance(by, str) else by or ():
        name = column_named(design, "by", name)
        settings[name] = settings.get(name) or levels_of(design, name)
    if factor in settings or len(levels) < 2:
        raise ArgumentError("`factor` needs two or more levels, and cannot also be in `by`.")
    pairs, estimates, differences = list(combinations(range(len(levels)), 2)), [], []
    for values in product(*settings.values()):
        cell = dict(zip(settings, values, strict=True))
        X, offset = map(
            np.array, zip(*(_average_row(design, cell | {factor: x}) for x in levels), strict=True)
        )
        fitted = X @ beta + offset
        table = inference_table(fitted, np.sqrt(np.sum(X @ cov * X, axis=1)), df, alpha, None)
        estimates.append(
            pd.DataFrame({**cell, factor: levels}).join(
                table.drop(columns=["statistic", "p_value"])
            )
        )
        first, second = np.array(pairs).T
        D = X[second] - X[first]
        table = inference_table(
            fitted[second] - fitted[first], np.sqrt(np.sum(D @ cov * D, axis=1)), df, alpha, None
        )
        table["p_value"], critical = adjust(
            table["statistic"].to_numpy(), df, len(levels), alpha, method
        )
        table["conf_low"] = table["estimate"] - critical * table["std_error"]
        table["conf_high"] = table["estimate"] + critical * table["std_error"]
        names = [f"{levels[j]} - {levels[i]}" for i, j in pairs]
        differences.append(pd.DataFrame({**cell, "contrast": names}).join(table))
    scale = " on the log scale" if fit.estimator.counts else ""
    intervals = " (intervals: bonferroni)" if method == "holm" else ""
    return (
        noted(
            pd.concat(estimates, ignore_index=True),
            f"Fitted quantiles{scale} at zero random effects, averaged over the fitted rows.",
        ),
        noted(
            pd.concat(differences, ignore_index=True),
            f"Adjustment for {len(pairs)} comparison(s) in each set: {method}{intervals}; t with "
            f"{df:g} df.",
        ),
    )
