"""Nelder–Mead in Nash's variant, as in R. On this rough surface the variant decides the peak."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from qmixed.arrays import Array

ROOT_EPSILON = math.sqrt(np.finfo(float).eps)
FAILED = 1e35  # stands for a value that is not finite


def first_simplex(theta: Array) -> Array:
    edge = 0.1 * np.abs(theta).max() if theta.any() else 0.1
    return np.vstack([theta, theta + edge * np.eye(len(theta))])


def _extremes(values: list[float], lowest: int) -> tuple[int, int]:
    """Scan from the last lowest vertex; only a strictly better or worse one displaces it."""
    low, high = min(values), max(values)
    first, last = (
        lowest if values[lowest] == value else values.index(value) for value in (low, high)
    )
    return first, last


def nelder_mead(
    function: Callable[[Array], float], simplex: Array, max_evaluations: int
) -> tuple[Array, float, int]:
    """Return the lowest vertex, its value, and the evaluations, or −1 if they ran out."""
    used = 0
    lowest = 0

    def value(point: Array) -> float:
        nonlocal used
        used += 1
        return height if math.isfinite(height := function(point)) else FAILED

    values = [value(vertex) for vertex in simplex]
    tolerance = ROOT_EPSILON * (abs(values[0]) + ROOT_EPSILON)
    size = np.abs(simplex - simplex[0]).sum()
    while True:
        lowest, highest = _extremes(values, lowest)
        low, high = values[lowest], values[highest]
        if high <= low + tolerance:
            break
        centre = (simplex.sum(axis=0) - simplex[highest]) / simplex.shape[1]
        reflected = 2 * centre - simplex[highest]
        reached = value(reflected)
        if reached < high:
            simplex[highest] = reflected
            values[highest] = reached
        # Past a new lowest point go twice as far; otherwise come halfway back to the centre.
        trial = 2 * reflected - centre if reached < low else (simplex[highest] + centre) / 2
        if (tried := value(trial)) < values[highest]:
            simplex[highest] = trial
            values[highest] = tried
        elif reached >= high:
            simplex[:] = (simplex - simplex[lowest]) / 2 + simplex[lowest]
            before = size
            size = np.abs(simplex - simplex[lowest]).sum()
            if size >= before or used > max_evaluations:
                break
            values = [low if k == lowest else value(vertex) for k, vertex in enumerate(simplex)]
            continue
        if used > max_evaluations:
            break
    return simplex[lowest].copy(), low, used if used <= max_evaluations else -1
