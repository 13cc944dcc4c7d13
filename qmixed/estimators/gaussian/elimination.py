"""Sparse LDL' and the inverse on its pattern (Takahashi et al., 1973), laid out by a `Plan`."""

from __future__ import annotations

import math

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.kernels.jit import kernel, summing_kernel


@kernel
def find_targets(pointers: Array, below: Array, targets: Array) -> None:
    """Write where eliminating each column changes the head: one entry for each pair of its rows."""
    head = len(pointers) - 1
    done = 0
    for column in range(head):
        for a in range(pointers[column] + 1, pointers[column + 1]):
            if below[a] < head:
                at = pointers[below[a]]
                for b in range(a, pointers[column + 1]):
                    while below[at] != below[b]:
                        at += 1
                    targets[done] = at
                    done += 1


@summing_kernel
def accumulate(
    A: Array,
    T: Array,
    b: Array,
    runs: Array,
    columns: Array,
    slots: Array,
    values: Array,
    linear: Array,
) -> None:
    """Add A'TA to the precision's ``values``, and A'b to ``linear``."""
    pair = 0
    for k in range(len(A)):
        for run in range(len(runs) - 1):
            total = 0.0
            for j in range(runs[run], runs[run + 1]):
                total += b[j] * A[k, j]
            linear[columns[k, run]] += total
        for m in range(k + 1):
            for run in range(len(runs) - 1):
                total = 0.0
                for j in range(runs[run], runs[run + 1]):
                    total += T[j] * A[k, j] * A[m, j]
                values[slots[pair, run]] += total
            pair += 1


@kernel
def factorise(pointers: Array, below: Array, targets: Array, values: Array, tail: Array) -> float:
    """Turn the head into D and L, update the tail, and return the head's log-determinant."""
    head = len(pointers) - 1
    done = 0
    log_det = 0.0
    for column in range(head):
        lo, hi = pointers[column], pointers[column + 1]
        log_det += math.log(values[lo])
        for a in range(lo + 1, hi):
            factor = values[a] / values[lo]
            entries = values[a:hi]
            rows = below[a:hi]
            if below[a] < head:
                places = targets[done:]
                for b in range(len(entries)):
                    values[places[b]] -= factor * entries[b]
                done += len(entries)
            else:
                line = tail[below[a] - head]
                for b in range(len(entries)):
                    line[np.uint32(rows[b] - head)] -= factor * entries[b]
            values[a] = factor
    return log_det


@kernel
def forward(pointers: Array, below: Array, values: Array, x: Array) -> None:
    """Solve Lz = x in place, over the head's columns."""
    for column in range(len(pointers) - 1):
        for a in range(pointers[column] + 1, pointers[column + 1]):
            x[below[a]] -= values[a] * x[column]


@kernel
def backward(pointers: Array, below: Array, values: Array, x: Array) -> None:
    """Solve DL'x = z in place over the head's columns; the tail's part is known."""
    for column in range(len(pointers) - 2, -1, -1):
        total = x[column] / values[pointers[column]]
        for a in range(pointers[column] + 1, pointers[column + 1]):
            total -= values[a] * x[below[a]]
        x[column] = total


@kernel
def invert(
    pointers: Array, below: Array, targets: Array, factors: Array, S: Array, tail: Array
) -> None:
    """Fill in the head of the inverse S, whose tail is known, from the last column back."""
    head = len(pointers) - 1
    done = len(targets)
    for column in range(head - 1, -1, -1):
        lo, hi = pointers[column], pointers[column + 1]
        for a in range(hi - 1, lo, -1):
            entries = factors[a:hi]
            out = S[a:hi]
            rows = below[a:hi]
            total = 0.0
            if below[a] < head:
                done -= len(entries)
                places = targets[done:]
                diagonal = S[places[0]]
                for b in range(1, len(entries)):
                    known = S[places[b]]
                    out[b] -= entries[0] * known
                    total += entries[b] * known
            else:
                line = tail[below[a] - head]
                diagonal = line[below[a] - head]
                for b in range(1, len(entries)):
                    known = line[np.uint32(rows[b] - head)]
                    out[b] -= entries[0] * known
                    total += entries[b] * known
            out[0] = -total - entries[0] * diagonal
        total = 1 / factors[lo]
        for a in range(lo + 1, hi):
            total -= factors[a] * S[a]
        S[lo] = total


@kernel
def project(
    A: Array,
    runs: Array,
    columns: Array,
    slots: Array,
    mu: Array,
    S: Array,
    mean: Array,
    variance: Array,
) -> None:
    """Add each row's a'μ and a'Sa."""
    pair = 0
    for k in range(len(A)):
        for run in range(len(runs) - 1):
            known = mu[columns[k, run]]
            for j in range(runs[run], runs[run + 1]):
                mean[j] += known * A[k, j]
        for m in range(k + 1):
            for run in range(len(runs) - 1):
                known = (1.0 if m == k else 2.0) * S[slots[pair, run]]
                for j in range(runs[run], runs[run + 1]):
                    variance[j] += known * A[k, j] * A[m, j]
            pair += 1


@kernel
def spread(A: Array, runs: Array, slots: Array, S: Array, out: Array) -> None:
    """Add each row's S·a, on the row's own effects."""
    pair = 0
    for k in range(len(A)):
        for m in range(k + 1):
            for run in range(len(runs) - 1):
                known = S[slots[pair, run]]
                for j in range(runs[run], runs[run + 1]):
                    out[k, j] += known * A[m, j]
                for j in range(runs[run], runs[run + 1] if m < k else 0):
                    out[m, j] += known * A[k, j]
            pair += 1
