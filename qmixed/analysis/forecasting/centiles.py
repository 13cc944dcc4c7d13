"""Tables of centiles, and the centiles that separately fitted quantile curves give."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from qmixed.arrays import Array
from qmixed.design.data.kinds import Frame
from qmixed.design.matrices.new_data import Encoded, encode
from qmixed.exceptions import ModelWarning, warn
from qmixed.fitted.fit import Fit

# Curves and values closer than this share of the chart's width differ by rounding alone.
TOUCHING = 1e-7


def mid_score(low: Array, high: Array) -> Array:
    """Return the normal score of the middle of the probability between two."""
    outward = np.where(low + high > 0, 1, -1)  # Work in the nearer tail.
    log_share = np.logaddexp(log_ndtr(-outward * low), log_ndtr(-outward * high)) - np.log(2)
    return np.where(low == high, low, -outward * ndtri_exp(log_share))


def centile_table(encoded: Encoded, low: Array, high: Array | None = None) -> pd.DataFrame:
    """Take the normal scores of the rows' values, or of their two ends.

    A row between two gets the middle of their centiles. A censored row has only a bound on its own.
    """
    rows = encoded.rows
    blank = np.where(np.isnan(rows.X).any(axis=0), np.nan, 0)
    low, high = low + blank, (low if high is None else high) + blank
    with np.errstate(invalid="ignore"):
        z = mid_score(low, high)
    if rows.censored is None:
        return encoded.frame({"centile": 100 * ndtr(z), "z": z})
    exact = np.where(rows.censored == 0, z, np.nan)
    bounds = {
        "at_least": np.where(rows.censored < 0, 0, 100 * ndtr(low)),
        "at_most": np.where(rows.censored > 0, 100, 100 * ndtr(high)),
    }
    return encoded.frame({"centile": 100 * ndtr(exact), "z": exact, **bounds})


def _interpolated(curves: Array, scores: Array, y: Array) -> Array:
    """Interpolate normal scores between rising curves, and continue beyond the outer two."""
    columns = np.arange(len(y))
    piece = np.clip(np.sum(curves <= y, axis=0), 1, len(curves) - 1) - 1
    slope = np.diff(curves, axis=0)[piece, columns] / np.diff(scores)[piece]
    # Outer curves can nearly touch by chance, so beyond them the slope is that of their whole half.
    half = np.where(y < curves[0], 0, -1)
    outside = (y < curves[0]) | (y > curves[-1])
    if len(curves) > 2:
        mid = len(curves) // 2
        of_half = (curves[half, columns] - curves[mid]) / (scores[half] - scores[mid])
        slope = np.where(outside, of_half, slope)
    start = np.where(outside, half, piece)
    with np.errstate(over="ignore"):
        z = scores[start] + (y - curves[start, columns]) / np.maximum(slope, 1e-300)
    return z.clip(-38, 38)


def _mid_rank(touches: Array, taus: Array) -> Array:
    """Return the middle of the share of rows that hold a value on which some curves lie.

    That share reaches half-way to the next curve on each side, or to 0 or 1.
    """
    edges = np.r_[0, (taus[1:] + taus[:-1]) / 2, 1]
    lowest = touches.argmax(axis=0)
    beyond = len(taus) - touches[::-1].argmax(axis=0)
    return (edges[lowest] + edges[beyond]) / 2


def between_curves(fits: Sequence[Fit], newdata: Frame | None) -> pd.DataFrame:
    design = fits[0].design
    encoded = encode(design, newdata, response=True)
    rows = encoded.rows
    curves = np.sort([fit.point.beta @ rows.X + rows.offset for fit in fits], axis=0)
    taus = np.sort([fit.tau for fit in fits])
    z = _interpolated(curves, ndtri(taus), rows.y)
    width = curves[-1] - curves[0] + 1e-6 * np.abs(curves).max(axis=0)
    touches = np.abs(curves - rows.y) <= TOUCHING * width
    tied = touches.sum(axis=0) > 1
    z[tied] = ndtri(_mid_rank(touches[:, tied], taus))
    beyond = ((rows.y < curves[0]) | (rows.y > curves[-1])) & ~touches.any(axis=0)
    if beyond.any():
        warn(
            f"{beyond.sum()} of {len(rows)} values lie beyond the outer curves (tau = {taus[0]:g} "
            f"and {taus[-1]:g}), where these fits say nothing, so their centiles are guesses. "
            "centile_chart() fits the tails too.",
            ModelWarning,
        )
    return centile_table(encoded, z)
