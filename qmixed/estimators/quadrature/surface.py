"""The published objective, as a function of θ = (β, θ_z) and σ."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from qmixed.arrays import Array
from qmixed.covariance import coordinates, symmetric_root
from qmixed.estimators.problem import Parameters, Problem, Settings, consecutive
from qmixed.estimators.quadrature.rules import make_grid

_NO_GRADIENT = np.zeros(0), np.zeros((0, 0))


class Surface:
    def __init__(self, problem: Problem, settings: Settings) -> None:
        from qmixed.estimators.quadrature.kernel import negative_loglike

        (factor,) = problem.factors
        robust = settings.effects == "robust"
        self.kernel: Callable[..., float] = negative_loglike
        self.p = len(problem.X)
        self.q = len(factor.Z)
        self.basis = factor.pattern.basis(published=True)
        self.fixed, self.random = consecutive([self.p, len(self.basis)])  # the parts of θ
        self.flat_basis = self.basis.reshape(len(self.basis), -1)
        self.node_variance = 2.0 if robust else 1.0
        grid = make_grid(settings.nK, self.q, settings.rule, robust)
        self.nodes = len(grid[1])
        weights = problem.weights * problem.weight_unit  # The search's path depends on their unit.
        arrays = (problem.y, problem.X, factor.Z, problem.starts, weights, *grid)
        # R holds τ in single precision, and on this rough surface the path depends on it.
        self.data: tuple[Any, ...] = (
            *(np.array(a, order="C") for a in arrays),
            float(np.float32(settings.tau)),
        )
        self.evaluations = 0

    def root(self, theta: Array) -> Array:
        return (theta[self.random] @ self.flat_basis).reshape(self.q, self.q)

    def value(self, theta: Array, sigma: float) -> float:
        """Return minus the log-likelihood."""
        self.evaluations += 1
        return self.kernel(*self.data, theta[self.fixed], self.root(theta), sigma, *_NO_GRADIENT)

    def gradient(self, theta: Array, sigma: float) -> Array:
        d_beta = np.zeros(self.p)
        d_root = np.zeros((self.q, self.q))
        self.kernel(*self.data, theta[self.fixed], self.root(theta), sigma, d_beta, d_root)
        return np.concatenate([d_beta, self.flat_basis @ d_root.ravel()])

    def theta(self, parameters: Parameters) -> Array:
        root = symmetric_root(parameters.cov[0][0] / self.node_variance)
        return np.concatenate([parameters.beta, coordinates(self.basis, root)])

    def parameters(self, theta: Array, sigma: float) -> Parameters:
        root = self.root(theta)
        cov = self.node_variance * root @ root
        return Parameters(theta[self.fixed].copy(), (cov[None],), np.log([sigma]))


def rule_loglike(problem: Problem, settings: Settings, parameters: Parameters) -> float:
    """Return the rule's own value of the log-likelihood."""
    surface = Surface(problem, settings)
    return (
        -surface.value(surface.theta(parameters), float(np.exp(parameters.gamma[0])))
        / problem.weight_unit
    )
