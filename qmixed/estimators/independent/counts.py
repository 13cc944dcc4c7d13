"""Quantiles of counts by jittering (Machado and Santos Silva, 2005)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.controls import LikelihoodControl
from qmixed.estimators.independent.fit import UNSOLVED
from qmixed.estimators.independent.linear_program import solve_quantile
from qmixed.estimators.likelihood.maximum import maximise
from qmixed.estimators.problem import Estimate, Parameters, Problem, Settings
from qmixed.parallel import progress_bar
from qmixed.randomness import stream

# In a mixed model the scale feels how far below the quantile a zero lies, and a wide scale
# shrinks the effects. Any floor below the quantile leaves the quantile alone.
LEAST_IN_MIXED = 0.01
# Copies are written out up to about this many rows, and beyond that stand in pieces.
MOST_ROWS = 50_000
FEWEST_PIECES = 10


def floor_of(problem: Problem, settings: Settings) -> float:
    """Return what stands in for a jittered count less τ, where that is not positive."""
    if problem.factors:
        return max(settings.control.zeta, LEAST_IN_MIXED)
    return settings.control.zeta


def written_out(problem: Problem) -> tuple[Problem, Array | None]:
    """Return the problem with its copies as rows, and the row that each copies.

    Each copy needs noise of its own: under one noise, a table of counts keeps its ties.
    """
    if problem.copies is None or problem.copies.max() < 1.5:
        return problem, None
    expanded, copies = problem.expanded(max(MOST_ROWS // problem.n_rows, FEWEST_PIECES))
    return expanded, copies.source


def jitters(problem: Problem, settings: Settings) -> Iterator[tuple[Array, Array]]:
    """Yield each jittered count z, and its transform, whose quantile is linear in X."""
    offset = problem.rows.offset
    # Noise is dealt in an order that depends on the rows' values, so shuffling changes nothing.
    keys = np.vstack([problem.X, offset, problem.row_weights, problem.y])
    order = np.lexsort(keys)
    # A piece that stands for many copies takes its own share of the noise's range, so that the
    # pieces of a row cover it as evenly as all its copies would.
    parts = np.ones(problem.n_rows)
    part = np.zeros(problem.n_rows)
    if problem.copies is not None and not problem.factors:
        is_first = np.r_[True, np.diff(keys[:, order]).any(axis=0)]
        runs = np.cumsum(is_first) - 1
        is_piece = problem.copies[order] > 1
        parts = np.where(is_piece, np.bincount(runs)[runs], 1)
        part = np.where(is_piece, np.arange(len(runs)) - np.flatnonzero(is_first)[runs], 0)
    random = stream(settings.seed, "jitter")
    z = np.empty(problem.n_rows)
    least = floor_of(problem, settings)
    for _ in range(settings.control.M):
        noise = (0.999 * part + random.uniform(0, 0.999, problem.n_rows)) / parts
        z[order] = problem.y[order] + noise
        yield z, np.log(np.maximum(z - settings.tau, least)) - offset


def fit_counts(problem: Problem, settings: Settings) -> Estimate:
    """Average quantile regressions of jittered counts (Machado and Santos Silva, 2005)."""
    problem = written_out(problem)[0]
    fits = [
        solve_quantile(problem.X, transformed, settings.tau, problem.row_weights)
        for _, transformed in jitters(problem, settings)
    ]
    betas = np.array([beta for beta, _ in fits])
    solved = all(ok for _, ok in fits)
    record = {"optimizer": "linear program", "jittered_params": betas}
    point = Parameters(betas.mean(axis=0), (), np.full(1, np.nan))
    return Estimate(point, solved, record, np.nan, trouble="" if solved else UNSOLVED)


def jittered_problems(problem: Problem, settings: Settings) -> Iterator[Problem]:
    problem = written_out(problem)[0]
    return (problem.with_response(y) for _, y in jitters(problem, settings))


def fit_mixed_counts(problem: Problem, settings: Settings) -> Estimate:
    """Average mixed models of jittered counts. Variances and scale are on the log scale."""
    fits = []
    plain = replace(settings, control=LikelihoodControl(tol=1e-6), progress=False)
    with progress_bar("Jitters", settings.control.M, settings.progress) as step:
        for jittered in jittered_problems(problem, settings):
            fits.append(maximise(jittered, plain))
            step()
    flats = np.array([fit.parameters.flat() for fit in fits])
    point = fits[0].parameters.like(flats.mean(axis=0))
    failed = [fit for fit in fits if not fit.converged]
    # A few stragglers end near their peaks, and move the average little.
    trouble = ""
    if len(failed) > len(fits) / 10:
        trouble = (
            f"{len(failed)} of the jittered fits did not converge. Simplify the random effects."
        )
    record = {"optimizer": "BFGS", "jittered_params": flats}
    return Estimate(point, not trouble, record, np.nan, all(fit.singular for fit in fits), trouble)
