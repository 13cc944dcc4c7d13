"""Fit a chart's coefficients by Fisher scoring, choosing their smoothness on the way."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from qmixed.arrays import Array
from qmixed.codes import level_sums
from qmixed.estimators.chart.law import NODES, Law
from qmixed.estimators.chart.terms import Terms, WorkingScale, terms_of
from qmixed.estimators.problem import Problem, Smoothing
from qmixed.estimators.smoothing import Quadratic, next_smoothing, penalised_inverse

PIECE = 10_000  # rows worked at once, so that they stay in the processor's cache
MOST_STEPS = 150
STEPS_TO_SMOOTH = 30  # A smoothness that has not settled by then is swinging, and is held.
# A curve that follows a few people's rows leaves small scores, which would call for still less
# smoothing. So repeated rows never count for more than independent ones.
LEAST_DISPERSION = 1.0
# Under light tails, a few far rows ask for a step to tails far heavier than their own. The expected
# information is poor there, and the search would not find its way back.
TAILS_STEP = 0.2


@dataclass(frozen=True, eq=False)
class Solution:
    scale: WorkingScale
    terms: Terms
    coefficients: Array
    smoothing: Smoothing
    local: Quadratic
    value: float  # the penalised log-likelihood of the response itself
    converged: bool

    @property
    def inverse(self) -> Array:
        return penalised_inverse(self.local.curvature, self.smoothing.ridge)

    def evidence(self, dispersion: float) -> float:
        """Return Laplace's marginal likelihood. Rows in clusters count 1/``dispersion`` each."""
        spread = np.linalg.slogdet(self.inverse)[1] + np.log(self.smoothing.ridge).sum()
        return self.value / dispersion + float(spread) / 2

    def law(self, X: Array) -> Law:
        return self.terms.law(self.coefficients, self.terms.columns(X))


class Scoring:
    def __init__(self, problem: Problem, scale: WorkingScale, terms: Terms | None = None) -> None:
        self.problem = problem
        self.scale = scale
        self.terms = terms if terms else terms_of(problem.X, problem.smooths)
        self.v = scale(problem.y)
        self.side = problem.censored
        self.limits: tuple[Array, Array] | None = None
        if self.side is not None:
            low, high = problem.rows.within_limits(
                np.outer([-np.inf, np.inf], np.ones(len(self.v)))
            )
            self.limits = scale(low), scale(high)
        self.weights = problem.row_weights
        self.whole = self.terms.columns(problem.X) if problem.n_rows <= 2 * PIECE else None

    def pieces(self) -> Iterator[tuple[slice, Array]]:
        if self.whole is not None:
            yield slice(None), self.whole
            return
        for first in range(0, len(self.v), PIECE):
            rows = slice(first, first + PIECE)
            yield rows, self.terms.columns(self.problem.X[:, rows])

    def evaluate(self, coefficients: Array) -> tuple[float, Array, Array]:
        """Return the log-likelihood, its gradient, and each row's five scores."""
        total = 0.0
        gradient = np.zeros(len(coefficients))
        scores = np.empty((len(Law._fields), len(self.v)))
        for rows, columns in self.pieces():
            side = None if self.side is None else self.side[rows]
            values, scores[:, rows] = self.terms.law(coefficients, columns).loglike(
                self.v[rows], side
            )
            total += values @ self.weights[rows]
            for place, score in zip(
                self.terms.places, scores[:, rows] * self.weights[rows], strict=True
            ):
                gradient[place] += columns[place] @ score
        return total, gradient, scores

    def _limits_of(self, rows: slice) -> tuple[Array | None, Array | None]:
        return (None, None) if self.limits is None else (self.limits[0][rows], self.limits[1][rows])

    def curvature(self, coefficients: Array) -> tuple[Array, Array]:
        """Return the expected information H, and what each row tells of its own centre."""
        terms = self.terms
        H = np.zeros((len(terms), len(terms)))
        of_centre = np.empty(len(self.v))
        for rows, columns in self.pieces():
            law = terms.law(coefficients, columns)
            information = law.information(*self._limits_of(rows)) * self.weights[rows]
            of_centre[rows] = information[0, 0]
            for k, place in enumerate(terms.places):
                later = slice(place.start, None)
                H[place, later] += (
                    columns[place] @ (columns[later] * information[k, terms.parameter[later]]).T
                )
        return np.triu(H) + np.triu(H, 1).T, of_centre

    def restriction(self, H: Array, of_centre: Array, ridge: Array) -> Array:
        """Return what REML adds to the gradient: each row's leverage, to its score for log σ.

        The centre can pass through the few rows at an end of the ages. Their spread would then run
        to zero, where the likelihood has no bound.
        """
        centre, spread = self.terms.places[:2]
        inverse = penalised_inverse(H[centre, centre], ridge[centre])
        gradient = np.zeros(len(H))
        for rows, columns in self.pieces():
            variances = np.einsum("kj,kj->j", columns[centre], inverse @ columns[centre])
            gradient[spread] += columns[spread] @ (of_centre[rows] * variances)
        return gradient

    def variance(self, scores: Array, H: Array) -> Array:
        """Return the gradient's variance: H, unless rows cluster or have sampling weights."""
        problem = self.problem
        if problem.groups is None and problem.counts_clusters:
            return H
        if problem.groups is None:
            J = np.zeros(H.shape)
            for rows, columns in self.pieces():
                pieces = columns * (scores[:, rows] * self.weights[rows])[self.terms.parameter]
                J += pieces @ pieces.T
            return J
        count = problem.groups.max() + 1
        sums = np.zeros((count, len(H)))
        for rows, columns in self.pieces():
            pieces = columns * (scores[:, rows] * self.weights[rows])[self.terms.parameter]
            present, codes = np.unique(problem.groups[rows], return_inverse=True)
            sums[present] += level_sums(codes, pieces)
        sums -= sums.mean(axis=0)
        return sums.T @ sums * count / max(count - 1, 1)

    def expected_variance(self, coefficients: Array, correlation: float) -> Array:
        """Return the gradient's variance if the z of a cluster's rows had one correlation ρ.

        It is Σₖ {ρᵏ Σ SS' + (1 − ρᵏ) Σ cc'}, where c is a row's part of degree k, and S is the sum
        of those over a cluster.
        """
        groups = self.problem.groups
        assert groups is not None
        size = len(self.terms)
        shared = correlation ** np.arange(len(NODES))
        J = np.zeros((size, size))
        sums = np.zeros((len(shared), groups.max() + 1, size))
        for rows, columns in self.pieces():
            parts = self.terms.law(coefficients, columns).score_parts(*self._limits_of(rows))
            present, codes = np.unique(groups[rows], return_inverse=True)
            for degree in range(1, len(shared)):
                pieces = columns * (parts[:, degree] * self.weights[rows])[self.terms.parameter]
                J += (1 - shared[degree]) * pieces @ pieces.T
                sums[degree, present] += level_sums(codes, pieces)
        return J + np.tensordot(shared, sums.mT @ sums, 1)

    def start(self, before: Law | None) -> tuple[Array, Array]:
        """Return first coefficients and penalties, from another law or by least squares."""
        terms = self.terms
        columns = terms.columns(self.problem.X)
        coefficients = np.zeros(len(terms))

        def regress(parameter: int, values: Array, stiffness: float) -> Array:
            place = terms.places[parameter]
            weighted = columns[place] * self.weights
            ridge = stiffness * terms.prior_ridge[place]
            coefficients[place] = (
                penalised_inverse(weighted @ columns[place].T, ridge) @ weighted @ values
            )
            return coefficients[place] @ columns[place]

        if before is None:
            sizes = np.abs(self.v - regress(0, self.v, 0.01))
            regress(1, np.log(sizes + 0.3 * sizes.mean() + 1e-9), 1.0)
        else:
            for parameter, values in enumerate(before):
                regress(parameter, values, 1e-4)
        return coefficients, terms.prior_ridge

    def _newton(self, H: Array, ridge: Array, pull: Array) -> Array:
        """Return the best step of the quadratic model that moves log δ by at most TAILS_STEP."""
        inverse = penalised_inverse(H, ridge)
        step = inverse @ pull
        tails = self.terms.places[Law._fields.index("log_tails")].start
        excess = step[tails] - np.clip(step[tails], -TAILS_STEP, TAILS_STEP)
        return step - inverse[tails] * excess / inverse[tails, tails]

    def _step(
        self, coefficients: Array, value: float, step: Array, ridge: Array, restriction: Array
    ) -> tuple[Array, tuple[float, Array, Array]] | None:
        """Halve a step until it raises the penalised, restricted likelihood."""
        for _ in range(25):
            moved = coefficients + step
            reached = self.evaluate(moved)
            penalty = ridge @ (moved**2 - coefficients**2) / 2
            gain = reached[0] - value + restriction @ step - penalty
            if gain >= 0 and np.isfinite(reached[1]).all():
                return moved, reached
            step = step / 2
        return None

    def solve(self, coefficients: Array, ridge: Array, tolerance: float) -> Solution:
        """Stop once a step would gain under ``tolerance``, and the smoothness has settled."""
        value, gradient, scores = self.evaluate(coefficients)
        smoothing = Smoothing(ridge, ridge, np.ones(len(ridge)))
        travelled = np.inf  # since the curvature was found, in squared standard errors
        converged = False
        for count in range(MOST_STEPS):
            if travelled > 10:
                H, of_centre = self.curvature(coefficients)
                J = self.variance(scores, H)
                restriction = self.restriction(H, of_centre, ridge)
                travelled = 0.0
            step = self._newton(H, ridge, gradient + restriction - ridge * coefficients)
            local = Quadratic(coefficients + step, H, J)
            before = smoothing.edf
            if count < STEPS_TO_SMOOTH:
                smoothing = next_smoothing(
                    self.terms.smooths,
                    ridge,
                    local,
                    1.0,
                    steps=6,
                    least_dispersion=LEAST_DISPERSION,
                )
                ridge = smoothing.ridge
            pull = gradient + restriction - ridge * coefficients
            step = self._newton(H, ridge, pull)
            gain = step @ pull / 2
            if gain < tolerance and np.abs(smoothing.edf - before).sum() < 10 * tolerance:
                converged = True
                break
            if (taken := self._step(coefficients, value, step, ridge, restriction)) is None:
                converged = gain < 0.5  # The bend in the law leaves small kinks.
                break
            coefficients, (value, gradient, scores) = taken
            travelled += 2 * gain
        is_fitted = np.isin(
            np.arange(len(ridge)), [k for group in self.terms.smooths for k in group]
        )
        smoothing = replace(smoothing, prior=np.where(is_fitted, smoothing.prior, ridge))
        exact = self.weights if self.side is None else self.weights * (self.side == 0)
        value += exact @ self.scale.log_slope(self.v) - ridge @ coefficients**2 / 2
        local = Quadratic(coefficients, H, self.variance(scores, H))
        return Solution(
            self.scale, self.terms, coefficients, smoothing, local, value, bool(converged)
        )
