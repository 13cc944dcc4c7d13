"""One cluster's rows, and the band ahead."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Sequence
from numbers import Real

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from qmixed.analysis.forecasting.forecasts import forecast, require_joint
from qmixed.design.data.columns import as_column, as_series
from qmixed.design.data.frames import Table
from qmixed.design.data.kinds import Frame
from qmixed.design.expressions.dates import Moment, as_time, is_clock
from qmixed.design.expressions.expression import Expression
from qmixed.design.matrices.censoring import LIMITS
from qmixed.design.matrices.design import Design
from qmixed.design.matrices.grouping import Grouping
from qmixed.design.matrices.new_data import encode
from qmixed.design.queries.ahead import paces, rows_along
from qmixed.design.queries.back_transform import way_back
from qmixed.design.queries.grids import column_named, is_categorical
from qmixed.exceptions import ArgumentError, ArgumentTypeError, DataError, listed
from qmixed.fitted.fit import Fit
from qmixed.reports.plot_arguments import Target
from qmixed.reports.plots.canvas import COLOURS, GREY, Canvas, label_ends, ordinal, scatter
from qmixed.reports.plots.time_spans import axis_name, on_axis


def _limit_columns(design: Design) -> list[str]:
    """Name the columns of limits, where a gap means no limit and not an incomplete row."""
    sources = [design.row_sources.get(argument) for argument in LIMITS]
    return [source.label for source in sources if isinstance(source, Expression)]


def _of_one_cluster(
    grouping: Grouping, group: Hashable | None, past: pd.DataFrame
) -> tuple[Hashable, pd.DataFrame]:
    """Return a cluster's label and its rows in a history, matched as forecasts match them."""
    codes, unseen = grouping.locate({name: as_column(past[name]) for name in grouping.columns})
    labels = [*grouping.labels(), *unseen]
    present = np.unique(codes)
    if group is None and len(present) > 1:
        raise ArgumentError(
            "`history` holds several clusters. Choose one with `group`: "
            f"{listed([labels[k] for k in present])}."
        )
    group = labels[present[0]] if group is None else group
    wanted = [k for k in present if labels[k] == group or str(labels[k]) == str(group)]
    return group, past[np.isin(codes, wanted)]


def _cluster_rows(
    design: Design, group: Hashable | None, history: Frame | None
) -> tuple[pd.DataFrame, str]:
    """Return the cluster's rows in the fit and in the history, and its name."""
    if not isinstance(group, Hashable):
        raise ArgumentTypeError(
            "`group` must be the label of one cluster. Give a person's rows as `history=`."
        )
    grouping = design.random[-1].grouping
    frames = []
    if not design.rows_withheld and group in (labels := grouping.labels()):
        rows = np.flatnonzero(grouping.codes == labels.get_loc(group))
        frames.append(
            pd.DataFrame({name: as_series(column[rows]) for name, column in design.data.items()})
        )
    if history is not None:
        table = Table(history, "history")
        past = pd.DataFrame({name: as_series(table[name]) for name in design.data if name in table})
        past = past.dropna(subset=past.columns.difference(_limit_columns(design)))
        if past.empty:
            raise DataError(
                "`history` has no complete row. Fill in its responses and covariates, or leave it "
                "out; forecast() gives the band of a person of whom nothing is known."
            )
        if all(name in past for name in grouping.columns):
            group, past = _of_one_cluster(grouping, group, past)
        elif frames:
            past = past.assign(**frames[0].iloc[0][grouping.columns])
        frames.append(past)
    if not sum(map(len, frames)):
        design.require_rows()
        raise ArgumentError(
            f"`group` must be a {grouping.name} of the fit, such as "
            f"{listed(grouping.labels(), 3)}, or "
            f"one whose rows are in `history`; it is {group!r}."
        )
    record = pd.concat(frames, ignore_index=True)
    if len(frames) == 2:  # A row that the history restates counts once.
        record = record[~record.duplicated() | (record.index < len(frames[0]))]
    return record, "" if group is None else f" for {grouping.name} {group}"


def _along(design: Design, record: pd.DataFrame, x: str | None) -> tuple[str, dict[str, float]]:
    """Return the column on the horizontal axis, and the pace of those that move with it."""
    clock = design.row_sources.get("time")
    clocks = list(clock.columns.values()) if isinstance(clock, Expression) else []
    numeric = [c for c in design.fixed.columns if not is_categorical(design, c)]
    numeric = list(dict.fromkeys([*clocks, *numeric]))
    if x is None:
        x = min(numeric, key=lambda c: record[c].nunique() < 2, default=None)
    elif x not in clocks:
        x = column_named(design, "x", x)
    if x is None or x not in numeric:
        raise ArgumentError(
            "plot_forecast() needs a numeric variable, such as time, for `x`. Use forecast()."
        )
    if not clocks:
        return x, {}
    moving = paces(design, record, x, numeric)
    if moving.keys().isdisjoint(clocks) and x not in clocks:
        raise ArgumentError(f"A fit with `time` forecasts along it. Use x={clocks[0]!r}.")
    return x, moving


def _grid(times: pd.Series, everyone: pd.Series, until: float | Moment | None) -> pd.Series:
    """Return values from the record's first to where the band ends."""
    if times.dtype.kind in "iu":  # An older file may hold small integers.
        times, everyone = times.astype(float), everyone.astype(float)
    first = times.iloc[0]
    if until is None:
        span = everyone.max() - everyone.min()
        until = max(everyone.max(), times.iloc[-1] + span / 8)
    try:
        if isinstance(first, pd.Timestamp) and not isinstance(until, Real):
            end = pd.Timestamp(until)
            until = end if end.tz else end.tz_localize(first.tz)
        return pd.Series(first + (until - first) * np.linspace(0, 1, 80))
    except (TypeError, ValueError):
        raise ArgumentTypeError(
            f"`until` must be a value of {times.name!r}, such as {times.iloc[-1]}; it is {until!r}."
        ) from None


def _held(design: Design, record: pd.DataFrame, changed: list[str]) -> str:
    """Name the covariates that vary in the record, and that the band takes as they last were."""
    varying = [c for c in design.fixed.columns if c not in changed and record[c].nunique() > 1]
    return f"With {', '.join(varying)} as in the last row" if varying else ""


def forecast_band(
    fits: Sequence[Fit],
    group: Hashable | None,
    x: str | None,
    history: Frame | None,
    until: float | Moment | None,
    back_transform: bool,
    ax: Target | None,
) -> Figure | Target:
    require_joint(fits[0], "plot_forecast")
    design = fits[0].design
    back = way_back(fits[0].design, back_transform)
    record, name = _cluster_rows(design, group, history)
    x, moving = _along(design, record, x)
    is_timed = "time" in design.row_sources
    record = record.sort_values(x)
    everyone = record[x] if design.rows_withheld else as_series(design.data[x])
    if is_clock(column := as_column(record[x])):
        everyone = pd.Series(as_time(as_column(everyone)))
        record[x] = pd.Series(as_time(column)).array
    new = rows_along(record, x, _grid(record[x], everyone, until), moving)
    taus = sorted({fit.tau for fit in fits} | ({0.05, 0.5, 0.95} if len(fits) == 1 else set()))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*outside a spline's range")  # The figure shows it.
        values = forecast(fits, new, record, back_transform, taus, True).to_numpy().T
    canvas = Canvas(1, ax, (6.4, 3.8))
    grid = on_axis(new[x])
    visits = on_axis(record[x])
    last = visits.iloc[-1]
    end_of_data = on_axis(everyone).max()
    ahead = (grid > last if is_timed else grid >= last - (grid[1] - grid[0])).to_numpy()
    (panel,) = canvas.panels
    for k in range(len(taus) // 2):
        panel.fill_between(
            grid[ahead],
            values[k, ahead],
            values[-1 - k, ahead],
            color=COLOURS[0],
            alpha=0.5 / len(taus),
            linewidth=0,
        )
    for tau, curve in zip(taus, values, strict=True):
        panel.plot(grid[ahead], curve[ahead], color=COLOURS[0], linewidth=2 if tau == 0.5 else 0.9)
        if not is_timed:  # In time, the past is the record itself.
            panel.plot(grid, curve, color=COLOURS[0], linewidth=0.7, linestyle=":")
    seen = encode(design, record, response=True).rows
    scatter(panel, visits, back(seen.y), seen.censored, s=28, color="black", zorder=3)
    if not design.rows_withheld and grid.iloc[-1] > end_of_data:
        panel.axvline(end_of_data, color=GREY, linewidth=0.8, linestyle="--")
        panel.annotate(
            "end of the fitted data ",
            (end_of_data, 0.02),
            xycoords=("data", "axes fraction"),
            ha="right",
            fontsize=8,
            color=GREY,
        )
    panel.margins(x=0.07)
    label_ends(panel, grid.iloc[-1], values[:, -1], [ordinal(tau) for tau in taus])
    canvas.label(axis_name(design, x), back.label or design.response.label)
    return canvas.finish(
        f"Centiles of the next response{name}", remark=_held(design, record, [x, *moving])
    )
