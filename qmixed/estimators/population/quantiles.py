"""Each arm's quantile, had everybody been in that arm, and its influence by Woodruff's band."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from qmixed.arrays import Array
from qmixed.estimators.population.chances import Visit
from qmixed.estimators.population.thresholds import Steps, Threshold

# The adjusted density is read from few rows, so it is held within this factor of the weighted one.
MOST_CHANGE = 2.0
# A value with this many rows, and this share of the band, makes the quantile move by jumps.
TIED_ROWS = 3
TIED_SHARE = 0.15


class Quantity(NamedTuple):
    value: float
    influence: Array | None = None  # of each unit
    jumps: float = 0.0  # a variance that no other quantity shares


class Arm:
    """The adjusted distribution function is the arm's weighted one, plus a slowly changing gap."""

    def __init__(self, visit: Visit, arm: int) -> None:
        self.visit = visit
        self.arm = arm
        self.is_own = visit.sample.arms[visit.units] == arm
        self.steps = Steps(visit.y[self.is_own], visit.weights[self.is_own])
        self._thresholds: dict[int, tuple[Threshold, float]] = {}
        self._last: Threshold | None = None

    def at(self, place: int) -> tuple[Threshold, float]:
        """Return the regression at one of the arm's values, and the share at or below that."""
        place = min(place, len(self.steps.values) - 2)  # Nobody lies above the last.
        if place not in self._thresholds:
            self._last = Threshold(self.visit, self.steps.values[place], self._last)
            self._thresholds[place] = self._last, self._last.mean(self.arm)
        return self._thresholds[place]

    def _gap(self, place: int) -> float:
        if len(self.visit.X) == self.visit.sample.n_arms:  # Without covariates there is none.
            return 0.0
        return self.at(place)[1] - self.steps.below[min(place, len(self.steps.values) - 2)]

    def level_of(self, tau: float) -> float:
        """Return where the weighted function is read, to have τ in the adjusted one."""
        steps = self.steps
        self._thresholds.clear()  # They hold a value for every row.
        low, high = 0, len(steps.values) - 1
        place = steps.place(tau)
        while True:  # The gap at one guess gives the next, within a bracket that must shrink.
            level = tau - self._gap(place)
            following = steps.place(level)
            if abs(following - place) <= np.sqrt(len(steps.values)) / 50:
                return level
            low, high = (place + 1, high) if following > place else (low, place)
            if low >= high:
                return steps.below[high] - steps.mass[high] / 2
            place = following if low <= following < high else (low + high) // 2

    def quantile(self, tau: float, with_errors: bool) -> Quantity:
        sample = self.visit.sample
        level = self.level_of(tau)
        value = self.steps.quantile(level)
        if not sample.limits[0] < self.steps.values[self.steps.place(level)] < sample.limits[1]:
            return Quantity(np.nan)
        if not with_errors:
            return Quantity(value)
        influence = self._influence(level)
        error = float(np.linalg.norm(sample.independent(influence)))
        critical = stdtrit(sample.df, 0.975)
        sparsity, ends = self._sparsity(level, critical * error)
        jumps = (self._reach_of_ties(value, ends, critical * error) / critical) ** 2
        return Quantity(value, -sparsity * influence, max(jumps - (sparsity * error) ** 2, 0))

    def _influence(self, level: float) -> Array:
        """Take it at the step whose share is nearer: that of a tied value may be far above."""
        steps = self.steps
        place = steps.place(level)
        if place and level < steps.below[place] - steps.mass[place] / 2:
            place -= 1
        return self.at(place)[0].influence(self.arm)

    def _sparsity(self, level: float, reach: float) -> tuple[float, Array]:
        """Return 1/density, from the band of the quantile that matches that of the share."""
        steps = self.steps
        sample = self.visit.sample
        middles = steps.below - steps.mass / 2
        is_measured = (steps.values > sample.limits[0]) & (steps.values < sample.limits[1])
        middles, values = middles[is_measured], steps.values[is_measured]
        if len(values) < 2:
            return np.nan, np.full(2, np.nan)
        reach = max(reach, 1e-6)
        shares = np.clip([level - reach, level + reach], middles[0], middles[-1])
        if shares[0] == shares[1]:
            shares = middles[:2] if level < middles[0] else middles[-2:]
        low, high = np.interp(shares, middles, values)
        places = [steps.place(share) for share in (level - reach, level + reach)]
        rise = shares[1] - shares[0]
        adjusted = rise + self._gap(places[1]) - self._gap(places[0])
        rise = np.clip(adjusted, rise / MOST_CHANGE, rise * MOST_CHANGE)
        return float((high - low) / rise), steps.values[places]

    def _reach_of_ties(self, value: float, ends: Array, reach: float) -> float:
        """Return how far an interval must reach to hold each tied value that the band touches."""
        steps = self.steps
        place = min(int(np.searchsorted(steps.values, value)), len(steps.values) - 1)
        sample = self.visit.sample
        rows = steps.counts[place]
        if sample.are_copies:
            rows = sample.weights[self.visit.units][
                self.is_own & (self.visit.y == steps.values[place])
            ].sum()
        if rows < TIED_ROWS or steps.mass[place] < TIED_SHARE * 2 * reach:
            return 0.0
        step = np.diff(steps.values[max(place - 1, 0) : place + 2]).min()
        return 1.01 * max(np.abs(ends - value).max(), step / 2)


def arm_quantiles(visit: Visit, taus: Array, with_errors: bool) -> list[list[Quantity]]:
    """Return them by τ and arm. An arm with under two distinct values has none."""
    by_arm = []
    for k in range(visit.sample.n_arms):
        own = visit.y[visit.sample.arms[visit.units] == k]
        if not len(own) or not np.ptp(own):
            by_arm.append([Quantity(np.nan)] * len(taus))
            continue
        arm = Arm(visit, k)
        each = [arm.quantile(tau, with_errors) for tau in taus]
        # Close levels may come out in the wrong order, which sorting can only improve.
        known = [j for j in np.argsort(taus) if np.isfinite(each[j].value)]
        for j, value in zip(known, sorted(each[j].value for j in known), strict=True):
            each[j] = each[j]._replace(value=value)
        by_arm.append(each)
    return [list(of_tau) for of_tau in zip(*by_arm, strict=True)]
