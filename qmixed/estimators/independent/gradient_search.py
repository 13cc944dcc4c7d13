"""The gradient search of Geraci (2014, section 4.2), for clustered and independent data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qmixed.arrays import Array


@dataclass(frozen=True)
class Steps:
    first: float
    shrink: float
    widen: float
    reset: bool
    max_iter: int
    tol_value: float
    tol_theta: float | None
    verbose: bool
    keep_last: bool = False


def gradient_search(
    value: Callable[[Array], float], gradient: Callable[[Array], Array], theta: Array, steps: Steps
) -> tuple[Array, float, int]:
    """Minimise; return the point, its value and the iterations, or −1 if they ran out.

    As in the published program, the point returned is the one before the last step; only its
    search for independent rows keeps that step.
    """
    step = steps.first
    current = value(theta)
    slope = gradient(theta)
    for iteration in range(1, steps.max_iter + 1):
        trial = theta - step * slope
        reached = value(trial)
        if steps.verbose:
            print(f"  iteration {iteration}: objective {current:.6f}, step {step:.3g}")
        if not reached <= current:
            step *= steps.shrink
            continue
        settled = steps.tol_theta is None or np.abs(step * slope).max() < steps.tol_theta
        if settled and current - reached < steps.tol_value:
            return (trial, reached, iteration) if steps.keep_last else (theta, current, iteration)
        theta = trial
        current = reached
        slope = gradient(trial)
        step = steps.first if steps.reset else step * steps.widen
    return theta, current, -1
