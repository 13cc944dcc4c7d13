"""Where a centile chart fits its own rows badly."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from qmixed.arrays import Array
from qmixed.design.data.columns import as_labels, as_series
from qmixed.fitted.chart import ChartRecord, without_gross_values
from qmixed.fitted.notes import Note, note, quoted
from qmixed.inference.prediction.curves import even_shares, scores_within_bounds

FEWEST_BEYOND = 5  # rows beyond a curve, with fewer of which only the law places it
MOST_BANDS = 6
# A band's share below a curve is off if by this many errors, and by this much in normal scores.
BAND_Z = 3.8
LEAST_MISS = 0.2
# A dip between humps counts if this many errors deep, and below this share of the lower hump.
DIP_Z = 3.5
DIP_SHARE = 0.85


def _unrounded(y: Array, medians: Array) -> Array:
    """Spread tied values evenly between their neighbours, since rounding would look like misfit."""
    values, place = np.unique(y, return_inverse=True)
    edges = np.r_[values[0], (values[1:] + values[:-1]) / 2, values[-1]]
    shares = np.empty(len(y))
    shares[np.lexsort([medians, y])] = even_shares(len(y))
    return edges[place] + shares * np.diff(edges)[place]


def fitted_scores(chart: ChartRecord) -> pd.DataFrame:
    """Return each fitted row's ``z``, ``weight``, ``cluster`` and age ``band``.

    Rows that are censored, or on a floor, are spread over the tail that they stand for.
    """
    design = chart.design
    design.require_rows()
    rows = design.rows
    curves = chart.curves
    side = (rows.y >= curves.bounds[1]) * 1.0 - (rows.y <= curves.bounds[0])
    if rows.censored is not None:
        side = side + rows.censored
    law = curves.law(rows.X)
    y = np.where(side == 0, _unrounded(rows.y, law.centre), rows.y)

    def score(values: Array) -> Array:
        return curves.calibration.inverse(law.score(curves.scale(values)))

    ages = as_series(design.data[chart.age])
    count = int(np.clip(len(rows) // 100, 1, MOST_BANDS))
    columns = {
        "z": scores_within_bounds(score, replace(rows, y=y, censored=side)),
        "weight": np.ones(len(rows)) if rows.weights is None else rows.weights,
        "cluster": np.arange(len(rows)) if rows.clusters is None else rows.clusters,
        "band": pd.qcut(ages, count, labels=False, duplicates="drop").to_numpy(),
        "age": ages.to_numpy(),
    }
    return pd.DataFrame(columns)


def band_name(rows: pd.DataFrame) -> str:
    ends = rows["age"].min(), rows["age"].max()
    return " to ".join(f"{end:.3g}" if isinstance(end, float) else str(end) for end in ends)


def shares_below(chart: ChartRecord, scores: pd.DataFrame) -> pd.DataFrame:
    """Return the ``share`` below each curve in each band, with its standard error ``se``."""
    entries = []
    is_sample = chart.design.clusters is not None or not chart.design.weights_are_copies
    for band, rows in scores.groupby("band"):
        weights = rows["weight"].to_numpy()
        clusters = pd.factorize(rows["cluster"])[0]
        count = weights.sum() ** 2 / (weights @ weights) if is_sample else weights.sum()
        for tau in chart.taus:
            below = rows["z"].to_numpy() < ndtri(tau)
            share = np.average(below, weights=weights)
            variance = tau * (1 - tau) / count
            if chart.design.clusters is not None:
                sums = np.bincount(clusters, weights * (below - share)) / weights.sum()
                variance *= max(sums @ sums * count / max(share * (1 - share), 1e-9), 1)
            entries.append((band, band_name(rows), tau, share, np.sqrt(variance)))
    return pd.DataFrame(entries, columns=["band", "ages", "tau", "share", "se"])


def band_is_off(chart: ChartRecord) -> Note | None:
    table = shares_below(chart, fitted_scores(chart))
    tau = table["tau"]
    # The arcsine of the root gives a share the same error at every level.
    gap = np.arcsin(np.sqrt(table["share"])) - np.arcsin(np.sqrt(tau))
    z = np.abs(2 * gap * np.sqrt(tau * (1 - tau)) / table["se"])
    z[np.abs(ndtri(table["share"]) - ndtri(tau)) < LEAST_MISS] = 0
    if not z.max() > BAND_Z:
        return None
    worst = table.loc[z.idxmax()]
    return note(
        "At {age} {ages}, {share:.1%} of the rows lie below the {centile:g}% curve. See "
        "plot_diagnostics(); a covariate may be missing.",
        age=chart.age,
        ages=worst["ages"],
        share=worst["share"],
        centile=100 * worst["tau"],
    )


def gross_values(chart: ChartRecord) -> Note | None:
    design = chart.design
    count = np.count_nonzero(without_gross_values(design, chart.age).y != design.y)
    if not count:
        return None
    return note(
        "{count} value(s) lie very far from all others of their {age}, and were counted only as "
        "high or low. Check the rows with the most extreme z in centile().",
        count=count,
        age=chart.age,
    )


def two_humps(chart: ChartRecord) -> Note | None:
    """Look for a dip in the histogram of distances from the median, in quartile ranges."""
    rows = chart.design.rows
    low, middle, high = chart.curves.law(rows.X).quantile(ndtri([[0.25], [0.5], [0.75]]))
    distances = (chart.curves.scale(_unrounded(rows.y, middle)) - middle) / (high - low)
    is_plain = (rows.exact_y > chart.curves.bounds[0]) & (rows.exact_y < chart.curves.bounds[1])
    counts = np.histogram(distances[is_plain], np.linspace(-3, 3, 49))[0]
    counts = np.convolve(counts, np.ones(3), "same")
    humps = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    is_dip = (humps - counts > DIP_Z * np.sqrt(humps + counts)) & (counts < DIP_SHARE * humps)
    if not is_dip.any():
        return None
    return note(
        "The values fall in two humps, which no single law describes, so the curves between "
        "them are rough. Add the covariate that separates the groups, or chart each apart."
    )


def on_bounds(chart: ChartRecord) -> Note | None:
    design = chart.design
    notes = [
        f"{np.average(design.y == bound, weights=design.weights):.0%} of the values lie on a "
        f"{name} of {bound:g}. Curves stop there, and such a value gets the middle centile of all "
        "those on it."
        for name, bound in zip(("floor", "ceiling"), chart.curves.bounds, strict=True)
        if np.isfinite(bound)
    ]
    if design.rows.censored is not None and design.rows.censored.any():
        notes.append(
            f"{np.average(design.rows.censored != 0, weights=design.weights):.0%} of the values "
            "are censored. Curves beyond a detection limit rest on the fitted law."
        )
    return quoted(" ".join(notes))


def thin_centiles(chart: ChartRecord) -> Note | None:
    design = chart.design
    rows = len(design.rows) if design.copies is None else design.copies.sum()
    for name, levels in chart.covariates.items():
        if len(levels) > 1:
            rows = min(
                rows, np.bincount(as_labels(design.data[name]).in_use().codes, design.copies).min()
            )
    if design.clusters is not None:  # A cluster's rows tend to lie beyond a curve together.
        rows = np.sqrt(rows * min(rows, design.clusters.n_levels))
    thin = [100 * tau for tau in chart.taus if rows * min(tau, 1 - tau) < FEWEST_BEYOND]
    if not thin:
        return None
    return note(
        "There are too few rows for the outer centiles ({levels}), which rest on the fitted law. "
        "See predict_interval(), or add rows.",
        levels=", ".join(f"{level:g}" for level in thin),
    )


def chart_not_converged(chart: ChartRecord) -> Note | None:
    if chart.converged:
        return None
    return note(
        "The chart did not converge, so its curves may be wrong. Look for gross outliers, or ages "
        "at which all the values are equal, and leave them out with `subset`."
    )
