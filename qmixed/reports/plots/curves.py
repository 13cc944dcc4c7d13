"""Fitted quantiles over the data, overall or cluster by cluster."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from qmixed.analysis.prediction import predict
from qmixed.arrays import Array
from qmixed.design.columns import as_labels, as_series
from qmixed.design.design import Design
from qmixed.design.grids import column_named, is_categorical, levels_of, typical_value
from qmixed.exceptions import ArgumentError, listed
from qmixed.fitted.fit import Fit
from qmixed.randomness import stream
from qmixed.reports.plots.canvas import GREY, Canvas, literal, some_rows, tau_styles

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


def curves(
    fits: Sequence[Fit], x: str | None, by: str | None, level: Any, groups: Any, ax: Any
) -> Any:
    design = fits[0].design
    if (x := default_x(design, x)) is None:
        raise ArgumentError(
            "The model has no covariate to draw against. Use plot_ranef() or plot()."
        )
    factors = [part.grouping.name for part in fits[0].design.random]
    options, others = dict[str, Any](), [name for name in design.fixed.columns if name != x]
    if clusters := bool(factors) and (by in factors or level == 1 or groups is not None):
        k = factors.index(by) if by in factors else len(factors) - 1
        panels, level = _cluster_panels(design, k, groups, x), 1 if level is None else level
        if level == 1:
            options["factors"] = factors[k : k + 1] if fits[0].problem.crossed else factors[: k + 1]
    else:
        few = (
            name
            for name in others
            if is_categorical(design, name) and len(as_labels(design.data[name]).levels) <= 4
        )
        by = (
            column_named(design, "by", by)
            if by is not None
            else next(few, None)
            if ax is None
            else None
        )
        panels, level = _level_panels(design, by), level or 0
    typical = {name: typical_value(design, name) for name in design.data if name != x}
    values, categorical = as_series(design.data[x]), is_categorical(design, x)
    canvas = Canvas(len(panels), ax, (2.5, 2.1) if clusters else (4.2, 3.4), share=True)
    for panel, (title, rows, fixed) in zip(canvas.panels, panels, strict=True):
        shown = some_rows(rows)
        if categorical:
            grid: Any = levels_of(design, x)
            across, jitter = (
                np.arange(len(grid)),
                stream(0, "jitter").uniform(-0.15, 0.15, len(shown)),
            )
            points = as_labels(design.data[x]).in_use().codes[shown] + jitter
            panel.set_xticks(across, [literal(item) for item in grid])
        else:
            low, high = values.iloc[rows].min(), values.iloc[rows].max()
            grid = across = pd.Series(low + (high - low) * np.linspace(0, 1, 100)).clip(low, high)
            points = values.iloc[shown]
        dots = {"s": 22, "color": "black"} if clusters else {"s": 16, "color": GREY, "alpha": 0.5}
        panel.scatter(
            points, design.y[shown], linewidth=0, **dots | ({"s": 5} if len(shown) > 500 else {})
        )
        new = pd.DataFrame(
            {x: grid, **{name: [value] * len(grid) for name, value in (typical | fixed).items()}}
        )
        for fit, style in zip(fits, tau_styles(fits), strict=True):
            unused = {"linestyle": "none"} if categorical else {"marker": "none"}
            panel.plot(across, predict(fit, new, level, **options), **style | unused)
        panel.set_title(literal(title), fontsize="medium")
    canvas.label(x, design.response.label)
    kinds = {
        0: "at zero random effects" if factors else "",
        1: "of each cluster",
        "marginal": "of the population",
    }
    held = [
        f"{name} = {typical[name]:.4g}"
        if isinstance(typical[name], float)
        else f"{name} = {typical[name]}"
        for name in others
        if name != by and not clusters
    ]
    return canvas.finish(
        f"Fitted quantiles {kinds[level]}".strip() + (f"; {', '.join(held)}" if held else ""),
        legend=True,
    )
