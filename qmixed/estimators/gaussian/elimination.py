"""Sparse LDL' and the inverse on its pattern (Takahashi et al., 1973), laid out by a `Plan`."""

from __future__ import annotations

import math

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.kernels.jit import kernel, summing_kernel


@kernel
def find_targets(pointers: Array, below: Array, targets: Array) -> None:
    head, done = len(pointers) - 1, 0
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
    """Add A'TA and A'b."""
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
    head, done, log_det = len(pointers) - 1, 0, 0.0
    for column in range(head):
        lo, hi = pointers[column], pointers[column + 1]
        log_det += math.log(values[lo])
        for a in range(lo + 1, hi):
            factor, own, rows = values[a] / values[lo], values[a:hi], below[a:hi]
            if below[a] < head:
                places = targets[done:]
                for b in range(len(own)):
                    values[places[b]] -= factor * own[b]
                done += len(own)
            else:
                line = tail[below[a] - head]
                for b in range(len(own)):
                    line[np.uint32(rows[b] - head)] -= factor * own[b]
            values[a] = factor
    return log_det


@kernel
def forward(pointers: Array, below: Array, values: Array, x: Array) -> None:
    for column in range(len(pointers) - 1):
        for a in range(pointers[column] + 1, pointers[column + 1]):
            x[below[a]] -= values[a] * x[column]


@kernel
def backward(pointers: Array, below: Array, values: Array, x: Array) -> None:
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
    head, done = len(pointers) - 1, len(targets)
    for column in range(head - 1, -1, -1):
        lo, hi = pointers[column], pointers[column + 1]
        for a in range(hi - 1, lo, -1):
            own, out, rows, total = factors[a:hi], S[a:hi], below[a:hi], 0.0
            if below[a] < head:
                done -= len(own)
                places = targets[done:]
                diagonal = S[places[0]]
                for b in range(1, len(own)):
                    known = S[places[b]]
                    out[b] -= own[0] * known
                    total += own[b] * known
            else:
                line = tail[below[a] - head]
                diagonal = line[below[a] - head]
                for b in range(1, len(own)):
                    known = line[np.uint32(rows[b] - head)]
                    out[b] -= own[0] * known
                    total += own[b] * known
            out[0] = -total - own[0] * diagonal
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
    """Add each row's a'μ and, unless ``variance`` is empty, a'Sa."""
    pair = 0
    for k in range(len(A)):
        for run in range(len(runs) - 1):
            known = mu[columns[k, run]]
            for j in range(runs[run], runs[run + 1]):
                mean[j] += known * A[k, j]
        for m in range(k + 1 if len(variance) else 0):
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
                for j in range(runs[run], runs[run + 1] * (m < k)):
                    out[m, j] += known * A[k, j]
            pair += 1
