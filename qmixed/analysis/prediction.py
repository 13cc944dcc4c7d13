"""Predictions and their intervals."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from qmixed.arrays import Array
from qmixed.design.data.kinds import Frame, Level, Names
from qmixed.design.matrices.new_data import Encoded, encode
from qmixed.design.queries.back_transform import way_back
from qmixed.estimators.problem import Parameters
from qmixed.exceptions import (
    ArgumentError,
    DataError,
    DataWarning,
    ModelWarning,
    check_option,
    listed,
    suggest,
    warn,
)
from qmixed.fitted.fit import Fit
from qmixed.inference.prediction.marginal import marginal_shift
from qmixed.rows import Rows


def chosen_factors(fit: Fit, level: Level, factors: Names | None) -> list[int]:
    """Return the factors whose effects enter a prediction."""
    names = [part.grouping.name for part in fit.design.random]
    check_option("level", level, (0, 1, "marginal") if names else (0, "marginal"))
    if level == "marginal" and fit.estimator.fixed_levels:
        raise ArgumentError(
            'With type="fixed" the levels have no law, so there is no marginal quantile. Use '
            "level=0 for the average unit, or quantile_effects() for the population."
        )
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


def encode_rows(
    fit: Fit, newdata: Frame | None, level: Level, used: list[int], laws: bool = False
) -> Encoded:
    design = fit.design
    if used:
        design.require_rows()
    needs_laws = laws or (level == "marginal" and bool(design.random))
    encoded = encode(design, newdata, used, needs_laws)
    if unseen := [
        f"{design.random[k].grouping.name} {listed(encoded.unseen[k])}"
        for k in used
        if encoded.unseen[k]
    ]:
        if fit.estimator.fixed_levels:
            raise DataError(
                f'The fit has no level for {unseen[0]}, and type="fixed" assumes nothing of one. '
                "Use level=0 for the average unit, or forecast() with its rows as `history`."
            )
        warn(
            f"The fit has not seen {'; '.join(unseen)}. Unseen groups get zero random effects.",
            DataWarning,
        )
    return encoded


def population_shift(fit: Fit, rows: Rows, point: Parameters) -> Array | float:
    return marginal_shift(fit.settings, point, rows)


def linear_predictor(
    fit: Fit, rows: Rows, level: Level, used: list[int], kind: str = "blp"
) -> Array:
    point = fit.point
    total = point.beta @ rows.X + rows.offset
    if level == "marginal":
        return total + population_shift(fit, rows, point)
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


def predict_each(
    fits: Sequence[Fit],
    newdata: Frame | None = None,
    level: Level = 0,
    factors: Names | None = None,
    kind: str = "blp",
    rearrange: bool = False,
    back_transform: bool = False,
) -> pd.DataFrame:
    """Return a column for each quantile."""
    used = chosen_factors(fits[0], level, factors)
    encoded = encode_rows(fits[0], newdata, level, used)
    columns = [
        response_scale(fit, linear_predictor(fit, encoded.rows, level, used, kind)) for fit in fits
    ]
    values = np.column_stack([encoded.spread(column) for column in columns])
    values = way_back(fits[0].design, back_transform)(values)
    taus = [fit.tau for fit in fits]
    if rearrange:
        values[:, np.argsort(taus)] = np.sort(values, axis=1)
    return pd.DataFrame(values, index=encoded.index.copy(), columns=pd.Index(taus, name="tau"))


def predict(
    fit: Fit,
    newdata: Frame | None = None,
    level: Level = 0,
    factors: Names | None = None,
    kind: str = "blp",
    back_transform: bool = False,
) -> pd.Series:
    return (
        predict_each([fit], newdata, level, factors, kind, False, back_transform)
        .iloc[:, 0]
        .rename("prediction")
    )


def fixed_part(fit: Fit, newdata: Frame | None) -> pd.Series:
    encoded = encode(fit.design, newdata)
    return encoded.series(linear_predictor(fit, encoded.rows, 0, []), "linear predictor")


def residuals(fit: Fit, level: Level = 0, kind: str = "blp") -> pd.Series:
    return (fit.design.rows.exact_y - predict(fit, level=level, kind=kind)).rename("residual")


def predict_scale(fit: Fit, newdata: Frame | None) -> pd.Series:
    encoded = encode(fit.design, newdata, laws=True)
    rows = encoded.rows
    if rows.known_variance is not None:
        values = np.sqrt(rows.known_variance)
    elif rows.W is None:
        values = np.full(len(rows), fit.scale)
    else:
        values = np.exp(fit.point.gamma @ rows.W)
    return encoded.series(values, "scale")


def crossing_counts(fitted: Array) -> Array:
    """Mark, in rows by rising quantiles, each fall from one quantile to the next."""
    return np.diff(fitted, axis=1) < -1e-9 * np.nanmax(np.abs(fitted), initial=0)


def warn_of_crossing(predicted: pd.DataFrame, joint: bool) -> None:
    """Each quantile has its own cluster effects, so at level 1 they cross far more often."""
    values = predicted.sort_index(axis=1).to_numpy()
    if crossed := int(crossing_counts(values).any(axis=1).sum()):
        remedy = "forecast()" if joint else 'method="joint"'
        warn(
            f"The predicted quantiles cross in {crossed} of {len(values)} rows. See "
            f"crossing(level=1), and use rearrange=True or {remedy}.",
            ModelWarning,
        )


def crossing_table(fits: Sequence[Fit], newdata: Frame | None, level: Level) -> pd.DataFrame:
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
