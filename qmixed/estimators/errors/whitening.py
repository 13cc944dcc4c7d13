"""Linear maps C that make a cluster's errors independent: C R C' = I for their correlation R."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from qmixed.arrays import Array

UNSEEN = 1e12  # the variance of the noise on a row that says nothing


class Whitener(Protocol):
    def apply(self, values: Array) -> Array:
        """Return C times values (..., n)."""

    def transposed(self, values: Array) -> Array:
        """Return C' times values (..., n)."""

    def log_gains(self) -> Array | float:
        """Return a term for each row. A cluster's terms sum to its log|C|."""


class Unchanged:
    def apply(self, values: Array) -> Array:
        return values

    transposed = apply

    def log_gains(self) -> float:
        return 0.0


class Filtered(NamedTuple):
    white: Array  # (k, n)
    terms: Array  # (3, n), as `serial_kernel` names them


@dataclass(frozen=True, eq=False)
class SerialFilter:
    """Replaces each row by its surprise, given the earlier rows of its series."""

    carry: Array  # (n,) the share of the process that a row takes over from the one before
    variances: Array  # (2, n) of each row's noise, and of the process's fresh step

    def forward(self, values: Array) -> Filtered:
        from qmixed.estimators.errors.serial_kernel import forward

        out = Filtered(np.empty(values.shape), np.empty((3, len(self.carry))))
        forward(values, self.carry, self.variances, out.terms, out.white, np.zeros(len(values)))
        return out

    def backward(self, filtered: Filtered) -> tuple[Array, Array]:
        """Return the scores (2, k, n) and precisions (2, n) of the noise and the steps."""
        from qmixed.estimators.errors.serial_kernel import backward

        white, terms = filtered
        scores = np.empty((2, *white.shape))
        precisions = np.empty(self.variances.shape)
        backward(white, self.carry, terms, scores, precisions, np.zeros(len(white)))
        return scores, precisions

    def slopes(self, values: Array, filtered: Filtered, by_white: Array) -> tuple[Array, Array]:
        """Return the derivatives by the values, and (3, n) by the two variances and the carry.

        They are those of a function of the surprises, plus the sum of `log_gains`.
        """
        from qmixed.estimators.errors.serial_kernel import filter_slopes

        by_values = by_white.copy()
        out = np.empty((3, len(self.carry)))
        white, terms = filtered
        filter_slopes(values, white, self.carry, terms, by_values, out, np.zeros(len(values)))
        return by_values, out

    def restore(self, white: Array) -> Array:
        """Undo `apply` for one vector."""
        from scipy.linalg import solve_banded

        gain, root, _ = self._terms()
        surprises = white / root
        bands = [np.ones(len(white)), np.roll(-self.carry, -1)]
        return solve_banded((1, 0), bands, gain * surprises) + (1 - gain) * surprises

    def _stacked(self, values: Array) -> Array:
        return np.array(values, dtype=float, order="C").reshape(-1, len(self.carry))

    def _terms(self) -> Array:
        return self.forward(np.zeros((0, len(self.carry)))).terms

    def apply(self, values: Array) -> Array:
        return self.forward(self._stacked(values)).white.reshape(values.shape)

    def transposed(self, values: Array) -> Array:
        (of_noise, _), _ = self.backward(Filtered(self._stacked(values), self._terms()))
        return of_noise.reshape(values.shape)

    def surprise_sd(self) -> Array:
        _, root, _ = self._terms()
        return 1 / root

    def log_gains(self) -> Array:
        return -np.log(self.surprise_sd())


class NoiseOnlyFilter(SerialFilter):
    """The filter without a process. No row waits for another, so it takes a quarter of the time."""

    def forward(self, values: Array) -> Filtered:
        terms = np.zeros((3, len(self.carry)))
        _, root, _ = terms
        np.divide(1, np.sqrt(self.variances[0]), out=root)
        return Filtered(values * root, terms)

    def backward(self, filtered: Filtered) -> tuple[Array, Array]:
        white, (_, root, _) = filtered
        scores = np.broadcast_to(white * root, (2, *white.shape))
        return scores, np.broadcast_to(root * root, self.variances.shape)


@dataclass(frozen=True, eq=False)
class MeanShrinker:
    """Scales each cluster's mean apart from the rest, which serves equal correlations."""

    codes: Array
    rho: float
    power: float = -0.5  # of R

    def _sizes(self) -> Array:
        return np.bincount(self.codes)

    def apply(self, values: Array) -> Array:
        sizes = self._sizes()
        within = (1 - self.rho) ** self.power
        between = (1 + (sizes - 1) * self.rho) ** self.power
        means = np.add.reduceat(values, np.cumsum(sizes) - sizes, axis=-1) / sizes
        return within * values + np.repeat((between - within) * means, sizes, axis=-1)

    transposed = apply

    def log_gains(self) -> Array:
        sizes = self._sizes()
        logs = (sizes - 1) * np.log(1 - self.rho) + np.log(1 + (sizes - 1) * self.rho)
        return (self.power * logs / sizes)[self.codes]
