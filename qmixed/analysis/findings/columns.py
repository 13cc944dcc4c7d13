"""Findings about single columns: codes for "missing" that were left among the numbers."""

from __future__ import annotations

import re

import numpy as np

from qmixed.arrays import Array
from qmixed.design.data.columns import Labels
from qmixed.design.matrices.design import Design
from qmixed.fitted.charts.record import ChartRecord
from qmixed.fitted.model import ModelRecord
from qmixed.fitted.notes import Note, joined, note

_USUAL_CODE = re.compile(r"-?9+[6-9](\.9+)?|-[789]|-?7{2,}|-?8{2,}|-?9\.9+")
MOST_CODES = 3  # at one end, as 997, 998 and 999 are
# The gap to the other values, in their range, and the most rows that may share the code. Any other
# number must be further out and rarer, since a last visit or a top dose looks much the same.
USUAL_CODE = (0.5, 0.3)
OTHER_CODE = (3.0, 0.05)
FEWEST_OTHER_VALUES = 10
SHORT_COLUMN = 500  # Up to this many rows, plain Python is quicker than NumPy's calls.


def _far_values(values: Array, copies: Array, side: int) -> list[float]:
    """Return the greatest values, if they stand apart as codes do. They are ``side`` times ours."""
    codes: list[float] = []
    rest = values
    for _ in range(MOST_CODES):
        codes.append(float(rest.max()))
        rest = rest[rest < codes[-1]]
        if len(rest) < len(values) / 2 or not (spread := np.ptp(rest)):
            break
        gap = (codes[-1] - rest.max()) / spread
        if gap < USUAL_CODE[0]:
            continue
        counts = np.array([copies[values == code].sum() for code in codes])
        share = counts.sum() / copies.sum()
        if all(_USUAL_CODE.fullmatch(f"{side * code:.12g}") for code in codes):
            # One 99 among skewed values may be real. One 999 hardly is.
            if share <= USUAL_CODE[1] and (counts.sum() > 1 or abs(codes[-1]) > 900):
                return codes
        elif gap >= OTHER_CODE[0] and share <= OTHER_CODE[1] and counts.min() > 1:
            return codes if len(np.unique(rest)) >= FEWEST_OTHER_VALUES else []
    return []


def _has_no_gap(values: Array) -> bool:
    """Tell quickly, for a short column, that `_far_values` would find nothing at either end."""
    if len(values) > SHORT_COLUMN:
        return False
    distinct = sorted(set(values.tolist()))
    for ordered in (distinct, distinct[::-1]):
        for k in range(max(len(ordered) - MOST_CODES, 2), len(ordered)):
            gap = (ordered[k] - ordered[k - 1]) / (ordered[k - 1] - ordered[0])
            if gap >= USUAL_CODE[0] and (
                k >= FEWEST_OTHER_VALUES or _USUAL_CODE.fullmatch(f"{ordered[k]:.12g}")
            ):
                return False
    return True


def _measurements(design: Design) -> list[str]:
    """Name the columns that the model takes as numbers, and not as a factor's levels."""
    encoders = [design.fixed, *filter(None, [design.scale])]
    encoders += [encoder for part in design.random for encoder in part.encoders]
    expressions = [v.expression for e in encoders for v in e.variables if v.levels is None]
    expressions += [design.response, *design.offsets]
    names = dict.fromkeys(name for each in expressions for name in each.columns.values())
    return [
        name
        for name in names
        if not isinstance(column := design.data[name], Labels) and column.dtype.kind in "iuf"
    ]


def _of_column(design: Design, name: str) -> list[Note]:
    values = np.asarray(design.data[name], float)
    counted = np.isfinite(values)
    if design.rows.censored is not None and name in design.response.columns.values():
        counted &= design.rows.censored == 0  # Those rows share a limit.
    copies = np.ones(len(values)) if design.copies is None else design.copies
    if not counted.all():
        values, copies = values[counted], copies[counted]
    notes = []
    for side in () if _has_no_gap(values) else (1, -1):
        if codes := [side * code for code in _far_values(side * values, copies, side)]:
            is_code = np.isin(values, codes)
            notes.append(
                note(
                    "{count:.0f} row(s) of {name!r} hold {shown}, far from its other values. If "
                    "that is a code for missing, it distorts the fit: "
                    "use df[{name!r}] = df[{name!r}].mask(df[{name!r}].isin([{shown}])).",
                    count=copies[is_code].sum(),
                    name=name,
                    shown=", ".join(f"{code:.12g}" for code in codes),
                )
            )
    return notes


def codes_in(design: Design) -> Note | None:
    return joined([each for name in _measurements(design) for each in _of_column(design, name)])


def coded_values(record: ModelRecord | ChartRecord) -> Note | None:
    return codes_in(record.design)
