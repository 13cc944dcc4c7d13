"""Crossed factors: a sparse factorisation whose dense tail goes to LAPACK."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import blas, lapack

from qmixed.arrays import Array
from qmixed.estimators.gaussian import elimination
from qmixed.estimators.gaussian.ordering import plan_for


class CrossedSolver:
    def __init__(self, codes: Sequence[Array], sizes: Sequence[int]) -> None:
        self.plan = plan = plan_for(codes, sizes)
        self.head = len(plan.pointers) - 1
        self.entries = len(plan.below)
        # The precision is built here, and overwritten by its inverse.
        self.S = np.empty(self.entries + plan.tail**2)
        self.tail = self.S[self.entries :].reshape(plan.tail, plan.tail)

    def solve(self, A: Array, T: Array, b: Array) -> tuple[Array, Array]:
        plan = self.plan
        S = self.S
        tail = self.tail
        S.fill(0)
        S[plan.pointers[:-1]] = S[self.entries :: plan.tail + 1] = 1
        linear = np.zeros(self.head + plan.tail)
        elimination.accumulate(A, T, b, plan.runs, plan.columns, plan.slots, S, linear)
        self.log_det = elimination.factorise(plan.pointers, plan.below, plan.targets, S, tail)
        self.factors = S[: self.entries].copy()
        failed = lapack.dpotrf(tail.T, lower=True, clean=False, overwrite_a=True)[1]
        self.log_det += np.nan if failed else 2 * np.log(tail.diagonal()).sum()
        lapack.dpotri(tail.T, lower=True, overwrite_c=True)
        elimination.invert(plan.pointers, plan.below, plan.targets, self.factors, S, tail)
        return self._project(A, linear, len(T))

    def again(self, A: Array, T: Array, b: Array) -> Array:
        sums = np.add.reduceat(A * b, self.plan.runs[:-1], axis=1)
        linear = np.bincount(self.plan.columns.ravel(), sums.ravel(), self.head + self.plan.tail)
        return self._project(A, linear, 0)[0]

    def _project(self, A: Array, mu: Array, variances: int) -> tuple[Array, Array]:
        plan = self.plan
        self.mu = mu
        elimination.forward(plan.pointers, plan.below, self.factors, mu)
        mu[self.head :] = blas.dsymv(1.0, self.tail.T, mu[self.head :], lower=True)
        elimination.backward(plan.pointers, plan.below, self.factors, mu)
        mean = np.zeros(A.shape[1])
        variance = np.zeros(variances)
        elimination.project(A, plan.runs, plan.columns, plan.slots, mu, self.S, mean, variance)
        return mean, variance

    def spread(self, A: Array) -> Array:
        out = np.zeros(A.shape)
        elimination.spread(A, self.plan.runs, self.plan.slots, self.S, out)
        return out

    def posterior(self) -> list[tuple[Array, Array]]:
        return [(self.mu[columns], self.S[entries]) for columns, entries in self.plan.blocks]

    def log_normaliser(self) -> Array:
        return np.array([-0.5 * (self.log_det + self.mu @ self.mu)])
