"""The share of the population below a threshold, from one regression of who lies below it."""

from __future__ import annotations

import numpy as np
from scipy.special import expit

from qmixed.arrays import Array
from qmixed.estimators.population.chances import Visit
from qmixed.estimators.population.logistic import linear_probability, logistic

MOST_LEVERAGE = 0.7


class Steps:
    """A weighted distribution function."""

    def __init__(self, y: Array, weights: Array) -> None:
        self.values, place, self.counts = np.unique(y, return_inverse=True, return_counts=True)
        self.mass = np.bincount(place, weights) / weights.sum()
        self.below = np.cumsum(self.mass)

    def place(self, share: float) -> int:
        """Return that of the least value with this share at or below it."""
        return min(int(np.searchsorted(self.below, share - 1e-10)), len(self.values) - 1)

    def quantile(self, share: float) -> float:
        """Where a whole stretch has that share below it, return its middle."""
        k = self.place(share)
        is_flat = abs(self.below[k] - share) < 1e-10
        return float(self.values[k : k + 1 + is_flat].mean())


class Threshold:
    def __init__(
        self, visit: Visit, value: float, near: Threshold | None = None, linear: bool = False
    ) -> None:
        """``near`` is another of the visit's, to start from. ``linear`` means least squares."""
        self.visit = visit
        self.is_linear = linear
        self.is_below = visit.y <= value
        if linear:
            self.fit = linear_probability(visit.X, self.is_below, visit.weights)
        else:
            start = None if near is None else near.fit.coefficients
            self.fit = logistic(visit.X, self.is_below, visit.weights, visit.sample.ridge, start)
        self.shares = visit.sample.weights / visit.sample.weights.sum()

    def _chances(self, X: Array) -> tuple[Array, Array]:
        """Return everybody's chance of lying below, and its slope by the linear predictor."""
        linear = self.fit.coefficients @ X
        if self.is_linear:
            return linear, np.ones(len(linear))
        chances = expit(linear)
        return chances, chances - chances * chances

    def _by_unit(self, arm: int) -> tuple[Array, Array]:
        """Return each unit's term of `mean`, and the mean's derivative by the coefficients."""
        sample = self.visit.sample
        X = sample.changed[arm]
        if not sample.is_measurement:
            chances, slopes = self._chances(X)
            return chances, X @ (self.shares * slopes)
        chances, slopes = self._chances(sample.X)
        rates = slopes * (self.fit.coefficients @ X)
        gradient = X @ (self.shares * slopes)
        if not self.is_linear:
            gradient += sample.X @ (self.shares * rates * (1 - 2 * chances))
        return rates, gradient

    def mean(self, arm: int = 0) -> float:
        """Return the share below with everybody in an arm, or its rate of change by a number."""
        return float(self._by_unit(arm)[0] @ self.shares)

    def influence(self, arm: int = 0) -> Array:
        """Return each unit's weighted influence on `mean`."""
        visit = self.visit
        fit = self.fit
        terms, gradient = self._by_unit(arm)
        through_fit = (
            gradient @ fit.inverse @ visit.X * visit.weights * (self.is_below - fit.fitted)
        )
        whole = visit.for_everyone(through_fit)
        whole[visit.units] += through_fit * (self._inflation() - 1)
        return whole + self.shares * (terms - terms @ self.shares)

    def _inflation(self) -> Array:
        """A fit follows its own rows, so their residuals are too small by 1 − leverage."""
        visit = self.visit
        sample = visit.sample
        X = visit.X
        leverage = visit.weights * self.fit.slope * np.einsum("kj,kj->j", X, self.fit.inverse @ X)
        if sample.clusters is not None:
            clusters = sample.clusters[visit.units]
            leverage = np.bincount(clusters, leverage)[clusters]
        elif sample.are_copies:
            leverage = leverage / sample.weights[visit.units]
        return 1 / (1 - np.minimum(leverage, MOST_LEVERAGE))
