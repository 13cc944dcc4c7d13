"""Prediction of the random effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qmixed.arrays import Array
from qmixed.codes import by_level
from qmixed.covariance import triangular_root
from qmixed.estimators.convolution.correlation import CORRELATIONS
from qmixed.estimators.gaussian import make_solver
from qmixed.estimators.joint.objective import JointObjective
from qmixed.estimators.joint.streaks import Streaks
from qmixed.estimators.likelihood.laws import error_moments
from qmixed.estimators.likelihood.objective import TIGHT, Objective
from qmixed.estimators.problem import Factor, Parameters, Problem, Settings

Effects = list[tuple[Array, Array]]  # by factor: means (levels, q) and covariances (levels, q, q)


def roots_of(cov: Array) -> Array:
    return np.array([triangular_root(matrix) for matrix in cov])


def loadings(Z: Array, roots: Array, by: Array | None) -> Array:
    """Return L'z for each row, shape (q, n)."""
    return roots[0].T @ Z if by is None else np.einsum("jkm,kj->mj", roots[by], Z)


def _in_user_units(factors: Sequence[Factor], roots: Sequence[Array], standard: Effects) -> Effects:
    effects = []
    for factor, root, (mean, cov) in zip(factors, roots, standard, strict=True):
        by = np.zeros(len(mean), int) if factor.by is None else by_level(factor.codes, factor.by)
        effects.append((np.einsum("ikm,im->ik", root[by], mean), root[by] @ cov @ root[by].mT))
    return effects


def posterior_effects(problem: Problem, settings: Settings, parameters: Parameters) -> Effects:
    """Return posterior moments: exact for one effect, and EP's for several."""
    kind = JointObjective if len(parameters.shape) else Objective
    objective = kind(problem, replace(settings, closed_form=True))
    theta = objective.theta(parameters)
    objective(theta, 1e-5 if problem.crossed else TIGHT)
    return _in_user_units(problem.factors, objective.units.user_roots(theta), objective.posterior())


def without_outer_effects(problem: Problem, effects: Effects) -> Array:
    """Return y less the effects of every factor but the last."""
    y = problem.y.copy()
    for factor, (mean, _) in zip(problem.factors[:-1], effects, strict=False):
        y -= np.einsum("kj,jk->j", factor.Z, mean[factor.codes])
    return y


class LinearPredictor:
    """The best linear predictor (Geraci 2014, equation 7), which needs only means and variances.

    ``new`` holds further rows, by factor. They carry no information, and are there to be predicted.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        parameters: Parameters,
        new: Sequence[Factor] = (),
    ) -> None:
        self.problem = problem
        self.settings = settings
        self.parameters = parameters
        self.roots = [roots_of(cov) for cov in parameters.cov]
        mean, variance = error_moments(settings)
        sigma = problem.scales(parameters.gamma)
        self.sd = sigma * np.sqrt(variance)
        self.residual = problem.y - parameters.centre @ problem.X - sigma * mean
        self.A = self._whitened(self._loadings(problem.factors))
        codes = [factor.codes for factor in problem.factors]
        if new:
            self.A = np.hstack([self.A, self._loadings(new)])
            codes = [np.r_[old, factor.codes] for old, factor in zip(codes, new, strict=True)]
        self.informative = (np.arange(self.A.shape[1]) < problem.n_rows).astype(float)
        self.solver = make_solver(codes, [len(factor.Z) for factor in problem.factors])

    def _loadings(self, factors: Sequence[Factor]) -> Array:
        return np.vstack(
            [loadings(f.Z, root, f.by) for f, root in zip(factors, self.roots, strict=True)]
        )

    def _whitened(self, values: Array) -> Array:
        values = values / self.sd
        if self.settings.correlation:
            whitener = CORRELATIONS[self.settings.correlation](self.problem)
            values = whitener.apply(self.parameters.correlation[0], values)
        if self.settings.streaks:
            values = Streaks(self.problem.rows, self.parameters).independent(values)
        return np.ascontiguousarray(values)

    def smooth(self, values: Array) -> tuple[Array, Array]:
        """Return, for the new rows, the effects' share of ``values`` and its error variance."""
        n = self.problem.n_rows
        b = np.zeros(self.A.shape[1])
        b[:n] = self._whitened(values)
        mean, variance = self.solver.solve(self.A, self.informative, b)
        return mean[n:], variance[n:]

    def information(self) -> Array:
        """Return X'V⁻¹X, the precision of generalised least squares."""
        X = self._whitened(self.problem.X)
        explained = [self.solver.solve(self.A, self.informative, x)[0] for x in X]
        return (X * self.problem.row_weights) @ (X - np.reshape(explained, X.shape)).T

    def effects(self) -> Effects:
        self.smooth(self.residual)
        return _in_user_units(self.problem.factors, self.roots, self.solver.posterior())


def mean_effects(
    fits: Sequence[tuple[Problem, Parameters]], settings: Settings, kind: str
) -> Effects:
    """Return the "blp" or "posterior" effects, averaged over fits to versions of the same rows.

    No linear predictor can read a bound, so with censored rows both kinds are the posterior's.
    """
    each = [
        LinearPredictor(problem, settings, point).effects()
        if kind == "blp" and problem.censored is None
        else posterior_effects(problem, settings, point)
        for problem, point in fits
    ]
    return [
        (
            np.mean([mean for mean, _ in of_factor], axis=0),
            np.mean([cov for _, cov in of_factor], axis=0),
        )
        for of_factor in zip(*each, strict=True)
    ]
