"""Coefficients against τ, and smooth terms against their variable."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qmixed.analysis.estimate_tables import tidy
from qmixed.analysis.mean_model import mean_model
from qmixed.arrays import Array
from qmixed.design.data.kinds import Names
from qmixed.design.matrices.encoder import Smooth
from qmixed.exceptions import ArgumentError, check_option
from qmixed.fitted.fit import Fit, with_default_errors
from qmixed.inference.core.uncertainty import critical_value
from qmixed.reports.plot_arguments import MeanModel, Target
from qmixed.reports.plots.canvas import COLOURS, GREY, Canvas, literal, restyled, tau_styles


def _against_tau(panel: Axes, taus: Sequence[float], rows: Array, reference: float | None) -> None:
    values, low, high = rows.T
    if len(taus) > 1:
        panel.fill_between(taus, low, high, color=COLOURS[0], alpha=0.2, linewidth=0)
    else:
        panel.vlines(taus, low, high, color=COLOURS[0])
    panel.plot(taus, values, color=COLOURS[0], marker="o", markersize=4, label="Quantile fit")
    if reference is not None:
        panel.axhline(
            reference, color=COLOURS[1], linewidth=1.2, linestyle="--", label="Mean model"
        )
    # The levels serve as ticks only where their labels have room.
    if len(taus) <= 5 and np.all(np.diff(taus) >= 0.14 * np.ptp(taus)):
        panel.set_xticks(taus, [f"{tau:g}" for tau in taus])
    if low.min() < 0 < high.max():
        panel.axhline(0, color=GREY, linewidth=0.8, linestyle=":")
    panel.set(xlabel="Quantile level τ", ylabel="Estimate")


def _smooth(panel: Axes, fits: Sequence[Fit], smooth: Smooth, alpha: float) -> None:
    x = np.linspace(*smooth.range, 100)
    basis = fits[0].design.fixed.curve(smooth, x)
    for fit, style in zip(fits, tau_styles(fits), strict=True):
        curve = basis @ fit.point.beta[smooth.columns]
        cov = fit.cov_beta[np.ix_(smooth.columns, smooth.columns)]
        half = critical_value(alpha, fit.df_terms[smooth.columns].min()) * np.sqrt(
            np.sum(basis @ cov * basis, axis=1)
        )
        panel.plot(x, curve, **restyled(style, marker="none"))
        panel.fill_between(
            x,
            curve - half,
            curve + half,
            color=style["color"],
            alpha=0.3 / len(fits) ** 0.7,
            linewidth=0,
        )
    if len(fits) > 1:
        panel.legend(frameon=False, fontsize="x-small")
    label = smooth.variable.label
    panel.set(
        xlabel=literal(re.split(r", *\w+ *=", label[2:-1])[0]), ylabel="Departure from the average"
    )


def _references(fit: Fit, mean: MeanModel) -> Mapping[str, float]:
    if isinstance(mean, bool | np.bool_ | None):
        return dict(zip(fit.design.fixed.names, mean_model(fit), strict=True)) if mean else {}
    given = getattr(mean, "params", mean)
    if not isinstance(given, Mapping | pd.Series) or not set(given.keys()) & set(
        fit.design.fixed.names
    ):
        raise ArgumentError(
            "`mean` must be True, a fit of the mean with the same terms, or its coefficients by "
            "name."
        )
    return dict(given)


def coefficients(
    fits: Sequence[Fit], terms: Names | None, alpha: float, mean: MeanModel, ax: Target | None
) -> Figure | Target:
    fits = sorted(with_default_errors(fits), key=lambda fit: fit.tau)
    fixed = fits[0].design.fixed
    references = _references(fits[0], mean)
    smooths = {smooth.label: smooth for smooth in fixed.smooths}
    tables = [tidy(fit, "all", alpha).drop_duplicates("term").set_index("term") for fit in fits]
    groups: dict[str, list[str]] = fixed.term_columns() | {
        smooth.variable.label: [] for smooth in fixed.smooths
    }
    for smooth in fixed.smooths:
        groups[smooth.variable.label].append(smooth.label)
    groups["variances"] = [name for name in tables[0].index if name.startswith("var(")]
    if "scale" not in tables[0].index:
        groups["scale"] = [name for name in tables[0].index if name.startswith("log scale")]
    groups |= {name: [name] for name in [*tables[0].index, *smooths]}
    if terms is None:
        terms = [*(fixed.names[k] for k in fixed.shown_columns), *smooths]
    terms = [terms] if isinstance(terms, str) else list(terms)
    for term in terms:
        check_option("terms", term, [name for name, members in groups.items() if members])
    terms = [name for term in terms for name in groups[term]]
    canvas = Canvas(len(terms), ax, (3.3, 2.7))
    for panel, term in zip(canvas.panels, terms, strict=True):
        if term in smooths:
            _smooth(panel, fits, smooths[term], alpha)
        else:
            rows = np.array(
                [table.loc[term, ["estimate", "conf_low", "conf_high"]] for table in tables], float
            )
            _against_tau(panel, [fit.tau for fit in fits], rows, references.get(term))
        panel.set_title(literal(term, 30), fontsize="medium")
    return canvas.finish(
        f"Estimates with pointwise {100 * (1 - alpha):g}% intervals", bool(references)
    )
