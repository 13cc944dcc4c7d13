"""Adjust p-values and intervals for a set of comparisons."""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.inference.core.uncertainty import critical_value, two_sided

ADJUSTMENTS = ("holm", "tukey", "dunnett", "bonferroni", "none")


def _tukey(t: Array, df: float, levels: int, alpha: float) -> tuple[Array, float]:
    from scipy.stats import studentized_range

    law = studentized_range(levels, df)
    return law.sf(np.abs(t) * np.sqrt(2)), float(law.isf(alpha) / np.sqrt(2))


def _dunnett(t: Array, df: float, cov: Array, alpha: float) -> tuple[Array, float]:
    """Refer each t to the largest of them all, under their estimated correlations."""
    from scipy.optimize import brentq
    from scipy.stats import multivariate_t

    size = np.sqrt(cov.diagonal())
    count = len(t)

    def tail(limit: float) -> float:
        corner = np.full(count, limit)
        alone = float(two_sided(np.array(limit), df))
        inside = multivariate_t.cdf(
            corner,
            shape=cov / size / size[:, None],
            df=min(df, 1e7),
            allow_singular=True,
            lower_limit=-corner,
            maxpts=20_000,
            random_state=0,
        )
        # Far out the integral's error exceeds the tail, which these bounds then hold.
        return (
            float(np.clip(1 - inside, alone, min(count * alone, 1)))
            if alone > 1e-5
            else count * alone
        )

    ends = 0.999 * critical_value(alpha, df), 1.001 * critical_value(alpha / count, df)
    return np.array([tail(abs(statistic)) for statistic in t]), brentq(
        lambda x: tail(x) - alpha, *ends, xtol=1e-4
    )


def adjust(
    t: Array, df: Array, cov: Array, levels: int, alpha: float, method: str
) -> tuple[Array, Array | float]:
    """Return adjusted p-values, and the intervals' critical value. A NaN does not count."""
    p = two_sided(t, df)
    known = np.flatnonzero(np.isfinite(t))
    count = len(known)
    if method == "none" or count < 2:
        return p, critical_value(alpha, df)
    critical = critical_value(alpha / count, df)
    if method == "tukey":
        p[known], critical = _tukey(t[known], df[known].min(), levels, alpha)
    elif method == "dunnett":
        p[known], critical = _dunnett(t[known], df[known].min(), cov[np.ix_(known, known)], alpha)
    elif method == "holm":
        order = known[np.argsort(p[known])]
        p[order] = np.maximum.accumulate(p[order] * np.arange(count, 0, -1))
    else:
        p *= count
    return np.minimum(p, 1), critical
