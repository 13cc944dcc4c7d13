"""What the estimators of a population's quantiles take. A *unit* is a row, or a person in time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qmixed.arrays import Array


@dataclass(frozen=True, eq=False)
class Sample:
    """Units are the last axis of every array."""

    Y: Array  # (visits, n), NaN where a visit was missed
    arms: Array  # (n,) each unit's level of the variable; all 0 for a measurement
    X: Array  # (p, n) a dummy for each arm, and then the standardised terms
    # (k, p, n) X with everybody in each arm; for a measurement, its derivative by that.
    changed: Array
    ridge: Array  # (p,) the precision of each coefficient's prior
    covariates: Array  # (q, n) the standardised terms that do not depend on the arm
    weights: Array  # (n,) counts of copies, or sampling weights with a mean of 1
    are_copies: bool
    clusters: Array | None  # (n,)
    limits: tuple[float, float]  # a response at one of these is known only to lie beyond it
    is_measurement: bool
    df: float

    @property
    def n_arms(self) -> int:
        return 1 if self.is_measurement else len(self.changed)

    def independent(self, influence: Array) -> Array:
        """Turn the units' weighted influence into terms whose squares sum to the variance."""
        if self.clusters is not None:
            return np.bincount(self.clusters, influence)
        return influence / np.sqrt(self.weights) if self.are_copies else influence

    def reweighted(self, weights: Array) -> Sample:
        """Return the sample under other weights, without the units of weight zero."""
        kept = np.flatnonzero(weights)
        names = "Y", "arms", "X", "changed", "covariates"
        arrays = {name: getattr(self, name).take(kept, axis=-1) for name in names}
        return replace(self, **arrays, weights=weights[kept], clusters=None)
