"""Fitted quantiles over the data, overall or cluster by cluster."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qmixed.analysis.prediction import (
    chosen_factors,
    encode_rows,
    linear_predictor,
    predict_each,
)
from qmixed.analysis.prediction_intervals import interval
from qmixed.arrays import Array
from qmixed.design.data.columns import as_labels, as_series
from qmixed.design.data.kinds import Cell, Frame, Level
from qmixed.design.matrices.design import Design
from qmixed.design.queries.back_transform import way_back
from qmixed.design.queries.grids import column_named, is_categorical, levels_of, typical_value
from qmixed.exceptions import ArgumentError, check_option, listed
from qmixed.fitted.fit import Fit, with_default_errors
from qmixed.randomness import stream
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
    restyled,
    scatter,
    some_rows,
    tau_styles,
)
from qmixed.reports.plots.time_spans import axis_name, on_axis

BAND = "95% band"
Across: TypeAlias = pd.Series | Array  # places on the horizontal axis


class Panel(NamedTuple):
    title: str
    rows: Array
    values: Cell  # that it fixes


def default_x(design: Design, x: str | None) -> str | None:
    if x is not None:
        return column_named(design, "x", x)
    return min(design.fixed.columns, key=lambda name: is_categorical(design, name), default=None)


def _cluster_panels(design: Design, factor: int, groups: Any, x: str) -> list[Panel]:
    grouping = design.random[factor].grouping
    labels = grouping.labels()
    if groups is None or isinstance(groups, int):
        count = groups if groups else 12
        chosen = np.arange(min(count, len(labels)))
    elif ((chosen := labels.get_indexer(list(np.ravel(groups)))) < 0).any():
        raise ArgumentError(
            f"`groups` must be labels of {grouping.name!r}, such as {listed(labels, 3)}."
        )
    panels = []
    for code in chosen:
        rows = np.flatnonzero(grouping.codes == code)
        columns = {
            name: as_series(column[rows]) for name, column in design.data.items() if name != x
        }
        fixed = {
            name: values.sort_values().iloc[len(rows) // 2] for name, values in columns.items()
        }
        fixed |= {
            name: columns[name].iloc[0]
            for part in design.random
            for name in part.grouping.columns
            if name != x
        }
        panels.append(Panel(f"{grouping.name} {labels[code]}", rows, fixed))
    return panels


def _level_panels(design: Design, by: str | None) -> list[Panel]:
    if by is None:
        return [Panel("", np.arange(design.n_rows), {})]
    labels = as_labels(design.data[by]).in_use()
    return [
        Panel(f"{by} = {level}", np.flatnonzero(labels.codes == k), {by: level})
        for k, level in enumerate(levels_of(design, by))
    ]


def _points(fits: Sequence[Fit], rows: Array, held: Cell, level: Level, used: list[int]) -> Array:
    """Move rows to where they would lie at the panel's values, with only the panel's effects."""
    design = fits[0].design
    ordered = sorted(fits, key=lambda fit: fit.tau)
    central = min(fits, key=lambda fit: abs(fit.tau - 0.5))
    y = design.y[rows]
    observed = {name: as_series(column[rows]) for name, column in design.data.items()}
    moved = observed | {name: pd.Series([value] * len(rows)) for name, value in held.items()}
    every = list(range(len(design.random))) if level != "marginal" else []

    def quantile(
        fit: Fit, data: Frame, level: Level = 0, factors: Sequence[int] = (), kind: str = "blp"
    ) -> Array:
        encoded = encode_rows(fit, data, level, list(factors))
        return linear_predictor(fit, encoded.rows, level, list(factors), kind)

    # The posterior mean is the effect that the quantile itself implies.
    before = quantile(central, observed, 1 if every else level, every, "posterior")
    after = quantile(central, moved, level, used)
    if used:
        after += quantile(central, observed, 1, used, "posterior")
        after -= quantile(central, observed, 1, used)
    if central.estimator.counts:
        return y * np.exp(after - before)
    widths = [
        quantile(ordered[-1], data) - quantile(ordered[0], data) for data in (moved, observed)
    ]
    # Where the spread depends on the other covariates, a point keeps its place between the curves.
    stretch = np.divide(widths[0], widths[1], out=np.ones(len(y)), where=np.minimum(*widths) > 0)
    return after + (y - before) * stretch.clip(0.2, 5)


def _choose_panels(
    fit: Fit, x: str, by: str | None, level: Level | None, groups: Any, may_divide: bool
) -> tuple[list[Panel], str | None, Level, list[int]]:
    """Return the panels, the variable that divides them, the level, and the factors drawn."""
    design = fit.design
    factors = [part.grouping.name for part in design.random]
    if factors and (by in factors or level == 1 or groups is not None):
        k = factors.index(by) if by in factors else len(factors) - 1
        level = 1 if level is None else level
        used = []
        if level == 1:
            used = [k] if fit.problem.crossed else list(range(k + 1))
        return _cluster_panels(design, k, groups, x), factors[k], level, used
    if by is not None:
        by = column_named(design, "by", by)
    elif may_divide:
        few = (
            name
            for name in design.fixed.columns
            if name != x
            and is_categorical(design, name)
            and len(as_labels(design.data[name]).levels) <= 4
        )
        by = next(few, None)
    return _level_panels(design, by), by, 0 if level is None else level, []


def _draw_chart(
    panel: Axes, across: pd.Series | Array, values: Array, taus: Sequence[float]
) -> None:
    values = np.sort(values, axis=0)
    for k in range(len(taus) // 2):
        panel.fill_between(
            across, values[k], values[-1 - k], color=COLOURS[0], alpha=0.3 / len(taus), linewidth=0
        )
    for tau, curve in zip(taus, values, strict=True):
        panel.plot(
            across,
            curve,
            color=COLOURS[0],
            linewidth=2 if tau == 0.5 else 0.9,
            label=f"τ = {tau:g}",
        )


def _axis(
    design: Design, x: str, rows: Array, shown: Array, panel: Axes
) -> tuple[pd.Series | list[Hashable], pd.Series | Array, pd.Series | Array]:
    """Return the values of x to predict at, where they stand, and where the shown rows stand."""
    if is_categorical(design, x):
        levels = levels_of(design, x)
        jitter = stream(0, "jitter").uniform(-0.15, 0.15, len(shown))
        level_ticks(panel, levels)
        codes = as_labels(design.data[x]).in_use().codes
        return levels, np.arange(len(levels)), codes[shown] + jitter
    values = as_series(design.data[x])
    low, high = values.iloc[rows].min(), values.iloc[rows].max()
    grid = pd.Series(low + (high - low) * np.linspace(0, 1, 100)).clip(low, high)
    return grid, on_axis(grid), on_axis(values.iloc[shown])


def _title(design: Design, level: Level, chart: bool, held: Cell) -> str:
    kinds = {
        0: "at zero random effects" if design.random else "",
        1: "of each cluster",
        "marginal": "of the population",
    }
    title = "Centiles" if chart else f"Fitted quantiles {kinds[level]}".strip()
    values = (f"{name} = {f'{v:.4g}' if isinstance(v, float) else v}" for name, v in held.items())
    return f"{title}; {', '.join(values)}" if held else title


def _remark(design: Design, level: Level, used: list[int], others: list[str]) -> str:
    removed = []
    if level != "marginal" and len(used) < len(design.random):
        removed.append(
            "the other predicted cluster effects" if used else "the predicted cluster effects"
        )
    if others:
        removed.append("the other covariates")
    return f"Points are adjusted: {' and '.join(removed)} are taken out" if removed else ""


class _Curves:
    """Draws the rows of one panel, and the fitted quantiles at that panel's values."""

    def __init__(
        self,
        fits: Sequence[Fit],
        x: str,
        by: str | None,
        level: Level,
        used: list[int],
        back_transform: bool,
    ) -> None:
        design = fits[0].design
        self.fits = fits
        self.design = design
        self.x = x
        self.level = level
        self.used = used
        self.back_transform = back_transform
        self.back = way_back(design, back_transform)
        self.factors = [design.random[k].grouping.name for k in used] or None
        self.typical = {name: typical_value(design, name) for name in design.data if name != x}
        offsets = [name for term in design.offsets for name in term.columns.values()]
        self.others = [
            name for name in dict.fromkeys([*design.fixed.columns, *offsets]) if name not in (x, by)
        ]
        self.is_categorical = is_categorical(design, x)
        self.kind: Style = {"linestyle": "none"} if self.is_categorical else {"marker": "none"}
        self.has_moved_points = False

    def points(self, panel: Axes, part: Panel, style: Style) -> tuple[pd.DataFrame, Across]:
        """Draw the rows. Return the made-up rows along x, and where those stand."""
        design = self.design
        shown = some_rows(part.rows)
        held = self.typical | part.values
        grid, across, places = _axis(design, self.x, part.rows, shown, panel)
        others = {name: held[name] for name in self.others}
        y = _points(self.fits, shown, others, self.level, self.used)
        self.has_moved_points |= not np.allclose(y, design.y[shown], 0, 1e-8 * design.y.std())
        look = restyled(style, s=5) if len(shown) > 500 else style
        scatter(panel, places, self.back(y), design.rows.take(shown).censored, **look)
        constant = {name: [value] * len(grid) for name, value in held.items()}
        return pd.DataFrame({self.x: grid, **constant}), across

    def heights(self, new: pd.DataFrame) -> Array:
        return self.back(predict_each(self.fits, new, self.level, self.factors).to_numpy().T)

    def lines(self, panel: Axes, new: pd.DataFrame, across: Across, styles: list[Style]) -> None:
        for curve, style in zip(self.heights(new), styles, strict=True):
            panel.plot(across, curve, **style | self.kind)

    def bands(self, panel: Axes, new: pd.DataFrame, across: Across, colours: list[str]) -> None:
        is_labelled = BAND in panel.get_legend_handles_labels()[1]
        for fit, colour in zip(with_default_errors(self.fits), colours, strict=True):
            band = interval([fit], new, self.level, 0.05, self.factors, "t", self.back_transform)
            look: Style = {"color": colour, "label": None if is_labelled else BAND}
            if self.is_categorical:
                panel.vlines(across, band["lower"], band["upper"], **look)
            else:
                shade: Style = {"alpha": 0.2 / len(self.fits) ** 0.5, "linewidth": 0}
                panel.fill_between(across, band["lower"], band["upper"], **look, **shade)
            is_labelled = True


def curves(
    fits: Sequence[Fit],
    x: str | None,
    by: str | None,
    level: Level | None,
    groups: Any,
    bands: bool | None,
    overlay: bool,
    back_transform: bool,
    ax: Target | None,
) -> Figure | Target:
    design = fits[0].design
    design.require_rows()
    check_option("bands", bands, (True, False, None))
    check_option("overlay", overlay, (True, False))
    if (x := default_x(design, x)) is None:
        raise ArgumentError(
            "The model has no covariate to draw against. Use plot_ranef() or plot()."
        )
    parts, by, level, used = _choose_panels(fits[0], x, by, level, groups, ax is None or overlay)
    chosen_factors(fits[0], level, None)
    if overlay and not 1 < len(parts) <= len(COLOURS):
        raise ArgumentError(
            f"`overlay` draws 2 to {len(COLOURS)} levels together, and there are {len(parts)}. "
            "Name such a factor in `by`."
        )
    drawer = _Curves(fits, x, by, level, used, back_transform)
    if bands is None:
        bands = len(fits) == 1 and bool(design.fixed.smooths) and not drawer.is_categorical
    of_clusters = by in [part.grouping.name for part in design.random]
    is_chart = (
        len(fits) > 1 and fits[0].estimator.family.plain_quantiles and not drawer.is_categorical
    )
    if overlay:
        canvas = Canvas(1, ax, (6.4, 4.4))
        _draw_together(canvas.panels[0], drawer, parts, bands)
    else:
        canvas = Canvas(len(parts), ax, (2.5, 2.1) if of_clusters else (4.4, 3.6), share=True)
        _draw_apart(canvas.panels, drawer, parts, bands, of_clusters, is_chart)
    canvas.label(axis_name(design, x), drawer.back.label or design.response.label)
    held = {} if of_clusters else {name: drawer.typical[name] for name in drawer.others}
    remark = _remark(design, level, used, drawer.others) if drawer.has_moved_points else ""
    has_legend = overlay or not is_chart
    return canvas.finish(_title(design, level, is_chart, held), has_legend, remark)


def _draw_together(panel: Axes, drawer: _Curves, parts: list[Panel], bands: bool) -> None:
    """On a shared panel the colour tells the level, and the dashes the quantile."""
    of_taus = tau_styles(drawer.fits)
    for k, (part, colour) in enumerate(zip(parts, COLOURS, strict=False)):
        new, across = drawer.points(panel, part, {"s": 12, "color": colour, "alpha": 0.25})
        if drawer.is_categorical:
            across = across + 0.3 * (k - (len(parts) - 1) / 2) / len(parts)
        styles = [restyled(style, color=colour, label="") for style in of_taus]
        styles[0]["label"] = literal(part.title)
        drawer.lines(panel, new, across, styles)
        if bands:
            drawer.bands(panel, new, across, [colour] * len(styles))
    for style in of_taus:  # These lines are for the legend alone.
        panel.plot([], [], **restyled(style, color=GREY) | drawer.kind)


def _draw_apart(
    panels: list[Axes],
    drawer: _Curves,
    parts: list[Panel],
    bands: bool,
    of_clusters: bool,
    is_chart: bool,
) -> None:
    dots: Style = {"s": 16, "color": GREY, "alpha": 0.5}
    if of_clusters:
        dots = {"s": 22, "color": "black"}
    styles = tau_styles(drawer.fits)
    taus = sorted(fit.tau for fit in drawer.fits)
    ends = []
    for panel, part in zip(panels, parts, strict=True):
        new, across = drawer.points(panel, part, dots)
        if is_chart:
            heights = drawer.heights(new)
            _draw_chart(panel, across, heights, taus)
            ends.append((pd.Series(across).iloc[-1], np.sort(heights[:, -1])))
        else:
            drawer.lines(panel, new, across, styles)
        if bands:
            drawer.bands(panel, new, across, [GREY if is_chart else s["color"] for s in styles])
        panel.set_title(literal(part.title, 24 if of_clusters else 40), fontsize="medium")
    for panel, (end, heights) in zip(panels, ends, strict=False):
        panel.margins(x=0.09)
        label_ends(panel, end, heights, list(map(ordinal, taus)))
