"""A centile chart in words: what was chosen, and where it fits badly."""

from __future__ import annotations

import warnings
from math import prod

import numpy as np
import pandas as pd

from qmixed.analysis.charts.scores import interval
from qmixed.design.queries.back_transform import own_units
from qmixed.design.queries.grids import cells_of
from qmixed.estimators.chart.law import Law
from qmixed.exceptions import DataWarning
from qmixed.fitted.charts.record import ChartRecord
from qmixed.reports.document import Block, Summary, number
from qmixed.reports.lines import rows_line

MOST_CELLS = 6
_AXES = {1.0: "{} as it is", 0.5: "the square root of {}, which stretches the early part"}


def _scale_in_words(chart: ChartRecord) -> str:
    label = chart.design.response.label
    curves = chart.curves
    if not curves.scale.logarithmic:
        return f"{label} as it is, with its skew fitted"
    if curves.scale.origin:
        label = f"{label} + {-curves.scale.origin:.3g}"
    power = curves.by_parameter.power.item()
    return f"{label} to the power {power:.2f} (0 is the logarithm)"


def _tails_in_words(chart: ChartRecord) -> str:
    tails = np.exp(chart.curves.by_parameter.log_tails.item())
    if abs(tails - 1) < 0.08:
        return "close to normal on that scale"
    return f"{'heavier' if tails < 1 else 'lighter'} than normal on that scale"


def _values_in_words(chart: ChartRecord) -> str:
    values = chart.values
    words = [f"in steps of {values.step:g}"] if values.step else []
    for side, bound in zip(("at least", "at most"), values.bounds, strict=True):
        if np.isfinite(bound):
            words.append(f"{side} {own_units(chart.design)[0](np.array([bound]))[0]:g}")
    return ", ".join(words)


def _sites_in_words(chart: ChartRecord) -> str:
    sites = chart.curves.sites
    if sites is None or chart.design.by is None:
        return ""
    centre, spread = np.sqrt(sites.variance[-1])
    within = np.exp(chart.curves.by_parameter.log_spread[0])
    return (
        f"{len(sites.labels)} {chart.design.by.name}; a new one's centre has an SD of "
        f"{centre / within:.2f} in z, and its spread one of {spread:.0%}"
    )


def _curve_rows(chart: ChartRecord) -> dict[str, str]:
    if not chart.age:
        return {}
    low, high = (f"{age:.4g}" if isinstance(age, float) else str(age) for age in chart.ages)
    axis = _AXES.get(
        chart.axis_power, f"{{}} to the power {chart.axis_power:g}, which stretches the early part"
    )
    edf = Law(*chart.curves.edf)
    return {
        "Range": f"{chart.age} from {low} to {high}",
        "Axis": axis.format(chart.age),
        "Smoothness": f"{edf.centre:.1f} degrees of freedom for the centre, {edf.log_spread:.1f} "
        f"for the spread and {edf.skew:.1f} for the skew",
    }


def _limits_block(chart: ChartRecord) -> Block:
    """A chart without curves is a few numbers, so its summary gives them."""
    cells = cells_of(chart.covariates)
    new = pd.DataFrame(cells)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        tables = interval(chart, new, chart.taus, 0.1, False)
    rows = [
        [
            ", ".join([*(f"{name} = {level}" for name, level in cell.items()), f"{100 * tau:g}%"]),
            *(number(table.iloc[k][column]) for column in ("prediction", "lower", "upper")),
        ]
        for k, cell in enumerate(cells)
        for tau, table in tables.items()
    ]
    return Block("Centiles, with 90% confidence intervals", rows, ["", "Estimate", "[5%", "95%]"])


def summarise_chart(chart: ChartRecord) -> Summary:
    design = chart.design
    weights = "counts of copies" if design.weights_are_copies else "sampling weights"
    lines = {
        "Formula": design.formula,
        "Rows": rows_line(design),
        "Groups": f"{design.clusters.n_levels} {design.clusters.name}" if design.clusters else "",
        "Sites": _sites_in_words(chart),
        "Weights": "" if design.weights is None else weights,
        "Values": _values_in_words(chart),
        "Centiles": ", ".join(f"{100 * tau:g}" for tau in chart.taus),
        "Scale": _scale_in_words(chart),
        "Tails": _tails_in_words(chart),
        **_curve_rows(chart),
        "Converged": "yes" if chart.converged else "NO",
    }
    blocks = [Block("", [[name, words] for name, words in lines.items() if words])]
    if not chart.age and prod(map(len, chart.covariates.values())) <= MOST_CELLS:
        blocks.append(_limits_block(chart))
    return Summary("Centile chart", blocks, [*chart.notes, *design.notes])
