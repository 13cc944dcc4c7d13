"""Effects on a population's quantiles, and the arms' adjusted distributions."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter

from qmixed.analysis import population
from qmixed.analysis.population import Records
from qmixed.blas import serial_blas
from qmixed.estimators.population.fit import distributions
from qmixed.exceptions import ArgumentError
from qmixed.reports.plot_arguments import Target
from qmixed.reports.plots.canvas import (
    COLOURS,
    DASHES,
    GREY,
    MARKERS,
    Canvas,
    Style,
    level_ticks,
    literal,
)
from qmixed.reports.plots.time_spans import on_axis


def _look(k: int, label: str) -> Style:
    k %= len(COLOURS)
    return {"color": COLOURS[k], "linestyle": DASHES[k], "label": literal(label)}


def _line(panel: Axes, x: pd.Series, rows: pd.DataFrame, k: int, label: str) -> None:
    reach = [rows["estimate"] - rows["conf_low"], rows["conf_high"] - rows["estimate"]]
    marker = MARKERS[k % len(MARKERS)]
    panel.errorbar(
        x, rows["estimate"], reach, **_look(k, label), marker=marker, markersize=4, elinewidth=0.9
    )


def effects_figure(records: Records, alpha: float, ax: Target | None) -> Figure | Target:
    question = records[0].question
    table = population.effects(records, alpha)
    panels = list(table.groupby("contrast", sort=False)) if question.levels else [("", table)]
    canvas = Canvas(len(panels), ax, (4.2, 3.4), share=True)
    x = on_axis(pd.Series(question.visits))
    is_labelled = x.dtype.kind not in "iufM"
    if is_labelled:
        x = pd.Series(range(len(x)))
    for panel, (name, rows) in zip(canvas.panels, panels, strict=True):
        panel.axhline(int(question.is_ratio), color=GREY, linewidth=0.8, linestyle=":")
        if not question.time:
            _line(panel, rows.sort_values("tau")["tau"], rows.sort_values("tau"), 0, "")
        for k, (tau, of_tau) in enumerate(rows.groupby("tau") if question.time else ()):
            aside = (x.max() - x.min()) * 0.015 * (k - (len(question.taus) - 1) / 2)
            _line(panel, x + aside, of_tau, k, f"τ = {tau:g}")
        if question.time and is_labelled:
            level_ticks(panel, question.visits)
        if question.is_ratio:
            panel.set_yscale("log")
            panel.yaxis.set_major_formatter(FormatStrFormatter("%g"))
            panel.yaxis.set_minor_formatter(FormatStrFormatter("%g"))
        panel.set_title(literal(name, 40), fontsize="medium")
    kind = "Ratio" if question.is_ratio else "Difference"
    per = "" if question.levels else f" for each unit of {question.variable}"
    canvas.label(question.time or "Quantile level τ", f"{kind} of {question.response}{per}")
    title = f"Effects on the population's quantiles, with {100 - 100 * alpha:g}% intervals"
    return canvas.finish(title, legend=bool(question.time))


def distributions_figure(records: Records, ax: Target | None) -> Figure | Target:
    question = records[0].question
    if not question.levels:
        raise ArgumentError(
            f"{question.variable!r} is a measurement, so it has no arms to draw. Use plot()."
        )
    with serial_blas, np.errstate(all="ignore"):
        by_record = [distributions(record.rows()) for record in records]
    canvas = Canvas(len(question.visits), ax, (4.0, 3.2), share=True)
    for panel, visit, curves in zip(
        canvas.panels, question.visits, zip(*by_record, strict=True), strict=True
    ):
        values = curves[0][0]
        x = np.exp(values) if question.is_ratio else values
        for k, level in enumerate(question.levels):
            shares = np.mean([np.interp(values, at, of_arms[k]) for at, of_arms in curves], axis=0)
            panel.step(x, shares, where="post", **_look(k, f"{question.variable} = {level}"))
        for tau in question.taus:
            panel.axhline(tau, color=GREY, linewidth=0.6, linestyle=":")
        panel.set_ylim(0, 1)
        panel.set_title(
            literal(f"{question.time} = {visit}" if question.time else ""), fontsize="medium"
        )
    canvas.label(question.response, "Share of everybody at or below")
    return canvas.finish(f"Had everybody had each level of {question.variable}", legend=True)
