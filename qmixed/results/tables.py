"""Labelled tables of estimates."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qmixed.arrays import Array
from qmixed.design.design import Design
from qmixed.exceptions import ArgumentError
from qmixed.inference.uncertainty import critical_value, two_sided

if TYPE_CHECKING:
    from qmixed.results.base import Results


def check_alpha(alpha: Any) -> float:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ArgumentError(
            f"`alpha` must lie between 0 and 1, as 0.05 does for 95%; it is {alpha!r}."
        )
    return float(alpha)


def inference_table(
    estimate: Array, se: Array, df: float, alpha: float, index: Any
) -> pd.DataFrame:
    half = critical_value(check_alpha(alpha), df) * se
    with np.errstate(divide="ignore", invalid="ignore"):
        t = estimate / se
    columns = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
    values = np.column_stack([estimate, se, t, two_sided(t, df), estimate - half, estimate + half])
    return pd.DataFrame(values, index=index, columns=columns)


def scale_names(design: Design) -> list[str]:
    if design.known_variance is not None:
        return []
    return list(design.scale.names) if design.scale else ["Intercept"]


def coefficient_table(fit: Results, which: str, alpha: float) -> pd.DataFrame:
    """Return the "fixed" effects, or the coefficients of the log "scale"."""
    point, errors = fit._estimate.parameters, fit._uncertainty
    se = point.like(np.sqrt(np.maximum(errors.cov.diagonal(), 0)))
    if which == "fixed":
        return inference_table(point.beta, se.beta, errors.df, alpha, fit._design.fixed.names)
    return inference_table(point.gamma, se.gamma, errors.df, alpha, scale_names(fit._design))


def variance_entries(design: Design, fixed: int) -> dict[str, int]:
    """Return the position in Parameters.flat() of each variance and covariance that is free."""
    entries, first = {}, fixed
    for part in design.random:
        free = np.abs(part.pattern.basis(published=True)).sum(axis=0) > 0
        for level in design.by.labels() if design.by else [None]:
            where = f" | {part.grouping.name}" * (len(design.random) > 1)
            where += f" | {level}" * (level is not None)
            for i, j in zip(*np.nonzero(np.triu(free)), strict=True):
                a, b = part.names[i], part.names[j]
                entries[f"var({a}{where})" if i == j else f"cov({a}, {b}{where})"] = (
                    first + i * len(free) + j
                )
            first += free.size
    return entries


def other_parameters(fit: Results) -> dict[str, tuple[str, int]]:
    """Return the kind and the position of every parameter but the fixed effects, by label."""
    point = fit._estimate.parameters
    found = {
        name: ("random", k) for name, k in variance_entries(fit._design, len(point.beta)).items()
    }
    first = len(point.beta) + sum(cov.size for cov in point.cov)
    if fit.method != "jitter":
        names = [
            f"log scale: {name}" if fit._design.scale else "scale"
            for name in scale_names(fit._design)
        ]
        found |= {name: ("scale", first + k) for k, name in enumerate(names)}
    return found | (
        {"correlation": ("scale", len(point.flat()) - 1)} if len(point.correlation) else {}
    )


def is_positive(name: str) -> bool:
    """Tell whether one of ``other_parameters`` is a variance or the scale."""
    return name == "scale" or name.startswith("var(")


def _other_estimates(fit: Results, alpha: float) -> pd.DataFrame:
    """Tabulate the other parameters. Positive ones get intervals on the log scale, and no test."""
    others, errors = other_parameters(fit), fit._uncertainty
    places = [k for _, k in others.values()]
    value = fit._estimate.parameters.flat()[places]
    se = np.sqrt(np.maximum(errors.cov.diagonal()[places], 0))
    logged = np.array([name == "scale" for name in others], dtype=bool)
    value[logged] = np.exp(value[logged])
    se[logged] *= value[logged]
    table = inference_table(value, se, errors.df, alpha, list(others))
    positive = table[[is_positive(name) for name in others]]
    with np.errstate(all="ignore"):
        ratio = np.exp(positive["conf_high"] / positive["estimate"] - 1)
    table.loc[positive.index, "conf_low"] = positive["estimate"] / ratio
    table.loc[positive.index, "conf_high"] = positive["estimate"] * ratio
    table.loc[positive.index, ["statistic", "p_value"]] = np.nan
    return table.assign(effect=[kind for kind, _ in others.values()])


def tidy(fit: Results, effects: str, alpha: float) -> pd.DataFrame:
    table = coefficient_table(fit, "fixed", alpha)
    columns = ["tau", *(["effect"] * (effects == "all")), "term", *table.columns]
    table = table.assign(effect="fixed")
    if effects == "all" and other_parameters(fit):
        table = pd.concat([table, _other_estimates(fit, alpha)])
    return table.rename_axis("term").reset_index().assign(tau=fit.tau)[columns]


def glance(fit: Results) -> pd.DataFrame:
    names = [
        "tau",
        "method",
        "nobs",
        "n_dropped",
        "n_groups",
        "n_params",
        "llf",
        "aic",
        "bic",
        "hqic",
    ]
    row: dict[str, Any] = {}
    for name in [*names, "scale", "icc", "converged", "singular"]:
        value = getattr(fit, name, None)
        if isinstance(value, dict | pd.Series):
            row |= {f"{name}[{key}]": item for key, item in value.items()}
        elif value is not None:
            row[name] = value
    return pd.DataFrame([row])


def along_tau(values: Sequence[Any], taus: Sequence[float]) -> Any:
    """Give numbers, Series, frames, or dicts of them, a tau axis; ``result[tau]`` takes it off."""
    index, first = pd.Index(taus, name="tau"), values[0]
    if isinstance(first, dict) and isinstance(next(iter(first.values()), None), pd.DataFrame):
        return {key: along_tau([value[key] for value in values], taus) for key in first}
    if isinstance(first, pd.Series) and not first.index.is_unique:
        return pd.DataFrame(np.column_stack(values), index=first.index, columns=index)
    if isinstance(first, pd.Series | pd.DataFrame):
        return pd.concat(values, axis=1, keys=index, sort=False)
    return pd.Series(values, index=index)
