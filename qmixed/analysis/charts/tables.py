"""The tables that are printed with a chart: its curves, and their L, M and S."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import boxcox, inv_boxcox

from qmixed.analysis.charts.scores import predict
from qmixed.arrays import Array
from qmixed.design.data.columns import as_column
from qmixed.design.data.frames import listed_values
from qmixed.design.expressions.dates import as_times
from qmixed.design.queries.back_transform import way_back
from qmixed.design.queries.grids import cells_of, read_at
from qmixed.exceptions import DataError, ModelWarning, warn
from qmixed.fitted.charts.record import ChartRecord

LMS_SCORES = np.linspace(-3, 3, 25)
# Nearly everybody lies within 2 SD, so the match counts for less beyond.
LMS_WEIGHTS = np.where(np.abs(LMS_SCORES) <= 2, 1, 0.3)
LARGE_ERROR = 0.25  # in z


def ages_across(chart: ChartRecord, count: int) -> pd.Series:
    """Return ages over the fitted range, evenly spaced on the chart's axis."""
    low, high = pd.Series(list(chart.ages))
    shares = np.linspace(0, 1, count) ** (1 / chart.axis_power)
    return pd.Series(low + (high - low) * shares).clip(low, high)


def _round_ages(chart: ChartRecord) -> list[Hashable]:
    ages = ages_across(chart, 11)
    if ages.dtype.kind == "f":
        low, high = ages.min(), ages.max()
        unit = 10 ** np.floor(np.log10((high - low) / 10))
        step = next(unit * size for size in (1, 2, 5, 10) if (high - low) / (unit * size) <= 20)
        ages = pd.Series(step * np.arange(np.ceil(low / step), np.floor(high / step) + 1)).round(12)
    if chart.reach is not None:
        ages = ages[~chart.reach.in_gap(as_times(chart.age, as_column(ages)))]
    return ages.tolist()


def usual_values(chart: ChartRecord, ages: pd.Series) -> dict[str, Array]:
    """Return what the other measurements usually are at some ages."""
    if chart.reach is None or not chart.age:
        return {}
    numbers = as_times(chart.age, as_column(ages))
    return {name: chart.reach.usual_at(name, numbers) for name in chart.reach.usual}


def _cells(chart: ChartRecord, at: Mapping[str, ArrayLike] | None) -> pd.DataFrame:
    settings: dict[str, list[Hashable]] = {}
    if chart.design.by and isinstance(at, Mapping):
        settings = {name: listed_values(at[name]) for name in chart.design.by.columns if name in at}
        at = {name: values for name, values in at.items() if name not in settings}
    given = read_at(chart.design, at)
    # Age changes fastest, so that each sex has a block of its own.
    settings |= {name: given.get(name, values) for name, values in chart.covariates.items()}
    if not chart.age:
        return pd.DataFrame(cells_of(settings))
    cells = pd.DataFrame(
        cells_of(settings | {chart.age: given.get(chart.age) or _round_ages(chart)})
    )
    for name, values in usual_values(chart, cells[chart.age]).items():
        if name not in given:
            cells[name] = [float(f"{value:.4g}") for value in values]
    return cells


def table(
    chart: ChartRecord, at: Mapping[str, ArrayLike] | None, levels: pd.Index, back_transform: bool
) -> pd.DataFrame:
    cells = _cells(chart, at)
    if cells.columns.empty:
        return predict(chart, pd.DataFrame(index=["all"]), levels, back_transform)
    return predict(chart, cells, levels, back_transform).set_index([cells[name] for name in cells])


def _match(curves: Array, is_free: Array) -> list[float]:
    """Return L, M and S, and the largest error in z, from the curves at `LMS_SCORES`."""
    from scipy.optimize import minimize_scalar

    is_used = is_free & (curves > 0)
    if is_used.sum() < len(curves) / 2:
        return [np.nan] * 4
    middle = np.median(curves[is_used])
    ratios, z, weights = curves[is_used] / middle, LMS_SCORES[is_used], LMS_WEIGHTS[is_used]

    def line(power: float) -> tuple[float, float, Array]:
        """Given L, z is a straight line in the power of the response."""
        powered = boxcox(ratios, power)
        slope, intercept = np.polyfit(powered, z, 1, w=weights)
        return slope, intercept, slope * powered + intercept - z

    best = minimize_scalar(lambda L: np.sum((weights * line(L)[2]) ** 2), bounds=(-6, 6))
    L = best.x if best.success else 1.0
    slope, intercept, errors = line(L)
    median = inv_boxcox(-intercept / slope, L)
    # No power of a positive response can reach a curve at or below zero.
    worst = np.inf if (is_free & ~is_used).any() else np.abs(errors).max()
    return [L, middle * median, 1 / (slope * median**L), worst]


def lms(
    chart: ChartRecord, at: Mapping[str, ArrayLike] | None, back_transform: bool
) -> pd.DataFrame:
    on_scale = table(chart, at, pd.Index(LMS_SCORES, name="z"), False)
    floor, ceiling = chart.values.bounds
    is_free = ((on_scale > floor) & (on_scale < ceiling)).to_numpy()
    curves = way_back(chart.design, back_transform)(on_scale.to_numpy())
    if (curves[:, len(LMS_SCORES) // 2] < 0).any():
        raise DataError(
            f"L, M and S describe a positive response, and the median of "
            f"{chart.design.response.label!r} is negative in places. If the formula transforms it, "
            "give back_transform=True; otherwise export table(z=[-2, -1, 0, 1, 2])."
        )
    rows = [_match(*pair) for pair in zip(curves, is_free, strict=True)]
    frame = pd.DataFrame(rows, index=on_scale.index, columns=["L", "M", "S", "z_error"])
    if count := int(np.sum(~(frame["z_error"] <= LARGE_ERROR))):
        warn(
            f"In {count} of {len(frame)} rows no L, M and S match the chart to {LARGE_ERROR} in z "
            "within 3 SD, since they cannot bend the tails. See `z_error`, or export "
            "table(z=[-3, -2, -1, 0, 1, 2, 3]).",
            ModelWarning,
        )
    return frame
