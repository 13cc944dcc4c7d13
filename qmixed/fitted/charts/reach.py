"""Where a chart has rows, and what its other covariates usually are at each age."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qmixed.arrays import Array
from qmixed.design.data.columns import Column, Labels, as_labels
from qmixed.design.expressions.dates import as_times, is_time
from qmixed.design.matrices.design import Design

MOST_KNOTS = 16
ROWS_FOR_A_KNOT = 30
MOST_ROWS = 20_000
# A stretch without rows is a gap if it takes this share of the ages, and this many usual spacings.
GAP_SHARE = 0.15
GAP_SPACINGS = 12
MOST_LEVELS = 12  # Many small levels have few ages each by chance.


@dataclass(frozen=True, eq=False)
class Reach:
    """Ages are numbers here."""

    knots: Array
    usual: dict[str, Array]  # (2, knots) each other measurement's mean and SD
    limits: dict[str, Array]  # how many such SDs down and up the rows go, with one to spare
    gaps: Array  # (gaps, 2)
    factors: dict[str, list[Hashable]]
    cells: Array  # (cells, 3) the number of each combination of levels, and how far its ages reach

    def usual_at(self, name: str, ages: Array) -> Array:
        return np.interp(ages, self.knots, self.usual[name][0])

    def in_gap(self, ages: Array) -> Array:
        """Tell which ages lie well inside a gap."""
        low, high = self.gaps.T[..., None]
        margin = (high - low) / 10
        return ((ages > low + margin) & (ages < high - margin)).any(axis=0)

    def is_unusual(self, name: str, ages: Array, values: Array) -> Array:
        mean, sd = (np.interp(ages, self.knots, curve) for curve in self.usual[name])
        low, high = self.limits[name]
        return (values < mean + low * sd) | (values > mean + high * sd)

    def in_empty_cell(self, ages: Array, data: Mapping[str, Column]) -> Array:
        """Tell which rows have a combination of levels that nobody of about that age had."""
        numbers = _cell_numbers(self.factors, data, len(ages))
        place = pd.Index(self.cells[:, 0]).get_indexer(numbers)
        return (place < 0) | (ages < self.cells[place, 1]) | (ages > self.cells[place, 2])


def _cell_numbers(factors: dict[str, list[Hashable]], data: Mapping[str, Column], n: int) -> Array:
    numbers = np.zeros(n)
    for name, levels in factors.items():
        numbers = numbers * len(levels) + as_labels(data[name]).positions_in(levels)
    return numbers


def _usual(knots: Array, ages: Array, values: Array) -> tuple[Array, Array]:
    """Fit broken lines to a measurement's mean and SD along age."""
    some = np.lexsort([values, ages])[:: len(ages) // MOST_ROWS + 1]
    hats = np.array([np.interp(ages[some], knots, peak) for peak in np.eye(len(knots))])
    weights = hats / np.maximum(hats.sum(axis=1, keepdims=True), 1e-12)
    rough = weights @ values[some]
    mean = rough + np.linalg.lstsq(hats.T, values[some] - rough @ hats, rcond=1e-3)[0]
    residuals = values - np.interp(ages, knots, mean)
    sd = np.maximum(np.sqrt(weights @ residuals[some] ** 2), 0.02 * values.std())
    scores = residuals / np.interp(ages, knots, sd)
    limits = np.array([min(np.floor(scores.min()), -3) - 1, max(np.ceil(scores.max()), 3) + 1])
    return np.array([mean, sd]), limits


def _gaps(distinct: Array) -> Array:
    spacings = np.diff(distinct)
    if not len(spacings):
        return np.zeros((0, 2))
    least = max(GAP_SHARE * np.ptp(distinct), GAP_SPACINGS * np.median(spacings))
    places = np.flatnonzero(spacings > least)
    return np.column_stack([distinct[places], distinct[places + 1]])


def reach_of(design: Design, ages: Array, covariates: dict[str, list[Hashable]]) -> Reach:
    count = int(np.clip(len(ages) // ROWS_FOR_A_KNOT, 2, MOST_KNOTS))
    knots = np.unique(np.quantile(ages, np.linspace(0, 1, count), method="inverted_cdf"))
    columns = {name: design.data[name] for name, values in covariates.items() if len(values) == 1}
    lines = {
        name: _usual(knots, ages, as_times(name, column))
        for name, column in columns.items()
        if not isinstance(column, Labels) and not is_time(column)
    }
    factors = {
        name: values for name, values in covariates.items() if 1 < len(values) <= MOST_LEVELS
    }
    numbers = _cell_numbers(factors, design.data, len(ages))
    cells = pd.Series(ages).groupby(numbers).agg(["min", "max", "size"])
    # A few rows leave the ends of the ages empty by chance.
    margin = np.ptp(ages) * np.maximum(0.2, 5 / cells["size"])
    return Reach(
        knots,
        {name: usual for name, (usual, _) in lines.items()},
        {name: limits for name, (_, limits) in lines.items()},
        _gaps(np.unique(ages)),
        factors,
        np.column_stack([cells.index, cells["min"] - margin, cells["max"] + margin]),
    )
