"""The joint estimator's sandwich, from the stacked estimating equations of its two steps.

Step 2 solves U(β, θ) = 0 with θ from step 1. A cluster moves β by its own term of U, and by its
step-1 score carried through ∂U/∂θ.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from qmixed.arrays import Array
from qmixed.codes import level_sums
from qmixed.covariance import symmetric_root
from qmixed.estimators.errors.fitted_law import N_SHAPE, ErrorLaw
from qmixed.estimators.joint.chunks import JointPart
from qmixed.estimators.joint.first_step import FirstStep, bounded_rows
from qmixed.estimators.joint.fit import under_normal_law
from qmixed.estimators.joint.objective import JointObjective
from qmixed.estimators.likelihood.objective import WarmStarts
from qmixed.estimators.problem import Estimate, Parameters, Problem, Settings, beta_place
from qmixed.inference.core.degrees_of_freedom import cluster_count, is_by_level, residual_df
from qmixed.inference.core.uncertainty import Uncertainty, excess, floored_gram, stable_inverse
from qmixed.inference.standard_errors.hessian import spread_scores_of
from qmixed.inference.standard_errors.joint_curvature import joint_curvature
from qmixed.inference.standard_errors.level_scores import LevelScores, multiway
from qmixed.inference.standard_errors.mixed import (
    floor_share,
    smoothing_covariance,
    to_user_units,
    unsupported,
)
from qmixed.randomness import stream

# A sample of this many bounded rows gives their sum's derivative to about a percent.
MOST_BOUNDED = 30_000


def _some_of(places: Array) -> Array:
    if len(places) <= MOST_BOUNDED:
        return places
    return np.sort(stream(0, "subsample").choice(places, MOST_BOUNDED, replace=False))


def _tail_factor(problem: Problem, tau: float, parameters: int) -> float:
    """Return 1 + (p/n){1/(4τ(1 − τ)) − 1}, the factor on the variance of β(τ).

    Few rows lie beyond an outer quantile: in fitting it, 4τ(1 − τ)n act as n do at the median.
    """
    return 1 + parameters / problem.effective_rows * (1 / (4 * tau * (1 - tau)) - 1)


class JointErrors:
    """Holds step 1's share of the work, which all quantiles use."""

    def __init__(self, first: FirstStep) -> None:
        objective = first.objective
        theta = first.theta
        self.first = first
        self.problem = objective.problem
        self.units = objective.units
        problem = self.problem
        self.df = residual_df(problem)
        # Where β(τ) stands in the stacked vector (β(τ), θ).
        self.at_tau = beta_place(len(problem.X))
        self.by_level = is_by_level(problem)
        if self.by_level:
            self.levels = LevelScores(first.at)
            self.row_scores = first.at.by_row(_row_scores)
        else:
            self.scores = problem.centred(first.at.scores)
            spread = spread_scores_of(first.at)
        self.sampled = _some_of(first.bounded_places)
        self.hessian, coupling, self.moves, self.steps, self.moved_bounds = joint_curvature(
            first.at, self.sampled
        )
        law = ErrorLaw.of(theta[objective.coordinates.shape])
        is_normal = abs(law.skewness) < 0.3 and law.excess_kurtosis < 0.5  # The two fits agree.
        if objective.coordinates.in_time and not is_normal:
            self._take_serial_law_from_normal_fit()
        self.bread = stable_inverse(self.hessian)[0]
        self.jacobian = to_user_units(objective, theta)
        if self.by_level:
            spread = self.levels.spread
        else:
            spread = (spread - coupling @ self.bread @ self.scores) * problem.weight_roots
        self.described = self.levels.levels(self.bread) if self.by_level else None
        self.spread_scores = np.linalg.solve(self.units.X_map.T, spread).T

    def _take_serial_law_from_normal_fit(self) -> None:
        """Put the normal fit's equations for the serial law in place of step 1's own.

        The curvature and the scores are changed so that H⁻¹g is each cluster's move in both
        searches.
        """
        objective = self.first.objective
        coordinates = objective.coordinates
        starts = WarmStarts()
        theta = under_normal_law(objective, starts, self.first.theta).theta
        at = objective.at(theta, 1e-5, starts.warm)
        free = np.delete(np.arange(len(theta)), coordinates.shape)
        serial = np.arange(len(theta))[coordinates.serial_law]
        rest = np.delete(np.arange(len(theta)), serial)
        hessian = joint_curvature(at, np.zeros(0, int)).hessian
        bread = stable_inverse(hessian[np.ix_(free, free)])[0][np.isin(free, serial)]
        precision = stable_inverse(bread[:, np.isin(free, serial)])[0]
        H = self.hessian
        through_rest = H[np.ix_(serial, rest)] @ stable_inverse(H[np.ix_(rest, rest)])[0]
        H[np.ix_(serial, serial)] = precision + through_rest @ H[np.ix_(rest, serial)]
        if not self.by_level:
            moves = bread @ self.problem.centred(at.scores)[free]
            self.scores[serial] = precision @ moves + through_rest @ self.scores[rest]

    def _bounded_slope(self, beta: Array) -> Array:
        """Return the bounded rows' part of ∂U/∂θ. They lean on step 1's law, and on its β."""
        first = self.first
        X = self.units.X[:, self.sampled]
        fitted = beta @ X
        base = bounded_rows(first.at, first.moments, self.sampled).below(fitted)[0]
        moved = np.array([law.below(fitted)[0] for law in self.moved_bounds])
        weights = first.weights[self.sampled] * len(first.bounded_places) / len(self.sampled)
        return (X * weights) @ ((moved - base) / self.steps[:, None]).T

    def _selection(self) -> tuple[Array, Array]:
        """Return each row's move of `FirstStep.selection`, and its derivative by θ."""
        first = self.first
        units = self.units
        weighted = first.projection * (first.moments[2] - first.selection @ units.X)
        slope = (first.projection.astype(np.float32) @ self.moves[:, 2].T).astype(float)
        if units.W is not None:  # The projection weighs rows by 1/s².
            slope[:, units.scale] -= 2 * weighted @ units.W.T
        return weighted / self.problem.row_weights, slope

    def _second_step(self, settings: Settings, beta: Array) -> tuple[Array, Array, Array]:
        """Return each row's move of β, β's derivative by θ, and the penalties' variance."""
        first = self.first
        units = self.units
        X = self.units.X
        pull, density, tilt = first.local(settings.tau, beta)
        dense = X * (first.weights * density)
        ridge, prior = np.zeros((2, len(X), len(X)))
        for smoothing in settings.smoothing[1:]:
            ridge, prior = map(units.standard_matrix, (smoothing.ridge, smoothing.prior))
        curvature = floored_gram(
            X, first.weights * density, first.weights / first.scale, self.problem.copies
        )
        inverse, rank = stable_inverse(curvature + ridge)
        if rank < len(X):
            raise np.linalg.LinAlgError("no density at the quantile")
        dense[:, first.bounded_places] = 0  # Their share of the slope is found apart.
        slope = (dense.astype(np.float32) @ self.moves[:, 0].T).astype(float)
        slope += (dense * (tilt / 2)).astype(np.float32) @ self.moves[:, 1].T
        if len(first.bounded_places):
            slope += self._bounded_slope(beta)
        slope[:, units.fixed] -= ridge
        if units.W is not None:
            slope[:, units.scale] -= (X * (first.weights * pull)) @ units.W.T
        carried = -inverse @ slope
        moves = -inverse @ (X * (pull / first.scale))
        if first.objective.coordinates.in_time:
            unpenalised = np.eye(len(X)) - inverse @ ridge
            of_rows, by_theta = self._selection()
            moves -= unpenalised @ of_rows
            carried -= unpenalised @ by_theta
        bias = inverse @ prior @ inverse
        if settings.smoothing:
            bias += carried @ smoothing_covariance(first.objective, self.bread) @ carried.T
        return moves, carried, bias

    def _floor(self, tau: float) -> Array:
        """Return R, where R'R is the covariance of step 1's own quantile, were its law true.

        Step 2 cannot be more precise than that, though a few clusters can make it look so.
        """
        first = self.first
        units = self.units
        score = ndtri(tau)
        shape = first.objective.coordinates.shape
        quantile = ErrorLaw.of(first.theta[shape]).quantile(score)
        moved = [
            ErrorLaw.of(first.theta[shape] + move).quantile(score)
            for move in 1e-5 * np.eye(N_SHAPE)
        ]
        spread = first.projection * first.scale
        slope = np.eye(len(units.X), len(first.theta))
        slope[:, units.scale] = quantile * (
            spread.sum(axis=1)[:, None] if units.W is None else spread @ units.W.T
        )
        slope[:, shape] = np.outer(spread.sum(axis=1), (np.array(moved) - quantile) / 1e-5)
        return symmetric_root(self.bread * floor_share(self.problem, self.df)) @ slope.T

    def _by_cluster(self, moves: Array, carried: Array) -> tuple[Array, Array]:
        """Return the sandwich, and each cluster's influence: its own moves, and those through θ."""
        problem = self.problem
        count = cluster_count(self.problem)
        step_1 = self.bread @ self.scores
        step_2 = problem.centred(problem.cluster_sums(moves)) + carried @ step_1
        influence = np.vstack([step_2, step_1]) * problem.weight_roots
        influence *= np.sqrt(count / min(self.df, count))
        return influence @ influence.T, influence

    def _by_level(self, moves: Array, carried: Array) -> tuple[Array, Array]:
        """The effects move both steps alike; what step 2 adds to that comes from the rows."""
        levels = self.levels
        fixed = self.units.fixed
        first = self.bread + self.bread @ levels.extra_meat(self.hessian) @ self.bread
        step_1 = self.bread @ self.row_scores
        through_rows = self.bread[fixed, fixed] @ levels.by_row
        rows = moves + carried @ step_1 - step_1[fixed] + through_rows
        alike = np.vstack([np.eye(len(first))[fixed], np.eye(len(first))])
        cov = alike @ first @ alike.T
        shared = excess(first[fixed, fixed], multiway(self.problem, through_rows))
        cov[self.at_tau, self.at_tau] = shared + multiway(self.problem, rows)
        pieces = level_sums(self.problem.factors[-1].codes, rows).T
        return cov, np.hstack([symmetric_root(shared), pieces])

    def _sandwich(self, settings: Settings, parameters: Parameters) -> tuple[Array, Array]:
        """Return the standardised covariance of β(τ) and θ, and β's influence in user's units."""
        units = self.units
        beta = (np.linalg.solve(units.X_map, parameters.beta) - units.centre) / units.spread
        combine = self._by_level if self.by_level else self._by_cluster
        moves, carried, bias = self._second_step(settings, beta + self.first.selection)
        cov, influence = combine(moves, carried)
        cov[self.at_tau, self.at_tau] += bias
        return cov, (self.jacobian[units.fixed, units.fixed] @ influence[self.at_tau]).T

    def influence(self, settings: Settings, parameters: Parameters) -> Array:
        return self._sandwich(settings, parameters)[1]

    def _to_user(self, parameters: Parameters) -> Array:
        """Return the derivative of Parameters.flat() by the stacked (β(τ), θ)."""
        places = parameters.places
        fixed = self.units.fixed
        # Step 1's fixed effects are the point's `location`; its `beta` is step 2's.
        by_theta = self.jacobian.copy()
        by_theta[places.location] = by_theta[places.beta]
        by_theta[places.beta] = 0
        by_quantile = np.zeros((len(by_theta), len(parameters.beta)))
        by_quantile[places.beta] = self.jacobian[places.beta, fixed]
        return np.hstack([by_quantile, by_theta])

    def at(self, settings: Settings, parameters: Parameters) -> Uncertainty:
        cov, influence = self._sandwich(settings, parameters)
        at_tau = self.at_tau
        widening = _tail_factor(self.problem, settings.tau, len(parameters.beta))
        floor = self._floor(settings.tau)
        cov[at_tau, at_tau] *= widening
        cov[at_tau, at_tau] += excess(floor.T @ floor, cov[at_tau, at_tau])
        jacobian = self._to_user(parameters)
        cov = jacobian @ cov @ jacobian.T
        description = "cluster sandwich over both steps"
        if self.by_level:
            description = f"multiway {description}"
        doubt = [] if self.by_level else unsupported(cov, influence, self.df)
        return Uncertainty(
            "sandwich",
            description,
            self.df,
            cov,
            influence * np.sqrt(widening),
            self.spread_scores,
            levels=self.described,
            doubt=doubt,
            floor=floor @ jacobian[parameters.places.beta, at_tau].T,
        )


def _row_scores(part: JointPart) -> Array:
    """Return each row's term of the gradient, shape (parameters, n)."""
    block = part.block
    d_root = (block.Z[:, None] * (part.d_A * part.inverse)).reshape(-1, len(block.y))
    return np.vstack(
        [
            block.X * (part.d_r * -part.inverse),
            block.units.flat_basis @ d_root,
            part.d_scale if block.W is None else block.W * part.d_scale,
            part.d_later(),
        ]
    )


def joint_errors(problem: Problem, settings: Settings, estimate: Estimate) -> JointErrors:
    point = estimate.parameters
    return JointErrors(FirstStep(JointObjective.around(problem, settings, point), point))
