"""Independent Laplace random effects, written as extra rows.

A unit-variance Laplace density is an asymmetric Laplace one at τ = ½ with σ = 1/√8. So under a
flat prior, a row with residual 0 and loading √8 on one effect is that effect's prior.
"""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array

ROOT_8 = np.sqrt(8.0)


class PriorRows:
    """Puts q prior rows at the head of each cluster."""

    def __init__(self, starts: Array, q: int, tau: float) -> None:
        self.starts = starts + q * np.arange(len(starts))
        n = self.starts[-1]
        self.r = np.zeros(n)
        self.A = np.zeros((q, n))
        for k in range(q):
            self.A[k, self.starts[:-1] + k] = ROOT_8
        is_data = ~self.A.any(axis=0)
        self.data = np.flatnonzero(is_data)
        self.tau = np.where(is_data, tau, 0.5)
        self.log_constant = q * np.log(ROOT_8 / 4)

    def insert(self, r: Array, A: Array) -> tuple[Array, Array]:
        all_r = self.r.copy()
        all_A = self.A.copy()
        all_r[self.data] = r
        all_A[:, self.data] = A
        return all_r, all_A
