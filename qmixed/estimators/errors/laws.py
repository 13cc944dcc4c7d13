"""The error laws that have no fitted shape. Each is given for a scale of 1."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from qmixed.arrays import Array
from qmixed.check_loss import al_mean, al_variance


class Law(Protocol):
    @property
    def mean(self) -> float: ...

    @property
    def variance(self) -> float: ...

    def draw(self, random: np.random.Generator, n: int) -> Array: ...


class AsymmetricLaplace(NamedTuple):
    """The working law of one quantile, which lies at zero."""

    tau: float

    @property
    def mean(self) -> float:
        return al_mean(self.tau)

    @property
    def variance(self) -> float:
        return al_variance(self.tau)

    def draw(self, random: np.random.Generator, n: int) -> Array:
        return random.exponential(size=n) / self.tau - random.exponential(size=n) / (1 - self.tau)


class Normal:
    mean = 0.0
    variance = 1.0

    def draw(self, random: np.random.Generator, n: int) -> Array:
        return random.standard_normal(n)


class Laplace:
    mean = 0.0
    variance = 1.0

    def draw(self, random: np.random.Generator, n: int) -> Array:
        return random.standard_normal(n) * np.sqrt(random.exponential(size=n))
