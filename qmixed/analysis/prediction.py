"""Predictions and their intervals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qmixed.analysis.estimate_tables import check_alpha
from qmixed.arrays import Array
from qmixed.design.matrices.design import Rows
from qmixed.design.queries.back_transform import way_back
from qmixed.estimators.problem import Parameters
from qmixed.exceptions import ArgumentError, DataWarning, check_option, listed, suggest, warn
from qmixed.fitted.fit import Fit
from qmixed.inference.core.uncertainty import critical_value
from qmixed.inference.prediction.effects import LinearPredictor
from qmixed.inference.prediction.marginal import marginal_shift


def chosen_factors(fit: Fit, level: Any, factors: Any) -> list[int]:
    """Return the factors whose effects enter a prediction."""
    names = [part.grouping.name for part in fit.design.random]
    check_option("level", level, (0, 1, "marginal") if names else (0, "marginal"))
    if factors is None:
        return list(range(len(names))) if level == 1 else []
    if level != 1:
        raise ArgumentError("`factors` chooses among the random effects, so it needs level=1.")
    factors = [factors] if isinstance(factors, str) else list(factors)
    for name in factors:
        if name not in names:
            raise ArgumentError(
                f"`factors` names {name!r}, which is not among "
                f"{listed(names)}.{suggest(name, names)}"
            )
    return [k for k, name in enumerate(names) if name in factors]


def encode_rows(fit: Fit, newdata: Any, level: Any, used: list[int], laws: bool = False) -> Rows:
    skewed = level == "marginal" and bool(fit.design.random)
    if used:
        fit.design.require_rows()
    rows = fit.design.rows(newdata, used, laws or skewed)
    if unseen := [
        f"{fit.design.random[k].grouping.name} {listed(rows.unseen[k])}"
        for k in used
        if rows.unseen[k]
    ]:
        warn(
            f"The fit has not seen {'; '.join(unseen)}. Unseen groups get zero random effects.",
            DataWarning,
        )
    return rows


def _shift(fit: Fit, rows: Rows, point: Parameters) -> Array | float:
    return marginal_shift(fit.settings, point, rows.Z[: len(point.cov)], rows.W)


def linear_predictor(fit: Fit, rows: Rows, level: Any, used: list[int], kind: str = "blp") -> Array:
    point = fit.point
    total = point.beta @ rows.X + rows.offset
    if level == "marginal":
        return total + _shift(fit, rows, point)
    for k in used:
        mean = fit.effects(kind)[k][0]
        seen = rows.codes[k] < len(mean)
        total[seen] += np.einsum("kj,jk->j", rows.Z[k][:, seen], mean[rows.codes[k][seen]])
    return total


def response_scale(fit: Fit, values: Array) -> Array:
    """Turn a linear predictor into a quantile of the response."""
    if not fit.estimator.counts:
        return values
    with np.errstate(over="ignore"):  # An interval may be without bound.
        return np.ceil(fit.tau + np.exp(values) - 1) + 0.0


def _as_series(rows: Rows, values: Array, name: str) -> pd.Series:
    return pd.Series(rows.spread(values), index=rows.index.copy(), name=name)


def predict_each(
    fits: Sequence[Fit], newdata: Any = None, level: Any = 0, factors: Any = None,
    kind: str = "blp", rearrange: bool = False, back_transform: bool = False,
) -> pd.DataFrame:  # fmt: skip
    """Return a column for each quantile."""
    used, taus = chosen_factors(fits[0], level, factors), [fit.tau for fit in fits]
    rows = encode_rows(fits[0], newdata, level, used)
    each = (response_scale(fit, linear_predictor(fit, rows, level, used, kind)) for fit in fits)
    values = np.column_stack([rows.spread(own) for own in each])
    values = way_back(fits[0].design.response, back_transform)(values)
    if rearrange:
        values[:, np.argsort(taus)] = np.sort(values, axis=1)
    return pd.DataFrame(values, index=rows.index.copy(), columns=pd.Index(taus, name="tau"))


def predict(
    fit: Fit,
    newdata: Any = None,
    level: Any = 0,
    factors: Any = None,
    kind: str = "blp",
    back_transform: bool = False,
) -> pd.Series:
    return (
        predict_each([fit], newdata, level, factors, kind, False, back_transform)
        .iloc[:, 0]
        .rename("prediction")
    )


def fixed_part(fit: Fit, newdata: Any) -> pd.Series:
    rows = fit.design.rows(newdata)
    return _as_series(rows, linear_predictor(fit, rows, 0, []), "linear predictor")


def residuals(fit: Fit, level: Any = 0, kind: str = "blp") -> pd.Series:
    return (fit.design.y - predict(fit, level=level, kind=kind)).rename("residual")


def predict_scale(fit: Fit, newdata: Any) -> pd.Series:
    rows, gamma = fit.design.rows(newdata, laws=True), fit.point.gamma
    values = np.full(len(rows.complete), fit.scale) if rows.W is None else np.exp(gamma @ rows.W)
    if newdata is None and fit.design.known_variance is not None:
        values = np.sqrt(fit.design.known_variance)
    return _as_series(rows, values, "scale")


def _cluster_variance(fit: Fit, rows: Rows, used: list[int]) -> Array:
    """Return the BLP's error variance, plus that from β, which the effects partly absorb."""
    new = []
    for k, factor in enumerate(fit.problem.factors):
        numbers = fit.model.arrangement.levels[k]
        numbers = np.r_[numbers, len(numbers) + np.arange(len(rows.unseen[k]))]
        new.append(
            replace(factor, codes=numbers[rows.codes[k]], Z=rows.Z[k] * (k in used), by=rows.by)
        )
    predictor = LinearPredictor(fit.problem, fit.settings, fit.point, new)
    absorbed, variances = zip(*map(predictor.smooth, fit.problem.X), strict=True)
    places = fit.point.like(np.arange(len(fit.errors.cov)))
    used_by = np.r_[places.beta, places.centre]
    X, cov = np.vstack([rows.X, -np.array(absorbed)]), fit.errors.cov[np.ix_(used_by, used_by)]
    return variances[0] + np.sum(X * (cov @ X), axis=0)


def _marginal_variance(fit: Fit, rows: Rows) -> Array:
    """Apply the delta method to β, the variances and the scale together."""
    point, cov, p = fit.point, fit.errors.cov, len(rows.X)
    flat, centre = point.flat(), _shift(fit, rows, point)
    gradient = np.zeros((len(flat), rows.X.shape[1]))
    gradient[:p] = rows.X
    for k in (p + np.flatnonzero(cov.diagonal()[p:] > 0)).tolist():
        step = 1e-4 * np.sqrt(cov[k, k])
        gradient[k] = (
            _shift(fit, rows, point.like(flat + step * np.eye(1, len(flat), k)[0])) - centre
        ) / step
    return np.sum(gradient * (cov @ gradient), axis=0)


def _percentiles(fit: Fit, rows: Rows, level: Any, alpha: float) -> tuple[Array, Array]:
    replicates, point = fit.errors.replicates, fit.point
    if replicates is None or level == 1:
        raise ArgumentError(
            "kind='percentile' needs bootstrap errors, from with_se('bootstrap'), and level 0 or "
            "'marginal'."
        )
    points = [point.like(flat) for flat in replicates if not np.isnan(flat[0])]
    draws = [own.beta @ rows.X + (_shift(fit, rows, own) if level else 0) for own in points]
    low, high = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0) + rows.offset
    return low, high


def interval(
    fit: Fit,
    newdata: Any,
    level: Any,
    alpha: float,
    factors: Any,
    kind: str,
    back_transform: bool = False,
) -> pd.DataFrame:
    check_option("kind", kind, ("t", "percentile"))
    used, alpha = chosen_factors(fit, level, factors), check_alpha(alpha)
    rows = encode_rows(fit, newdata, level, used, laws=level == 1 and fit.design.by is not None)
    centre = linear_predictor(fit, rows, level, used)
    if level == 1:
        variance = _cluster_variance(fit, rows, used)
    elif level == "marginal" and fit.design.random:
        variance = _marginal_variance(fit, rows)
    else:
        variance = np.sum(rows.X * (fit.cov_beta @ rows.X), axis=0)
    se = np.sqrt(np.maximum(variance, 0))
    half = (
        critical_value(alpha, fit.errors.df_within if level == 1 else fit.errors.df_of(rows.X.T))
        * se
    )
    low, high = (
        (centre - half, centre + half) if kind == "t" else _percentiles(fit, rows, level, alpha)
    )
    if fit.estimator.counts:
        se = se * np.exp(centre)
    centre, low, high = (response_scale(fit, values) for values in (centre, low, high))
    back = way_back(fit.design.response, back_transform)
    columns = {
        "prediction": back(centre),
        "se": se * back.slope(centre),
        "lower": back(low),
        "upper": back(high),
    }
    return pd.DataFrame(
        {name: rows.spread(x) for name, x in columns.items()}, index=rows.index.copy()
    )


def crossing_counts(fitted: Array) -> Array:
    """Mark, in rows by rising quantiles, each fall from one quantile to the next."""
    return np.diff(fitted, axis=1) < -1e-9 * np.nanmax(np.abs(fitted), initial=0)


def crossing_table(fits: Sequence[Fit], newdata: Any, level: Any) -> pd.DataFrame:
    taus = sorted(fit.tau for fit in fits)
    fitted = predict_each(fits, newdata, level)[taus].to_numpy()
    fitted = fitted[~np.isnan(fitted).any(axis=1)]
    falls = crossing_counts(fitted)
    return pd.DataFrame(
        {
            "tau_low": taus[:-1],
            "tau_high": taus[1:],
            "n_crossed": falls.sum(axis=0),
            "share": falls.sum(axis=0) / max(len(falls), 1),
            "largest": np.where(falls, -np.diff(fitted, axis=1), 0).max(axis=0, initial=0),
        }
    )
