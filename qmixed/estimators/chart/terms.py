"""How a chart's coefficients give each row its law, and the scale on which that law holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qmixed.arrays import Array, Selection
from qmixed.estimators.chart.law import Law
from qmixed.estimators.problem import consecutive

# Spread and skew are less well known than the centre, so they get only a smooth's gentler columns.
PENALISED_COLUMNS = (None, 10, 4)
# Prior SDs of the intercept, and of each other unpenalised column's effect per SD, by parameter.
# Skew, tails and power are hard to tell apart; these favour a plain power law where data are few.
PRIOR_SDS = ((1e3, 1e3), (1e2, 1.0), (0.15, 0.1), (0.15, 0.0), (1.5, 0.0))
SPARSE = 0.35  # A column with fewer rows than this share is left out of the work on the others.


@dataclass(frozen=True)
class WorkingScale:
    """v = (y − origin)/unit, or its logarithm."""

    logarithmic: bool
    origin: float
    unit: float

    def __call__(self, y: Array) -> Array:
        ratio = (y - self.origin) / self.unit
        return np.log(np.maximum(ratio, 1e-300)) if self.logarithmic else ratio

    def of_ends(self, low: Array, high: Array) -> tuple[Array, Array]:
        """An end at the logarithm's origin binds nothing."""
        is_open = self.logarithmic & (low <= self.origin) & (low < high)
        return np.where(is_open | np.isneginf(low), -np.inf, self(low)), self(high)

    def inverse(self, v: Array) -> Array:
        return self.origin + self.unit * (np.exp(np.minimum(v, 600)) if self.logarithmic else v)

    def log_slope(self, v: Array) -> Array:
        """Return log dv/dy."""
        return -np.log(self.unit) - v * self.logarithmic


@dataclass(frozen=True, eq=False)
class Terms:
    """An entry for each coefficient. Its column is (a row of the source − shift)/size, or ones.

    The *source* is X, then a dummy for the first level of each factor in ``references``, and last
    any codes of sites.
    """

    parameter: Array  # which of the law's five it belongs to; they stand in that order
    column: Array  # of the source, or −1 for an intercept
    shift: Array
    size: Array
    prior_ridge: Array  # for coefficients whose penalty is chosen from the data, only a start
    smooths: list[list[int]]  # the coefficients that share such a penalty
    site: Array | None = None  # the site whose dummy it is, or −1
    references: list[list[int]] = field(default_factory=list)  # each factor's dummies in X

    def __len__(self) -> int:
        return len(self.column)

    @cached_property
    def places(self) -> list[slice]:
        return consecutive(np.bincount(self.parameter).tolist())

    @property
    def is_site(self) -> Array:
        return np.zeros(len(self), bool) if self.site is None else self.site >= 0

    def source(self, X: Array, sites: Array | None = None) -> Array:
        added = [~X[dummies].any(axis=0) for dummies in self.references]
        added += [] if sites is None else [sites]
        return np.vstack([X, *added]) if added else X

    def columns(self, source: Array, rows: Selection = slice(None)) -> Array:
        cells = (self.column, rows) if isinstance(rows, slice) else np.ix_(self.column, rows)
        values = (source[cells] - self.shift[:, None]) / self.size[:, None]
        values[self.column < 0] = 1
        if self.site is not None:
            values[self.is_site] = values[self.is_site] == self.site[self.is_site, None]
        return values

    def law(self, coefficients: Array, columns: Array) -> Law:
        return Law(*(coefficients[place] @ columns[place] for place in self.places))

    def take(self, kept: Array) -> Terms:
        """Return some of the coefficients, with every intercept among them."""
        arrays = self.parameter, self.column, self.shift, self.size, self.prior_ridge
        parameter, column, shift, size, ridge = (values[kept] for values in arrays)
        site = self.site[kept] if self.is_site[kept].any() and self.site is not None else None
        return Terms(parameter, column, shift, size, ridge, [], site, self.references)


class _Entry(NamedTuple):
    column: int
    ridge: float
    shift: float = 0.0
    size: float = 1.0
    site: int = -1


def _plain_entry(X: Array, k: int, sd: float) -> _Entry:
    is_sparse = np.count_nonzero(X[k]) < SPARSE * X.shape[1]  # It must stay zero in the other rows.
    return _Entry(k, sd**-2, 0.0 if is_sparse else X[k].mean(), X[k].std())


def terms_of(
    X: Array, smooths: Sequence[list[int]], factors: Sequence[list[int]] = (), n_sites: int = 0
) -> Terms:
    """``smooths`` are the penalised columns of X, for each smooth term.

    ``factors`` are the dummies of each factor whose levels' spreads and skews are shrunk together.
    """
    penalised = {k for columns in smooths for k in columns}
    plain = [k for k in range(len(X)) if k not in penalised and np.ptp(X[k]) > 0]
    of_factors = {k for columns in factors for k in columns}
    entries: list[_Entry] = []
    parameters: list[int] = []
    groups = []
    for parameter, (of_intercept, of_effect) in enumerate(PRIOR_SDS):
        alone = [_Entry(-1, of_intercept**-2)]
        together: list[list[_Entry]] = []
        first_ridge = 10.0**parameter
        if of_effect:
            alone += [
                _plain_entry(X, k, of_effect) for k in plain if not parameter or k not in of_factors
            ]
            kept = slice(PENALISED_COLUMNS[parameter])
            together += [[_Entry(k, first_ridge) for k in columns[kept]] for columns in smooths]
        if of_effect and parameter:
            every = [[*columns, len(X) + k] for k, columns in enumerate(factors)]
            together += [[_Entry(k, 3 * first_ridge) for k in columns] for columns in every]
        if n_sites and parameter < 2:  # Sites share the skew.
            codes = len(X) + len(factors)
            together.append([_Entry(codes, 3 * first_ridge, site=k) for k in range(n_sites)])
        entries += alone
        for group in together:
            groups.append(list(range(len(entries), len(entries) + len(group))))
            entries += group
        parameters += [parameter] * (len(entries) - len(parameters))
    sources, ridge, shifts, sizes, sites = map(np.array, zip(*entries, strict=True))
    return Terms(
        np.array(parameters),
        sources,
        shifts,
        sizes,
        ridge,
        groups,
        sites if n_sites else None,
        list(factors),
    )
