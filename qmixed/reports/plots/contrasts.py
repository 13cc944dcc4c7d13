"""The differences between a factor's levels, across the quantiles or along a variable."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator, StrMethodFormatter
from numpy.typing import ArrayLike

from qmixed.analysis.contrasts import RATIOS, Reference, contrasts
from qmixed.analysis.questions import Imputations
from qmixed.design.data.columns import as_labels, as_series
from qmixed.design.data.kinds import Names
from qmixed.design.matrices.design import Design
from qmixed.design.queries.back_transform import way_back
from qmixed.design.queries.grids import as_names, column_named, is_categorical, read_at
from qmixed.exceptions import ArgumentError
from qmixed.reports.plot_arguments import Target
from qmixed.reports.plots.canvas import (
    COLOURS,
    GREY,
    Canvas,
    Style,
    level_ticks,
    literal,
    restyled,
    tau_styles,
)
from qmixed.reports.plots.time_spans import axis_name, on_axis

MOST_BARS = 12  # Beyond that many places, intervals are drawn as a band.
MOST_PANELS = 16


def _places(design: Design, x: str) -> list[Hashable]:
    """Return the values of x if it has few, as visits do, and otherwise a grid over its range."""
    values = as_labels(design.data[x]).in_use().levels
    if is_categorical(design, x) or len(values) <= MOST_BARS:
        return values
    column = as_series(design.data[x])
    low, high = column.min(), column.max()
    return pd.Series(low + (high - low) * np.linspace(0, 1, 25)).clip(low, high).tolist()


def _draw(panel: Axes, across: pd.Series, rows: pd.DataFrame, style: Style, shift: float) -> None:
    """Draw estimates with their intervals. Bars are moved aside by a share of the least gap."""
    if len(rows) > MOST_BARS:
        panel.plot(across, rows["estimate"], **restyled(style, marker="none"))
        shade: Style = {"color": style["color"], "alpha": 0.15, "linewidth": 0}
        panel.fill_between(across, rows["conf_low"], rows["conf_high"], **shade)
        return
    if shift:
        across = across + shift * (across.diff().abs().min() if len(rows) > 1 else 1)
    panel.plot(across, rows["estimate"], markersize=4, linewidth=1.2, **style)
    panel.vlines(across, rows["conf_low"], rows["conf_high"], color=style["color"], linewidth=1.2)


def _across_tau(panel: Axes, rows: pd.DataFrame) -> None:
    rows = rows.sort_values("tau")
    _draw(panel, rows["tau"], rows, {"color": COLOURS[0], "marker": "o"}, 0)
    if len(rows) <= 5:
        panel.set_xticks(rows["tau"], [f"{tau:g}" for tau in rows["tau"]])


def _along(
    panel: Axes, rows: pd.DataFrame, x: str, categorical: bool, styles: Sequence[Style]
) -> None:
    by_tau = [at_tau for _, at_tau in rows.groupby("tau", sort=False)]
    for k, (at_tau, style) in enumerate(zip(by_tau, styles, strict=True)):
        if categorical:
            across = pd.Series(np.arange(len(at_tau)))
        else:
            at_tau = at_tau.sort_values(x)
            across = on_axis(at_tau[x])
        _draw(panel, across, at_tau, style, 0.3 * (k - (len(styles) - 1) / 2) / len(styles))
    if categorical:
        level_ticks(panel, by_tau[0][x].tolist())
    elif len(by_tau[0]) <= 8 and rows[x].dtype.kind in "iuf":
        panel.set_xticks(by_tau[0][x], [f"{value:.3g}" for value in by_tau[0][x]])


def _as_ratio_axis(panel: Axes) -> None:
    panel.set_yscale("log")
    panel.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    low, high = panel.get_ylim()
    if high < 20 * low:  # Powers of ten would leave it with a single tick.
        panel.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        panel.yaxis.set_minor_locator(NullLocator())


def contrast_figure(
    by_tau: Sequence[Imputations],
    factor: Names,
    x: str | None,
    at: Mapping[str, ArrayLike] | None,
    control: Reference | None,
    adjust: str | None,
    alpha: float,
    back_transform: bool,
    ax: Target | None,
) -> Figure | Target:
    design = by_tau[0][0].design
    design.require_rows()
    settings: dict[str, Any] = read_at(design, at)
    if x is not None:
        x = column_named(design, "x", x)
        settings = {x: _places(design, x)} | settings
    options = control, adjust, alpha, back_transform
    _, table = contrasts(by_tau, factor, None, settings, *options, with_tau=True)
    held = [name for name in settings if name != x and name in table]
    panels = table.groupby(["contrast", *held], sort=False)
    if len(panels) > MOST_PANELS:
        raise ArgumentError(
            f"That makes {len(panels)} panels. Compare with a `control`, or choose levels in `at`."
        )
    is_ratio = table.attrs["note"].startswith(RATIOS)
    canvas = Canvas(len(panels), ax, (4.2, 3.4), share=True)
    for panel, ((name, *values), rows) in zip(canvas.panels, panels, strict=True):
        if x is None:
            _across_tau(panel, rows)
        else:
            styles = tau_styles([fits[0] for fits in by_tau])
            _along(panel, rows, x, is_categorical(design, x), styles)
        panel.axhline(float(is_ratio), color=GREY, linewidth=0.8, linestyle=":")
        where = (f"{variable} = {value}" for variable, value in zip(held, values, strict=True))
        panel.set_title(literal(", ".join([name, *where]), 40), fontsize="medium")
    for panel in canvas.panels if is_ratio else ():
        _as_ratio_axis(panel)
    response = way_back(design, back_transform).label or design.response.label
    if by_tau[0][0].estimator.counts and not back_transform:
        response = f"log({response})"
    measure = f"Ratio of {response}" if is_ratio else f"Difference in {response}"
    canvas.label("Quantile level τ" if x is None else axis_name(design, x), measure)
    title = f"Effect of {', '.join(as_names(factor))}, with {100 * (1 - alpha):g}% intervals"
    if table["contrast"].nunique() > 1 and adjust != "none":
        title += ", adjusted for the comparisons"
    return canvas.finish(title, legend=x is not None)
