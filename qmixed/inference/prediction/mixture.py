"""The law of new responses: for each row, a mixture over how steady its cluster may be."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri

from qmixed.arrays import Array
from qmixed.check_loss import al_mean, al_variance

MOST_STEPS = 200
LAST_STEP = 1e-5  # in spreads; the error that it leaves is about its square


@dataclass(frozen=True, eq=False)
class Mixture:
    """Each part is centre + σ·AL(0, 1, κ) + N(0, sd²). The arrays are (rows, parts)."""

    centre: Array
    sigma: Array
    sd: Array
    weights: Array
    kappa: float

    def take(self, rows: Array) -> Mixture:
        parts = self.centre[rows], self.sigma[rows], self.sd[rows], self.weights[rows]
        return Mixture(*parts, self.kappa)

    def mirrored(self) -> Mixture:
        return Mixture(-self.centre, self.sigma, self.sd, self.weights, 1 - self.kappa)

    def chance_and_density(self, y: Array) -> Array:
        from qmixed.estimators.joint.forecast_kernel import mixture_below

        parts = map(np.ascontiguousarray, (self.centre, self.sigma, self.sd, self.weights))
        centre, sigma, sd, weights = parts
        out = np.full((2, len(y)), 1e-300)
        mixture_below(np.array(y), centre, sigma, sd, weights, self.kappa, out)
        return out

    def below(self, y: Array) -> Array:
        return self.chance_and_density(y)[0]

    def score(self, y: Array) -> Array:
        """Return Φ⁻¹ of the CDF, from the nearer tail so that both keep their digits."""
        low = self.below(y)
        high = self.mirrored().below(-y)
        return np.where(low < high, 1, -1) * ndtri(np.minimum(low, high))

    def lower_quantile(self, score: Array) -> Array:
        """Take Newton's steps on the log CDF, inside a shrinking bracket."""
        means = self.centre + self.sigma * al_mean(self.kappa)
        spreads = np.sqrt(self.sd**2 + self.sigma**2 * al_variance(self.kappa))
        spread = np.einsum("jk,jk->j", self.weights, spreads)
        x = np.einsum("jk,jk->j", self.weights, means) + score * spread
        target = log_ndtr(score)
        low = np.full(len(x), -np.inf)
        high = np.full(len(x), np.inf)
        rows = np.arange(len(x))
        for turn in range(1, MOST_STEPS):
            if not len(rows):
                break
            chance, density = self.take(rows).chance_and_density(x[rows])
            step = (target[rows] - np.log(chance)) * chance / density
            low[rows] = np.where(step > 0, x[rows], low[rows])
            high[rows] = np.where(step > 0, high[rows], x[rows])
            reach = 2.0**turn * spread[rows]
            x[rows] += step.clip(-reach, reach)
            rows = rows[np.abs(step) >= LAST_STEP * spread[rows]]
            astray = rows[(x[rows] <= low[rows]) | (x[rows] >= high[rows])]
            x[astray] = (low[astray] + high[astray]) / 2
        return x

    def quantile(self, score: Array | float) -> Array:
        """Return the quantile at Φ(score), from the nearer tail."""
        scores = np.broadcast_to(score, len(self.centre)).astype(float)
        low = scores <= 0
        x = np.empty(len(scores))
        x[low] = self.take(low).lower_quantile(scores[low])
        x[~low] = -self.take(~low).mirrored().lower_quantile(-scores[~low])
        return x
