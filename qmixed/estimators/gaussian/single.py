"""One factor, in plain NumPy, so that a first ``ranef()`` has nothing to compile."""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.codes import level_sums


class SingleSolver:
    def __init__(self, codes: Array) -> None:
        self.codes = codes

    def solve(self, A: Array, T: Array, b: Array) -> tuple[Array, Array]:
        gram = np.zeros((self.codes.max() + 1, len(A), len(A)))
        for k, a in enumerate(A):
            gram[:, k] = level_sums(self.codes, A * (T * a))
        self.S = np.linalg.inv(gram + np.eye(len(A)))
        self.mu = np.einsum("ikm,im->ik", self.S, level_sums(self.codes, A * b))
        return np.einsum("jk,kj->j", self.mu[self.codes], A), np.sum(A * self.spread(A), axis=0)

    def again(self, A: Array, T: Array, b: Array) -> Array:
        return self.solve(A, T, b)[0]

    def spread(self, A: Array) -> Array:
        return np.einsum("jkm,mj->kj", self.S[self.codes], A)

    def posterior(self) -> list[tuple[Array, Array]]:
        return [(self.mu, self.S)]

    def log_normaliser(self) -> Array:
        return (np.linalg.slogdet(self.S)[1] - np.sum(self.mu**2, axis=1)) / 2
