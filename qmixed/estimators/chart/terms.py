"""How a chart's coefficients give each row its law, and the scale on which that law holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.chart.law import Law
from qmixed.estimators.problem import consecutive

# Spread and skew are less well known than the centre, so they get only a smooth's gentler columns.
PENALISED_COLUMNS = (None, 10, 4)
# Prior SDs of the intercept, and of each other unpenalised column's effect per SD, by parameter.
# Skew, tails and power are hard to tell apart; these favour a plain power law where data are few.
PRIOR_SDS = ((1e3, 1e3), (1e2, 1.0), (0.15, 0.1), (0.15, 0.0), (1.5, 0.0))


@dataclass(frozen=True)
class WorkingScale:
    """v = (y − origin)/unit, or its logarithm."""

    logarithmic: bool
    origin: float
    unit: float

    def __call__(self, y: Array) -> Array:
        ratio = (y - self.origin) / self.unit
        return np.log(np.maximum(ratio, 1e-300)) if self.logarithmic else ratio

    def inverse(self, v: Array) -> Array:
        return self.origin + self.unit * (np.exp(np.minimum(v, 600)) if self.logarithmic else v)

    def log_slope(self, v: Array) -> Array:
        """Return log dv/dy."""
        return -np.log(self.unit) - v * self.logarithmic


@dataclass(frozen=True, eq=False)
class Terms:
    """An entry for each coefficient. Its column is (a column of X − shift)/size, or ones."""

    parameter: Array  # which of the law's five it belongs to; they stand in that order
    column: Array  # of X, or −1 for an intercept
    shift: Array
    size: Array
    prior_ridge: Array  # for a smooth's penalised columns, only a start
    smooths: list[list[int]]  # the coefficients that share a smoothness

    def __len__(self) -> int:
        return len(self.column)

    @property
    def places(self) -> list[slice]:
        return consecutive(np.bincount(self.parameter).tolist())

    def columns(self, X: Array) -> Array:
        values = (X[self.column] - self.shift[:, None]) / self.size[:, None]
        values[self.column < 0] = 1
        return values

    def law(self, coefficients: Array, columns: Array) -> Law:
        return Law(*(coefficients[place] @ columns[place] for place in self.places))


def terms_of(X: Array, smooths: Sequence[list[int]]) -> Terms:
    """``smooths`` are the penalised columns of X, for each smooth term."""
    penalised = {k for columns in smooths for k in columns}
    plain = [k for k in range(len(X)) if k not in penalised and np.ptp(X[k]) > 0]
    entries = []
    groups = []
    for parameter, (of_intercept, of_effect) in enumerate(PRIOR_SDS):
        entries.append((parameter, -1, 0.0, 1.0, of_intercept**-2))
        if not of_effect:
            continue
        entries += [(parameter, k, X[k].mean(), X[k].std(), of_effect**-2) for k in plain]
        for columns in smooths:
            kept = columns[: PENALISED_COLUMNS[parameter]]
            groups.append(list(range(len(entries), len(entries) + len(kept))))
            entries += [(parameter, k, 0.0, 1.0, 10.0**parameter) for k in kept]
    parameters, sources, shifts, sizes, ridge = map(np.array, zip(*entries, strict=True))
    return Terms(parameters, sources, shifts, sizes, ridge, groups)
