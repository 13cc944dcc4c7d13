"""Scores for crossed factors, and nested ones with few top-level clusters to draw on.

The score of β is G'v + X̃'ψ: a part from the random effects, and one from the rows' errors, with
X̃ what is left of X after the effects. The information measures the first part well. It is the
second that a working likelihood gets wrong, so that part takes a multiway sandwich.
"""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.codes import is_nested, level_sums, renumbered
from qmixed.estimators.likelihood.chunks import Part
from qmixed.estimators.likelihood.objective import Evaluation
from qmixed.estimators.problem import Problem
from qmixed.inference.core.degrees_of_freedom import ENOUGH_CLUSTERS, describe_levels, factor_df
from qmixed.inference.core.uncertainty import Levels, excess


def multiway(problem: Problem, rows: Array) -> Array:
    """Return the covariance of Σ rows when rows that share any level may be correlated.

    This is the sum of the one-way estimates less the cells counted more than once (Cameron,
    Gelbach and Miller, 2011), and never less than the cells' own estimate.
    """
    every = [factor.codes for factor in problem.factors]
    codes = [
        levels
        for k, levels in enumerate(every)
        if levels.max() + 1 >= ENOUGH_CLUSTERS
        or not any(is_nested(finer, levels) for finer in every[k + 1 :])
    ]
    outer = [c for k, c in enumerate(codes) if not any(is_nested(c, other) for other in codes[:k])]

    def one_way(labels: Array) -> Array:
        sums = level_sums(labels, rows)
        return sums.T @ sums * len(sums) / (len(sums) - 1)

    cells = outer[0]
    for labels in outer[1:]:
        cells = renumbered(cells * (labels.max() + 1) + labels)
    within = one_way(cells)
    return within + np.sum([excess(one_way(labels), within) for labels in outer], axis=0)


def spread_scores(problem: Problem, X: Array, d_scale: Array) -> Array:
    """Return the scores for adding centred X to log σ, by level of the largest factor."""
    largest = problem.factors[-1]
    return level_sums(largest.codes, (X - X.mean(axis=1, keepdims=True)) * d_scale).T


def _split_columns(part: Part) -> list[Array]:
    """Return X̃, the rows' T and derivatives, and then G and v for each factor in turn."""
    whiten, A, T, scores = part.normal_model()
    effects = [mean.T for mean, _ in part.posterior()]
    solution = part.block.solver.solve(A, T, T)
    left = []
    gains = []
    for x in whiten(part.block.X * part.inverse):
        for_column = solution.again(A, T, T * x)
        left.append(x - for_column.project(A)[0])
        gains.append([mean.T for mean, _ in for_column.posterior()])
    pairs = zip(map(np.array, zip(*gains, strict=True)), effects, strict=True)
    return [np.array(left), T, scores, part.d_scale, *(one for pair in pairs for one in pair)]


class LevelScores:
    def __init__(self, at: Evaluation) -> None:
        self.problem = at.objective.problem
        self.units = at.objective.units
        self.df = factor_df(self.problem)
        left, T, d_r, d_scale, *by_factor = (
            np.concatenate(parts, axis=-1) for parts in zip(*at.each(_split_columns), strict=True)
        )
        gains = by_factor[::2]  # each (p, q, levels)
        effects = by_factor[1::2]  # each (q, levels)
        self.by_level = np.hstack(
            [np.sum(G * v, axis=1) for G, v in zip(gains, effects, strict=True)]
        )
        self.factor_meat = np.array([np.tensordot(G, G, ((1, 2), (1, 2))) for G in gains])
        self.by_row = left * -d_r
        self.expected = (left * T) @ left.T
        self.by_scale = d_scale * (np.ones((1, 1)) if self.units.W is None else self.units.W)
        self.spread = spread_scores(self.problem, self.units.X, d_scale)
        # Maximum likelihood divides a factor's squares by its levels, where df would be unbiased.
        self.unbiasing = np.array([f.n_levels for f in self.problem.factors]) / self.df

    def levels(self, bread: Array) -> Levels:
        B = bread[self.units.fixed, self.units.fixed]
        return describe_levels(
            self.problem, self.df, B @ (self.unbiasing[:, None, None] * self.factor_meat) @ B
        )

    def extra_meat(self, hessian: Array) -> Array:
        """Return how far the scores' variance exceeds what the model expects."""
        extra = np.zeros_like(hessian)
        fixed = self.units.fixed
        scale = self.units.scale
        extra[fixed, fixed] = excess(multiway(self.problem, self.by_row), self.expected)
        extra[fixed, fixed] += np.tensordot(self.unbiasing - 1, self.factor_meat, 1)
        extra[scale, scale] = excess(multiway(self.problem, self.by_scale), hessian[scale, scale])
        return extra

    def influence(self) -> Array:
        """Return nearly uncorrelated pieces of β's score, which match across quantiles."""
        largest = self.problem.factors[-1]
        return np.hstack([self.by_level, level_sums(largest.codes, self.by_row).T])
