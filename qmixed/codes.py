"""Operations on level codes, which number the levels of a factor from 0."""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array


def by_level(codes: Array, values: Array) -> Array:
    """Return one of each level's values."""
    per_level = np.zeros(codes.max() + 1, dtype=values.dtype)
    per_level[codes] = values
    return per_level


def is_nested(inner: Array, outer: Array) -> bool:
    """Tell whether ``outer`` is constant within each level of ``inner``."""
    return bool(np.array_equal(by_level(inner, outer)[inner], outer))


def level_sums(codes: Array, values: Array) -> Array:
    """Sum the last axis by level, and put the levels first."""
    sums = np.array([np.bincount(codes, row) for row in values.reshape(-1, len(codes))])
    return sums.T.reshape(sums.shape[-1] if sums.size else codes.max() + 1, *values.shape[:-1])


def level_means(codes: Array, values: Array, weights: Array | None = None) -> Array:
    """Average columns (k, n) by level, into shape (k, levels)."""
    weighted = values if weights is None else values * weights
    return level_sums(codes, weighted).T / np.bincount(codes, weights)


def number_runs(codes: Array) -> Array:
    """Number the runs of equal codes in their order."""
    return np.cumsum(np.diff(codes, prepend=codes[0]) != 0)


def renumbered(keys: Array) -> Array:
    """Number the distinct whole numbers from 0, in their order."""
    if keys.max() > 4 * len(keys):
        return np.unique(keys, return_inverse=True)[1]
    return (np.cumsum(np.bincount(keys) > 0) - 1)[keys]  # Counting beats sorting.


def level_medians(codes: Array, values: Array) -> Array:
    """Return the median of each row's level; of an even count, the mean of the middle two."""
    counts = np.bincount(codes)
    # One sort of whole numbers takes a third of the time of `np.lexsort`.
    n = len(values)
    by_value = values.argsort()
    keys = codes[by_value].astype(np.int64) * n + np.arange(n)
    ordered = values[by_value[np.sort(keys) % n]]
    first = np.cumsum(counts) - counts
    return ((ordered[first + (counts - 1) // 2] + ordered[first + counts // 2]) / 2)[codes]
