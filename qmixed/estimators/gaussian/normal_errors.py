"""Nested or crossed factors with normal errors: the mean model beside a quantile fit."""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.gaussian import make_solver, row_means
from qmixed.estimators.likelihood.integrator import Integral
from qmixed.estimators.problem import Problem


class NormalLevels:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.codes = [factor.codes for factor in problem.factors]
        self.solver = make_solver(self.codes, [len(factor.Z) for factor in problem.factors])

    def integrate(self, r: Array, A: Array, tolerance: float) -> Integral:
        d = r - self.solver.solve(A, np.ones(len(r)), r)[0]
        loglike = (
            self.solver.log_normaliser() - self.problem.cluster_sums(d * d + np.log(2 * np.pi)) / 2
        )
        return Integral(loglike, -d, d * row_means(self.solver, self.codes) - self.solver.spread(A))

    def posterior(self) -> list[tuple[Array, Array]]:
        return self.solver.posterior()
