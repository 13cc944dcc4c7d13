"""How a cluster's errors depend on each other. Rows are sorted by cluster, and then by time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from qmixed.arrays import Array
from qmixed.estimators.errors.whitening import MeanShrinker, SerialFilter, Unchanged, Whitener
from qmixed.randomness import stream
from qmixed.rows import Rows

# What a person's traits may change, in the order of `Serial.traits`.
CHANGED_BY_TRAITS = ("persistence", "noise_share", "effect_size")
# Beyond this logit a share is 0 or 1 to any data, and 1 − ρ² would be lost in rounding.
WIDEST_LOGIT = 16.0
# Two rows at one time are this many typical gaps apart, so that the step between them has a law.
LEAST_GAP = 1e-4


class Order:
    """Independent errors. The other orders override what they change."""

    def whitener(self, rows: Rows) -> Whitener:
        return Unchanged()

    def draw(self, rows: Rows, fresh: Callable[[], Array]) -> Array:
        """Make errors of unit variance from ``fresh()``, an independent draw for each row."""
        return fresh()

    def effect_sizes(self, W: Array | None) -> Array | float:
        """Return each row's factor on the random effects of the lowest grouping."""
        return 1.0

    @property
    def tail_share(self) -> float:
        """How much of the law's tails an error keeps. A sum of several draws is nearer normal."""
        return 1.0


@dataclass(frozen=True)
class Exchangeable(Order):
    """Any two errors of a cluster have one correlation."""

    rho: float

    def whitener(self, rows: Rows) -> MeanShrinker:
        return MeanShrinker(rows.codes[-1], self.rho)

    def draw(self, rows: Rows, fresh: Callable[[], Array]) -> Array:
        return MeanShrinker(rows.codes[-1], self.rho, power=0.5).apply(fresh())


class Person(NamedTuple):
    """A serial law after a person's traits have acted: numbers, or a value for each row."""

    persistence: Array | float
    noise_share: Array | float
    effect_size: Array | float


def shares_of(logits: Array) -> Array:
    return expit(logits.clip(-WIDEST_LOGIT, WIDEST_LOGIT))


def serial_filter(carry: Array, noise_share: Array | float) -> SerialFilter:
    """Return the filter of errors that have a variance of 1."""
    variances = np.empty((2, len(carry)))
    variances[0] = noise_share
    variances[1] = (1 - noise_share) * (1 - carry * carry)
    return SerialFilter(carry, variances)


@dataclass(frozen=True, eq=False)
class Serial(Order):
    """A serial process plus independent noise (Diggle, 1988).

    Two errors a gap g apart have the correlation (1 − ν)·ρ^g, with ρ the process's *persistence*
    and ν the noise's share of the variance. Without noise this is AR(1). A *trait* is a term of
    the scale design that is constant within a person.
    """

    persistence: float
    noise_share: float = 0.0
    # (3, s) the scale design's coefficients for logit ρ, logit ν and the effects' log size.
    # Their sum over its columns is zero for the average person.
    traits: Array = field(default_factory=lambda: np.zeros((3, 0)))
    added_gap: float = 0.0  # between any two neighbours; see `Parameters.nugget`
    # What has the errors' law: the noise and each step, of which an error is the sum, or else each
    # row's surprise, given the rows before it.
    is_sum: bool = False

    def correlation(self, gaps: Array | float) -> Array | float:
        """Return that of two of the average person's errors, at gaps in typical ones."""
        return (1 - self.noise_share) * self.persistence ** (gaps + self.added_gap)

    def person(self, W: Array | None) -> Person:
        if W is None or not self.traits.any():
            return Person(self.persistence, self.noise_share, 1.0)
        by_persistence, by_noise, log_size = self.traits @ W
        return Person(
            shares_of(logit(self.persistence) + by_persistence),
            shares_of(logit(self.noise_share) + by_noise),
            np.exp(log_size),
        )

    def carry(self, persistence: Array | float, gaps: Array) -> Array:
        """Return the share of the process that outlasts each gap; none outlasts an infinite one."""
        return persistence ** np.maximum(gaps + self.added_gap, LEAST_GAP)

    def whitener(self, rows: Rows) -> SerialFilter:
        person = self.person(rows.W)
        return serial_filter(self.carry(person.persistence, gaps_of(rows)), person.noise_share)

    def draw(self, rows: Rows, fresh: Callable[[], Array]) -> Array:
        from scipy.linalg import solve_banded

        series = self.whitener(rows)
        if not self.is_sum:
            return series.restore(fresh())
        noise_sd, step_sd = np.sqrt(series.variances)
        bands = [np.ones(len(rows)), np.roll(-series.carry, -1)]
        process = solve_banded((1, 0), bands, step_sd * fresh())
        return process + noise_sd * fresh()

    def effect_sizes(self, W: Array | None) -> Array | float:
        return self.person(W).effect_size

    @property
    def tail_share(self) -> float:
        return float(fresh_tail_share(self, Person(self.persistence, self.noise_share, 1.0), 0.0))


def fresh_tail_share(serial: Serial, person: Person, carry: Array | float) -> Array:
    """Return the share of the law's tails in what is new at a row: its noise, and its step.

    That share keeps the third moment. A step over several typical gaps is a sum of as many draws.
    """
    if not serial.is_sum:  # A surprise is then much like the step of a chain without noise.
        kept = 1 - person.noise_share
        person, carry = Person(kept * person.persistence, 0.0, 1.0), kept * carry
    typical = person.persistence ** (1 + serial.added_gap)
    step_variance = 1 - carry**2
    of_draws = (1 - carry**3) * (1 - typical**2) ** 1.5 / (1 - typical**3)
    of_step = np.minimum(of_draws, step_variance**1.5)
    noise = person.noise_share
    third_moment = (1 - noise) ** 1.5 * of_step + noise**1.5
    return np.cbrt(third_moment) / np.sqrt((1 - noise) * step_variance + noise)


def gaps_of(rows: Rows) -> Array:
    """Return the time since the person's row before, which is infinite for a first row."""
    assert rows.time is not None
    gaps = np.full(len(rows), np.inf)
    follows = rows.codes[-1][1:] == rows.codes[-1][:-1]
    gaps[1:][follows] = np.diff(rows.time)[follows]
    return gaps


def time_order(rows: Rows) -> Array:
    """Return the rows' order by cluster and time.

    Rows that share a time follow a shuffle of their values' ranks. The frame's order would then
    change the fit, and the order of their values would look like a streak.
    """
    assert rows.time is not None
    keys = [rows.time, *reversed(rows.codes)]
    order = np.lexsort(keys)
    tied = (np.diff(rows.time[order]) == 0) & (np.diff(rows.codes[-1][order]) == 0)
    if not tied.any():
        return order
    shuffled = np.empty(len(rows), int)
    shuffled[np.lexsort([*rows.X, rows.time, rows.y])] = stream(0, "ties").permutation(len(rows))
    return np.lexsort([shuffled, *keys])


def repeated_rows(rows: Rows) -> Array:
    """Mark each row that is an exact copy of an earlier one: its person, time, value and terms."""
    assert rows.time is not None
    repeated = np.zeros(len(rows), bool)
    if (gaps_of(rows) > 0).all():
        return repeated
    keys = np.vstack([rows.codes[-1], rows.time, rows.y, rows.X])
    order = np.lexsort(keys)
    repeated[order[1:]] = ~np.diff(keys[:, order]).any(axis=0)
    return repeated
