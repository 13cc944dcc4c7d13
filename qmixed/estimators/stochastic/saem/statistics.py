"""The averaged sufficient statistics, and the maximisation step."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from qmixed.arrays import Array
from qmixed.check_loss import al_mean
from qmixed.covariance import Pattern
from qmixed.estimators.problem import Problem, beta_place
from qmixed.randomness import stream


@dataclass
class Statistics:
    """Sums over clusters, in standard units. The weight of a row is w = 1/(κu)."""

    gram: Array  # (p, p) X'V⁻¹X
    target: Array  # (p,) X'V⁻¹(y − ϑσu)
    effect_gram: Array  # (q, q, q, q) Σ w z z' ⊗ E vv'
    effect_target: Array  # (q, q) Σ w z (r − ϑσu) E v'
    loss: Array  # () mean check loss
    moments: Array  # (M, q, q + 1) [E vv' | E v]
    scores: Array  # (parameters, M) for β, the coordinates of L, and log σ

    def absorb(self, fresh: Statistics, step: float) -> None:
        for field in fields(self):
            old = getattr(self, field.name)
            setattr(self, field.name, old + step * (getattr(fresh, field.name) - old))

    def rescale_effects(self, change: Array) -> None:
        """Restate the sums for the effects ``change @ v``."""
        self.effect_gram = change @ self.effect_gram @ change.T
        self.effect_target = self.effect_target @ change.T
        self.moments = change @ self.moments
        self.moments[..., :-1] = self.moments[..., :-1] @ change.T


class Chains:
    """The clusters' Markov chains."""

    def __init__(
        self, problem: Problem, y: Array, X: Array, Z: Array, tau: float, seed: int
    ) -> None:
        self.problem = problem
        self.y = y
        self.X = X
        self.Z = Z
        self.tau = tau
        self.random = stream(seed, "saem")
        self.u = np.ones(len(y))
        self.pattern: Pattern = problem.factors[0].pattern
        self.basis = self.pattern.basis()
        self.products = (Z[:, None] * Z * problem.row_weights).reshape(-1, len(y))

    def simulate(
        self, beta: Array, L: Array, sigma: float, draws: int, proposal: Array
    ) -> Statistics:
        from qmixed.estimators.stochastic.saem.kernel import simulate

        problem = self.problem
        X = self.X
        Z = self.Z
        q, n = Z.shape
        p = len(X)
        M = problem.n_clusters
        r = (self.y - beta @ X) / sigma
        A = L.T @ Z / sigma
        sums = [np.zeros(shape) for shape in ((2, n), (q, n), (q, q, n), (M, p, p), (M, q, q + 1))]
        simulate(self.random, r, A, X, problem.starts, self.tau, draws, self.u, proposal, *sums)
        (w, loss), first, second, explained, moments = (total / draws for total in sums)
        drift = al_mean(self.tau) * self.tau * (1 - self.tau) / 2
        pull = w * r - drift - np.einsum("kj,kj->j", A, first)
        target = r * first - drift * np.repeat(moments[..., -1].T, problem.sizes, axis=1)
        d_A = target - np.einsum("kmj,mj->kj", second, A)
        d_L = problem.cluster_sums(Z[:, None] * d_A).reshape(q * q, M)
        scores = np.vstack(
            [
                problem.cluster_sums(X * pull) / sigma,
                self.basis.reshape(-1, q * q) @ d_L / sigma,
                problem.cluster_sums(loss - 1),
            ]
        )
        weights = problem.row_weights
        gram = (X * (w * weights)) @ X.T - np.einsum("i,icd->cd", problem.weights, explained)
        return Statistics(
            gram,
            gram @ beta + sigma**2 * scores[beta_place(p)] @ problem.weights,
            (self.products @ second.reshape(q * q, n).T).reshape(q, q, q, q),
            sigma * (Z * weights) @ target.T,
            sigma * (loss @ weights) / weights.sum(),
            moments,
            scores,
        )

    def maximise(self, sums: Statistics) -> tuple[Array, Array, float]:
        """Return β, L and σ.

        L is regressed on z ⊗ v, and then absorbs the covariance that the v turn out to have. The
        first step is quick when the data say little about v, and the second when they say much.
        """
        beta = np.linalg.solve(sums.gram, sums.target)
        half = np.einsum("akm,klmn->aln", self.basis, sums.effect_gram)
        gram = np.einsum("aln,bln->ab", half, self.basis)
        theta = np.linalg.solve(gram, np.einsum("akm,km->a", self.basis, sums.effect_target))
        weights = self.problem.weights
        cov = np.einsum("i,ikm->km", weights / weights.sum(), sums.moments[..., :-1])
        root = self.pattern.root(self.pattern.nearest(cov))
        sums.rescale_effects(np.linalg.inv(root))
        return beta, np.einsum("a,akm->km", theta, self.basis) @ root, float(sums.loss)


def posterior_laws(moments: Array) -> tuple[Array, Array]:
    """Return the mean and a covariance root of each cluster's v."""
    mean = moments[..., -1]
    values, vectors = np.linalg.eigh(moments[..., :-1] - mean[..., None] * mean[:, None])
    return mean, vectors * np.sqrt(np.maximum(values, 1e-14))[:, None]
