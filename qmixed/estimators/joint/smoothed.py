"""Step 2: quantile regression of responses that are each known up to a normal error."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from qmixed.arrays import Array
from qmixed.estimators.bandwidth import normal_density
from qmixed.estimators.joint.bounded import BoundedRows
from qmixed.estimators.likelihood.units import middle

# The least h, in robust spreads of the errors. It moves a quantile by about its square.
LEAST_WIDTH = 0.01


Penalty = tuple[Array, Array]  # P and c in ½(β − c)'P(β − c)


class SmoothedRegression:
    """Minimises Σ w E ρ_τ(y − hZ − X'β), for X (p, n) in standard units."""

    def __init__(
        self,
        X: Array,
        y: Array,
        h: Array,
        weights: Array,
        spread: Array,
        bounded: tuple[Array, BoundedRows] | None = None,
    ) -> None:
        """``bounded`` gives the places of rows that are known only by bounds, and their law."""
        self.bounded = bounded
        self.X = X
        self.y = y
        self.h = h
        self.weights = weights
        self.spread = spread
        self.weighted = X * weights
        # Keeps Newton's matrix invertible where no row lies near the fit.
        self.damping = 1e-4 * (self.weighted / spread) @ X.T

    def _local(self, z: Array, h: Array) -> tuple[Array, Array | None]:
        """Return each row's chance of lying below the fit, and the bounded rows' densities."""
        below = ndtr(z)
        if self.bounded is None:
            return below, None
        rows, law = self.bounded
        below[rows], density = law.below(self.y[rows] + z[rows] * h[rows])
        return below, density

    def _newton(
        self, tau: float, beta: Array, h: Array, penalty: Penalty, tolerance: float
    ) -> tuple[Array, bool]:
        z = (beta @ self.X - self.y) / h
        below, of_bounded = self._local(z, h)
        ridge, centre = penalty
        for _ in range(200):
            held = ridge @ (beta - centre)
            gradient = self.weighted @ (below - tau) + held
            density = normal_density(z) / h
            if self.bounded is not None:
                density[self.bounded[0]] = of_bounded
            curvature = (self.weighted * density) @ self.X.T + self.damping + ridge
            direction = -np.linalg.solve(curvature, gradient)
            slope = float(gradient @ direction)
            if -slope < tolerance:
                return beta + direction, True
            moved = direction @ self.X
            along = self.weights * moved
            move = moved / h
            step = 1.0
            rise = held @ direction
            bend = direction @ ridge @ direction
            low = (0.0, slope)  # a step, and the slope there
            high = (np.inf, 0.0)
            for _ in range(60):  # The slope rises along the line, so its root can be bracketed.
                below, of_bounded = self._local(z + step * move, h)
                if abs(now := float(along @ (below - tau) + rise + step * bend)) <= -0.5 * slope:
                    break
                if now < 0:
                    low = (step, now)
                else:
                    high = (step, now)
                share = np.clip(low[1] / (low[1] - high[1]), 0.1, 0.5)
                step = 3 * step if high[0] == np.inf else low[0] + share * (high[0] - low[0])
            beta = beta + step * direction
            z = z + step * move
        return beta, False

    def solve(self, tau: float, beta: Array, penalty: Penalty | None = None) -> tuple[Array, bool]:
        """Narrow the floor on h in stages, since Newton's steps need rows near the fit."""
        penalty = penalty or (np.zeros_like(self.damping), beta)
        typical = middle(self.h / self.spread)
        for width in (0.3, 0.05):
            if typical < width / 2:
                beta = self._newton(
                    tau, beta, np.maximum(self.h, width * self.spread), penalty, 1e-2
                )[0]
        return self._newton(tau, beta, np.maximum(self.h, LEAST_WIDTH * self.spread), penalty, 1e-8)
