"""The penalised likelihood of step 1, by expectation propagation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from qmixed.arrays import Array
from qmixed.codes import level_medians
from qmixed.estimators.errors.orders import Serial, repeated_rows
from qmixed.estimators.errors.record import ORDERS, has_latent_parts
from qmixed.estimators.joint.chunks import JointChunk, Nudge, ScalePrior
from qmixed.estimators.joint.coordinates import Coordinates
from qmixed.estimators.joint.direct import DirectRows
from qmixed.estimators.joint.filtered import FilteredRows
from qmixed.estimators.joint.posterior import RowIntegrator
from qmixed.estimators.likelihood.chunks import Block
from qmixed.estimators.likelihood.integrator import Warm
from qmixed.estimators.likelihood.objective import TIGHT, Evaluation, Objective
from qmixed.estimators.likelihood.units import middle, robust_spread, standard_units
from qmixed.estimators.problem import Parameters, Problem, Settings, Smoothing
from qmixed.parallel import map_threads

# Each scale coefficient starts with this many imaginary rows of the common spread. They are
# dealt by leverage, so a level with few rows cannot shrink its own scale to nothing.
PRIOR_ROWS = 2.0
# With few rows a term, the mean can fit some of them closely by chance and the scale then follows.
# So the imaginary rows double at this many real ones for each further term.
CROWDED = 10.0
# An exponential tail cannot absorb a gross outlier, which would set the whole law. Step 1 sees
# responses no further than this many robust spreads from their cluster's median.
REACH = 15.0
# Further out, a part of the law is lost in rounding. The penalty keeps every peak far inside.
WILDEST_SHAPE = 20.0
# A held coordinate gets this precision for each row, far more than a row's own information.
HOLD = 30.0
# What the widest site of `latent/` leaves of a value's digits.
LATENT_ROUNDING = 1e-11


class Held(NamedTuple):
    """Coordinates that a search must leave at some values."""

    place: slice
    values: Array


def pulled_in(problem: Problem) -> Array:
    """Return the standardised response, with gross outliers brought within reach."""
    y = standard_units(problem).y
    centre = middle(y)
    spread = robust_spread(y - centre)
    if np.abs(y - centre).max() <= REACH * spread:
        return y
    codes = problem.factors[-1].codes
    # A whole cluster may lie far out, or be wide; it takes three rows to tell that from an outlier.
    enough = np.bincount(codes)[codes] >= 3
    centres = np.where(enough, level_medians(codes, y), centre)
    level_spread = 1.4826 * level_medians(codes, np.abs(y - centres)) * enough
    limit = REACH * np.maximum(spread, level_spread)
    return np.clip(y, centres - limit, centres + limit)


def _scale_prior(problem: Problem) -> ScalePrior | None:
    W = standard_units(problem).W
    if W is None:
        return None
    if problem.rows.weights is None:  # The columns are orthonormal.
        weighted, leverage = W, np.einsum("kj,kj->j", W, W) / problem.n_rows
    else:
        weighted = W * problem.row_weights
        leverage = np.einsum("kj,kj->j", weighted, np.linalg.inv(weighted @ W.T) @ W)
    count = PRIOR_ROWS * (1 + CROWDED * max(len(W) - 2, 0) / problem.effective_rows)
    return ScalePrior(count * leverage, weighted.sum(axis=1) / problem.row_weights.sum())


def row_integrator(
    problem: Problem,
    settings: Settings,
    coordinates: Coordinates,
    direct: type[DirectRows] = DirectRows,
) -> RowIntegrator:
    if has_latent_parts(settings):
        from qmixed.estimators.joint.latent.rows import LatentRows

        return LatentRows(problem, coordinates)
    rows = direct(problem, settings.n_jobs)
    return FilteredRows(rows, coordinates) if coordinates.in_time else rows


class JointObjective(Objective):
    """Without ``guarded`` it is the plain likelihood: no penalties, and no response pulled in."""

    flattens = True  # Near the normal law, the shape hardly matters.
    has_row_scores = True
    chunks: Sequence[JointChunk]

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        guarded: bool = True,
        make: Callable[[Problem, Settings, Coordinates], RowIntegrator] = row_integrator,
        added_gap: float = 0.0,
        held: Held | None = None,
        chunks: Sequence[JointChunk] = (),
    ) -> None:
        self._describe(problem, settings)
        self.guarded = guarded
        if has_latent_parts(settings):
            self.rounding = LATENT_ROUNDING
        self.held = held
        self.coordinates = (
            chunks[0].coordinates if chunks else Coordinates(problem, settings, added_gap)
        )
        self.size = self.coordinates.size
        self.chunks = chunks or self._make_chunks(make)

    @classmethod
    def around(
        cls,
        problem: Problem,
        settings: Settings,
        point: Parameters,
        guarded: bool = True,
        make: Callable[[Problem, Settings, Coordinates], RowIntegrator] = row_integrator,
    ) -> JointObjective:
        """Return the objective that a fit's point belongs to, even if the fit is a stored one."""
        order = ORDERS[settings.correlation].read(point)
        added_gap = order.added_gap if isinstance(order, Serial) else 0.0
        return cls(problem, settings, guarded, make, added_gap)

    def _make_chunks(
        self, make: Callable[[Problem, Settings, Coordinates], RowIntegrator]
    ) -> list[JointChunk]:
        prior = _scale_prior(self.problem) if self.guarded else None

        def chunk(block: Block) -> JointChunk:
            part = block.problem
            has_density = np.ones(part.n_rows, bool) if part.span is None else part.span == 0
            if self.coordinates.in_time:
                has_density &= ~repeated_rows(part.rows)
            return JointChunk(
                block,
                make(part, self.settings, self.coordinates),
                self.coordinates,
                None if has_density.all() else has_density,
                prior._replace(rows=prior.rows[block.rows]) if prior else None,
            )

        return self._split(pulled_in(self.problem) if self.guarded else self.units.y, chunk)

    @property
    def y(self) -> Array:
        """The standardised response, as this objective sees it."""
        return np.concatenate([chunk.block.y for chunk in self.chunks])

    def with_smoothing(self, smoothing: Smoothing) -> Self:
        settings = replace(self.settings, smoothing=(smoothing,))
        return type(self)(self.problem, settings, self.guarded, held=self.held, chunks=self.chunks)

    def holding(self, held: Held | None) -> Self:
        return type(self)(self.problem, self.settings, self.guarded, held=held, chunks=self.chunks)

    def at(
        self,
        theta: Array,
        tolerance: float = TIGHT,
        warm: Sequence[Warm] | None = None,
        residuals: Array | None = None,
    ) -> Evaluation:
        shapes = (
            theta[self.coordinates.shape].tolist() + theta[self.coordinates.effect_shape].tolist()
        )
        if self.guarded and not max(map(abs, shapes)) < WILDEST_SHAPE:
            return Evaluation(self, theta.copy(), tolerance, np.nan, theta * np.nan, ())
        return super().at(theta, tolerance, warm)

    def nudged(self, at: Evaluation, nudge: Nudge, tolerance: float) -> Evaluation:
        """Return the rows' derivatives after some have moved. It has no value and no gradient."""
        pairs = list(zip(self.chunks, at.parts, strict=True))
        parts = map_threads(
            lambda pair: pair[0].evaluate(at.theta, tolerance, pair[1].warm, nudge),
            pairs,
            self.threads,
        )
        return Evaluation(self, at.theta, tolerance, np.nan, at.theta * np.nan, parts)

    def penalty(self, theta: Array) -> tuple[float, Array | float]:
        if not self.guarded:
            return 0.0, 0.0
        of_smooths, gradient = super().penalty(theta)
        value, pull = self.coordinates.prior(theta)
        if self.held is not None:
            distance = theta[self.held.place] - self.held.values
            force = HOLD * self.problem.effective_rows * distance
            pull[self.held.place] += force
            value += float(force @ distance) / 2
        return value + of_smooths, gradient + pull

    def with_penalty(self, information: Array) -> Array:
        # Near the normal law the prior's is all the curvature that the shape has.
        precision = self.coordinates.precision.copy()
        if self.held is not None:
            precision[self.held.place] += HOLD * self.problem.effective_rows
        return super().with_penalty(information + np.diag(precision))

    def completed(self, common: Array) -> Array:
        return self.coordinates.completed(common, self.y)

    def theta(self, parameters: Parameters) -> Array:
        return self.coordinates.theta(parameters)

    def parameters(self, theta: Array) -> Parameters:
        return self.coordinates.parameters(theta)
