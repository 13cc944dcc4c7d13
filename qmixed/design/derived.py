"""Designs made from other designs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qmixed.design.checks import first_dependent
from qmixed.design.design import Design


def with_fixed_scale(design: Design) -> Design:
    """Let the logarithm of the scale depend on the fixed terms, and on a constant."""
    encoder, W, constant = design.fixed, design.X, np.ones((1, design.n_rows))
    if encoder.names == ["Intercept"]:
        return design
    if "Intercept" not in encoder.terms and first_dependent(np.vstack([W, constant])) is None:
        encoder = replace(encoder, terms={"Intercept": [[]], **encoder.terms})
        encoder, W = encoder.only(["Intercept", *encoder.names]), np.vstack([constant, W])
    return replace(design, scale=encoder, W=W)
