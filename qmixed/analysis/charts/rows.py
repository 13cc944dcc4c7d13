"""Read rows for a chart, and warn of those about which it knows little."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from qmixed.arrays import Array
from qmixed.design.data.columns import as_column, is_missing, select, without_blanks
from qmixed.design.data.frames import Table
from qmixed.design.data.kinds import Frame
from qmixed.design.expressions.dates import as_times
from qmixed.design.matrices.grouping import matching
from qmixed.design.matrices.new_data import Encoded, encode
from qmixed.exceptions import DataWarning, listed, warn
from qmixed.fitted.charts.record import ChartRecord

EXTRAPOLATED = "The chart is extrapolated there, and may be far from the truth."


class ChartRows(NamedTuple):
    encoded: Encoded
    sites: Array | None  # each row's place among the chart's sites, or −1


def site_places(chart: ChartRecord, labels: list[Hashable]) -> Array:
    assert chart.curves.sites is not None
    return matching(labels, chart.curves.sites.labels)


def site_labels(chart: ChartRecord, table: Table, rows: Array) -> tuple[Array, list[Hashable]]:
    """Return the site of some rows, or −1 where none is named, and the labels of those numbers."""
    grouping = chart.design.by
    assert grouping is not None
    codes = np.full(len(rows), -1)
    if not all(name in table for name in grouping.columns):
        return codes, []
    columns = {name: without_blanks(table[name])[rows] for name in grouping.columns}
    named = np.flatnonzero(~np.any([is_missing(column) for column in columns.values()], axis=0))
    if not len(named):
        return codes, []
    codes[named], unseen = grouping.locate({k: select(c, named) for k, c in columns.items()})
    return codes, [*grouping.labels(), *unseen]


def _sites(chart: ChartRecord, table: Table, rows: Array, needs_site: bool) -> Array:
    assert chart.design.by is not None
    codes, labels = site_labels(chart, table, rows)
    places = np.r_[site_places(chart, labels), -1][codes]
    name = chart.design.by.name
    remedy = (
        "so they are set against the people of all sites, whose curves lie wider. To learn a site, "
        "give some of its healthy people to adapt()."
    )
    if unknown := [labels[k] for k in np.unique(codes[(places < 0) & (codes >= 0)])]:
        warn(
            f"The chart does not know the {name} of some rows ({listed(unknown)}), {remedy}",
            DataWarning,
        )
    elif needs_site and (places < 0).any():
        warn(f"{np.sum(places < 0)} row(s) name no {name}, {remedy}", DataWarning)
    return places


def _doubts(chart: ChartRecord, table: Table, rows: Array) -> list[str]:
    """Describe the rows that lie where the chart had none. A smooth warns of its own range."""
    data = {name: select(table[name], rows) for name in chart.design.fixed.columns}
    ages = as_times(chart.age, data[chart.age]) if chart.age else np.zeros(len(rows))
    is_inside = np.ones(len(rows), bool)
    said = []
    if chart.age:
        low, high = as_times(chart.age, as_column(list(chart.ages)))
        is_inside = (ages >= low) & (ages <= high)
    if not chart.design.fixed.smooths and not is_inside.all():
        said.append(
            f"{np.sum(~is_inside)} value(s) of {chart.age!r} lie outside the fitted range, "
            f"{chart.ages[0]} to {chart.ages[1]}."
        )
    if (reach := chart.reach) is None:
        return said
    if count := np.sum(reach.in_gap(ages)):
        said.append(f"{count} value(s) of {chart.age!r} lie in a gap, where the chart has no rows.")
    at_age = f" at about that {chart.age}" if chart.age else ""
    for name in reach.usual:
        if count := np.sum(reach.is_unusual(name, ages, as_times(name, data[name])) & is_inside):
            said.append(f"{count} row(s) have a {name!r} that nobody had{at_age}.")
    if reach.factors and (count := np.sum(reach.in_empty_cell(ages, data) & is_inside)):
        said.append(
            f"{count} row(s) have levels of {listed(reach.factors)} that nobody had{at_age}."
        )
    return said


def read_rows(chart: ChartRecord, newdata: Frame | None, response: bool = False) -> ChartRows:
    design = chart.design
    if newdata is None:
        encoded = encode(design)
        if design.by is None:
            return ChartRows(encoded, None)
        return ChartRows(encoded, site_places(chart, list(design.by.labels()))[design.by.codes])
    table = Table(newdata, "newdata", design.data)
    encoded = encode(design, table, response=response)
    if len(encoded.rows) and (said := _doubts(chart, table, encoded.complete)):
        warn(" ".join([*said, EXTRAPOLATED]), DataWarning)
    return ChartRows(
        encoded, _sites(chart, table, encoded.complete, response) if design.by else None
    )
