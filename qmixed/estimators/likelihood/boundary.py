"""The fit with no random effects, where the model is ordinary quantile regression.

That fit passes exactly through p rows, so any small variance lowers its likelihood: zero is
always a local maximum, and must be compared with the one that a search finds.
"""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.check_loss import check_loss
from qmixed.estimators.independent.linear_program import solve_quantile
from qmixed.estimators.likelihood.laws import loss_units
from qmixed.estimators.likelihood.objective import Chunk, Objective


def _least_loss(X: Array, r: Array, weights: Array, tau: float) -> float:
    """Bound min Σ w ρ(r − X'β) from below, by a feasible point of the linear program's dual.

    That is any ψ in [τ − 1, τ] with Xwψ = 0. The signs of the residuals nearly are one.
    """
    weighted, place = X * weights, int(tau * len(r))
    inverse = np.linalg.pinv(weighted @ X.T, hermitian=True)
    psi = tau - (r < np.partition(r, place)[place])
    for _ in range(3):
        psi = np.minimum(np.maximum(psi, tau - 1), tau)
        psi -= (inverse @ (weighted @ psi)) @ X
    return float((weights * psi) @ r / max(psi.max() / tau, psi.min() / (tau - 1), 1e-300))


def boundary_may_win(objective: Objective, theta: Array, value: float) -> bool:
    """Tell, without solving it, whether the boundary fit could beat a point.

    With a scale formula the bound holds for the point's relative scales only, so it has a margin.
    """
    units, tau = objective.units, objective.settings.tau

    def sums(chunk: Chunk) -> tuple[float, float, float]:
        # The chunks' least losses sum to no more than the whole's.
        weights, r = chunk.problem.row_weights, chunk.y - theta[units.fixed] @ chunk.X
        if units.W is None:
            return weights.sum(), _least_loss(chunk.X, r, weights, tau), 0.0
        inverse = units.inverse_scale(theta, chunk.rows)
        loss = _least_loss(chunk.X, r, weights * inverse, tau)
        return weights.sum(), loss, float(weights @ (np.log(inverse) + 0.05))

    n, loss, extra = map(sum, zip(*objective.each(sums), strict=True))
    return (
        not loss > 0 or n * np.log(tau * (1 - tau) * n / (loss * units.spread)) - n + extra > value
    )


def _fit_scale(W: Array, loss: Array, weights: Array, gamma: Array) -> Array:
    """Maximise Σ(−log σ − loss/σ) over log σ = γ'W by Fisher scoring."""
    inverse = np.linalg.inv((W * weights) @ W.T)
    for _ in range(200):
        step = inverse @ (W @ (weights * (loss * np.exp(-gamma @ W) - 1)))
        gamma = gamma + step / max(1.0, np.abs(step @ W).max())
        if np.abs(step).max() < 1e-10:
            break
    return gamma


def fit_boundary(objective: Objective, size: int) -> tuple[Array, float, bool]:
    """Return θ, the log-likelihood and whether the fit converged."""
    units, tau = objective.units, objective.settings.tau
    weights, unit = objective.problem.row_weights, loss_units(objective.settings)
    theta, value, inverse = np.zeros(size), -np.inf, np.ones(len(weights))
    for _ in range(50):
        if objective.ridge is None:
            beta, solved = solve_quantile(units.X, units.y, tau, weights * inverse)
        else:  # The penalty is measured from the user's zero.
            zero = -units.centre / units.spread
            y, penalty = units.y - zero @ units.X, objective.ridge
            beta, solved = solve_quantile(units.X, y, tau, weights * inverse, penalty=penalty)
            beta += zero
        loss = np.maximum(unit * check_loss(units.y - beta @ units.X, tau), 1e-30)
        gamma = units.scale_coefficients(weights @ loss / weights.sum())
        if units.W is not None:
            gamma = _fit_scale(units.W, loss * units.spread, weights, gamma)
        theta[units.fixed], theta[units.scale] = beta, gamma
        inverse = units.inverse_scale(theta) * np.ones(len(weights))
        density = np.log(unit * tau * (1 - tau) * inverse / units.spread) - loss * inverse
        before, value = value, float(weights @ density) - objective.penalty(theta)[0]
        if (units.W is None and objective.ridge is None) or value - before < 1e-9:
            return theta, value, solved
    return theta, value, False
