"""Teach a chart new sites from a few of their healthy people."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qmixed.analysis.charts.rows import site_labels, site_places
from qmixed.arrays import Array
from qmixed.design.data.columns import as_labels
from qmixed.design.data.frames import Table
from qmixed.design.data.kinds import Frame
from qmixed.design.matrices.new_data import encode
from qmixed.exceptions import ArgumentError, DataError, DataWarning, listed, warn
from qmixed.fitted.charts.record import ChartRecord

# A site this many of the sites' SDs from their mean is not one of their kind, and would be shrunk
# too far.
UNLIKE = 4.0


def _person_weights(chart: ChartRecord, table: Table, rows: Array) -> Array:
    """A person who was measured repeatedly counts once."""
    people = chart.design.clusters
    if people is None or len(people.columns) > 1 or people.columns[0] not in table:
        return np.ones(len(rows))
    codes = as_labels(table[people.columns[0]]).codes[rows]
    return np.where(codes < 0, 1, 1 / np.bincount(codes + 1)[codes + 1])


def adapt(chart: ChartRecord, controls: Frame) -> ChartRecord:
    design = chart.design
    curves = chart.curves
    if design.by is None or (sites := curves.sites) is None:
        raise ArgumentError(
            "adapt() needs a chart with sites. Refit with (1 | site) in the formula."
        )
    table = Table(controls, "controls", design.data)
    for name in design.by.columns:
        if name not in table:
            raise table.not_found(name, " It must name each control's site.")
    encoded = encode(design, table, response=True)
    codes, labels = site_labels(chart, table, encoded.complete)
    codes[np.isnan(encoded.rows.X).any(axis=0)] = -1
    if not (codes >= 0).any():
        raise DataError(
            "`controls` has no complete row. Fill in the site, the covariates and the response."
        )
    if lost := len(table) - int(np.sum(codes >= 0)):
        warn(f"Left out {lost} row(s) of `controls` with missing values.", DataWarning)
    law = curves.law(encoded.rows.X)
    low, high = curves.scale.of_ends(*chart.values.ends(design, encoded.rows))
    weights = _person_weights(chart, table, encoded.complete)
    places = site_places(chart, labels)
    for code in np.unique(codes[codes >= 0]):
        rows = codes == code
        with np.errstate(all="ignore"):
            sites = sites.learnt(
                labels[code],
                int(places[code]),
                law.take(rows),
                (low[rows], high[rows]),
                weights[rows],
            )
    adapted = replace(chart, curves=replace(curves, sites=sites), findings={})
    present = [labels[code] for code in np.unique(codes[codes >= 0])]
    distances = np.abs(sites.mean[site_places(adapted, present)]) / np.sqrt(sites.variance[-1])
    if unlike := [
        label for label, far in zip(present, distances.max(axis=1) > UNLIKE, strict=True) if far
    ]:
        warn(
            f"The controls of {design.by.name} {listed(unlike)} differ from the chart far more "
            "than its own sites do, so the chart may follow them only in part. Check their units "
            "and their most extreme z, or refit the chart with their rows.",
            DataWarning,
        )
    return adapted
