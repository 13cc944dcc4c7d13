"""Step 1's integral for serial errors whose rows are all measured.

Kalman's filter turns the errors into uncorrelated surprises, and those have the fitted law. So each
row keeps its one EP site. `latent/` gives the law to the noise and the steps apart, which any
bounded row needs; but EP overstates the likelihood of two sharp laws in one row.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.errors.whitening import UNSEEN, Filtered, SerialFilter
from qmixed.estimators.gaussian import Solution, Solver, make_solver
from qmixed.estimators.joint.coordinates import Coordinates
from qmixed.estimators.joint.direct import DirectPosterior, DirectRows
from qmixed.estimators.joint.series import Chain, Series
from qmixed.estimators.joint.site_terms import SiteTerms
from qmixed.estimators.likelihood.chunks import NormalModel
from qmixed.estimators.likelihood.integrator import Integral, Warm


@dataclass(frozen=True, eq=False)
class FilteredPosterior:
    """See `RowPosterior`."""

    integral: Integral
    of_surprises: DirectPosterior
    series: Series
    solver: Solver
    chain: Chain
    filter: SerialFilter
    columns: Array  # the residuals, and then the loadings with the sizes of the people's effects
    filtered: Filtered
    person_scores: Array

    @property
    def law_scores(self) -> Array:
        return self.of_surprises.law_scores

    @property
    def d_unit(self) -> Array | float:
        return self.of_surprises.d_unit

    def other_gradient(self, weights: Array) -> Array:
        return self.series.by_coordinate(self.person_scores) @ weights[self.series.firsts]

    def other_scores(self) -> Array:
        return self.series.at_first_rows(self.series.by_coordinate(self.person_scores))

    @cached_property
    def _solution(self) -> Solution:
        rows = self.of_surprises
        sites, _ = rows.integral.warm
        return self.solver.solve(rows.A, rows.T, rows.T * rows.shifted + sites.eta[sites.slot])

    def effects(self) -> tuple[Array, Array]:
        mean, variance = self._solution.project(self.columns[1:])
        return mean, np.maximum(variance, 0)

    def effects_of_others(self) -> Array:
        rows = self.of_surprises
        shared = np.einsum("kj,kj->j", self.columns[1:], self._solution.spread(rows.A))
        left = np.maximum(1 - rows.T * rows.variance, 1e-14)
        return self.effects()[0] + shared * rows.integral.d_residual / left

    def carried(self) -> Array:
        """An error less its surprise is what the rows before it led one to expect."""
        white, (_, root, _) = self.filtered
        expected = self.columns - white / root
        return expected[0] - self._solution.project(expected[1:])[0]

    def given_effects(self) -> None:
        return None

    def normal_model(self) -> NormalModel:
        return self.of_surprises.normal_model()._replace(whiten=self.filter.apply)


class FilteredRows:
    def __init__(self, surprises: DirectRows, coordinates: Coordinates) -> None:
        problem = surprises.problem
        self.surprises = surprises
        self.series = Series(problem, coordinates)
        self.solver = make_solver(problem.rows.codes, [len(Z) for Z in problem.rows.Z])

    def integrate(
        self,
        theta: Array,
        terms: SiteTerms,
        r: Array,
        A: Array,
        span: Array | None,
        tolerance: float,
        warm: Warm,
    ) -> FilteredPosterior:
        series = self.series
        chain = series.chain(theta)
        columns = np.vstack([r, A])
        if chain.size is not None:
            columns[series.own] *= chain.size
        variances = chain.variances.reshape(2, -1)
        if series.copies is not None:
            variances = np.array([np.where(series.copies, UNSEEN, variances[0]), variances[1]])
        serial_filter = SerialFilter(chain.carry, variances)
        filtered = serial_filter.forward(columns)
        white, (_, root, _) = filtered
        span = series.with_copies_uncounted(None)
        rows = self.surprises.integrate(theta, terms, white[0], white[1:], span, tolerance, warm)
        loglike, d_r, d_A, posterior, warm = rows.integral
        slopes, (by_noise, by_step, by_carry) = serial_filter.slopes(
            columns, filtered, np.vstack([d_r, d_A])
        )
        person_scores = series.person_scores(
            chain,
            by_carry * chain.carry,
            by_noise * chain.variances[: len(r)],
            by_step * variances[1],
            np.einsum("kj,kj->j", slopes[series.own], columns[series.own]),
        )
        if chain.size is not None:
            slopes[series.own] *= chain.size
        gains = np.log(root) if series.copies is None else np.log(root) * ~series.copies
        loglike = loglike + series.problem.cluster_sums(gains)
        integral = Integral(loglike, slopes[0], slopes[1:], posterior, warm)
        return FilteredPosterior(
            integral,
            rows,
            series,
            self.solver,
            chain,
            serial_filter,
            columns,
            filtered,
            person_scores,
        )
