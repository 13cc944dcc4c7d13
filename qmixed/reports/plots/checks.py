"""Plots that check a fit: diagnostics, and the traces of stochastic estimators."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from qmixed.analysis.correlogram import correlation_by_gap
from qmixed.analysis.estimate_tables import other_parameters
from qmixed.analysis.forecasting.forecasts import likely_values
from qmixed.analysis.prediction import predict
from qmixed.analysis.rows import fitted_level
from qmixed.design.data.columns import as_labels, as_series
from qmixed.design.queries.grids import counts_days, is_categorical
from qmixed.exceptions import ArgumentError
from qmixed.fitted.fit import Fit
from qmixed.reports.plot_arguments import Target
from qmixed.reports.plots.canvas import (
    COLOURS,
    GREY,
    Canvas,
    Style,
    effect_fits,
    level_ticks,
    literal,
    restyled,
    scatter,
    some_rows,
    tau_styles,
)
from qmixed.reports.plots.curves import default_x
from qmixed.reports.plots.time_spans import axis_name, on_axis


def _calibration(panel: Axes, fits: Sequence[Fit], x: str | None) -> None:
    """Draw the share of rows below the population quantile, with errors that allow for clusters."""
    design = fits[0].design
    if x is None or is_categorical(design, x):
        labels = as_labels(np.zeros(design.n_rows) if x is None else design.data[x]).in_use()
        bins = labels.codes
        centres = np.arange(len(labels.levels))
        level_ticks(panel, labels.levels if x else ["all rows"])
    else:
        values = on_axis(as_series(design.data[x]))
        count = int(np.clip(design.n_rows // 25, 3, 10))
        bins = pd.factorize(
            values if values.nunique() <= count else pd.qcut(values, count, duplicates="drop"),
            sort=True,
        )[0]
        centres = values.groupby(bins).mean().to_numpy()
    clusters = design.groupings[0].codes if design.groupings else np.arange(design.n_rows)
    y = likely_values(fits[0]) if design.response.bounding_calls else design.y
    for fit, style in zip(fits, tau_styles(fits), strict=True):
        fitted = predict(fit, level=1 if fit.estimator.fixed_levels else "marginal").to_numpy()
        below = pd.Series((y < fitted) + 0.5 * (y == fitted))
        below = below.where(
            design.rows.within_limits(fitted) == fitted
        )  # Beyond a limit none can tell.
        share = below.groupby(bins).mean()
        totals = (below - share.to_numpy()[bins]).groupby([bins, clusters]).sum()
        half = 1.96 * np.sqrt((totals**2).groupby(level=0).sum()) / below.groupby(bins).count()
        panel.errorbar(centres, share, half, **style, markersize=4, elinewidth=0.8, linewidth=1)
        panel.axhline(fit.tau, color=style["color"], linewidth=0.7, linestyle=":")
    name = axis_name(design, x) if x else ""
    panel.set(ylim=(-0.02, 1.02), xlabel=literal(name, 36), ylabel="Share below the quantile")
    panel.set_title("Calibration (dotted: τ)", fontsize="medium")


def _residuals(panel: Axes, fit: Fit, style: Style) -> None:
    level = fitted_level(fit.design)
    rows = some_rows(np.arange(fit.design.n_rows))
    fitted = predict(fit, level=level).to_numpy()
    r = fit.design.y - fitted
    side = fit.design.rows.take(rows).censored
    scatter(panel, fitted[rows], r[rows], side, s=10, color=style["color"], alpha=0.5)
    panel.axhline(0, color=GREY, linewidth=0.8, linestyle=":")
    panel.set(xlabel="Fitted quantile", ylabel="Residual")
    name = "Residuals within clusters" if level else "Residuals"
    panel.set_title(f"{name}, τ = {fit.tau:g}", fontsize="medium")


def _streaks(panel: Axes, fit: Fit) -> None:
    table = correlation_by_gap(fit)
    panel.plot(table["gap"], table["observed"], "o", color="black", markersize=4, label="residuals")
    panel.plot(table["gap"], table["expected"], "--", color=GREY, label="expected of residuals")
    gaps = np.linspace(0, table["gap"].max(), 100)
    fitted = fit.error_model.serial.correlation(gaps / fit.layout[1])
    panel.plot(gaps, fitted, color=COLOURS[0], label="fitted, of errors")
    panel.axhline(0, color=GREY, linewidth=0.8, linestyle=":")
    panel.legend(frameon=False, fontsize="x-small")
    unit = " (days)" if counts_days(fit.design) else ""
    panel.set(xlabel=f"Gap in time{unit}", ylabel="Correlation")
    panel.set_title("Serial correlation", fontsize="medium")


def _quantile_quantile(panel: Axes, fits: Sequence[Fit], k: int, j: int) -> None:
    part = fits[0].design.random[k]
    normal = fits[0].settings.effects in ("normal", "fitted")
    count = part.grouping.n_levels
    ranks = np.sort(some_rows(np.arange(count)))
    p = (ranks + 0.5) / count
    expected = (
        ndtri(p) if normal else -np.sign(p - 0.5) * np.log(1 - 2 * np.abs(p - 0.5)) / np.sqrt(2)
    )
    for fit, style in zip(*effect_fits(fits), strict=True):
        effects = np.sort(fit.effects("posterior")[k][0][:, j])
        panel.plot(expected, effects[ranks], **restyled(style, linestyle="none"), markersize=3)
        panel.plot(
            expected, effects.mean() + effects.std() * expected, color=style["color"], linewidth=0.7
        )
    panel.set(xlabel=f"{'Normal' if normal else 'Laplace'} quantile", ylabel="Posterior mean")
    panel.set_title(literal(f"Q–Q: {part.names[j]} | {part.grouping.name}", 34), fontsize="medium")


def diagnostics(fits: Sequence[Fit], x: str | None, ax: Target | None) -> Figure | Target:
    design = fits[0].design
    design.require_rows()
    effects = [(k, j) for k, part in enumerate(design.random) for j in range(len(part.Z))]
    canvas = Canvas(2 + len(effects) + fits[0].error_model.in_time, ax, (3.8, 3.2))
    _calibration(canvas.panels[0], fits, default_x(design, x))
    central = int(np.argmin([abs(fit.tau - 0.5) for fit in fits]))
    _residuals(canvas.panels[1], fits[central], tau_styles(fits)[central])
    for panel, (k, j) in zip(canvas.panels[2:], effects, strict=False):
        _quantile_quantile(panel, fits, k, j)
    if fits[0].error_model.in_time:
        _streaks(canvas.panels[-1], fits[0])
    return canvas.finish(legend=len(fits) > 1)


def traces(fits: Sequence[Fit], ax: Target | None) -> Figure | Target:
    if "trace" not in fits[0].estimate.record:
        raise ArgumentError(
            f"Method {fits[0].estimator.method!r} keeps no trace; only 'saem' and 'mcem' do."
        )
    places = [(name, ("fixed", k)) for k, name in enumerate(fits[0].design.fixed.names)]
    places += other_parameters(fits[0]).items()
    canvas = Canvas(len(places), ax, (3.4, 2.3))
    cut = fits[0].estimate.record.get("cut_point")
    for panel, (name, (kind, k)) in zip(canvas.panels, places, strict=True):
        paths = [fit.estimate.record["trace"][:, k] for fit in fits]
        paths = [np.exp(path) for path in paths] if name == kind == "scale" else paths
        for path, style in zip(paths, tau_styles(fits), strict=True):
            panel.plot(path, color=style["color"], label=style["label"], linewidth=0.9)
        if cut:
            panel.axvline(cut, color="black", linewidth=0.8, linestyle="--", label="cut point")
        panel.set_title(literal(name, 30), fontsize="medium")
    canvas.label("Iteration", "Value")
    return canvas.finish(legend=True)
