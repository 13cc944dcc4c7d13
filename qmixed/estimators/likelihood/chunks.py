"""A run of clusters, and what it gives at one point."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from types import ModuleType
from typing import NamedTuple

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.gaussian import Solver, make_solver
from qmixed.estimators.likelihood.extras import Extra
from qmixed.estimators.likelihood.integrator import Effects, Integrator, Warm
from qmixed.estimators.likelihood.units import Units
from qmixed.estimators.problem import Problem

# A chunk fits the processor's cache, and has enough clusters to fill the vector lanes.
CHUNK_ROWS = 50_000
CHUNK_CLUSTERS = 32


def chunk_spans(problem: Problem) -> list[tuple[int, int]]:
    """Split the clusters by the data alone, so that no sum depends on the number of threads."""
    count = min(problem.n_rows // CHUNK_ROWS, max(problem.n_clusters // CHUNK_CLUSTERS, 2))
    if count < 2:
        return [(0, problem.n_clusters)]
    marks = np.linspace(0, problem.n_rows, count + count % 2 + 1)
    return list(pairwise(np.unique(np.searchsorted(problem.starts, marks)).tolist()))


class NormalModel(NamedTuple):
    """The normal linear model that EP's sites make of a chunk's rows."""

    whiten: Callable[[Array], Array]  # takes columns (..., n) to rows with independent errors
    A: Array  # the loadings of those rows
    T: Array  # their precisions
    scores: Array  # the derivatives by their residuals


class Block:
    """The standardised arrays of a run of clusters, and the passes over them."""

    def __init__(self, problem: Problem, rows: slice, units: Units, y: Array) -> None:
        from qmixed.estimators.likelihood import passes

        self.passes: ModuleType = passes
        self.problem = problem
        self.rows = rows
        self.units = units
        self.y = y[rows]
        self.X = units.X[:, rows]
        self.Z = units.Z[:, rows]
        self.W = None if units.W is None else units.W[:, rows]
        self.weighted = problem.rows.weights is not None
        self.row_weights = np.ascontiguousarray(problem.row_weights, float)
        self.total_weight = float(problem.weights.dot(problem.sizes))

    @cached_property
    def solver(self) -> Solver:
        factors = self.problem.factors
        return make_solver([f.codes for f in factors], [len(f.Z) for f in factors])

    def inverse_scales(self, theta: Array, unit: float = 1.0) -> tuple[Array, float]:
        """Return each row's 1/(unit·σ), and the sum of its logarithms in the user's units."""
        units = self.units
        inverse = units.inverse_scale(theta, self.rows) / unit
        if not isinstance(inverse, float):
            return inverse, self.row_weights @ np.log(inverse / units.spread)
        by_row = np.empty(len(self.y))
        by_row.fill(inverse)
        if not inverse:
            return by_row, -math.inf
        return by_row, math.log(inverse / units.spread) * self.total_weight

    def standardise(
        self, theta: Array, inverse: Array, residuals: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the residuals and loadings over σ. ``residuals`` replace the data's."""
        units = self.units
        if residuals is None:
            r = self.y.copy()
        else:
            r = residuals[self.rows] + theta[units.fixed] @ self.X
        A = np.zeros((units.basis.shape[2], len(r)))
        first = self.rows.start
        self.passes.standardise(theta, units.X, units.Z, units.basis, first, inverse, r, A)
        return r, A

    def chain(
        self, size: int, inverse: Array, r: Array, A: Array, d_r: Array, d_A: Array
    ) -> tuple[Array, Array]:
        """Return each row's derivative by log σ, and the gradient as far as the scale's part."""
        units = self.units
        d_scale = np.empty(len(r))
        gradient = np.zeros(size)
        self.passes.chain(
            r,
            A,
            d_r,
            np.ascontiguousarray(d_A),
            units.X,
            units.Z,
            units.scale_columns,
            units.basis,
            self.rows.start,
            self.row_weights,
            inverse * self.row_weights if self.weighted else inverse,
            d_scale,
            gradient,
        )
        return d_scale, gradient


@dataclass(frozen=True, eq=False)
class Part:
    """One chunk's share of an evaluation. The derivatives are in units of σ."""

    block: Block
    value: float
    gradient: Array
    inverse: Array  # 1/σ
    A: Array
    d_r: Array
    d_A: Array
    d_scale: Array  # by log σ
    posterior: Callable[[], Effects]
    warm: Warm
    d_extra: Array | None  # (k, M) by the coordinates after the scale's

    def scores(self) -> Array:
        """Return each cluster's unweighted gradient, shape (parameters, M)."""
        block = self.block
        sums = block.problem.cluster_sums
        units = block.units
        d_A = self.d_A * self.inverse
        d_root = np.concatenate(
            [np.empty((0, block.problem.n_clusters)), *(sums(z * d_A) for z in block.Z)]
        )
        parts = [
            sums(block.X * (self.d_r * -self.inverse)),
            units.flat_basis @ d_root,
            sums(units.scale_columns[:, block.rows] * self.d_scale),
        ]
        return np.concatenate(parts if self.d_extra is None else [*parts, self.d_extra])

    def normal_model(self) -> NormalModel:
        """Only an evaluation by EP has one."""
        return NormalModel(lambda values: values, self.A, self.warm.row_precisions(), self.d_r)


@dataclass(frozen=True, eq=False)
class Chunk:
    block: Block
    integrator: Integrator
    extra: Extra

    def independent_rows(self, theta: Array) -> tuple[Array, Array]:
        """Return the residuals and loadings as the integrator gets them."""
        block = self.block
        whitener = self.extra.whitener(block.problem, theta[block.units.extra])
        r, A = block.standardise(theta, block.inverse_scales(theta)[0])
        return whitener.apply(r), whitener.apply(A)

    def evaluate(
        self, theta: Array, tolerance: float, warm: Warm, residuals: Array | None = None
    ) -> Part:
        block = self.block
        problem = block.problem
        extra = block.units.extra
        inverse, level = block.inverse_scales(theta)
        r, A = block.standardise(theta, inverse, residuals)
        (loglike, d_r, d_A, posterior, warm), d_extra = self.extra.integrate(
            self.integrator, problem, theta[extra], r, A, tolerance, warm
        )
        d_scale, gradient = block.chain(len(theta), inverse, r, A, d_r, d_A)
        if d_extra is not None:
            gradient[extra] = d_extra @ problem.weights
        value = problem.weights.dot(loglike) + level
        return Part(block, value, gradient, inverse, A, d_r, d_A, d_scale, posterior, warm, d_extra)
