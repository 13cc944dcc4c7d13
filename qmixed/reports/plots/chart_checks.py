"""The diagnostics of a centile chart."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtr, ndtri

from qmixed.analysis.charts import parts
from qmixed.analysis.charts.parts import Part
from qmixed.arrays import Array
from qmixed.estimators.bandwidth import normal_density
from qmixed.fitted.charts.record import ChartRecord
from qmixed.reports.plot_arguments import Target
from qmixed.reports.plots.canvas import COLOURS, GREY, Canvas, level_ticks, literal, some_rows

ROWS_FOR_A_WORM = 100
MOST_WORMS = 11


def _worm(panel: Axes, z: Array, weights: Array) -> None:
    """Draw a Q–Q plot less its diagonal, with the band in which 95% of a right law's points lie."""
    order = np.argsort(z)
    weights = weights[order]
    expected = ndtri((np.cumsum(weights) - weights / 2) / weights.sum())
    shown = some_rows(np.arange(len(z)))
    panel.scatter(expected[shown], (z[order] - expected)[shown], s=6, color=COLOURS[0], linewidth=0)
    grid = np.linspace(-3.5, 3.5, 71)
    half = 1.96 * np.sqrt(ndtr(grid) * ndtr(-grid) / len(z)) / normal_density(grid)
    panel.fill_between(grid, -half, half, color=GREY, alpha=0.2, linewidth=0)
    panel.axhline(0, color=GREY, linewidth=0.8, linestyle=":")
    reach = max(0.5, 12 / np.sqrt(len(z)))
    panel.set(ylim=(-reach, reach), xlabel="Expected z", ylabel="Observed less expected")


def _worm_parts(chart: ChartRecord) -> list[Part]:
    """Split the rows by the levels of the chart's factors, as many as fit, and then by age."""
    wholes: list[Part] = []
    for factor in parts.factors_of(chart):
        if len(wholes) + len(levels := parts.levels(chart, factor)) <= MOST_WORMS:
            wholes += levels
    wholes = wholes or [Part(np.arange(chart.design.n_rows))]
    most = min(MOST_WORMS // len(wholes), 3 if len(wholes) > 1 else parts.MOST_BANDS)
    return [
        band
        for whole in wholes
        for band in parts.bands(
            chart, whole, chart.age, min(len(whole.rows) // ROWS_FOR_A_WORM, most)
        )
    ]


def chart_diagnostics(chart: ChartRecord, ax: Target | None) -> Figure | Target:
    design = chart.design
    z = parts.fitted_scores(chart)
    weights = np.ones(len(z)) if design.weights is None else design.weights
    shown = _worm_parts(chart)
    names = [parts.name_of(chart, part) for part in shown]
    canvas = Canvas(len(shown) + 1, ax, (3.4, 2.8))
    for panel, part, name in zip(canvas.panels, shown, names, strict=False):
        _worm(panel, z[part.rows], weights[part.rows])
        panel.set_title(literal(f"Worm: {name}", 34), fontsize="medium")
    panel = canvas.panels[-1]
    shares, errors = np.transpose([parts.shares_below(chart, z, part) for part in shown], (1, 2, 0))
    for tau, share, error in zip(chart.taus, shares, errors, strict=True):
        panel.errorbar(
            range(len(shown)),
            share,
            1.96 * error,
            color=COLOURS[0],
            marker="o",
            markersize=3,
            linewidth=0.8,
        )
        panel.axhline(tau, color=GREY, linewidth=0.7, linestyle=":")
    level_ticks(panel, range(1, len(shown) + 1))
    panel.set(xlabel="Part, in the order of the worms", ylabel="Share below the curve")
    panel.set_title("Calibration (dotted: τ)", fontsize="medium")
    return canvas.finish()
