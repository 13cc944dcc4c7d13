"""Records whose errors are serially correlated. Each row is forecast from the rows before it."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.errors.fitted_law import ErrorLaw
from qmixed.estimators.errors.orders import fresh_tail_share, serial_filter, time_order
from qmixed.estimators.errors.record import Errors
from qmixed.estimators.errors.whitening import UNSEEN, SerialFilter
from qmixed.estimators.problem import Parameters, Settings
from qmixed.inference.prediction.records import Evidence, Reading, Records
from qmixed.inference.prediction.short_records import with_own_records


class RecordsInTime(Records):
    def _link(self) -> None:
        rows = self.given.rows
        assert rows.time is not None
        n = len(rows)
        observed = self.given.observed
        # At one time: rows that count at once, then the rows to forecast, then the other rows.
        turn = np.zeros(n)
        if observed:
            turn[time_order(rows.take(slice(observed)))] = 1 + np.arange(observed)
        if self.given.at_once is not None:
            turn[self.given.at_once] -= n + 1
        self.order = np.lexsort([turn, rows.time, self.codes])
        self.place = np.argsort(self.order)
        self.is_first = np.diff(self.codes[self.order], prepend=-1) != 0
        self.first = np.maximum.accumulate(np.arange(n) * self.is_first)[self.place]
        seen_at = np.where(self.is_seen[self.order], np.arange(n), -1)
        before = np.r_[-1, np.maximum.accumulate(seen_at)[:-1]][self.place]
        self.follows = before >= self.first
        self.last = self.order[before]
        self.gaps = np.where(self.follows, rows.time - rows.time[self.last], 0)
        serial = self.errors.serial
        self.person = serial.person(rows.W)
        # The share of the process at the last row seen that is left at each row.
        self.carry = serial.carry(
            self.person.persistence, np.where(self.follows, self.gaps, np.inf)
        )

    @cached_property
    def _series(self) -> SerialFilter:
        """The filter of all the rows in their order, in which one that was not seen is noise."""
        assert self.given.rows.time is not None
        persistence, noise = (
            np.broadcast_to(values, len(self.order))[self.order] for values in self.person[:2]
        )
        steps = np.diff(self.given.rows.time[self.order], prepend=0)
        carry = self.errors.serial.carry(persistence, np.where(self.is_first, np.inf, steps))
        variances = serial_filter(carry, noise).variances
        variances[0, ~self.is_seen[self.order]] = UNSEEN
        return SerialFilter(carry, variances)

    @cached_property
    def _surprise_sd(self) -> Array:
        return self._series.surprise_sd()[self.place]

    def surprises(self, values: Array) -> Array:
        return self._series.apply(values[..., self.order])[..., self.place] * self._surprise_sd

    @property
    def precisions(self) -> Array:
        return self.is_seen / self._surprise_sd**2

    @cached_property
    def _fresh(self) -> Array:
        """The SD, the share of the law's tails, and the step's share of what is new at each row."""
        noise = self.person.noise_share
        step = (1 - noise) * (1 - self.carry**2)
        tails = fresh_tail_share(self.errors.serial, self.person, self.carry)
        return np.array([np.sqrt(step + noise), np.minimum(tails, 1), step / (step + noise)])

    def fresh_errors(self) -> tuple[Array, Array]:
        return self._fresh[0], self._fresh[1]

    def _clear_outer_effects(self) -> None:
        """What is not known of the outer effects is shared by a record, as one more effect."""
        super()._clear_outer_effects()
        outer = zip(self.loadings[:-1], self.levels, self.solution.posterior(), strict=False)
        variance = sum(np.einsum("kj,jkm,mj->j", A, cov[codes], A) for A, codes, (_, cov) in outer)
        self.A = np.vstack([self.A, np.sqrt(np.maximum(variance, 0))])

    def _sums_of_record(self, values: Array) -> Array:
        counted = (values * self.is_seen)[..., self.order]
        earlier = np.cumsum(counted, axis=-1) - counted
        wanted = self.given.wanted
        sums = earlier[..., self.place[wanted]] - earlier[..., self.first[wanted]]
        return np.moveaxis(sums, -1, 0)

    @property
    def is_known(self) -> Array:
        return self.follows[self.given.wanted] | (len(self.levels) > 1 and super().is_known)

    @cached_property
    def _in_order(self) -> tuple[Array, Array | None, Array, Array, Array, Array]:
        """The rows as `follow_records` takes them."""
        order = self.order
        span = np.zeros(len(order)) if self.span is None else self.span
        loadings = np.ascontiguousarray(np.vstack([self.A, self.carry]).T[order])
        fresh = np.ascontiguousarray(self._fresh[:, order])
        r = self.residual - self.outer
        bounds = span[order] if span.any() else None
        return r[order], bounds, loadings, fresh, self.is_first, self.is_seen[order]

    def _follow(self, law: ErrorLaw, factor: float) -> Array:
        from qmixed.estimators.joint.forecast_kernel import follow_records

        size = len(self.A) + 1
        out = np.empty((4, len(self.order)))
        terms = factor, law.sigma, law.kappa, law.normal, law.shift
        work = np.empty(size), np.empty((size, size)), np.empty(size), np.empty(size)
        follow_records(*self._in_order, *terms, *work, out)
        return out

    def loglike(self, law: ErrorLaw, factor: float) -> Array:
        return self._follow(law, factor)[3, np.roll(self.is_first, -1)]

    def read(self, law: ErrorLaw, factor: float) -> Reading:
        return Reading(*self._follow(law, factor)[:3, self.place[self.given.wanted]])

    def read_all_factors(self, law: ErrorLaw) -> None:
        return None


def read_records(settings: Settings, point: Parameters, given: Evidence) -> Records:
    errors = Errors.of(settings, point, given.rows)
    if errors.in_time:
        return RecordsInTime(point, errors, given)
    return Records(point, errors, with_own_records(given) if settings.effects == "fixed" else given)
