"""The sandwich of a fit with fixed effects: the inner problem's, carried to the user's terms."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.joint.within import rebuilt, unit_levels, unit_means
from qmixed.estimators.problem import Estimate, Parameters, Problem, Settings
from qmixed.inference.core.uncertainty import Uncertainty
from qmixed.inference.standard_errors.joint import JointErrors


class WithinErrors:
    def __init__(self, problem: Problem, settings: Settings, estimate: Estimate) -> None:
        assert estimate.within is not None
        self.problem = problem
        self.inner, self.first = rebuilt(problem, settings, estimate.within)
        self.errors = JointErrors(self.first)

    def _to_outer(self, inner: Parameters, outer: Parameters) -> Array:
        """Return the derivative of the outer point by the inner one.

        A unit's level is its rows' centre less its mean terms, so the slopes move the intercept.
        """
        numbers = inner.like(np.arange(len(inner.flat())))
        columns = self.inner.columns
        sources = replace(
            numbers,
            beta=numbers.beta[columns],
            location=numbers.location[columns],
            gamma=numbers.gamma[: len(outer.gamma)],
        )
        jacobian = np.eye(len(inner.flat()))[sources.flat().astype(int)]
        jacobian[outer.places.cov] = 0
        problem = self.inner.problem
        means = unit_means(problem, problem.X, self.first.scale**-2)
        average = np.average(means, axis=1, weights=problem.weights)
        for place in (outer.places.beta, outer.places.location):
            jacobian[place.start, inner.places.location] -= average
        return jacobian

    def _error_of_mean(self, values: Array) -> float:
        problem = self.problem
        moves = problem.centred(values[None])[0] * problem.weight_roots / problem.weights.sum()
        return float(np.sqrt(moves @ moves * len(moves) / (len(moves) - 1)))

    def at(self, settings: Settings, estimate: Estimate) -> Uncertainty:
        assert estimate.within is not None
        fit = estimate.within.estimate
        inner, outer = fit.parameters, estimate.parameters
        errors = self.errors.at(self.inner.settings(settings, fit.smoothing), inner)
        assert errors.influence is not None
        assert errors.floor is not None
        assert errors.spread_scores is not None
        jacobian = self._to_outer(inner, outer)
        # The units are a sample, so their average level and their variance are uncertain too.
        levels = unit_levels(self.inner, self.first, inner.location)
        of_levels = np.zeros((2, len(jacobian)))
        of_levels[0, outer.places.beta.start] = self._error_of_mean(
            unit_levels(self.inner, self.first, inner.beta)
        )
        of_levels[0, outer.places.location.start] = self._error_of_mean(levels)
        of_levels[1, outer.places.cov] = self._error_of_mean((levels - outer.location[0]) ** 2)
        columns = self.inner.columns
        # Between quantiles, step 1's slopes move the intercept as each quantile's own do.
        carried = jacobian[outer.places.beta]
        carried = carried[:, inner.places.beta] + carried[:, inner.places.location]
        return replace(
            errors,
            cov=jacobian @ errors.cov @ jacobian.T + of_levels.T @ of_levels,
            influence=np.vstack([errors.influence @ carried.T, of_levels[0, outer.places.beta]]),
            floor=errors.floor @ carried.T,
            spread_scores=errors.spread_scores[:, columns],
            doubt=[k for k, column in enumerate(columns) if k and column in errors.doubt],
        )
