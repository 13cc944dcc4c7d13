"""Which rows a fit uses: ``subset``, missing values and zero weights."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from qmixed.arrays import Array
from qmixed.design.building.conditions import condition_mask
from qmixed.design.data.columns import Column, Labels, as_labels, is_missing, select
from qmixed.design.data.frames import Table
from qmixed.design.data.kinds import Subset
from qmixed.design.data.scope import Scope
from qmixed.design.data.text_checks import as_numbers
from qmixed.exceptions import ArgumentError, DataError, DataWarning, listed, warn


def subset_mask(subset: Subset | None, table: Table, scope: Scope) -> Array:
    """Read a condition, a mask, row positions or an Index; a missing condition is false."""
    if subset is None:
        return np.ones(len(table), dtype=bool)
    if isinstance(subset, str):
        return condition_mask(subset, table, scope)
    if isinstance(subset, pd.Index) and subset.dtype != bool:
        if not subset.isin(table.index).all():
            raise ArgumentError(
                "`subset` has labels that the index lacks: "
                f"{listed(subset.difference(table.index))}."
            )
        return np.asarray(table.index.isin(subset))
    positions = np.arange(len(table))[subset] if isinstance(subset, slice) else np.asarray(subset)
    if positions.ndim == 1 and positions.dtype.kind in "iu":
        if (
            len(np.unique(positions)) < len(positions)
            or not np.isin(positions, range(len(table))).all()
        ):
            raise ArgumentError(
                f"Whole numbers in `subset` are row positions, which must be distinct and from 0 "
                f"to {len(table) - 1}. For a mask of 0 and 1, use .astype(bool)."
            )
        return np.isin(np.arange(len(table)), positions)
    mask = table.vector("subset", subset)
    if isinstance(mask, Labels) or mask.dtype != bool:
        raise ArgumentError("`subset` must be a condition, a True/False mask or row positions.")
    return np.array(np.ma.filled(mask, False))


def read_weights(weights: Any, table: Table, group: Column | None) -> Column:
    """Return a weight for each row, from rows' weights or from one for each cluster."""
    if group is None or isinstance(weights, str):
        return table.vector("weights", weights)
    labels = as_labels(group)
    present = labels[labels.codes >= 0].in_use().levels
    if not isinstance(weights, Mapping):
        if np.ndim(weights) != 1 or len(weights) != len(present) or len(present) == len(table):
            return table.vector("weights", weights)
        named = isinstance(weights, pd.Series) and set(weights.index) == set(present)
        weights = dict(weights.items() if named else zip(present, weights, strict=True))
    if absent := [level for level in present if level not in weights]:
        raise DataError(f"`weights` has no value for cluster {listed(absent)}. Add one for each.")
    return table.vector("weights", np.array([*map(weights.get, labels.levels), None])[labels.codes])


def usable_rows(
    mask: Array,
    columns: Mapping[str, Column],
    weights: Column | None,
    missing: str,
    advice: Mapping[str, str],
) -> tuple[Array, dict[str, int]]:
    """Return the positions of the rows to fit, and how many were left out for each reason."""
    given = len(mask)
    chosen = int(np.count_nonzero(mask))
    gaps = {name: is_missing(column) & mask for name, column in columns.items()}
    counts = {name: count for name, gap in gaps.items() if (count := np.count_nonzero(gap))}
    where = ", ".join(f"{name!r}: {count}" for name, count in counts.items())
    if counts and missing == "raise":
        raise DataError(f"There are missing values ({where}). Fill them in, or use missing='drop'.")
    for name in counts:
        mask = mask & ~gaps[name]
    rows = np.flatnonzero(mask)
    dropped = {"outside the subset": given - chosen, "with missing values": chosen - len(rows)}
    if weights is not None and len(rows):
        values = as_numbers("weights", select(weights, rows))
        if (bad := values[(values < 0) | np.isinf(values)]).size:
            raise DataError(
                f"`weights` must be finite and not negative, but has {listed(np.unique(bad))}."
            )
        dropped["with zero weight"] = int(np.sum(values == 0))
    if len(rows) == dropped.get("with zero weight", 0):
        causes = ", ".join(f"{count} {reason}" for reason, count in dropped.items() if count)
        raise DataError(
            f"No rows are left to fit: `data` has {given} rows"
            + (f", of which {causes}" if causes else "")
            + (f" ({where})" if where else "")
            + ". Check the data and `subset`."
        )
    if counts:
        warn(
            f"Dropped {chosen - len(rows)} of {chosen} rows with missing values ({where})."
            + "".join(advice.get(name, "") for name in counts),
            DataWarning,
        )
    return rows, {reason: count for reason, count in dropped.items() if count}
