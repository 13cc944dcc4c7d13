"""What every kind of standard error yields."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from qmixed.arrays import Array
from qmixed.estimators.problem import beta_place


@dataclass(frozen=True, eq=False)
class Levels:
    """What the degrees of freedom of c'β depend on. Each matrix is a quadratic form in c."""

    df: Array  # of each factor; the last serves the rows too
    spans: Array  # (factors, p, p): not zero if the factor's effects can mimic a change of c'β
    metric: Array  # (p, p): the size against which that is judged
    shares: Array  # (factors, p, p): the factor's part of the variance


@dataclass(frozen=True, eq=False)
class Uncertainty:
    kind: str
    description: str
    df: float  # infinite for normal intervals
    cov: Array  # of Parameters.flat(), whose first entries are β
    # Rows whose cross-products, within and between quantiles, estimate the covariance of β.
    influence: Array | None = None
    # The same, for adding each column of X to log σ; their sum is the score.
    spread_scores: Array | None = None
    replicates: Array | None = None  # (R, parameters), NaN where a replicate failed
    levels: Levels | None = None  # where terms differ in their degrees of freedom
    jumps: Array | None = None  # (p, p): the part of β's covariance that no other quantile shares
    doubt: list[int] = field(default_factory=list)  # coefficients whose errors are not the data's
    # Rows like the influence's, whose cross-products are the least that theirs may be.
    floor: Array | None = None
    # The same from independent rows, whose cross-products count min(τ, τ') − ττ' times.
    bridge: Array | None = None
    widened: bool = False  # to cover the jumps of a fit on ties

    @property
    def df_within(self) -> float:
        return self.df if self.levels is None else float(self.levels.df[-1])

    def df_of(self, rows: Array) -> Array:
        """Return the degrees of freedom of each combination (rows, p) of the fixed effects.

        They are those of the highest level that can mimic it, or Satterthwaite's if fewer.
        """
        if (levels := self.levels) is None:
            return np.full(len(rows), self.df)
        rows = np.nan_to_num(rows)
        beta = beta_place(rows.shape[1])

        def form(matrices: Array) -> Array:
            return np.sum(rows @ matrices * rows, axis=-1)

        mimics = form(levels.spans) > 1e-7 * form(levels.metric)
        contained = np.where(mimics, levels.df[:, None], levels.df[-1]).min(axis=0)
        shares = np.clip(
            form(levels.shares[:-1]) / np.maximum(form(self.cov[beta, beta]), 1e-300), 0, 1
        )
        shares = np.vstack([shares, np.maximum(1 - shares.sum(axis=0), 0)])
        return np.clip(np.round(1 / ((1 / levels.df) @ shares**2)), self.df, contained)


def critical_value(alpha: float, df: Array | float) -> Any:
    return -special.stdtrit(df, alpha / 2)


def two_sided(t: Array, df: Array | float) -> Array:
    return 2 * special.stdtr(df, -np.abs(t))


def f_tail(statistic: float, df_num: float, df: float) -> float:
    if np.isfinite(df):
        return float(special.fdtrc(df_num, df, statistic))
    return float(special.chdtrc(df_num, statistic * df_num))


def stable_inverse(matrix: Array, tolerance: float = 1e-9) -> tuple[Array, int]:
    """Invert a symmetric matrix where it is not flat, whatever the units; return its rank too."""
    size = np.sqrt(np.abs(matrix.diagonal()))
    size = np.where(size > 0, size, 1)
    values, vectors = np.linalg.eigh(matrix / size / size[:, None])
    kept = np.abs(values) > tolerance
    vectors = vectors[:, kept] / size[:, None]
    return (vectors / np.abs(values[kept])) @ vectors.T, int(kept.sum())


def excess(first: Array, second: Array) -> Array:
    """Return what must be added to ``second`` to make it at least ``first`` in every direction."""
    size = np.sqrt(np.abs(first.diagonal()) + np.abs(second.diagonal()) + 1e-300)
    first = first / size / size[:, None]
    second = second / size / size[:, None]
    values, vectors = np.linalg.eigh(first + second)
    root = vectors * np.sqrt(np.maximum(np.abs(values), 1e-14))
    inverse = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(inverse @ (first - second) @ inverse.T)
    lifted = size[:, None] * root @ vectors
    return (lifted * np.maximum(values, 0)) @ lifted.T


def floored_gram(X: Array, density: Array, expected: Array, copies: Array | None = None) -> Array:
    """Return Σ density·xx', but with at least one row of average density for each coefficient.

    ``expected`` is the rows' density up to a factor. A level with two rows can have none near
    the fit, and its error would then be without bound. Both hold the rows' ``copies`` already.
    """
    gram = (X * density) @ X.T
    expected = expected * (density.sum() / expected.sum())
    leverage = expected * np.einsum("kj,kj->j", X, stable_inverse((X * expected) @ X.T)[0] @ X)
    if copies is not None:
        leverage = leverage / np.maximum(copies, 1e-300)
    return gram + excess((X * (expected * leverage)) @ X.T, gram)
