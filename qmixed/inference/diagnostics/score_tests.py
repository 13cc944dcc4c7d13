"""Score tests of what a joint model with one factor leaves out.

EP's sites make each cluster a normal linear model, whose covariance V has the inverse
P = T − T A S A'T. If V gains δ·D, the score for δ is ½(s'Ds − tr PD), with s the sites' scores.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtr

from qmixed.arrays import Array
from qmixed.covariance import least_squares, whiten
from qmixed.estimators.joint.first_step import FirstStep


class Verdict(NamedTuple):
    z: float
    size: float  # of what is left out, in a unit that each test names
    scores: Array  # by cluster


def normal_t(scores: Array, others: Array, weights: Array) -> float:
    """Test that the clusters' scores have mean zero, net of other scores (k, M)."""
    df = len(scores) - len(others) - 1
    if df < 5:
        return 0.0
    roots = np.sqrt(weights / weights.mean())
    terms = np.vstack([np.ones(len(scores)), others]) * roots
    terms = terms / np.maximum(np.linalg.norm(terms, axis=1, keepdims=True), 1e-300)
    projection = np.linalg.pinv(terms.T, 1e-7)
    scores = scores * roots
    left = scores - projection @ scores @ terms
    t = projection[0] @ scores / np.linalg.norm(projection[0] * left) * np.sqrt(df / len(scores))
    return float(-np.sign(t) * ndtri(max(stdtr(df, -abs(t)), 1e-300))) if np.isfinite(t) else 0.0


class ScoreTests:
    """Values by row are in the order of the problem that ``first`` was fitted to."""

    def __init__(self, first: FirstStep) -> None:
        at = first.at
        self.first = first
        self.problem = first.objective.problem
        self.models = [part.normal_model() for part in at.parts]
        self.codes = self.problem.factors[0].codes
        self.weights = self.problem.weights
        self.s = np.concatenate([model.scores for model in self.models])
        self.T = np.concatenate([model.T for model in self.models])
        self.A = np.hstack([model.A for model in self.models])
        ((self.effects, self.S),) = at.posterior
        Z = self.problem.factors[0].Z
        self.Z = whiten(Z).T @ Z
        self.fitted = at.scores
        self.d_skew = at.by_row(lambda part: part.d_shape()[1])

    def _moments(self, columns: Array) -> tuple[Array, Array]:
        """Return U's and U'PU for each cluster, where U holds columns like those of Z."""
        pairs = zip(self.models, self.first.at.parts, strict=True)
        U = np.hstack([m.whiten(columns[:, part.block.rows] * part.inverse) for m, part in pairs])
        sums = self.problem.cluster_sums
        weighted = U * self.T
        cross = np.moveaxis(sums(self.A[:, None] * weighted), -1, 0)
        G = np.moveaxis(sums(U[:, None] * weighted), -1, 0) - cross.mT @ self.S @ cross
        return sums(U * self.s).T, G

    @cached_property
    def of_spread(self) -> Array:
        """The clusters' scores for each entry of Ψ and for the common scale."""
        h, G = self._moments(self.Z)
        first, second = np.triu_indices(len(self.Z))
        by_entry = h[:, first] * h[:, second] - G[:, first, second]
        return np.vstack([by_entry.T, self.problem.cluster_sums(self.first.d_scale)])

    def beyond_effects(self, x: Array) -> Array:
        """Return what the random effects' columns leave of x, with a deviation of 1."""
        rest = x - (self.Z @ x / len(x)) @ self.Z
        return rest / rest.std()

    def slope(self, x: Array) -> Verdict:
        """Test a further random slope. Its size is its share of the errors' variance."""
        h, G = self._moments(np.vstack([self.Z, self.beyond_effects(x)]))
        a, b = np.triu_indices(h.shape[1])
        scores = h[:, a] * h[:, b] - G[:, a, b]
        products = G[:, a][:, :, a] * G[:, b][:, :, b] + G[:, a][:, :, b] * G[:, b][:, :, a]
        weights = self.weights / self.weights.mean()
        inverse = np.linalg.pinv(np.tensordot(weights, products, 1), hermitian=True)[-1]
        net = scores @ inverse  # Each cluster's share of the estimate of the slope's variance.
        # Few clusters show their own scatter poorly, and unsteady ones exceed the model's.
        scatter = np.sum((weights * (net - net.mean())) ** 2)
        variance = max(inverse[-1], np.sqrt(inverse[-1] * scatter))
        # The estimate is a sum of squares, and so skewed. Wilson and Hilferty's cube root mends
        # that.
        information = G[:, -1, -1]
        df = information.sum() ** 2 / (information @ information)
        ratio = max(1 + weights @ net / np.sqrt(variance) * np.sqrt(2 / df), 0)
        z = (np.cbrt(ratio) - 1 + 2 / (9 * df)) * np.sqrt(9 * df / 2)
        return Verdict(float(z), float(weights @ net / np.mean(self.first.scale**2)), net)

    def streak(self, x: Array) -> Verdict:
        """Test a correlation of neighbours in x. Its size is about that correlation."""
        order = np.lexsort([x, self.codes])
        is_pair = (np.diff(self.codes[order]) == 0) & (np.diff(x[order]) > 0)
        j = order[:-1][is_pair]
        k = order[1:][is_pair]
        weighted = self.A * self.T
        shared = np.einsum("aj,jab,bj->j", weighted[:, j], self.S[self.codes[j]], weighted[:, k])
        by_pair = (self.s[j] * self.s[k] + shared) / np.mean(self.s**2)
        scores = np.bincount(self.codes[j], by_pair, len(self.weights))
        z = normal_t(scores, self.of_spread, self.weights)
        return Verdict(z, z / np.sqrt(max(len(j), 1)), scores)

    def variance(self, x: Array) -> Verdict:
        """Test whether Ψ changes with a cluster's x. Its size is log Ψ's change per SD of x."""
        # The effects are standard normal in A's coordinates, so their posterior says it all.
        informed = np.eye(len(self.A)) - self.S
        scores = np.sum(self.effects**2, axis=1) - np.trace(informed, axis1=1, axis2=2)
        expected = 2 * np.sum(informed**2, axis=(1, 2))
        x = x[self.problem.starts[:-1]]
        x = (x - np.average(x, weights=expected + 1e-300)) / x.std()
        terms = self.weights / self.weights.mean() * x * scores
        information = x**2 @ expected
        z = terms.sum() / np.sqrt(max(information, terms @ terms, 1e-300))
        return Verdict(float(z), float(2 * terms.sum() / max(information, 1e-300)), terms)

    def shape(self, x: Array) -> Verdict:
        """Test whether the errors' skew changes with x. Its size is z per √row.

        The scores of skew are cubes, whose scatter a few clusters show poorly. So it is taken to be
        at least that of all the rows, whatever their x.
        """
        # The fit has followed x with the errors' centre and spread, so those parts are taken out.
        others = np.array([np.ones(len(x)), self.s, self.first.d_scale])
        skews = self.d_skew - least_squares(others, self.d_skew) @ others
        centred = x - np.average(x, weights=self.problem.row_weights)
        weights = self.weights / self.weights.mean()
        scores = self.problem.cluster_sums(centred * skews)
        of_rows = weights**2 @ self.problem.cluster_sums(centred**2) * np.mean(skews**2)
        z = weights @ scores / np.sqrt(max(of_rows, weights**2 @ (scores - scores.mean()) ** 2))
        return Verdict(float(z), float(z / np.sqrt(len(x))), scores)
