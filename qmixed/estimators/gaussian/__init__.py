"""The normal posterior of nested or crossed random effects.

Given v ~ N(0, I) and row terms exp(−T f²/2 + b f) in f = a'v, the posterior has precision
I + A'TA. EP, the best linear predictor and the crossed standard errors all need its moments.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from qmixed.arrays import Array


class Solver(Protocol):
    def solve(self, A: Array, T: Array, b: Array) -> tuple[Array, Array]:
        """Return the posterior mean and variance of each row's f."""

    def spread(self, A: Array) -> Array:
        """Return S·a for each row on the row's own effects, shape (q, n)."""

    def posterior(self) -> list[tuple[Array, Array]]:
        """Return the mean (levels, q) and covariance (levels, q, q) of each factor."""

    def log_normaliser(self) -> Array:
        """Return ½ log|S| − ½ μ'μ for each independent cluster."""


def parents(child: Array, parent: Array) -> Array | None:
    """Return the parent of each level of ``child``, or None if it is not nested in ``parent``."""
    found = np.zeros(child.max() + 1, dtype=np.int64)
    found[child] = parent
    return found if np.array_equal(found[child], parent) else None


def make_solver(codes: Sequence[Array], sizes: Sequence[int]) -> Solver:
    """Choose the solver for factors with ``sizes`` effects each; the largest stands last."""
    links = [parents(child, parent) for child, parent in zip(codes[1:], codes, strict=False)]
    if all(link is not None for link in links):
        from qmixed.estimators.gaussian.nested import NestedSolver

        return NestedSolver(codes, sizes, [link for link in links if link is not None])
    from qmixed.estimators.gaussian.crossed import CrossedSolver

    return CrossedSolver(codes, sizes)
