"""The fit with no random effects, where the model is ordinary quantile regression.

That fit passes exactly through p rows, so any small variance lowers its likelihood: zero is
always a local maximum, and must be compared with the one that a search finds.
"""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.check_loss import check_loss
from qmixed.estimators.likelihood.laws import loss_units
from qmixed.estimators.likelihood.objective import Objective
from qmixed.estimators.linear_program import solve_quantile


def boundary_may_win(objective: Objective, value: float) -> bool:
    """Tell, without solving it, whether the boundary fit could beat the last point.

    At a stationary point the rows' derivatives are a feasible solution of the linear program's
    dual, so they bound its loss from below. With a scale formula the bound is approximate.
    """
    problem, tau = objective.problem, objective.settings.tau
    weights, inverse = problem.row_weights, objective.rows("inverse")
    n = weights.sum()
    loss = -weights @ (objective.rows("d_r") * objective.rows("r"))
    if not loss > 0:
        return True
    inverse = inverse * loss_units(objective.settings) / objective.units.spread
    bound = weights @ np.log(tau * (1 - tau) * inverse) - n * np.log(loss / n) - n
    return bool(bound + (0.01 if problem.W is None else 0.02) * n > value)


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
        beta, solved = solve_quantile(units.X, units.y, tau, weights * inverse)
        loss = np.maximum(unit * check_loss(units.y - beta @ units.X, tau), 1e-30)
        gamma = units.scale_coefficients(weights @ loss / weights.sum())
        if units.W is not None:
            gamma = _fit_scale(units.W, loss * units.spread, weights, gamma)
        theta[units.fixed], theta[units.scale] = beta, gamma
        inverse = units.inverse_scale(theta) * np.ones(len(weights))
        density = np.log(unit * tau * (1 - tau) * inverse / units.spread) - loss * inverse
        before, value = value, float(weights @ density)
        if units.W is None or value - before < 1e-9:
            return theta, value, solved
    return theta, value, False
