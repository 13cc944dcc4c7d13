"""Prediction of the random effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qmixed.arrays import Array
from qmixed.codes import by_level
from qmixed.covariance import triangular_root
from qmixed.estimators.errors.record import Errors
from qmixed.estimators.gaussian import Solution, make_solver
from qmixed.estimators.joint.objective import JointObjective
from qmixed.estimators.joint.within import with_flat_prior
from qmixed.estimators.likelihood.integrator import Effects
from qmixed.estimators.likelihood.objective import TIGHT, Objective
from qmixed.estimators.problem import Factor, Parameters, Problem, Settings
from qmixed.estimators.registry import ESTIMATORS


def roots_of(cov: Array) -> Array:
    return np.array([triangular_root(matrix) for matrix in cov])


def loadings(Z: Array, roots: Array, by: Array | None) -> Array:
    """Return L'z for each row, shape (q, n)."""
    return roots[0].T @ Z if by is None else np.einsum("jkm,kj->mj", roots[by], Z)


def _in_user_units(
    problem: Problem, errors: Errors, roots: Sequence[Array], standard: Effects
) -> Effects:
    effects = []
    for factor, root, (mean, cov) in zip(problem.factors, roots, standard, strict=True):
        by = np.zeros(len(mean), int) if factor.by is None else by_level(factor.codes, factor.by)
        root = root[by]
        if factor is problem.factors[-1]:
            root = root * person_sizes(problem, errors)[:, None, None]
        effects.append((np.einsum("ikm,im->ik", root, mean), root @ cov @ root.mT))
    return effects


def person_sizes(problem: Problem, errors: Errors) -> Array:
    """Return the factor on the effects of each level of the lowest grouping."""
    sizes = np.broadcast_to(errors.order.effect_sizes(problem.W), problem.n_rows)
    return by_level(problem.factors[-1].codes, sizes)


def objective_of(problem: Problem, settings: Settings, point: Parameters) -> Objective:
    if ESTIMATORS[settings.estimator].joint:
        return JointObjective.around(problem, settings, point)
    return Objective(problem, settings)


def posterior_effects(problem: Problem, settings: Settings, parameters: Parameters) -> Effects:
    """Return posterior moments: exact for one effect, and EP's for several."""
    objective = objective_of(problem, replace(settings, closed_form=True), parameters)
    at = objective.at(objective.theta(parameters), 1e-5 if problem.crossed else TIGHT)
    errors = Errors.of(settings, parameters, problem.rows)
    return _in_user_units(problem, errors, objective.units.user_roots(at.theta), at.posterior)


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
        if settings.effects == "fixed":
            parameters = with_flat_prior(problem, parameters)
        self.errors = errors = Errors.of(settings, parameters, problem.rows)
        self.whitener = errors.order.whitener(problem.rows)
        self.roots = [roots_of(cov) for cov in parameters.cov]
        sigma = errors.scales(problem.rows)
        self.sd = sigma * np.sqrt(errors.law.variance)
        self.residual = problem.y - parameters.centre @ problem.X - sigma * errors.law.mean
        self.A = self._whitened(self._loadings(problem.factors))
        codes = [factor.codes for factor in problem.factors]
        if new:
            self.A = np.hstack([self.A, self._loadings(new)])
            codes = [np.r_[old, factor.codes] for old, factor in zip(codes, new, strict=True)]
        self.informative = (np.arange(self.A.shape[1]) < problem.n_rows).astype(float)
        solver = make_solver(codes, [len(factor.Z) for factor in problem.factors])
        self.solution = solver.solve(self.A, self.informative, self._linear_terms(self.residual))

    def _loadings(self, factors: Sequence[Factor]) -> Array:
        parts = [loadings(f.Z, root, f.by) for f, root in zip(factors, self.roots, strict=True)]
        # A person whom the fit has not seen has effects of the average size.
        sizes = np.r_[person_sizes(self.problem, self.errors), 1.0]
        parts[-1] = parts[-1] * sizes[np.minimum(factors[-1].codes, len(sizes) - 1)]
        return np.vstack(parts)

    def _whitened(self, values: Array) -> Array:
        return np.ascontiguousarray(self.whitener.apply(values / self.sd))

    def _linear_terms(self, values: Array) -> Array:
        b = np.zeros(self.A.shape[1])
        b[: self.problem.n_rows] = self._whitened(values)
        return b

    def _given(self, values: Array) -> Solution:
        return self.solution.again(self.A, self.informative, self._linear_terms(values))

    def smooth(self, values: Array) -> tuple[Array, Array]:
        """Return, for the new rows, the effects' share of ``values`` and its error variance."""
        mean, variance = self._given(values).project(self.A)
        return mean[self.problem.n_rows :], variance[self.problem.n_rows :]

    def information(self) -> Array:
        """Return X'V⁻¹X, the precision of generalised least squares."""
        X = self._whitened(self.problem.X)
        explained = [self._given(x).project(self.A)[0] for x in self.problem.X]
        return (X * self.problem.row_weights) @ (X - np.reshape(explained, X.shape)).T

    def effects(self) -> Effects:
        return _in_user_units(self.problem, self.errors, self.roots, self.solution.posterior())


def mean_effects(
    fits: Sequence[tuple[Problem, Parameters]], settings: Settings, kind: str
) -> Effects:
    """Return the "blp" or "posterior" effects, averaged over fits to versions of the same rows.

    No linear predictor can read a bound, so with bounded rows both kinds are the posterior's.
    """
    each = [
        LinearPredictor(problem, settings, point).effects()
        if kind == "blp" and problem.span is None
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
