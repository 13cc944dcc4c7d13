"""Read the quantile levels that a user gave."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from qmixed.arrays import Array
from qmixed.exceptions import ArgumentError, ArgumentTypeError

Taus: TypeAlias = Sequence[float] | Array


def read_taus(tau: Any) -> float | tuple[float, ...]:
    """Return one quantile level, or a tuple for any sequence of them."""
    many = isinstance(tau, Iterable) and not isinstance(tau, str) and getattr(tau, "ndim", 1) > 0
    if isinstance(tau, np.ndarray) and not many:
        tau = tau.item()
    values = list(tau) if many else [tau]
    for value in values:
        if not isinstance(value, Real) or isinstance(value, bool):
            raise ArgumentTypeError(
                f"`tau` must be a number or a list of numbers, but has {value!r}."
            )
        if not 0 < float(value) < 1:
            is_percent = 1 < float(value) < 100
            hint = f" For that percentile write {float(value) / 100:g}." if is_percent else ""
            raise ArgumentError(f"`tau` must lie strictly between 0 and 1, but is {value:g}.{hint}")
    # Rounding lets fits[0.15] find the 0.15000000000000002 that a grid made.
    taus = tuple(float(f"{float(value):.12g}") for value in values)
    if not taus:
        raise ArgumentError("`tau` is empty. Give at least one level, such as 0.5.")
    if repeated := [value for k, value in enumerate(taus) if value in taus[:k]]:
        raise ArgumentError(f"`tau` repeats {repeated[0]:g}. Give each level once.")
    return taus if many else taus[0]
