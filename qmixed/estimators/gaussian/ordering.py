"""The order in which crossed effects are eliminated, and where each number is kept.

The largest factor goes first, as its levels share no rows. Then comes the effect with the fewest
neighbours, again and again, which finds any nesting or near-nesting among the other factors. What
is left when that stops paying is the dense *tail*; the columns before it are the sparse *head*.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple
from weakref import finalize

import numpy as np
from scipy import sparse

from qmixed.arrays import Array
from qmixed.exceptions import DataError

# LAPACK does a multiplication some twenty times as fast as a sparse loop, and the work of a column
# goes with the square of its length.
DENSE_SHARE = 0.22
MOST_DENSE = 12_000  # 1.2 GB
MOST_PAIRS = 100_000_000  # 0.4 GB


class Plan(NamedTuple):
    """One array holds the lower triangle: the head's columns, and then the tail as a square."""

    runs: Array  # the first row of each run of rows that share all their levels, and then n
    columns: Array  # (q, runs): where each of a run's effects stands in the order
    slots: Array  # (q(q + 1)/2, runs): the entry of each pair of them
    pointers: Array  # (head + 1,): each column's first entry, which is its diagonal
    below: Array  # the row of each entry of the head
    targets: Array  # the entry of each pair of a column's rows, where that lies in the head
    blocks: list[tuple[Array, Array]]  # by factor: its levels' columns, and their pairs' entries
    tail: int


def _bits(members: Array, size: int) -> int:
    flags = np.zeros(size, bool)
    flags[members] = True
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")


def _members(bits: int, size: int) -> Array:
    packed = np.frombuffer(bits.to_bytes(size // 8 + 1, "little"), np.uint8)
    return np.flatnonzero(np.unpackbits(packed, bitorder="little"))


def _minimum_degree(graph: sparse.csr_array) -> tuple[list[int], list[Array]]:
    """Return the nodes that are worth a sparse column, each with itself and its neighbours then."""
    size = graph.shape[0]
    degrees = np.diff(graph.indptr)
    linked = [_bits(neighbours, size) for neighbours in np.split(graph.indices, graph.indptr[1:-1])]
    order = list[int]()
    cliques = list[Array]()
    pairs = 0
    while len(order) < size and pairs < MOST_PAIRS:
        node = int(np.argmin(degrees))
        if degrees[node] > DENSE_SHARE * (size - len(order)):
            break
        order.append(node)
        cliques.append(_members(linked[node], size))
        pairs += len(cliques[-1]) ** 2 // 2
        clique = linked[node]
        others = ~(1 << node)
        for other in cliques[-1].tolist():
            linked[other] = (linked[other] | clique) & others
            degrees[other] = linked[other].bit_count()
        degrees[node] = size + 1
    if size - len(order) > MOST_DENSE:
        raise DataError(
            f"The crossed factors are linked so densely that {size - len(order):,} of their "
            f"effects must be solved together; the limit is {MOST_DENSE:,}. Merge levels or drop a "
            "factor."
        )
    return order, cliques


def _pattern(effects: Array, largest: Array, q: int) -> tuple[Array, Array, int]:
    """Return each effect's place, the head's entries as column·total + row, and the head's size."""
    others = effects[:-q]
    levels = int(largest.max()) + 1
    width = int(effects[-q:].min())
    total = int(effects[-q:].min()) + levels * q
    meets = sparse.csr_array(
        (np.ones(others.size, bool), (np.tile(largest, len(others)), others.ravel())),
        (levels, width),
    )
    order, cliques = _minimum_degree(
        (meets.T @ meets + sparse.eye_array(width, dtype=bool)).tocsr()
    )
    place = np.argsort(np.r_[width:total, order, np.setdiff1d(np.arange(width), order)].astype(int))
    level, met = meets.nonzero()
    first = np.arange(levels) * q
    keys = [(level.astype(np.int64) * q + k) * total + place[met] for k in range(q)]
    keys += [(first + k) * total + first + m for m in range(q) for k in range(m + 1)]
    keys += [
        place[node] * total + place[clique] for node, clique in zip(order, cliques, strict=True)
    ]
    return place, np.sort(np.concatenate(keys)), levels * q + len(order)


def _make_plan(codes: Sequence[Array], sizes: Sequence[int]) -> Plan:
    from qmixed.estimators.gaussian.elimination import find_targets

    runs = np.flatnonzero(np.r_[True, np.diff(codes).any(axis=0), True])
    codes = [levels[runs[:-1]] for levels in codes]
    ends = np.cumsum([0, *((levels.max() + 1) * q for levels, q in zip(codes, sizes, strict=True))])
    numbers = [
        np.arange(lo, hi).reshape(-1, q) for lo, hi, q in zip(ends, ends[1:], sizes, strict=False)
    ]
    effects = np.vstack([block[levels].T for block, levels in zip(numbers, codes, strict=True)])
    place, keys, head = _pattern(effects, codes[-1].astype(np.int64), sizes[-1])
    total = len(place)

    def entry(a: Array, b: Array) -> Array:
        low, high = np.minimum(a, b), np.maximum(a, b)
        in_tail = len(keys) + (low - head) * (total - head) + high - head
        return np.where(low < head, np.searchsorted(keys, low * total + high), in_tail)

    columns = place[effects]
    pointers = np.searchsorted(keys, np.arange(head + 1) * total)
    slots = [entry(columns[k], columns[m]) for k in range(len(columns)) for m in range(k + 1)]
    # Unsigned indices spare the kernels a test for negative ones in their inner loops.
    below = (keys % total).astype(np.uint32)
    left = pointers[keys // total + 1] - np.arange(len(keys))
    targets = np.empty(left[(below < head) & (below != keys // total)].sum(), np.uint32)
    find_targets(pointers, below, targets)
    blocks = [
        (places, entry(places[:, :, None], places[:, None]))
        for places in (place[block] for block in numbers)
    ]
    return Plan(
        runs.astype(np.uint32),
        np.ascontiguousarray(columns, np.uint32),
        np.array(slots, np.uint32),
        pointers,
        below,
        targets,
        blocks,
        total - head,
    )


_PLANS: dict[tuple[int, ...], Plan] = {}


def plan_for(codes: Sequence[Array], sizes: Sequence[int]) -> Plan:
    """Return the plan, which is kept for as long as the codes are."""
    key = (*map(id, codes), *sizes)
    if key not in _PLANS:
        _PLANS[key] = _make_plan(codes, sizes)
        for levels in codes:
            finalize(levels, _PLANS.pop, key, None)
    return _PLANS[key]
