"""A first point, from a few steps of a normal mixed model on clipped residuals."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from qmixed.arrays import Array
from qmixed.check_loss import check_loss
from qmixed.codes import level_sums
from qmixed.estimators.likelihood.objective import Objective
from qmixed.estimators.likelihood.units import Units

# Later levels add little to a starting value.
MOST_LEVELS = 2000
EM_STEPS = 3
FIRST_NOISE = 0.05  # the errors' share of the variance, before those steps
_CHEQUER = np.array([[1.0, -1.0], [-1.0, 1.0]])


def _inverses(matrices: Array) -> Array:
    """Invert symmetric matrices; the usual size has a formula, which is quicker than a call."""
    if matrices.shape[-1] != 2:
        return np.linalg.inv(matrices)
    determinants = matrices[..., :1, :1] * matrices[..., 1:, 1:] - matrices[..., :1, 1:] ** 2
    return matrices[..., ::-1, ::-1] * _CHEQUER / determinants


def _noise(total: float, explained: float, used: float, n: int) -> float:
    """Return the error variance, from sums of squares and the degrees of freedom ``used``."""
    return max((total - explained) / max(n - used, 0.1 * n), 1e-8 * total / n)


def _normal_effect(codes: Array, z: Array, r: Array) -> tuple[Array, Array, float]:
    """Do as `_normal_effects` for one column, in a third of the time that matrices take."""
    gram = np.bincount(codes, z * z)
    b = np.bincount(codes, z * r)
    total = float(r.dot(r)) + 1e-12
    variance = total / len(r)
    noise = FIRST_NOISE * variance
    for _ in range(EM_STEPS):
        spread = 1 / (gram + noise / variance)
        mean = spread * b
        variance = float(mean.dot(mean) + noise * spread.sum()) / len(b)
        noise = _noise(total, float(mean.dot(2 * b - gram * mean)), float(spread.dot(gram)), len(r))
    return np.array([[variance]]), mean[:, None], noise


def _normal_effects(codes: Array, Z: Array, r: Array) -> tuple[Array, Array, float]:
    """Return the effects' covariance and means (levels, q), and the error variance."""
    if len(Z) == 1:
        return _normal_effect(codes, Z[0], r)
    gram = level_sums(codes, Z[:, None] * Z)
    b = level_sums(codes, Z * r)[..., None]
    total = float(r @ r) + 1e-12
    n = len(r)
    cov = np.eye(len(Z)) * (total / n)
    noise = FIRST_NOISE * total / n
    for _ in range(EM_STEPS):
        spread = _inverses(gram + noise * _inverses(cov))
        mean = spread @ b
        cov = (mean[..., 0].T @ mean[..., 0] + noise * spread.sum(axis=0)) / len(b)
        noise = _noise(
            total, float(np.vdot(mean, 2 * b - gram @ mean)), float(np.vdot(spread, gram)), n
        )
    return cov, mean[..., 0], noise


def has_gross_outliers(units: Units) -> bool:
    """Tell whether clipped values hold most of the variance.

    The likelihood may then have a second peak, at which the random effects absorb them.
    """
    return bool(units.y @ units.y > 2 * len(units.y))


def starting_point(objective: Objective, absorbing: bool = False) -> Array:
    """Return a start that leaves outliers to the errors or, if ``absorbing``, to the effects."""
    problem = objective.problem
    units = objective.units
    settings = objective.settings
    rows = problem.starts[min(MOST_LEVELS, problem.n_clusters)]
    r = units.y if absorbing else units.inliers[:rows]
    covs = []
    noise = 1.0
    rows = len(r)
    for factor, (pattern, Z_map, _, _, copies) in zip(problem.factors, units.blocks, strict=True):
        cov = np.zeros((0, 0))
        if pattern.size:
            codes = factor.codes[:rows]
            Z = Z_map.T @ factor.Z[:, :rows]
            cov, mean, noise = _normal_effects(codes, Z, r)
            if absorbing or factor is not problem.factors[-1]:
                r = r - np.einsum("jk,kj->j", mean[codes], Z)
        covs.append(np.array([pattern.nearest(cov)] * copies))
    sigma = np.sqrt(noise)
    shift = 0.0
    if settings.errors == "asymmetric":
        z = ndtri(settings.tau)
        shift = sigma * z
        sigma = sigma * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    outliers = units.y - units.inliers
    if absorbing:
        sigma = check_loss(r, settings.tau).mean() / 2
        shift = 0.0
    elif settings.errors == "normal":
        sigma = np.sqrt(sigma**2 + outliers @ outliers / len(outliers))
    elif np.count_nonzero(outliers):
        sigma += check_loss(outliers, settings.tau).sum() / len(outliers)
    parts = [
        shift * units.X.sum(axis=1) / problem.n_rows,
        units.coordinates_of(covs),
        units.scale_coefficients(sigma),
    ]
    theta = objective.completed(np.concatenate(parts))
    if absorbing or not settings.start:
        return theta
    given = objective.theta(settings.start.over(objective.parameters(theta)))
    # A zero in L is a stationary point, which a search could never leave.
    stuck = np.abs(given[units.random]) < 1e-3 * np.abs(theta[units.random])
    given[units.random] = np.where(stuck, theta[units.random], given[units.random])
    return given
