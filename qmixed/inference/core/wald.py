"""Wald and score statistics."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from qmixed.arrays import Array
from qmixed.covariance import symmetric_root
from qmixed.estimators.problem import beta_place
from qmixed.inference.core.uncertainty import (
    Uncertainty,
    excess,
    f_tail,
    stable_inverse,
)


class FTest(NamedTuple):
    statistic: float
    df_num: int
    df_denom: float
    pvalue: float


def _largest_t(effect: Array, cov: Array, df: float) -> FTest:
    """Test by the largest single t, with Bonferroni's bound: it needs no inverse of ``cov``."""
    usable = cov.diagonal() > 0
    statistic = float(np.max(effect[usable] ** 2 / cov.diagonal()[usable], initial=0))
    return FTest(statistic, 1, df, min(f_tail(statistic, 1, df) * len(effect), 1.0))


def wald(effect: Array, cov: Array, df: float, most: float | None = None) -> FTest:
    """Too few clusters cannot estimate the covariance of many constraints; `_largest_t` serves.

    ``most`` is how many they can, if not ``df``.
    """
    if not np.isfinite(cov).all():
        return FTest(np.nan, len(effect), df, np.nan)
    inverse, rank = stable_inverse(cov)
    if rank > (most or df):
        return _largest_t(effect, cov, df)
    statistic = float(effect @ inverse @ effect) / rank if rank else np.nan
    return FTest(statistic, rank, df, f_tail(statistic, rank, df))


def hotelling(effect: Array, cov: Array, df: float) -> FTest:
    """Allow for a covariance estimated from few clusters, which matters with many constraints."""
    left = df - len(effect) + 1
    if left < 1:
        return _largest_t(effect, cov, df)
    plain = wald(effect, cov, df)
    statistic = plain.statistic * (left / df if np.isfinite(df) else 1)
    return FTest(statistic, plain.df_num, left, f_tail(statistic, plain.df_num, left))


def score_test(scores: Array, columns: Array, roots: Array) -> tuple[float, int, float]:
    """Return χ², its degrees of freedom and p for efficient scores (clusters, k) of columns (k, n).

    ``roots`` are the factors that turn the rows of ``scores`` into terms of the total.
    """
    centred = columns - columns.mean(axis=1, keepdims=True)
    size = np.sqrt(np.sum(columns**2, axis=1))
    values, vectors = np.linalg.eigh((centred / size[:, None]) @ (centred / size[:, None]).T)
    scores = scores / size @ vectors[:, values > 1e-13]  # without the constant, which σ holds
    inverse, rank = stable_inverse(scores.T @ scores)
    total = roots @ scores
    statistic = float(total @ inverse @ total)
    return statistic, rank, f_tail(statistic / rank, rank, np.inf) if rank else np.nan


def aligned_influence(each: Sequence[Uncertainty]) -> list[Array]:
    """Errors by level have pieces for the effects first, which a fit at zero variance lacks."""
    influences = [errors.influence for errors in each if errors.influence is not None]
    most = max(len(influence) for influence in influences)
    return [np.pad(influence, ((most - len(influence), 0), (0, 0))) for influence in influences]


def _least_covariance(each: Sequence[Uncertainty], taus: Sequence[float]) -> Array | None:
    """Return the floor that each quantile's errors have, for all the quantiles together."""
    floors = [errors.floor for errors in each if errors.floor is not None]
    bridges = [errors.bridge for errors in each if errors.bridge is not None]
    if len(floors) == len(each):
        return np.hstack(floors).T @ np.hstack(floors)
    if len(bridges) < len(each):
        return None
    at = np.repeat(taus, len(bridges[0]))
    return np.hstack(bridges).T @ np.hstack(bridges) * (np.minimum.outer(at, at) - np.outer(at, at))


def joint_covariance(
    each: Sequence[Uncertainty], taus: Sequence[float], p: int
) -> tuple[Array, float]:
    """Return the covariance of several quantiles' β, stacked, and its degrees of freedom."""
    if each[0].replicates is not None:
        stacked = np.hstack(
            [
                errors.replicates[:, beta_place(p)]
                for errors in each
                if errors.replicates is not None
            ]
        )
        stacked = stacked[~np.isnan(stacked).any(axis=1)]
        return np.cov(stacked.T), len(stacked) - 1.0
    stacked = np.hstack(aligned_influence(each))
    cov = stacked.T @ stacked
    if (least := _least_covariance(each, taus)) is not None:
        cov += excess(least, cov)
    cov += block_diag(
        *(np.zeros((p, p)) if errors.jumps is None else errors.jumps for errors in each)
    )
    # The effects shift all quantiles alike, so differences vary at the lowest level.
    return cov, min(errors.df_within for errors in each)


def smooth_rank(edf: float, columns: int) -> int:
    """Return one more than the edf rounded, as the smoothness was chosen from the same data."""
    return min(round(edf) + (edf > 1.2), columns)


def smooth_test(beta: Array, cov: Array, gram: Array, edf: float, df: float) -> FTest:
    """Test that a curve is zero, in the directions that its penalty has left free (Wood, 2013).

    ``gram`` holds the cross-products of its columns.
    """
    if not np.isfinite(cov).all():
        return wald(beta, cov, df)
    root = symmetric_root(gram)
    values, vectors = np.linalg.eigh(root @ cov @ root)
    rank = smooth_rank(edf, len(beta))
    return wald(vectors[:, -rank:].T @ root @ beta, np.diag(values[-rank:]), df)
