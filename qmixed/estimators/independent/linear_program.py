"""Quantile regression as a linear program.

A primal–dual interior-point method with Mehrotra's correction, and the preprocessing of Portnoy
and Koenker (1997). SciPy's general solvers ignore the problem's shape, and take minutes where
this takes a fraction of a second.
"""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.check_loss import check_loss
from qmixed.covariance import column_sizes, upper_factor
from qmixed.estimators.problem import Problem
from qmixed.randomness import stream

# Problems with fewer rows are solved whole.
SMALL = 3000


def _step_length(*ratios: Array) -> float:
    """Return the longest step up to 1 that keeps variables positive, given step/value ratios."""
    worst = -min(float(ratio.min()) for ratio in ratios)
    return 1.0 if worst < 0.9995 else 0.9995 / worst


def _inverse(gram: Array) -> Array:
    values, vectors = np.linalg.eigh(gram)
    return (vectors / np.maximum(values, 1e-15 * values[-1] + 1e-300)) @ vectors.T


def _interior_point(
    X: Array, y: Array, tau: float, penalty: Array | None = None
) -> tuple[Array, bool]:
    """Maximise y'a subject to Xa = (1 − τ)X1 and 0 ≤ a ≤ 1; the multipliers are β.

    A penalty ½β'Pβ adds Pβ to the right side, and makes the program quadratic.
    """
    n = len(y)
    P = np.zeros((len(X), len(X))) if penalty is None else penalty
    beta = _inverse(X @ X.T + P * np.abs(y).mean()) @ (X @ y)
    r = y - beta @ X
    size = np.abs(r).sum()
    if size <= 1e-14 * np.abs(y).sum():
        return beta, True
    a = np.full(n, 1 - tau)
    s = np.full(n, tau)
    above = np.maximum(r, 0) + 0.1 * size / n
    below = np.maximum(-r, 0) + 0.1 * size / n
    for _ in range(200):
        gap = a @ below + s @ above
        if gap < 1e-13 * size * min(tau, 1 - tau):
            break
        below_ratio = below / a
        above_ratio = above / s
        weight = 1 / (below_ratio + above_ratio)
        weighted = X * weight
        inverse = _inverse(weighted @ X.T + P)
        drift = X @ (a - (1 - tau)) - P @ beta
        aim_below = -below
        aim_above = -above
        for corrected in (False, True):
            pull = aim_below - aim_above
            d_beta = inverse @ (weighted @ pull + drift)
            d_a = weight * (pull - d_beta @ X)
            d_below = aim_below - below_ratio * d_a
            d_above = aim_above + above_ratio * d_a
            primal = _step_length(d_a / a, -d_a / s)
            dual = _step_length(d_below / below, d_above / above)
            if penalty is not None:
                primal = dual = min(primal, dual)
            if not corrected:
                reached = (a + primal * d_a) @ (below + dual * d_below)
                reached += (s - primal * d_a) @ (above + dual * d_above)
                barrier = (reached / gap) ** 3 * gap / (2 * n)
                aim_below = (barrier - d_a * d_below) / a - below
                aim_above = (barrier + d_a * d_above) / s - above
        a = a + primal * d_a
        s = s - primal * d_a
        beta = beta + dual * d_beta
        below = below + dual * d_below
        above = above + dual * d_above
    return beta, bool(gap < 1e-8 * size)


def _vertex(X: Array, y: Array, tau: float, beta: Array) -> Array:
    """Return the exact fit through the p nearest rows, if it is at least as good."""
    r = y - beta @ X
    basis = np.argpartition(np.abs(r), len(X) - 1)[: len(X)]
    exact = beta + np.linalg.lstsq(X[:, basis].T, r[basis])[0]
    loss = check_loss(r, tau).sum()
    return exact if check_loss(y - exact @ X, tau).sum() <= loss * (1 + 1e-15) else beta


def _solve(X: Array, y: Array, tau: float, guess: Array | None) -> tuple[Array, bool]:
    """Solve with the rows far above and far below a guess pooled into one row each."""
    p, n = X.shape
    band = int((n * p) ** (2 / 3) if guess is None else 4 * np.sqrt(n * p))
    if n > SMALL and guess is None and 3 * band < n:
        sample = stream(0, "subsample").choice(n, band, replace=False)
        guess = _interior_point(X[:, sample], y[sample], tau)[0]
    while n > SMALL and guess is not None and 3 * band < n:
        distance = (y - guess @ X) / np.maximum(np.sqrt(np.einsum("kj,kj->j", X, X)), 1e-300)
        side = np.sign(distance)
        side[np.argpartition(np.abs(distance), band)[:band]] = 0
        for _ in range(4):
            kept = side == 0
            pools = np.array([side > 0, side < 0], dtype=float)
            X_small = np.hstack([X[:, kept], X @ pools.T])
            y_small = np.concatenate([y[kept], pools @ y])
            shift, solved = _interior_point(X_small, y_small - guess @ X_small, tau)
            wrong = side * (y - (guess + shift) @ X) < 0
            if solved and not wrong.any():
                return guess + shift, True
            if wrong.sum() > band / 2:
                break
            side[wrong] = 0
        band *= 3
    return _interior_point(X, y, tau)


def solve_quantile(
    X: Array,
    y: Array,
    tau: float,
    weights: Array | None = None,
    guess: Array | None = None,
    penalty: Array | None = None,
    vertex: bool = True,
) -> tuple[Array, bool]:
    """Minimise Σ w ρ(y − X'β) + ½β'Pβ for X (p, n); return β and whether it is optimal."""
    if len(X) == 0:
        return np.zeros(0), True
    if weights is not None:
        X = X * (weights / weights.mean())
        y = y * (weights / weights.mean())
    values, vectors = np.linalg.eigh(X @ X.T / len(y))
    if values[0] < 1e-6 * values[-1]:
        # Columns of one size, so that the cut-off drops none for its unit.
        size = column_sizes(X)[:, None]
        to_user = np.linalg.pinv(upper_factor((X / size).T), rcond=1e-15) * np.sqrt(len(y)) / size
    else:
        to_user = vectors / np.sqrt(values)
    fitted = None if guess is None else guess @ X
    X = to_user.T @ X
    if penalty is not None:
        unit = 1.0 if weights is None else weights.mean()
        beta, solved = _interior_point(X, y, tau, to_user.T @ penalty @ to_user / unit)
        return to_user @ beta, solved
    beta, solved = _solve(X, y, tau, None if fitted is None else X @ fitted / len(y))
    return to_user @ (_vertex(X, y, tau, beta) if vertex else beta), solved


def free_directions(X: Array, y: Array, tau: float, weights: Array) -> Array:
    """Return the directions (p, k) in which β can move without raising the loss.

    The interior path ends in the middle of the solutions, on only the rows that all of them share.
    """
    r = np.abs(y - solve_quantile(X, y, tau, weights, vertex=False)[0] @ X)
    shared = X[:, r <= 1e-6 * r.mean()]
    values, vectors = np.linalg.eigh(shared @ shared.T)
    return vectors[:, values <= 1e-9 * max(values[-1], 1)]


def mean_loss(problem: Problem, beta: Array, tau: float) -> float:
    """Return the mean check loss, which is the maximum-likelihood σ without random effects."""
    loss = check_loss(problem.y - problem.rows.within_limits(beta @ problem.X), tau)
    return max(float(np.average(loss, weights=problem.row_weights)), 1e-300)


def quantile_fit(problem: Problem, tau: float) -> tuple[Array, float]:
    """Return β and σ of the model without its random effects."""
    beta = solve_quantile(problem.X, problem.y, tau, problem.row_weights)[0]
    return beta, mean_loss(problem, beta, tau)
