"""The population quantile: the τ-quantile of z'u + e under the fitted laws."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri, softmax

from qmixed.arrays import Array
from qmixed.check_loss import al_mean, al_variance
from qmixed.distributions.tails import log_smoothed_exponential
from qmixed.estimators.convolution.mixing import mixing_rule
from qmixed.estimators.errors.fitted_law import ErrorLaw
from qmixed.estimators.errors.record import Errors
from qmixed.estimators.problem import Parameters, Problem, Settings
from qmixed.rows import Rows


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


def effect_variances(parameters: Parameters, errors: Errors, rows: Rows) -> list[Array]:
    """Return z'Ψz for each row, by factor."""
    variances = [
        np.einsum("kj,kj->j", z, cov[0] @ z)
        if rows.by is None
        else np.einsum("kj,jkm,mj->j", z, cov[rows.by], z)
        for z, cov in zip(rows.Z, parameters.cov, strict=False)
    ]
    variances[-1] = variances[-1] * errors.order.effect_sizes(rows.W) ** 2
    return variances


def _with_fitted_levels(law: ErrorLaw, of_levels: ErrorLaw, variances: Array, tau: float) -> Array:
    """Return the quantile of an error plus effects whose lowest factor has a fitted law.

    The level's law is spread over a fine grid, and the outer factors are normal.
    """
    scores = np.linspace(-4.5, 4.5, 91)
    weights = softmax(-(scores**2) / 2)
    distinct, inverse = np.unique(variances.round(10), axis=1, return_inverse=True)
    levels = of_levels.quantile(scores)[:, None] * np.sqrt(distinct[-1])
    # The grid is smoothed by half its step, and shrunk to keep its variance.
    blur = (0.05**2) * distinct[-1]
    levels *= np.sqrt(1 - 0.05**2)
    normal = distinct[:-1].sum(axis=0) + blur
    reach = np.sqrt((1 + distinct.sum(axis=0)) / min(tau, 1 - tau))
    low, high = -reach, reach
    for _ in range(45):
        middle = (low + high) / 2
        is_low = weights @ law.below(middle - levels, normal)[0] < tau
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    return ((low + high) / 2)[inverse.ravel()]


def marginal_shift(settings: Settings, parameters: Parameters, rows: Rows) -> Array | float:
    """Return what turns the quantile at zero effects into the population's, for each row."""
    Z = rows.Z[: len(parameters.cov)]
    is_symmetric = settings.errors != "fitted" and settings.effects != "skewed"
    if not Z or Z[0].size == 0 or (settings.tau == 0.5 and is_symmetric):
        return 0.0  # symmetric laws keep their median
    errors = Errors.of(settings, parameters, rows)
    by_factor = np.array(effect_variances(parameters, errors, rows))
    sigma = np.exp(parameters.gamma[0] if rows.W is None else parameters.gamma @ rows.W)
    if settings.errors == "fitted":
        law = errors.marginal_law
        score = ndtri(settings.tau)
        if settings.effects == "fitted":
            of_levels = ErrorLaw.of(parameters.effect_shape)
            whole = _with_fitted_levels(law, of_levels, by_factor / sigma**2, settings.tau)
        else:
            whole = law.quantile(score, by_factor.sum(axis=0) / sigma**2)
        return sigma * (whole - law.quantile(score))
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
        variances = by_factor.sum(axis=0)[None]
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
    errors = Errors.of(settings, point, problem.rows)
    variances = effect_variances(point, errors, problem.rows)
    between = np.average(variances, axis=1, weights=weights)
    within = np.average(errors.scales(problem.rows) ** 2, weights=weights)
    if problem.known_sd is not None:
        w = problem.known_sd**-2
        copies = np.ones(len(w)) if problem.copies is None else problem.copies
        total = copies @ w
        within = (copies.sum() - 1) * total / (total**2 - copies @ w**2)
    return between / (between.sum() + within * errors.law.variance)
