"""The sites of a random intercept whose law is fitted, and so may be skewed.

Each takes the place of the normal prior of its person's first effect, v = σ·(x − shift).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.ep.single import NEARLY_FLAT
from qmixed.estimators.ep.sites import match_moments, site_evidence
from qmixed.estimators.gaussian import Solution
from qmixed.estimators.joint.site_terms import SiteTerms


class InterceptSites(NamedTuple):
    terms: SiteTerms
    T: Array
    eta: Array

    @classmethod
    def start(cls, terms: SiteTerms, people: int, warm: InterceptSites | None) -> InterceptSites:
        if warm is not None:
            return cls(terms, *terms.carried_over(warm.T, warm.eta, warm.terms))
        T = np.full(people, terms.sigma**2)
        return cls(terms, T, -T * terms.shift)

    def in_place_of_prior(self) -> tuple[Array, Array]:
        """Return what the solver must add to the precision and the linear term of v."""
        sigma, shift, _, _ = self.terms
        return self.T / sigma**2 - 1 + NEARLY_FLAT, -(self.eta + self.T * shift) / sigma

    def _moments(self, solution: Solution) -> tuple[Array, Array]:
        mean, cov = solution.posterior()[-1]
        sigma, shift, _, _ = self.terms
        return mean[:, 0] / sigma + shift, cov[:, 0, 0] / sigma**2

    def _matched(self, d: Array, w: Array) -> tuple[Array, Array]:
        T, eta = np.empty((2, len(d)))
        match_moments(d, w, self.T, self.eta, *self.terms.law, T, eta)
        return T, eta

    def relaxed(self, solution: Solution, share: float) -> tuple[InterceptSites, float]:
        """Return the sites after a share of their move, and the squared moves, summed."""
        d, w = self._moments(solution)
        new_T, new_eta = self._matched(d, w)
        step_T = new_T - self.T
        step_eta = new_eta - self.eta
        moved = float(w @ ((step_eta + step_T * d) ** 2 + step_T * step_T * w))
        return self._replace(T=self.T + share * step_T, eta=self.eta + share * step_eta), moved

    def evidence(self, solution: Solution) -> Array:
        """Return each person's term of the log-likelihood, less the normal prior's."""
        d, w = self._moments(solution)
        sigma, shift, law, _ = self.terms
        out = np.empty(len(d))
        site_evidence(d, w, self.T, self.eta, *law, out)
        normal_prior = -((sigma * (d - shift)) ** 2 + np.log(2 * np.pi)) / 2
        return out + self.terms.log_constant - np.log(sigma) - (1 - NEARLY_FLAT) * normal_prior

    def shape_scores(self, solution: Solution) -> Array:
        """Return each person's derivatives (2, people) by the shape, from the next sites."""
        d, w = self._moments(solution)
        T, eta = self._matched(d, w)
        shrink = 1 / (1 + (T - self.T) * w)
        d = (d - (eta - self.eta) * w) * shrink
        w = w * shrink
        score = -(T * d + eta)
        by_log_sigma = T * w - 1 - score * (d - self.terms.shift)
        by_law = self.terms.law_scores(d, score, T * (1 - T * w))
        return self.terms.slopes @ np.vstack([by_log_sigma, by_law])
