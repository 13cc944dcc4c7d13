"""A sample of a large problem, for checks and calibrations that do not need all of it."""

from __future__ import annotations

import numpy as np

from qmixed.estimators.problem import Problem
from qmixed.randomness import stream

FEWEST_CLUSTERS = 30


def sample_of(problem: Problem, most_rows: int, largest_cluster: float = np.inf) -> Problem:
    """Return whole clusters with about ``most_rows`` rows, thinning any that are too large."""
    if problem.n_rows <= most_rows:
        return problem
    M = problem.n_clusters
    count = max(M * most_rows // problem.n_rows, FEWEST_CLUSTERS)
    random = stream(0, "subsample")
    problem = problem.reweighted(problem.weights * (random.permutation(M) < count))
    if problem.sizes.max() <= largest_cluster:
        return problem
    share = np.repeat(largest_cluster / problem.sizes, problem.sizes)
    return problem.with_rows(random.random(problem.n_rows) < share)
