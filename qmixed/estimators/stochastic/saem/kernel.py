"""The simulation step, in units of σ and with standardised effects v."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.kernels.jit import allocating_kernel, helper


@helper
def _cholesky(matrix: Array) -> None:
    for k in range(len(matrix)):
        for m in range(k + 1):
            total = matrix[k, m]
            for c in range(m):
                total -= matrix[k, c] * matrix[m, c]
            matrix[k, m] = math.sqrt(max(total, 1e-12)) if k == m else total / matrix[m, m]


@helper
def _condition(
    r: Array, A: Array, u: Array, lo: int, hi: int, tau: float,
    precision: Array, root: Array, mean: Array, cov: Array,
) -> None:  # fmt: skip
    """Write the normal law of v given u: its mean, its covariance and an upper root of that."""
    q, half, drift = len(A), tau * (1 - tau) / 2, (1 - 2 * tau) / (tau * (1 - tau))
    for k in range(q):
        total = 0.0
        for j in range(lo, hi):
            total += A[k, j] * (r[j] / u[j] - drift)
        cov[0, k] = half * total
        for m in range(k + 1):
            total = 0.0
            for j in range(lo, hi):
                total += A[k, j] * A[m, j] / u[j]
            precision[k, m] = half * total + (k == m)
    _cholesky(precision)
    for k in range(q):
        for m in range(q):
            total = 1.0 if k == m else 0.0
            for c in range(k, m):
                total -= precision[m, c] * root[k, c]
            root[k, m] = total / precision[m, m] if m >= k else 0.0
    for k in range(q):
        mean[k] = 0.0
        for m in range(q):
            for c in range(q):
                mean[k] += root[k, c] * root[m, c] * cov[0, m]
    for k in range(q):
        for m in range(q):
            cov[k, m] = 0.0
            for c in range(q):
                cov[k, m] += root[k, c] * root[m, c]


@helper
def _draw_normal(random: Any, mean: Array, root: Array, out: Array) -> None:
    for k in range(len(out)):
        out[k] = mean[k]
    for m in range(len(out)):
        noise = random.standard_normal()
        for k in range(len(out)):
            out[k] += root[k, m] * noise


@helper
def draw_mixing(random: Any, size: float, rate: float) -> float:
    """Draw u with density ∝ exp(−rate·u/2 − size²/(2u))/√u, through the inverse Gaussian 1/u."""
    centre, chi = size / math.sqrt(rate), random.standard_normal() ** 2 / (2 * rate)
    u = centre + chi + math.sqrt(chi * (chi + 2 * centre))
    return max(u if random.random() * (u + centre) <= u else centre * centre / u, 1e-12)


@helper
def _log_importance(
    r: Array, A: Array, lo: int, hi: int, tau: float, v: Array, centre: Array, inverse_root: Array
) -> float:
    """Return the log of the posterior over the Metropolis–Hastings proposal."""
    total = 0.0
    for k in range(len(v)):
        standard = 0.0
        for m in range(len(v)):
            standard += inverse_root[k, m] * (v[m] - centre[m])
        total += 0.5 * (standard * standard - v[k] * v[k])
    for j in range(lo, hi):
        error = r[j]
        for k in range(len(v)):
            error -= A[k, j] * v[k]
        total -= error * (tau - (error < 0))
    return total


@allocating_kernel
def simulate(
    random: Any, r: Array, A: Array, X: Array, starts: Array, tau: float, draws: int, u: Array,
    proposal: Array, rows: Array, first: Array, second: Array, explained: Array, moments: Array,
) -> None:  # fmt: skip
    """Run each cluster's chain, and add up the conditional moments given u.

    ``proposal`` holds [root | inverse root | mean] for each cluster, and is empty for the Gibbs
    sampler. With w = 1/(κu), the sums are: in ``rows``, w and the check loss; in ``first`` and
    ``second``, w·E v and w·E vv' by row; in ``explained``, X'wA·cov(v)·A'wX; and in ``moments``,
    [E vv' | E v] by cluster.
    """
    q, p, kappa = len(A), len(X), 2 / (tau * (1 - tau))
    precision, root, cov = np.zeros((q, q)), np.zeros((q, q)), np.zeros((q, q))
    mean, v, trial, link = np.zeros(q), np.zeros(q), np.zeros(q), np.zeros((q, p))
    w = np.empty(len(r))
    for i in range(len(starts) - 1):
        lo, hi = starts[i], starts[i + 1]
        # The chain resumes from u, which unlike v is still typical after β has moved.
        _condition(r, A, u, lo, hi, tau, precision, root, mean, cov)
        for draw in range(draws):
            if len(proposal) == 0 or draw == 0:
                _draw_normal(random, mean, root, v)
            else:
                centre, inverse_root = proposal[i, :, 2 * q], proposal[i, :, q : 2 * q]
                _draw_normal(random, centre, proposal[i, :, :q], trial)
                odds = _log_importance(r, A, lo, hi, tau, trial, centre, inverse_root)
                odds -= _log_importance(r, A, lo, hi, tau, v, centre, inverse_root)
                if math.log(random.random()) < odds:
                    v, trial = trial, v
            for j in range(lo, hi):
                error = r[j]
                for k in range(q):
                    error -= A[k, j] * v[k]
                u[j] = draw_mixing(random, abs(error) / math.sqrt(kappa), kappa / 4)
                w[j] = 1 / (kappa * u[j])
                rows[0, j] += w[j]
                rows[1, j] += error * (tau - (error < 0))
            _condition(r, A, u, lo, hi, tau, precision, root, mean, cov)
            for k in range(q):
                moments[i, k, q] += mean[k]
                for j in range(lo, hi):
                    first[k, j] += w[j] * mean[k]
                for m in range(q):
                    square = cov[k, m] + mean[k] * mean[m]
                    moments[i, k, m] += square
                    for j in range(lo, hi):
                        second[k, m, j] += w[j] * square
                for c in range(p):
                    total = 0.0
                    for j in range(lo, hi):
                        total += A[k, j] * w[j] * X[c, j]
                    link[k, c] = total
            for k in range(q):
                for m in range(q):
                    for c in range(p):
                        for d in range(p):
                            explained[i, c, d] += link[k, c] * cov[k, m] * link[m, d]
