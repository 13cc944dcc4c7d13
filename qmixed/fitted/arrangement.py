"""Sort a design's rows into the estimators' problem, and remember the way back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qmixed.arrays import Array
from qmixed.codes import by_level, is_nested, number_runs
from qmixed.design.limits import MAX_CROSSED_EFFECTS
from qmixed.design.matrices.checks import require_constant_within
from qmixed.design.matrices.design import Design
from qmixed.estimators.problem import Factor, Problem, Settings
from qmixed.estimators.registry import ESTIMATORS
from qmixed.exceptions import ArgumentError, DataError, listed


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


def _smooths(design: Design) -> tuple[list[int], ...]:
    return tuple(smooth.penalised for smooth in design.fixed.smooths)


def _independent(design: Design, counts: bool) -> Arrangement:
    n = design.n_rows
    problem = Problem(
        design.y if counts else design.y - design.offset, design.X, (), np.arange(n + 1),
        np.ones(n) if design.weights is None else design.weights,
        offset=design.offset if counts else None,
        groups=design.clusters.codes if design.clusters else None, smooths=_smooths(design),
    )  # fmt: skip
    return Arrangement(problem, slice(None), [])


def _refuse_large_crossing(design: Design) -> None:
    *others, largest = design.random
    effects = sum(part.grouping.n_levels * len(part.Z) for part in others)
    if effects > MAX_CROSSED_EFFECTS:
        raise DataError(
            f"The factors are crossed. Beside the largest, {largest.grouping.name!r}, they have "
            f"{effects:,} random effects; the limit is "
            f"{MAX_CROSSED_EFFECTS:,}. Merge levels or drop a factor; "
            "if nesting was meant, write (1 | a/b)."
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


def _sort(keys: list[Array]) -> Array | slice:
    """Return the stable order by the keys, of which the first leads."""
    if len(keys) == 1 and (keys[0][1:] >= keys[0][:-1]).all():
        return slice(None)
    return np.lexsort(keys[::-1])


def arrange(design: Design, settings: Settings) -> Arrangement:
    found = _arrange(design, settings)
    if design.weights is None or design.weights_are_copies:
        return found
    # The unit of sampling weights means nothing, so it must not reach a likelihood or a penalty.
    problem, unit = found.problem, float(design.weights.mean())
    problem = replace(
        problem, weights=problem.weights / unit, counts_clusters=False, weight_unit=unit
    )
    return replace(found, problem=problem)


def _arrange(design: Design, settings: Settings) -> Arrangement:
    counts = ESTIMATORS[settings.estimator].counts
    if not design.random:
        return _independent(design, counts)
    codes = [part.grouping.codes for part in design.random]
    crossed = not all(map(is_nested, codes[1:], codes))
    if crossed:
        _refuse_large_crossing(design)
    elif design.weights is not None:
        require_constant_within("weights", design.weights, design.random[0].grouping)
    order = _sort(
        codes[::-1] if crossed else [*codes, *([] if design.time is None else [design.time])]
    )

    def sort(values: Any) -> Any:
        if values is None or isinstance(order, slice):
            return values
        return values.take(order, axis=-1)

    factors, levels = [], []
    for k, part in enumerate(design.random):
        own, numbers = sort(codes[k]), np.arange(part.grouping.n_levels)
        if k and not crossed:  # so that a run of clusters has a run of levels
            numbers, own = by_level(own, number_runs(own)), number_runs(own)
        by = (sort(design.by.codes), design.by.n_levels) if design.by else (None, 1)
        factors.append(Factor(own, sort(part.Z), part.pattern, *by))
        levels.append(numbers)
    top = factors[0].codes
    starts = (
        np.array([0, len(top)]) if crossed else np.concatenate([[0], np.cumsum(np.bincount(top))])
    )
    weights = (
        np.ones(len(starts) - 1) if design.weights is None else sort(design.weights)[starts[:-1]]
    )
    time, step = None, 1.0
    if settings.correlation == "ar1":
        time, step = _steps(
            design, np.arange(len(top)) if design.time is None else sort(design.time), top
        )
    known_sd = None if design.known_variance is None else np.sqrt(sort(design.known_variance))
    X = sort(design.X)
    problem = Problem(
        sort(design.y if counts else design.y - design.offset), X, tuple(factors), starts, weights,
        X if design.W is design.X else sort(design.W), known_sd, time,
        sort(design.offset) if counts else None, crossed=crossed, smooths=_smooths(design),
    )  # fmt: skip
    return Arrangement(problem, order, levels, step)
