"""Rising curves that forecasts learn from the data: a scale for the response, and a calibration."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, softmax

from qmixed.arrays import Array
from qmixed.rows import Rows

# The model's own law counts as this many rows, which steadies the calibration of small data.
TRUSTED_ROWS = 20
# Beyond this normal score few rows are left, and their spacing says little of what lies further.
TAIL = 1.5
# A share of rows at the least or greatest value that marks a true floor or ceiling.
PILE = 0.03


@dataclass(frozen=True, eq=False)
class Curve:
    """A rising broken line that continues its outer pieces."""

    x: Array
    y: Array

    def __call__(self, at: Array) -> Array:
        piece = np.clip(np.searchsorted(self.x, at), 1, len(self.x) - 1) - 1
        return self.y[piece] + (at - self.x[piece]) * (np.diff(self.y) / np.diff(self.x))[piece]

    def inverse(self, at: Array) -> Array:
        return Curve(self.y, self.x)(at)


IDENTITY = Curve(np.arange(2.0), np.arange(2.0))


def mid_ranks(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the distinct values, and the share of the weight below the middle of each."""
    distinct, place = np.unique(values, return_inverse=True)
    mass = np.bincount(place, weights)
    return distinct, (np.cumsum(mass) - mass / 2) / mass.sum()


def normal_scores(y: Array, weights: Array) -> Curve:
    """Return a smooth map from the response to its normal score.

    The largest response seen is no ceiling. So unless rows pile up there, the response's gain for
    each unit of score never falls in the tail, and a band keeps its width as it passes.
    """
    values, ranks = mid_ranks(y, weights)
    # Few knots keep it smooth, and none rests on the most extreme row.
    knots = 0.95 * np.linspace(ndtri(ranks[0]), ndtri(ranks[-1]), 9)
    heights = np.interp(knots, ndtri(ranks), values)
    scores = np.linspace(knots[0] - 1, knots[-1] + 1, 101)
    middles = (scores[1:] + scores[:-1]) / 2
    distances = (middles[:, None] - (knots[1:] + knots[:-1]) / 2) / (knots[1] - knots[0])
    nearness = softmax(-2 * distances**2, axis=1)
    gains = np.exp(nearness @ np.log(np.diff(heights) / np.diff(knots)))
    ends = (np.flatnonzero(middles < -TAIL)[::-1], values[0]), (middles > TAIL, values[-1])
    for outwards, extreme in ends:
        at_end = y == extreme
        if at_end.sum() < 3 or weights[at_end].sum() < PILE * weights.sum():
            gains[outwards] = np.maximum.accumulate(gains[outwards])
    rise = np.r_[0, np.cumsum(gains * np.diff(scores))]
    return Curve(rise + np.median(heights - np.interp(knots, scores, rise)), scores)


def calibration(scores: Array, weights: Array, rows: float, narrowing: float) -> Curve:
    """Return the map from a normal score to the one that had that share of the scores below it.

    The scores lie closer than those of new rows will, by the factor ``narrowing``.
    """
    reach = np.clip(-ndtri(min(3 / rows, 0.5)), 1, 3)
    knots = np.linspace(-reach, reach, 13)
    values, ranks = mid_ranks(scores.clip(-8, 8), weights)
    observed = np.interp(ndtr(knots), ranks, values)
    read_at = (rows * observed + TRUSTED_ROWS * knots) / (rows + TRUSTED_ROWS)
    knots = knots * narrowing
    return Curve(
        np.r_[knots[0] - 1, knots, knots[-1] + 1], np.r_[read_at[0] - 1, read_at, read_at[-1] + 1]
    )


def even_shares(count: int) -> Array:
    """Return numbers between 0 and 1, of which any run covers that range evenly."""
    return (0.5 + np.arange(count) * (np.sqrt(5) - 1) / 2) % 1


def scores_within_bounds(score_of: Callable[[Array], Array], rows: Rows) -> Array:
    """Return the rows' normal scores. Those of bounded rows are spread evenly over their ranges."""
    scores = score_of(rows.y)
    if (span := rows.span) is None:
        return scores
    bounded = np.flatnonzero(span)
    bounded = bounded[np.argsort(scores[bounded], kind="stable")]
    low, high = scores.copy(), scores.copy()
    if rows.width is not None:
        low, high = score_of(rows.y - rows.width / 2), score_of(rows.y + rows.width / 2)
    low = np.where(span == -np.inf, -np.inf, low.clip(-8, 8))[bounded]
    high = np.where(span == np.inf, np.inf, high.clip(-8, 8))[bounded]
    # Work in the nearer tail.
    outward = np.where(low + high > 0, 1, -1)
    far, near = np.sort(ndtr(-outward * np.array([low, high])), axis=0)
    scores[bounded] = -outward * ndtri(far + (near - far) * even_shares(len(bounded)))
    return scores
