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
SAMPLE = 400  # values that tell where the middle of a long column lies, which need not be sorted


def _far_values(distinct: Array, values: Array, copies: Array | None) -> list[float]:
    """Return the last distinct values, rising or falling, if they stand apart as codes do."""
    for n_codes in range(1, min(MOST_CODES, len(distinct) - 2) + 1):
        nearest = distinct.item(-n_codes)
        last_other = distinct.item(-n_codes - 1)
        gap = (nearest - last_other) / (last_other - distinct.item(0))
        if gap < USUAL_CODE[0]:
            continue
        codes = distinct[::-1][:n_codes].tolist()
        is_usual = all(_USUAL_CODE.fullmatch(f"{code:.12g}") for code in codes)
        if not is_usual and (gap < OTHER_CODE[0] or len(distinct) - n_codes < FEWEST_OTHER_VALUES):
            continue
        counts = [_count(values == code, copies) for code in codes]
        share = sum(counts) / (len(values) if copies is None else copies.sum())
        # One 99 among skewed values may be real. One 999 hardly is.
        if is_usual and share <= USUAL_CODE[1] and (sum(counts) > 1 or abs(nearest) > 900):
            return codes
        if not is_usual and share <= OTHER_CODE[1] and min(counts) > 1:
            return codes
    return []


def _codes(values: Array, copies: Array | None) -> list[float]:
    """Return the codes at both ends. Those at one end must not hide those at the other."""
    distinct = _outer_values(values)
    for ordered in (distinct, distinct[::-1]):
        if codes := _far_values(ordered, values, copies):
            others = ordered[: -len(codes)]
            return codes + _far_values(others[::-1], values, copies)
    return []


def _count(is_chosen: Array, copies: Array | None) -> float:
    return float(np.count_nonzero(is_chosen) if copies is None else copies @ is_chosen)


def _distinct(values: Array) -> Array:
    """Do as ``np.unique``, in a fraction of its time on a short column."""
    ordered = np.sort(values)
    return np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])


def _outer_values(values: Array) -> Array:
    """Return the distinct values in order, less most of the middle of a long column."""
    sample = _distinct(values[:: len(values) // SAMPLE + 1])
    if len(values) < SAMPLE:
        return sample
    if len(sample) > 2 * FEWEST_OTHER_VALUES:
        low, high = sample[FEWEST_OTHER_VALUES], sample[-FEWEST_OTHER_VALUES]
        values = values[(values <= low) | (values >= high)]
    return _distinct(values)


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


def _of_column(design: Design, name: str) -> Note | None:
    values = np.asarray(design.data[name], float)
    counted = np.isfinite(values)
    if design.rows.censored is not None and name in design.response.columns.values():
        counted &= design.rows.censored == 0  # Those rows share a limit.
    values = values[counted]
    copies = None if design.copies is None else design.copies[counted]
    if not (codes := _codes(values, copies)):
        return None
    return note(
        "{count:.0f} row(s) of {name!r} hold {shown}, far from its other values. If "
        "that is a code for missing, it distorts the fit: "
        "use df[{name!r}] = df[{name!r}].mask(df[{name!r}].isin([{shown}])).",
        count=_count(np.isin(values, codes), copies),
        name=name,
        shown=", ".join(f"{code:.12g}" for code in codes),
    )


def codes_in(design: Design) -> Note | None:
    return joined([each for name in _measurements(design) if (each := _of_column(design, name))])


def coded_values(record: ModelRecord | ChartRecord) -> Note | None:
    return codes_in(record.design)
