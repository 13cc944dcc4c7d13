"""A chart's curves at some rows, their errors, and the z-scores of responses."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from qmixed.analysis.charts.rows import read_rows
from qmixed.analysis.estimate_tables import check_alpha
from qmixed.analysis.forecasting.centiles import centile_table
from qmixed.arrays import Array
from qmixed.design.data.kinds import Frame
from qmixed.design.queries.back_transform import own_units, way_back
from qmixed.exceptions import ArgumentError, DataWarning, warn
from qmixed.fitted.charts.record import ChartRecord
from qmixed.inference.core.uncertainty import critical_value
from qmixed.inference.prediction.curves import scores_within_bounds
from qmixed.rows import Rows
from qmixed.taus import Taus, read_taus


def curve_levels(
    chart: ChartRecord, tau: float | Taus | None, z: Sequence[float] | float | None = None
) -> pd.Index:
    """Return the levels of the curves that are asked for. The index is named "tau" or "z"."""
    if z is None:
        taus = chart.taus if tau is None else read_taus(tau)
        return pd.Index(taus if isinstance(taus, tuple) else [taus], name="tau")
    if tau is not None:
        raise ArgumentError("Give `tau` for centiles or `z` for SD lines, but not both.")
    scores = np.atleast_1d(z)
    if (
        scores.dtype.kind not in "iuf"
        or scores.ndim > 1
        or not 0 < np.sum(np.abs(scores) <= 8) == len(scores)
    ):
        raise ArgumentError(f"`z` must be scores from -8 to 8, such as [-2, 0, 2], and is {z!r}.")
    return pd.Index(scores, name="z")


def normal_scores(levels: pd.Index) -> Array:
    return levels.to_numpy(float) if levels.name == "z" else ndtri(levels.to_numpy())


def predict(
    chart: ChartRecord, newdata: Frame | None, levels: pd.Index, back_transform: bool = False
) -> pd.DataFrame:
    encoded, sites = read_rows(chart, newdata)
    curves = chart.curves.values_at(encoded.rows.X, normal_scores(levels), sites)
    values = way_back(chart.design, back_transform)(
        np.column_stack(list(map(encoded.spread, curves)))
    )
    return pd.DataFrame(values, index=encoded.index.copy(), columns=levels)


def interval(
    chart: ChartRecord,
    newdata: Frame | None,
    taus: Sequence[float],
    alpha: float,
    back_transform: bool,
) -> dict[float, pd.DataFrame]:
    encoded, sites = read_rows(chart, newdata)
    multiplier = float(critical_value(check_alpha(alpha), chart.curves.df))
    back = way_back(chart.design, back_transform)
    tables = {}
    for tau in taus:
        centre, se, low, high = chart.curves.interval(encoded.rows.X, tau, multiplier, sites)
        columns = {"prediction": back(centre), "se": se * back.slope(centre)}
        tables[tau] = encoded.frame(columns | {"lower": back(low), "upper": back(high)})
    return tables


def _warn_beyond_bounds(chart: ChartRecord, rows: Rows) -> None:
    low, high = rows.ends
    floor, ceiling = chart.values.bounds
    for name, bound, distance in (
        ("floor", floor, floor - high),
        ("ceiling", ceiling, low - ceiling),
    ):
        if count := np.sum(distance > 1e-6 * abs(bound)):
            shown = own_units(chart.design)[0](np.array([bound]))[0]
            warn(
                f"{count} value(s) lie beyond the chart's {name} of {shown:g}, and are scored as "
                f"that {name}. Check them; if they are possible, refit with `bounds`.",
                DataWarning,
            )


def end_scores(chart: ChartRecord, rows: Rows, sites: Array | None) -> tuple[Array, Array]:
    """Return the normal scores of the two ends of the interval that each response stands for."""
    with np.errstate(invalid="ignore"):
        low, high = chart.values.ends(chart.design, rows)
        z_low = chart.curves.scores(rows.X, low, sites)
        return z_low, z_low if np.array_equal(low, high) else chart.curves.scores(
            rows.X, high, sites
        )


def centile(chart: ChartRecord, newdata: Frame | None) -> pd.DataFrame:
    encoded, sites = read_rows(chart, newdata, response=True)
    with np.errstate(invalid="ignore"):
        _warn_beyond_bounds(chart, encoded.rows)
    return centile_table(encoded, *end_scores(chart, encoded.rows, sites))


def likely_values(chart: ChartRecord) -> Array:
    """Return the fitted responses, with each bounded one spread over its bounds by the chart."""
    encoded, sites = read_rows(chart, None)
    rows = encoded.rows
    curves = chart.curves
    law = curves.law(rows.X)
    if curves.sites is not None and sites is not None:
        law = curves.sites.shifted(law, sites)
    scores = scores_within_bounds(lambda y: law.score(curves.scale(y)), rows)
    return np.clip(curves.scale.inverse(law.quantile(scores.clip(-8, 8))), *rows.ends)
