"""All the quantiles of a sample, their covariance, and how firmly the data hold them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.population.chances import Chance, Visit, chance_of_arm, visits_of
from qmixed.estimators.population.quantiles import arm_quantiles
from qmixed.estimators.population.sample import Sample
from qmixed.estimators.population.shifts import shifted_quantiles
from qmixed.estimators.population.thresholds import Steps, Threshold

# A unit has no likes in an arm if its chance of that arm is under this part of the arm's share.
NO_LIKES = 0.04


@dataclass(frozen=True, eq=False)
class PopulationEstimate:
    # (taus, visits, arms). For a measurement the last axis holds the quantile and its effect.
    values: Array
    cov: Array  # of those, flattened
    rows: Array  # (visits, arms) how many units were seen
    effective_rows: Array  # (visits, arms) what they are worth under their weights
    unmatched: float  # the share of the population that has no likes in some arm


def _of_arm(sample: Sample, linear: bool) -> Chance | None:
    is_needed = len(sample.covariates) and not (linear or sample.is_measurement)
    return chance_of_arm(sample) if is_needed else None


def _row_counts(visit: Visit) -> Array:
    """Return each arm's rows, and Kish's effective number of them."""
    sample = visit.sample
    arms = sample.arms[visit.units]
    copies = sample.weights[visit.units] if sample.are_copies else np.ones(len(arms))
    rows, totals, squares = (
        np.bincount(arms, terms, sample.n_arms)
        for terms in (copies, visit.weights, visit.weights**2 / copies)
    )
    return np.array([rows, totals**2 / np.maximum(squares, 1e-300)])


def _for_thinned_tails(taus: Array, effective_rows: Array) -> Array:
    """Return the factor on each influence for what dropout takes of the rows beyond a quantile.

    The heaviest weights belong to the people who are least often seen, so a sandwich of k rows
    is too small. As for Student's t, the variance grows by 1 + 2/k, over that of the first visit.
    """
    beyond = np.minimum(taus, 1 - taus)[:, None, None] * effective_rows
    growth = 1 + 2 / np.maximum(beyond, 1)
    return np.sqrt(np.maximum(growth / growth[:, :1], 1))


def fit_population(
    sample: Sample, taus: Array, linear: bool, with_errors: bool = True
) -> PopulationEstimate:
    """``linear`` asks for the regression of the recentred influence function."""
    of_arm = _of_arm(sample, linear)
    shape = len(taus), len(sample.Y), max(sample.n_arms, 2)
    values, jumps = np.zeros((2, *shape))
    pieces = np.zeros((*shape, len(sample.independent(sample.weights)) if with_errors else 0))
    counts = []
    for j, visit in enumerate(visits_of(sample, of_arm)):
        counts.append(_row_counts(visit))
        if linear or sample.is_measurement:
            by_tau = shifted_quantiles(visit, taus, linear, with_errors)
        else:
            by_tau = arm_quantiles(visit, taus, with_errors)
        for t, k in np.ndindex(shape[0], shape[2]):
            values[t, j, k], influence, jumps[t, j, k] = by_tau[t][k]
            if influence is not None:
                pieces[t, j, k] = sample.independent(influence)
    unmatched = 0.0
    if of_arm is not None and of_arm.least is not None:
        unmatched = float(np.average(of_arm.least < NO_LIKES, weights=sample.weights))
    rows, effective_rows = np.swapaxes(counts, 0, 1)
    pieces *= _for_thinned_tails(taus, effective_rows)[..., None]
    by_value = pieces.reshape(values.size, -1)
    cov = by_value @ by_value.T + np.diag(jumps.ravel())
    return PopulationEstimate(values, cov, rows, effective_rows, unmatched)


def distributions(sample: Sample, count: int = 60) -> list[tuple[Array, Array]]:
    """Return for each visit some thresholds, and each arm's adjusted share (arms, k) below them."""
    curves = []
    for visit in visits_of(sample, _of_arm(sample, False)):
        steps = Steps(visit.y, visit.weights)
        levels = np.linspace(0.005, 0.995, count)
        values = np.unique([steps.values[steps.place(level)] for level in levels])
        values = values[values < sample.limits[1]]
        shares = []
        threshold = None
        for value in values:
            threshold = Threshold(visit, value, threshold)
            shares.append([threshold.mean(arm) for arm in range(sample.n_arms)])
        curves.append((values, np.sort(np.transpose(shares), axis=1)))
    return curves
