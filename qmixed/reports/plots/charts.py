"""A centile chart as clinicians read it."""

from __future__ import annotations

import warnings
from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qmixed.analysis.charts import scores, tables
from qmixed.analysis.charts.rows import read_rows
from qmixed.arrays import Array
from qmixed.design.data.columns import as_column, as_series
from qmixed.design.data.frames import Table
from qmixed.design.data.kinds import Cell, Frame
from qmixed.design.expressions.dates import as_times
from qmixed.design.queries.back_transform import way_back
from qmixed.design.queries.grids import cells_of
from qmixed.exceptions import ArgumentError, DataWarning
from qmixed.fitted.charts.record import ChartRecord
from qmixed.reports.plot_arguments import Target
from qmixed.reports.plots.canvas import (
    COLOURS,
    Canvas,
    Style,
    label_ends,
    literal,
    ordinal,
    scatter,
)
from qmixed.reports.plots.time_spans import axis_name, on_axis

MOST_PANELS = 9


def _label(levels: pd.Index, level: float) -> str:
    if levels.name == "tau":
        return ordinal(level)
    return f"{level:+g} SD".replace("-", "−") if level else "0 SD"


def _people(chart: ChartRecord, rows: pd.DataFrame) -> list[pd.DataFrame]:
    """Split rows into tracks. Those without an id make one of their own."""
    names = chart.design.clusters.columns if chart.design.clusters else []
    tracks = [rows]
    if names and set(names) <= set(rows):
        tracks = [track for _, track in rows.groupby(names, observed=True, dropna=False)]
    return [track.sort_values(chart.age) if chart.age else track for track in tracks]


class Panel:
    """The curves for one combination of levels, and the people who are drawn on them."""

    def __init__(
        self, chart: ChartRecord, cell: Cell, rows: pd.DataFrame | None, back_transform: bool
    ) -> None:
        self.chart = chart
        self.cell = cell
        self.back = way_back(chart.design, back_transform)
        self.tracks = [] if rows is None or rows.empty else _people(chart, rows)
        self.has_moved_points = False
        self.follows: list[str] = []

    def covariates(self, ages: pd.Series) -> pd.DataFrame:
        """Other measurements follow age: as one person's did, or else as they usually do."""
        chart = self.chart
        new = pd.DataFrame(
            {name: [value] * len(ages) for name, value in self.cell.items()}, range(len(ages))
        )
        if not chart.age:
            return new
        new[chart.age] = ages.array
        self.follows = list(usual := tables.usual_values(chart, ages))
        new = new.assign(**usual)
        if len(self.tracks) == 1 and usual:
            visits = self.tracks[0].groupby(chart.age)[self.follows].mean()
            at, wanted = (as_times(chart.age, as_column(x)) for x in (visits.index, ages))
            for name, there in tables.usual_values(chart, visits.index.to_series()).items():
                new[name] += np.interp(wanted, at, visits[name] - there)
        return new

    def draw_curves(self, panel: Axes, levels: pd.Index) -> tuple[float, Array]:
        """Return where the curves end, and their heights there."""
        chart = self.chart
        ages = tables.ages_across(chart, 300) if chart.age else pd.Series([0.0, 1.0])
        if chart.age and len(self.tracks) == 1:  # The curves bend where his covariates do.
            ages = pd.concat([ages, self.tracks[0][chart.age]]).sort_values(ignore_index=True)
        curves = self.back(scores.predict(chart, self.covariates(ages), levels).to_numpy().T)
        if chart.age and chart.reach is not None:
            curves = np.where(
                chart.reach.in_gap(as_times(chart.age, as_column(ages))), np.nan, curves
            )
        x = on_axis(ages)
        for k in range(len(levels) // 2):
            panel.fill_between(
                x, curves[k], curves[-1 - k], color=COLOURS[0], alpha=0.05, linewidth=0
            )
        middle = np.flatnonzero(scores.normal_scores(levels) == 0)
        for k, (level, curve) in enumerate(zip(levels, curves, strict=True)):
            is_dashed = min(k, len(levels) - 1 - k) % 2 == 1 and k not in middle
            look: Style = {
                "linewidth": 1.8 if k in middle else 0.9,
                "linestyle": "--" if is_dashed else "-",
            }
            panel.plot(x, curve, color=COLOURS[0], label=_label(levels, level), **look)
        panel.minorticks_on()
        panel.grid(which="major", color="#cccccc", linewidth=0.6)
        panel.grid(which="minor", color="#eeeeee", linewidth=0.4)
        panel.set_axisbelow(True)
        return x.iloc[-1], curves[:, -1]

    def _heights(self, track: pd.DataFrame, ages: pd.Series) -> tuple[Array, Array | None]:
        """A row whose covariates are not the curves' stands at the same centile of those."""
        chart = self.chart
        (own, own_sites), (drawn, sites) = (
            read_rows(chart, track, True),
            read_rows(chart, self.covariates(ages)),
        )
        y = own.rows.y.copy()
        is_moved = ~np.isclose(own.rows.X, drawn.rows.X).all(axis=0) | (own_sites != sites)
        z = chart.curves.scores(own.rows.X, y, own_sites)
        for row in np.flatnonzero(is_moved):
            site = None if sites is None else sites[[row]]
            y[row] = chart.curves.values_at(
                drawn.rows.X[:, [row]], z[[row]].clip(-8, 8), site
            ).item()
        self.has_moved_points |= bool(is_moved.any())
        return self.back(y), own.rows.censored

    def draw_tracks(self, panel: Axes) -> None:
        for track in self.tracks:
            spaced = pd.Series(np.arange(1, len(track) + 1) / (len(track) + 1))
            ages = track[self.chart.age] if self.chart.age else spaced
            heights, side = self._heights(track, ages)
            if self.chart.age:
                panel.plot(on_axis(ages), heights, color="black", linewidth=1.2, zorder=3)
            scatter(panel, on_axis(ages), heights, side, s=24, color="black", zorder=4)


def _cells(chart: ChartRecord, rows: pd.DataFrame | None) -> tuple[list[Cell], list[str]]:
    """Return the covariates of each panel, and the factors by which the panels differ."""
    settings: dict[str, list[Hashable]] = dict(chart.covariates)
    factors = [name for name, values in settings.items() if len(values) > 1]
    if rows is not None and len(rows):
        sites = chart.design.by.columns if chart.design.by else []
        factors += [
            name
            for name in sites
            if name in rows and rows[name].nunique(dropna=False) == 1 == rows[name].nunique()
        ]
        settings = {name: [rows[name].median()] for name in settings if name not in factors}
        settings |= {name: rows[name].unique().tolist() for name in factors}
    cells = cells_of(settings)
    if len(cells) > MOST_PANELS:
        raise ArgumentError(
            f"The chart has {len(cells)} combinations of covariates, too many for one figure. Give "
            "`newdata` with a child of the kind that you want."
        )
    return cells, factors


def _complete_rows(chart: ChartRecord, newdata: Frame) -> pd.DataFrame:
    """Read the rows as `centile` does, with its errors and its warnings."""
    complete = read_rows(chart, newdata, response=True).encoded.complete
    table = Table(newdata, "newdata", chart.design.data)
    columns = {name: as_series(table[name]) for name in chart.design.data if name in table}
    return pd.DataFrame(columns).iloc[complete]


def chart_figure(
    chart: ChartRecord,
    newdata: Frame | None,
    levels: pd.Index,
    back_transform: bool,
    ax: Target | None,
) -> Figure | Target:
    design = chart.design
    rows = None if newdata is None else _complete_rows(chart, newdata)
    cells, factors = _cells(chart, rows)
    levels = levels.sort_values()
    canvas = Canvas(len(cells), ax, (5.2, 4.8), share=True)
    ends = []
    remarks = dict[str, None]()
    for panel, cell in zip(canvas.panels, cells, strict=True):
        inside = (
            None
            if rows is None
            else rows[(rows[factors] == [cell[name] for name in factors]).all(axis=1)]
        )
        drawing = Panel(chart, cell, inside, back_transform)
        with warnings.catch_warnings():  # One sex's rows may stop short of the other's.
            warnings.simplefilter("ignore", DataWarning)
            ends.append(drawing.draw_curves(panel, levels))
            drawing.draw_tracks(panel)
        title = ", ".join(
            f"{name} = {f'{v:.4g}' if isinstance(v, float) else v}"
            for name, v in cell.items()
            if name not in drawing.follows
        )
        panel.set_title(literal(title, 44), fontsize="medium")
        if drawing.follows:
            whose = "this person's" if len(drawing.tracks) == 1 else "the usual"
            remarks[f"Curves for {whose} {', '.join(drawing.follows)} at each {chart.age}"] = None
        if drawing.has_moved_points:
            remarks["Points are moved to their own centiles on these curves"] = None
    for panel, (x, heights) in zip(canvas.panels, ends, strict=True):
        panel.margins(x=0.07 if levels.name == "tau" else 0.1)
        label_ends(panel, x, heights, [_label(levels, level) for level in levels])
        if not chart.age:
            panel.set_xticks([])
            panel.set_xticks([], minor=True)
    canvas.label(
        axis_name(design, chart.age) if chart.age else "",
        way_back(design, back_transform).label or design.response.label,
    )
    return canvas.finish(remark="\n".join(remarks))
