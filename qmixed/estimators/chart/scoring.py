"""Fit a chart's coefficients by Fisher scoring, choosing their smoothness on the way."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qmixed.arrays import Array, Selection
from qmixed.codes import level_sums
from qmixed.covariance import inverse_root
from qmixed.estimators.chart.law import NODES, Law
from qmixed.estimators.chart.pieces import BlockInverse, Piece, pieces_of, sparse_terms
from qmixed.estimators.chart.terms import Terms, WorkingScale
from qmixed.estimators.problem import Problem, Smoothing
from qmixed.estimators.smoothing import Quadratic, next_smoothing, penalised_inverse

MOST_CELLS = 20_000_000  # of the columns that are kept between evaluations
MOST_STEPS = 150
STEPS_TO_SMOOTH = 30  # A smoothness that has not settled by then is swinging, and is held.
# A curve that follows a few people's rows leaves small scores, which would call for still less
# smoothing. So repeated rows never count for more than independent ones.
LEAST_DISPERSION = 1.0
# Under light tails, a few far rows ask for a step to tails far heavier than their own. The expected
# information is poor there, and the search would not find its way back.
TAILS_STEP = 0.2
# Of the gain that its slope promises. A step that overshoots nearly twice would swing for ever.
LEAST_GAIN = 0.2


@dataclass(frozen=True, eq=False)
class Solution:
    scale: WorkingScale
    terms: Terms
    coefficients: Array
    smoothing: Smoothing
    local: Quadratic
    value: float  # the penalised log-likelihood of the response itself
    converged: bool

    @cached_property
    def inverse(self) -> Array:
        return penalised_inverse(self.local.curvature, self.smoothing.ridge)

    def evidence(self, dispersion: float) -> float:
        """Return Laplace's marginal likelihood. Rows in clusters count 1/``dispersion`` each."""
        spread = np.linalg.slogdet(self.inverse)[1] + np.log(self.smoothing.ridge).sum()
        return self.value / dispersion + float(spread) / 2


class Scoring:
    """The problem's ``rows.by`` are the rows' sites, if the terms have any."""

    def __init__(self, problem: Problem, scale: WorkingScale, terms: Terms) -> None:
        rows = problem.rows
        self.problem = problem
        self.scale = scale
        self.terms = terms
        self.v = scale(problem.y)
        self.ends = None if problem.span is None else scale.of_ends(*rows.ends)
        self.limits = None
        if problem.censored is not None:
            low, high = rows.within_limits(np.outer([-np.inf, np.inf], np.ones(len(rows))))
            # A censored row had at least its own bound as a limit.
            low = np.where(problem.censored < 0, rows.y, low)
            self.limits = scale.of_ends(low, np.where(problem.censored > 0, rows.y, high))
        self.weights = problem.row_weights
        self.source = terms.source(problem.X, rows.by)
        self.is_sparse = sparse_terms(terms, self.source)
        self._pieces = pieces_of(terms, self.source)
        self._columns = None
        if len(rows) * max(len(piece.used) for piece in self._pieces) < MOST_CELLS:
            self._columns = [columns for _, columns in self.pieces()]

    def pieces(self) -> Iterator[tuple[Piece, Array]]:
        """Yield each piece with its columns."""
        for k, piece in enumerate(self._pieces):
            if self._columns is None:
                yield piece, piece.terms.columns(self.source, piece.rows)
            else:
                yield piece, self._columns[k]

    def law(self, coefficients: Array) -> Law:
        values = np.empty((len(Law._fields), len(self.v)))
        for (rows, used, terms), columns in self.pieces():
            values[:, rows] = terms.law(coefficients[used], columns)
        return Law(*values)

    def evaluate(self, coefficients: Array) -> tuple[float, Array, Array]:
        """Return the log-likelihood, its gradient, and each row's five scores."""
        total = 0.0
        gradient = np.zeros(len(coefficients))
        scores = np.empty((len(Law._fields), len(self.v)))
        for (rows, used, terms), columns in self.pieces():
            ends = (self.v,) if self.ends is None else self.ends
            law = terms.law(coefficients[used], columns)
            values, of_piece = law.loglike(*(end[rows] for end in ends))
            scores[:, rows] = of_piece
            total += values @ self.weights[rows]
            for place, score in zip(terms.places, of_piece * self.weights[rows], strict=True):
                gradient[used[place]] += columns[place] @ score
        return total, gradient, scores

    def _limits_of(self, rows: Selection) -> tuple[Array | None, Array | None]:
        return (None, None) if self.limits is None else (self.limits[0][rows], self.limits[1][rows])

    def curvature(self, coefficients: Array, observed: bool = False) -> tuple[Array, Array]:
        """Return the expected information H, and what each row tells of its own centre."""
        H = np.zeros((len(self.terms), len(self.terms)))
        of_centre = np.empty(len(self.v))
        for (rows, used, terms), columns in self.pieces():
            law = terms.law(coefficients[used], columns)
            if observed and self.ends is not None:
                information = law.observed_information(self.ends[0][rows], self.ends[1][rows])
            else:
                information = law.information(*self._limits_of(rows))
            information *= self.weights[rows]
            of_centre[rows] = information[0, 0]
            of_piece = np.zeros((len(used), len(used)))
            for k, first in enumerate(terms.places):
                for m, second in enumerate(terms.places[k:], k):
                    of_piece[first, second] = (
                        columns[first] @ (columns[second] * information[k, m]).T
                    )
            H[np.ix_(used, used)] += np.triu(of_piece) + np.triu(of_piece, 1).T
        return H, of_centre

    def restriction(self, coefficients: Array, H: Array, of_centre: Array, ridge: Array) -> Array:
        """Return what REML adds to the gradient: each row's leverage, to its score for log σ.

        The centre can pass through the few rows at an end of the ages. Their spread would then run
        to zero, where the likelihood has no bound.
        """
        whole = self.terms.places[0]
        inverse = penalised_inverse(H[whole, whole], ridge[whole])
        gradient = np.zeros(len(H))
        for (rows, used, terms), columns in self.pieces():
            centre, spread = terms.places[:2]
            of_piece = inverse[np.ix_(used[centre], used[centre])]
            variances = np.einsum("kj,kj->j", columns[centre], of_piece @ columns[centre])
            gradient[used[spread]] += columns[spread] @ (of_centre[rows] * variances)
        return gradient

    def _with_shape(self, coefficients: Array, restriction: Array) -> tuple[Array, Array]:
        """Add to `restriction` the price of a sharper law, and return its curvature too.

        That price is half the log information on a centre, in ν, log δ and λ, for each degree of
        freedom of the centre. With many sites it alone keeps the objective concave in the shape.
        """
        _, spread, *shape = (place.start for place in self.terms.places)
        typical = np.array([values.mean() for values in self.law(coefficients)])
        moves = 0.01 * np.eye(len(typical))[:, 2:]
        points = typical[:, None] + np.hstack([moves, -moves, 0 * moves])
        up, down, here = np.log(Law(*points).information(None, None)[0, 0]).reshape(3, -1) / 2
        gradient, bending = restriction.copy(), np.zeros(len(restriction))
        gradient[shape] = -restriction[spread] * (up - down) / 0.02
        bending[shape] = np.maximum(restriction[spread] * (up + down - 2 * here) / 1e-4, 0)
        return gradient, bending

    def variance(self, scores: Array, H: Array) -> Array:
        """Return the gradient's variance: H, unless rows cluster or have sampling weights."""
        problem = self.problem
        if problem.groups is None and problem.counts_clusters:
            return H
        count = 0 if problem.groups is None else problem.groups.max() + 1
        J = np.zeros(H.shape)
        sums = np.zeros((count, len(H)))
        for (rows, used, terms), columns in self.pieces():
            by_row = columns * (scores[:, rows] * self.weights[rows])[terms.parameter]
            if problem.groups is None:
                J[np.ix_(used, used)] += by_row @ by_row.T
            else:
                present, codes = np.unique(problem.groups[rows], return_inverse=True)
                sums[np.ix_(present, used)] += level_sums(codes, by_row)
        if problem.groups is None:
            return J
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
        for (rows, used, terms), columns in self.pieces():
            parts = terms.law(coefficients[used], columns).score_parts(*self._limits_of(rows))
            present, codes = np.unique(groups[rows], return_inverse=True)
            for degree in range(1, len(shared)):
                by_row = columns * (parts[:, degree] * self.weights[rows])[terms.parameter]
                J[np.ix_(used, used)] += (1 - shared[degree]) * by_row @ by_row.T
                sums[degree][np.ix_(present, used)] += level_sums(codes, by_row)
        return J + np.tensordot(shared, sums.mT @ sums, 1)

    def _regress(self, parameter: int, values: Array, stiffness: float) -> Array:
        """Return coefficients that give one parameter about these values, and the others zero."""
        size = len(self.terms)
        gram, moments, coefficients = np.zeros((size, size)), np.zeros(size), np.zeros(size)
        for (rows, used, terms), columns in self.pieces():
            place = terms.places[parameter]
            weighted = columns[place] * self.weights[rows]
            gram[np.ix_(used[place], used[place])] += weighted @ columns[place].T
            moments[used[place]] += weighted @ values[rows]
        place = self.terms.places[parameter]
        ridge = stiffness * self.terms.prior_ridge[place]
        coefficients[place] = penalised_inverse(gram[place, place], ridge) @ moments[place]
        return coefficients

    def start(self, before: Law | None) -> tuple[Array, Array]:
        """Return first coefficients and penalties, from another law or by least squares."""
        if before is None:
            centre = self._regress(0, self.v, 0.01)
            sizes = np.abs(self.v - self.law(centre).centre)
            parts = [centre, self._regress(1, np.log(sizes + 0.3 * sizes.mean() + 1e-9), 1.0)]
        else:
            parts = [self._regress(k, values, 1e-4) for k, values in enumerate(before)]
        return np.sum(parts, axis=0), self.terms.prior_ridge

    def _newton(self, inverse: Array, pull: Array) -> Array:
        """Return the best step of the quadratic model that moves log δ by at most TAILS_STEP."""
        step = inverse @ pull
        tails = self.terms.places[Law._fields.index("log_tails")].start
        excess = step[tails] - np.clip(step[tails], -TAILS_STEP, TAILS_STEP)
        return step - inverse[tails] * excess / inverse[tails, tails]

    def _final_curvature(self, coefficients: Array, H: Array, ridge: Array) -> Array:
        """Only detection limits let the expected information allow for bounds."""
        rows = self.problem.rows
        has_limits = rows.censor_below is not None or rows.censor_above is not None
        if self.ends is None or (has_limits and rows.width is None):
            return H
        observed = self.curvature(coefficients, observed=True)[0]
        is_sound = (
            np.isfinite(observed).all() and inverse_root(observed + np.diag(ridge)) is not None
        )
        return observed if is_sound and (observed.diagonal() > 0).all() else H

    def _step(
        self,
        coefficients: Array,
        value: float,
        step: Array,
        pull: Array,
        ridge: Array,
        restriction: Array,
    ) -> tuple[Array, tuple[float, Array, Array]] | None:
        """Halve a step until it raises the penalised, restricted likelihood by enough."""
        for _ in range(25):
            moved = coefficients + step
            reached = self.evaluate(moved)
            penalty = ridge @ (moved**2 - coefficients**2) / 2
            gain = reached[0] - value + restriction @ step - penalty
            if gain >= LEAST_GAIN * (step @ pull) and np.isfinite(reached[1]).all():
                return moved, reached
            step = step / 2
        return None

    def solve(
        self, coefficients: Array, ridge: Array, tolerance: float, tick: Callable[[], None]
    ) -> Solution:
        """Stop once a step would gain under ``tolerance``, and the smoothness has settled."""
        value, gradient, scores = self.evaluate(coefficients)
        smoothing = Smoothing(ridge, ridge, np.ones(len(ridge)))
        travelled = np.inf  # since the curvature was found, in squared standard errors
        converged = False
        for count in range(MOST_STEPS):
            tick()
            is_stale = travelled > 10
            if is_stale:
                H, of_centre = self.curvature(coefficients)
                J = self.variance(scores, H)
                of_spread = self.restriction(coefficients, H, of_centre, ridge)
                invert = BlockInverse(H, self.is_sparse)
                travelled = 0.0
            if is_stale or self.problem.rows.by is not None or count > STEPS_TO_SMOOTH:
                restriction, bending = self._with_shape(coefficients, of_spread)
            pull = gradient + restriction - ridge * coefficients
            step = self._newton(invert(H, ridge + bending), pull)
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
                    invert=invert,
                )
                ridge = smoothing.ridge
            pull = gradient + restriction - ridge * coefficients
            step = self._newton(invert(H, ridge + bending), pull)
            gain = step @ pull / 2
            if gain < tolerance and np.abs(smoothing.edf - before).sum() < 10 * tolerance:
                converged = True
                break
            if (taken := self._step(coefficients, value, step, pull, ridge, restriction)) is None:
                converged = gain < 0.5  # The bend in the law leaves small kinks.
                break
            coefficients, (value, gradient, scores) = taken
            travelled += 2 * gain
        is_fitted = np.isin(
            np.arange(len(ridge)), [k for group in self.terms.smooths for k in group]
        )
        smoothing = replace(smoothing, prior=np.where(is_fitted, smoothing.prior, ridge))
        exact = self.weights if self.ends is None else self.weights * (self.ends[0] == self.ends[1])
        value += exact @ self.scale.log_slope(self.v) - ridge @ coefficients**2 / 2
        H = self._final_curvature(coefficients, H, ridge)
        local = Quadratic(coefficients, H, self.variance(scores, H))
        return Solution(
            self.scale, self.terms, coefficients, smoothing, local, value, bool(converged)
        )
