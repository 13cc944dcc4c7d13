"""The normal posterior of nested or crossed random effects.

Given v ~ N(0, I) and row terms exp(−T f²/2 + b f) in f = a'v, the posterior has precision
I + A'TA. EP, the best linear predictor and the crossed standard errors all need its moments.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from qmixed.arrays import Array
from qmixed.codes import is_nested
from qmixed.estimators.gaussian.single import SingleSolver


class Solution(Protocol):
    """The posterior for one A, T and b."""

    def project(self, A: Array) -> tuple[Array, Array]:
        """Return the mean and variance of each row's a'v, for any loadings (q, n)."""

    def again(self, A: Array, T: Array, b: Array) -> Solution:
        """Return the posterior for the same A and T, and another ``b``."""

    def spread(self, A: Array) -> Array:
        """Return S·a for each row on the row's own effects, shape (q, n)."""

    def posterior(self) -> list[tuple[Array, Array]]:
        """Return the mean (levels, q) and covariance (levels, q, q) of each factor."""

    def log_normaliser(self) -> Array:
        """Return ½ log|S| − ½ μ'μ for each independent cluster."""


class Solver(Protocol):
    def solve(self, A: Array, T: Array, b: Array, recycled: Any = None) -> Solution:
        """``recycled`` is an earlier solution that nobody needs, whose memory may be reused."""


def make_solver(codes: Sequence[Array], sizes: Sequence[int]) -> Solver:
    """Choose the solver for factors with ``sizes`` effects each; the largest stands last."""
    if len(codes) == 1:
        return SingleSolver(codes[0])
    if all(map(is_nested, codes[1:], codes)):
        from qmixed.estimators.gaussian.nested import NestedSolver

        return NestedSolver(codes, sizes)
    from qmixed.estimators.gaussian.crossed import CrossedSolver

    return CrossedSolver(codes, sizes)


def row_means(solution: Solution, codes: Sequence[Array]) -> Array:
    """Return the posterior means of each row's own effects, shape (q, n)."""
    pairs = zip(solution.posterior(), codes, strict=True)
    return np.concatenate([mean.T.take(levels, axis=1) for (mean, _), levels in pairs])
