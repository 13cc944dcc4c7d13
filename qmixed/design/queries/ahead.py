"""Made-up rows that carry one cluster's record on in time."""

from __future__ import annotations

import numpy as np
import pandas as pd

from qmixed.arrays import Array
from qmixed.design.data.columns import Column, Labels, as_column
from qmixed.design.expressions.dates import DAY, as_time, as_times, is_clock
from qmixed.design.matrices.design import Design

# Visits stray by days from their nominal week, so two measures of time never agree exactly.
IN_STEP = 0.99


def _pace(along: Array, values: Array, clusters: Array) -> float | None:
    """Return the slope within clusters of one column on another, if it is all but exact."""
    frame = pd.DataFrame({"along": along, "values": values})
    centred = frame - frame.groupby(clusters).transform("mean")
    (along_square, product), (_, values_square) = centred.T.to_numpy() @ centred.to_numpy()
    is_testable = len(frame) - len(np.unique(clusters)) > 1  # Any two points lie on a line.
    has_steps = (frame.groupby(clusters).nunique() > 1).any().all()
    if is_testable and has_steps and product**2 > IN_STEP**2 * along_square * values_square:
        return float(product / along_square)
    return None


def paces(design: Design, record: pd.DataFrame, x: str, names: list[str]) -> dict[str, float]:
    """Return the columns that measure time as ``x`` does, with their change for a unit of it.

    Age and the date are such a pair. Dates and time spans count in days.
    """
    columns: dict[str, Column]
    if design.rows_withheld:
        columns = {name: as_column(record[name]) for name in [x, *names]}
        clusters = np.zeros(len(record), int)
    else:
        columns = dict(design.data)
        clusters = design.random[-1].grouping.codes
    along = as_times(x, columns[x])
    slopes = {
        name: _pace(along, as_times(name, columns[name]), clusters)
        for name in names
        if name != x and (is_clock(columns[name]) or not isinstance(columns[name], Labels))
    }
    return {name: slope for name, slope in slopes.items() if slope is not None}


def rows_along(
    record: pd.DataFrame, x: str, grid: pd.Series, moving: dict[str, float]
) -> pd.DataFrame:
    """Return the record's last row at each value of ``x``, with the ``moving`` columns in step."""
    rows = record.iloc[[-1] * len(grid)].reset_index(drop=True)
    elapsed = grid - rows[x]
    if elapsed.dtype.kind == "m":
        elapsed = elapsed / DAY
    for name, pace in moving.items():
        last = as_column(rows[name])
        if is_clock(last):
            rows[name] = as_time(last) + pace * elapsed * DAY
        else:
            rows[name] = last + pace * elapsed
    rows[x] = grid
    return rows
