"""What every kind of standard error yields."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from qmixed.arrays import Array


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


def critical_value(alpha: float, df: float) -> float:
    return float(-special.stdtrit(df, alpha / 2) if np.isfinite(df) else -special.ndtri(alpha / 2))


def two_sided(t: Array, df: float) -> Array:
    return 2 * (special.stdtr(df, -np.abs(t)) if np.isfinite(df) else special.ndtr(-np.abs(t)))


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
    first, second = first / size / size[:, None], second / size / size[:, None]
    values, vectors = np.linalg.eigh(first + second)
    root = vectors * np.sqrt(np.maximum(np.abs(values), 1e-14))
    inverse = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(inverse @ (first - second) @ inverse.T)
    lifted = size[:, None] * root @ vectors
    return (lifted * np.maximum(values, 0)) @ lifted.T
