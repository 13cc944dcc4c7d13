"""The log-likelihood and its gradient in standard units.

An objective never changes. All that is known of a point is in the `Evaluation` that it returns.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self, TypeVar

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.likelihood.chunks import Block, Chunk, chunk_spans
from qmixed.estimators.likelihood.extras import extra_of
from qmixed.estimators.likelihood.integrator import Effects, Integrator, Warm
from qmixed.estimators.likelihood.laws import make_integrator
from qmixed.estimators.likelihood.units import standard_units
from qmixed.estimators.problem import Parameters, Problem, Settings, Smoothing
from qmixed.parallel import map_threads, thread_count

T = TypeVar("T")
TIGHT = 1e-7


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The penalised log-likelihood at one point. Scores and effects are computed on first use."""

    objective: Any
    theta: Array
    tolerance: float
    value: float
    gradient: Array
    parts: Sequence[Any]  # a `Part` for each chunk

    @property
    def warm(self) -> list[Warm] | None:
        """What an evaluation nearby may start from. A failed one leaves nothing."""
        return [part.warm for part in self.parts] if math.isfinite(self.value) else None

    def each(self, function: Callable[[Any], T]) -> list[T]:
        return map_threads(function, self.parts, self.objective.threads)

    def by_row(self, function: Callable[[Any], Array]) -> Array:
        """Join what each part gives along the last axis."""
        pieces = self.each(function)
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=-1)

    @cached_property
    def scores(self) -> Array:
        """The clusters' gradients, shape (parameters, M)."""
        return self.by_row(lambda part: part.scores())

    @cached_property
    def posterior(self) -> Effects:
        """The mean and covariance of v, by factor."""
        by_factor = zip(*(part.posterior() for part in self.parts), strict=True)
        return [
            (np.concatenate([mean for mean, _ in parts]), np.concatenate([cov for _, cov in parts]))
            for parts in by_factor
        ]


Function = Callable[[Array, float], Evaluation]


class Objective:
    """Evaluates the likelihood chunk by chunk, in threads when there are several chunks."""

    flattens = False  # whether the peak is far flatter than the start, in some direction
    has_row_scores = False  # whether its parts have EP's sites, and derivatives row by row
    rounding = 1e-14  # the relative error of its value, at best

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        make: Callable[[Problem, Settings], Integrator] = make_integrator,
        chunks: Sequence[Any] = (),
    ) -> None:
        """``chunks`` are those of another objective of the same problem, to share."""
        self._describe(problem, settings)
        self.extra = extra_of(problem, settings)
        self.size = self.units.size + self.extra.size
        self.chunks = chunks or self._split(
            self.units.y, lambda block: Chunk(block, make(block.problem, settings), self.extra)
        )

    def _describe(self, problem: Problem, settings: Settings) -> None:
        self.problem = problem
        self.settings = settings
        self.units = standard_units(problem)
        self.ridge = None
        if settings.smoothing:
            self.ridge = self.units.standard_matrix(settings.smoothing[0].ridge)
        self.spans = chunk_spans(problem)
        self.threads = 1
        if len(self.spans) > 1:
            self.threads = min(thread_count(settings.n_jobs), len(self.spans))

    def _split(self, y: Array, make_chunk: Callable[[Block], T]) -> list[T]:
        def chunk(span: tuple[int, int]) -> T:
            rows = slice(*self.problem.starts[list(span)].tolist())
            return make_chunk(Block(self.problem.part(*span), rows, self.units, y))

        return map_threads(chunk, self.spans, self.threads)

    def with_smoothing(self, smoothing: Smoothing) -> Self:
        settings = replace(self.settings, smoothing=(smoothing,))
        return type(self)(self.problem, settings, chunks=self.chunks)

    def at(
        self,
        theta: Array,
        tolerance: float = TIGHT,
        warm: Sequence[Warm] | None = None,
        residuals: Array | None = None,
    ) -> Evaluation:
        """Evaluate at θ. ``residuals`` replace the data's."""
        theta = theta.copy()
        starts = warm or [None] * len(self.chunks)
        if len(starts) == 1:  # Even the calls through `map_threads` show in a small fit's time.
            parts = [self.chunks[0].evaluate(theta, tolerance, starts[0], residuals)]
        else:
            parts = map_threads(
                lambda k: self.chunks[k].evaluate(theta, tolerance, starts[k], residuals),
                range(len(starts)),
                self.threads,
            )
        penalty, pull = self.penalty(theta)
        value = parts[0].value - penalty
        gradient = parts[0].gradient - pull
        for part in parts[1:]:
            value += part.value
            gradient += part.gradient
        return Evaluation(self, theta, tolerance, float(value), gradient, parts)

    def penalty(self, theta: Array) -> tuple[float, Array | float]:
        """Return what the search takes off the log-likelihood, and its gradient."""
        if self.ridge is None:
            return 0.0, 0.0
        # In standard units a stiff penalty is a sum of huge terms that cancel.
        units = self.units
        gradient = np.zeros(len(theta))
        beta = units.user_beta(theta[units.fixed])
        pull = self.settings.smoothing[0].ridge * beta
        gradient[units.fixed] = units.spread * pull @ units.X_map
        return float(pull @ beta) / 2, gradient

    def with_penalty(self, information: Array) -> Array:
        """Add the penalty's curvature."""
        return information if self.ridge is None else information + self.stiffness()

    def stiffness(self) -> Array:
        """Return the smooth terms' share of the curvature, which can dwarf the data's."""
        curvature = np.zeros((self.size, self.size))
        if self.ridge is not None:
            curvature[self.units.fixed, self.units.fixed] = self.ridge
        return curvature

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

    def completed(self, common: Array) -> Array:
        """Return a first point, given its β, L and scale."""
        return np.concatenate([common, self.extra.start()])

    def theta(self, parameters: Parameters) -> Array:
        return np.concatenate([self.units.theta(parameters), self.extra.position(parameters)])

    def parameters(self, theta: Array) -> Parameters:
        units = self.units
        return self.extra.added_to(units.parameters(theta), theta[units.extra], theta[units.random])


class WarmStarts:
    """One search's memory: each evaluation starts from the sites of the one before."""

    def __init__(self, warm: list[Warm] | None = None) -> None:
        self.warm = warm
        self.evaluations = 0

    def evaluate(
        self, objective: Objective, theta: Array, tolerance: float, residuals: Array | None = None
    ) -> Evaluation:
        at = objective.at(theta, tolerance, self.warm, residuals)
        self.warm = at.warm
        self.evaluations += 1
        return at

    def of(self, objective: Objective) -> Function:
        return partial(self.evaluate, objective)
