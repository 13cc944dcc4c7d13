"""Degrees of freedom by the level at which a term varies."""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.codes import level_sums
from qmixed.covariance import whiten
from qmixed.estimators.likelihood.units import cluster_level_directions, standard_units
from qmixed.estimators.problem import Problem
from qmixed.inference.core.uncertainty import Levels

# With fewer top-level clusters, a sandwich over them alone is too noisy for terms that vary within.
ENOUGH_CLUSTERS = 25


def is_by_level(problem: Problem) -> bool:
    """Tell whether errors are built up from the factors' levels, not from independent clusters."""
    few = len(problem.factors) > 1 and problem.n_clusters < ENOUGH_CLUSTERS
    return problem.crossed or (few and bool((problem.weights == 1).all()))


def cluster_count(problem: Problem) -> float:
    return float(problem.weights.sum()) if problem.counts_clusters else problem.n_clusters


def _left_by(levels: float, constant: int, p: int) -> float:
    """Terms that vary within clusters draw on the rows, so together they use up only one."""
    return max(levels - min(p, constant + 1), 1.0)


def residual_df(problem: Problem) -> float:
    """Return the degrees of freedom of the highest level."""
    if problem.crossed:
        return min(factor.n_levels for factor in problem.factors) - 1.0
    constant = cluster_level_directions(problem)[0].shape[1]
    return _left_by(cluster_count(problem), constant, len(problem.X))


def absorbed_directions(X: Array, codes: Array, Z: Array) -> tuple[Array, Array]:
    """Split orthonormal columns into what a factor's effects can mimic, and the rest."""
    Z = whiten(Z).T @ Z
    cross = np.stack([level_sums(codes, X * z) for z in Z], axis=1)
    solved = np.linalg.pinv(level_sums(codes, Z[:, None] * Z), 1e-10, hermitian=True) @ cross
    shares, vectors = np.linalg.eigh(np.tensordot(cross, solved, ((0, 1), (0, 1))) / len(codes))
    return vectors[:, shares > 1 - 1e-7], vectors[:, shares <= 1 - 1e-7]


def constant_terms(problem: Problem, codes: Array) -> int:
    """Count the fixed effects that do not vary within a factor's levels."""
    X = standard_units(problem).X
    ones = np.ones((1, problem.n_rows))
    return int(absorbed_directions(X, codes, ones)[0].shape[1])


def level_df(problem: Problem, codes: Array) -> float:
    """Return what the fixed effects leave of a factor's levels."""
    return _left_by(int(codes.max()) + 1, constant_terms(problem, codes), len(problem.X))


def factor_df(problem: Problem) -> Array:
    left = [level_df(problem, factor.codes) for factor in problem.factors]
    return np.maximum(left, residual_df(problem))


def describe_levels(problem: Problem, df: Array, shares: Array | None = None) -> Levels:
    """``shares`` holds each factor's part of β's covariance in standard units, if it has one."""
    units = standard_units(problem)
    to_user = units.spread * units.X_map
    spans = [to_user @ absorbed_directions(units.X, f.codes, f.Z)[0] for f in problem.factors]
    shares = np.zeros((len(df), *to_user.shape)) if shares is None else to_user @ shares @ to_user.T
    return Levels(df, np.array([span @ span.T for span in spans]), to_user @ to_user.T, shares)
