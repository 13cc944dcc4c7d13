"""Which values a chart's response can take: its step, and any floor and ceiling."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from qmixed.arrays import Array
from qmixed.design.matrices.design import Design
from qmixed.design.queries.back_transform import own_units
from qmixed.exceptions import DataError, listed
from qmixed.rows import Rows

Bounds: TypeAlias = tuple[float | None, float | None]
# Rounding matters once a value holds this share of the rows; the step is then about SD/15.
COARSE = 0.025
MOST_STEPS = 2000
# An end with fewer rows than this count and share is never taken for a bound.
FEWEST_AT_END = 5
LEAST_AT_END = 0.003
STANDS_OUT = 3  # times as many rows as any of its neighbours has
# Were this many rows expected beyond an end, seeing none would have a chance of 1 in 1000.
CLEARLY_MORE = 7.0


@dataclass(frozen=True)
class Values:
    step: float  # in the units of the response's column; 0 if it is measured finely
    # On the response's scale: the floor and the ceiling, and where the values end that they hold.
    bounds: tuple[float, float]
    edges: tuple[float, float]
    given: Bounds = (None, None)  # as the user gave them

    def ends(self, design: Design, rows: Rows) -> tuple[Array, Array]:
        """Return the interval that each response stands for. That of a bound is open."""
        low, high = rows.ends
        if self.step:
            to_column, to_response = own_units(design)
            is_exact = low == high
            distinct, place = np.unique(to_column(rows.y), return_inverse=True)
            below, above = (to_response(distinct + side * self.step / 2) for side in (-1, 1))
            low = np.where(is_exact, np.where(np.isnan(below), -np.inf, below)[place], low)
            high = np.where(is_exact, np.where(np.isnan(above), np.inf, above)[place], high)
        floor, ceiling = self.bounds
        on_floor = (low <= floor) & np.isfinite(low) & np.isfinite(high)
        on_ceiling = (high >= ceiling) & np.isfinite(low) & np.isfinite(high) & ~on_floor
        return (
            np.select([on_floor, on_ceiling], [-np.inf, np.minimum(low, self.edges[1])], low),
            np.select([on_floor, on_ceiling], [np.maximum(high, self.edges[0]), np.inf], high),
        )

    def as_intervals(self, design: Design, rows: Rows) -> Rows:
        if not self.step and np.isinf(self.bounds).all():
            return rows
        low, high = self.ends(design, rows)
        side = np.isinf(high).astype(np.int8) - np.isinf(low)
        width = np.where(side == 0, high - low, 0)
        # Every row would have been cut off at a bound, as it would at a detection limit.
        limits = rows.within_limits(np.outer(self.edges, np.ones(len(rows))))
        return replace(
            rows,
            y=np.where(side < 0, high, low) + width / 2,
            censored=side,
            width=width if width.any() else None,
            censor_below=limits[0] if np.isfinite(limits[0]).any() else None,
            censor_above=limits[1] if np.isfinite(limits[1]).any() else None,
        )


class End(NamedTuple):
    """The least or the greatest value, which may be a bound."""

    value: float
    edge: float  # where the values that it holds end
    outer: float  # where they would end on the other side, if it is no bound
    is_certain: bool


def _step_of(column: Array, counts: Array) -> float:
    """Return the step of distinct values that lie on a coarse grid, and otherwise 0."""
    if len(column) < 2 or counts.max() < max(COARSE * counts.sum(), 3):
        return 0.0
    gaps = np.diff(column)
    step = float(f"{gaps.min():.5g}")
    multiples = gaps / step
    is_grid = np.allclose(multiples, np.round(multiples), rtol=1e-4, atol=1e-2)
    return step if is_grid and multiples.sum() < MOST_STEPS else 0.0


class Candidates:
    """The step, and the ends that are fitted as open until a fit shows if they are bounds."""

    def __init__(self, design: Design, given: Bounds) -> None:
        rows = design.rows
        self.design = design
        self.given = given
        self.to_column, self.to_response = own_units(design)
        is_closed = np.ones(len(rows), bool) if rows.censored is None else rows.censored == 0
        self.measured = rows.take(is_closed) if not is_closed.all() else rows
        self.y, self.firsts, place = np.unique(self.measured.y, True, True)
        self.counts = np.bincount(place, None if design.copies is None else self.measured.weights)
        is_tied = len(self.y) and self.counts.max() >= 3 and rows.width is None
        self.step = _step_of(self.to_column(self.y), self.counts) if is_tied else 0.0
        self.ends = [self._end(side, bound) for side, bound in zip((-1, 1), given, strict=True)]

    def _interval_of(self, place: int) -> Array:
        alone = Values(self.step, (-np.inf, np.inf), (-np.inf, np.inf))
        return np.ravel(alone.ends(self.design, self.measured.take(self.firsts[[place]])))

    def _known_end(self, side: int, bound: float) -> End | None:
        value, edge = self.to_response(np.array([bound, bound - side * self.step / 2]))
        return End(value, edge, value, True) if np.isfinite(value) else None

    def _refuse_beyond(self, side: int, bound: float) -> None:
        end = self._known_end(side, bound)
        inner = self.design.rows.ends[side < 0]
        if end and (is_beyond := side * (inner - end.value) > 1e-6 * abs(end.value)).any():
            is_beyond &= np.isfinite(inner)
            if is_beyond.any():
                raise DataError(
                    f"{is_beyond.sum()} value(s) of {self.design.response.label!r} lie beyond the "
                    f"bound of {bound:g} (index {listed(self.design.index[is_beyond], 4)}). "
                    "Correct them, or `bounds`, which is in the units of the response's column."
                )

    def _end(self, side: int, bound: float | None) -> End | None:
        if bound is not None:
            self._refuse_beyond(side, bound)
            return self._known_end(side, bound)
        if len(self.y) < 3:
            return None
        first, second = (0, 1) if side < 0 else (-1, -2)
        least = self.to_column(self.y[:1])[0]
        is_count = self.step == 1 and least >= 0 and abs(least - round(least)) < 1e-6
        counts = self.counts[::-side]
        censored = self.design.rows.censored
        is_cut_off = censored is not None and (censored == side).any()
        if counts[0] < max(FEWEST_AT_END, LEAST_AT_END * counts.sum()) or is_cut_off:
            return self._known_end(side, 0.0) if is_count and side < 0 else None
        is_pile = counts[0] >= STANDS_OUT * counts[1:6].max()
        # No value lies between it and the next, so it holds all up to there.
        edge = self._interval_of(second)[int(side > 0)]
        outer = self._interval_of(first)[int(side > 0)]
        is_certain = (is_count and side < 0 and least < 0.5) or (is_pile and outer == self.y[first])
        return End(float(self.y[first]), float(edge), float(outer), bool(is_certain))

    def values(self, expected_beyond: tuple[float, float] = (np.inf, np.inf)) -> Values:
        """Keep the ends beyond which the fit expects clearly more rows than the none that were."""
        low, high = (
            end if end and (end.is_certain or expected > CLEARLY_MORE) else None
            for end, expected in zip(self.ends, expected_beyond, strict=True)
        )
        if low is None and self.step == 1 and self.to_column(self.y[:1])[0] >= 0:
            low = self._known_end(-1, 0.0)
        return Values(
            self.step,
            (float(low.value) if low else -np.inf, float(high.value) if high else np.inf),
            (float(low.edge) if low else -np.inf, float(high.edge) if high else np.inf),
            self.given,
        )
