"""Panels, colours and labels that all plots share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from qmixed.exceptions import ArgumentError
from qmixed.fitted.fit import Fit
from qmixed.randomness import stream

# Okabe and Ito's colours stay distinct for colour-blind readers; dashes and markers repeat them.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00")
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
MARKERS = ("o", "s", "^", "D", "v")
GREY = "#777777"
MOST_POINTS = 5000


def literal(label: Any) -> str:
    """Keep Matplotlib from reading dollar signs as mathematics."""
    return str(label).replace("$", r"\$")


def tau_styles(fits: Sequence[Fit]) -> list[dict[str, Any]]:
    """Return a colour, dash, marker and label for each fit; many quantiles take a colour scale."""
    styles = []
    for k, fit in enumerate(fits):
        few = len(fits) <= len(COLOURS)
        label = f"τ = {fit.tau:g}" if fit.estimator.front_end != "nlmm" else "median"
        styles.append(
            {
                "color": COLOURS[k] if few else plt.get_cmap("viridis")(0.9 * fit.tau),
                "linestyle": DASHES[k] if few else "-",
                "marker": MARKERS[k] if few else "o",
                "label": label
                if few or k % -(-len(fits) // 6) == 0 or k == len(fits) - 1
                else None,
            }
        )
    return styles


def some_rows(rows: Any) -> Any:
    """Thin a large scatter, the same way each time."""
    return (
        rows
        if len(rows) <= MOST_POINTS
        else stream(0, "subsample").choice(rows, MOST_POINTS, False)
    )


class Canvas:
    """A grid of panels: on a new figure, on the user's axes, or within the space of one."""

    def __init__(
        self, count: int, ax: Any, size: tuple[float, float] = (3.6, 3.0), share: bool = False,
        columns: int | None = None,
    ) -> None:  # fmt: skip
        self.given = ax
        self.panels: list[Any]
        columns = columns or (count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4)
        rows = -(-count // columns)
        if ax is None:
            width, height = (
                max(size[0] * columns, 5.5),
                max(size[1] * rows, min(size[1] * 1.3, 3.8)),
            )
            figure = plt.figure(figsize=(width, height), layout="constrained")
            grid = figure.add_gridspec(rows, columns)
            self.panels = [figure.add_subplot(grid[k]) for k in range(count)]
        elif isinstance(ax, Axes):
            self.panels, space = [ax], ax.get_subplotspec()
            if count > 1 and space is not None:
                cells = space.subgridspec(rows, columns, wspace=0.35, hspace=0.6)
                ax.set_subplotspec(cells[0])
                self.panels += [ax.figure.add_subplot(cells[k]) for k in range(1, count)]
        else:
            self.panels = list(np.ravel(ax))[:count]
        if len(self.panels) < count:
            raise ArgumentError(f"This plot has {count} panels, and `ax` holds {len(self.panels)}.")
        self.share, self.columns = share and ax is None, columns
        for k, panel in enumerate(self.panels):
            panel.spines[["top", "right"]].set_visible(False)
            if self.share and k:
                panel.sharex(self.panels[0])
                panel.sharey(self.panels[0])

    def label(self, x: str, y: str) -> None:
        """Label the axes, on the outer panels only where they are shared."""
        for k, panel in enumerate(self.panels):
            if not self.share or k + self.columns >= len(self.panels):
                panel.set_xlabel(literal(x))
            if not self.share or k % self.columns == 0:
                panel.set_ylabel(literal(y))

    def finish(self, title: str = "", legend: bool = False) -> Any:
        first = self.panels[0]
        if legend and self.given is None:
            first.figure.legend(
                *first.get_legend_handles_labels(),
                loc="outside lower center",
                ncols=7,
                frameon=False,
            )
        elif legend:
            first.legend(frameon=False, fontsize="small")
        if title and self.given is None:
            first.figure.suptitle(literal(title), fontsize="medium", wrap=True)
        return first.figure if self.given is None else self.given
