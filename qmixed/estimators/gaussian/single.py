"""One factor, in plain NumPy, so that a first ``ranef()`` has nothing to compile."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qmixed.arrays import Array
from qmixed.codes import level_sums


@dataclass(frozen=True, eq=False)
class SingleSolution:
    codes: Array
    mu: Array
    S: Array

    def project(self, A: Array) -> tuple[Array, Array]:
        return np.einsum("jk,kj->j", self.mu[self.codes], A), np.sum(A * self.spread(A), axis=0)

    def again(self, A: Array, T: Array, b: Array) -> SingleSolution:
        mu = np.einsum("ikm,im->ik", self.S, level_sums(self.codes, A * b))
        return replace(self, mu=mu)

    def spread(self, A: Array) -> Array:
        return np.einsum("jkm,mj->kj", self.S[self.codes], A)

    def posterior(self) -> list[tuple[Array, Array]]:
        return [(self.mu, self.S)]

    def log_normaliser(self) -> Array:
        return (np.linalg.slogdet(self.S)[1] - np.sum(self.mu**2, axis=1)) / 2


class SingleSolver:
    def __init__(self, codes: Array) -> None:
        self.codes = codes

    def solve(self, A: Array, T: Array, b: Array, recycled: object = None) -> SingleSolution:
        gram = np.zeros((self.codes.max() + 1, len(A), len(A)))
        for k, a in enumerate(A):
            gram[:, k] = level_sums(self.codes, A * (T * a))
        S = np.linalg.inv(gram + np.eye(len(A)))
        return SingleSolution(self.codes, np.zeros(S.shape[:2]), S).again(A, T, b)
