"""B-spline and natural-spline bases with R's knots, columns and extrapolation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qmixed.arrays import Array
from qmixed.design.limits import MAX_CELLS, MAX_COLUMNS
from qmixed.exceptions import DataWarning, warn

if TYPE_CHECKING:
    from scipy.interpolate import BSpline

State = dict[str, Any]


def check_width(x: Array, columns: float) -> None:
    if columns > MAX_COLUMNS or columns * len(x) > MAX_CELLS:
        raise ValueError(f"{columns:.0f} columns are past the limit of {MAX_COLUMNS:,}")


def _place_knots(
    x: Array,
    df: int | None,
    fewest: int,
    knots: ArrayLike | None,
    ends: Sequence[float] | None,
    degree: int,
) -> Array:
    if df is None:
        df = fewest
    check_width(x, max(df, degree, 0 if knots is None else np.size(knots)))
    low, high = (x.min(), x.max()) if ends is None else sorted(ends)
    if knots is None:
        if df < fewest:
            raise ValueError(f"`df` must be at least {fewest}")
        inside = x[(x >= low) & (x <= high)]
        knots = np.quantile(inside, np.linspace(0, 1, int(df) - fewest + 2)[1:-1])
    knots = np.sort(np.atleast_1d(np.asarray(knots, dtype=float)))
    if not low < high or np.any((knots <= low) | (knots >= high)):
        raise ValueError(
            f"its knots {knots.tolist()} must lie strictly between {low:g} and {high:g}; with few "
            "distinct values, lower `df` or give `knots`"
        )
    return np.r_[[float(low)] * (degree + 1), knots, [float(high)] * (degree + 1)]


def warn_outside(x: Array, low: float, high: float) -> None:
    outside = int(np.sum((x < low) | (x > high)))
    if outside:
        warn(
            f"{outside} value(s) lie outside a spline's range, {low:g} to {high:g}. The "
            "spline is extrapolated there, which may be far from the truth.",
            DataWarning,
        )


def _basis(x: Array, state: State) -> BSpline:
    from scipy.interpolate import BSpline

    knots = state["knots"]
    degree = state["degree"]
    warn_outside(x, knots[0], knots[-1])
    return BSpline(
        knots, np.eye(len(knots) - degree - 1)[:, 0 if state["intercept"] else 1 :], degree
    )


def bs(
    state: State,
    x: Array,
    df: int | None = None,
    knots: ArrayLike | None = None,
    degree: int = 3,
    intercept: bool = False,
    Boundary_knots: Sequence[float] | None = None,
    *,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> Array:
    """Return B-splines, which continue as polynomials beyond the boundary knots."""
    if not state:
        if lower_bound is not None or upper_bound is not None:
            Boundary_knots = (
                x.min() if lower_bound is None else lower_bound,
                x.max() if upper_bound is None else upper_bound,
            )
        degree = int(degree)
        intercept = bool(intercept or include_intercept)
        knots = _place_knots(x, df, degree + intercept, knots, Boundary_knots, degree)
        state.update(knots=knots, degree=degree, intercept=intercept)
    return _basis(x, state)(x)


def ns(
    state: State,
    x: Array,
    df: int | None = None,
    knots: ArrayLike | None = None,
    intercept: bool = False,
    Boundary_knots: Sequence[float] | None = None,
) -> Array:
    """Return natural cubic splines, which continue as lines beyond the boundary knots."""
    if not state:
        knots = _place_knots(x, df, 1 + bool(intercept), knots, Boundary_knots, 3)
        state.update(knots=knots, degree=3, intercept=bool(intercept))
    spline = _basis(x, state)
    ends = state["knots"][[0, -1]]
    straight = np.linalg.qr(spline(ends, 2).T, mode="complete")[0][:, 2:]
    inside = np.clip(x, *ends)
    return (spline(inside) + (x - inside)[:, None] * spline(inside, 1)) @ straight
