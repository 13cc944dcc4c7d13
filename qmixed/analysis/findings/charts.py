"""Findings about a chart's rows: their extremes, their bounds, and how many there are."""

from __future__ import annotations

import numpy as np

from qmixed.analysis.charts.parts import band_name
from qmixed.design.data.columns import as_labels, as_series
from qmixed.design.queries.back_transform import own_units
from qmixed.fitted.charts.fitting import MANY_LEVELS, ages_in, as_fitted
from qmixed.fitted.charts.record import ChartRecord
from qmixed.fitted.notes import Note, note, quoted

FEWEST_BEYOND = 5  # rows beyond a curve, with fewer of which only the law places it
WORTH_A_WORD = 0.01  # the share of rows on a bound; the summary's header names any bound


def gross_values(chart: ChartRecord) -> Note | None:
    count = as_fitted(chart.design, chart.age, chart.values)[1]
    if not count:
        return None
    return note(
        "{count} value(s) lie very far from all others{of_age}, and were counted only as "
        "high or low. Check the rows with the most extreme z in centile().",
        count=count,
        of_age=f" of their {chart.age}" if chart.age else "",
    )


def gap_in_ages(chart: ChartRecord) -> Note | None:
    if chart.reach is None or not len(chart.reach.gaps):
        return None
    ages = as_series(chart.design.data[chart.age])
    numbers = ages_in(chart.design, chart.age)
    stretches = [band_name(ages[np.isin(numbers, ends)]) for ends in chart.reach.gaps]
    return note(
        "No rows have {age} from {stretches}, so the curves there are guesses. They are left out "
        "of the table and the plot. Chart the parts apart with `subset`.",
        age=chart.age,
        stretches=" or from ".join(stretches),
    )


def on_bounds(chart: ChartRecord) -> Note | None:
    design = chart.design
    values = chart.values
    notes = []
    for name, bound, given in zip(("floor", "ceiling"), values.bounds, values.given, strict=True):
        share = np.average(np.isclose(design.y, bound, atol=0), weights=design.weights)
        if given is None and share >= WORTH_A_WORD:
            shown = own_units(design)[0](np.array([bound]))[0]
            argument = "censor_below" if name == "floor" else "censor_above"
            notes.append(
                f"{share:.0%} of the values lie on a {name} of {shown:g}. Curves stop there, and "
                "such a value gets the middle centile of all those on it. If it stands for results "
                f"beyond a detection limit, give that limit as {argument}."
            )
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
        if 1 < len(levels) < MANY_LEVELS:  # Many levels share their spread and skew.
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
        "The chart did not converge, so its curves may be wrong. Look for ages at which nearly all "
        "values are equal or censored, and for gross outliers, and leave them out with `subset`. "
        "For counts that are mostly zero use lqm_counts()."
    )
