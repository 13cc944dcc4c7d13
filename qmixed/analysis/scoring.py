"""Score predicted quantiles against the responses, with errors that allow for clusters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qmixed.arrays import Array
from qmixed.check_loss import check_loss

COLUMNS = "model prediction tau loss loss_se below below_se excess excess_se"


@dataclass(frozen=True, eq=False)
class Scorer:
    y: Array
    limits: tuple[Array, Array]  # between which each response is exact
    weights: Array  # zero for a row that is not scored
    clusters: Array
    copies: Array  # of each cluster

    def _mean_and_error(self, values: Array, weights: Array) -> tuple[float, float]:
        if not weights.any():
            return np.nan, np.nan
        shares = weights / weights.sum()
        count = self.copies.sum()
        sums = np.bincount(self.clusters, shares * (values - shares @ values))
        variance = sums @ (sums / self.copies) * count / (count - 1)
        return float(shares @ values), float(np.sqrt(variance))

    def table(self, quantiles: Mapping[tuple[str, str, float], Array]) -> pd.DataFrame:
        """Take predictions by model, kind of prediction and tau."""
        # A quantile of the censored response is the censored quantile, so the loss stays proper.
        reported = {key: np.clip(values, *self.limits) for key, values in quantiles.items()}
        errors = {key: np.nan_to_num(self.y - values) for key, values in reported.items()}
        losses = {key: check_loss(r, key[2]) for key, r in errors.items()}
        rows = []
        for key, r in errors.items():
            rivals = (loss for other, loss in losses.items() if other[2] == key[2])
            best = min(rivals, key=lambda loss: self.weights @ loss)
            is_inside = reported[key] == quantiles[key]
            loss = self._mean_and_error(losses[key], self.weights)
            below = self._mean_and_error((r < 0) + 0.5 * (r == 0), self.weights * is_inside)
            excess = self._mean_and_error(losses[key] - best, self.weights)
            rows.append([*key, *loss, *below, *excess])
        return pd.DataFrame(rows, columns=COLUMNS.split())
