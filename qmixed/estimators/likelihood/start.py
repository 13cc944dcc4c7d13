"""A first point, from a few steps of a normal mixed model on clipped residuals."""

from __future__ import annotations

import numpy as np
from scipy.special import logit, ndtri

from qmixed.arrays import Array
from qmixed.check_loss import check_loss
from qmixed.codes import level_sums
from qmixed.estimators.convolution.correlation import CORRELATIONS
from qmixed.estimators.likelihood.objective import Objective
from qmixed.estimators.likelihood.units import Units

# Later levels add little to a starting value.
MOST_LEVELS = 2000


def _normal_effects(codes: Array, Z: Array, r: Array) -> tuple[Array, Array, float]:
    """Return the effects' covariance, the residuals without them, and the error variance."""
    levels, q = int(codes.max()) + 1, len(Z)
    gram, b = level_sums(codes, Z[:, None] * Z), level_sums(codes, Z * r)
    total = float(r @ r) + 1e-12
    precision, noise = np.eye(q) * len(r) / total, 0.05 * total / len(r)
    for _ in range(3):
        spread = np.linalg.inv(gram + noise * precision)
        mean = np.einsum("ikm,im->ik", spread, b)
        cov = (mean.T @ mean + noise * spread.sum(axis=0)) / levels
        precision = np.linalg.inv(cov)
        rest = r - np.einsum("jk,kj->j", mean[codes], Z)
        used = np.einsum("ikm,ikm->", spread, gram)
        noise = max(float(rest @ rest) / max(len(r) - used, 0.1 * len(r)), 1e-8 * total / len(r))
    return cov, rest, noise


def has_gross_outliers(units: Units) -> bool:
    """Tell whether clipped values hold most of the variance.

    The likelihood may then have a second peak, at which the random effects absorb them.
    """
    return bool(units.y @ units.y > 2 * len(units.y))


def starting_point(objective: Objective, absorbing: bool = False) -> Array:
    """Return a start that leaves outliers to the errors or, if ``absorbing``, to the effects."""
    problem, units, settings = objective.problem, objective.units, objective.settings
    rows = problem.starts[min(MOST_LEVELS, problem.n_clusters)]
    r, covs, noise = (units.y if absorbing else units.inliers[:rows]), [], 1.0
    rows = len(r)
    for factor, (pattern, Z_map, _, _, copies) in zip(problem.factors, units.blocks, strict=True):
        cov = np.zeros((0, 0))
        if pattern.size:
            cov, r, noise = _normal_effects(factor.codes[:rows], Z_map.T @ factor.Z[:, :rows], r)
        covs.append(np.array([pattern.nearest(cov)] * copies))
    sigma, shift = np.sqrt(noise), 0.0
    if settings.errors == "asymmetric":
        z = ndtri(settings.tau)
        sigma, shift = sigma * np.exp(-z * z / 2) / np.sqrt(2 * np.pi), sigma * z
    outliers = units.y - units.inliers
    if absorbing:
        sigma, shift = check_loss(r, settings.tau).mean() / 2, 0.0
    elif settings.errors == "normal":
        sigma = np.sqrt(sigma**2 + outliers @ outliers / len(outliers))
    else:
        sigma += check_loss(outliers, settings.tau).sum() / len(outliers)
    parts = [
        shift * units.X.sum(axis=1) / problem.n_rows,
        units.coordinates_of(covs),
        units.scale_coefficients(sigma),
    ]
    if settings.correlation:
        rho = CORRELATIONS[settings.correlation](problem).start
        parts.append([logit((rho - objective.lowest) / (1 - objective.lowest))])
    theta = np.concatenate([*parts, [0.0] * objective.skewed])
    if absorbing or not settings.start:
        return theta
    given = objective.theta(settings.start.over(objective.parameters(theta)))
    # A zero in L is a stationary point, which a search could never leave.
    stuck = np.abs(given[units.random]) < 1e-3 * np.abs(theta[units.random])
    given[units.random] = np.where(stuck, theta[units.random], given[units.random])
    return given
