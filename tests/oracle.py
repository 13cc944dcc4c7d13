"""Slow, plain integration that shares no code with the package."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp


def al_logpdf(e, sigma, tau):
    return np.log(tau * (1 - tau) / sigma) - e * (tau - (e < 0)) / sigma


def root(cov):
    values, vectors = np.linalg.eigh(np.atleast_2d(cov))
    return vectors * np.sqrt(np.clip(values, 0, None)) @ vectors.T


def log_prior(v, law):
    if law == "normal":
        return stats.norm.logpdf(v).sum(axis=0)
    return stats.laplace.logpdf(v, scale=0.5**0.5).sum(axis=0)


def grid_posterior(r, A, sigma, tau, law="normal", points=None):
    """Return log ∫, and the mean and covariance of v, on a grid that zooms in on the mass."""
    q, sigma = A.shape[1], np.broadcast_to(sigma, r.shape)[:, None]
    centre, axes = np.zeros(q), np.eye(q) * 1.5
    for size in (61, 61, 61, points or {1: 20001, 2: 301}[q]):
        line = np.linspace(-11, 11, size)
        v = centre[:, None] + axes @ np.array(np.meshgrid(*[line] * q)).reshape(q, -1)
        logs = al_logpdf(r[:, None] - A @ v, sigma, tau).sum(axis=0) + log_prior(v, law)
        cell = axes * (line[1] - line[0])
        total, share = logsumexp(logs) + np.linalg.slogdet(cell)[1], np.exp(logs - logsumexp(logs))
        centre = v @ share
        cov = (v - centre[:, None]) * share @ (v - centre[:, None]).T
        axes = np.linalg.cholesky(cov + cell @ cell.T / 2)
    return total, centre, cov


def marginal_loglike(r, Z, groups, cov, sigma, tau, law="normal"):
    r, A, groups = np.asarray(r), np.asarray(Z) @ root(cov), np.asarray(groups)
    sigma = np.broadcast_to(sigma, r.shape)
    clusters = (groups == label for label in np.unique(groups))
    return sum(grid_posterior(r[rows], A[rows], sigma[rows], tau, law)[0] for rows in clusters)


def sampled_loglike(r, A, sigma, tau, law="normal", draws=200_000):
    """Return log ∫ over all columns of A at once, by adaptive importance sampling."""
    random, variance = np.random.default_rng(0), sigma**2 * (1 / tau**2 + 1 / (1 - tau) ** 2)
    cov = np.linalg.inv(np.eye(A.shape[1]) + A.T @ A / variance)
    mean = cov @ A.T @ (r - sigma * (1 / tau - 1 / (1 - tau))) / variance
    for count in (draws // 5, draws // 5, draws):
        proposal = stats.multivariate_t(mean, cov, df=7, seed=random)
        v = proposal.rvs(count).reshape(count, -1)
        logs = al_logpdf(r - v @ A.T, sigma, tau).sum(axis=1) + log_prior(v.T, law)
        logs -= proposal.logpdf(v)
        share = np.exp(logs - logsumexp(logs))
        mean, cov = share @ v, np.atleast_2d(np.cov(v.T, aweights=share))
    return logsumexp(logs) - np.log(draws)


def indicators(codes, columns=None):
    """Return the dense design of one factor's effects, level by level."""
    dummies = np.eye(np.max(codes) + 1)[np.asarray(codes)]
    if columns is None:
        return dummies
    return (dummies[:, :, None] * columns[:, None, :]).reshape(len(dummies), -1)


def finite_gradient(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.array([function(point + move) - function(point - move) for move in moves]) / (
        2 * step
    )
