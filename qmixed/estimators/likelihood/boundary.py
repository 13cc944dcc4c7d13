"""The fit with no random effects, where the model is ordinary quantile regression.

That fit passes exactly through p rows, so any small variance lowers its likelihood: zero is
always a local maximum, and must be compared with the one that a search finds.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from qmixed.arrays import Array
from qmixed.check_loss import check_loss
from qmixed.estimators.independent.linear_program import solve_quantile
from qmixed.estimators.likelihood.laws import loss_units
from qmixed.estimators.likelihood.objective import Objective
from qmixed.parallel import map_threads

STAGES = 12


def _least_losses(X: Array, r: Array, weights: Array, tau: float) -> Iterator[float]:
    """Bound min Σ w ρ(r − X'β) from below, ever more closely, by points of the program's dual.

    Those are any ψ in [τ − 1, τ] with Xwψ = 0. A Newton step on a smoothed loss gives one.
    """
    weighted = X * weights
    place = int(tau * len(r))
    centred = r - np.partition(r, place)[place]
    # More rows bear a narrower first width, which spares stages.
    h = min(0.5, 1.5 * len(r) ** -0.25) * np.abs(centred).sum() / len(r)
    odds = math.log((1 - tau) / tau)
    for _ in range(STAGES):
        above = 1 / (1 + np.exp(-odds - centred / h))  # NumPy's exp is vectorised; expit is not
        slope = above * (1 - above) + 1e-9
        psi = above - (1 - tau)
        curvature = (weighted * slope) @ X.T
        curvature.flat[:: len(X) + 1] += 1e-12 * curvature.trace()  # A chunk may lack a level.
        _, step, failed = lapack.dposv(curvature, weighted @ psi)
        if failed:  # Then ψ is no point of the dual, and no loss is below zero.
            yield 0.0
            continue
        move = step @ X
        psi -= slope * move
        yield float((weights * psi) @ r / max(psi.max() / tau, psi.min() / (tau - 1), 1e-300))
        reach = np.abs(move).max()  # in widths; beyond one, the step is not to be trusted
        centred -= move * (h / max(reach / 2, 1))
        h /= 1 + (reach < 1.5)


def boundary_may_win(objective: Objective, theta: Array, value: float) -> bool:
    """Tell, without solving it, whether the boundary fit could beat a point.

    With a scale formula the bound holds for the point's relative scales only, so it has a margin.
    """
    units = objective.units
    tau = objective.settings.tau
    n = 0.0
    extra = 0.0
    bounds = []
    for block in (chunk.block for chunk in objective.chunks):
        weights = block.row_weights
        r = block.y - theta[units.fixed] @ block.X
        n += block.total_weight
        if units.W is not None:
            inverse = units.inverse_scale(theta, block.rows)
            extra = extra + float(weights @ (np.log(inverse) + 0.05))
            weights = weights * inverse
        bounds.append(_least_losses(block.X, r, weights, tau))
    for _ in range(STAGES):
        # The chunks' least losses sum to no more than the whole's.
        loss = sum(map_threads(next, bounds, objective.threads))
        if (
            loss > 0
            and n * np.log(tau * (1 - tau) * n / (loss * units.spread)) - n + extra <= value
        ):
            return False
    return True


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
    units = objective.units
    tau = objective.settings.tau
    weights = objective.problem.row_weights
    unit = loss_units(objective.settings)
    theta = np.zeros(size)
    value = -np.inf
    inverse = np.ones(len(weights))
    for _ in range(50):
        if objective.ridge is None:
            beta, solved = solve_quantile(units.X, units.y, tau, weights * inverse)
        else:  # The penalty is measured from the user's zero.
            zero = -units.centre / units.spread
            y = units.y - zero @ units.X
            penalty = objective.ridge
            beta, solved = solve_quantile(units.X, y, tau, weights * inverse, penalty=penalty)
            beta += zero
        loss = np.maximum(unit * check_loss(units.y - beta @ units.X, tau), 1e-30)
        gamma = units.scale_coefficients(weights @ loss / weights.sum())
        if units.W is not None:
            gamma = _fit_scale(units.W, loss * units.spread, weights, gamma)
        theta[units.fixed] = beta
        theta[units.scale] = gamma
        inverse = units.inverse_scale(theta) * np.ones(len(weights))
        density = np.log(unit * tau * (1 - tau) * inverse / units.spread) - loss * inverse
        before = value
        value = float(weights @ density) - objective.penalty(theta)[0]
        if (units.W is None and objective.ridge is None) or value - before < 1e-9:
            return theta, value, solved
    return theta, value, False
