"""A run of clusters in step 1, and what it gives at one point."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.joint.coordinates import Coordinates
from qmixed.estimators.joint.posterior import RowIntegrator, RowPosterior
from qmixed.estimators.joint.site_terms import SiteTerms, site_terms
from qmixed.estimators.likelihood.chunks import Block, NormalModel, Part
from qmixed.estimators.likelihood.integrator import Warm


class ScalePrior(NamedTuple):
    """Imaginary rows that have the common spread."""

    rows: Array  # how many stand beside each real one
    mean_W: Array


class Nudge(NamedTuple):
    """Moves of single rows, which no θ need give. They change the derivatives, not the value."""

    fitted: Array
    log_scale: Array


@dataclass(frozen=True, eq=False)
class JointPart(Part):
    terms: SiteTerms
    rows: RowPosterior

    def d_shape(self) -> Array:
        return self.terms.slopes @ np.vstack([self.d_scale, self.rows.law_scores])

    def d_later(self) -> Array:
        """Return each row's derivatives by the coordinates after the scale's."""
        return np.vstack([self.d_shape(), self.rows.other_scores()])

    def scores(self) -> Array:
        return np.concatenate([super().scores(), self.block.problem.cluster_sums(self.d_later())])

    def normal_model(self) -> NormalModel:
        return self.rows.normal_model()

    def moments(self) -> Array:
        """Return the mean and variance of each row's z'u, and any error that it takes over."""
        mean, variance = self.rows.effects()
        carried = self.rows.carried()
        moments = [mean, variance / self.inverse, *([] if carried is None else [carried])]
        return np.array(moments) / self.inverse


@dataclass(frozen=True, eq=False)
class JointChunk:
    block: Block
    integrator: RowIntegrator
    coordinates: Coordinates
    has_density: Array | None  # marks the rows that count as measurements, if not all do
    scale_prior: ScalePrior | None

    def _scale_prior(self, theta: Array, inverse_scale: Array) -> tuple[float, Array]:
        """Return the imaginary rows' log-likelihood, and its gradient by the scale's terms."""
        block = self.block
        assert self.scale_prior is not None and block.W is not None
        rows, mean_W = self.scale_prior
        ratio = inverse_scale * (np.exp(theta[block.units.scale] @ mean_W) / block.units.spread)
        narrow = rows * ratio
        wide = rows / ratio
        pull = wide - narrow
        return (rows - (narrow + wide) / 2).sum(), (mean_W * pull.sum() - block.W @ pull) / 2

    def prior_curvature(self, theta: Array) -> Array | float:
        """Return minus the Hessian of `_scale_prior`."""
        if self.scale_prior is None:
            return 0.0
        assert self.block.W is not None
        centred = self.block.W - self.scale_prior.mean_W[:, None]
        heights = self.scale_prior.rows * np.cosh(theta[self.block.units.scale] @ centred)
        return (centred * heights) @ centred.T

    def evaluate(
        self, theta: Array, tolerance: float, warm: Warm, nudge: Nudge | None
    ) -> JointPart:
        block = self.block
        units = block.units
        weights = block.row_weights
        shape = self.coordinates.shape
        terms = site_terms(*theta[shape].tolist())
        inverse, level = block.inverse_scales(theta, terms.sigma)
        if nudge is not None:
            inverse = inverse * np.exp(-nudge.log_scale[block.rows])
        r, A = block.standardise(theta, inverse)
        if nudge is not None:
            r -= nudge.fitted[block.rows] * inverse
        span = block.problem.span
        if span is not None:
            span = span * (inverse / units.spread)
        rows = self.integrator.integrate(theta, terms, r, A, span, tolerance, warm)
        loglike, d_r, d_A, posterior, warm = rows.integral
        d_scale, gradient = block.chain(len(theta), inverse, r, A, d_r, d_A)
        if self.has_density is not None:  # A chance has no unit, and so lacks a density's 1/σ.
            level = (weights * self.has_density) @ np.log(inverse / units.spread)
        if isinstance(rows.d_unit, np.ndarray):
            d_scale += rows.d_unit
            gradient[units.scale] += units.scale_columns[:, block.rows] @ (weights * rows.d_unit)
        by_term = [d_scale @ weights, *(rows.law_scores @ weights)]
        gradient[shape] = terms.slopes @ by_term
        gradient[shape.stop :] = rows.other_gradient(weights)
        value = block.problem.weights.dot(loglike) + level
        if self.scale_prior is not None:
            of_prior, pull = self._scale_prior(theta, inverse * terms.sigma)
            value += of_prior
            gradient[units.scale] += pull
        common = inverse, A, d_r, d_A, d_scale, posterior, warm, None
        return JointPart(block, value, gradient, *common, terms, rows)
