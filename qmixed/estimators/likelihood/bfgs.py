"""Quasi-Newton ascent.

SciPy's BFGS does not serve here: its line search needs function values more precise than a sum
of a million terms, it gives up at kinks, and it cannot loosen EP's tolerance far from the top.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from math import inf, isfinite, sqrt

import numpy as np

from qmixed.arrays import Array

Function = Callable[[Array, float], tuple[float, Array]]
LONGEST_STEP = 2.0


@dataclass
class Ascent:
    """The state of a search. ``decrement`` is g'H⁻¹g: twice the gain that is still expected."""

    theta: Array
    value: float
    gradient: Array
    inverse: Array
    decrement: float = inf
    iterations: int = 0


def _line_search(
    function: Function, state: Ascent, direction: Array, accuracy: float, noise: float
) -> tuple[Array, float, Array] | None:
    """Find a step that meets the weak Wolfe conditions, which also suit a function with kinks."""
    slope = state.decrement
    moves = zip(direction.tolist(), state.theta.tolist(), strict=True)
    longest = LONGEST_STEP / max(
        abs(move) if abs(at) < 10 else abs(10 * move / at) for move, at in moves
    )
    low = 0.0
    high = inf
    step = min(1.0, longest)
    best = None
    for _ in range(30):
        theta = state.theta + step * direction
        value, gradient = function(theta, accuracy)
        new_slope = float(gradient.dot(direction))
        gain = value - state.value
        # Within the noise of the values, the slopes alone tell whether the step climbed.
        climbed = gain >= 1e-4 * step * slope or (gain >= -noise and new_slope >= -0.8 * slope)
        if not (climbed and isfinite(value + new_slope)):
            high = step
        elif new_slope <= 0.9 * slope or step >= longest:
            return theta, value, gradient
        else:
            low = step
            best = (theta, value, gradient)
        if high == inf:
            step = min(4 * step, longest)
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
    shares = nnls(rows, np.r_[np.zeros(len(scaled)), 1e3], maxiter=100 * len(gradients))[0]
    return float(np.sum((scaled @ shares) ** 2))


class Climber:
    """Runs BFGS, and remembers enough of its path to test a point that lies on a kink."""

    def __init__(self, function: Function, rows: float, stop: Callable[[Array], bool]) -> None:
        self.function = function
        self.rows = rows
        self.stop = stop
        self.path: deque[tuple[Array, Array]] = deque(maxlen=60)
        self.last: tuple[Array | None, float] = None, inf  # the point and accuracy of the last call

    def evaluate(self, theta: Array, accuracy: float) -> tuple[float, Array]:
        self.last = theta, accuracy
        return self.function(theta, accuracy)

    def settle(self, state: Ascent, accuracy: float) -> None:
        """Leave the function evaluated where a climb ended, unless that was its last call."""
        if self.last[0] is not state.theta or self.last[1] > accuracy:
            state.value, state.gradient = self.evaluate(state.theta, accuracy)

    def climb(self, state: Ascent, tolerance: float, max_iter: int) -> None:
        from qmixed.estimators.likelihood.passes import update_inverse

        self.last = None, inf
        while True:
            direction = state.inverse.dot(state.gradient)
            state.decrement = float(state.gradient.dot(direction))
            if not state.decrement > tolerance:
                return
            if state.iterations >= max_iter or self.stop(state.theta):
                return
            accuracy = min(max(0.1 * sqrt(state.decrement / self.rows), 1e-8), 0.03)
            noise = 1e-14 * (abs(state.value) + self.rows) + accuracy**2 * self.rows
            reached = _line_search(self.evaluate, state, direction, accuracy, noise)
            if reached is None:
                return
            theta, value, gradient = reached
            step = theta - state.theta
            change = state.gradient - gradient
            state.theta = theta
            state.value = value
            state.gradient = gradient
            state.iterations += 1
            self.path.append((state.theta, state.gradient))
            update_inverse(state.inverse, step, change, state.inverse.dot(change))

    def ridge_norm(self, state: Ascent, metric: Array) -> float:
        """Return the squared norm of the shortest subgradient near the last point."""
        information = np.linalg.inv(metric)
        near = [
            g for x, g in self.path if (x - state.theta) @ information @ (x - state.theta) < 1e-4
        ]
        return _shortest_combination([state.gradient, *near], metric)
