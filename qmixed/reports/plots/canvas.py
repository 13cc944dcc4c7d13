"""Panels, colours and labels that all plots share."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator, MaxNLocator
from numpy.typing import ArrayLike

from qmixed.arrays import Array
from qmixed.exceptions import ArgumentError
from qmixed.fitted.fit import Fit
from qmixed.randomness import stream
from qmixed.reports.plot_arguments import Target

# Okabe and Ito's colours stay distinct for colour-blind readers; dashes and markers repeat them.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00")
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
MARKERS = ("o", "s", "^", "D", "v")
GREY = "#777777"
MOST_POINTS = 5000

Style: TypeAlias = dict[str, Any]  # keyword arguments for Matplotlib


def literal(label: Hashable, width: int = 0) -> str:
    """Keep Matplotlib from reading dollar signs as mathematics, and fold a label to a width."""
    text = str(label)
    if width and len(text) > width:
        parts = re.findall(r"[^:_\s]+[:_\s]*|[:_\s]+", text)  # Names break after : and _ too.
        lines = [""]
        for part in parts:
            if lines[-1] and len(lines[-1] + part) > width:
                lines.append("")
            lines[-1] += part
        text = "\n".join(piece for line in lines for piece in textwrap.wrap(line, width))
    return text.replace("$", r"\$")


def ordinal(tau: float) -> str:
    number = f"{100 * tau:g}"
    ending = (
        "th"
        if "." in number or number[-2:-1] == "1"
        else {"1": "st", "2": "nd", "3": "rd"}.get(number[-1], "th")
    )
    return number + ending


def level_ticks(panel: Axes, levels: Sequence[Hashable]) -> None:
    """Label a categorical axis, turning labels that would overprint."""
    labels = [literal(level, 24) for level in levels]
    crowded = max(map(len, labels)) * len(labels) > 36
    step = math.ceil(len(labels) / 20)
    turned: Style = {"rotation": 40, "ha": "right", "rotation_mode": "anchor", "fontsize": "small"}
    panel.set_xticks(range(0, len(labels), step), labels[::step], **turned if crowded else {})


def label_ends(panel: Axes, x: float, ends: Array, labels: Sequence[str]) -> None:
    """Write each label beside its curve's end, from the outside in, unless its place is taken."""
    low, high = panel.get_ylim()
    taken: list[float] = []
    middle = len(ends) // 2
    count = len(ends)
    for k in dict.fromkeys(
        [middle, 0, count - 1, *sorted(range(count), key=lambda k: -abs(k - middle))]
    ):
        if all(abs(ends[k] - other) > 0.035 * (high - low) for other in taken):
            taken.append(ends[k])
            panel.annotate(
                labels[k],
                (x, ends[k]),
                (3, 0),
                textcoords="offset points",
                va="center",
                fontsize=8,
                annotation_clip=False,
            )


def _thin_long_ticks(panel: Axes) -> None:
    """Matplotlib spaces ticks for labels of three digits, so longer ones would overprint."""
    axis = panel.xaxis
    locator = axis.get_major_locator()
    if isinstance(locator, AutoDateLocator):
        axis.set_major_formatter(ConciseDateFormatter(locator, tz=locator.tz))
    elif isinstance(locator, AutoLocator):
        low, high = panel.get_xlim()
        labels = axis.get_major_formatter().format_ticks(
            list(MaxNLocator(8).tick_values(low, high))
        )
        if (longest := max(map(len, labels))) > 4:
            panel.locator_params(axis="x", nbins=max(24 // longest, 3))


def effect_fits(fits: Sequence[Fit]) -> tuple[Sequence[Fit], list[Style]]:
    """Return the fits whose random effects differ, and their styles. A joint fit has one set."""
    if fits[0].estimator.joint:
        return fits[:1], [{"color": "#444444", "marker": "o"}]
    return fits, tau_styles(fits)


def restyled(style: Style, **changes: str | float) -> Style:
    return {**style, **changes}


def tau_styles(fits: Sequence[Fit]) -> list[Style]:
    """Return a colour, dash, marker and label for each fit; many quantiles take a colour scale."""
    styles = []
    for k, fit in enumerate(fits):
        few = len(fits) <= len(COLOURS)
        label = f"τ = {fit.tau:g}" if fit.estimator.family.takes_tau else "median"
        styles.append(
            {
                "color": COLOURS[k] if few else plt.get_cmap("viridis")(0.9 * fit.tau),
                "linestyle": DASHES[k] if few else "-",
                "marker": MARKERS[k] if few else "o",
                "label": label
                if few or k % math.ceil(len(fits) / 6) == 0 or k == len(fits) - 1
                else None,
            }
        )
    return styles


def scatter(panel: Axes, x: ArrayLike, y: Array, side: Array | None, **style: Any) -> None:
    """Draw rows as dots, and censored ones as triangles that point to where their value lies."""
    if side is None:
        panel.scatter(x, y, linewidth=0, **style)
        return
    for sign, marker in ((0, "o"), (-1, "v"), (1, "^")):
        chosen = side == sign
        look = style if sign == 0 else restyled(style, color=COLOURS[1])
        panel.scatter(np.asarray(x)[chosen], y[chosen], marker=marker, linewidth=0, **look)


def some_rows(rows: Array) -> Array:
    """Thin a large scatter, the same way each time."""
    return (
        rows
        if len(rows) <= MOST_POINTS
        else stream(0, "subsample").choice(rows, MOST_POINTS, False)
    )


def _columns_for(panels: int) -> int:
    if panels <= 3:
        return panels
    if panels == 4:
        return 2
    return 3 if panels <= 9 else 4


class Canvas:
    """A grid of panels: on a new figure, on the user's axes, or within the space of one."""

    def __init__(
        self,
        count: int,
        ax: Target | None,
        size: tuple[float, float] = (3.6, 3.0),
        share: bool = False,
        columns: int | None = None,
    ) -> None:
        self.given = ax
        self.figure: Figure  # only if it is a new one
        self.panels: list[Axes]
        if columns is None:
            columns = _columns_for(count)
        rows = math.ceil(count / columns)
        if ax is None:
            width = max(size[0] * columns, 5.5)
            height = max(size[1] * rows, min(size[1] * 1.3, 3.8))
            self.figure = figure = plt.figure(figsize=(width, height), layout="constrained")
            grid = figure.add_gridspec(rows, columns)
            self.panels = [figure.add_subplot(grid[k]) for k in range(count)]
        elif isinstance(ax, Axes):
            self.panels = [ax]
            space = ax.get_subplotspec()
            if count > 1 and space is not None:
                cells = space.subgridspec(rows, columns, wspace=0.35, hspace=0.6)
                ax.set_subplotspec(cells[0])
                self.panels += [ax.figure.add_subplot(cells[k]) for k in range(1, count)]
        else:
            self.panels = list(np.ravel(np.array(ax, dtype=object)))[:count]
        if len(self.panels) < count:
            raise ArgumentError(f"This plot has {count} panels, and `ax` holds {len(self.panels)}.")
        self.share = share and ax is None
        self.columns = columns
        for k, panel in enumerate(self.panels):
            panel.spines[["top", "right"]].set_visible(False)
            if self.share:  # Inner panels need no tick labels.
                panel.tick_params(labelleft=k % columns == 0, labelbottom=k + columns >= count)
            if self.share and k:
                panel.sharex(self.panels[0])
                panel.sharey(self.panels[0])

    def label(self, x: str, y: str) -> None:
        """Label the axes, on the outer panels only where they are shared."""
        for k, panel in enumerate(self.panels):
            if not self.share or k + self.columns >= len(self.panels):
                panel.set_xlabel(literal(x, 36))
            if not self.share or k % self.columns == 0:
                panel.set_ylabel(literal(y, 30))

    def finish(self, title: str = "", legend: bool = False, remark: str = "") -> Figure | Target:
        """Add the title and the legend. A ``remark`` is shown on the user's own axes too."""
        title = f"{title}\n{remark}".strip()
        first = self.panels[0]
        for panel in self.panels:
            _thin_long_ticks(panel)
        if legend and self.given is None:
            handles, labels = first.get_legend_handles_labels()
            # An entry takes about 0.7 inches, and a twelfth for each letter.
            fitting = int(
                self.figure.get_figwidth() / (0.7 + max(map(len, labels), default=0) / 12)
            )
            entries = max(len(labels), 1)
            lines = math.ceil(entries / max(fitting, 1))
            self.figure.legend(
                handles,
                labels,
                loc="outside lower center",
                ncols=math.ceil(entries / lines),
                frameon=False,
            )
        elif legend:
            first.legend(frameon=False, fontsize="small")
        if title and self.given is None:
            width = int(self.figure.get_figwidth() * 12)
            self.figure.suptitle(
                "\n".join(literal(line, width) for line in title.splitlines()), fontsize="medium"
            )
        elif remark:
            first.annotate(
                literal(remark, 60),
                (0.01, 0.99),
                xycoords="axes fraction",
                va="top",
                fontsize="x-small",
            )
        return self.figure if self.given is None else self.given
