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
from qmixed.design.matrices.checks import has_own_dummies
from qmixed.estimators.problem import Problem
from qmixed.inference.core.degrees_of_freedom import constant_terms
from qmixed.inference.core.likeness import residual_correlation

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
    correlation = score_correlation(residual_correlation(r, groups, problem.copies), tau)
    return Tail(correlation * min(ENOUGH / each, 1), each < TOO_FEW and correlation > CLOSELY_ALIKE)
