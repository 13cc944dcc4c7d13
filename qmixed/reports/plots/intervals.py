"""Random effects and studies, with their intervals."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from qmixed.analysis.prediction_intervals import interval
from qmixed.exceptions import ArgumentError, check_option
from qmixed.fitted.fit import Fit
from qmixed.inference.core.uncertainty import critical_value
from qmixed.reports.plot_arguments import Target
from qmixed.reports.plots.canvas import COLOURS, GREY, Canvas, effect_fits, literal, restyled

MOST_LABELS = 60
MOST_BARS = 400


def _shortened(label: str) -> str:
    return label if len(label) <= 24 else f"{label[:11]}…{label[-12:]}"


def caterpillar(
    fits: Sequence[Fit], factor: str | None, kind: str, ax: Target | None
) -> Figure | Target:
    parts = fits[0].design.random
    check_option("factor", factor, (None, *(part.grouping.name for part in parts)))
    shown = [
        (k, j)
        for k, part in enumerate(parts)
        for j in range(len(part.Z))
        if factor in (None, part.grouping.name)
    ]
    if not shown:
        raise ArgumentError("This fit has no random effects to draw.")
    fits, styles = effect_fits(fits)
    most = max(parts[k].grouping.n_levels for k, _ in shown)
    height = (
        max(3.0, 1.2 + most * (0.13 + 0.03 * min(len(fits), 5))) if most <= MOST_LABELS else 4.5
    )
    canvas = Canvas(len(shown), ax, (3.8, height))
    for panel, (k, j) in zip(canvas.panels, shown, strict=True):
        part = parts[k]
        effects = [fit.effects(kind)[k] for fit in fits]
        order = np.argsort(np.mean([mean[:, j] for mean, _ in effects], axis=0))
        ranks = np.unique(np.linspace(0, len(order) - 1, MOST_BARS).round().astype(int))
        labelled = len(order) <= MOST_LABELS
        for place, ((mean, cov), style) in enumerate(zip(effects, styles, strict=True)):
            y = ranks + 0.7 * (place - (len(fits) - 1) / 2) / len(fits)
            x = mean[order[ranks], j]
            half = 1.96 * np.sqrt(np.maximum(cov[order[ranks], j, j], 0))
            panel.hlines(
                y,
                x - half,
                x + half,
                color=style["color"],
                linewidth=1,
                alpha=0.6 if labelled else 0.25,
            )
            panel.plot(
                x, y, **restyled(style, linestyle="none"), markersize=3.5 if labelled else 1.5
            )
        if labelled:
            panel.set_yticks(
                ranks,
                [literal(_shortened(str(label))) for label in part.grouping.labels()[order]],
                fontsize="small",
            )
            panel.set_ylim(-0.8, len(order) - 0.2)
        panel.axvline(0, color=GREY, linewidth=0.8, linestyle=":")
        panel.set_xlabel(literal(f"Random effect: {part.names[j]}", 36))
        panel.set_ylabel(literal(part.grouping.name + ("" if labelled else " (rank)"), 30))
    name = "Posterior means" if kind == "posterior" else "Best linear predictors"
    return canvas.finish(f"{name} with 95% intervals", legend=len(fits) > 1)


def forest(fit: Fit, alpha: float, ax: Target | None) -> Figure | Target:
    design = fit.design
    variances = design.rows.known_variance
    if variances is None:
        raise ArgumentError(
            "A forest plot is for a meta-analysis: fit with nlmm(known_variance=...)."
        )
    y = design.y
    grouping = design.random[0].grouping
    half = critical_value(alpha, np.inf) * np.sqrt(variances)
    places = -np.arange(len(y))
    weights = 1 / (variances + fit.point.cov[0][0, 0, 0])
    canvas = Canvas(1, ax, (7.0, 1.5 + 0.26 * len(y)))
    (panel,) = canvas.panels
    fitted = interval([fit], None, 0, alpha, None, "t")
    panel.hlines(places, y - half, y + half, color=GREY)
    panel.scatter(
        y,
        places,
        s=80 * weights / weights.max(),
        marker="s",
        color=COLOURS[0],
        zorder=3,
        label="Study",
    )
    labels = [literal(label) for label in grouping.labels()[grouping.codes]]
    ticks = list(map(float, places))
    rows = list(zip(y, y - half, y + half, strict=True))
    if pooled := design.fixed.names == ["Intercept"]:
        centre, low, high = fitted[["prediction", "lower", "upper"]].iloc[0]
        base = -len(y) - 0.4
        panel.fill(
            [low, centre, high, centre], base + np.array([0, 0.35, 0, -0.35]), color=COLOURS[1]
        )
        panel.axvline(centre, color=COLOURS[1], linewidth=0.8, linestyle="--")
        labels = [*labels, "Pooled"]
        ticks = [*ticks, base]
        rows = [*rows, (centre, low, high)]
    else:
        panel.plot(
            fitted["prediction"], places, "D", color=COLOURS[1], markersize=4, label="Fitted"
        )
    panel.axvline(0, color=GREY, linewidth=0.8, linestyle=":")
    panel.set_yticks(ticks, labels)
    for tick, row in zip(ticks, rows, strict=True):
        text = (
            "{:.2f} [{:.2f}, {:.2f}]".format(*row)
            if np.ptp(y) > 0.1
            else "{:.2g} [{:.2g}, {:.2g}]".format(*row)
        )
        panel.annotate(
            text, (1.02, tick), xycoords=("axes fraction", "data"), va="center", fontsize="small"
        )
    canvas.label(f"{design.response.label}, with {100 * (1 - alpha):g}% interval", "Study")
    return canvas.finish(legend=not pooled)
