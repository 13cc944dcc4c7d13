"""Elimination up and down a tree of nested factors, in time linear in the rows.

A node holds the matrix [precision | linear term] of its ancestors' effects and its own. On the way
up, its own effects are swept out. On the way down it becomes [covariance | mean].
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qmixed.arrays import Array
from qmixed.codes import by_level
from qmixed.estimators.kernels.jit import helper, kernel


@kernel
def _accumulate(A: Array, T: Array, b: Array, leaf: Array, nodes: Array) -> None:
    """Add each row's T aa' and b·a to the node of its leaf."""
    q = len(A)
    for k in range(q):
        for j in range(len(T)):
            node = np.uint64(leaf[j])
            weighted = T[j] * A[k, j]
            nodes[node, k, q] += b[j] * A[k, j]
            for m in range(k + 1):
                nodes[node, k, m] += weighted * A[m, j]
    for i in range(len(nodes)):
        for k in range(q):
            for m in range(k):
                nodes[i, m, k] = nodes[i, k, m]


@helper
def sweep_out(node: Array, first: int) -> float:
    """Add the prior to rows ``first`` onwards, sweep on them, and return their log-determinant."""
    determinant = 1.0
    for k in range(first, len(node)):
        node[k, k] += 1
    for k in range(first, len(node)):
        determinant *= node[k, k]
        pivot = 1 / node[k, k]
        node[k, k] = 1.0
        for m in range(node.shape[1]):
            node[k, m] *= pivot
        for row in range(len(node)):
            if row != k:
                factor = node[row, k]
                node[row, k] = 0.0
                for m in range(node.shape[1]):
                    node[row, m] -= factor * node[k, m]
    return math.log(determinant)


@kernel
def _ascend(nodes: Array, parent: Array, above: Array, log_det: Array) -> None:
    """Sweep each node's effects out, and pass what is left about its ancestors to its parent."""
    shared = above.shape[1]
    q = nodes.shape[1]
    for i in range(len(nodes)):
        log_det[i] = sweep_out(nodes[i], shared)
        for k in range(shared):
            above[parent[i], k, shared] += nodes[i, k, q]
            for m in range(shared):
                above[parent[i], k, m] += nodes[i, k, m]


@kernel
def _descend(nodes: Array, parent: Array, above: Array) -> None:
    """Turn each swept node into [S | μ], given that of its parent."""
    shared = above.shape[1]
    q = nodes.shape[1]
    for i in range(len(nodes)):
        up = parent[i]
        for effect in range(shared, q):
            for k in range(shared):
                nodes[i, effect, q] -= nodes[i, effect, k] * above[up, k, shared]
                cross = 0.0
                for m in range(shared):
                    cross -= nodes[i, effect, m] * above[up, k, m]
                nodes[i, k, effect] = cross
        for effect in range(shared, q):
            for other in range(shared, q):
                for k in range(shared):
                    nodes[i, effect, other] -= nodes[i, k, effect] * nodes[i, other, k]
        for k in range(shared):
            nodes[i, k, q] = above[up, k, shared]
            for m in range(shared):
                nodes[i, k, m] = above[up, k, m]
            for effect in range(shared, q):
                nodes[i, effect, k] = nodes[i, k, effect]


@kernel
def _project(A: Array, leaf: Array, nodes: Array, mean: Array, variance: Array) -> None:
    """Add each row's a'μ and a'Sa."""
    q = len(A)
    for k in range(q):
        for j in range(len(leaf)):
            node = np.uint64(leaf[j])
            half = 0.5 * nodes[node, k, k] * A[k, j]
            for m in range(k):
                half += nodes[node, k, m] * A[m, j]
            mean[j] += nodes[node, k, q] * A[k, j]
            variance[j] += 2 * half * A[k, j]


@kernel
def _spread(A: Array, leaf: Array, nodes: Array, out: Array) -> None:
    """Add each row's S·a."""
    for k in range(len(A)):
        for m in range(len(A)):
            for j in range(len(leaf)):
                out[k, j] += nodes[np.uint64(leaf[j]), k, m] * A[m, j]


@dataclass(frozen=True, eq=False)
class NestedSolution:
    solver: NestedSolver
    nodes: list[Array]  # by depth, from an empty root above the top level
    log_dets: list[Array]

    def project(self, A: Array) -> tuple[Array, Array]:
        mean, variance = np.zeros((2, A.shape[1]))
        _project(A, self.solver.leaf, self.nodes[-1], mean, variance)
        return mean, variance

    def again(self, A: Array, T: Array, b: Array) -> NestedSolution:
        return self.solver.solve(A, T, b)

    def spread(self, A: Array) -> Array:
        out = np.zeros(A.shape)
        _spread(A, self.solver.leaf, self.nodes[-1], out)
        return out

    def posterior(self) -> list[tuple[Array, Array]]:
        firsts = [nodes.shape[1] for nodes in self.nodes]
        return [
            (nodes[:, first:, -1].copy(), nodes[:, first:, first:-1].copy())
            for nodes, first in zip(self.nodes[1:], firsts, strict=False)
        ]

    def log_normaliser(self) -> Array:
        by_depth = [
            -0.5 * (log_det + np.sum(mean * mean, axis=1))
            for log_det, (mean, _) in zip(self.log_dets, self.posterior(), strict=True)
        ]
        for d in range(len(by_depth) - 1, 0, -1):
            by_depth[d - 1] += np.bincount(
                self.solver.parents[d], by_depth[d], len(by_depth[d - 1])
            )
        return by_depth[0]


class NestedSolver:
    def __init__(self, codes: Sequence[Array], sizes: Sequence[int]) -> None:
        links = list(map(by_level, codes[1:], codes))
        self.leaf = np.array(codes[-1], dtype=np.int64)
        self.counts = [int(codes[0].max()) + 1, *(len(link) for link in links)]
        self.parents = [np.zeros(self.counts[0], dtype=np.int64), *links]
        self.depths = np.cumsum([0, *sizes]).tolist()

    def solve(
        self,
        A: Array,
        T: Array,
        b: Array,
        recycled: object = None,
        first_effect: tuple[Array, Array] | None = None,
    ) -> NestedSolution:
        """``first_effect`` adds a T and a b for the first effect of each level at the bottom."""
        sizes = zip([1, *self.counts], self.depths, strict=True)
        nodes = [np.zeros((m, q, q + 1)) for m, q in sizes]
        log_dets = [np.empty(m) for m in self.counts]
        _accumulate(A, T, b, self.leaf, nodes[-1])
        if first_effect is not None:
            place = self.depths[-2]
            nodes[-1][:, place, place] += first_effect[0]
            nodes[-1][:, place, -1] += first_effect[1]
        for d in reversed(range(len(self.parents))):
            _ascend(nodes[d + 1], self.parents[d], nodes[d], log_dets[d])
        for d in range(1, len(self.parents)):
            _descend(nodes[d + 1], self.parents[d], nodes[d])
        return NestedSolution(self, nodes, log_dets)
