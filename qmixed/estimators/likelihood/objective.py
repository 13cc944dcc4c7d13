"""The log-likelihood and its gradient in standard units."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from scipy.special import expit, logit

from qmixed.arrays import Array
from qmixed.estimators.convolution.correlation import CORRELATIONS
from qmixed.estimators.likelihood.integrator import Integrator
from qmixed.estimators.likelihood.laws import make_integrator
from qmixed.estimators.likelihood.skewed import SkewedIntercept, from_kappa, to_kappa
from qmixed.estimators.likelihood.units import Units, standard_units
from qmixed.estimators.problem import Parameters, Problem, Settings, Smoothing
from qmixed.parallel import map_threads, thread_count

T = TypeVar("T")
# A chunk fits the processor's cache, and has enough clusters to fill the vector lanes.
CHUNK_ROWS = 50_000
CHUNK_CLUSTERS = 32
TIGHT = 1e-7


def _chunk_edges(problem: Problem) -> list[int]:
    """Split the clusters by the data alone, so that no sum depends on the number of threads."""
    count = min(problem.n_rows // CHUNK_ROWS, max(problem.n_clusters // CHUNK_CLUSTERS, 2))
    if count < 2:
        return [0, problem.n_clusters]
    marks = np.linspace(0, problem.n_rows, count + count % 2 + 1)
    return np.unique(np.searchsorted(problem.starts, marks)).tolist()


class Chunk:
    """A run of clusters, with its own integrator."""

    def __init__(
        self,
        problem: Problem,
        rows: slice,
        units: Units,
        settings: Settings,
        integrator: Integrator,
        lowest: float,
    ) -> None:
        from qmixed.estimators.likelihood import passes

        self.problem = problem
        self.rows = rows
        self.units = units
        self.lowest = lowest
        self.integrator = integrator
        self.unit = 1.0  # the integrator's σ over the model's
        self.y = units.y[rows]
        self.X = units.X[:, rows]
        self.Z = units.Z[:, rows]
        self.W = None if units.W is None else units.W[:, rows]
        self.weighted = bool((problem.weights != 1).any())
        self.row_weights = np.ascontiguousarray(problem.row_weights, float)
        self.total_weight = float(self.row_weights.sum())
        self.standardise = passes.standardise
        self.chain = passes.chain
        kind = settings.correlation
        self.whitener = CORRELATIONS[kind](problem) if kind else None

    @property
    def propagator(self) -> Any:
        """The EP object, for models that are integrated by one."""
        return self.integrator

    def independent(self, values: Array) -> Array:
        """Return values (..., n) for the rows that EP's sites belong to."""
        return values

    @property
    def site_scores(self) -> Array:
        """The derivative by each of those rows' residual."""
        return self.d_r

    def _integrate_correlated(
        self, r: Array, A: Array, position: float, tolerance: float
    ) -> tuple[Array, Array, Array, Array]:
        whitener = self.whitener
        step = 1e-5
        assert whitener is not None
        rho, up, down = self.lowest + (1 - self.lowest) * expit(
            position + step * np.array([0, 1, -1])
        )
        both = np.vstack([r, A])
        white = whitener.apply(rho, both)
        loglike, d_r, d_A = self.integrator.integrate(white[0], white[1:], tolerance)
        d_white = np.vstack([d_r, d_A])
        moved = np.sum(d_white * (whitener.apply(up, both) - whitener.apply(down, both)), axis=0)
        change = self.problem.cluster_sums(moved) + whitener.log_det(up) - whitener.log_det(down)
        d_both = whitener.transposed(rho, d_white)
        return loglike + whitener.log_det(rho), d_both[0], d_both[1:], change[None] / (2 * step)

    def evaluate(self, theta: Array, tolerance: float, response: Array | None = None) -> None:
        """Store the log-likelihood and gradient, and the rows' derivatives in units of σ."""
        units = self.units
        first = self.rows.start
        weights = self.problem.weights
        inverse = units.inverse_scale(theta, self.rows) / self.unit
        if isinstance(inverse, float):
            level = math.log(inverse / units.spread) * self.total_weight if inverse else -math.inf
            self.inverse = np.empty(len(self.y))
            self.inverse.fill(inverse)
        else:
            level = self.row_weights @ np.log(inverse / units.spread)
            self.inverse = inverse
        r = (self.y if response is None else response[self.rows]).copy()
        if response is not None:
            r += theta[units.fixed] @ self.X
        self.A = A = np.zeros((units.basis.shape[2], len(r)))
        self.standardise(theta, units.X, units.Z, units.basis, first, self.inverse, r, A)
        self.d_extra: Array | None = None
        if isinstance(self.integrator, SkewedIntercept):
            loglike, self.d_r, self.d_A, self.d_extra = self.integrator.with_skew(
                theta[units.extra].item(), r, A
            )
        elif self.whitener is None:
            loglike, self.d_r, self.d_A = self.integrator.integrate(r, A, tolerance)
        else:
            loglike, self.d_r, self.d_A, self.d_extra = self._integrate_correlated(
                r, A, theta[units.extra].item(), tolerance
            )
        self.d_scale = np.empty(len(r))
        self.totals = np.zeros(1 + len(theta))  # the log-likelihood, and then its gradient
        self.gradient = self.totals[1:]
        self.chain(
            r,
            A,
            self.d_r,
            np.ascontiguousarray(self.d_A),
            units.X,
            units.Z,
            units.scale_columns,
            units.basis,
            first,
            self.row_weights,
            self.inverse * self.row_weights if self.weighted else self.inverse,
            self.d_scale,
            self.gradient,
        )
        self.totals[0] = weights.dot(loglike) + level
        if self.d_extra is not None:
            self.gradient[units.extra] = self.d_extra @ weights

    def scores(self) -> Array:
        """Return each cluster's unweighted gradient, shape (parameters, M)."""
        sums = self.problem.cluster_sums
        units = self.units
        d_A = self.d_A * self.inverse
        d_root = np.concatenate(
            [np.empty((0, self.problem.n_clusters)), *(sums(z * d_A) for z in self.Z)]
        )
        parts = [
            sums(self.X * (self.d_r * -self.inverse)),
            units.flat_basis @ d_root,
            sums(units.scale_columns[:, self.rows] * self.d_scale),
        ]
        return np.concatenate(parts if self.d_extra is None else [*parts, self.d_extra])


class Objective:
    """Evaluates the likelihood chunk by chunk, in threads when there are several chunks."""

    chunk_kind = Chunk
    flattens = False  # whether the peak is far flatter than the start, in some direction

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        make: Callable[..., Integrator] = make_integrator,
    ) -> None:
        self.problem = problem
        self.settings = settings
        self.units = standard_units(problem)
        self.ridge: Array | None = None
        if settings.smoothing:
            self.smooth(settings.smoothing[0])
        self.lowest = -1.0
        self.skewed = settings.effects == "skewed"
        if settings.correlation:
            self.lowest = CORRELATIONS[settings.correlation](problem).lowest
        spans = list(pairwise(_chunk_edges(problem)))
        self.threads = min(thread_count(settings.n_jobs), len(spans)) if len(spans) > 1 else 1

        def chunk(span: tuple[int, int]) -> Chunk:
            part = problem.part(*span)
            rows = slice(*problem.starts[list(span)].tolist())
            return self.chunk_kind(
                part, rows, self.units, settings, make(part, settings), self.lowest
            )

        self.chunks: Sequence[Chunk] = map_threads(chunk, spans, self.threads)
        self.evaluations = 0
        self.size = self.units.size
        if settings.correlation or self.skewed:
            self.size = self.units.extra.stop

    def each(self, function: Callable[[Any], T]) -> list[T]:
        return map_threads(function, self.chunks, self.threads)

    def __call__(
        self, theta: Array, tolerance: float = TIGHT, response: Array | None = None
    ) -> tuple[float, Array]:
        """Return the log-likelihood and its gradient; ``response`` replaces the residuals."""

        self.evaluations += 1
        total = self.evaluate(theta, tolerance, response)
        value, gradient = self.penalty(theta)
        return float(total[0] - value), total[1:] - gradient

    def evaluate(self, theta: Array, tolerance: float, response: Array | None = None) -> Array:
        """Return the log-likelihood and then its gradient, without the penalty."""
        first, *others = self.chunks
        if not others:
            first.evaluate(theta, tolerance, response)
            return first.totals
        self.each(lambda chunk: chunk.evaluate(theta, tolerance, response))
        return sum((chunk.totals for chunk in others), first.totals)

    def penalty(self, theta: Array) -> tuple[float, Array | float]:
        """Return what the search takes off the log-likelihood, and its gradient."""
        if self.ridge is None:
            return 0.0, 0.0
        # In standard units a stiff penalty is a sum of huge terms that cancel.
        units = self.units
        gradient = np.zeros(len(theta))
        beta = units.user_beta(theta[units.fixed])
        pull = self.smoothing.ridge * beta
        gradient[units.fixed] = units.spread * pull @ units.X_map
        return float(pull @ beta) / 2, gradient

    def with_penalty(self, information: Array) -> Array:
        """Add the penalty's curvature, in place."""
        if self.ridge is not None:
            information += self.stiffness()
        return information

    def stiffness(self) -> Array:
        """Return the smooth terms' share of the curvature, which can dwarf the data's."""
        curvature = np.zeros((self.size, self.size))
        if self.ridge is not None:
            curvature[self.units.fixed, self.units.fixed] = self.ridge
        return curvature

    def smooth(self, smoothing: Smoothing) -> None:
        self.smoothing = smoothing
        self.ridge = self.units.standard_matrix(smoothing.ridge)

    def within_penalty(self, theta: Array) -> Array:
        """Take out of a start the wiggles that the penalty forbids.

        A search from them would rather inflate the scale, and may never come back.
        """
        if self.ridge is None:
            return theta
        fixed = self.units.fixed
        theta = theta.copy()
        rows = np.eye(len(self.ridge)) * self.problem.row_weights.sum()
        rows *= np.mean(self.units.inverse_scale(theta)) ** 2
        theta[fixed] -= np.linalg.solve(
            rows + self.ridge, (self.penalty(theta)[1] + 0 * theta)[fixed]
        )
        return theta

    def scores(self) -> Array:
        """Return the clusters' gradients at the last point, shape (parameters, M)."""
        return np.concatenate(self.each(lambda chunk: chunk.scores()), axis=1)

    def posterior(self) -> list[tuple[Array, Array]]:
        """Return the mean and covariance of v at the last point, by factor."""
        by_factor = zip(*(chunk.integrator.posterior() for chunk in self.chunks), strict=True)
        return [
            (np.concatenate([mean for mean, _ in parts]), np.concatenate([cov for _, cov in parts]))
            for parts in by_factor
        ]

    def theta(self, parameters: Parameters) -> Array:
        common = self.units.theta(parameters)
        if self.skewed:
            return np.r_[common, from_kappa(parameters.skew)]
        share = (parameters.correlation - self.lowest) / (1 - self.lowest)
        return np.concatenate([common, logit(share)])

    def parameters(self, theta: Array) -> Parameters:
        point = self.units.parameters(theta)
        extra = theta[self.units.extra]
        if self.skewed:  # A negative root mirrors the law.
            return replace(point, skew=to_kappa(extra * np.sign(theta[self.units.random])))
        if self.settings.correlation:
            return replace(point, correlation=self.lowest + (1 - self.lowest) * expit(extra))
        return point
