"""Integration over the exponential mixing variable W."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import repeat

import numpy as np
from scipy.special import expit

from qmixed.arrays import Array
from qmixed.estimators.likelihood.integrator import Effects, Integral, Integrator, Warm


def mixing_rule(dimension: int = 1, reach: float = 12.0) -> tuple[Array, Array]:
    """Return nodes w and log-weights for E f(W), where f is a normal density in ``dimension``.

    The trapezoid rule in t, with √w = log(1 + eᵗ), is logarithmic near zero and even in √w
    further out, which is how the width of the integrand's peak behaves. ``reach`` is the last √w.
    """
    step = min(0.4, 0.85 / np.sqrt(2 * dimension))
    t = np.arange(-9.0, reach, step)
    root = np.logaddexp(0, t)
    return root**2, np.log(2 * step * root * expit(t)) - root**2


def normalise(log_terms: Array) -> tuple[Array, Array]:
    """Return the log of the sum over the first axis, and each term's share."""
    top = log_terms.max(axis=0)
    shares = np.exp(log_terms - top)
    total = shares.sum(axis=0)
    return top + np.log(total), shares / total


class LaplaceEffects:
    """Turns an integrator for normal effects into one for multivariate Laplace effects."""

    def __init__(self, inner: Integrator, sizes: Array, reach: float) -> None:
        nodes, self.log_weights = mixing_rule(reach=reach)
        self.roots = np.sqrt(nodes)
        self.sizes = sizes
        self.inner = inner

    def integrate(self, r: Array, A: Array, tolerance: float, warm: Warm = None) -> Integral:
        parts = [
            self.inner.integrate(r, root * A, tolerance, start)
            for root, start in zip(self.roots, warm or repeat(None), strict=False)
        ]
        loglikes, d_r, d_A, posteriors, warm = zip(*parts, strict=True)
        loglike, shares = normalise(np.array(loglikes) + self.log_weights[:, None])
        by_row = np.repeat(shares, self.sizes, axis=1)
        return Integral(
            loglike,
            np.einsum("wj,wj->j", by_row, d_r),
            np.einsum("w,wj,wkj->kj", self.roots, by_row, d_A),
            partial(self._posterior, posteriors, shares),
            warm,
        )

    def _posterior(self, by_node: Sequence[Callable[[], Effects]], shares: Array) -> Effects:
        parts = [posterior()[0] for posterior in by_node]
        means, covs = (np.array(values) for values in zip(*parts, strict=True))
        mean = np.einsum("w,wi,wik->ik", self.roots, shares, means)
        squares = covs + means[..., None] * means[..., None, :]
        square = np.einsum("w,wi,wikm->ikm", self.roots**2, shares, squares)
        return [(mean, square - mean[..., None] * mean[:, None])]
