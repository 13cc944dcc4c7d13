"""Each unit's chance of its arm and of being seen, whose inverses weigh it.

A person is *in the study* until their last visit that was seen. One model at each visit gives the
chance of staying in, and another that of coming, for those who are in. Both go by what was seen
before, so people may miss visits and come back.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from qmixed.arrays import Array
from qmixed.estimators.population.logistic import ARM_RIDGE, COVARIATE_RIDGE, logistic, multinomial
from qmixed.estimators.population.sample import Sample


class Chance(NamedTuple):
    """One fitted model. A unit that it does not concern has the chance 1 and no score."""

    of_outcome: Array  # (n,) the chance of what happened to each unit
    scores: Array  # (k, n) unweighted
    inverse: Array
    least: Array | None = None  # (n,) of the arms: each unit's least chance, over that arm's share


@dataclass(frozen=True, eq=False)
class Visit:
    """The units that were seen at one visit."""

    sample: Sample
    units: Array
    y: Array
    X: Array
    weights: Array
    chances: tuple[Chance, ...]

    def for_everyone(self, influence: Array) -> Array:
        """Place the seen units' influence among all, and add that of estimating their weights."""
        whole = np.zeros(len(self.sample.weights))
        whole[self.units] = influence
        direct = whole.copy()
        for chance in self.chances:
            whole -= (chance.scores @ direct) @ chance.inverse @ chance.scores * self.sample.weights
        return whole


def _ridge(free: int, size: int) -> Array:
    return np.where(np.arange(size) < free, ARM_RIDGE, COVARIATE_RIDGE)


def chance_of_arm(sample: Sample) -> Chance:
    Z = np.vstack([np.ones(len(sample.arms)), sample.covariates])
    fit = multinomial(Z, sample.arms, sample.n_arms, sample.weights, _ridge(1, len(Z)))
    is_arm = sample.X[: sample.n_arms]
    scores = ((is_arm - fit.fitted)[:, None] * Z).reshape(-1, Z.shape[1])
    shares = is_arm @ sample.weights / sample.weights.sum()
    least = np.min(fit.fitted / shares[:, None], axis=0)
    return Chance(np.sum(is_arm * fit.fitted, axis=0), scores, fit.inverse, least)


def _normal_scores(y: Array, weights: Array) -> Array:
    _, place = np.unique(y, return_inverse=True)
    mass = np.bincount(place, weights)
    return ndtri((np.cumsum(mass) - mass / 2) / mass.sum())[place]


def _chance_of(events: Array, at_risk: Array, Z: Array, sample: Sample) -> list[Chance]:
    """Return the model of an event, unless everybody at risk had it."""
    if events[at_risk].all():
        return []
    ridge = _ridge(sample.n_arms, len(Z))
    fit = logistic(Z[:, at_risk], events[at_risk], sample.weights[at_risk], ridge)
    chance = np.ones(len(events))
    chance[at_risk] = fit.fitted
    return [Chance(chance, Z * ((events - chance) * at_risk), fit.inverse)]


def visits_of(sample: Sample, of_arm: Chance | None) -> Iterator[Visit]:
    is_seen = ~np.isnan(sample.Y)
    is_in = np.logical_or.accumulate(is_seen[::-1])[::-1]
    is_arm = sample.X[: sample.n_arms]
    last, earlier, count = np.zeros((3, len(sample.arms)))  # of the normal scores so far
    was_seen = np.ones(len(last), bool)
    so_far = [] if of_arm is None else [of_arm]
    for y, seen, still_in in zip(sample.Y, is_seen, is_in, strict=True):
        chances = so_far
        if not seen.all():
            Z = np.vstack(
                [is_arm, sample.covariates, is_arm * last, earlier / np.maximum(count - 1, 1)]
            )
            # Whoever missed the last visit and is in the study comes back, and so cannot leave now.
            so_far = so_far + _chance_of(still_in, was_seen, Z, sample)
            chances = so_far + _chance_of(seen, still_in, np.vstack([Z, ~was_seen]), sample)
        units = np.flatnonzero(seen)
        weights = sample.weights[units]
        for chance in chances:
            weights = weights / chance.of_outcome[units]
        weights *= (
            sample.weights[units].sum() / weights.sum()
        )  # The prior counts against real rows.
        X = sample.X if seen.all() else sample.X[:, units]
        yield Visit(sample, units, y[units], X, weights, tuple(chances))
        if len(sample.Y) > 1:
            earlier[units] += last[units]
            last[units] = _normal_scores(y[units], sample.weights[units])
            count[units] += 1
            was_seen = seen
