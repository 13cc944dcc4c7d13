"""Labelled tables of estimates."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import logit

from qmixed.analysis.scales import logarithm_of, ratios_if
from qmixed.arrays import Array
from qmixed.design.matrices.design import Design
from qmixed.estimators.errors.orders import CHANGED_BY_TRAITS
from qmixed.estimators.problem import Parameters
from qmixed.exceptions import ArgumentError, check_option, listed
from qmixed.fitted.fit import Fit
from qmixed.inference.core.uncertainty import critical_value, two_sided

T = TypeVar("T")


def check_alpha(alpha: float) -> float:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ArgumentError(
            f"`alpha` must lie between 0 and 1, as 0.05 does for 95%; it is {alpha!r}."
        )
    return float(alpha)


def noted(table: pd.DataFrame, note: str) -> pd.DataFrame:
    table.attrs["note"] = note
    return table


def of_effects(
    table: pd.DataFrame, note: str, alpha: float, logarithm: tuple[float, str] | None
) -> pd.DataFrame:
    """Attach what a paper's table must know: the intervals' level, and any way to ratios."""
    table.attrs.update(note=note, alpha=float(alpha), logarithm=logarithm)
    return table


def by_factor(design: Design, values: Sequence[T]) -> T | dict[str, T]:
    """Return the one value of a single grouping factor, or a dict by factor."""
    names = (grouping.name for grouping in design.groupings)
    return values[0] if len(values) == 1 else dict(zip(names, values, strict=True))


def effect_frames(
    design: Design, values: Sequence[Array]
) -> pd.DataFrame | dict[str, pd.DataFrame]:
    """Label each factor's array of levels by random effects."""
    frames = [
        pd.DataFrame(effects, index=part.grouping.labels(), columns=part.names, copy=True)
        for effects, part in zip(values, design.random, strict=True)
    ]
    return by_factor(design, frames)


def group_counts(design: Design) -> int | dict[str, int] | None:
    counts = [grouping.n_levels for grouping in design.groupings]
    return by_factor(design, counts) if counts else None


def effect_covariances(fit: Fit) -> pd.DataFrame | dict[str, pd.DataFrame]:
    frames = [
        pd.DataFrame(cov, index=part.names, columns=part.names, copy=True)
        for part, covs in zip(fit.design.random, fit.point.cov, strict=True)
        for cov in covs
    ]
    by = fit.design.by
    return dict(zip(by.labels(), frames, strict=True)) if by else by_factor(fit.design, frames)


def intraclass(fit: Fit) -> float | pd.Series:
    shares = by_factor(fit.design, fit.icc.tolist())
    return pd.Series(shares) if isinstance(shares, dict) else shares


def error_law(fit: Fit) -> pd.Series:
    if not fit.estimator.joint:
        raise AttributeError('Only method="joint" fits an error law.')
    law = fit.error_model.fitted_law
    names = [*law._fields, "skewness", "excess_kurtosis"]
    return pd.Series([*law, law.skewness, law.excess_kurtosis], index=names)


def describe_df(df: ArrayLike) -> str:
    low = float(np.min(df))
    high = float(np.max(df))
    if high > low:
        return f"{round(low, 1):g} to {round(high, 1):g}"
    return f"{round(low, 1):g}"


def inference_rows(estimate: Array, se: Array, df: Array | float, alpha: float) -> Array:
    """Return the numbers of `inference_table`. A summary needs no frame, which is slow to make."""
    half = critical_value(check_alpha(alpha), df) * se
    with np.errstate(divide="ignore", invalid="ignore"):
        t = estimate / se
    return np.column_stack([estimate, se, t, two_sided(t, df), estimate - half, estimate + half])


def inference_table(
    estimate: Array, se: Array, df: Array | float, alpha: float, index: Sequence[str] | None
) -> pd.DataFrame:
    columns = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
    return pd.DataFrame(inference_rows(estimate, se, df, alpha), index=index, columns=columns)


def scale_names(design: Design) -> list[str]:
    if design.has_known_variance:
        return []
    return list(design.scale.names) if design.scale else ["Intercept"]


def standard_errors(fit: Fit) -> Parameters:
    return fit.point.like(np.sqrt(np.maximum(fit.errors.cov.diagonal(), 0)))


def variance_entries(design: Design, first: int) -> dict[str, int]:
    """Return the position in Parameters.flat() of each variance and covariance that is free."""
    entries = {}
    for part in design.random:
        free = np.abs(part.pattern.basis(published=True)).sum(axis=0) > 0
        for level in design.by.labels() if design.by else [None]:
            where = f" | {part.grouping.name}" if len(design.random) > 1 else ""
            if level is not None:
                where += f" | {level}"
            for i, j in zip(*np.nonzero(np.triu(free)), strict=True):
                if i == j:
                    label = f"var({part.names[i]}{where})"
                else:
                    label = f"cov({part.names[i]}, {part.names[j]}{where})"
                entries[label] = first + i * len(free) + j
            first += free.size
    return entries


def other_parameters(fit: Fit) -> dict[str, tuple[str, int]]:
    """Return the kind and the position of every parameter but the fixed effects, by label."""
    places = fit.point.places
    variances = variance_entries(fit.design, places.cov.start)
    others = {name: ("random", k) for name, k in variances.items()}
    if not fit.estimator.counts:
        for k, name in enumerate(scale_names(fit.design), places.gamma.start):
            others[f"log scale: {name}" if fit.design.scale else "scale"] = ("scale", k)
    if fit.settings.effects == "skewed":
        others["skewness"] = ("random", places.skew.start)
    for name in fit.error_model.shown:
        others[name] = ("scale", getattr(places, name).start)
    return others


def is_positive(name: str) -> bool:
    """Tell whether one of ``other_parameters`` is a variance or the scale."""
    return name == "scale" or name.startswith("var(")


def _other_estimates(fit: Fit, alpha: float) -> pd.DataFrame:
    """Tabulate the other parameters. Positive ones get intervals on the log scale, and no test."""
    others = other_parameters(fit)
    errors = fit.errors
    places = [k for _, k in others.values()]
    value = fit.point.flat()[places]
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


def tidy(fit: Fit, effects: str, alpha: float, exponentiate: bool = False) -> pd.DataFrame:
    check_option("effects", effects, ("fixed", "all"))
    se = standard_errors(fit).beta
    table = inference_table(fit.point.beta, se, fit.df_terms, alpha, fit.design.fixed.names)
    table = ratios_if(exponentiate, table, logarithm_of(fit))
    labels = ["tau", "effect", "term"] if effects == "all" else ["tau", "term"]
    columns = [*labels, *table.columns]
    table = table.assign(effect="fixed")
    if effects == "all" and other_parameters(fit):
        table = pd.concat([table, _other_estimates(fit, alpha)])
    return table.rename_axis("term").reset_index().assign(tau=fit.tau)[columns]


def glance(fit: Fit) -> pd.DataFrame:
    design = fit.design
    values = {
        "tau": fit.tau,
        "method": fit.estimator.method,
        "nobs": design.n_rows,
        "n_dropped": design.n_dropped,
        "n_groups": group_counts(design),
        "n_params": fit.n_params,
        "llf": fit.llf,
        **fit.criteria(fit.llf),
        "scale": fit.scale,
        "icc": intraclass(fit) if design.random else None,
        "converged": bool(fit.estimate.converged),
        "singular": bool(fit.estimate.singular),
    }
    row: dict[str, Any] = {}
    for name, value in values.items():
        if isinstance(value, dict | pd.Series):
            row |= {f"{name}[{key}]": item for key, item in value.items()}
        elif value is not None:
            row[name] = value
    return pd.DataFrame([row])


def stack_rows(tables: Sequence[pd.DataFrame], taus: Sequence[float]) -> pd.DataFrame:
    """Join the tables of several quantiles under a ``tau`` column."""
    joined = pd.concat(tables, keys=taus, names=["tau", None]).reset_index(
        "tau", allow_duplicates=True
    )
    joined = joined.reset_index(drop=True)
    joined.attrs = dict(tables[0].attrs)
    return joined


def along_tau(values: Sequence[Any], taus: Sequence[float]) -> Any:
    """Give numbers, Series, frames, or dicts of them, a tau axis; ``result[tau]`` takes it off."""
    index = pd.Index(taus, name="tau")
    first = values[0]
    if isinstance(first, dict) and isinstance(next(iter(first.values()), None), pd.DataFrame):
        return {key: along_tau([value[key] for value in values], taus) for key in first}
    if isinstance(first, pd.Series) and not first.index.is_unique:
        return pd.DataFrame(np.column_stack(values), index=first.index, columns=index)
    if isinstance(first, pd.Series | pd.DataFrame):
        joined = pd.concat(values, axis=1, keys=index, sort=False)
        joined.attrs = dict(first.attrs)
        return joined
    return pd.Series(values, index=index)


def beside(labels: pd.DataFrame, values: pd.DataFrame) -> pd.DataFrame:
    """Join columns to the user's own, whose names they leave alone."""
    names = {name: f"{name}_" for name in values.columns if name in labels.columns}
    return labels.assign(**{names.get(name, name): values[name].array for name in values.columns})


class UnknownTau(ArgumentError, KeyError):
    __str__ = ValueError.__str__


def position_of_tau(taus: Sequence[float], tau: float) -> int:
    near = [
        k
        for k, level in enumerate(taus)
        if isinstance(tau, Real) and abs(level - float(tau)) < 1e-9
    ]
    if not near:
        raise UnknownTau(f"There is no fit at tau = {tau!r}; the levels are {listed(taus, 20)}.")
    return min(near, key=lambda k: abs(taus[k] - tau))


def serial_params(fit: Fit) -> pd.DataFrame | None:
    """Tabulate how the terms of the scale that are constant within a person change the streaks."""
    if not fit.error_model.in_time:
        return None
    serial = fit.error_model.serial
    names = scale_names(fit.design)[: serial.traits.shape[1]]
    table = pd.DataFrame(serial.traits.T, index=names, columns=CHANGED_BY_TRAITS)
    average = [*logit([serial.persistence, serial.noise_share]), 0.0]
    table.loc["Intercept"] = table.reindex(["Intercept"]).fillna(0).to_numpy()[0] + average
    return table.loc[
        ["Intercept", *table.index[table.any(axis=1)].drop("Intercept", errors="ignore")]
    ]
