"""Gross outliers, such as a misplaced decimal point, which would set the spread at their age."""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.codes import level_medians, renumbered

BLOCK = 40  # rows of nearly one age, which give a median and a spread
# A value is gross beyond this many robust deviations, if also this many times as far out as the
# rows' own tail reaches. So the ends of a long but unbroken tail are not.
FAR = 8.0
BEYOND_TAIL = 3.0
TAIL_SHARE = 0.01
FEWEST_IN_TAIL = 4
MOST_OPEN = 0.25


def gross_outliers(ages: Array, v: Array, is_open: Array) -> tuple[Array, Array]:
    """Return the side (−1, 0 or 1) on which each value is gross, and the median of its age.

    Such a value is trusted only to lie on that side of the median. Held at the end of the tail, it
    would still bend the curves where rows are few or growth is fast.
    """
    order = ages.argsort()
    younger = np.empty(len(ages), int)
    younger[order] = np.searchsorted(ages[order], ages[order])  # In order, it is far quicker.
    blocks = renumbered(np.minimum(younger // BLOCK, max(len(v) // BLOCK - 1, 0)))
    centre = level_medians(blocks, v)
    spread = 1.4826 * level_medians(blocks, np.abs(v - centre))
    # Where many rows share a limit, their spread is not that of the values.
    spread *= (np.bincount(blocks, is_open) / np.bincount(blocks))[blocks] < MOST_OPEN
    distances = np.divide(np.abs(v - centre), spread, out=np.zeros(len(v)), where=spread > 0)
    in_tail = min(max(int(TAIL_SHARE * len(v)), FEWEST_IN_TAIL), len(v))
    tail = np.partition(distances, -in_tail)[-in_tail]
    side = np.sign(v - centre) * (distances > max(FAR, BEYOND_TAIL * tail)) * ~is_open
    return side, centre
