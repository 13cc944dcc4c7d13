"""The one record of everything that has a value for each row.

Subsets, folds, resamples, sorted rows and histories are all made by `take` and `concat`, which go
through every field. So a new field needs no code here.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qmixed.arrays import Array, Selection


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows are the last axis of every array. A field that the model lacks is None."""

    y: Array  # (n,) NaN for new rows whose response was not asked for
    X: Array  # (p, n) the fixed design
    offset: Array  # (n,)
    Z: tuple[Array, ...] = ()  # (q, n) the random design of each grouping factor
    codes: tuple[Array, ...] = ()  # (n,) the level of each grouping factor, from 0
    W: Array | None = None  # (s, n) the scale design
    by: Array | None = None  # (n,) which of several covariance matrices applies
    clusters: Array | None = None  # (n,) for rows fitted as independent: what their errors share
    weights: Array | None = None  # (n,)
    known_variance: Array | None = None  # (n,) of the error, in place of a fitted scale
    time: Array | None = None  # (n,)
    # (n,) the detection limits on the scale of y, infinite for a row that has none
    censor_below: Array | None = None
    censor_above: Array | None = None
    censored: Array | None = None  # (n,) −1 or 1 where y is that limit and the value lies beyond
    width: Array | None = None  # (n,) positive where y is the middle of an interval so wide
    source: Array | None = None  # (n,) each row's place in a whole, where a sample is traced

    def __len__(self) -> int:
        return len(self.y)

    @property
    def span(self) -> Array | None:
        """Where each value lies: at y if 0, below it if −∞, above if +∞, or else in that width."""
        if self.censored is None:
            return None
        inside = 0.0 if self.width is None else self.width
        return np.where(self.censored == 0, inside, np.copysign(np.inf, self.censored))

    @property
    def exact_y(self) -> Array:
        """The responses, with the middle of two bounds, and NaN where only one is known."""
        return self.y if self.censored is None else np.where(self.censored == 0, self.y, np.nan)

    @property
    def ends(self) -> tuple[Array, Array]:
        """The least and the greatest value that each response may have."""
        if self.censored is None:
            return self.y, self.y
        half = 0.0 if self.width is None else self.width / 2
        return (
            np.where(self.censored < 0, -np.inf, self.y - half),
            np.where(self.censored > 0, np.inf, self.y + half),
        )

    def take(self, chosen: Selection) -> Rows:
        """Return some rows. A run of them is a view; levels keep their numbers."""
        if isinstance(chosen, slice) and chosen == slice(None):
            return self
        if isinstance(chosen, slice):
            return self._each_array(lambda values: values[..., chosen])
        positions = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return self._each_array(lambda values: values.take(positions, axis=-1))

    def concat(self, later: Rows) -> Rows:
        """Return these rows and then the later ones, with the fields that both have."""
        return self._each_array(lambda *parts: np.concatenate(parts, axis=-1), later)

    def less_offset(self) -> Rows:
        """Return the rows as a linear model sees them, with the offset taken out of y."""
        if not np.count_nonzero(self.offset):
            return self
        limits = {"censor_below": self.censor_below, "censor_above": self.censor_above}
        moved = {name: limit - self.offset for name, limit in limits.items() if limit is not None}
        return replace(self, y=self.y - self.offset, offset=np.zeros(len(self)), **moved)  # type: ignore[arg-type]

    def within_limits(self, values: Array) -> Array:
        """Return values (..., n) as the assay would have reported them."""
        if self.censor_below is not None:
            values = np.maximum(values, self.censor_below)
        return values if self.censor_above is None else np.minimum(values, self.censor_above)

    def _each_array(self, function: Callable[..., Array], *others: Rows) -> Rows:
        """Apply a function to each array, and to its counterparts in other records."""
        records = (self, *others)
        # A scale design that is the fixed design stays so, which spares memory and a decomposition.
        shares_design = all(record.W is record.X for record in records)
        fields: dict[str, Array | tuple[Array, ...]] = {}
        for name in vars(self):
            values = [getattr(record, name) for record in records]
            if name == "W" and shares_design:
                fields[name] = fields["X"]
            elif isinstance(values[0], tuple):
                fields[name] = tuple(map(function, *values))
            elif all(value is not None for value in values):
                fields[name] = function(*values)
        return Rows(**fields)  # type: ignore[arg-type]
