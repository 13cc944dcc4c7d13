"""Bounded rows in step 2: the chance that a value inside its interval lies below a quantile."""

from __future__ import annotations

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import softmax

from qmixed.arrays import Array
from qmixed.estimators.errors.fitted_law import ErrorLaw
from qmixed.estimators.joint.posterior import GivenEffects

# For the posterior of a row's z'u. With open ends, twice as many nodes move no estimate by 0.002
# error SDs. An interval with two ends needs nodes that lie closer than it is wide.
OPEN_NODES = hermegauss(7)
SPACING = 0.6
CLOSED_NODES = SPACING * np.arange(-5, 6), softmax(-((SPACING * np.arange(-5, 6)) ** 2) / 2)
# An interval narrower than this many error SDs moves no quantile by 0.001 of one.
NARROW = 0.1


def is_wide(span: Array, scale: Array, variance: Array) -> Array:
    """Mark the rows that step 2 cannot take as measurements at the middle of their interval."""
    return np.abs(span) > np.maximum(NARROW * scale, SPACING * np.sqrt(variance))


class BoundedRows:
    """The chance is E {F(q) − F(l)}/{F(u) − F(l)}, over the posterior of z'u, and within 0 to 1.

    F is step 1's law of the error, q the quantile, and l and u the ends of the interval, all as
    standardised errors. Each row is worked in its nearer tail. All is in standard units.
    """

    def __init__(
        self,
        span: Array,
        law: ErrorLaw,
        centre: Array,
        scale: Array,
        response: Array,
        variance: Array,
        given: GivenEffects | None = None,
    ) -> None:
        """``centre`` is step 1's x'β, and ``response`` has the mean of z'u taken out."""
        is_open = np.isinf(span)
        nodes, weights = OPEN_NODES if is_open.all() else CLOSED_NODES
        self.weights = weights / weights.sum()
        self.law = law
        self.centre = centre[None]
        self.unit = scale * law.sigma
        self.sd = np.full(len(span), np.sqrt(law.noise))
        if given is not None:
            self.centre = centre + self.unit * (given.centre + given.slope * nodes[:, None])
            self.sd = np.sqrt(law.noise + given.variance / given.unit**2)
            self.unit = self.unit * given.unit
        middle = response - np.sqrt(np.maximum(variance, 0)) * nodes[:, None]
        self.is_upper = np.where(is_open, span > 0, response > self.centre.mean(axis=0))
        inwards = np.where(is_open, 0, np.where(self.is_upper, -span, span) / 2)
        self.outside: Array | float = 0.0
        if not is_open.all():
            self.outside = self._tail(middle - inwards)[0] * ~is_open
        self.inside = np.maximum(self._tail(middle + inwards)[0] - self.outside, 1e-300)

    def _tail(self, values: Array) -> tuple[Array, Array]:
        """Return the chance of a value further out, on each row's side, and the density."""
        from qmixed.estimators.joint.bounded_kernel import tails

        x = (values - self.centre) / self.unit + self.law.shift
        chance, density = np.empty((2, *x.shape))
        tails(x, self.sd, self.is_upper, self.law.kappa, chance, density)
        return chance, density / self.unit

    def below(self, fitted: Array) -> tuple[Array, Array]:
        """Return each row's chance of lying below its fitted quantile, and that one's slope."""
        tail, density = self._tail(fitted)
        passed = tail - self.outside
        further_out = self.weights @ (passed.clip(0, self.inside) / self.inside)
        within = (passed > 0) & (passed < self.inside)
        slope = self.weights @ (within * density / self.inside)
        return np.where(self.is_upper, 1 - further_out, further_out), slope
