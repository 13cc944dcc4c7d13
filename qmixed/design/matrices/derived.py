"""Designs made from other designs."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from qmixed.arrays import Array
from qmixed.design.matrices.checks import first_dependent
from qmixed.design.matrices.design import Design
from qmixed.design.matrices.encoder import Encoder


def with_fixed_scale(design: Design) -> Design:
    """Let the logarithm of the scale depend on the fixed terms, and on a constant."""
    encoder, W, constant = design.fixed, design.X, np.ones((1, design.n_rows))
    if encoder.names == ["Intercept"]:
        return design
    # A spread needs less detail than a curve: each smooth gives its line and two smoothest bends.
    if wiggly := {k for smooth in encoder.smooths for k in smooth.penalised[2:]}:
        kept = [k for k in range(len(W)) if k not in wiggly]
        encoder, W = encoder.only([encoder.names[k] for k in kept]), W[kept]
    if "Intercept" not in encoder.terms and first_dependent(np.vstack([W, constant])) is None:
        encoder = replace(encoder, estimable=None, terms={"Intercept": [[]], **encoder.terms})
        encoder, W = encoder.only(["Intercept", *encoder.names]), np.vstack([constant, W])
    return replace(design, scale=encoder, W=W)


def take_rows(design: Design, rows: Array) -> Design:
    """Return the design of some rows, with the same columns, and only the levels that remain."""

    def cut(values: Any) -> Any:
        return None if values is None else values[..., rows]

    def regroup(grouping: Any) -> Any:
        if grouping is None:
            return None
        present, codes = np.unique(grouping.codes[rows], return_inverse=True)
        return replace(grouping, combinations=grouping.combinations[:, present], codes=codes)

    arrays = ("y", "X", "offset", "W", "weights", "known_variance", "time")
    return replace(
        design,
        **{name: cut(getattr(design, name)) for name in arrays},
        random=[
            replace(part, grouping=regroup(part.grouping), Z=cut(part.Z)) for part in design.random
        ],
        by=design.by and replace(design.by, codes=design.by.codes[rows]),
        clusters=regroup(design.clusters),
        index=design.index[rows],
        data={name: column[rows] for name, column in design.data.items()},
    )


def take_columns(design: Design, fixed: list[int], scale: list[int]) -> Design:
    def only(encoder: Encoder, kept: list[int]) -> Encoder:
        return encoder.only([encoder.names[k] for k in kept])

    design = replace(design, fixed=only(design.fixed, fixed), X=design.X[fixed])
    if design.scale is None or design.W is None:
        return design
    return replace(design, scale=only(design.scale, scale), W=design.W[scale])
