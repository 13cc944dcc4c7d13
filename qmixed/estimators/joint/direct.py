"""Step 1's integral for independent errors and normal effects: one EP site for each row."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.ep.records import SiteLaw
from qmixed.estimators.ep.single import SingleFactorEP, has_idle_lanes
from qmixed.estimators.joint.site_terms import SiteTerms
from qmixed.estimators.likelihood.chunks import NormalModel
from qmixed.estimators.likelihood.integrator import Integral, Warm
from qmixed.estimators.problem import Problem

if TYPE_CHECKING:
    from qmixed.estimators.ep.multilevel import MultilevelEP


@dataclass(frozen=True, eq=False)
class DirectPosterior:
    """See `RowPosterior`."""

    integral: Integral
    law_scores: Array
    d_unit: Array | float
    A: Array
    shifted: Array  # the residuals, as the sites see them
    error: Array  # the posterior mean of each error
    variance: Array
    T: Array

    def other_gradient(self, weights: Array) -> Array:
        return np.zeros(0)

    def other_scores(self) -> Array:
        return np.zeros((0, len(self.T)))

    def effects(self) -> tuple[Array, Array]:
        return self.shifted - self.error, np.maximum(self.variance, 0)

    def effects_of_others(self) -> Array:
        cavity = self.variance / np.maximum(1 - self.T * self.variance, 1e-14)
        return self.shifted - self.error + cavity * self.integral.d_residual

    def carried(self) -> None:
        return None

    def given_effects(self) -> None:
        return None

    def normal_model(self) -> NormalModel:
        return NormalModel(lambda values: values, self.A, self.T, self.integral.d_residual)


class DirectRows:
    def __init__(self, problem: Problem, n_jobs: int | None) -> None:
        self.problem = problem
        self.ep: SingleFactorEP | MultilevelEP
        any_law = SiteLaw(0.5)  # Each call names its own.
        if len(problem.factors) > 1 or has_idle_lanes(problem.sizes):
            from qmixed.estimators.ep.multilevel import MultilevelEP

            self.ep = MultilevelEP(problem, any_law, n_jobs)
        else:
            self.ep = SingleFactorEP(problem.starts, len(problem.factors[0].Z), any_law)

    def integrate(
        self,
        theta: Array,
        terms: SiteTerms,
        r: Array,
        A: Array,
        span: Array | None,
        tolerance: float,
        warm: Warm,
    ) -> DirectPosterior:
        start = None
        if warm is not None:
            start, earlier = warm
            T, eta = terms.carried_over(start.T, start.eta, earlier)
            start = start._replace(T=T, eta=eta)
        shifted = r + terms.shift
        integral = self.ep.propagate(shifted, A, terms.law, tolerance, start, span, True)
        sites = integral.warm
        d, w = sites.row_moments()
        T = sites.row_precisions()
        score = integral.d_residual
        left = 1 - T * w
        law_scores = terms.law_scores(d, score, T * left)
        d_unit: Array | float = 0.0
        if span is not None:
            from qmixed.estimators.ep.bounded_sites import bounded_scores

            cavity = np.maximum(w, 0) / np.maximum(left, 1e-14)
            d_span = np.zeros(len(r))
            bounded_scores(d - cavity * score, cavity, span, *terms.law, law_scores[2], d_span)
            d_unit = (span != 0) - d_span
        integral = integral._replace(warm=(sites, terms))
        return DirectPosterior(integral, law_scores, d_unit, A, shifted, d, w, T)
