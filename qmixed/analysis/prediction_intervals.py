"""Confidence intervals for predicted quantiles."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from qmixed.analysis.estimate_tables import check_alpha
from qmixed.analysis.prediction import (
    chosen_factors,
    encode_rows,
    linear_predictor,
    population_shift,
    response_scale,
)
from qmixed.analysis.questions import Answer, Imputations, ask, of_beta
from qmixed.arrays import Array
from qmixed.design.data.kinds import Frame, Level, Names
from qmixed.design.matrices.new_data import Encoded
from qmixed.design.queries.back_transform import way_back
from qmixed.estimators.problem import Factor
from qmixed.exceptions import ArgumentError, check_option
from qmixed.fitted.fit import Fit
from qmixed.inference.prediction.effects import LinearPredictor
from qmixed.rows import Rows


def _cluster_variance(fit: Fit, encoded: Encoded, used: list[int]) -> Array:
    """Return the BLP's error variance, plus that from β, which the effects partly absorb."""
    rows = encoded.rows
    new: list[Factor] = []
    for k, factor in enumerate(fit.problem.factors):
        fitted = fit.model.arrangement.levels[k]
        numbers = np.r_[fitted, len(fitted) + np.arange(len(encoded.unseen[k]))]
        Z = rows.Z[k] if k in used else np.zeros_like(rows.Z[k])
        new.append(replace(factor, codes=numbers[rows.codes[k]], Z=Z, by=rows.by))
    predictor = LinearPredictor(fit.problem, fit.settings, fit.point, new)
    absorbed, variances = zip(*map(predictor.smooth, fit.problem.X), strict=True)
    places = fit.point.like(np.arange(len(fit.errors.cov)))
    entries = np.r_[places.beta, places.centre]
    gradient = np.vstack([rows.X, -np.array(absorbed)])
    cov = fit.errors.cov[np.ix_(entries, entries)]
    return variances[0] + np.sum(gradient * (cov @ gradient), axis=0)


def _marginal_variance(fit: Fit, rows: Rows) -> Array:
    """Apply the delta method to β, the variances and the scale together."""
    point = fit.point
    cov = fit.errors.cov
    flat = point.flat()
    centre = population_shift(fit, rows, point)
    gradient = np.zeros((len(flat), len(rows)))
    gradient[point.places.beta] = rows.X
    moves_shift = cov.diagonal() > 0
    moves_shift[point.places.beta] = False
    for k in np.flatnonzero(moves_shift).tolist():
        step = 1e-4 * np.sqrt(cov[k, k])
        moved = point.like(flat + step * np.eye(1, len(flat), k)[0])
        gradient[k] = (population_shift(fit, rows, moved) - centre) / step
    return np.sum(gradient * (cov @ gradient), axis=0)


def _percentiles(fits: Imputations, rows: Rows, level: Level, alpha: float) -> tuple[Array, Array]:
    fit = fits[0]
    replicates = fit.errors.replicates
    if replicates is None or level == 1 or len(fits) > 1:
        raise ArgumentError(
            "kind='percentile' needs bootstrap errors, from with_se('bootstrap'), and level 0 or "
            "'marginal'."
        )
    draws = []
    for flat in replicates[~np.isnan(replicates[:, 0])]:
        point = fit.point.like(flat)
        shift = population_shift(fit, rows, point) if level == "marginal" else 0
        draws.append(point.beta @ rows.X + shift)
    low, high = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0) + rows.offset
    return low, high


def _predicted(fit: Fit, encoded: Encoded, level: Level, used: list[int]) -> Answer:
    rows = encoded.rows
    centre = linear_predictor(fit, rows, level, used)
    if level == 1:
        df = np.full(len(rows), fit.errors.df_within)
        return Answer(centre, _cluster_variance(fit, encoded, used), df)
    if level == "marginal" and fit.design.random:
        return Answer(centre, _marginal_variance(fit, rows), fit.errors.df_of(rows.X.T))
    return of_beta(fit, centre, rows.X.T)


def interval(
    fits: Imputations,
    newdata: Frame | None,
    level: Level,
    alpha: float,
    factors: Names | None,
    kind: str,
    back_transform: bool = False,
) -> pd.DataFrame:
    check_option("kind", kind, ("t", "percentile"))
    first = fits[0]
    used = chosen_factors(first, level, factors)
    alpha = check_alpha(alpha)
    laws = level == 1 and first.design.by is not None
    encoded = {fit: encode_rows(fit, newdata, level, used, laws) for fit in fits}
    if not all(each.index.equals(encoded[first].index) for each in encoded.values()):
        raise ArgumentError("The imputations' fits used different rows, so give `newdata`.")
    answer = ask(fits, lambda fit: _predicted(fit, encoded[fit], level, used))
    if kind == "t":
        low, high = answer.limits(alpha)
    else:
        low, high = _percentiles(fits, encoded[first].rows, level, alpha)
    se = answer.se * np.exp(answer.values) if first.estimator.counts else answer.se
    centre, low, high = (response_scale(first, values) for values in (answer.values, low, high))
    back = way_back(first.design, back_transform)
    return encoded[first].frame(
        {
            "prediction": back(centre),
            "se": se * back.slope(centre),
            "lower": back(low),
            "upper": back(high),
        }
    )
