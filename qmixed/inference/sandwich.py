"""Sandwich and information standard errors for models with random effects."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.likelihood.degeneracy import is_without_effects
from qmixed.estimators.likelihood.laws import has_kinks
from qmixed.estimators.likelihood.objective import Objective
from qmixed.estimators.likelihood.skewed import to_kappa
from qmixed.estimators.likelihood.units import cluster_level_directions
from qmixed.estimators.problem import Parameters, Problem, Settings
from qmixed.estimators.table import ESTIMATORS
from qmixed.exceptions import DataError
from qmixed.inference.crossed import CrossedScores
from qmixed.inference.hessian import curvature
from qmixed.inference.row_errors import kernel_errors
from qmixed.inference.uncertainty import Uncertainty, critical_value, excess, stable_inverse

MOST_INFLATION = 1.5


def cluster_count(problem: Problem) -> float:
    return float(problem.weights.sum()) if problem.counts_clusters else problem.n_clusters


def residual_df(problem: Problem) -> float:
    """Return the clusters less the cluster-level coefficients, and one for all the others.

    Terms that vary within clusters draw on the rows, so they cannot use up the clusters.
    """
    if problem.crossed:
        return min(factor.n_levels for factor in problem.factors) - 1.0
    spent = min(len(problem.X), cluster_level_directions(problem)[0].shape[1] + 1)
    return max(cluster_count(problem) - spent, 1.0)


def to_user_units(objective: Objective, theta: Array) -> Array:
    """Return the derivative of Parameters.flat() with respect to θ."""
    units, point = objective.units, objective.parameters(theta)
    jacobian = np.zeros((len(point.flat()), len(theta)))
    jacobian[units.fixed, units.fixed] = units.spread * units.X_map
    roots, first = units.user_roots(theta), units.fixed.stop
    last = first + sum(cov.size for cov in point.cov)
    for k in range(units.random.start, units.random.stop):
        moves = units.user_roots(np.eye(1, len(theta), k)[0])
        halves = [move @ root.mT for move, root in zip(moves, roots, strict=True)]
        jacobian[first:last, k] = np.concatenate([(half + half.mT).ravel() for half in halves])
    jacobian[last : last + len(point.gamma), units.scale] = units.W_map
    for rho in point.correlation:
        jacobian[-1, -1] = (rho - objective.lowest) * (1 - rho) / (1 - objective.lowest)
    if objective.skewed:
        jacobian[-1, -1] = (to_kappa(theta[-1] + 1e-6) - point.skew[0]) / 1e-6
    return jacobian


def _empirical_information(influence: Array) -> Array:
    """Invert the scores' outer product: equation 19 of Galarza et al. (2017)."""
    if influence.shape[1] <= len(influence):
        raise DataError(
            f"The empirical information needs more clusters than the {len(influence)} parameters. "
            "Use with_se('sandwich')."
        )
    return stable_inverse(influence @ influence.T)[0]


def tail_factor(problem: Problem, tau: float, parameters: int) -> float:
    """Allow for fitting to the few rows beyond an outer quantile: 4τ(1 − τ)n act as n do at ½."""
    return 1 + parameters / problem.effective_rows * (1 / (4 * tau * (1 - tau)) - 1)


def floor_share(problem: Problem, df: float) -> float:
    """Return the multiple of the inverse information below which no sandwich may fall.

    That floor is not estimated from the clusters, so it needs no t: its interval is normal.
    """
    roots = problem.weight_roots
    share = (critical_value(0.05, np.inf) / critical_value(0.05, df)) ** 2
    return share * float(roots @ roots / problem.weights.sum())


def smoothing_covariance(objective: Objective, bread: Array) -> Array | float:
    """Return what the penalties' bias adds to the covariance of θ, on average over their prior."""
    if objective.ridge is None:
        return 0.0
    fixed = bread[objective.units.fixed]
    return fixed.T @ objective.units.standard_matrix(objective.smoothing.prior) @ fixed


def _steadied(hessian: Array, outer: Array, random: slice) -> Array:
    """Invert with the variances' curvature at least that of their scores."""
    raised = hessian.copy()
    raised[random, random] += excess(outer[random, random], hessian[random, random])
    return stable_inverse(raised)[0]


def _cluster_sandwich(
    objective: Objective, hessian: Array, scores: Array, df: float
) -> tuple[Array, Array]:
    """Return the covariance and the clusters' influence, from centred and weighted scores."""
    problem, units, fixed = objective.problem, objective.units, objective.units.fixed
    count = cluster_count(problem)
    bread, steady = stable_inverse(hessian)[0], _steadied(hessian, scores @ scores.T, units.random)
    scores = scores * np.sqrt(count / min(df, count))
    plain, influence = bread @ scores, steady @ scores
    cov = plain @ plain.T
    # Near a zero variance the likelihood is almost flat, and dividing by that can turn chance
    # cross-derivatives into errors of β many times too large.
    ceiling = MOST_INFLATION**2 * influence[fixed] @ influence[fixed].T
    cov[fixed, fixed] -= excess(cov[fixed, fixed], ceiling)
    cov *= tail_factor(problem, objective.settings.tau, len(hessian))
    floor = steady * floor_share(problem, df)
    for block in (fixed, units.scale):
        cov[block, block] += excess(floor[block, block], cov[block, block])
    return cov, influence


def likelihood_errors(
    problem: Problem, settings: Settings, parameters: Parameters, kind: str
) -> Uncertainty:
    """Return H⁻¹JH⁻¹ with its corrections, or H⁻¹ for "information"."""
    if not problem.counts_clusters:
        problem = problem.reweighted(problem.weights / problem.weights.mean())
    df = np.inf if problem.known_sd is not None and kind == "information" else residual_df(problem)
    if has_kinks(settings) and is_without_effects(problem, parameters):
        return replace(kernel_errors(problem, settings, parameters, df), kind=kind)
    objective = Objective(problem, settings)
    units, theta, roots = objective.units, objective.theta(parameters), problem.weight_roots
    objective(theta, 1e-4 / np.sqrt(problem.n_rows))
    if problem.crossed:
        crossed = CrossedScores(objective)
    else:
        scores = objective.scores()
        spread = np.hstack(objective.each(lambda c: c.problem.cluster_sums(c.X * c.d_scale)))
    hessian, coupling = curvature(objective, theta, secant=kind == "sandwich")
    if settings.errors == settings.effects == "normal":
        # These terms have expectation zero, and nlme and metafor leave them out.
        hessian[units.fixed, units.fixed.stop :] = hessian[units.fixed.stop :, units.fixed] = 0
    bread = stable_inverse(hessian)[0]
    if problem.crossed:
        cov = bread + bread @ crossed.extra_meat(hessian) @ bread
        influence, spread = bread[:, units.fixed] @ crossed.influence(), crossed.spread
        description = "information plus multiway cluster sandwich"
    else:
        spread = (spread - coupling @ bread @ scores) * roots
        scores = problem.centred(scores) * roots
        cov, influence = _cluster_sandwich(objective, hessian, scores, df)
        description = "cluster sandwich, corrected for small samples"
    cov = cov + smoothing_covariance(objective, bread)
    if kind == "information" and ESTIMATORS[settings.estimator].empirical_information:
        cov, description = _empirical_information(scores), "from the empirical information"
    elif kind == "information":
        cov = bread * (roots @ roots / problem.weights.sum())
        description = "from the information matrix"
    jacobian = to_user_units(objective, theta)
    return Uncertainty(
        kind, description, df, jacobian @ cov @ jacobian.T, (jacobian[units.fixed] @ influence).T,
        np.linalg.solve(units.X_map.T, spread).T,
    )  # fmt: skip
