"""The law of new responses: for each row, a mixture over how steady its cluster may be."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri

from qmixed.arrays import Array
from qmixed.check_loss import al_mean, al_variance


@dataclass(frozen=True, eq=False)
class Mixture:
    """Each part is centre + σ·AL(0, 1, κ) + N(0, sd²). The arrays are (rows, parts)."""

    centre: Array
    sigma: Array
    sd: Array
    weights: Array
    kappa: float

    def _arguments(self) -> tuple[Array, Array, Array, Array, float]:
        centre, sigma, sd, weights = map(
            np.ascontiguousarray, (self.centre, self.sigma, self.sd, self.weights)
        )
        return centre, sigma, sd, weights, self.kappa

    def take(self, rows: Array) -> Mixture:
        parts = self.centre[rows], self.sigma[rows], self.sd[rows], self.weights[rows]
        return Mixture(*parts, self.kappa)

    def mirrored(self) -> Mixture:
        return Mixture(-self.centre, self.sigma, self.sd, self.weights, 1 - self.kappa)

    def below(self, y: Array) -> Array:
        from qmixed.estimators.joint.forecast_kernel import mixture_below

        chance = np.empty(len(y))
        mixture_below(np.array(y), *self._arguments(), chance)
        return chance

    def score(self, y: Array) -> Array:
        """Return Φ⁻¹ of the CDF, from the nearer tail so that both keep their digits."""
        low = self.below(y)
        high = self.mirrored().below(-y)
        return np.where(low < high, 1, -1) * ndtri(np.minimum(low, high))

    def lower_quantile(self, score: Array) -> Array:
        from qmixed.estimators.joint.forecast_kernel import mixture_quantile

        means = self.centre + self.sigma * al_mean(self.kappa)
        spreads = np.sqrt(self.sd**2 + self.sigma**2 * al_variance(self.kappa))
        spread = np.einsum("jk,jk->j", self.weights, spreads)
        x = np.einsum("jk,jk->j", self.weights, means) + score * spread
        mixture_quantile(log_ndtr(score), *self._arguments(), spread, x)
        return x

    def quantile(self, score: Array | float) -> Array:
        """Return the quantile at Φ(score), from the nearer tail."""
        scores = np.broadcast_to(score, len(self.centre)).astype(float)
        low = scores <= 0
        x = np.empty(len(scores))
        x[low] = self.take(low).lower_quantile(scores[low])
        x[~low] = -self.take(~low).mirrored().lower_quantile(-scores[~low])
        return x
