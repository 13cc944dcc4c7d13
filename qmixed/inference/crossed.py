"""Scores for crossed factors, where no set of clusters is independent.

The score of β is G'v + X̃'ψ: a part from the random effects, and one from the rows' errors, with
X̃ what is left of X after the effects. The information measures the first part well. It is the
second that a working likelihood gets wrong, so that part takes a multiway sandwich.
"""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.codes import is_nested, level_sums
from qmixed.estimators.likelihood.objective import Objective
from qmixed.estimators.problem import Problem
from qmixed.inference.uncertainty import excess


def multiway(problem: Problem, rows: Array) -> Array:
    """Return the covariance of Σ rows when rows that share any level may be correlated.

    This is the sum of the one-way estimates less the cells counted more than once (Cameron,
    Gelbach and Miller, 2011), and never less than the cells' own estimate.
    """
    codes = [factor.codes for factor in problem.factors]
    outer = [c for k, c in enumerate(codes) if not any(is_nested(c, other) for other in codes[:k])]

    def one_way(labels: Array) -> Array:
        sums = level_sums(labels, rows)
        return sums.T @ sums * len(sums) / (len(sums) - 1)

    cells = outer[0]
    for labels in outer[1:]:
        cells = np.unique(cells * (labels.max() + 1) + labels, return_inverse=True)[1]
    within = one_way(cells)
    return within + np.sum([excess(one_way(labels), within) for labels in outer], axis=0)


def spread_scores(problem: Problem, X: Array, d_scale: Array) -> Array:
    """Return the scores for adding centred X to log σ, by level of the largest factor."""
    largest = problem.factors[-1]
    return level_sums(largest.codes, (X - X.mean(axis=1, keepdims=True)) * d_scale).T


class CrossedScores:
    """Reads what it needs from an objective that was last evaluated at the fit."""

    def __init__(self, objective: Objective) -> None:
        self.problem, self.units, (chunk,) = objective.problem, objective.units, objective.chunks
        ep = chunk.propagator
        effects = [mean for mean, _ in ep.posterior()]
        left, by_level = [], []
        for x in self.units.X * chunk.inverse:
            left.append(x - ep.solver.solve(chunk.A, ep.T, ep.T * x)[0])
            pairs = zip(ep.solver.posterior(), effects, strict=True)
            by_level.append(np.concatenate([np.sum(G * v, axis=1) for (G, _), v in pairs]))
        self.by_level, self.by_row = np.array(by_level), np.array(left) * -chunk.d_r
        self.expected = (np.array(left) * ep.T) @ np.array(left).T
        self.by_scale = chunk.d_scale * (np.ones((1, 1)) if chunk.W is None else chunk.W)
        self.spread = spread_scores(self.problem, self.units.X, chunk.d_scale)

    def extra_meat(self, hessian: Array) -> Array:
        """Return how far the scores' variance exceeds what the model expects."""
        extra, fixed, scale = np.zeros_like(hessian), self.units.fixed, self.units.scale
        extra[fixed, fixed] = excess(multiway(self.problem, self.by_row), self.expected)
        extra[scale, scale] = excess(multiway(self.problem, self.by_scale), hessian[scale, scale])
        return extra

    def influence(self) -> Array:
        """Return nearly uncorrelated pieces of β's score, which match across quantiles."""
        largest = self.problem.factors[-1]
        return np.hstack([self.by_level, level_sums(largest.codes, self.by_row).T])
