"""Correlated errors, removed by a linear map C of each cluster's rows with C R C' = I."""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.problem import Problem


class Autoregressive:
    """Errors ``k`` steps apart have correlation ρᵏ."""

    def __init__(self, problem: Problem) -> None:
        time = problem.rows.time
        assert time is not None
        self.problem = problem
        self.follows = np.ones(problem.n_rows, dtype=bool)
        self.follows[problem.starts[:-1]] = False
        self.gaps = np.where(self.follows, np.diff(time, prepend=0), 1)
        # A negative correlation has no fractional power.
        self.lowest = -1.0 if np.all(self.gaps == np.round(self.gaps)) else 0.0
        self.start = 0.2 ** (1 / np.median(self.gaps))

    def _terms(self, rho: float) -> tuple[Array, Array]:
        carried = self.follows * rho**self.gaps
        return carried, 1 / np.sqrt(1 - carried**2)

    def apply(self, rho: float, values: Array) -> Array:
        carried, gain = self._terms(rho)
        return gain * (values - carried * np.roll(values, 1, axis=-1))

    def transposed(self, rho: float, values: Array) -> Array:
        carried, gain = self._terms(rho)
        return gain * values - np.roll(gain * carried * values, -1, axis=-1)

    def undo(self, rho: float, values: Array) -> Array:
        from scipy.linalg import solve_banded

        carried, gain = self._terms(rho)
        return solve_banded((1, 0), [gain, np.roll(-gain * carried, -1)], values)

    def log_det(self, rho: float) -> Array:
        return self.problem.cluster_sums(np.log(self._terms(rho)[1]))


class Exchangeable:
    """Any two errors of a cluster have correlation ρ."""

    start = 0.2

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.lowest = -1 / max(int(problem.sizes.max()) - 1, 1)

    def apply(self, rho: float, values: Array, power: float = -0.5) -> Array:
        sizes = self.problem.sizes
        within = (1 - rho) ** power
        between = (1 + (sizes - 1) * rho) ** power
        means = self.problem.cluster_sums(values) / sizes
        return within * values + np.repeat((between - within) * means, sizes, axis=-1)

    transposed = apply

    def undo(self, rho: float, values: Array) -> Array:
        return self.apply(rho, values, 0.5)

    def log_det(self, rho: float) -> Array:
        others = self.problem.sizes - 1
        return -0.5 * (others * np.log(1 - rho) + np.log(1 + others * rho))


CORRELATIONS: dict[str, type[Autoregressive] | type[Exchangeable]] = {
    "ar1": Autoregressive,
    "exchangeable": Exchangeable,
}
