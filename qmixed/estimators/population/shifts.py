"""How the population's own quantile q moves: by minus the change in the share below it, over f(q).

By least squares this is the regression of the recentred influence function (RIF) of Firpo, Fortin
and Lemieux (2009). The influence here allows for the estimated q and f.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from qmixed.arrays import Array
from qmixed.estimators.bandwidth import normal_density
from qmixed.estimators.population.chances import Visit
from qmixed.estimators.population.quantiles import Quantity
from qmixed.estimators.population.thresholds import Steps, Threshold


def _bandwidth(visit: Visit) -> float:
    """Return Silverman's rule. As published it ignores sampling weights, but copies count."""
    sample = visit.sample
    counts = sample.weights[visit.units] if sample.are_copies else np.ones(len(visit.y))
    steps = Steps(visit.y, counts)
    deviation = np.sqrt(np.cov(visit.y, aweights=counts, bias=True))
    quartiles = (steps.quantile(0.75) - steps.quantile(0.25)) / 1.34
    return float(0.9 * min(deviation, quartiles or deviation) * counts.sum() ** -0.2)


class Shift:
    def __init__(self, visit: Visit, linear: bool) -> None:
        self.visit = visit
        self.linear = linear
        self.steps = Steps(visit.y, visit.weights)
        self.shares = visit.weights / visit.weights.sum()
        self.width = _bandwidth(visit)
        if not linear:  # A kernel narrower than a score's step would see each value as a peak.
            self.width = max(self.width, float(np.median(np.diff(self.steps.values))) / 2)

    def _kernel(self, q: float) -> Array:
        """Return each row's part in the density, from the measured rows alone."""
        low, high = self.visit.sample.limits
        y = self.visit.y
        inside = ndtr((high - q) / self.width) - ndtr((low - q) / self.width)
        return normal_density((y - q) / self.width) * ((y > low) & (y < high)) / self.width / inside

    def _moves(self, threshold: Threshold, q: float) -> Array:
        """Return each arm's quantile less q, or the measurement's effect."""
        sample = self.visit.sample
        means = np.array([threshold.mean(arm) for arm in range(sample.n_arms)])
        own = 0.0 if sample.is_measurement else self.shares @ threshold.is_below
        return (own - means) / (self.shares @ self._kernel(q))

    def _slopes(self, q: float, near: Threshold) -> Array:
        """Return the derivative of `_moves` by q, over a stretch wide enough to be smooth."""
        low, high = self.visit.sample.limits
        values = self.steps.values[(self.steps.values > low) & (self.steps.values < high)]
        ends = np.clip(q + np.array([-1.5, 1.5]) * self.width, values[0], values[-2:][0])
        below, above = (
            self._moves(Threshold(self.visit, end, near, self.linear), end) for end in ends
        )
        return (above - below) / max(ends[1] - ends[0], 1e-300)

    def at(self, tau: float, with_errors: bool) -> list[Quantity]:
        """Return each arm's quantile; for a measurement, the quantile and then its effect."""
        visit = self.visit
        sample = visit.sample
        q = self.steps.quantile(tau)
        if not sample.limits[0] < self.steps.values[self.steps.place(tau)] < sample.limits[1]:
            return [Quantity(np.nan)] * max(sample.n_arms, 2)
        threshold = Threshold(visit, q, None, self.linear)
        moves = self._moves(threshold, q)
        values = [q, moves[0]] if sample.is_measurement else list(q + moves)
        if not with_errors:
            return [Quantity(value) for value in values]
        kernel = self._kernel(q)
        density = self.shares @ kernel
        of_share, of_density = (
            visit.for_everyone(self.shares * (terms - self.shares @ terms))
            for terms in (threshold.is_below, kernel)
        )
        of_q = -of_share / density
        own = 0.0 if sample.is_measurement else of_share
        of_moves = [
            (own - threshold.influence(arm) - move * of_density) / density + slope * of_q
            for arm, (move, slope) in enumerate(zip(moves, self._slopes(q, threshold), strict=True))
        ]
        each = [of_q, *of_moves] if sample.is_measurement else [of_q + move for move in of_moves]
        return [Quantity(*pair) for pair in zip(values, each, strict=True)]


def shifted_quantiles(
    visit: Visit, taus: Array, linear: bool, with_errors: bool
) -> list[list[Quantity]]:
    if not len(visit.y) or not np.ptp(visit.y):
        return [[Quantity(np.nan)] * max(visit.sample.n_arms, 2)] * len(taus)
    shift = Shift(visit, linear)
    return [shift.at(tau, with_errors) for tau in taus]
