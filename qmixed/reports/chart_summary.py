"""A centile chart in words: what was chosen, and where it fits badly."""

from __future__ import annotations

import numpy as np

from qmixed.estimators.chart.law import Law
from qmixed.fitted.chart import ChartRecord
from qmixed.reports.document import Block, Summary
from qmixed.reports.lines import rows_line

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


def summarise_chart(chart: ChartRecord) -> Summary:
    design = chart.design
    low, high = (f"{age:.4g}" if isinstance(age, float) else str(age) for age in chart.ages)
    axis = _AXES.get(
        chart.axis_power, f"{{}} to the power {chart.axis_power:g}, which stretches the early part"
    )
    edf = Law(*chart.curves.edf)
    rows = [["Formula", design.formula], ["Rows", rows_line(design)]]
    if design.clusters:
        rows.append(["Groups", f"{design.clusters.n_levels} {design.clusters.name}"])
    if design.weights is not None:
        rows.append(
            ["Weights", "counts of copies" if design.weights_are_copies else "sampling weights"]
        )
    rows += [
        ["Range", f"{chart.age} from {low} to {high}"],
        ["Centiles", ", ".join(f"{100 * tau:g}" for tau in chart.taus)],
        ["Axis", axis.format(chart.age)],
        ["Scale", _scale_in_words(chart)],
        ["Tails", _tails_in_words(chart)],
        [
            "Smoothness",
            f"{edf.centre:.1f} degrees of freedom for the centre, {edf.log_spread:.1f} for the "
            f"spread and {edf.skew:.1f} for the skew",
        ],
        ["Converged", "yes" if chart.converged else "NO"],
    ]
    return Summary("Centile chart", [Block("", rows)], [*chart.notes, *design.notes])
