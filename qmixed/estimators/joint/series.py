"""The rows of a chunk as series in time, and their serial law at one point."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.errors.orders import LEAST_GAP, gaps_of, repeated_rows, shares_of
from qmixed.estimators.joint.coordinates import Coordinates
from qmixed.estimators.problem import Problem

UNCOUNTED = -1.0  # the span of a row that may lie anywhere


class Chain(NamedTuple):
    """The serial law at one point."""

    carry: Array  # (n,)
    variances: Array  # of every row's noise, and then of any steps
    shares: Array  # (2, people) the persistence and the noise share
    size: Array | None  # (n,) the factor on the person's effects


class Series:
    def __init__(self, problem: Problem, coordinates: Coordinates) -> None:
        self.problem = problem
        self.coordinates = coordinates
        starts = np.diff(problem.factors[-1].codes, prepend=-1) != 0
        self.firsts = np.flatnonzero(starts)  # each person's first row
        self.people = np.cumsum(starts) - 1
        self.own = slice(-len(problem.factors[-1].Z), None)  # the person's effects, among all
        self.traits = np.zeros((0, len(self.firsts)))
        if len(coordinates.trait_map) and problem.W is not None:
            self.traits = coordinates.trait_map @ problem.W[:, self.firsts]
        self.copies = None
        if coordinates.in_time:
            gaps = np.maximum(gaps_of(problem.rows) + coordinates.added_gap, LEAST_GAP)
            self.follows = np.isfinite(gaps).astype(float)
            self.gaps = np.nan_to_num(gaps, posinf=0)  # since the row before, 0 for a first row
            # An exact copy would draw the noise to zero, and the likelihood to infinity.
            repeated = repeated_rows(problem.rows)
            self.copies = repeated if repeated.any() else None

    def chain(self, theta: Array) -> Chain:
        coordinates = self.coordinates
        if not coordinates.in_time:
            n = self.problem.n_rows
            return Chain(np.zeros(n), np.ones(n), np.zeros((2, 0)), None)
        by_trait = theta[coordinates.traits].reshape(3, len(self.traits)) @ self.traits
        shares = shares_of(theta[coordinates.serial, None] + by_trait[:2])
        noise = shares[1].take(self.people)
        carry = np.exp(np.log(shares[0]).take(self.people) * self.gaps) * self.follows
        variances = np.concatenate([noise, (1 - noise) * (1 - carry * carry)])
        size = np.exp(by_trait[2]).take(self.people) if len(self.traits) else None
        return Chain(carry, variances, shares, size)

    def with_copies_uncounted(self, span: Array | None) -> Array | None:
        if self.copies is None:
            return span
        return np.where(self.copies, UNCOUNTED, 0.0 if span is None else span)

    def person_scores(
        self,
        chain: Chain,
        by_log_carry: Array,
        by_log_noise: Array,
        by_log_step: Array,
        by_size: Array,
    ) -> Array:
        """Return each person's derivatives (3, people) by logit ρ, logit ν and their log size.

        The rows' derivatives are by the logs of the carry and of the two variances, each alone.
        """
        squared = chain.carry * chain.carry
        by_gap = (by_log_carry - 2 * by_log_step * squared / (1 - squared)) * self.gaps
        sums = np.add.reduceat([by_gap, by_log_noise, by_log_step, by_size], self.firsts, axis=1)
        persistence, noise = chain.shares
        by_share = sums[1] * (1 - noise) - sums[2] * noise
        return np.array([sums[0] * (1 - persistence), by_share, sums[3]])

    def by_coordinate(self, person_scores: Array) -> Array:
        """Return each person's derivatives by the serial coordinates, and then by the traits'."""
        by_trait = person_scores[:, None] * self.traits
        return np.vstack([person_scores[:2], by_trait.reshape(-1, len(self.firsts))])

    def at_first_rows(self, by_person: Array) -> Array:
        by_row = np.zeros((len(by_person), len(self.people)))
        by_row[:, self.firsts] = by_person
        return by_row
