"""B-spline and natural-spline bases with R's knots, columns and extrapolation."""

from __future__ import annotations

from typing import Any

import numpy as np

from qmixed.arrays import Array
from qmixed.design.limits import MAX_CELLS, MAX_COLUMNS
from qmixed.exceptions import DataWarning, warn

State = dict[str, Any]


def check_width(x: Array, columns: float) -> None:
    if columns > MAX_COLUMNS or columns * len(x) > MAX_CELLS:
        raise ValueError(f"{columns:.0f} columns are past the limit of {MAX_COLUMNS:,}")


def _place_knots(x: Array, df: Any, fewest: int, knots: Any, ends: Any, degree: int) -> Array:
    check_width(x, max(df or 0, degree, 0 if knots is None else np.size(knots)))
    low, high = (x.min(), x.max()) if ends is None else sorted(ends)
    if knots is None:
        if df is not None and df < fewest:
            raise ValueError(f"`df` must be at least {fewest}")
        inside = x[(x >= low) & (x <= high)]
        knots = np.quantile(inside, np.linspace(0, 1, int(df or fewest) - fewest + 2)[1:-1])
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


def _basis(x: Array, state: State) -> Any:
    from scipy.interpolate import BSpline

    knots, degree = state["knots"], state["degree"]
    warn_outside(x, knots[0], knots[-1])
    return BSpline(
        knots, np.eye(len(knots) - degree - 1)[:, 0 if state["intercept"] else 1 :], degree
    )


def bs(
    state: State, x: Array, df: Any = None, knots: Any = None, degree: int = 3,
    intercept: bool = False, Boundary_knots: Any = None, *, include_intercept: bool = False,
    lower_bound: Any = None, upper_bound: Any = None,
) -> Array:  # fmt: skip
    """Return B-splines, which continue as polynomials beyond the boundary knots."""
    if not state:
        if lower_bound is not None or upper_bound is not None:
            Boundary_knots = (
                x.min() if lower_bound is None else lower_bound,
                x.max() if upper_bound is None else upper_bound,
            )
        degree, intercept = int(degree), bool(intercept or include_intercept)
        knots = _place_knots(x, df, degree + intercept, knots, Boundary_knots, degree)
        state.update(knots=knots, degree=degree, intercept=intercept)
    return _basis(x, state)(x)


def ns(
    state: State, x: Array, df: Any = None, knots: Any = None, intercept: bool = False,
    Boundary_knots: Any = None,
) -> Array:  # fmt: skip
    """Return natural cubic splines, which continue as lines beyond the boundary knots."""
    if not state:
        knots = _place_knots(x, df, 1 + bool(intercept), knots, Boundary_knots, 3)
        state.update(knots=knots, degree=3, intercept=bool(intercept))
    spline, ends = _basis(x, state), state["knots"][[0, -1]]
    straight = np.linalg.qr(spline(ends, 2).T, mode="complete")[0][:, 2:]
    inside = np.clip(x, *ends)
    return (spline(inside) + (x - inside)[:, None] * spline(inside, 1)) @ straight
