"""The constraints that say "this term has no effect"."""

from __future__ import annotations

from functools import reduce

import numpy as np
from scipy.linalg import null_space

from qmixed.arrays import Array
from qmixed.covariance import column_sizes
from qmixed.design.matrices.design import Design
from qmixed.design.matrices.encoder import Encoder, Variable
from qmixed.design.matrices.full_rank import Product
from qmixed.exceptions import check_option


def term_positions(fixed: Encoder) -> dict[str, list[int]]:
    position = {name: k for k, name in enumerate(fixed.names)}
    return {
        term: [position[name] for name in names]
        for term, names in fixed.term_columns().items()
        if names
    }


def plain_constraints(fixed: Encoder) -> dict[str, Array]:
    """Each term's own coefficients are zero."""
    identity = np.eye(len(fixed.names))
    return {term: identity[positions] for term, positions in term_positions(fixed).items()}


def _by_level(variable: Variable, reduced: bool) -> Array:
    """Return a factor's columns at each of its levels."""
    full = np.eye(len(variable.levels or ()))
    if not reduced:
        return full
    return full[:, 1:] if variable.coding is None else variable.coding


def _part(
    design: Design, k: int, tested: bool | None, coded: bool | None, means: dict[int, Array]
) -> Array:
    """Return one variable's factor of a constraint: rows of the test by columns of a product.

    ``tested`` and ``coded`` say whether it is reduced in the term that is tested and in the
    product; None means that it is not in them.
    """
    variable = design.fixed.variables[k]
    if variable.levels is None:
        if tested is None:
            return means[k][None]
        return np.eye(len(means[k])) if coded is not None else np.zeros((len(means[k]), 1))
    columns = np.ones((len(variable.levels), 1)) if coded is None else _by_level(variable, coded)
    if tested is None:
        return columns.mean(axis=0, keepdims=True)
    return np.diff(columns, axis=0) if tested else columns


def _averaged(design: Design, term: Product, means: dict[int, Array]) -> Array:
    tested = {k: reduced or len(term) == 1 for k, reduced in term}
    blocks = []
    for factors in (product for products in design.fixed.terms.values() for product in products):
        coded = dict(factors)
        order = [*coded, *(k for k in tested if k not in coded)]
        parts = [_part(design, k, tested.get(k), coded.get(k), means) for k in order]
        # The first variable varies fastest in the columns; the rows need one order for all blocks.
        block: Array = reduce(np.kron, [*reversed(parts), np.ones((1, 1))])
        block = block.reshape([*(len(part) for part in reversed(parts)), -1])
        block = block.transpose([*np.argsort(order[::-1]), len(order)])
        blocks.append(block.reshape(-1, block.shape[-1]))
    return np.hstack(blocks)


def averaged_constraints(design: Design) -> dict[str, Array]:
    """Each term has no effect, on average over other factors' levels and at covariates' means.

    With empty cells, only the part of that which the data can tell is kept.
    """
    design.require_rows()
    fixed = design.fixed
    constraints = {}
    means = {
        k: np.average(
            variable.block(variable.expression.evaluate(design.data), True),
            axis=1,
            weights=design.weights,
        )
        for k, variable in enumerate(fixed.variables)
        if variable.levels is None
    }
    for label in term_positions(fixed):
        rows = np.vstack([_averaged(design, term, means) for term in fixed.terms[label]])
        if fixed.estimable is not None:
            gaps = fixed.estimable @ rows.T
            gaps[np.abs(gaps) <= 1e-7 * np.abs(fixed.estimable) @ np.abs(rows.T)] = 0
            gaps /= column_sizes(gaps)[:, None]
            sizes = column_sizes(gaps.T)
            rows = (null_space(gaps / sizes, 1e-7).T / sizes) @ rows
        constraints[label] = rows if fixed.kept is None else rows[:, fixed.kept]
    return constraints


def term_constraints(design: Design, average: bool) -> dict[str, Array]:
    check_option("average", average, (True, False))
    return averaged_constraints(design) if average else plain_constraints(design.fixed)
