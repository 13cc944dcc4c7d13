"""The population quantile: the τ-quantile of z'u + e under the fitted laws."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri

from qmixed.arrays import Array
from qmixed.check_loss import al_mean, al_variance
from qmixed.distributions.tails import log_smoothed_exponential
from qmixed.estimators.convolution.mixing import mixing_rule
from qmixed.estimators.joint.streaks import marginal_law
from qmixed.estimators.likelihood.laws import error_moments
from qmixed.estimators.problem import Parameters, Problem, Settings


@cache
def _exponential_variances(q: int) -> tuple[Array, Array]:
    """Return a rule (nodes, q) for the exponential variances of independent Laplace effects."""
    if q > 2:
        from scipy.stats import qmc

        return -np.log(qmc.Sobol(q, rng=0).random_base2(12)), np.full(4096, 1 / 4096)
    nodes, log_weights = mixing_rule(reach=5.0)
    index = np.indices((len(nodes),) * q).reshape(q, -1).T
    return nodes[index], np.exp(log_weights[index].sum(axis=1))


def _solve(sd: Array, weights: Array, tau: float, means: Array | float = 0.0) -> Array:
    """Return the τ-quantile of AL(0, 1, τ) plus a mixture of normals with ``sd`` (rows, nodes)."""
    reach = 2 * np.sqrt(((sd**2 + means**2) @ weights + al_variance(tau)) / min(tau, 1 - tau))
    low = al_mean(tau) - reach
    high = al_mean(tau) + reach
    x = np.zeros(len(sd))
    for _ in range(100):
        gap = x[:, None] - means
        above = np.exp(log_smoothed_exponential(gap, sd, tau)) @ weights
        below = np.exp(log_smoothed_exponential(-gap, sd, 1 - tau)) @ weights
        miss = ndtr(gap / sd) @ weights - (1 - tau) * above + tau * below - tau
        if np.abs(miss).max() < 1e-13:
            break
        low, high = np.where(miss < 0, x, low), np.where(miss < 0, high, x)
        newton = x - miss / (tau * (1 - tau) * (above + below) + 1e-300)
        x = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
    return x


def effect_variances(parameters: Parameters, Z: Sequence[Array], by: Array | None) -> list[Array]:
    """Return z'Ψz for each row, by factor."""
    return [
        np.einsum("kj,kj->j", z, cov[0] @ z)
        if by is None
        else np.einsum("kj,jkm,mj->j", z, cov[by], z)
        for z, cov in zip(Z, parameters.cov, strict=True)
    ]


def marginal_shift(
    settings: Settings, parameters: Parameters, Z: Sequence[Array], W: Array | None
) -> Array | float:
    """Return what turns the quantile at zero effects into the population's, for each row."""
    if (
        not Z
        or Z[0].size == 0
        or (settings.tau == 0.5 and not len(parameters.shape) + len(parameters.skew))
    ):
        return 0.0  # symmetric laws keep their median
    sigma = np.exp(parameters.gamma[0] if W is None else parameters.gamma @ W)
    if len(parameters.shape):
        law = marginal_law(parameters)
        score = ndtri(settings.tau)
        between = np.sum(effect_variances(parameters, Z, None), axis=0) / sigma**2
        return sigma * (law.quantile(score, between) - law.quantile(score))
    for kappa in parameters.skew:  # A normal law whose mean and variance follow one exponential.
        nodes, weights = _exponential_variances(1)
        size = np.sqrt(parameters.cov[0].item() / al_variance(kappa) + 1e-30) / np.reshape(
            sigma, (-1, 1)
        )
        sd = size * np.sqrt(2 * nodes.T / (kappa * (1 - kappa)))
        means = size * al_mean(kappa) * (nodes.T - 1)
        return sigma * _solve(sd, weights / weights.sum(), settings.tau, means)
    if settings.effects == "robust":
        variances = parameters.cov[0][0].diagonal()[:, None] * Z[0] ** 2
        nodes, weights = _exponential_variances(len(variances))
    else:
        variances = np.sum(effect_variances(parameters, Z, None), axis=0)[None]
        nodes = np.ones((1, 1))
        weights = np.ones(1)
    relative = np.maximum(variances / sigma**2, 1e-30).T
    distinct, inverse = np.unique(relative, axis=0, return_inverse=True)
    batches = np.array_split(distinct, 1 + len(distinct) * len(nodes) // 10**6)
    shifts = [
        _solve(np.sqrt(batch @ nodes.T), weights / weights.sum(), settings.tau) for batch in batches
    ]
    return sigma * np.concatenate(shifts)[inverse.ravel()]


def variance_shares(problem: Problem, settings: Settings, point: Parameters) -> Array:
    """Return each factor's share of the variance, averaged over rows."""
    weights = problem.row_weights
    variances = effect_variances(point, [f.Z for f in problem.factors], problem.factors[0].by)
    between = np.average(variances, axis=1, weights=weights)
    within = np.average(np.ones(len(weights)) * problem.scales(point.gamma) ** 2, weights=weights)
    if problem.known_sd is not None:
        w = problem.known_sd**-2
        copies = np.ones(len(w)) if problem.copies is None else problem.copies
        total = copies @ w
        within = (copies.sum() - 1) * total / (total**2 - copies @ w**2)
    return between / (between.sum() + within * error_moments(settings)[1])
