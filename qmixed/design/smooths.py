"""The basis of ``s(x)``: a natural cubic spline, turned so that its roughness is a sum of squares.

The first column is the straight line, which is not penalised. The others are uncorrelated in the
data, ordered from smooth to wiggly, and ∫f''² is the sum of their squared coefficients.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from qmixed.arrays import Array
from qmixed.design.columns import Labels, as_labels
from qmixed.design.splines import State, check_width, warn_outside
from qmixed.design.text_checks import as_numbers
from qmixed.exceptions import listed

DEFAULT_KNOTS = 12


def _natural(knots: Array, values: Array) -> Any:
    from scipy.interpolate import CubicSpline

    return CubicSpline(knots, values, bc_type="natural")


def _values_at_knots(x: Array, knots: Array) -> Array:
    """Return each column's values at the knots."""
    from scipy.linalg import eigh

    unit = (knots - knots[0]) / np.ptp(knots)
    cardinal, widths = _natural(unit, np.eye(len(knots))), np.diff(unit)[:, None]
    bend = cardinal(unit, 2)  # linear between knots, so Simpson's rule is exact
    middles = (bend[1:] + bend[:-1]) / 2
    roughness = (
        sum(
            share * (own * widths).T @ own
            for share, own in ((1, bend[1:]), (1, bend[:-1]), (4, middles))
        )
        / 6
    )
    basis = cardinal((x - knots[0]) / np.ptp(knots))
    sizes, vectors = eigh(roughness, basis.T @ basis / len(x))
    wiggles = vectors[:, 2:] * np.sqrt(sizes[2] / sizes[2:])
    wiggles *= np.where(wiggles[-1] < 0, -1, 1)
    return np.column_stack([(knots - x.mean()) / x.std(), wiggles])


def smooth_basis(state: State, x: Array) -> Array:
    """Return one curve's columns, which continue as lines beyond the data."""
    knots = state["knots"]
    warn_outside(x, knots[0], knots[-1])
    spline, inside = _natural(knots, state["values"]), np.clip(x, knots[0], knots[-1])
    return spline(inside) + (x - inside)[:, None] * spline(inside, 1)


def smooth(state: State, x: Any, k: Any = None, by: Any = None) -> Array:
    """With ``by``, give a curve for each level, or for a measurement multiply the curve by it."""
    x = as_numbers("the variable of s()", x)
    if not state:
        distinct = np.unique(x)
        count = min(DEFAULT_KNOTS, len(distinct)) if k is None else k
        if not 3 <= count <= len(distinct) or count % 1:
            raise ValueError(
                f"`k` must be a whole number from 3 to the {len(distinct)} distinct values"
                if len(distinct) > 2
                else "it needs three distinct values; enter the variable as it is"
            )
        levels = None if by is None else as_labels(by).in_use().levels
        if levels and not isinstance(by, Labels) and len(levels) > 2:
            levels = None
        check_width(x, count * len(levels or [0]))
        knots = np.quantile(distinct, np.linspace(0, 1, int(count)))
        state.update(knots=knots, values=_values_at_knots(x, knots), curves=levels)
    basis = smooth_basis(state, x)
    if by is None:
        return basis
    if state["curves"] is None:
        return basis * as_numbers("by", by)[:, None]
    codes = as_labels(by).positions_in(state["curves"])
    if (codes < 0).any():
        raise ValueError(
            f"the fit has no curve for {listed(as_labels(by)[codes < 0].in_use().levels)}"
        )
    return np.hstack([basis * (codes == level)[:, None] for level in range(len(state["curves"]))])
