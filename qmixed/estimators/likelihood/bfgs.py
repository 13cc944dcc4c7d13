"""Quasi-Newton ascent.

SciPy's BFGS does not serve here: its line search needs function values more precise than a sum
of a million terms, it gives up at kinks, and it cannot loosen EP's tolerance far from the top.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from functools import partial
from math import inf, isfinite, sqrt

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.likelihood.objective import Evaluation, Function

LONGEST_STEP = 2.0


def _longest_step(theta: Array, direction: Array) -> float:
    """No coordinate moves further than LONGEST_STEP, or a large one than a fifth of its size."""
    return LONGEST_STEP / float(np.max(np.abs(direction) / np.maximum(np.abs(theta) / 10, 1)))


def _line_search(
    function: Function, here: Evaluation, direction: Array, accuracy: float, noise: float
) -> Evaluation | None:
    """Find a step that meets the weak Wolfe conditions, which also suit a function with kinks."""
    slope = float(here.gradient.dot(direction))
    longest = partial(_longest_step, here.theta, direction)  # Most steps are plainly short of it.
    low = 0.0
    high = inf
    step = 1.0 if direction.dot(direction) <= LONGEST_STEP**2 else min(1.0, longest())
    best = None
    for _ in range(30):
        trial = function(here.theta + step * direction, accuracy)
        new_slope = float(trial.gradient.dot(direction))
        gain = trial.value - here.value
        # Within the noise of the values, the slopes alone tell whether the step climbed.
        climbed = gain >= 1e-4 * step * slope or (gain >= -noise and new_slope >= -0.8 * slope)
        if not (climbed and isfinite(trial.value + new_slope)):
            high = step
        elif new_slope <= 0.9 * slope or step >= longest():
            return trial
        else:
            low = step
            best = trial
        if high == inf:
            step = min(4 * step, longest())
        elif low == 0 and isfinite(gain) and gain < step * slope:
            step *= min(max(0.5 * step * slope / (step * slope - gain), 0.1), 0.5)
        else:
            step = (low + high) / 2
    return best


def _shortest_combination(gradients: list[Array], inverse: Array) -> float:
    """Return the least squared norm in the gradients' convex hull: zero on top of a ridge."""
    from scipy.optimize import nnls

    values, vectors = np.linalg.eigh(inverse)
    scaled = (np.array(gradients) @ vectors * np.sqrt(np.abs(values))).T
    rows = np.vstack([scaled, np.full(len(gradients), 1e3)])
    try:
        shares = nnls(rows, np.r_[np.zeros(len(scaled)), 1e3], maxiter=100 * len(gradients))[0]
    except RuntimeError:  # It ran out of iterations, so only the point's own gradient counts.
        shares = np.eye(len(gradients))[0]
    return float(np.sum((scaled @ shares) ** 2))


class Climber:
    """The state of one run of BFGS, with enough of its path to test a point that lies on a kink.

    ``decrement`` is g'H⁻¹g: twice the gain that is still expected.
    """

    def __init__(
        self,
        function: Function,
        at: Evaluation,
        inverse: Array,
        rows: float,
        stop: Callable[[Climber], bool] = lambda climber: False,
    ) -> None:
        self.function = function
        self.at = at
        self.inverse = inverse.copy()
        self.rows = rows
        self.stop = stop
        self.decrement = inf
        self.iterations = 0
        self.path: deque[tuple[Array, Array]] = deque(maxlen=60)

    def restart(self, inverse: Array, at: Evaluation | None = None) -> None:
        """Go on with another curvature, and perhaps from another point."""
        self.inverse = inverse
        self.at = at or self.at

    def settle(self, accuracy: float) -> None:
        """Evaluate the present point again, if it was less accurate."""
        if self.at.tolerance > accuracy:
            self.at = self.function(self.at.theta, accuracy)

    def climb(self, tolerance: float, max_iter: int) -> None:
        from qmixed.estimators.likelihood.passes import update_inverse

        while True:
            here = self.at
            direction = self.inverse.dot(here.gradient)
            self.decrement = float(here.gradient.dot(direction))
            if not self.decrement > tolerance:
                return
            if self.iterations >= max_iter or self.stop(self):
                return
            accuracy = min(max(0.1 * sqrt(self.decrement / self.rows), 1e-8), 0.03)
            noise = here.objective.rounding * (abs(here.value) + self.rows)
            noise += accuracy**2 * self.rows
            reached = _line_search(self.function, here, direction, accuracy, noise)
            if reached is None:
                return
            change = here.gradient - reached.gradient
            self.at = reached
            self.iterations += 1
            self.path.append((reached.theta, reached.gradient))
            update_inverse(
                self.inverse, reached.theta - here.theta, change, self.inverse.dot(change)
            )

    def ridge_norm(self, metric: Array) -> float:
        """Return the squared norm of the shortest subgradient near the present point."""
        information = np.linalg.inv(metric)
        theta = self.at.theta
        near = [g for x, g in self.path if (x - theta) @ information @ (x - theta) < 1e-4]
        return _shortest_combination([self.at.gradient, *near], metric)
