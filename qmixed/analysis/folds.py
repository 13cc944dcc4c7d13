"""Which rows cross-validation holds out together. Nothing here depends on the order of the fits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from qmixed.arrays import Array
from qmixed.codes import is_nested
from qmixed.copies import copies_of
from qmixed.design.data.columns import as_labels, is_missing, without_blanks
from qmixed.design.data.frames import Table
from qmixed.design.expressions.dates import as_times
from qmixed.design.matrices.design import Design
from qmixed.design.matrices.grouping import Grouping
from qmixed.exceptions import ArgumentError, DataError, listed
from qmixed.fitted.charts.record import ChartRecord
from qmixed.fitted.model import ModelRecord
from qmixed.randomness import stream

# A row's copies are dealt to the folds one by one, or beyond this many in equal pieces.
MOST_PIECES = 20


Candidate: TypeAlias = ModelRecord | ChartRecord


class Clusters(NamedTuple):
    name: str
    outer: Array  # the largest clusters, which are taken as independent
    inner: Array  # the smallest


def shared_weights(designs: Sequence[Design]) -> Array:
    """Return the rows' weights, which every fit must agree on."""
    each = [
        np.ones(design.n_rows) if design.weights is None else design.weights for design in designs
    ]
    kinds = {
        design.weights_are_copies
        for design, weights in zip(designs, each, strict=True)
        if np.ptp(weights)
    }
    if len(kinds) > 1 or not all(np.allclose(w / w.mean(), each[0] / each[0].mean()) for w in each):
        raise ArgumentError(
            "The fits have different `weights`, so they describe different populations, and no one "
            "loss can rank them. Give all the same weights, or cross-validate each on its own."
        )
    return min(each, key=np.sum)


def shared_clusters(designs: Sequence[Design]) -> Clusters | None:
    """Return the clusters that hold every fit's own."""
    tops: list[Grouping] = []
    for design in (design for design in designs if design.groupings):
        codes = [grouping.codes for grouping in design.groupings]
        # Of crossed factors, the one with most levels is the nearest to independent clusters.
        tops.append(design.groupings[0 if all(map(is_nested, codes[1:], codes)) else -1])
    if not tops:
        return None
    outer = min(tops, key=lambda grouping: (grouping.n_levels, grouping.name))
    if others := {top.name for top in tops if not is_nested(top.codes, outer.codes)}:
        raise ArgumentError(
            f"The fits have different clusters, {listed(sorted({outer.name, *others}))}, and none "
            "holds the others. Give them a grouping factor in common, or cross-validate each alone."
        )
    groupings = [grouping for design in designs for grouping in design.groupings]
    inner = max(groupings, key=lambda grouping: (grouping.n_levels, grouping.name))
    return Clusters(outer.name, outer.codes, inner.codes)


def with_copies_apart(design: Design, of_clusters: bool) -> Design:
    """Write frequency weights out, so that a fold can hold some copies and leave the others.

    ``of_clusters`` says that a weight counts copies of a whole cluster, as in a mixed model.
    """
    copies = copies_of(design.rows, MOST_PIECES)
    copied = design.take(copies.source)

    def apart(grouping: Grouping) -> Grouping:
        keys = grouping.codes * MOST_PIECES + copies.number
        present, codes = np.unique(keys, return_inverse=True)
        return replace(
            grouping, combinations=grouping.combinations[:, present // MOST_PIECES], codes=codes
        )

    random = [replace(part, grouping=apart(part.grouping)) for part in copied.random]
    clusters = apart(copied.clusters) if copied.clusters and of_clusters else copied.clusters
    rows = replace(copies.rows, clusters=clusters.codes if clusters else None)
    copied = replace(copied, random=random, clusters=clusters, weights_kind="frequency")
    return copied.with_rows(rows)


def assign_folds(units: Array, within: Array | None, folds: int, seed: int) -> Array:
    """Deal the units to the folds in turn, so that each level of ``within`` is spread over them."""
    random = stream(seed, "folds")
    count = int(units.max()) + 1
    keys = [random.permutation(count)]
    if within is not None:
        keys.append(random.permutation(within.max() + 1)[within])
    fold = np.empty(count, int)
    fold[np.lexsort(keys)] = np.arange(count) % folds
    return fold[units]


def with_column(model: Candidate, argument: str, name: str) -> Candidate:
    """Put a column of the fit's frame among those that its design carries."""
    design = model.design
    if name in design.data:
        return model
    frame = model.call.arguments.get("data") if model.call else None
    if frame is None:
        raise ArgumentError(
            f"`{argument}` names {name!r}, but a stored fit holds only the columns that its model "
            "reads. Fit it again from the data."
        )
    table = Table(frame)
    column = without_blanks(table[name])
    if len(table) != design.n_rows:
        if not table.index.is_unique:
            raise DataError(f"`{argument}` needs a frame whose index is unique. Use reset_index().")
        column = column[table.index.get_indexer(design.index)]
    if missing := int(np.sum(is_missing(column))):
        raise DataError(
            f"`{argument}` names {name!r}, which is missing in {missing} row(s). Fill it in."
        )
    return replace(model, design=replace(design, data=design.data | {name: column}))


def folds_from(design: Design, name: str, units: Array) -> Array:
    """Read each row's fold from a column, which must not divide a unit that is held out."""
    fold = as_labels(design.data[name]).in_use().codes
    if fold.max() == 0:
        raise DataError(f"`folds` names {name!r}, which has one value. It needs at least two.")
    if not is_nested(units, fold):
        raise DataError(
            f"`folds` names {name!r}, which differs within a cluster, so it cannot hold out whole "
            'clusters. Use holdout="rows", or give each cluster one fold.'
        )
    return fold


def visit_numbers(designs: Sequence[Design], time: str | None, people: Array) -> Array:
    """Number each person's times from 0. Rows at one time share a number."""
    each = [design.rows.time for design in designs if design.rows.time is not None]
    if time is not None:
        each = [as_times(time, designs[0].data[time])]
    if not each:
        raise ArgumentError(
            'holdout="future" needs the order of the rows. Name its column in `time`.'
        )
    numbers = [pd.Series(times).groupby(people).rank("dense").to_numpy(int) - 1 for times in each]
    if any((other != numbers[0]).any() for other in numbers):
        raise ArgumentError("The fits order the rows differently. Choose one order with `time`.")
    return numbers[0]
