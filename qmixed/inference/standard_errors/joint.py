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
from qmixed.estimators.joint.fit import FirstStep
from qmixed.estimators.joint.law import ErrorLaw
from qmixed.estimators.joint.objective import JointChunk, JointObjective
from qmixed.estimators.problem import Parameters, Problem, Settings
from qmixed.inference.core.degrees_of_freedom import cluster_count, is_by_level, residual_df
from qmixed.inference.core.uncertainty import Uncertainty, excess, floored_gram, stable_inverse
from qmixed.inference.standard_errors.hessian import differences
from qmixed.inference.standard_errors.level_scores import LevelScores, multiway
from qmixed.inference.standard_errors.mixed import (
    floor_share,
    smoothing_covariance,
    to_user_units,
    unsupported,
)


def _tail_factor(problem: Problem, tau: float, parameters: int) -> float:
    """Allow for fitting to the few rows beyond an outer quantile: 4τ(1 − τ)n act as n do at ½."""
    return 1 + parameters / problem.effective_rows * (1 / (4 * tau * (1 - tau)) - 1)


class JointErrors:
    """Holds step 1's share of the work, which all quantiles use."""

    def __init__(self, first: FirstStep) -> None:
        objective, theta = first.objective, first.theta
        self.first, self.problem, self.units = first, objective.problem, objective.units
        problem = self.problem
        self.df = residual_df(problem)
        self.by_level = is_by_level(problem)
        if self.by_level:
            self.levels = LevelScores(objective)
            self.row_scores = _row_scores(objective)
        else:
            self.scores = problem.centred(objective.scores())
            spread = np.hstack(objective.each(lambda c: c.problem.cluster_sums(c.X * c.d_scale)))
        # Single precision halves the largest arrays, and is ample for a derivative.
        self.moves = np.empty((len(theta), 2, problem.n_rows), np.float32)
        base = np.array([first.mean, first.variance])

        def note(k: int, step: float) -> None:
            self.moves[k] = (objective.effects() - base) / step

        self.hessian, coupling = differences(objective, theta, note)
        self.bread = stable_inverse(self.hessian)[0]
        self.jacobian = to_user_units(objective, theta)
        if self.by_level:
            spread = self.levels.spread
        else:
            spread = (spread - coupling @ self.bread @ self.scores) * problem.weight_roots
        self.described = self.levels.levels(self.bread) if self.by_level else None
        self.spread_scores = np.linalg.solve(self.units.X_map.T, spread).T

    def _second_step(self, settings: Settings, beta: Array) -> tuple[Array, Array, Array]:
        """Return each row's move of β, β's derivative by θ, and the penalties' variance."""
        first, units, X = self.first, self.units, self.units.X
        pull, density, tilt = first.local(settings.tau, beta)
        dense, (ridge, prior) = X * (first.weights * density), np.zeros((2, len(X), len(X)))
        for smoothing in settings.smoothing[1:]:
            ridge, prior = map(units.standard_matrix, (smoothing.ridge, smoothing.prior))
        curvature = floored_gram(X, first.weights * density, first.weights / first.scale)
        inverse, rank = stable_inverse(curvature + ridge)
        if rank < len(X):
            raise np.linalg.LinAlgError("no density at the quantile")
        slope = (dense.astype(np.float32) @ self.moves[:, 0].T).astype(float)
        slope += (dense * (tilt / 2)).astype(np.float32) @ self.moves[:, 1].T
        slope[:, units.fixed] -= ridge
        if units.W is not None:
            slope[:, units.scale] -= (X * (first.weights * pull)) @ units.W.T
        carried, bias = -inverse @ slope, inverse @ prior @ inverse
        if settings.smoothing:
            bias += carried @ smoothing_covariance(first.objective, self.bread) @ carried.T
        return -inverse @ (X * (pull / first.scale)), carried, bias

    def _floor(self, tau: float) -> Array:
        """Return R, where R'R is the covariance of step 1's own quantile, were its law true.

        Step 2 cannot be more precise than that, though a few clusters can make it look so.
        """
        first, units, score = self.first, self.units, ndtri(tau)
        at = [ErrorLaw.of(first.theta[-2:] + move).quantile(score) for move in 1e-5 * np.eye(3, 2)]
        spread = first.projection * first.scale
        slope = np.eye(len(units.X), len(first.theta))
        slope[:, units.scale] = at[2] * (
            spread.sum(axis=1)[:, None] if units.W is None else spread @ units.W.T
        )
        slope[:, -2:] = np.outer(spread.sum(axis=1), (np.array(at[:2]) - at[2]) / 1e-5)
        return symmetric_root(self.bread * floor_share(self.problem, self.df)) @ slope.T

    def _by_cluster(self, own: Array, carried: Array) -> tuple[Array, Array]:
        problem, count = self.problem, cluster_count(self.problem)
        step_1 = self.bread @ self.scores
        step_2 = problem.centred(problem.cluster_sums(own)) + carried @ step_1
        influence = np.vstack([step_2, step_1]) * problem.weight_roots
        influence *= np.sqrt(count / min(self.df, count))
        return influence @ influence.T, influence

    def _by_level(self, own: Array, carried: Array) -> tuple[Array, Array]:
        """The effects move both steps alike; what step 2 adds to that comes from the rows."""
        levels, fixed, p = self.levels, self.units.fixed, len(own)
        first = self.bread + self.bread @ levels.extra_meat(self.hessian) @ self.bread
        step_1 = self.bread @ self.row_scores
        through_rows = self.bread[fixed, fixed] @ levels.by_row
        rows = own + carried @ step_1 - step_1[fixed] + through_rows
        alike = np.vstack([np.eye(len(first))[fixed], np.eye(len(first))])
        cov = alike @ first @ alike.T
        shared = excess(first[fixed, fixed], multiway(self.problem, through_rows))
        cov[:p, :p] = shared + multiway(self.problem, rows)
        pieces = level_sums(self.problem.factors[-1].codes, rows).T
        return cov, np.hstack([symmetric_root(shared), pieces])

    def _sandwich(self, settings: Settings, parameters: Parameters) -> tuple[Array, Array]:
        """Return the standardised covariance of β(τ) and θ, and β's influence in user's units."""
        units, p = self.units, len(parameters.beta)
        beta = (np.linalg.solve(units.X_map, parameters.beta) - units.centre) / units.spread
        combine = self._by_level if self.by_level else self._by_cluster
        own, carried, bias = self._second_step(settings, beta)
        cov, influence = combine(own, carried)
        cov[:p, :p] += bias
        return cov, (self.jacobian[:p, :p] @ influence[:p]).T

    def influence(self, settings: Settings, parameters: Parameters) -> Array:
        return self._sandwich(settings, parameters)[1]

    def at(self, settings: Settings, parameters: Parameters) -> Uncertainty:
        (cov, influence), p = self._sandwich(settings, parameters), len(parameters.beta)
        widening, floor = _tail_factor(self.problem, settings.tau, p), self._floor(settings.tau)
        cov[:p, :p] *= widening
        cov[:p, :p] += excess(floor.T @ floor, cov[:p, :p])
        # Rows are β(τ), Ψ and γ, step 1's β, and the shape; columns are β(τ) and then θ.
        to_beta, jacobian = self.jacobian[:p, :p], np.zeros((len(self.jacobian), len(cov)))
        jacobian[:p, :p], jacobian[p:, p:] = to_beta, self.jacobian[p:]
        jacobian[-p - 2 : -2, p : 2 * p], jacobian[-2:, -2:] = to_beta, np.eye(2)
        description = f"{'multiway ' * self.by_level}cluster sandwich over both steps"
        cov = jacobian @ cov @ jacobian.T
        doubt = [] if self.by_level else unsupported(cov, influence, self.df)
        return Uncertainty(
            "sandwich", description, self.df, cov, influence * np.sqrt(widening),
            self.spread_scores, levels=self.described, doubt=doubt, floor=floor @ to_beta.T,
        )  # fmt: skip


def _row_scores(objective: JointObjective) -> Array:
    """Return each row's term of the gradient, shape (parameters, n)."""

    def rows(chunk: JointChunk) -> Array:
        d_root = (chunk.Z[:, None] * (chunk.d_A * chunk.inverse)).reshape(-1, len(chunk.y))
        return np.vstack(
            [
                chunk.X * (chunk.d_r * -chunk.inverse),
                objective.units.flat_basis @ d_root,
                chunk.d_scale if chunk.W is None else chunk.W * chunk.d_scale,
                chunk.d_shape,
            ]
        )

    return np.hstack(objective.each(rows))


def joint_errors(problem: Problem, settings: Settings, parameters: Parameters) -> JointErrors:
    objective = JointObjective(problem, settings)
    return JointErrors(FirstStep(objective, objective.theta(parameters)))
