"""How much clusters differ in the width of their errors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, softmax

from qmixed.arrays import Array
from qmixed.estimators.errors.fitted_law import ErrorLaw
from qmixed.inference.prediction.records import Records

NODES = np.linspace(-3.3, 3.3, 13)  # of a standard normal variable
LOG_WEIGHTS = np.log(softmax(-(NODES**2) / 2))
# A mixture of widths has heavy tails of its own, so each cluster may need less of the law's.
TAIL_SHARES = (1.0, 0.6, 0.2)
LOG_FACTORS = np.arange(-4.0, 3.1, 0.7)  # where each record's likelihood is computed
# Clusters that repeat one value would draw the least width to zero.
LARGEST_SD = 1.0
# Less than this moves no band by 1%, and is not worth a mixture.
LEAST_SD = 0.05


@dataclass(frozen=True)
class Steadiness:
    """A cluster's errors are exp(v) times the law's, with v ~ N(centre, sd²)."""

    centre: float = 0.0
    sd: float = 0.0
    tails: float = 1.0  # the share of the fitted law's exponential parts that is left

    @property
    def factors(self) -> Array:
        return np.exp(self.centre + self.sd * NODES) if self.sd else np.exp([self.centre])

    @property
    def log_weights(self) -> Array:
        return LOG_WEIGHTS if self.sd else np.zeros(1)


def _best_with(
    records: Records, law: ErrorLaw, tails: float, weights: Array
) -> tuple[float, Steadiness]:
    from scipy.interpolate import CubicSpline
    from scipy.optimize import minimize

    each = np.array([records.loglike(law.with_tails(tails), np.exp(v)) for v in LOG_FACTORS])
    top = each.max(axis=0) + 1
    # A likelihood plunges as the width shrinks. The log of the drop is smooth enough to
    # interpolate.
    log_drop = CubicSpline(LOG_FACTORS, np.log(top + 30 - each))

    def loss(point: Array) -> float:
        at = np.clip(point[0] + point[1] * NODES, LOG_FACTORS[0], LOG_FACTORS[-1])
        return -logsumexp(LOG_WEIGHTS[:, None] - np.exp(log_drop(at)), axis=0) @ weights

    bounds = [(-1.5, 0.5), (0.02, LARGEST_SD)]
    best = minimize(loss, [-0.1, 0.3], bounds=bounds, options={"ftol": 1e-11})
    if not best.success:  # The gradient by differences failed it; a simplex needs none.
        best = minimize(loss, best.x, method="Nelder-Mead", bounds=bounds)
    centre, sd = best.x.round(3) if best.success else (0.0, bounds[1][0])
    steadiness = Steadiness(float(centre), float(sd), tails)
    exact = [records.loglike(law.with_tails(tails), factor) for factor in steadiness.factors]
    return float(logsumexp(LOG_WEIGHTS[:, None] + exact, axis=0) @ weights), steadiness


def learn_steadiness(records: Records, law: ErrorLaw, weights: Array) -> Steadiness:
    """Maximise the records' likelihood, with the rest of the fit held."""
    if records.codes.max() + 1 == len(records.codes):
        return Steadiness()
    fits = [_best_with(records, law, tails, weights) for tails in TAIL_SHARES]
    best = max(fits, key=lambda fit: fit[0])[1]
    return best if best.sd > LEAST_SD else replace(best, sd=0.0)
