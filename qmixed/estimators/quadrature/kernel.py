"""The quadrature log-likelihood, by log-sum-exp over tiles of nodes that stay in the cache."""

from __future__ import annotations

import math

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.kernels.jit import inlined, summing_kernel
from qmixed.estimators.kernels.special import decay

TILE = 512


@inlined
def _errors(r: Array, Z: Array, j: int, effects: Array, errors: Array, size: int) -> None:
    """Write the error of row j at every node of a tile."""
    residual, z = r[j], Z[0, j]
    for g in range(size):
        errors[g] = residual - z * effects[0, g]
    for k in range(1, len(Z)):
        z = Z[k, j]
        if z != 0:
            for g in range(size):
                errors[g] -= z * effects[k, g]


@summing_kernel
def negative_loglike(
    y: Array, X: Array, Z: Array, starts: Array, weights: Array, nodes: Array, masses: Array,
    tau: float, beta: Array, root: Array, sigma: float, d_beta: Array, d_root: Array,
) -> float:  # fmt: skip
    """Return minus the log-likelihood, and add its gradient unless ``d_root`` is empty.

    A cluster whose weighted sum is not positive, as on a sparse grid, makes the value infinite.
    """
    q, width, rate = len(Z), min(TILE, len(masses)), 1 / sigma
    r = y.copy()
    for k in range(len(beta)):
        for j in range(len(r)):
            r[j] -= X[k, j] * beta[k]
    effects, errors, loss = np.empty((q, width)), np.empty(width), np.empty(width)
    least, mass = np.full(len(weights), 1e300), np.zeros(len(weights))
    # Positive floats order as their bits do, and only a minimum of integers vectorises.
    loss_bits, least_bits = loss.view(np.int64), least.view(np.int64)
    total, constant = 0.0, math.log(tau * (1 - tau) * rate)
    for stage in range(2 if len(d_root) else 1):
        for first in range(0, len(masses), width):
            size, tile_masses = min(width, len(masses) - first), masses[first:]
            for k in range(q):
                for g in range(size):
                    effects[k, g] = 0.0
                for m in range(q):
                    axis, entry = nodes[m, first:], root[k, m]
                    for g in range(size):
                        effects[k, g] += entry * axis[g]
            for i in range(len(weights)):
                for g in range(size):
                    loss[g] = 0.0
                for j in range(starts[i], starts[i + 1]):
                    _errors(r, Z, j, effects, errors, size)
                    for g in range(size):
                        loss[g] += errors[g] * (tau - 1 if errors[g] < 0 else tau)
                bits = least_bits[i]
                for g in range(size):
                    bits = loss_bits[g] if loss_bits[g] < bits else bits
                before, least_bits[i] = least[i], bits
                lowest, added = least[i], 0.0
                for g in range(size):
                    loss[g] = tile_masses[g] * decay((lowest - loss[g]) * rate)
                    added += loss[g]
                if stage == 0:
                    mass[i] = added + (mass[i] * decay((lowest - before) * rate) if first else 0.0)
                    continue
                factor = weights[i] * rate / mass[i]
                for j in range(starts[i], starts[i + 1]):
                    _errors(r, Z, j, effects, errors, size)
                    pull = 0.0
                    for g in range(size):
                        errors[g] = loss[g] * (tau - 1 if errors[g] < 0 else tau)
                        pull += errors[g]
                    for k in range(len(beta)):
                        d_beta[k] -= factor * pull * X[k, j]
                    for m in range(q):
                        axis, pull = nodes[m, first:], 0.0
                        for g in range(size):
                            pull += errors[g] * axis[g]
                        for k in range(q):
                            d_root[k, m] -= factor * pull * Z[k, j]
        if stage == 0:
            for i in range(len(weights)):
                if not mass[i] > 0:
                    return math.inf
                rows = starts[i + 1] - starts[i]
                total -= weights[i] * (rows * constant + math.log(mass[i]) - least[i] * rate)
    return total
