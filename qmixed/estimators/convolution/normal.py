"""Clusters that are normal given their mixing variables: cov(r) = w₁A'A + w₂I."""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.convolution.mixing import mixing_rule, normalise
from qmixed.estimators.likelihood.integrator import Effects, Integral, Warm

# Clusters times nodes held at once.
BATCH = 200_000


class NormalMixture:
    """NN and LN, and NL and LL when the errors of a cluster share one W."""

    def __init__(
        self, starts: Array, laplace_effects: bool, laplace_errors: bool, reach: float = 12.0
    ) -> None:
        self.firsts = starts[:-1]
        self.sizes = starts[1:] - starts[:-1]
        fixed = np.ones(1), np.zeros(1)
        w1, log1 = mixing_rule(reach=reach) if laplace_effects else fixed
        w2, log2 = mixing_rule(int(self.sizes.max()), reach) if laplace_errors else fixed
        self.w1 = np.repeat(w1, len(w2))[:, None]
        self.w2 = np.tile(w2, len(w1))[:, None]
        self.log_weights = np.add.outer(log1, log2).reshape(-1, 1)

    def _mix(self, values: Array, b: Array, rss: Array, sizes: Array) -> list[Array]:
        """Work in the eigenvectors of AA', where every node is a diagonal problem."""
        ratio = (self.w1 / self.w2)[..., None]
        shrink = 1 / (1 + ratio * values)
        mean = ratio * shrink * b
        log_terms = self.log_weights - 0.5 * (
            sizes * np.log(2 * np.pi * self.w2)
            - np.log(shrink.prod(axis=2))
            + (rss - np.einsum("wik,ik->wi", mean, b)) / self.w2
        )
        loglike, shares = normalise(log_terms)
        out = [loglike, np.sum(shares / self.w2, axis=0)]
        for weight in (shares / self.w2, shares):
            weighted = weight[..., None] * mean
            square = weighted.transpose(1, 2, 0) @ mean.transpose(1, 0, 2)
            variance = np.einsum("wi,wik->ik", weight * self.w1, shrink)
            out += [weighted.sum(axis=0), square + variance[..., None] * np.eye(b.shape[1])]
        return out

    def integrate(self, r: Array, A: Array, tolerance: float = 0.0, warm: Warm = None) -> Integral:
        gram = np.add.reduceat(A[:, None] * A, self.firsts, axis=-1).T
        values, vectors = np.linalg.eigh(gram)
        b = np.einsum("ikm,ki->im", vectors, np.add.reduceat(A * r, self.firsts, axis=-1))
        by_cluster = (np.maximum(values, 0), b, np.add.reduceat(r * r, self.firsts), self.sizes)
        step = max(BATCH // len(self.w1), 1)
        batches = [
            self._mix(*(part[lo : lo + step] for part in by_cluster))
            for lo in range(0, len(b), step)
        ]
        loglike, precision, first, second, mean, square = map(
            np.concatenate, zip(*batches, strict=True)
        )
        first = np.repeat(np.einsum("ikm,im->ki", vectors, first), self.sizes, axis=1)
        second = np.repeat((vectors @ second @ vectors.mT).T, self.sizes, axis=2)
        d_r = np.einsum("kj,kj->j", A, first) - r * np.repeat(precision, self.sizes)
        d_A = r * first - np.einsum("kmj,mj->kj", second, A)

        def posterior() -> Effects:
            cov = vectors @ (square - mean[..., None] * mean[:, None]) @ vectors.mT
            return [(np.einsum("ikm,im->ik", vectors, mean), cov)]

        return Integral(loglike, d_r, d_A, posterior)
