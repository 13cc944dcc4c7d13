"""Sort a design's rows into the estimators' problem, and remember the way back."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qmixed.arrays import Array
from qmixed.codes import by_level, is_nested, number_runs
from qmixed.design.limits import MAX_CROSSED_EFFECTS
from qmixed.design.matrices.checks import require_constant_within
from qmixed.design.matrices.design import Design
from qmixed.estimators.errors.orders import time_order
from qmixed.estimators.errors.record import is_in_time
from qmixed.estimators.likelihood.units import middle
from qmixed.estimators.problem import Problem, Settings
from qmixed.estimators.registry import ESTIMATORS
from qmixed.exceptions import ArgumentError, DataError, listed
from qmixed.rows import Rows


@dataclass(frozen=True, eq=False)
class Arrangement:
    problem: Problem
    order: Array | slice  # the design's row at each row of the problem
    levels: list[Array]  # by factor: the problem's number for each level of the design
    time_step: float = 1.0

    def to_design(self, values: Array) -> Array:
        out = np.empty_like(values)
        out[self.order] = values
        return out


def _refuse_large_crossing(design: Design) -> None:
    *others, largest = design.random
    effects = sum(part.grouping.n_levels * len(part.Z) for part in others)
    if effects > MAX_CROSSED_EFFECTS:
        raise DataError(
            f"The factors are crossed. Beside the largest, {largest.grouping.name!r}, they have "
            f"{effects:,} random effects; the limit is {MAX_CROSSED_EFFECTS:,}. Merge levels or "
            "drop a factor; if nesting was meant, write (1 | a/b)."
        )
    if design.rows.time is not None:
        raise ArgumentError(
            "With crossed factors a row belongs to several series, so `time` cannot order the "
            "errors. Keep the person's factor and make the others fixed, or leave `time` out."
        )
    if design.weights is not None:
        raise ArgumentError(
            "Crossed factors have no clusters for `weights` to weigh. Leave it out."
        )


def _steps(design: Design, time: Array, codes: Array) -> tuple[Array, float]:
    """Return time in steps: the smallest gap on a regular grid, else the median gap."""
    same = codes[1:] == codes[:-1]
    gaps = np.diff(time)[same]
    if not gaps.all():
        grouping = design.random[0].grouping
        raise DataError(
            f"`time` repeats within {grouping.name} "
            f"{listed(grouping.labels()[np.unique(codes[1:][same][gaps == 0])])}. Autoregressive "
            "errors need one row at each time."
        )
    multiples = gaps / gaps.min()
    regular = np.allclose(multiples, np.round(multiples), rtol=0, atol=1e-6)
    step = float(gaps.min() if regular else np.median(gaps))
    moves = np.ones(len(time))
    moves[1:][same] = np.round(multiples) if regular else gaps / step
    return np.cumsum(moves), step


def _typical_gap(design: Design, rows: Rows) -> float:
    """Return the median of the gaps between a cluster's successive times."""
    assert rows.time is not None
    gaps = np.diff(rows.time)
    counted = (gaps > 0) & (np.diff(rows.codes[-1]) == 0)
    if not counted.any():
        raise DataError(
            f"`time` never differs within a {design.groupings[-1].name}, so it orders nothing. "
            "Name the column that says when each row was measured, or leave `time` out."
        )
    copies = (
        rows.weights[1:][counted]
        if design.copies is not None and rows.weights is not None
        else None
    )
    return middle(gaps[counted], copies)


def _sort(keys: list[Array]) -> Array | slice:
    """Return the stable order by the keys, of which the first leads."""
    if len(keys) == 1 and (keys[0][1:] >= keys[0][:-1]).all():
        return slice(None)
    return np.lexsort(keys[::-1])


def arrange(design: Design, settings: Settings) -> Arrangement:
    rows = design.rows
    if not ESTIMATORS[settings.estimator].counts:
        rows = rows.less_offset()
    # The unit of sampling weights means nothing, so it must not reach a likelihood or a penalty.
    counts_clusters = rows.weights is None or design.weights_are_copies
    unit = 1.0
    if rows.weights is not None and not counts_clusters:
        unit = float(rows.weights.mean())
        rows = replace(rows, weights=rows.weights / unit)
    one_row_each = Problem(
        rows,
        tuple(part.pattern for part in design.random),
        np.arange(len(rows) + 1),
        n_matrices=design.by.n_levels if design.by else 1,
        counts_clusters=counts_clusters,
        weight_unit=unit,
        smooths=tuple(smooth.penalised for smooth in design.fixed.smooths),
    )
    if not design.random:
        return Arrangement(one_row_each, slice(None), [])
    if all(map(is_nested, rows.codes[1:], rows.codes)):
        return _nested(design, settings, one_row_each)
    return _crossed(design, one_row_each)


def _crossed(design: Design, unsorted: Problem) -> Arrangement:
    _refuse_large_crossing(design)
    order = _sort(list(reversed(unsorted.rows.codes)))
    rows = unsorted.rows.take(order)
    problem = replace(unsorted, rows=rows, starts=np.array([0, len(rows)]), crossed=True)
    levels = [np.arange(grouping.n_levels) for grouping in design.groupings]
    return Arrangement(problem, order, levels)


def _nested(design: Design, settings: Settings, unsorted: Problem) -> Arrangement:
    if design.weights is not None:
        require_constant_within("weights", design.weights, design.random[0].grouping)
    keys = list(unsorted.rows.codes)
    if unsorted.rows.time is not None:
        keys.append(unsorted.rows.time)
    order = time_order(unsorted.rows) if is_in_time(settings) else _sort(keys)
    rows = unsorted.rows.take(order)
    top, *inner = rows.codes
    # Inner levels are numbered afresh, so that a run of clusters has a run of levels.
    runs = list(map(number_runs, inner))
    levels = [np.arange(design.groupings[0].n_levels), *map(by_level, inner, runs)]
    if runs:
        rows = replace(rows, codes=(top, *runs))
    step = 1.0
    if settings.correlation == "ar1":
        time = np.arange(len(rows)) if rows.time is None else rows.time
        steps, step = _steps(design, time, top)
        rows = replace(rows, time=steps)
    if is_in_time(settings):
        assert rows.time is not None
        step = _typical_gap(design, rows)
        rows = replace(rows, time=rows.time / step)
    starts = top.searchsorted(np.arange(top[-1] + 2))
    return Arrangement(replace(unsorted, rows=rows, starts=starts), order, levels, step)
