"""How alike the rows of one cluster are."""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.copies import quantile_of_copies
from qmixed.estimators.likelihood.units import robust_spread


def residual_correlation(r: Array, groups: Array, copies: Array | None) -> float:
    """Return the correlation of two residuals in one cluster, over all such pairs."""
    centred = r - quantile_of_copies(r, 0.5, copies)
    z = np.clip(centred / robust_spread(centred, copies), -2.5, 2.5)  # so no outlier decides it
    counts = np.ones(len(r)) if copies is None else copies
    z -= np.average(z, weights=counts)
    sums = np.bincount(groups, counts * z)
    sizes = np.bincount(groups, counts)
    squares = counts @ z**2
    pairs = sizes @ (sizes - 1)
    return float(
        np.clip((sums @ sums - squares) / max(pairs * squares / sizes.sum(), 1e-300), 0, 1)
    )
