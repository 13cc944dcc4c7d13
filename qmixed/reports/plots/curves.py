"""Fitted quantiles over the data, overall or cluster by cluster."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from qmixed.analysis.prediction import (
    chosen_factors,
    encode_rows,
    interval,
    linear_predictor,
    predict_each,
)
from qmixed.arrays import Array
from qmixed.design.data.columns import as_labels, as_series
from qmixed.design.matrices.design import Design
from qmixed.design.queries.back_transform import way_back
from qmixed.design.queries.grids import column_named, is_categorical, levels_of, typical_value
from qmixed.exceptions import ArgumentError, listed
from qmixed.fitted.fit import Fit
from qmixed.randomness import stream
from qmixed.reports.plots.canvas import (
    COLOURS,
    GREY,
    Canvas,
    label_ends,
    level_ticks,
    literal,
    ordinal,
    some_rows,
    tau_styles,
)

Panel = tuple[str, Array, dict[str, Any]]  # its title, its rows, and the values that it fixes


def default_x(design: Design, x: str | None) -> str | None:
    if x is not None:
        return column_named(design, "x", x)
    return min(design.fixed.columns, key=lambda name: is_categorical(design, name), default=None)


def _cluster_panels(design: Design, factor: int, groups: Any, x: str) -> list[Panel]:
    grouping = design.random[factor].grouping
    labels = grouping.labels()
    if groups is None or isinstance(groups, int):
        chosen = np.arange(min(groups or 12, len(labels)))
    elif ((chosen := labels.get_indexer(list(np.ravel(groups)))) < 0).any():
        raise ArgumentError(
            f"`groups` must be labels of {grouping.name!r}, such as {listed(labels, 3)}."
        )
    panels = []
    for code in chosen:
        rows = np.flatnonzero(grouping.codes == code)
        own = {name: as_series(column[rows]) for name, column in design.data.items() if name != x}
        fixed = {name: values.sort_values().iloc[len(rows) // 2] for name, values in own.items()}
        fixed |= {
            name: own[name].iloc[0]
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


def _points(
    fits: Sequence[Fit], rows: Array, held: dict[str, Any], level: Any, used: list[int]
) -> Array:
    """Move rows to where they would lie at the panel's values, with only the panel's effects."""
    design, ordered = fits[0].design, sorted(fits, key=lambda fit: fit.tau)
    central, y = min(fits, key=lambda fit: abs(fit.tau - 0.5)), design.y[rows]
    own = {name: as_series(column[rows]) for name, column in design.data.items()}
    moved = own | {name: pd.Series([value] * len(rows)) for name, value in held.items()}
    every = list(range(len(design.random))) if level != "marginal" else []

    def quantile(
        fit: Fit, data: Any, level: Any = 0, factors: Sequence[int] = (), kind: str = "blp"
    ) -> Array:
        encoded = encode_rows(fit, data, level, list(factors))
        return linear_predictor(fit, encoded, level, list(factors), kind)

    # The posterior mean is the effect that the quantile itself implies.
    before = quantile(central, own, 1 if every else level, every, "posterior")
    after = quantile(central, moved, level, used)
    if used:
        after += quantile(central, own, 1, used, "posterior")
        after -= quantile(central, own, 1, used)
    if central.estimator.counts:
        return y * np.exp(after - before)
    widths = [quantile(ordered[-1], data) - quantile(ordered[0], data) for data in (moved, own)]
    # Where the spread depends on the other covariates, a point keeps its place between the curves.
    stretch = np.divide(widths[0], widths[1], out=np.ones(len(y)), where=np.minimum(*widths) > 0)
    return after + (y - before) * stretch.clip(0.2, 5)


def _choose_panels(
    fit: Fit, x: str, by: str | None, level: Any, groups: Any, ax: Any
) -> tuple[list[Panel], str | None, Any, list[int]]:
    """Return the panels, the variable that divides them, the level, and the factors drawn."""
    design = fit.design
    factors = [part.grouping.name for part in design.random]
    if factors and (by in factors or level == 1 or groups is not None):
        k, level = (
            factors.index(by) if by in factors else len(factors) - 1,
            1 if level is None else level,
        )
        used = [] if level != 1 else [k] if fit.problem.crossed else list(range(k + 1))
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
    return _level_panels(design, by), by, level or 0, []


def _draw_chart(panel: Any, across: Any, values: Array, taus: Sequence[float]) -> None:
    values = np.sort(values, axis=0)
    for k in range(len(taus) // 2):
        panel.fill_between(
            across, values[k], values[-1 - k], color=COLOURS[0], alpha=0.3 / len(taus), linewidth=0
        )
    for tau, own in zip(taus, values, strict=True):
        panel.plot(
            across, own, color=COLOURS[0], linewidth=2 if tau == 0.5 else 0.9, label=f"τ = {tau:g}"
        )


def _axis(design: Design, x: str, rows: Array, shown: Array, panel: Any) -> tuple[Any, Any, Any]:
    """Return the values of x to predict at, where they stand, and where the shown rows stand."""
    if is_categorical(design, x):
        levels, jitter = levels_of(design, x), stream(0, "jitter").uniform(-0.15, 0.15, len(shown))
        level_ticks(panel, levels)
        codes = as_labels(design.data[x]).in_use().codes
        return levels, np.arange(len(levels)), codes[shown] + jitter
    values = as_series(design.data[x])
    low, high = values.iloc[rows].min(), values.iloc[rows].max()
    grid = pd.Series(low + (high - low) * np.linspace(0, 1, 100)).clip(low, high)
    return grid, grid, values.iloc[shown]


def _title(design: Design, level: Any, chart: bool, held: dict[str, Any]) -> str:
    kinds = {
        0: "at zero random effects" * bool(design.random),
        1: "of each cluster",
        "marginal": "of the population",
    }
    title = "Centiles" if chart else f"Fitted quantiles {kinds[level]}".strip()
    values = (f"{name} = {f'{v:.4g}' if isinstance(v, float) else v}" for name, v in held.items())
    return title + f"; {', '.join(values)}" * bool(held)


def _remark(design: Design, level: Any, used: list[int], others: list[str]) -> str:
    removed = ["the other covariates"] * bool(others)
    if level != "marginal" and len(used) < len(design.random):
        removed.insert(0, f"the {'other ' * bool(used)}predicted cluster effects")
    return f"Points are adjusted: {' and '.join(removed)} are taken out" * bool(removed)


def curves(
    fits: Sequence[Fit], x: str | None, by: str | None, level: Any, groups: Any,
    back_transform: bool, ax: Any,
) -> Any:  # fmt: skip
    design, back = fits[0].design, way_back(fits[0].design.response, back_transform)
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
    others = [own for own in dict.fromkeys([*design.fixed.columns, *offsets]) if own not in (x, by)]
    categorical, taus = is_categorical(design, x), sorted(fit.tau for fit in fits)
    chart = len(fits) > 1 and fits[0].estimator.front_end == "lqm" and not categorical
    canvas = Canvas(len(panels), ax, (2.5, 2.1) if clusters else (4.4, 3.6), share=True)
    dots = {"s": 22, "color": "black"} if clusters else {"s": 16, "color": GREY, "alpha": 0.5}
    line = {"linestyle": "none"} if categorical else {"marker": "none"}
    ends, moved = [], False
    for panel, (title, rows, fixed) in zip(canvas.panels, panels, strict=True):
        shown, held = some_rows(rows), typical | fixed
        grid, across, points = _axis(design, x, rows, shown, panel)
        y = _points(fits, shown, {name: held[name] for name in others}, level, used)
        moved |= not np.allclose(y, design.y[shown], rtol=0, atol=1e-8 * design.y.std())
        panel.scatter(points, back(y), linewidth=0, **dots | ({"s": 5} if len(shown) > 500 else {}))
        new = pd.DataFrame({x: grid, **{name: [value] * len(grid) for name, value in held.items()}})
        fitted = back(predict_each(fits, new, level, names).to_numpy().T)
        if chart:
            _draw_chart(panel, across, fitted, taus)
            ends.append((across.iloc[-1], np.sort(fitted[:, -1])))
        else:
            for own, style in zip(fitted, tau_styles(fits), strict=True):
                panel.plot(across, own, **style | line)
        if len(fits) == 1 and design.fixed.smooths and not categorical:
            band = interval(fits[0], new, level, 0.05, names, "t", back_transform)
            shade = {"color": COLOURS[0], "alpha": 0.2, "linewidth": 0, "label": "95% band"}
            panel.fill_between(across, band["lower"], band["upper"], **shade)
        panel.set_title(literal(title, 24 if clusters else 40), fontsize="medium")
    for panel, (end, heights) in zip(canvas.panels, ends, strict=False):
        panel.margins(x=0.09)
        label_ends(panel, end, heights, list(map(ordinal, taus)))
    canvas.label(x, back.label or design.response.label)
    title = _title(design, level, chart, {} if clusters else {own: typical[own] for own in others})
    return canvas.finish(title, not chart, _remark(design, level, used, others) * moved)
