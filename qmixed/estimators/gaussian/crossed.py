"""Crossed factors: a sparse factorisation whose dense tail goes to LAPACK."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas, lapack

from qmixed.arrays import Array
from qmixed.estimators.gaussian import elimination
from qmixed.estimators.gaussian.ordering import Plan, plan_for


def _dense_tail(plan: Plan, entries: Array) -> Array:
    return entries[len(plan.below) :].reshape(plan.tail, plan.tail)


def _means(plan: Plan, factors: Array, S: Array, linear: Array) -> Array:
    """Solve for the posterior means in place."""
    head = len(plan.pointers) - 1
    elimination.forward(plan.pointers, plan.below, factors, linear)
    linear[head:] = blas.dsymv(1.0, _dense_tail(plan, S).T, linear[head:], lower=True)
    elimination.backward(plan.pointers, plan.below, factors, linear)
    return linear


@dataclass(frozen=True, eq=False)
class CrossedSolution:
    plan: Plan
    factors: Array  # of the sparse head
    S: Array  # the covariance on the plan's pattern
    log_det: float
    mu: Array

    def project(self, A: Array) -> tuple[Array, Array]:
        plan = self.plan
        mean, variance = np.zeros((2, A.shape[1]))
        elimination.project(A, plan.runs, plan.columns, plan.slots, self.mu, self.S, mean, variance)
        return mean, variance

    def again(self, A: Array, T: Array, b: Array) -> CrossedSolution:
        sums = np.add.reduceat(A * b, self.plan.runs[:-1], axis=1)
        linear = np.bincount(self.plan.columns.ravel(), sums.ravel(), len(self.mu))
        return replace(self, mu=_means(self.plan, self.factors, self.S, linear))

    def spread(self, A: Array) -> Array:
        out = np.zeros(A.shape)
        elimination.spread(A, self.plan.runs, self.plan.slots, self.S, out)
        return out

    def posterior(self) -> list[tuple[Array, Array]]:
        return [(self.mu[columns], self.S[entries]) for columns, entries in self.plan.blocks]

    def log_normaliser(self) -> Array:
        return np.array([-0.5 * (self.log_det + self.mu @ self.mu)])


class CrossedSolver:
    def __init__(self, codes: Sequence[Array], sizes: Sequence[int]) -> None:
        self.plan = plan_for(codes, sizes)

    def solve(
        self, A: Array, T: Array, b: Array, recycled: CrossedSolution | None = None
    ) -> CrossedSolution:
        plan = self.plan
        entries = len(plan.below)
        # The precision is built here, and overwritten by its inverse.
        S = np.empty(entries + plan.tail**2) if recycled is None else recycled.S
        tail = _dense_tail(plan, S)
        S.fill(0)
        S[plan.pointers[:-1]] = S[entries :: plan.tail + 1] = 1
        linear = np.zeros(len(plan.pointers) - 1 + plan.tail)
        elimination.accumulate(A, T, b, plan.runs, plan.columns, plan.slots, S, linear)
        log_det = elimination.factorise(plan.pointers, plan.below, plan.targets, S, tail)
        factors = S[:entries].copy()
        failed = lapack.dpotrf(tail.T, lower=True, clean=False, overwrite_a=True)[1]
        log_det += np.nan if failed else 2 * np.log(tail.diagonal()).sum()
        if lapack.dpotri(tail.T, lower=True, overwrite_c=True)[1]:
            log_det = np.nan
        elimination.invert(plan.pointers, plan.below, plan.targets, factors, S, tail)
        return CrossedSolution(plan, factors, S, log_det, _means(plan, factors, S, linear))
