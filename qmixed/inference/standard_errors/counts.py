"""Standard errors of jittered fits of counts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from qmixed.arrays import Array
from qmixed.design.matrices.checks import has_own_dummies
from qmixed.estimators.bandwidth import kernel_width
from qmixed.estimators.independent.counts import jittered_problems, jitters, written_out
from qmixed.estimators.problem import Estimate, Parameters, Problem, Settings
from qmixed.inference.core.degrees_of_freedom import level_df
from qmixed.inference.core.uncertainty import Uncertainty, excess, stable_inverse
from qmixed.inference.core.wald import aligned_influence
from qmixed.inference.standard_errors.cluster_tails import describe_tail
from qmixed.inference.standard_errors.independent import (
    RowSums,
    kernel_density,
    residual_spread,
    rows_df,
)
from qmixed.inference.standard_errors.mixed import likelihood_errors

# With fewer rows in its window for each coefficient, the published sandwich rejects too often.
FEWEST_IN_WINDOW = 3
# More jitters would add little to an error, an effect or the count of rows in the window.
FEW_JITTERS = 10


def _smooth_floor(x: Array, half_width: float) -> Array:
    """Return the floor function with each jump at a whole number from 1 spread over a line."""
    nearest = np.round(x)
    on_ramp = (np.abs(x - nearest) < half_width) & (nearest >= 1)
    return np.where(on_ramp, nearest - 0.5 + (x - nearest) / (2 * half_width), np.floor(x))


def _window_density(problem: Problem, tau: float, z: Array, growth: Array) -> Array:
    """Return the published density of log(z − τ) at the fit, from the rows in the fitted count."""
    n = max(problem.effective_rows, 16)
    fitted = tau + growth
    half_width = 0.5 * np.log(np.log(n)) / np.sqrt(n)
    low, high = _smooth_floor(fitted, half_width), _smooth_floor(fitted + 1, half_width)
    return growth * ((low <= z) & (z < high))


def _soft_residuals(tau: float, z: Array, growth: Array) -> Array:
    """Return nearly the fit's residuals, but without the floor that puts zeros far below."""
    return np.log1p(z) - np.log1p(tau + growth)


def _wide_density(problem: Problem, tau: float, z: Array, growth: Array) -> Array:
    """Use a kernel instead for the rows where one count is narrower than the usual bandwidth."""
    spread = residual_spread(_soft_residuals(tau, z, growth), tau, problem.copies)
    box = np.sqrt(12) * spread * kernel_width(problem.effective_rows, tau)
    r = np.log(np.maximum((z - tau) / growth, 1e-300))
    kernel = kernel_density(problem, r, spread, tau)
    window = _window_density(problem, tau, z, growth)
    return np.where(growth * box > 1, kernel, window)


def _jittered(
    problem: Problem, settings: Settings, estimate: Estimate
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield each jitter's counts, its fitted counts less τ, and which rows lie below the fit."""
    fits = zip(jitters(problem, settings), estimate.record["jittered_params"], strict=True)
    for (z, transformed), beta in fits:
        linear = beta @ problem.X
        yield z, np.exp(linear + problem.rows.offset), transformed <= linear + 1e-9


def _rows_in_window(rows: RowSums, settings: Settings, estimate: Estimate) -> float:
    """Return how many rows the window should hold for each coefficient, allowing for leverage."""
    problem = rows.problem
    leverage = rows.weights * np.sum(rows.X * np.linalg.solve(rows.gram(1.0), rows.X), axis=0)
    copies = 1.0 if problem.copies is None else problem.copies
    noise = []
    for z, growth, _ in islice(_jittered(problem, settings, estimate), FEW_JITTERS):
        density = np.average(
            _wide_density(problem, settings.tau, z, growth), weights=problem.copies
        )
        noise.append(leverage**2 / copies @ np.maximum(growth / density, 1))
    return float(len(rows.X) / np.mean(noise))


def jitter_errors(problem: Problem, settings: Settings, estimate: Estimate) -> Uncertainty:
    """Return Machado and Santos Silva's (2005) covariance, averaged over the jitters.

    Its window of one count holds few rows when counts are large, and in the end only those that
    the fit passes through. It is kept for independent rows, as published, while it holds enough.
    """
    problem = written_out(problem)[0]
    rows = RowSums(problem, settings)
    tau = settings.tau
    y = problem.y
    M = settings.control.M
    covs = []
    influences = []
    df = rows_df(problem)
    groups = problem.groups
    if groups is not None and not has_own_dummies(problem.X, groups):
        df = level_df(problem, groups)
    published = groups is None and _rows_in_window(rows, settings, estimate) >= FEWEST_IN_WINDOW
    z, growth, _ = next(_jittered(problem, settings, estimate))
    tail = describe_tail(problem, _soft_residuals(tau, z, growth), tau)
    independent = rows.meat(tau * (1 - tau))
    shared = tau * (1 - tau) * rows.shared(tail)
    for z, growth, below in _jittered(problem, settings, estimate):
        density = (_window_density if published else _wide_density)(problem, tau, z, growth)
        if stable_inverse(rows.gram(density))[1] < len(rows.X):
            continue
        bread = rows.bread(density, None if published else 1.0)
        # The score with the jitter's noise, and its mean over that noise.
        chance = np.clip(tau + growth - y, 0, 1)
        noisy = tau - below
        mean = tau - chance
        pieces = rows.units(rows.X * mean)
        if groups is not None:
            pieces *= np.sqrt(pieces.shape[1] / df)
        if published:
            meat = rows.meat(noisy**2 / M + (1 - 1 / M) * mean**2)
        else:  # Few rows lie beyond an outer quantile, so theory sets a floor, as it does for lqm.
            jitter = rows.meat(chance * (1 - chance))
            meat = pieces @ pieces.T
            apart = independent - jitter
            meat += excess(apart, meat)
            meat += excess(apart + shared, meat) + jitter / M
        covs.append(bread @ meat @ bread.T)
        influences.append(bread @ pieces)
    if len(covs) < M / 2:
        raise np.linalg.LinAlgError("too few counts near the quantile")
    cov_beta = np.mean(covs, axis=0)
    cov = np.pad(cov_beta, (0, 1))  # There is no scale to estimate.
    kind = "sandwich" if groups is None else "cluster sandwich"
    if not published:
        kind += " with a kernel density"
    description = f"Machado and Santos Silva's {kind}, over {len(covs)} jitters"
    influence = np.mean(influences, axis=0).T
    # What averaging takes out of the influence is noise, which no two quantiles share.
    noise = excess(cov_beta, influence.T @ influence)
    doubt = rows.doubted(tail, bread)
    return Uncertainty("jitter", description, df, cov, influence, jumps=noise, doubt=doubt)


def jittered_fits(
    problem: Problem, settings: Settings, estimate: Estimate
) -> Iterator[tuple[Problem, Parameters]]:
    """Yield the first few jittered mixed models."""
    fits = zip(
        jittered_problems(problem, settings), estimate.record["jittered_params"], strict=True
    )
    for jittered, flat in islice(fits, FEW_JITTERS):
        yield jittered, estimate.parameters.like(flat)


def mixed_jitter_errors(problem: Problem, settings: Settings, estimate: Estimate) -> Uncertainty:
    """Average each cluster's influence over the jitters, which removes their noise from it."""
    each = [
        likelihood_errors(jittered, settings, point, "sandwich")
        for jittered, point in jittered_fits(problem, settings, estimate)
    ]
    cov = np.mean([errors.cov for errors in each], axis=0)
    beta = estimate.parameters.places.beta
    influences = aligned_influence(each)
    influence = np.mean(influences, axis=0)
    noise = np.mean([pieces.T @ pieces for pieces in influences], axis=0) - influence.T @ influence
    cov[beta, beta] = excess(cov[beta, beta], noise) + noise / len(each)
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
