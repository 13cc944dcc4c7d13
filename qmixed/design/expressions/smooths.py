"""The basis of ``s(x)``: a natural cubic spline, turned so that its roughness is a sum of squares.

The first column is the straight line, which is not penalised. The others are uncorrelated in the
data, ordered from smooth to wiggly, and ∫f''² is the sum of their squared coefficients.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from qmixed.arrays import Array
from qmixed.design.data.columns import Column, Labels, as_labels
from qmixed.design.data.text_checks import as_numbers
from qmixed.design.expressions.splines import State, check_width, warn_outside
from qmixed.exceptions import listed

if TYPE_CHECKING:
    from scipy.interpolate import CubicSpline

DEFAULT_KNOTS = 12


def _natural(knots: Array, values: Array) -> CubicSpline:
    from scipy.interpolate import CubicSpline

    return CubicSpline(knots, values, bc_type="natural")


def _values_at_knots(x: Array, knots: Array) -> Array:
    """Return each column's values at the knots."""
    from scipy.linalg import eigh

    unit = (knots - knots[0]) / np.ptp(knots)
    cardinal = _natural(unit, np.eye(len(knots)))
    widths = np.diff(unit)[:, None]
    bend = cardinal(unit, 2)  # linear between knots, so Simpson's rule is exact
    middles = (bend[1:] + bend[:-1]) / 2
    roughness = (
        sum(
            share * (bends * widths).T @ bends
            for share, bends in ((1, bend[1:]), (1, bend[:-1]), (4, middles))
        )
        / 6
    )
    basis = cardinal((x - knots[0]) / np.ptp(knots))
    sizes, vectors = eigh(roughness, basis.T @ basis / len(x))
    wiggles = vectors[:, 2:] * np.sqrt(sizes[2] / sizes[2:])
    wiggles *= np.where(wiggles[-1] < 0, -1, 1)
    return np.column_stack([(knots - x.mean()) / x.std(), wiggles])


def _columns(knots: Array, values: Array, x: Array) -> Array:
    """Return one curve's columns, which continue as lines beyond its knots."""
    spline = _natural(knots, values)
    inside = np.clip(x, knots[0], knots[-1])
    return spline(inside) + (x - inside)[:, None] * spline(inside, 1)


def _basis(x: Array, of_level: Array, count: int) -> tuple[Array, Array]:
    """Return the knots and values of a curve for the rows ``of_level``, centred over all of ``x``.

    Knots where a level has no rows would make its columns nearly dependent. If it has too few
    values for all its columns, the rest are zero, and are dropped with the design's aliases.
    """
    of_level = of_level if len(np.unique(of_level)) > 2 else x
    distinct = np.unique(of_level)
    knots = np.quantile(distinct, np.linspace(0, 1, min(count, len(distinct))))
    values = np.pad(_values_at_knots(of_level, knots), ((0, 0), (0, count - len(knots))))
    return knots, values - _columns(knots, values, x).mean(axis=0)


def _rows_by_level(by: Column | None, levels: list[Hashable]) -> Array:
    codes = as_labels(by).positions_in(levels)
    if (codes < 0).any():
        raise ValueError(
            f"the fit has no curve for {listed(as_labels(by)[codes < 0].in_use().levels)}"
        )
    return codes == np.arange(len(levels))[:, None]


def smooth(state: State, x: Array, k: int | None = None, by: Column | None = None) -> Array:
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
        each = (
            [x]
            if levels is None
            else [x[rows_of_level] for rows_of_level in _rows_by_level(by, levels)]
        )
        state.update(
            bases=[_basis(x, rows_of_level, int(count)) for rows_of_level in each],
            curves=levels,
            width=int(count) - 1,
            range=(float(distinct[0]), float(distinct[-1])),
        )
    warn_outside(x, *state["range"])
    if state["curves"] is None:
        knots, values = state["bases"][0]
        basis = _columns(knots, values, x)
        return basis if by is None else basis * as_numbers("by", by)[:, None]
    pairs = zip(state["bases"], _rows_by_level(by, state["curves"]), strict=True)
    return np.hstack([_columns(knots, at, x) * rows[:, None] for (knots, at), rows in pairs])


def curve_columns(state: State, level: Hashable, points: int) -> tuple[Array, slice, Array]:
    """Return a grid over one curve's rows, its place among the term's columns, and those."""
    k = (state["curves"] or [None]).index(level)
    width = state["width"]
    knots, values = state["bases"][k]
    x = np.linspace(knots[0], knots[-1], points)
    if level is not None:  # The average over all rows may lie where this level has none.
        values = values - values.mean(axis=0)
    return x, slice(k * width, (k + 1) * width), _columns(knots, values, x)
