"""The replicates of a bootstrap, labelled."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from qmixed.analysis.estimate_tables import (
    check_alpha,
    inference_table,
    is_positive,
    noted,
    other_parameters,
)
from qmixed.arrays import Array
from qmixed.exceptions import check_option
from qmixed.fitted.fit import Fit
from qmixed.inference.core.uncertainty import critical_value


def replicate_table(fit: Fit, which: str, values: Array | None = None) -> pd.DataFrame:
    places = {name: ("fixed", k) for k, name in enumerate(fit.design.fixed.names)}
    # Lists, since a user's column may be called "scale" too.
    chosen = [
        (name, k, kind)
        for name, (kind, k) in [*places.items(), *other_parameters(fit).items()]
        if which in (kind, "all")
    ]
    if values is None:
        values = np.asarray(fit.errors.replicates)
    columns = values[:, [k for _, k, _ in chosen]].copy()
    logged = [name == kind == "scale" for name, _, kind in chosen]
    columns[:, logged] = np.exp(columns[:, logged])
    table = pd.DataFrame(columns, columns=[name for name, _, _ in chosen]).rename_axis("replicate")
    return table[~np.isnan(values[:, 0])]


def replicate_intervals(fit: Fit, alpha: float, kind: str, which: str) -> pd.DataFrame:
    check_option("kind", kind, ("t", "percentile"))
    check_option("which", which, ("fixed", "random", "scale", "all"))
    table = replicate_table(fit, which)
    alpha = check_alpha(alpha)
    if kind == "percentile":
        return pd.DataFrame(
            {"lower": table.quantile(alpha / 2), "upper": table.quantile(1 - alpha / 2)}
        )
    centre = replicate_table(fit, which, fit.point.flat()[None]).iloc[0]
    half = critical_value(alpha, len(table) - 1) * table.std()
    positive = [is_positive(name) for name in table.columns]
    floor = np.where(positive, 0, -np.inf)
    if which in ("fixed", "all"):  # A user's column may be called "scale" too.
        floor[fit.point.places.beta] = -np.inf
    return pd.DataFrame({"lower": np.maximum(centre - half, floor), "upper": centre + half})


def replicate_summary(fit: Fit, alpha: float) -> pd.DataFrame:
    draws = replicate_table(fit, "all")
    fixed = fit.point.places.beta
    centre = replicate_table(fit, "all", fit.point.flat()[None]).to_numpy()[0]
    error = draws.std().to_numpy()
    limits = replicate_intervals(fit, alpha, "t", "all").to_numpy()
    p_value = np.full(len(centre), np.nan)
    p_value[fixed] = inference_table(centre[fixed], error[fixed], fit.errors.df, alpha, None)[
        "p_value"
    ]
    columns = ["estimate", "bias", "std_error", "conf_low", "conf_high", "p_value"]
    values = np.column_stack([centre, draws.mean().to_numpy() - centre, error, limits, p_value])
    note = f"{fit.errors.description.capitalize()}; {100 * (1 - alpha):g}% t intervals."
    return noted(pd.DataFrame(values, index=draws.columns, columns=columns), note)


def replicates_in_brief(fits: Sequence[Fit]) -> pd.DataFrame:
    """Return the percentile intervals of all but the smooth terms' coefficients."""
    fixed = fits[0].design.fixed
    of_curves = [fixed.names[k] for smooth in fixed.smooths for k in smooth.columns]
    tables = {
        fit.tau: replicate_intervals(fit, 0.05, "percentile", "all").drop(index=of_curves)
        for fit in fits
    }
    table = pd.concat(tables, names=["tau", "term"]) if len(fits) > 1 else tables[fits[0].tau]
    return noted(table, f"{fits[0].errors.description}; 95% percentile intervals")
