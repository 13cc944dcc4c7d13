"""Fits that rest on a mass of tied responses, where a quantile moves by jumps."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qmixed.arrays import Array
from qmixed.covariance import column_sizes, whiten
from qmixed.estimators.problem import Problem, beta_place
from qmixed.inference.core.uncertainty import Uncertainty, excess
from qmixed.randomness import stream

# A jump of this many standard errors adds a fifth to the variance, and spoils the density.
LARGE_JUMP = 1.5
FEW_ON_FIT = 0.1


class Ties(NamedTuple):
    share: float  # of the rows that lie on the fit
    value: float  # the commonest response among them
    step: float  # from it to the nearest other response


def _is_on_grid(values: Array) -> bool:
    gaps = np.diff(np.unique(values))
    return bool(np.median(gaps) < 2.5 * gaps.min())


def ties_on_fit(problem: Problem, tau: float, beta: Array) -> Ties | None:
    """Every fit passes through p rows; find many more, for a fit without random effects."""
    r = np.abs(problem.y - beta @ problem.X)
    weights = problem.row_weights
    n = problem.effective_rows
    on_fit = r <= 1e-6 * np.average(r, weights=problem.copies)
    p = len(beta)
    copies = np.ones(len(r)) if problem.copies is None else problem.copies
    count = copies @ on_fit
    if count <= p + 2 or on_fit.all():
        return None
    # Any fit passes through p rows and their copies. On a fine scale that is no mass of ties.
    if on_fit.sum() <= p + 2 and count < FEW_ON_FIT * n and not _is_on_grid(problem.y):
        return None
    share = float(weights @ on_fit / weights.sum())
    if share * (1 - p / count) < LARGE_JUMP * np.sqrt(tau * (1 - tau) * p / n):
        return None
    values, places = np.unique(problem.y[on_fit], return_inverse=True)
    value = values[np.argmax(np.bincount(places, copies[on_fit]))]
    return Ties(share, float(value), float(np.abs(problem.y[problem.y != value] - value).min()))


def with_jumps(problem: Problem, ties: Ties, errors: Uncertainty) -> Uncertainty:
    """Raise β's covariance so that each distinct row's quantile has a variance of step²/6.

    Two groups with one law can land a whole step apart by chance. That difference then has
    t = 1.7, and is not significant.
    """
    X = problem.X
    p = len(problem.X)
    beta = beta_place(p)
    distinct = X[
        :,
        np.unique(stream(0, "subsample").normal(size=p) / column_sizes(X) @ X, return_index=True)[
            1
        ],
    ]
    root = whiten(distinct)
    cov = errors.cov.copy()
    least = ties.step**2 / 6 / p * root @ root.T
    ranges = np.ptp(X, axis=1)
    # Other terms thin that out, but a whole step along one column must still not be significant.
    alone = ties.step**2 / 3 / np.where(ranges > 0, ranges, np.inf) ** 2
    np.fill_diagonal(least, np.maximum(least.diagonal(), alone))
    added = excess(least, cov[beta, beta])
    cov[beta, beta] += added
    if np.any(added.diagonal() > 0.01 * cov.diagonal()[beta]):  # Else they cover a step already.
        errors = replace(
            errors, description=f"{errors.description}, widened for ties", cov=cov, widened=True
        )
    # A fit that is stuck on ties does not move with the other quantiles.
    influence, floor, bridge = (
        None if rows is None else 0 * rows
        for rows in (errors.influence, errors.floor, errors.bridge)
    )
    return replace(
        errors, influence=influence, floor=floor, bridge=bridge, jumps=errors.cov[beta, beta]
    )
