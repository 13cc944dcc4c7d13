"""The basis of ``s(x)``: a natural cubic spline, turned so that its roughness is a sum of squares.

The first column is the straight line, which is not penalised. The others are uncorrelated in the
data, ordered from smooth to wiggly, and ∫f''² is the sum of their squared coefficients.
"""

from __future__ import annotations

from collections.abc import Hashable
from contextvars import ContextVar
from typing import TYPE_CHECKING

import numpy as np

from qmixed.arrays import Array
from qmixed.design.data.columns import Column, Labels, as_labels
from qmixed.design.data.text_checks import as_numbers
from qmixed.design.expressions.splines import State, check_width, warn_outside
from qmixed.exceptions import DataWarning, listed, warn

if TYPE_CHECKING:
    from scipy.interpolate import CubicSpline

# Centile charts ask for more, since one curve must then span infancy and puberty.
DEFAULT_KNOTS = ContextVar("knots", default=12)
# An axis starts this share of the range before the first value, so that its slope stays finite.
AXIS_OFFSET = 0.002
# A level's rows stop a little short of the others' by chance. Its curve counts as extrapolated
# only beyond this share of their range, which is about half the way between two knots.
MARGIN = 0.05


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
    columns = spline(inside)
    beyond = np.flatnonzero(x != inside)
    columns[beyond] += (x - inside)[beyond, None] * spline(inside[beyond], 1)
    return columns


def _basis(of_level: Array, every: Array, centre: Array, count: int) -> tuple[Array, Array]:
    """Return the knots and values of a curve for a level's x, with mean zero over ``centre``.

    Knots where a level has no rows would make its columns nearly dependent. If it has too few
    values for all its columns, the rest are zero, and are dropped with the design's aliases.
    """
    if len(np.unique(of_level)) <= 2:
        of_level = every
    distinct = np.unique(of_level)
    knots = np.quantile(distinct, np.linspace(0, 1, min(count, len(distinct))))
    values = np.pad(_values_at_knots(of_level, knots), ((0, 0), (0, count - len(knots))))
    return knots, values - _columns(knots, values, centre).mean(axis=0)


def _rows_by_level(by: Column | None, levels: list[Hashable]) -> Array:
    codes = as_labels(by).positions_in(levels)
    if (codes < 0).any():
        raise ValueError(
            f"the fit has no curve for {listed(as_labels(by)[codes < 0].in_use().levels)}"
        )
    return codes == np.arange(len(levels))[:, None]


def _reach(low: float, high: float) -> tuple[float, float]:
    """Return where a level's curve can be read, given the range of its rows."""
    margin = MARGIN * (high - low)
    return low - margin, high + margin


def shared_range(state: State) -> tuple[float, float]:
    """Return the stretch of x that every level's curve reaches; it is empty if low > high."""
    reaches = np.array([_reach(knots[0], knots[-1]) for knots, _ in state["bases"]])
    return reaches[:, 0].max(), reaches[:, 1].min()


def _centres(x: Array, each: list[Array]) -> list[Array]:
    """Return the x over which each level's curve is centred: those that all the levels reach.

    The factor's coefficients compare the levels there, so they rest on no extrapolation. If there
    are none, each curve has its level's rows, and a finding says what the coefficients then mean.
    """
    reaches = np.array([_reach(of_level.min(), of_level.max()) for of_level in each])
    shared = x[(x >= reaches[:, 0].max()) & (x <= reaches[:, 1].min())]
    return [shared] * len(each) if len(shared) else each


def _learn(x: Array, k: int | None, by: Column | None) -> State:
    distinct = np.unique(x)
    if len(distinct) <= 2:
        raise ValueError("it needs three distinct values; enter the variable as it is")
    count = min(DEFAULT_KNOTS.get(), len(distinct)) if k is None or np.array_equal(k, -1) else k
    if np.ndim(count):
        raise ValueError("it takes one variable; for two write ns(x, 3) * ns(z, 3)")
    if not 3 <= count <= len(distinct) or count % 1:
        raise ValueError(
            f"`k` must be a whole number from 3 to the {len(distinct)} distinct values"
        )
    levels = None
    if isinstance(by, Labels) or (by is not None and by.dtype == bool):
        levels = as_labels(by).in_use().levels
    check_width(x, count * len(levels or [0]))
    each = [x] if levels is None else [x[rows] for rows in _rows_by_level(by, levels)]
    pairs = zip(each, _centres(x, each), strict=True)
    return {
        "bases": [_basis(of_level, x, centre, int(count)) for of_level, centre in pairs],
        "curves": levels,
        "width": int(count) - 1,
        "range": (float(distinct[0]), float(distinct[-1])),
    }


def _quantiles(state: State) -> list[Array]:
    """Return evenly spaced quantiles of each level's x."""
    return state.get("quantiles") or [knots for knots, _ in state["bases"]]


def _on_axis(state: State, x: Array) -> Array:
    """Return a power of the distance from the least x, continued as a line below it."""
    if "power" not in state:
        return x
    low, high = state["range"]
    power = state["power"]
    share = (x - low) / (high - low)
    slope = min(power * AXIS_OFFSET ** (power - 1), 1.0)  # Any steeper would be a wild guess.
    return (np.maximum(share, 0) + AXIS_OFFSET) ** power + slope * np.minimum(share, 0)


def with_axis(state: State, power: float) -> State:
    """Return the basis on a power of x, which stretches the low end.

    Half of the knots follow the rows. The others lie evenly on the axis, since a curve may bend
    most where rows are few.
    """
    stretched: State = state | {"power": power, "quantiles": _quantiles(state)}
    grid = np.linspace(0, 1, 200)
    spreads = []
    for quantiles in stretched["quantiles"]:
        rows = _on_axis(stretched, np.interp(grid, np.linspace(0, 1, len(quantiles)), quantiles))
        spreads.append(np.r_[rows, np.linspace(rows[0], rows[-1], 201)[1:-1]])
    bases = []
    for quantiles, x, centre in zip(
        stretched["quantiles"], spreads, _centres(np.concatenate(spreads), spreads), strict=True
    ):
        knots, values = _basis(x, x, centre, len(quantiles))
        bases.append((knots, np.pad(values, ((0, 0), (0, state["width"] + 1 - len(knots))))))
    return stretched | {"bases": bases}


def _warn_beyond_level(x: Array, level: Hashable, knots: Array) -> None:
    low, high = _reach(knots[0], knots[-1])
    if outside := int(np.sum((x < low) | (x > high))):
        warn(
            f"{outside} value(s) lie outside a spline's range for level {level!r}, {knots[0]:g} to "
            f"{knots[-1]:g}. Its curve is extrapolated there, which may be far from the truth.",
            DataWarning,
        )


def smooth(
    state: State, x: Array, k: int | None = None, by: Column | None = None, bs: str = "cr"
) -> Array:
    """With ``by``, give a curve for each level, or for a measurement multiply the curve by it."""
    x = as_numbers("the variable of s()", x)
    if not state:
        state.update(_learn(x, k, by))
    low, high = state["range"]
    warn_outside(x, low, high)
    along = _on_axis(state, x)
    if state["curves"] is None:
        knots, values = state["bases"][0]
        basis = _columns(knots, values, along)
        return basis if by is None else basis * as_numbers("by", by)[:, None]
    width = state["width"]
    basis = np.zeros((len(x), width * len(state["curves"])), order="F")
    masks = _rows_by_level(by, state["curves"])
    for k, (level, rows) in enumerate(zip(state["curves"], masks, strict=True)):
        _warn_beyond_level(x[rows & (x >= low) & (x <= high)], level, _quantiles(state)[k])
        knots, values = state["bases"][k]
        basis[rows, k * width : (k + 1) * width] = _columns(knots, values, along[rows])
    return basis


def curve_columns(state: State, level: Hashable, x: Array) -> tuple[slice, Array]:
    """Return one curve's place among the term's columns, and those at x."""
    k = (state["curves"] or [None]).index(level)
    knots, values = state["bases"][k]
    if level is not None:  # The average over all rows may lie where this level has none.
        values = values - values.mean(axis=0)
    return slice(k * state["width"], (k + 1) * state["width"]), _columns(knots, values, x)


def curve_range(state: State, level: Hashable) -> tuple[float, float]:
    quantiles = _quantiles(state)[(state["curves"] or [None]).index(level)]
    return quantiles[0], quantiles[-1]
