"""The derivative of the fixed design, and of the offset, along one column of the data."""

from __future__ import annotations

import warnings
from collections.abc import Mapping

import numpy as np

from qmixed.arrays import Array
from qmixed.design.data.columns import Column, Labels
from qmixed.design.data.text_checks import as_numbers
from qmixed.design.matrices.design import Design
from qmixed.exceptions import ArgumentError, DataError, listed

# Steps in standard deviations. A row moves on to the next while its two sides disagree, as they
# do for log(x) near zero.
STEPS = (1e-5, 1e-7, 1e-9)


def _check_is_numeric(design: Design, name: str) -> None:
    column = design.data[name]
    users = [v for v in design.fixed.variables if name in v.expression.columns.values()]
    if isinstance(column, Labels) or all(v.levels is not None for v in users):
        raise ArgumentError(
            f"{name!r} enters as a factor, so it has no slope. Use contrasts({name!r})."
        )
    if column.dtype.kind in "mM":
        raise ArgumentError(
            f"{name!r} holds dates, so a slope has no unit. Fit a column of days or years."
        )


def _shifted(design: Design, data: Mapping[str, Column], name: str, x: Array) -> Array:
    """Return the design over the offset at ``x``, with every factor where it was."""
    moved = {**data, name: x}
    fixed = design.fixed
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A step may pass the end of a spline.
        values = [v.expression.evaluate(data if v.levels else moved) for v in fixed.variables]
        offsets = [as_numbers(term.label, term.evaluate(moved)) for term in design.offsets]
    matrix = fixed.assemble(values, len(x))
    kept = matrix if fixed.kept is None else matrix[fixed.kept]
    return np.vstack([kept, sum(offsets, np.zeros(len(x)))])


def derivative(design: Design, data: Mapping[str, Column], name: str) -> Array:
    """Return the derivatives of the p columns and then of the offset, shape (p + 1, rows).

    At a kink it is the mean of the two sides, and at a jump the side that does not jump.
    """
    _check_is_numeric(design, name)
    x = as_numbers(name, data[name])
    unit = np.std(as_numbers(name, design.data[name]))
    typical = np.r_[design.X.std(axis=1), design.rows.offset.std()][:, None] / unit
    slopes = np.full((len(typical), len(x)), np.nan)
    rows = np.arange(len(x))
    for step in STEPS:
        at = x[rows]
        some = {key: column[rows] for key, column in data.items()}
        size = np.maximum(step * unit, 64 * np.spacing(np.abs(at)))
        centre = _shifted(design, some, name, at)
        with np.errstate(invalid="ignore"):
            sides = np.array(
                [
                    (_shifted(design, some, name, to) - centre) / (to - at)
                    for to in (at - size, at + size)
                ]
            )
        # A side that leaves the domain, or jumps, is far larger than the other.
        heights = np.nan_to_num(np.abs(sides), nan=np.inf)
        gentle = np.where(heights[0] < heights[1], *sides)
        one_sided = heights.max(axis=0) > 1e3 * (np.abs(gentle) + typical)
        slope = np.where(one_sided, gentle, sides.mean(axis=0))
        margin = 1e-3 * (np.abs(slope) + typical)
        settled = (np.abs(sides[0] - sides[1]) <= margin) | (
            np.abs(slope - slopes[:, rows]) <= margin
        )
        slopes[:, rows] = slope
        if not len(rows := rows[~settled.all(axis=0)]):
            return slopes
    raise DataError(
        f"The fixed effects have no finite slope at {name} = {listed(np.unique(x[rows]))}. Choose "
        f"other values with at={{{name!r}: [...]}}."
    )
