"""Censored rows in step 2: the chance that a value beyond its limit lies below a quantile."""

from __future__ import annotations

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from qmixed.arrays import Array
from qmixed.estimators.joint.law import ErrorLaw

# For the posterior of a row's z'u. Twice as many move no estimate by 0.002 error SDs.
NODES, NODE_WEIGHTS = hermegauss(7)
NODE_WEIGHTS /= NODE_WEIGHTS.sum()


class BoundedRows:
    """Below a limit the chance is E F(min(q, l))/F(l), over the posterior of z'u.

    F is step 1's law, and q and l are the quantile and the limit as standardised errors. Above a
    limit it is the mirror image. All is in standard units.
    """

    def __init__(
        self, side: Array, law: ErrorLaw, centre: Array, scale: Array, limit: Array, variance: Array
    ) -> None:
        """``centre`` is step 1's x'β, and ``limit`` has the mean of z'u taken out."""
        self.is_below = side < 0
        self.law = law
        self.centre = centre
        self.scale = scale
        limits = (limit - centre + np.sqrt(np.maximum(variance, 0)) * NODES[:, None]) / scale
        self.chances = self._tail(limits)[0]

    def _tail(self, errors: Array) -> tuple[Array, Array]:
        """Return the chance of an error further out, on each row's side, and the density."""
        chance, density = np.empty((2, *errors.shape))
        low = self.is_below
        chance[..., low], density[..., low] = self.law.below(errors[..., low])
        chance[..., ~low], density[..., ~low] = self.law.mirrored().below(-errors[..., ~low])
        return chance, density

    def below(self, fitted: Array) -> tuple[Array, Array]:
        """Return each row's chance of lying below its fitted quantile, and that one's slope."""
        tail, density = self._tail((fitted - self.centre) / self.scale)
        larger = np.maximum(self.chances, tail)
        further_out = NODE_WEIGHTS @ (tail / larger)
        slope = NODE_WEIGHTS @ ((tail < self.chances) / larger) * density / self.scale
        return np.where(self.is_below, further_out, 1 - further_out), slope
