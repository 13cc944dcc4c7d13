"""A centile chart as clinicians read it, and its diagnostics."""

from __future__ import annotations

import warnings
from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtr, ndtri

from qmixed.analysis.findings.charts import band_name, fitted_scores, shares_below
from qmixed.analysis.forecasting import charts
from qmixed.arrays import Array
from qmixed.design.data.frames import Table
from qmixed.design.data.kinds import Cell, Frame
from qmixed.design.matrices.new_data import encode
from qmixed.design.queries.back_transform import way_back
from qmixed.design.queries.grids import cells_of
from qmixed.estimators.bandwidth import normal_density
from qmixed.exceptions import ArgumentError, DataWarning
from qmixed.fitted.chart import ChartRecord
from qmixed.reports.plot_arguments import Target
from qmixed.reports.plots.canvas import (
    COLOURS,
    GREY,
    Canvas,
    Style,
    label_ends,
    level_ticks,
    literal,
    ordinal,
    scatter,
    some_rows,
)
from qmixed.reports.plots.time_spans import axis_name, on_axis

MOST_PANELS = 9


def _draw_curves(panel: Axes, chart: ChartRecord, cell: Cell, back_transform: bool) -> Array:
    """Draw the curves, and return their last heights."""
    ages = charts.ages_across(chart, 300)
    taus = sorted(chart.taus)
    with warnings.catch_warnings():  # One sex's rows may stop short of the other's.
        warnings.simplefilter("ignore", DataWarning)
        new = pd.DataFrame({chart.age: ages, **cell})
        curves = charts.predict(chart, new, taus, back_transform).to_numpy().T
    ages = on_axis(ages)
    for k in range(len(taus) // 2):
        panel.fill_between(
            ages, curves[k], curves[-1 - k], color=COLOURS[0], alpha=0.05, linewidth=0
        )
    for k, (tau, curve) in enumerate(zip(taus, curves, strict=True)):
        is_dashed = min(k, len(taus) - 1 - k) % 2 == 1 and tau != 0.5
        look: Style = {
            "linewidth": 1.8 if tau == 0.5 else 0.9,
            "linestyle": "--" if is_dashed else "-",
        }
        panel.plot(ages, curve, color=COLOURS[0], label=ordinal(tau), **look)
    panel.minorticks_on()
    panel.grid(which="major", color="#cccccc", linewidth=0.6)
    panel.grid(which="minor", color="#eeeeee", linewidth=0.4)
    panel.set_axisbelow(True)
    return curves[:, -1]


def _draw_tracks(panel: Axes, chart: ChartRecord, rows: pd.DataFrame, back_transform: bool) -> None:
    design = chart.design
    names = design.clusters.columns if design.clusters else []
    tracks = [rows]
    if names and set(names) <= set(rows):  # Rows without an id make a track of their own.
        tracks = [track for _, track in rows.groupby(names, observed=True, dropna=False)]
    for track in tracks:
        track = track.sort_values(chart.age)
        encoded = encode(design, track, response=True)
        ages = on_axis(track[chart.age].iloc[encoded.complete])
        values = way_back(design, back_transform)(encoded.rows.y)
        panel.plot(ages, values, color="black", linewidth=1.2, zorder=3)
        scatter(panel, ages, values, encoded.rows.censored, s=24, color="black", zorder=4)


def _cells(chart: ChartRecord, child: pd.DataFrame | None) -> list[Cell]:
    """Return the covariates of each panel. A child is drawn on the curves for its own."""
    settings: dict[str, list[Hashable]] = dict(chart.covariates)
    for name, values in chart.covariates.items():
        if child is not None and len(values) == 1:
            settings[name] = [child[name].median()]
        elif child is not None:
            settings[name] = child[name].dropna().unique().tolist()
    cells = cells_of(settings)
    if len(cells) > MOST_PANELS:
        raise ArgumentError(
            f"The chart has {len(cells)} combinations of covariates, too many for one figure. Give "
            "`newdata` with a child of the kind that you want."
        )
    return cells


def chart_figure(
    chart: ChartRecord, newdata: Frame | None, back_transform: bool, ax: Target | None
) -> Figure | Target:
    design = chart.design
    child = None
    if newdata is not None:
        encode(design, newdata, response=True)  # Its errors name what is missing.
        child = Table(newdata, "newdata", design.data).frame()
    cells = _cells(chart, child)
    canvas = Canvas(len(cells), ax, (5.2, 4.8), share=True)
    ends = []
    for panel, cell in zip(canvas.panels, cells, strict=True):
        ends.append(_draw_curves(panel, chart, cell, back_transform))
        factors = [name for name in cell if len(chart.covariates[name]) > 1]
        if child is not None:
            in_panel = (child[factors] == [cell[name] for name in factors]).all(axis=1)
            _draw_tracks(panel, chart, child[in_panel], back_transform)
        title = ", ".join(
            f"{name} = {f'{v:.4g}' if isinstance(v, float) else v}" for name, v in cell.items()
        )
        panel.set_title(literal(title, 44), fontsize="medium")
    for panel, heights in zip(canvas.panels, ends, strict=True):
        panel.margins(x=0.07)
        label_ends(
            panel,
            on_axis(charts.ages_across(chart, 2)).iloc[-1],
            heights,
            [ordinal(tau) for tau in sorted(chart.taus)],
        )
    canvas.label(
        axis_name(design, chart.age),
        way_back(design, back_transform).label or design.response.label,
    )
    return canvas.finish()


def _worm(panel: Axes, rows: pd.DataFrame) -> None:
    """Draw a Q–Q plot less its diagonal, with the band in which 95% of a right law's points lie."""
    rows = rows.sort_values("z")
    weights = rows["weight"].to_numpy()
    expected = ndtri((np.cumsum(weights) - weights / 2) / weights.sum())
    shown = some_rows(np.arange(len(rows)))
    gaps = rows["z"].to_numpy() - expected
    panel.scatter(expected[shown], gaps[shown], s=6, color=COLOURS[0], linewidth=0)
    grid = np.linspace(-3.5, 3.5, 71)
    half = 1.96 * np.sqrt(ndtr(grid) * ndtr(-grid) / len(rows)) / normal_density(grid)
    panel.fill_between(grid, -half, half, color=GREY, alpha=0.2, linewidth=0)
    panel.axhline(0, color=GREY, linewidth=0.8, linestyle=":")
    reach = max(0.5, 12 / np.sqrt(len(rows)))
    panel.set(ylim=(-reach, reach), xlabel="Expected z", ylabel="Observed less expected")


def chart_diagnostics(chart: ChartRecord, ax: Target | None) -> Figure | Target:
    scores = fitted_scores(chart)
    bands = [rows for _, rows in scores.groupby("band")]
    canvas = Canvas(len(bands) + 1, ax, (3.4, 2.8))
    for panel, rows in zip(canvas.panels, bands, strict=False):
        _worm(panel, rows)
        panel.set_title(literal(f"Worm: {chart.age} {band_name(rows)}", 34), fontsize="medium")
    panel = canvas.panels[-1]
    table = shares_below(chart, scores)
    for tau, rows in table.groupby("tau"):
        panel.errorbar(
            rows["band"],
            rows["share"],
            1.96 * rows["se"],
            color=COLOURS[0],
            marker="o",
            markersize=3,
            linewidth=0.8,
        )
        panel.axhline(tau, color=GREY, linewidth=0.7, linestyle=":")
    level_ticks(panel, table["ages"].unique().tolist())
    panel.set(xlabel=literal(chart.age, 36), ylabel="Share below the curve")
    panel.set_title("Calibration (dotted: τ)", fontsize="medium")
    return canvas.finish()
