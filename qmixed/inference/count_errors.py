"""Standard errors of jittered fits of counts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from qmixed.arrays import Array
from qmixed.design.checks import has_own_dummies
from qmixed.estimators.independent.counts import jittered_problems, jitters
from qmixed.estimators.problem import Estimate, Parameters, Problem, Settings
from qmixed.inference.hypotheses import aligned_influence
from qmixed.inference.levels import level_df
from qmixed.inference.row_errors import RowSums, rows_df
from qmixed.inference.sandwich import likelihood_errors
from qmixed.inference.uncertainty import Uncertainty, excess, stable_inverse


def _smooth_floor(x: Array, half_width: float) -> Array:
    """Return the floor function with each jump at a whole number from 1 spread over a line."""
    nearest = np.round(x)
    on_ramp = (np.abs(x - nearest) < half_width) & (nearest >= 1)
    return np.where(on_ramp, nearest - 0.5 + (x - nearest) / (2 * half_width), np.floor(x))


def jitter_errors(problem: Problem, settings: Settings, estimate: Estimate) -> Uncertainty:
    """Return Machado and Santos Silva's (2005) covariance, averaged over the jitters."""
    assert problem.offset is not None
    rows, tau, y, M = RowSums(problem, settings), settings.tau, problem.y, settings.control.M
    n = max(problem.effective_rows, 16)
    half_width = 0.5 * np.log(np.log(n)) / np.sqrt(n)
    covs, influences, df, groups = [], [], rows_df(problem), problem.groups
    if groups is not None and not has_own_dummies(problem.X, groups):
        df = level_df(problem, groups)
    fits = zip(jitters(problem, settings), estimate.record["jittered_params"], strict=True)
    for (z, transformed), beta in fits:
        growth = np.exp(beta @ problem.X + problem.offset)
        fitted = tau + growth
        near = (_smooth_floor(fitted, half_width) <= z) & (
            z < _smooth_floor(fitted + 1, half_width)
        )
        if stable_inverse(rows.gram(growth * near))[1] < len(beta):
            continue
        bread = rows.bread(growth * near)
        # The score with the jitter's noise, and its mean over that noise.
        noisy, mean = (
            tau - (transformed <= beta @ problem.X + 1e-9),
            tau - np.clip(fitted - y, 0, 1),
        )
        meat, pieces = rows.meat(noisy**2 / M + (1 - 1 / M) * mean**2), rows.units(rows.X * mean)
        if groups is not None:
            pieces *= np.sqrt(pieces.shape[1] / df)
            meat += excess(pieces @ pieces.T, meat)
        covs.append(bread @ meat @ bread.T)
        influences.append(bread @ pieces)
    if len(covs) < M / 2:
        raise np.linalg.LinAlgError("too few counts near the quantile")
    cov = np.pad(np.mean(covs, axis=0), (0, 1))
    kind = "sandwich" if groups is None else "cluster sandwich"
    description = f"Machado and Santos Silva's {kind}, over {len(covs)} jitters"
    influence = np.mean(influences, axis=0).T
    # What averaging takes out of the influence is noise, which no two quantiles share.
    noise = excess(cov[:-1, :-1], influence.T @ influence)
    return Uncertainty("jitter", description, df, cov, influence, jumps=noise)


def jittered_fits(
    problem: Problem, settings: Settings, estimate: Estimate
) -> Iterator[tuple[Problem, Parameters]]:
    """Yield the first few jittered mixed models; more would add little to an error or an effect."""
    fits = zip(
        jittered_problems(problem, settings), estimate.record["jittered_params"], strict=True
    )
    for own, flat in islice(fits, 10):
        yield own, estimate.parameters.like(flat)


def mixed_jitter_errors(problem: Problem, settings: Settings, estimate: Estimate) -> Uncertainty:
    """Average each cluster's influence over the jitters, which removes their noise from it."""
    each = [
        likelihood_errors(own, settings, point, "sandwich")
        for own, point in jittered_fits(problem, settings, estimate)
    ]
    cov, p = np.mean([own.cov for own in each], axis=0), len(problem.X)
    influences = aligned_influence(each)
    influence = np.mean(influences, axis=0)
    noise = np.mean([own.T @ own for own in influences], axis=0) - influence.T @ influence
    cov[:p, :p] = excess(cov[:p, :p], noise) + noise / len(each)
    description = f"{each[0].description}, over {len(each)} jitters"
    return replace(
        each[0],
        kind="jitter",
        description=description,
        cov=cov,
        influence=influence,
        doubt=[],
        bridge=None,
    )
