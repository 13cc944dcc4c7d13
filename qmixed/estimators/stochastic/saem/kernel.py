"""The simulation step, in units of σ and with standardised effects v."""

from __future__ import annotations

import math

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.kernels.jit import allocating_kernel, helper


@helper
def _cholesky(matrix: Array) -> None:
    """Overwrite the lower triangle with its Cholesky factor."""
    for k in range(len(matrix)):
        for m in range(k + 1):
            total = matrix[k, m]
            for c in range(m):
                total -= matrix[k, c] * matrix[m, c]
            matrix[k, m] = math.sqrt(max(total, 1e-12)) if k == m else total / matrix[m, m]


@helper
def _inverse_root(factor: Array, root: Array) -> None:
    """Write the inverse of a lower-triangular factor, transposed."""
    for k in range(len(root)):
        for m in range(len(root)):
            total = 1.0 if k == m else 0.0
            for c in range(k, m):
                total -= factor[m, c] * root[k, c]
            root[k, m] = total / factor[m, m] if m >= k else 0.0


@helper
def _condition(
    r: Array,
    A: Array,
    u: Array,
    lo: int,
    hi: int,
    tau: float,
    precision: Array,
    root: Array,
    mean: Array,
    cov: Array,
) -> None:
    """Write the normal law of v given u: its mean, its covariance and an upper root of that.

    The precision is I + Σ aa'/(κu), and the mean is the covariance times Σ a(r − ϑu)/(κu).
    """
    q = len(A)
    half = tau * (1 - tau) / 2
    drift = (1 - 2 * tau) / (tau * (1 - tau))
    for k in range(q):
        total = 0.0
        for j in range(lo, hi):
            total += A[k, j] * (r[j] / u[j] - drift)
        cov[0, k] = half * total  # a spare place for the linear term
        for m in range(k + 1):
            total = 0.0
            for j in range(lo, hi):
                total += A[k, j] * A[m, j] / u[j]
            precision[k, m] = half * total + (k == m)
    _cholesky(precision)
    _inverse_root(precision, root)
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
def _draw_normal(random: np.random.Generator, mean: Array, root: Array, out: Array) -> None:
    """Write a draw of N(mean, root·root')."""
    for k in range(len(out)):
        out[k] = mean[k]
    for m in range(len(out)):
        noise = random.standard_normal()
        for k in range(len(out)):
            out[k] += root[k, m] * noise


@helper
def draw_mixing(random: np.random.Generator, size: float, rate: float) -> float:
    """Draw u with density ∝ exp(−rate·u/2 − size²/(2u))/√u, through the inverse Gaussian 1/u."""
    centre = size / math.sqrt(rate)
    chi = random.standard_normal() ** 2 / (2 * rate)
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


@helper
def _add_moments(
    w: Array, lo: int, hi: int, mean: Array, cov: Array, first: Array, second: Array, moments: Array
) -> None:
    """Add a cluster's w·E v and w·E vv' by row, and its [E vv' | E v]."""
    q = len(mean)
    for k in range(q):
        moments[k, q] += mean[k]
        for j in range(lo, hi):
            first[k, j] += w[j] * mean[k]
        for m in range(q):
            square = cov[k, m] + mean[k] * mean[m]
            moments[k, m] += square
            for j in range(lo, hi):
                second[k, m, j] += w[j] * square


@helper
def _add_explained(
    A: Array, X: Array, w: Array, lo: int, hi: int, cov: Array, link: Array, explained: Array
) -> None:
    """Add a cluster's X'wA·cov(v)·A'wX; ``link`` is room for A'wX."""
    for k in range(len(A)):
        for c in range(len(X)):
            total = 0.0
            for j in range(lo, hi):
                total += A[k, j] * w[j] * X[c, j]
            link[k, c] = total
    for k in range(len(A)):
        for m in range(len(A)):
            for c in range(len(X)):
                for d in range(len(X)):
                    explained[c, d] += link[k, c] * cov[k, m] * link[m, d]


@allocating_kernel
def simulate(
    random: np.random.Generator,
    r: Array,
    A: Array,
    X: Array,
    starts: Array,
    tau: float,
    draws: int,
    u: Array,
    proposal: Array,
    rows: Array,
    first: Array,
    second: Array,
    explained: Array,
    moments: Array,
) -> None:
    """Run each cluster's chain, and add up the conditional moments given u.

    ``proposal`` holds [root | inverse root | mean] for each cluster, and is empty for the Gibbs
    sampler. With w = 1/(κu), the sums are: in ``rows``, w and the check loss; in ``first`` and
    ``second``, w·E v and w·E vv' by row; in ``explained``, X'wA·cov(v)·A'wX; and in ``moments``,
    [E vv' | E v] by cluster.
    """
    q = len(A)
    p = len(X)
    kappa = 2 / (tau * (1 - tau))
    precision = np.zeros((q, q))
    root = np.zeros((q, q))
    cov = np.zeros((q, q))
    mean = np.zeros(q)
    v = np.zeros(q)
    trial = np.zeros(q)
    link = np.zeros((q, p))
    w = np.empty(len(r))
    for i in range(len(starts) - 1):
        lo, hi = starts[i], starts[i + 1]
        # The chain resumes from u, which unlike v is still typical after β has moved.
        _condition(r, A, u, lo, hi, tau, precision, root, mean, cov)
        for draw in range(draws):
            if len(proposal) == 0 or draw == 0:
                _draw_normal(random, mean, root, v)
            else:
                centre = proposal[i, :, 2 * q]
                inverse_root = proposal[i, :, q : 2 * q]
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
            _add_moments(w, lo, hi, mean, cov, first, second, moments[i])
            _add_explained(A, X, w, lo, hi, cov, link, explained[i])
