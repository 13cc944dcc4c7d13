"""The bootstrap of a population's quantiles, which fits every model of the weights afresh."""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.blas import serial_blas
from qmixed.estimators.population.fit import fit_population
from qmixed.estimators.population.sample import Sample
from qmixed.exceptions import ConvergenceWarning, DataError, warn
from qmixed.parallel import map_tasks, progress_bar
from qmixed.randomness import stream


def _resampled_weights(sample: Sample, random: np.random.Generator) -> Array:
    weights = sample.weights
    if sample.clusters is None and sample.are_copies:
        return random.multinomial(round(weights.sum()), weights / weights.sum()).astype(float)
    clusters = np.arange(len(weights)) if sample.clusters is None else sample.clusters
    count = clusters.max() + 1
    return weights * np.bincount(random.integers(count, size=count), minlength=count)[clusters]


def _replicate(shared: tuple[Sample, Array, bool, int], number: int) -> Array | None:
    sample, taus, linear, seed = shared
    resampled = sample.reweighted(_resampled_weights(sample, stream(seed, "bootstrap", number)))
    if len(np.unique(resampled.arms)) < sample.n_arms:
        return None
    try:
        with serial_blas, np.errstate(all="ignore"):
            return fit_population(resampled, taus, linear, with_errors=False).values.ravel()
    except np.linalg.LinAlgError:
        return None


def bootstrap_covariance(
    sample: Sample,
    taus: Array,
    linear: bool,
    is_known: Array,
    R: int,
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
) -> tuple[Array, int]:
    """Return the covariance of the estimates that are known, and how many replicates gave it."""
    with progress_bar("Bootstrap", R, progress) as step:
        each = map_tasks(_replicate, (sample, taus, linear, seed), range(R), n_jobs, step)
    good = [row for row in each if row is not None and np.isfinite(row[is_known]).all()]
    cause = "an arm had too few rows, or a quantile fell on the detection limit"
    if len(good) < 2:
        raise DataError(
            f"Almost all bootstrap replicates failed: {cause}. Use with_se('sandwich')."
        )
    if len(good) < R:
        warn(
            f"{R - len(good)} of {R} bootstrap replicates were left out: {cause}.",
            ConvergenceWarning,
        )
    return np.cov(np.where(is_known, good, 0).T), len(good)
