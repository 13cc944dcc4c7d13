"""Designs made from other designs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qmixed.covariance import first_dependent
from qmixed.design.expressions.smooths import with_axis
from qmixed.design.matrices.design import Design
from qmixed.design.matrices.encoder import Encoder

PIECE = 100_000  # rows encoded at once, which bounds the memory of a basis


def with_fixed_scale(design: Design) -> Design:
    """Let the logarithm of the scale depend on the fixed terms, and on a constant."""
    encoder = design.fixed
    W = design.X
    if encoder.names == ["Intercept"]:
        return design
    # A spread needs less detail than a curve: each smooth gives its line and two smoothest bends.
    if wiggly := {k for smooth in encoder.smooths for k in smooth.penalised[2:]}:
        kept = [k for k in range(len(W)) if k not in wiggly]
        encoder = _only(encoder, kept)
        W = W[kept]
    constant = np.ones((1, design.n_rows))
    if "Intercept" not in encoder.terms and first_dependent(np.vstack([W, constant])) is None:
        encoder = replace(encoder, estimable=None, terms={"Intercept": [[]], **encoder.terms})
        encoder = encoder.only(["Intercept", *encoder.names])
        W = np.vstack([constant, W])
    return replace(design, scale=encoder, rows=replace(design.rows, W=W))


def without_empty_levels(design: Design) -> Design:
    """Drop the clusters that have no rows, and number the others afresh."""
    random = [replace(part, grouping=part.grouping.in_use()) for part in design.random]
    clusters = design.clusters.in_use() if design.clusters else None
    rows = replace(
        design.rows,
        codes=tuple(part.grouping.codes for part in random),
        clusters=clusters.codes if clusters else None,
    )
    return replace(design, rows=rows, random=random, clusters=clusters)


def _only(encoder: Encoder, kept: list[int]) -> Encoder:
    return encoder.only([encoder.names[k] for k in kept])


def take_columns(design: Design, fixed: list[int], scale: list[int]) -> Design:
    """Return the design with some of its fixed columns, and some of its scale columns."""
    rows = replace(design.rows, X=design.X[fixed])
    design = replace(design, fixed=_only(design.fixed, fixed), rows=rows)
    if design.scale is None or rows.W is None:
        return design
    return replace(design, scale=_only(design.scale, scale), rows=replace(rows, W=rows.W[scale]))


def with_age_axis(design: Design, age: str, power: float) -> Design:
    """Return the design with every smooth of one column laid on a power of it."""
    if not design.fixed.smooths:
        return design
    variables = []
    for variable in design.fixed.variables:
        expression = variable.expression
        if expression.smooth and next(iter(expression.columns.values())) == age:
            expression = expression.with_smooth(with_axis(expression.smooth, power))
        variables.append(replace(variable, expression=expression))
    fixed = replace(design.fixed, variables=variables)
    X = np.empty(design.X.shape)
    for first in range(0, len(design.rows), PIECE):
        piece = slice(first, first + PIECE)
        data = {name: design.data[name][piece] for name in fixed.columns}
        X[:, piece] = fixed.encode(data, len(design.y[piece]))
    return replace(design, fixed=fixed, rows=replace(design.rows, X=X))
