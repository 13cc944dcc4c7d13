"""The forecast of some rows: the calibrated blend of a fit's scales."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.problem import Settings
from qmixed.inference.prediction.predictive import predictive
from qmixed.inference.prediction.records import Evidence
from qmixed.inference.prediction.records_in_time import read_records
from qmixed.inference.prediction.scales import Scale


class Forecast:
    def __init__(self, settings: Settings, scales: Sequence[Scale], given: Evidence) -> None:
        self.scales = scales
        self.laws = []
        for scale in scales:
            rows = replace(given.rows, y=scale.transform(given.rows.y))
            records = read_records(settings, scale.point, replace(given, rows=rows))
            self.laws.append(predictive(records, scale.steadiness, scale.cov))
        self.horizons = records.horizons()[: len(scales[0].shares)]
        # Fixed levels have no law, so a row that has no other to go by has no forecast.
        self.blank = np.where(records.is_known | (settings.effects != "fixed"), 0, np.nan)

    def quantile(self, score: Array | float) -> Array:
        total = np.zeros(self.horizons.shape[1])
        scores = score + total
        for scale, law in zip(self.scales, self.laws, strict=True):
            calibrated = np.sum(self.horizons * [curve(scores) for curve in scale.calibrations], 0)
            values = scale.transform.inverse(law.quantile(calibrated.clip(-30, 30)))
            total += scale.shares @ self.horizons * values
        return total + self.blank

    def _bracket(self, y: Array) -> tuple[Array, Array]:
        """Return the least and greatest score that any part of the blend gives."""
        each = []
        counts = []
        for scale, law in zip(self.scales, self.laws, strict=True):
            score = law.score(scale.transform(y)).clip(-30, 30)
            each += [curve.inverse(score) for curve in scale.calibrations]
            counts += list(self.horizons * np.array(scale.shares)[:, None] > 0)
        return np.where(counts, each, np.inf).min(axis=0), np.where(counts, each, -np.inf).max(
            axis=0
        )

    def score(self, y: Array) -> Array:
        """Invert `quantile`."""
        low, high = self._bracket(y)
        if (low == high).all():
            return low + self.blank
        below = self.quantile(low) - y
        above = self.quantile(high) - y
        for _ in range(40):  # false position, with the Illinois halving
            score = low + (high - low) * np.clip(below / np.minimum(below - above, -1e-300), 0, 1)
            if np.minimum(score - low, high - score).max(initial=0, where=self.blank == 0) < 1e-9:
                break
            miss = self.quantile(score) - y
            rises = miss < 0
            low = np.where(rises, score, low)
            below = np.where(rises, miss, below / 2)
            high = np.where(rises, high, score)
            above = np.where(rises, above / 2, miss)
        return score + self.blank
