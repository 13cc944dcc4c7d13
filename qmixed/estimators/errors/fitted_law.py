"""The error law of step 1: ε = ωZ + aE₁ − bE₂ − (a − b), with mean 0 and variance 1.

Z is standard normal and E₁, E₂ standard exponential. The law is log-concave, and spans the normal,
the (asymmetric) Laplace and the exponential. aE₁ − bE₂ is AL(0, σ, κ).
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from qmixed.arrays import Array
from qmixed.distributions.tails import log_smoothed_exponential

# Orthonormal contrasts of log(ω, a, b), whose two coordinates are the law's *shape*.
CONTRASTS = np.array([[2, -1, -1], [0, 1, -1]]) / np.sqrt([[6], [2]])
_CONTRASTS_BY_PART = CONTRASTS.T.tolist()
N_SHAPE = len(CONTRASTS)
# On a floor of tied responses ω would run to zero, and give the likelihood kinks.
LEAST_NORMAL = 0.05


class ErrorLaw(NamedTuple):
    normal: float  # ω
    upper: float  # a
    lower: float  # b

    @classmethod
    def of(cls, shape: Iterable[Any]) -> ErrorLaw:
        """Work in plain numbers, which are quick here, and may be complex to give a derivative."""
        first, second = shape
        squares = [math.e ** (2 * (first * a + second * b)) for a, b in _CONTRASTS_BY_PART]
        normal, upper, lower = ((1 - LEAST_NORMAL**2) * square / sum(squares) for square in squares)
        return cls((normal + LEAST_NORMAL**2) ** 0.5, upper**0.5, lower**0.5)

    def shape(self) -> Array:
        """Undo ``of``."""
        squares = np.array(self) ** 2 - [LEAST_NORMAL**2, 0, 0]
        return CONTRASTS @ np.log(np.maximum(squares, 1e-30)) / 2

    @property
    def mean(self) -> float:
        return 0.0

    @property
    def variance(self) -> float:
        return 1.0

    @property
    def sigma(self) -> float:
        return self.upper * self.lower / (self.upper + self.lower)

    @property
    def kappa(self) -> float:
        return self.lower / (self.upper + self.lower)

    @property
    def skewness(self) -> float:
        return 2 * (self.upper**3 - self.lower**3)

    @property
    def excess_kurtosis(self) -> float:
        return 6 * (self.upper**4 + self.lower**4)

    def with_tails(self, share: float) -> ErrorLaw:
        """Return the law with that share of each exponential part, and still of variance 1."""
        upper = share * self.upper
        lower = share * self.lower
        return ErrorLaw((1 - upper**2 - lower**2) ** 0.5, upper, lower)

    @property
    def shift(self) -> float:
        """The mean of the asymmetric Laplace part, in units of its σ."""
        return (self.upper - self.lower) / self.sigma

    @property
    def noise(self) -> float:
        """The variance of the normal part, in the same units."""
        return (self.normal / self.sigma) ** 2

    def mirrored(self) -> ErrorLaw:
        return ErrorLaw(self.normal, self.lower, self.upper)

    def below(self, x: Array, variance: Array | float = 0.0) -> tuple[Array, Array]:
        """Return the CDF and density at x, of ε plus a normal variable of the given variance."""
        x = x + self.upper - self.lower
        sd = np.sqrt(self.normal**2 + variance)
        above = np.exp(log_smoothed_exponential(x, sd, 1 / self.upper))
        under = np.exp(log_smoothed_exponential(-x, sd, 1 / self.lower))
        cdf = ndtr(x / sd) - (1 - self.kappa) * above + self.kappa * under
        return np.maximum(cdf, 1e-300), (above + under) / (self.upper + self.lower)

    def normal_score(self, x: Array, variance: Array | float = 0.0) -> Array:
        """Return Φ⁻¹ of the CDF, from the nearer tail so that both keep their digits."""
        low, high = self.below(x, variance)[0], self.mirrored().below(-x, variance)[0]
        return np.where(low < high, 1, -1) * ndtri(np.minimum(low, high))

    def lower_quantile(self, score: Array, variance: Array) -> Array:
        """Solve below the median; Newton's steps on a concave log CDF cannot fail."""
        if not len(score):
            return score
        x = np.zeros(len(score))
        target = log_ndtr(score)
        # A longer step can underflow.
        reach = 4 * np.sqrt(self.normal**2 + self.lower**2 + variance)
        for _ in range(200):
            cdf, density = self.below(x, variance)
            step = (np.log(cdf) - target) * cdf / np.maximum(density, 1e-300)
            x -= np.clip(step, -30, reach)
            if np.abs(step / reach).max() < 1e-7:
                break
        return x

    def quantile(self, score: Array | float, variance: Array | float = 0.0) -> Array:
        """Return the quantile at Φ(score), from the nearer tail."""
        score, variance = np.broadcast_arrays(score, variance)
        x = np.empty(score.shape)
        low = score <= 0
        x[low] = self.lower_quantile(score[low], variance[low])
        x[~low] = -self.mirrored().lower_quantile(-score[~low], variance[~low])
        return x

    def draw(self, random: np.random.Generator, n: int) -> Array:
        tails = np.array([self.upper, -self.lower]) @ (random.exponential(size=(2, n)) - 1)
        return self.normal * random.standard_normal(n) + tails
