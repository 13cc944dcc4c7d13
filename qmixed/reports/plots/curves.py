"""Fitted quantiles over the data, overall or cluster by cluster."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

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
from qmixed.exceptions import ArgumentError, listed
from qmixed.fitted.fit import Fit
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

Panel = tuple[str, Array, Cell]  # its title, its rows, and the values that it fixes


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
        panels.append((f"{grouping.name} {labels[code]}", rows, fixed))
    return panels


def _level_panels(design: Design, by: str | None) -> list[Panel]:
    if by is None:
        return [("", np.arange(design.n_rows), {})]
    labels = as_labels(design.data[by]).in_use()
    return [
        (f"{by} = {level}", np.flatnonzero(labels.codes == k), {by: level})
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
    fit: Fit, x: str, by: str | None, level: Level | None, groups: Any, ax: Target | None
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
    elif ax is None:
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
    return grid, grid, values.iloc[shown]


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


def curves(
    fits: Sequence[Fit],
    x: str | None,
    by: str | None,
    level: Level | None,
    groups: Any,
    back_transform: bool,
    ax: Target | None,
) -> Figure | Target:
    design = fits[0].design
    back = way_back(fits[0].design, back_transform)
    design.require_rows()
    if (x := default_x(design, x)) is None:
        raise ArgumentError(
            "The model has no covariate to draw against. Use plot_ranef() or plot()."
        )
    panels, by, level, used = _choose_panels(fits[0], x, by, level, groups, ax)
    chosen_factors(fits[0], level, None)
    clusters = by in [part.grouping.name for part in design.random]
    names = [design.random[k].grouping.name for k in used] or None
    typical = {name: typical_value(design, name) for name in design.data if name != x}
    offsets = [name for term in design.offsets for name in term.columns.values()]
    others = [
        name for name in dict.fromkeys([*design.fixed.columns, *offsets]) if name not in (x, by)
    ]
    categorical = is_categorical(design, x)
    taus = sorted(fit.tau for fit in fits)
    chart = len(fits) > 1 and fits[0].estimator.front_end == "lqm" and not categorical
    canvas = Canvas(len(panels), ax, (2.5, 2.1) if clusters else (4.4, 3.6), share=True)
    dots: Style = (
        {"s": 22, "color": "black"} if clusters else {"s": 16, "color": GREY, "alpha": 0.5}
    )
    line: Style = {"linestyle": "none"} if categorical else {"marker": "none"}
    ends = []
    moved = False
    for panel, (title, rows, fixed) in zip(canvas.panels, panels, strict=True):
        shown = some_rows(rows)
        held = typical | fixed
        grid, across, points = _axis(design, x, rows, shown, panel)
        y = _points(fits, shown, {name: held[name] for name in others}, level, used)
        moved |= not np.allclose(y, design.y[shown], rtol=0, atol=1e-8 * design.y.std())
        look = restyled(dots, s=5) if len(shown) > 500 else dots
        scatter(panel, points, back(y), design.rows.take(shown).censored, **look)
        new = pd.DataFrame({x: grid, **{name: [value] * len(grid) for name, value in held.items()}})
        fitted = back(predict_each(fits, new, level, names).to_numpy().T)
        if chart:
            _draw_chart(panel, across, fitted, taus)
            ends.append((pd.Series(across).iloc[-1], np.sort(fitted[:, -1])))
        else:
            for curve, style in zip(fitted, tau_styles(fits), strict=True):
                panel.plot(across, curve, **style | line)
        if len(fits) == 1 and design.fixed.smooths and not categorical:
            band = interval(fits, new, level, 0.05, names, "t", back_transform)
            shade: Style = {"color": COLOURS[0], "alpha": 0.2, "linewidth": 0, "label": "95% band"}
            panel.fill_between(across, band["lower"], band["upper"], **shade)
        panel.set_title(literal(title, 24 if clusters else 40), fontsize="medium")
    for panel, (end, heights) in zip(canvas.panels, ends, strict=False):
        panel.margins(x=0.09)
        label_ends(panel, end, heights, list(map(ordinal, taus)))
    canvas.label(x, back.label or design.response.label)
    title = _title(
        design, level, chart, {} if clusters else {name: typical[name] for name in others}
    )
    return canvas.finish(title, not chart, _remark(design, level, used, others) if moved else "")
