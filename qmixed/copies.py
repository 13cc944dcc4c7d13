"""Frequency weights as the copies that they count."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qmixed.arrays import Array
from qmixed.codes import renumbered
from qmixed.rows import Rows


class Copies(NamedTuple):
    """Rows that are written out once for each copy."""

    rows: Rows  # each copy of a cluster with random effects has levels of its own
    source: Array  # the row that each one copies
    number: Array  # which of that row's copies it is, from 0

    def take(self, chosen: Array) -> Copies:
        return Copies(self.rows.take(chosen), self.source[chosen], self.number[chosen])


def copies_of(rows: Rows, most: int) -> Copies:
    """Write out the copies. A row with more than ``most`` is cut into that many equal pieces."""
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    counts = np.clip(np.round(weights), 1, most).astype(int)
    source = np.repeat(np.arange(len(rows)), counts)
    number = np.arange(len(source)) - (np.cumsum(counts) - counts)[source]
    copied = rows.take(source)
    codes = tuple(renumbered(levels * counts.max() + number) for levels in copied.codes)
    return Copies(replace(copied, codes=codes, weights=(weights / counts)[source]), source, number)


def quantile_of_copies(values: Array, share: float, copies: Array | None) -> float:
    """Return NumPy's quantile of the values, had each been written out that often."""
    if copies is None:
        return float(np.quantile(values, share))
    order = np.argsort(values)
    ends = np.cumsum(copies[order])
    place = share * (ends[-1] - 1)
    below, above = np.searchsorted(ends, [np.floor(place), np.ceil(place)], side="right")
    low, high = values[order[np.minimum([below, above], len(values) - 1)]]
    return float(low + (high - low) * (place % 1))


def deviation_of_copies(values: Array, weights: Array | None) -> float:
    centre = np.average(values, weights=weights)
    return float(np.sqrt(np.average((values - centre) ** 2, weights=weights)))
