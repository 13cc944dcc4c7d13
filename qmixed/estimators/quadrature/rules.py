"""Nodes and weights for standard normal, and standard Laplace, random effects."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from itertools import product
from math import comb, prod

import numpy as np
from numpy.polynomial import hermite_e
from scipy.special import roots_hermitenorm, roots_laguerre

from qmixed.arrays import Array
from qmixed.exceptions import ArgumentError

MAX_NODES = 1_000_000
MAX_ORDER = 200
NESTED_SIZES = (1, 3, 3, 7, 9, 9, 9, 9, 17, 19)
# Genz and Keister's (1996) positive nodes, in the order in which their rules take them up.
NESTED_NODES = (
    1.7320508075688772,
    4.184956017672732,
    0.7410953499945409,
    2.861279576057058,
    6.36339449433637,
    1.230423634027306,
    5.187016039913656,
    2.5960831150492023,
    3.2053337944991944,
)
Rule = tuple[Array, Array]


def _gauss(order: int, robust: bool) -> Rule:
    if not robust:
        nodes, weights = roots_hermitenorm(order)
        return nodes, weights / weights.sum()
    if order == 1:
        return np.zeros(1), np.ones(1)
    nodes, weights = roots_laguerre(order // 2)
    return np.r_[-nodes[::-1], nodes], np.r_[weights[::-1], weights] / 2


def _nested(level: int) -> Rule:
    """Return the nodes of a level, with the weights that integrate polynomials exactly."""
    half = NESTED_SIZES[level - 1] // 2
    nodes = np.array([0.0, *NESTED_NODES[:half]])
    even = hermite_e.hermevander(nodes, 2 * half)[:, ::2].T
    size = np.abs(even).max(axis=1, keepdims=True)
    weights = np.linalg.solve(even / size, np.eye(half + 1)[0])
    return np.r_[nodes, -nodes[1:]], np.r_[weights[0], weights[1:] / 2, weights[1:] / 2]


def _levels(total: int, parts: int) -> Iterator[tuple[int, ...]]:
    if parts == 1:
        yield (total,)
        return
    for first in range(1, total - parts + 2):
        for rest in _levels(total - first, parts - 1):
            yield (first, *rest)


def _sparse_bound(sizes: list[int], q: int) -> int:
    """Count the points of Smolyak's sum before equal ones are merged."""
    counts = [1] + [0] * (len(sizes) - 1)
    for _ in range(q):
        counts = [sum(counts[k] * sizes[t - k] for k in range(t + 1)) for t in range(len(sizes))]
    return sum(counts[-q:])


def _smolyak(rules: list[Rule], q: int) -> Rule:
    merged: dict[tuple[float, ...], float] = defaultdict(float)
    top = len(rules) + q - 1
    for total in range(max(q, len(rules)), top + 1):
        coefficient = (-1) ** (top - total) * comb(q - 1, top - total)
        for levels in _levels(total, q):
            axes = [zip(*rules[level - 1], strict=True) for level in levels]
            for point in product(*axes):
                key = tuple(round(float(node), 13) + 0.0 for node, _ in point)
                merged[key] += coefficient * prod(weight for _, weight in point)
    return np.array(list(merged)).T.copy(), np.array(list(merged.values()))


def _refuse_past_limit(count: int, nK: int, q: int) -> None:
    if count > MAX_NODES:
        raise ArgumentError(
            f"`nK`={nK} with {q} random effects needs {count:,} quadrature nodes, and the limit is "
            f"{MAX_NODES:,}. Lower `nK`, use a sparse grid (rule=2 or 3), or leave out `nK` and "
            "`rule` for the default estimator, which needs no grid."
        )


@lru_cache(maxsize=8)
def make_grid(nK: int, q: int, rule: int, robust: bool) -> Rule:
    """Return nodes (q, K) and weights (K,). The Laplace law has rate 1, and so variance 2."""
    if nK > MAX_ORDER:
        raise ArgumentError(
            f"`nK` can be at most {MAX_ORDER}, not {nK}. For an accurate integral leave out `nK`: "
            "the default estimator needs no grid."
        )
    if rule == 3 and (robust or nK > len(NESTED_SIZES)):
        raise ArgumentError(
            f"`rule`=3 has nested rules for normal effects up to nK={len(NESTED_SIZES)} only. "
            "Use rule 1, 2 or 4."
        )
    full = _gauss(nK, robust)
    full_size = len(full[0]) ** q
    if rule != 1:
        rules = [_nested(k) if rule == 3 else _gauss(k, robust) for k in range(1, nK + 1)]
        bound = _sparse_bound([len(nodes) for nodes, _ in rules], q)
        if rule != 4 or bound <= MAX_NODES:
            _refuse_past_limit(bound, nK, q)
            sparse = _smolyak(rules, q)
            if rule != 4 or len(sparse[1]) < full_size:
                return sparse
    _refuse_past_limit(full_size, nK, q)
    index = np.indices((len(full[0]),) * q).reshape(q, -1)
    return full[0][index], full[1][index].prod(axis=0)
