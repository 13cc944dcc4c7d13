"""Monte Carlo EM for a random intercept (Geraci and Bottai, 2007).

The E-step draws exactly from each cluster's posterior. The M-step is a quantile regression over
all draws. It is parameter-expanded: the draws get a slope, and a mean in the cluster-level
columns, which are then folded back. Without that, EM needs thousands of iterations.
"""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from qmixed.arrays import Array
from qmixed.check_loss import check_loss
from qmixed.estimators.independent.linear_program import solve_quantile
from qmixed.estimators.likelihood.laplace_prior import PriorRows
from qmixed.estimators.likelihood.objective import Objective
from qmixed.estimators.likelihood.units import cluster_level_directions
from qmixed.estimators.problem import Estimate, Problem, Settings
from qmixed.estimators.stochastic.runs import regression_start, run_mcem
from qmixed.randomness import stream


def _pieces(r: Array, a: Array, tau: Array, starts: Array) -> tuple[Array, ...]:
    """Return the cluster, ends, intercept and slope of each linear piece of −Σρ(r − av), a > 0."""
    sizes = np.diff(starts)
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    order = np.lexsort([r / a, cluster])
    knots = (r / a)[order]
    owner = np.repeat(np.arange(len(sizes)), sizes + 1)

    def passed(values: Array) -> Array:
        running = np.cumsum(np.insert(values[order], starts[:-1], 0))
        return running - running[starts[:-1] + np.arange(len(sizes))][owner]

    slope = np.add.reduceat(tau * a, starts[:-1])[owner] - passed(a)
    intercept = passed(r) - np.add.reduceat(tau * r, starts[:-1])[owner]
    lo, hi = np.insert(knots, starts[:-1], -np.inf), np.insert(knots, starts[1:], np.inf)
    return owner, lo, hi, intercept, slope


def draw_intercepts(
    random: np.random.Generator, r: Array, a: float, starts: Array, tau: float, robust: bool, m: int
) -> Array:
    """Return (m, M) stratified draws of v ∝ prior(v)·exp{−Σρ(r − av)}, by inverting the CDF."""
    loadings = np.full(len(r), a)
    levels = np.full(len(r), tau)
    if robust:
        prior = PriorRows(starts, 1, tau)
        (r, (loadings,)) = prior.insert(r, loadings)
        levels = prior.tau
        starts = prior.starts
    owner, lo, hi, intercept, slope = _pieces(r, loadings, levels, starts)
    with np.errstate(divide="ignore", invalid="ignore"):
        if robust:
            rate = np.maximum(np.abs(slope), 1e-12)
            near = np.where(slope > 0, hi, lo)
            kept = -np.expm1(-rate * (hi - lo))
            log_mass = intercept + slope * near + np.log(kept / rate)
        else:
            # Mirror pieces right of their centre, so that Φ is always taken in its lower tail.
            side = np.where(lo > slope, -1.0, 1.0)
            top = log_ndtr(np.maximum(side * (lo - slope), side * (hi - slope)))
            kept = -np.expm1(log_ndtr(np.minimum(side * (lo - slope), side * (hi - slope))) - top)
            log_mass = intercept + slope**2 / 2 + top + np.log(kept)
    M = len(starts) - 1
    firsts = starts[:-1] + np.arange(M)
    mass = np.exp(log_mass - np.maximum.reduceat(log_mass, firsts)[owner])
    mass /= np.add.reduceat(mass, firsts)[owner]
    running = np.cumsum(mass)
    targets = np.arange(M) + (np.arange(m)[:, None] + random.random((m, M))) / m
    k = np.clip(np.searchsorted(running, targets), firsts, firsts + np.diff(starts))
    share = np.clip((running[k] - targets) / np.maximum(mass[k], 1e-300), 1e-12, 1 - 1e-12)
    if robust:
        inwards = -np.log1p(-np.where(slope[k] > 0, share, 1 - share) * kept[k]) / rate[k]
        return near[k] + np.where(slope[k] > 0, -inwards, inwards)
    share = np.where(side[k] > 0, share, 1 - share)
    return slope[k] + side[k] * ndtri_exp(top[k] + np.log1p(-share * kept[k]))


def fit_mcem(problem: Problem, settings: Settings) -> Estimate:
    objective = Objective(problem, settings)
    tau = settings.tau
    units = objective.units
    robust = settings.effects == "robust"
    random = stream(settings.seed, "mcem")
    directions, between = cluster_level_directions(problem)

    def update(theta: Array, m: int) -> Array:
        beta = theta[units.fixed]
        sd = abs(theta[units.random].item())
        inverse = units.inverse_scale(theta)
        r = (units.y - beta @ units.X) * inverse
        v = draw_intercepts(random, r, max(sd * inverse, 1e-8), problem.starts, tau, robust, m)
        X = np.vstack([np.tile(units.X, m), np.repeat(v, problem.sizes, axis=1).ravel()])
        y = np.tile(units.y, m)
        weights = np.tile(problem.row_weights, m)
        expanded = solve_quantile(X, y, tau, weights, guess=np.append(beta, sd))[0]
        slope = expanded[units.random].item()  # of the draws
        sigma = np.average(check_loss(y - expanded @ X, tau), weights=weights)
        shares = problem.weights / problem.weights.sum()
        if robust:
            centre = solve_quantile(np.tile(between, m), v.ravel(), 0.5, np.tile(shares, m))[0]
            size = np.sqrt(2) * np.abs(v - centre @ between).mean(axis=0) @ shares
        else:
            centre = np.linalg.solve((between * shares) @ between.T, between @ (shares * v.mean(0)))
            size = np.sqrt(np.mean((v - centre @ between) ** 2, axis=0) @ shares)
        beta = expanded[units.fixed] + slope * directions @ centre
        return np.concatenate([beta, [abs(slope) * size], units.scale_coefficients(sigma)])

    return run_mcem(objective, objective.theta(regression_start(problem, settings)), update)
