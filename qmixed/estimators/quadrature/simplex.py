"""Nelder–Mead on the quadrature surface.

It is compiled because SciPy's loop costs five times a small evaluation, and a fit with restarts
takes tens of thousands. The steps are the textbook ones, and a test holds them to SciPy's.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.kernels.jit import allocating_kernel, helper
from qmixed.estimators.quadrature.kernel import negative_loglike


@allocating_kernel
def _value(data: Any, basis: Array, theta: Array, sigma: float) -> float:
    p, root = len(theta) - len(basis), np.zeros(basis.shape[1:])
    for k in range(len(basis)):
        for i in range(len(root)):
            for j in range(len(root)):
                root[i, j] += theta[p + k] * basis[k, i, j]
    return negative_loglike(*data, theta[:p], root, sigma, theta[:0], root[:0])


@helper
def _blend(out: Array, a: float, x: Array, b: float, y: Array) -> None:
    for k in range(len(out)):
        out[k] = a * x[k] + b * y[k]


@allocating_kernel
def advance(
    data: Any, basis: Array, sigma: float, simplex: Array, values: Array, tolerance: float,
    iterations: int,
) -> tuple[int, bool]:  # fmt: skip
    """Take up to ``iterations`` steps; return the evaluations and whether the values agree."""
    size, evaluations = simplex.shape[1], 0
    centre, reflected, trial = np.empty(size), np.empty(size), np.empty(size)
    for _ in range(iterations):
        best = worst = 0
        for i in range(size + 1):
            best = i if values[i] < values[best] else best
            worst = i if values[i] >= values[worst] else worst
        if values[worst] - values[best] <= tolerance:
            return evaluations, True
        next_worst = values[best]
        _blend(centre, 0.0, simplex[best], 0.0, simplex[best])
        for i in range(size + 1):
            if i != worst:
                next_worst = max(next_worst, values[i])
                _blend(centre, 1.0, centre, 1 / size, simplex[i])
        _blend(reflected, 2.0, centre, -1.0, simplex[worst])
        value, point = _value(data, basis, reflected, sigma), reflected
        evaluations += 1
        if not values[best] <= value < next_worst:
            reach = 2.0 if value < values[best] else 0.5 if value < values[worst] else -0.5
            _blend(trial, 1 + reach, centre, -reach, simplex[worst])
            tried = _value(data, basis, trial, sigma)
            evaluations += 1
            if tried < min(value, values[worst]) or (reach == 0.5 and tried == value):
                value, point = tried, trial
            elif reach < 1:
                for i in range(size + 1):
                    if i != best:
                        _blend(simplex[i], 0.5, simplex[i], 0.5, simplex[best])
                        values[i] = _value(data, basis, simplex[i], sigma)
                evaluations += size
                continue
        _blend(simplex[worst], 1.0, point, 0.0, point)
        values[worst] = value
    return evaluations, False
