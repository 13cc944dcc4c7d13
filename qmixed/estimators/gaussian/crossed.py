"""Crossed factors: eliminate the largest by blocks, and invert what remains densely.

The effects of all other factors are the *dense* columns. Each level of the largest factor holds
a q-row *strip*: its own block, its coupling to the dense columns it touches, and its linear term.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from qmixed.arrays import Array
from qmixed.estimators.gaussian.nested import sweep_out
from qmixed.estimators.kernels.jit import allocating_kernel


@allocating_kernel
def _strip(strips: Array, pointers: Array, level: int, q: int) -> Array:
    lo, hi = pointers[level] + level * (q + 1), pointers[level + 1] + (level + 1) * (q + 1)
    return strips[q * lo : q * hi].reshape((q, hi - lo))


@allocating_kernel
def _eliminate(
    A: Array, T: Array, b: Array, rows: Array, starts: Array, local: Array, columns: Array,
    pointers: Array, strips: Array, dense: Array, linear: Array,
) -> float:  # fmt: skip
    """Fill the lower triangle of the Schur complement; return the eliminated log-determinant."""
    others = len(local)
    q, log_det = len(A) - others, 0.0
    for level in range(len(starts) - 1):
        touched = columns[pointers[level] : pointers[level + 1]]
        strip = _strip(strips, pointers, level, q)
        for j in rows[starts[level] : starts[level + 1]]:
            for k in range(q):
                a = A[others + k, j]
                strip[k, -1] += b[j] * a
                for m in range(q):
                    strip[k, m] += T[j] * a * A[others + m, j]
                for m in range(others):
                    strip[k, q + local[m, j]] += T[j] * a * A[m, j]
            for k in range(others):
                column = touched[local[k, j]]
                linear[column] += b[j] * A[k, j]
                for m in range(k + 1):
                    dense[column, touched[local[m, j]]] += T[j] * A[k, j] * A[m, j]
        coupling = strip.copy()
        log_det += sweep_out(strip, 0)
        for k in range(q):
            solved = strip[k, q:]
            for c in range(len(touched)):
                factor, column = coupling[k, q + c], touched[c]
                linear[column] -= factor * solved[-1]
                for other in range(c + 1):
                    dense[column, touched[other]] -= factor * solved[other]
    return log_det


@allocating_kernel
def _substitute(
    A: Array, rows: Array, starts: Array, local: Array, columns: Array, pointers: Array,
    strips: Array, S: Array, mu: Array, own: Array, mean: Array, spread: Array,
) -> None:  # fmt: skip
    """Write [covariance | mean] of the eliminated levels, and each row's a'μ and S·a."""
    others = len(local)
    q = len(A) - others
    for level in range(len(starts) - 1):
        touched = columns[pointers[level] : pointers[level + 1]]
        strip = _strip(strips, pointers, level, q)
        cross = np.zeros((q, len(touched)))
        for k in range(q):
            solved, out = strip[k, q:], cross[k]
            own[level, k, q] = solved[-1]
            for c in range(len(touched)):
                factor, column = solved[c], touched[c]
                own[level, k, q] -= factor * mu[column]
                for other in range(len(touched)):
                    out[other] -= factor * S[column, touched[other]]
            for m in range(q):
                total = strip[k, m]
                for c in range(len(touched)):
                    total -= out[c] * strip[m, q + c]
                own[level, k, m] = total
        for j in rows[starts[level] : starts[level + 1]]:
            for k in range(others):
                column = touched[local[k, j]]
                mean[j] += mu[column] * A[k, j]
                for m in range(others):
                    spread[k, j] += S[column, touched[local[m, j]]] * A[m, j]
                for m in range(q):
                    spread[k, j] += cross[m, local[k, j]] * A[others + m, j]
                    spread[others + m, j] += cross[m, local[k, j]] * A[k, j]
            for k in range(q):
                mean[j] += own[level, k, q] * A[others + k, j]
                for m in range(q):
                    spread[others + k, j] += own[level, k, m] * A[others + m, j]


class CrossedSolver:
    def __init__(self, codes: Sequence[Array], sizes: Sequence[int]) -> None:
        largest, self.q = codes[-1], sizes[-1]
        self.levels = int(largest.max()) + 1
        self.blocks, by_row, self.width = [], [], 0
        for own, q in zip(codes[:-1], sizes, strict=False):
            block = self.width + np.arange((own.max() + 1) * q).reshape(-1, q)
            self.blocks.append(block)
            by_row.append(block[own].T)
            self.width += block.size
        keys = largest * self.width + np.concatenate(by_row)
        pairs, position = np.unique(keys, return_inverse=True)
        pointers = np.searchsorted(pairs, np.arange(self.levels + 1) * self.width)
        rows = np.argsort(largest, kind="stable")
        starts = np.searchsorted(largest[rows], np.arange(self.levels + 1))
        local = np.ascontiguousarray(position.reshape(keys.shape) - pointers[largest])
        # Unsigned indices spare the kernels a test for negative ones in their inner loops.
        self.layout = (rows, starts, local, (pairs % self.width).astype(np.uint64), pointers)
        self.strips = np.zeros(self.q * (len(pairs) + self.levels * (self.q + 1)))

    def solve(self, A: Array, T: Array, b: Array) -> tuple[Array, Array]:
        self.strips.fill(0)
        dense, linear = np.eye(self.width), np.zeros(self.width)
        self.log_det = _eliminate(A, T, b, *self.layout, self.strips, dense, linear)
        root, failed = lapack.dpotrf(dense.T, overwrite_a=True)
        self.log_det += np.nan if failed else 2 * np.log(np.diag(root)).sum()
        S = lapack.dpotri(root, overwrite_c=True)[0].T
        S += np.tril(S, -1).T
        self.mu = S @ linear
        self.dense_cov = [S[block[:, :, None], block[:, None, :]] for block in self.blocks]
        self.own = np.empty((self.levels, self.q, self.q + 1))
        mean, self._spread = np.zeros(len(T)), np.zeros_like(A)
        _substitute(A, *self.layout, self.strips, S, self.mu, self.own, mean, self._spread)
        return mean, np.einsum("kj,kj->j", A, self._spread)

    def spread(self, A: Array) -> Array:
        return self._spread

    def posterior(self) -> list[tuple[Array, Array]]:
        means = [self.mu[block] for block in self.blocks]
        return [*zip(means, self.dense_cov, strict=True), (self.own[..., -1], self.own[..., :-1])]

    def log_normaliser(self) -> Array:
        squares = self.mu @ self.mu + np.sum(self.own[..., -1] ** 2)
        return np.array([-0.5 * (self.log_det + squares)])
