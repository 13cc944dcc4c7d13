"""Work on a chart's rows in pieces, each with only the coefficients that its rows use.

A level's own curve, or a site's dummy, is zero in all other rows. So the time grows with the rows,
and not with the rows times the levels.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmixed.arrays import Array, Selection
from qmixed.estimators.chart.terms import SPARSE, Terms
from qmixed.estimators.smoothing import penalised_inverse

PIECE = 10_000  # rows worked at once, so that they stay in the processor's cache
LEAST_PIECE = 500  # In a smaller one, NumPy's calls cost more than the zeros do.
FEW_COEFFICIENTS = 100


class Piece(NamedTuple):
    rows: Selection
    used: Array  # which of all the coefficients
    terms: Terms  # of those


def sparse_terms(terms: Terms, source: Array) -> Array:
    """Mark the coefficients whose columns are zero in most rows."""
    is_sparse = np.count_nonzero(source, axis=1) < SPARSE * source.shape[1]
    return terms.is_site | ((terms.column >= 0) & (terms.shift == 0) & is_sparse[terms.column])


def pieces_of(terms: Terms, source: Array) -> list[Piece]:
    n = source.shape[1]
    is_sparse = sparse_terms(terms, source) if n > LEAST_PIECE else np.zeros(1, bool)
    if not is_sparse.any():
        every = np.arange(len(terms))
        return [Piece(slice(k, k + PIECE), every, terms) for k in range(0, max(n, 1), PIECE)]
    columns = np.unique(terms.column[is_sparse & ~terms.is_site])
    is_used = source[columns] != 0
    sites = source[-1] if terms.site is not None else np.zeros(n)
    # Rows that use the same columns have the same last one. A reference level may use none.
    kinds = np.zeros(n, int)
    for k, uses in enumerate(is_used, 1):
        kinds[uses] = k
    order = np.lexsort([sites, kinds])
    changes = np.r_[
        np.flatnonzero((np.diff(kinds[order]) != 0) | (np.diff(sites[order]) != 0)) + 1, n
    ]
    pieces = []
    first = 0
    while first < n:
        change = changes[min(np.searchsorted(changes, first + LEAST_PIECE), len(changes) - 1)]
        rows = order[first : min(change, first + PIECE)]
        is_needed = ~is_sparse | np.isin(terms.column, columns[is_used[:, rows].any(axis=1)])
        if terms.site is not None:
            is_needed |= np.isin(terms.site, sites[rows])
        pieces.append(Piece(rows, np.flatnonzero(is_needed), terms.take(is_needed)))
        first += len(rows)
    return pieces


class BlockInverse:
    """Inverts a penalised curvature in which the levels meet only through shared coefficients."""

    def __init__(self, curvature: Array, is_sparse: Array) -> None:
        self.shared = np.flatnonzero(~is_sparse)
        self.own = np.flatnonzero(is_sparse)
        self.blocks: list[Array] = []  # (blocks, size) places in ``own``, for each size
        if len(curvature) > FEW_COEFFICIENTS and len(self.own):
            from scipy.sparse.csgraph import connected_components

            labels = connected_components(curvature[np.ix_(self.own, self.own)] != 0)[1]
            order = np.argsort(labels, kind="stable")
            sizes = np.bincount(labels)[labels[order]]
            self.blocks = [order[sizes == size].reshape(-1, size) for size in np.unique(sizes)]

    def __call__(self, curvature: Array, ridge: Array) -> Array:
        if not self.blocks:
            return penalised_inverse(curvature, ridge)
        shared = self.shared
        across = curvature[:, shared]
        solved = np.zeros(across.shape)
        inverses = []
        for places in (self.own[block] for block in self.blocks):
            size = np.sqrt(curvature[places, places] + ridge[places])
            sizes = size[:, :, None] * size[:, None]
            matrices = curvature[places[:, :, None], places[:, None]] / sizes
            np.einsum("bkk->bk", matrices)[:] = 1
            inverses.append((places, np.linalg.inv(matrices) / sizes))
            solved[places] = inverses[-1][1] @ across[places]
        of_shared = penalised_inverse(across[shared] - across.T @ solved, ridge[shared])
        solved[shared] = -np.eye(len(shared))
        inverse = solved @ of_shared @ solved.T
        for places, of_blocks in inverses:
            inverse[places[:, :, None], places[:, None]] += of_blocks
        return inverse
