"""What every EP path takes and leaves.

A *site* is the normal factor exp(−T·e²/2 − η·e) that stands in for the law of one error e.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from qmixed.arrays import Array, Selection
from qmixed.check_loss import al_mean, al_variance


class SiteLaw(NamedTuple):
    """The law AL(0, 1, τ) plus an independent normal part of variance ``noise``."""

    tau: float
    noise: float = 0.0


class Sites(NamedTuple):
    """EP's fixed point, in the order in which it visits the rows."""

    T: Array
    eta: Array
    moments: Sequence[Array] | Array  # the errors' posterior means and variances, if asked for
    slot: Selection  # where each row stands in that order

    def row_precisions(self) -> Array:
        return self.T[self.slot]

    def row_moments(self) -> tuple[Array, Array]:
        mean, variance = self.moments
        return mean[self.slot], variance[self.slot]


def moment_sites(tau: Array) -> tuple[Array, Array]:
    """Return the first sites: the normal law with the error's mean and variance."""
    T = 1 / al_variance(tau)
    return T, -T * al_mean(tau)
