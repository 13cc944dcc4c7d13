"""Sandwich and information standard errors for models with random effects.

The sandwich H⁻¹JH⁻¹ has three corrections for small samples.

- H is the curvature with each row blurred by the error of a fitted value; see `blur.py`.
- J is multiplied by the clusters over their degrees of freedom.
- No error falls below the information's, since a few clusters can agree by chance.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from qmixed.arrays import Array
from qmixed.estimators.likelihood.degeneracy import is_without_effects
from qmixed.estimators.likelihood.laws import has_kinks
from qmixed.estimators.likelihood.objective import Objective
from qmixed.estimators.problem import Parameters, Problem, Settings, beta_place
from qmixed.estimators.registry import ESTIMATORS
from qmixed.exceptions import DataError
from qmixed.inference.core.degrees_of_freedom import cluster_count, is_by_level, residual_df
from qmixed.inference.core.uncertainty import (
    Uncertainty,
    critical_value,
    excess,
    stable_inverse,
)
from qmixed.inference.standard_errors.blur import blurred_curvature
from qmixed.inference.standard_errors.hessian import differences, fine_tolerance, spread_scores_of
from qmixed.inference.standard_errors.independent import kernel_errors
from qmixed.inference.standard_errors.level_scores import LevelScores

# An error this many times what the clusters themselves show is the model's, not the data's.
# The bootstrap's can be two thirds of the clusters' own, and then is a third of ours.
DOUBT = 2.0


def to_user_units(objective: Objective, theta: Array) -> Array:
    """Return the derivative of Parameters.flat() with respect to θ."""
    units = objective.units
    point = objective.parameters(theta)
    jacobian = np.zeros((len(point.flat()), len(theta)))
    jacobian[units.fixed, units.fixed] = units.spread * units.X_map
    roots = units.user_roots(theta)
    places = point.places
    for k in range(units.random.start, units.random.stop):
        moves = units.user_roots(np.eye(1, len(theta), k)[0])
        halves = [move @ root.mT for move, root in zip(moves, roots, strict=True)]
        jacobian[places.cov, k] = np.concatenate([(half + half.mT).ravel() for half in halves])
    jacobian[places.gamma, units.scale] = units.W_map
    for k in range(units.size, len(theta)):  # Whatever the laws add.
        step = 1e-6 * np.eye(1, len(theta), k)[0]
        up, down = (objective.parameters(theta + move).flat() for move in (step, -step))
        jacobian[:, k] = (up - down) / 2e-6
    return jacobian


def _empirical_information(influence: Array) -> Array:
    """Invert the scores' outer product: equation 19 of Galarza et al. (2017)."""
    if influence.shape[1] <= len(influence):
        raise DataError(
            f"The empirical information needs more clusters than the {len(influence)} parameters. "
            "Use with_se('sandwich')."
        )
    return stable_inverse(influence @ influence.T)[0]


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
    return fixed.T @ objective.units.standard_matrix(objective.settings.smoothing[0].prior) @ fixed


def floor_of(objective: Objective, hessian: Array, df: float) -> Array:
    """Return the least covariance of β and of the scale coefficients: each with the rest known."""
    floor = np.zeros_like(hessian)
    for block in (objective.units.fixed, objective.units.scale):
        floor[block, block] = stable_inverse(hessian[block, block])[0]
    return floor * floor_share(objective.problem, df)


def _cluster_sandwich(
    objective: Objective, hessian: Array, bread: Array, scores: Array, df: float
) -> tuple[Array, Array]:
    """Return (M/df)·H⁻¹(Σ gg')H⁻¹ over its floor, and the clusters' influence H⁻¹g."""
    units = objective.units
    count = cluster_count(objective.problem)
    influence = bread @ scores * np.sqrt(count / min(df, count))
    cov = influence @ influence.T
    floor = floor_of(objective, hessian, df)
    for block in (units.fixed, units.scale):
        cov[block, block] += excess(floor[block, block], cov[block, block])
    return cov, influence


def unsupported(cov: Array, influence: Array, df: float) -> list[int]:
    """Return the coefficients whose error far exceeds the clusters' own, and not by chance."""
    if df < 5:  # The clusters' own then says nothing.
        return []
    of_clusters = np.sum(influence**2, axis=0)
    share = min(DOUBT**-2, chdtri(df, 0.999) / df)
    return np.flatnonzero(
        of_clusters < share * cov.diagonal()[beta_place(len(of_clusters))]
    ).tolist()


def likelihood_errors(
    problem: Problem, settings: Settings, parameters: Parameters, kind: str
) -> Uncertainty:
    """Return the corrected sandwich, or H⁻¹ for "information"."""
    df = np.inf if problem.known_sd is not None and kind == "information" else residual_df(problem)
    if has_kinks(settings) and is_without_effects(problem, parameters):
        return replace(kernel_errors(problem, settings, parameters, df), kind=kind)
    blurs = kind == "sandwich" and settings.errors == "asymmetric" and settings.effects != "skewed"
    objective = Objective(
        problem, replace(settings, closed_form=settings.closed_form and not blurs)
    )
    units = objective.units
    theta = objective.theta(parameters)
    roots = problem.weight_roots
    # Differences need far more digits than scores, but by level they are all taken under the blur.
    by_level = is_by_level(problem)
    at = objective.at(theta, 1e-3 if by_level and blurs else fine_tolerance(problem))
    scores = at.scores
    if by_level:
        pieces = LevelScores(at)
    else:
        spread = spread_scores_of(at)
    if blurs:
        hessian, coupling, raised = blurred_curvature(at, df)
    else:
        hessian, coupling = differences(at)
        raised = np.ones(1)
    if settings.errors == settings.effects == "normal":
        # These terms have expectation zero, and nlme and metafor leave them out.
        hessian[units.fixed, units.not_fixed] = hessian[units.not_fixed, units.fixed] = 0
    bread = stable_inverse(hessian)[0]
    if by_level:
        cov = bread + bread @ pieces.extra_meat(hessian) @ bread
        influence = bread[:, units.fixed] @ pieces.influence()
        spread = pieces.spread
        description = "information plus multiway cluster sandwich"
    else:
        spread = (spread - coupling @ bread @ scores) * roots
        scores = problem.centred(scores) * roots
        cov, influence = _cluster_sandwich(objective, hessian, bread, scores, df)
        description = "cluster sandwich, corrected for small samples"
    cov = cov + smoothing_covariance(objective, bread)
    if kind == "information" and ESTIMATORS[settings.estimator].empirical_information:
        cov = _empirical_information(scores)
        description = "from the empirical information"
    elif kind == "information":
        cov = bread * (roots @ roots / problem.weights.sum())
        description = "from the information matrix"
    jacobian = to_user_units(objective, theta)
    cov = jacobian @ cov @ jacobian.T
    influence = (jacobian[units.fixed] @ influence).T
    plain = (jacobian[units.fixed] @ bread @ scores).T if by_level else influence
    testable = kind == "sandwich" and not problem.crossed
    doubt = {*unsupported(cov, plain, df), *np.flatnonzero(raised > 4).tolist()}
    return Uncertainty(
        kind,
        description,
        df,
        cov,
        influence,
        np.linalg.solve(units.X_map.T, spread).T,
        levels=pieces.levels(bread) if by_level else None,
        doubt=sorted(doubt) if testable else [],
    )
