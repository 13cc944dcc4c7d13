"""Nested or crossed factors with normal errors: the mean model beside a quantile fit."""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.gaussian import make_solver, row_means
from qmixed.estimators.likelihood.integrator import Integral, Warm
from qmixed.estimators.problem import Problem


class NormalLevels:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.codes = [factor.codes for factor in problem.factors]
        self.solver = make_solver(self.codes, [len(factor.Z) for factor in problem.factors])

    def integrate(self, r: Array, A: Array, tolerance: float, warm: Warm = None) -> Integral:
        solution = self.solver.solve(A, np.ones(len(r)), r)
        d = r - solution.project(A)[0]
        squares = self.problem.cluster_sums(d * d + np.log(2 * np.pi))
        d_A = d * row_means(solution, self.codes) - solution.spread(A)
        return Integral(solution.log_normaliser() - squares / 2, -d, d_A, solution.posterior)
