"""The inverse of any rising function, found by search."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qmixed.arrays import Array

# Probes leave the centre by steps that grow by a quarter, to about 10²¹ spreads.
_DISTANCES = 0.01 * 1.25 ** np.arange(240)
# Each round cuts the bracket around an edge to a sixteenth, so these reach the last digit.
_ROUNDS = 14


def _rising_run(heights: Array, direction: int) -> int:
    """Count the first probes along which the function keeps rising."""
    with np.errstate(invalid="ignore"):
        rises = (direction * np.diff(heights) > 0) & np.isfinite(heights[1:])
    return len(heights) if rises.all() else int(np.argmin(rises)) + 1


def _one_side(
    function: Callable[[Array], Array], centre: float, spread: float, direction: int
) -> tuple[Array, bool]:
    """Return points from the centre to where the function stops rising, and whether it does."""
    points = centre + direction * spread * np.r_[0, _DISTANCES]
    heights = function(points)
    count = _rising_run(heights, direction)
    # A function that levels off, as -1/y does, only runs out of digits.
    if count == len(points) or np.isclose(heights[count], heights[count - 1], 1e-14, 0):
        return points[:count], False
    kept = []
    for _ in range(_ROUNDS):
        # A turning point may lie on either side of the last probe that rose.
        last_sure = max(count - 2, 0)
        kept.append(points[:last_sure])
        points = np.linspace(points[last_sure], points[min(count, len(points) - 1)], 33)
        count = _rising_run(function(points), direction)
    return np.concatenate([*kept, points[:count]]), True


@dataclass(frozen=True, eq=False)
class NumericInverse:
    """Undoes a function over the whole stretch around a centre on which it rises."""

    function: Callable[[Array], Array]
    points: Array
    heights: Array
    ends: tuple[float, float]  # what lies beyond the least height, and beyond the greatest
    step: float  # of a height, for derivatives
    kind = "numeric"

    @classmethod
    def around(
        cls, function: Callable[[Array], Array], centre: float, spread: float
    ) -> NumericInverse | None:
        """Return None if the function does not rise at the centre."""
        left, has_floor = _one_side(function, centre, spread, -1)
        right, has_ceiling = _one_side(function, centre, spread, 1)
        points = np.unique(np.r_[left, right])
        if not points[-1] - points[0] > 0.01 * spread:
            return None
        heights = np.maximum.accumulate(function(points))
        ends = (points[0] if has_floor else -np.inf, points[-1] if has_ceiling else np.inf)
        near = np.interp([centre - spread / 2, centre + spread / 2], points, heights)
        at_centre = np.interp(centre, points, heights)
        return cls(function, points, heights, ends, 1e-4 * np.abs(near - at_centre).min())

    def apply(self, x: Array) -> Array:
        from scipy.optimize import elementwise

        x = np.asarray(x, dtype=float)
        out = np.full(x.shape, np.nan)
        out[x < self.heights[0]] = self.ends[0]
        out[x > self.heights[-1]] = self.ends[1]
        inside = (x >= self.heights[0]) & (x <= self.heights[-1])
        if inside.any():
            above = np.searchsorted(self.heights, x[inside]).clip(1)
            bracket = self.points[above - 1], self.points[above]
            roots = elementwise.find_root(self._miss, bracket, args=(x[inside],)).x
            # Rounding at the very edge can leave no change of sign, in a bracket of no width.
            out[inside] = np.where(np.isnan(roots), bracket[1], roots)
        return out

    def _miss(self, points: Array, target: Array) -> Array:
        return self.function(points) - target

    def slope(self, x: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return (self.apply(x + self.step) - self.apply(x - self.step)) / (2 * self.step)

    def bend(self, x: Array) -> Array:
        with np.errstate(invalid="ignore"):
            sides = self.apply(x + self.step) + self.apply(x - self.step)
            return (sides - 2 * self.apply(x)) / self.step**2
