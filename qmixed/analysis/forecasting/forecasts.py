"""Forecasts of new responses, and the centiles of observed ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from qmixed.analysis.forecasting.centiles import between_curves, centile_table
from qmixed.analysis.forecasting.histories import Known, as_evidence, forecast_scales, gather
from qmixed.arrays import Array
from qmixed.blas import serial_blas
from qmixed.design.data.kinds import Frame
from qmixed.design.queries.back_transform import way_back
from qmixed.exceptions import ArgumentError
from qmixed.fitted.fit import Fit
from qmixed.inference.prediction.curves import scores_within_bounds
from qmixed.inference.prediction.forecaster import Forecast
from qmixed.inference.prediction.records import Evidence
from qmixed.rows import Rows

LONG_RECORD = 30


def require_joint(fit: Fit, call: str) -> None:
    if fit.estimator.joint:
        return
    if fit.design.random:
        remedy = 'Refit with lqmm(..., method="joint").'
    elif call == "centile":
        remedy = (
            "For the population's centiles, call it on lqm() at several tau; for a person's own, "
            'fit lqmm(..., method="joint").'
        )
    else:
        remedy = (
            "For a new person, predict() is the forecast already; to use a person's earlier rows, "
            'fit lqmm(..., method="joint").'
        )
    raise ArgumentError(
        f"{call}() needs the whole law of a response, and method {fit.estimator.method!r} fits "
        f"{'one quantile' if fit.estimator.family.takes_tau else 'no calibrated one'}. {remedy}"
    )


def _unless_empty_cell(rows: Rows, values: Array) -> Array:
    return np.where(np.isnan(rows.X).any(axis=0), np.nan, values)


def _law(fit: Fit, given: Evidence) -> Forecast:
    with serial_blas:
        return Forecast(fit.settings, forecast_scales(fit), given)


def forecast(
    fits: Sequence[Fit],
    newdata: Frame | None,
    history: Frame | None,
    back_transform: bool,
    taus: Sequence[float] = (),
    history_only: bool = False,
) -> pd.DataFrame:
    require_joint(fits[0], "forecast")
    encoded, given = gather(fits[0], newdata, history, history_only, response=False)
    taus = taus or [fit.tau for fit in fits]
    base = _unless_empty_cell(encoded.rows, encoded.rows.offset)
    law = _law(fits[0], given) if given else None
    columns = [encoded.spread(base + (law.quantile(ndtri(tau)) if law else 0)) for tau in taus]
    values = way_back(fits[0].design, back_transform)(np.column_stack(columns))
    return pd.DataFrame(values, index=encoded.index.copy(), columns=pd.Index(taus, name="tau"))


def forecast_rows(
    fit: Fit, rows: Rows, taus: Sequence[float], history: Rows | None = None
) -> Array:
    """Return forecasts (taus, rows) of rows that are encoded already."""
    new = as_evidence(fit, rows)
    known = Known(fit, new)
    if history is not None:
        known.add(as_evidence(fit, history), pd.RangeIndex(len(history)))
    law = _law(fit, replace(known.evidence(new), at_once=None))
    return np.array([law.quantile(ndtri(tau)) for tau in taus]) + rows.offset


def forecast_in_turn(fit: Fit, rows: Rows, visits: Array, taus: Sequence[float]) -> Array:
    """Forecast each row from its cluster's rows at earlier visits; a first visit gets NaN."""
    quantiles = np.full((len(taus), len(rows)), np.nan)
    if fit.error_model.in_time:
        assert rows.time is not None
        order = np.lexsort([rows.time, visits, rows.codes[-1]])
        same_cluster = np.diff(rows.codes[-1][order]) == 0
        agree = np.sign(np.diff(rows.time[order])) == np.sign(np.diff(visits[order]))
        if agree[same_cluster].all():  # The fit's own order, in which one pass does it.
            return np.where(visits > 0, forecast_rows(fit, rows, taus, rows), quantiles)
    first = 1
    while first <= visits.max():
        # Late in a long record a few more rows change little, so visits are then taken in batches.
        beyond = first + 1 + first // LONG_RECORD
        turn = (visits >= first) & (visits < beyond)
        quantiles[:, turn] = forecast_rows(fit, rows.take(turn), taus, rows.take(visits < first))
        first = beyond
    return quantiles


def centile(
    fits: Sequence[Fit], newdata: Frame | None, history: Frame | None, history_only: bool = False
) -> pd.DataFrame:
    fit = fits[0]
    if len(fits) > 1 and fit.estimator.family.plain_quantiles and history is None:
        return between_curves(fits, newdata)
    require_joint(fit, "centile")
    encoded, given = gather(fit, newdata, history, history_only, response=True)
    rows = encoded.rows
    if not given:
        return centile_table(encoded, rows.y)
    law = _law(fit, given)
    moves = [0.0] if rows.width is None else [-rows.width / 2, rows.width / 2]
    return centile_table(encoded, *(law.score(rows.y - rows.offset + move) for move in moves))


def likely_values(fit: Fit) -> Array:
    """Return the responses, with each bounded one spread over its bounds by its own forecast.

    A check loss, or the share below a curve, needs a value for each row. A bound would bias both.
    """
    rows = fit.design.rows
    if fit.problem.span is None:
        return rows.y
    given = gather(fit, None, None, False, response=True)[1]
    assert given is not None
    law = _law(fit, given)
    scores = scores_within_bounds(law.score, rows.less_offset())
    return np.clip(law.quantile(scores.clip(-8, 8)) + rows.offset, *rows.ends)
