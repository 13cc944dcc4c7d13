"""What to assume when few clusters reach beyond a population's quantile.

A fit can pass through the middle of the one or two clusters that make up its tail. Their scores
then sum to about zero, and a sandwich over them misses the variation between clusters.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, owens_t

from qmixed.arrays import Array
from qmixed.check_loss import row_scores
from qmixed.copies import quantile_of_copies
from qmixed.design.matrices.checks import has_own_dummies
from qmixed.estimators.likelihood.units import robust_spread
from qmixed.estimators.problem import Problem
from qmixed.inference.core.degrees_of_freedom import constant_terms

# In clusters of the tail for each cluster-level term. Below the first, the plain sandwich rejects
# over a tenth of true nulls; below the second, so does the floored one if rows are closely alike.
ENOUGH = 4.0
TOO_FEW = 2.0
CLOSELY_ALIKE = 0.4


class Tail(NamedTuple):
    least_correlation: float  # of two scores in a cluster; it fades as the tail gains clusters
    is_thin: bool


def score_correlation(correlation: float, tau: float) -> float:
    """Return the correlation of lying below the τ quantile, for two correlated normal values."""
    apart = 2 * owens_t(ndtri(tau), np.sqrt((1 - correlation) / (1 + correlation)))
    return float(1 - apart / (tau * (1 - tau)))


def _residual_correlation(r: Array, groups: Array, copies: Array | None) -> float:
    """Return the correlation of two residuals in one cluster, over all such pairs."""
    centred = r - quantile_of_copies(r, 0.5, copies)
    z = np.clip(centred / robust_spread(centred, copies), -2.5, 2.5)  # so no outlier decides it
    counts = np.ones(len(r)) if copies is None else copies
    z -= np.average(z, weights=counts)
    sums = np.bincount(groups, counts * z)
    sizes = np.bincount(groups, counts)
    squares = counts @ z**2
    pairs = sizes @ (sizes - 1)
    return float(
        np.clip((sums @ sums - squares) / max(pairs * squares / sizes.sum(), 1e-300), 0, 1)
    )


def describe_tail(problem: Problem, r: Array, tau: float) -> Tail:
    """Use all the residuals ``r`` to judge how alike the few in the tail should be."""
    groups = problem.groups
    # With an intercept for each cluster, residuals are alike only by that intercept's error.
    if groups is None or has_own_dummies(problem.X, groups):
        return Tail(0.0, False)
    side = np.sign(row_scores(r, tau)) * (1 if tau >= 0.5 else -1)
    counts = 1 if problem.copies is None else problem.copies
    beyond = np.bincount(groups, counts * (1 + side) / 2)  # A row on the fit counts half.
    clusters = beyond.sum() ** 2 / (beyond @ beyond) if beyond.any() else 1.0
    each = clusters / max(constant_terms(problem, groups), 1)
    correlation = score_correlation(_residual_correlation(r, groups, problem.copies), tau)
    return Tail(correlation * min(ENOUGH / each, 1), each < TOO_FEW and correlation > CLOSELY_ALIKE)
