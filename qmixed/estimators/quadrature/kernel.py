"""The quadrature log-likelihood, by log-sum-exp over tiles of nodes that stay in the cache."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.kernels.jit import helper, inlined, summing_kernel
from qmixed.estimators.kernels.special import decay

TILE = 512
_summing = partial(helper, forceinline=True, fastmath={"contract", "reassoc", "nsz"})


@inlined
def _errors(r: Array, Z: Array, j: int, effects: Array, errors: Array, size: int) -> None:
    """Write the error of row j at every node of a tile."""
    residual = r[j]
    z = Z[0, j]
    for g in range(size):
        errors[g] = residual - z * effects[0, g]
    for k in range(1, len(Z)):
        z = Z[k, j]
        if z != 0:
            for g in range(size):
                errors[g] -= z * effects[k, g]


@_summing
def _place_effects(root: Array, nodes: Array, first: int, size: int, effects: Array) -> None:
    """Write u = Lv at the nodes of a tile."""
    for k in range(len(root)):
        for g in range(size):
            effects[k, g] = 0.0
        for m in range(len(root)):
            axis = nodes[m, first:]
            entry = root[k, m]
            for g in range(size):
                effects[k, g] += entry * axis[g]


@_summing
def _cluster_loss(
    r: Array,
    Z: Array,
    lo: int,
    hi: int,
    tau: float,
    effects: Array,
    errors: Array,
    loss: Array,
    size: int,
) -> None:
    """Write Σ ρ(r − z'u) over a cluster's rows, at each node of a tile."""
    for g in range(size):
        loss[g] = 0.0
    for j in range(lo, hi):
        _errors(r, Z, j, effects, errors, size)
        for g in range(size):
            loss[g] += errors[g] * (tau - 1 if errors[g] < 0 else tau)


@_summing
def _weigh_nodes(
    loss: Array,
    loss_bits: Array,
    least: Array,
    least_bits: Array,
    i: int,
    masses: Array,
    rate: float,
    size: int,
) -> float:
    """Lower cluster i's least loss, turn each loss into mass·exp{(least − loss)/σ}, and sum."""
    # Positive floats order as their bits do, and only a minimum of integers vectorises.
    bits = least_bits[i]
    for g in range(size):
        bits = loss_bits[g] if loss_bits[g] < bits else bits
    least_bits[i] = bits
    lowest = least[i]
    added = 0.0
    for g in range(size):
        loss[g] = masses[g] * decay((lowest - loss[g]) * rate)
        added += loss[g]
    return added


@_summing
def _add_row_gradient(
    X: Array,
    Z: Array,
    j: int,
    tau: float,
    shares: Array,
    errors: Array,
    nodes: Array,
    first: int,
    size: int,
    factor: float,
    d_beta: Array,
    d_root: Array,
) -> None:
    """Take row j's ψ(e)·x and ψ(e)·zv', summed over the nodes' ``shares``, off the gradient."""
    pull = 0.0
    for g in range(size):
        errors[g] = shares[g] * (tau - 1 if errors[g] < 0 else tau)
        pull += errors[g]
    for k in range(len(X)):
        d_beta[k] -= factor * pull * X[k, j]
    for m in range(len(Z)):
        axis = nodes[m, first:]
        pull = 0.0
        for g in range(size):
            pull += errors[g] * axis[g]
        for k in range(len(Z)):
            d_root[k, m] -= factor * pull * Z[k, j]


@summing_kernel
def negative_loglike(
    y: Array,
    X: Array,
    Z: Array,
    starts: Array,
    weights: Array,
    nodes: Array,
    masses: Array,
    tau: float,
    beta: Array,
    root: Array,
    sigma: float,
    d_beta: Array,
    d_root: Array,
) -> float:
    """Return −Σ log Σ mass·Π AL(y − x'β − z'Lv), and add its gradient unless ``d_root`` is empty.

    The outer sum is over clusters, and the inner over the nodes v. A cluster whose sum is not
    positive, as on a sparse grid, makes the value infinite.
    """
    width = min(TILE, len(masses))
    rate = 1 / sigma
    r = y.copy()
    for k in range(len(beta)):
        for j in range(len(r)):
            r[j] -= X[k, j] * beta[k]
    effects = np.empty((len(Z), width))
    errors = np.empty(width)
    loss = np.empty(width)
    least = np.full(len(weights), 1e300)
    mass = np.zeros(len(weights))
    loss_bits = loss.view(np.int64)
    least_bits = least.view(np.int64)
    # The first stage finds each cluster's sum, which the second needs for the gradient.
    for stage in range(2 if len(d_root) else 1):
        for first in range(0, len(masses), width):
            size = min(width, len(masses) - first)
            tile_masses = masses[first:]
            _place_effects(root, nodes, first, size, effects)
            for i in range(len(weights)):
                _cluster_loss(r, Z, starts[i], starts[i + 1], tau, effects, errors, loss, size)
                before = least[i]
                added = _weigh_nodes(loss, loss_bits, least, least_bits, i, tile_masses, rate, size)
                if stage == 0:
                    mass[i] = added + (
                        mass[i] * decay((least[i] - before) * rate) if first else 0.0
                    )
                    continue
                factor = weights[i] * rate / mass[i]
                for j in range(starts[i], starts[i + 1]):
                    _errors(r, Z, j, effects, errors, size)
                    _add_row_gradient(
                        X, Z, j, tau, loss, errors, nodes, first, size, factor, d_beta, d_root
                    )
    total = 0.0
    constant = math.log(tau * (1 - tau) * rate)
    for i in range(len(weights)):
        if not mass[i] > 0:
            return math.inf
        rows = starts[i + 1] - starts[i]
        total -= weights[i] * (rows * constant + math.log(mass[i]) - least[i] * rate)
    return total
