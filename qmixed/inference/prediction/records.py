"""What each cluster's own rows say of its further ones, under a joint model.

A *record* is the rows of one level of the lowest factor. Everything here is in units of each
row's fitted scale, and in the order of the given rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qmixed.arrays import Array
from qmixed.codes import level_sums, renumbered
from qmixed.estimators.ep.single import SingleFactorEP
from qmixed.estimators.gaussian import make_solver, row_means
from qmixed.estimators.joint.law import ErrorLaw
from qmixed.estimators.joint.streaks import correlation_at, time_order
from qmixed.estimators.problem import Parameters
from qmixed.inference.prediction.effects import roots_of
from qmixed.rows import Rows


@dataclass(frozen=True, eq=False)
class Evidence:
    """Rows with responses, and then rows without. Time is in typical gaps."""

    rows: Rows
    observed: int
    wanted: Array  # the rows to forecast; an observed one is forecast from the others
    # With streaks: observed rows that count at their own time already, and not only after it,
    at_once: Array | None = None
    # and those that inform their own record alone, and not the outer factors' effects.
    private: Array | None = None

    @property
    def is_seen(self) -> Array:
        return np.arange(len(self.rows)) < self.observed


class Reading(NamedTuple):
    """For the wanted rows: their effects' part, and how well the rest of their record fits."""

    mean: Array
    variance: Array
    evidence: Array


def row_scales(point: Parameters, rows: Rows) -> Array:
    if rows.W is None:
        return np.exp(np.full(len(rows), point.gamma[0]))
    return np.exp(point.gamma @ rows.W)


class Records:
    """Records whose rows are alike in time."""

    def __init__(self, point: Parameters, given: Evidence) -> None:
        rows = given.rows
        self.given = given
        self.point = point
        self.is_seen = given.is_seen
        self.scale = row_scales(point, rows)
        self.fixed = point.centre @ rows.X
        self.levels = [renumbered(codes) for codes in rows.codes]
        self.codes = self.levels[-1]
        self.loadings = [
            roots_of(cov)[0].T @ Z / self.scale for cov, Z in zip(point.cov, rows.Z, strict=True)
        ]
        self.residual = np.where(self.is_seen, rows.y - self.fixed, 0) / self.scale
        self.rho = np.zeros(len(rows))  # with the last row seen
        self.gaps = np.zeros(len(rows))  # since that row
        self.A = self.loadings[-1]
        self.X = rows.X / self.scale
        self.outer = np.zeros(len(rows))  # the other factors' share of the residual
        self._link()
        if len(self.levels) > 1:
            self._clear_outer_effects()

    def _link(self) -> None:
        seen = np.flatnonzero(self.is_seen)
        self.order = seen[np.argsort(self.codes[seen], kind="stable")]
        self.present, sizes = np.unique(self.codes[self.order], return_counts=True)
        self.starts = np.r_[0, np.cumsum(sizes)]

    def less_last(self, values: Array) -> Array:
        """Take from values (..., n) what the last row seen passes on."""
        return values

    def _clear_outer_effects(self) -> None:
        """Take the other factors' linear predictions out of the residuals, and out of X."""
        private = self.given.private
        informs = self.is_seen if private is None else self.is_seen & ~private
        T = informs / (1 - self.rho**2)
        loadings = np.vstack(self.loadings)
        A = np.ascontiguousarray(self.less_last(loadings))
        n_outer = len(A) - len(self.A)
        self.solver = make_solver(self.levels, [len(part) for part in self.loadings])
        self.solver.solve(A, T, T * 0)

        def outer_share(values: Array) -> Array:
            self.solver.again(A, T, T * self.less_last(values))
            means = row_means(self.solver, self.levels)
            return np.einsum("kj,kj->j", loadings[:n_outer], means[:n_outer])

        self.outer = outer_share(self.residual)
        self.X = self.X - np.array([outer_share(x) for x in self.X]).reshape(self.X.shape)

    def _sums_of_record(self, values: Array) -> Array:
        """Sum values (..., n) over the rows that inform each wanted row, which then come first."""
        return level_sums(self.codes, values * self.is_seen)[self.codes[self.given.wanted]]

    @property
    def is_known(self) -> Array:
        """Tell which wanted rows have another row of some cluster of theirs to go by."""
        wanted = self.given.wanted
        counts = [np.bincount(codes, self.is_seen)[codes[wanted]] for codes in self.levels]
        return np.max(counts, axis=0) > self.is_seen[wanted]

    def horizons(self) -> Array:
        """Return how far each wanted row is the population's, a next row, and a later one."""
        is_known = self.is_known
        later = 1 - 1 / np.maximum(self.gaps[self.given.wanted], 1)
        return np.array([~is_known, is_known * (1 - later), is_known * later])

    def unexplained_design(self) -> Array:
        """Return how each wanted row's forecast moves with β, shape (p, rows).

        The record's own rows make up for part of any error in β.
        """
        A = self.less_last(self.A)
        X = self.less_last(self.X)
        weighted = A / (1 - self.rho**2)
        precision = np.eye(len(A)) + self._sums_of_record(weighted[:, None] * A)
        gains = np.linalg.solve(precision, A.T[self.given.wanted, :, None])[:, :, 0]
        explained = [np.einsum("jk,jk->j", gains, self._sums_of_record(weighted * x)) for x in X]
        return X[:, self.given.wanted] - np.reshape(explained, (len(X), len(gains)))

    def _propagate(self, law: ErrorLaw, factor: float) -> tuple[SingleFactorEP, Array, Array]:
        """Run EP on the records; return it, its residuals, and each record's log-likelihood."""
        side = self.given.rows.censored
        side = side[self.order] if side is not None and side[self.order].any() else None
        ep = SingleFactorEP(self.starts, len(self.A), law.kappa, False, side)
        ep.noise = law.noise
        ep.keeps_moments = True
        sigma = factor * law.sigma
        r = (self.residual - self.outer)[self.order] / sigma + law.shift
        integral = ep.integrate(r, self.A[:, self.order] / sigma, 1e-7)
        self.site_scores = integral.d_residual
        exact = (
            np.diff(self.starts)
            if side is None
            else np.add.reduceat(side == 0, self.starts[:-1], dtype=int)
        )
        return ep, r, np.nan_to_num(integral.loglike - exact * np.log(sigma), nan=-1e300)

    def loglike(self, law: ErrorLaw, factor: float) -> Array:
        """Return each record's log-likelihood, if its errors were ``factor`` times as wide."""
        return self._propagate(law, factor)[2]

    def read(self, law: ErrorLaw, factor: float) -> Reading:
        n_levels = self.codes.max() + 1
        mean = np.zeros((n_levels, len(self.A)))
        cov = np.tile(np.eye(len(self.A)), (n_levels, 1, 1))
        evidence = np.zeros(n_levels)
        if len(self.order):
            ep, r, evidence[self.present] = self._propagate(law, factor)
            ((mean[self.present], cov[self.present]),) = ep.posterior()
        wanted = self.given.wanted
        codes = self.codes[wanted]
        A = self.A[:, wanted]
        reading = Reading(
            np.einsum("kj,jk->j", A, mean[codes]),
            np.einsum("kj,jkm,mj->j", A, cov[codes], A),
            evidence[codes],
        )
        if self.is_seen[wanted].any():
            self._leave_out(reading, ep, r, law, factor)
        return reading

    def _leave_out(
        self, reading: Reading, ep: SingleFactorEP, r: Array, law: ErrorLaw, factor: float
    ) -> None:
        """Take each observed row's own site back out of its reading."""
        is_observed = self.is_seen[self.given.wanted]
        rows = self.given.wanted[is_observed]
        slots = np.argsort(self.order)[rows]
        d, w, T = ep.row_moments()[:, slots]
        w = np.maximum(w, 0) / np.maximum(1 - T * w, 1e-14)
        d = d - w * self.site_scores[slots]
        sigma = factor * law.sigma
        reading.mean[is_observed] = (r[slots] - d) * sigma
        reading.variance[is_observed] = w * sigma**2
        error = (d - law.shift) * law.sigma
        below, density = law.below(error, w * law.sigma**2)
        chance = density / factor
        if (side := self.given.rows.censored) is not None:
            chance = np.choose(side[rows].astype(int) + 1, [below, chance, 1 - below])
        reading.evidence[is_observed] -= np.log(np.maximum(chance, 1e-300))

    def read_all_factors(self, law: ErrorLaw) -> tuple[Array, Array]:
        """Return the mean and variance of the wanted rows' effects, by EP over every factor."""
        from qmixed.estimators.ep.multilevel import settle

        r = np.where(self.is_seen, self.residual / law.sigma + law.shift, 0)
        A = np.vstack(self.loadings) / law.sigma
        T = self.is_seen * law.sigma**2
        eta = -T * law.shift
        side = self.given.rows.censored
        if side is not None:
            side = side.astype(float)
        d, w, _ = settle(
            self.solver, r, A, T, eta, law.kappa, law.noise, 1e-6, self.given.observed, side=side
        )
        w = np.maximum(w, 0) / np.maximum(1 - T * w, 1e-14)
        mean = (r - d - w * (T * d + eta)) * law.sigma
        return mean[self.given.wanted], w[self.given.wanted] * law.sigma**2


class RecordsInTime(Records):
    """Records whose errors run in streaks. Each row is forecast from the rows before it."""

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
        self.rho = self.follows * correlation_at(self.gaps, self.point)

    def less_last(self, values: Array) -> Array:
        return values - self.rho * values[..., self.last]

    def _clear_outer_effects(self) -> None:
        """What is not known of the outer effects is shared by a record, as one more effect."""
        super()._clear_outer_effects()
        outer = zip(self.loadings[:-1], self.levels, self.solver.posterior(), strict=False)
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
    def _in_order(self) -> tuple[Array, Array, Array]:
        r = self.less_last(self.residual - self.outer)
        A = np.ascontiguousarray(self.less_last(self.A).T[self.order])
        return r[self.order], A, np.sqrt(1 - self.rho**2)[self.order]

    @cached_property
    def _passed_on(self) -> Array:
        """What each wanted row inherits of the last residual."""
        return (self.rho * (self.residual - self.outer)[self.last])[self.given.wanted]

    def _follow(self, law: ErrorLaw, factor: float) -> Array:
        from qmixed.estimators.joint.forecast_kernel import follow_records

        r, A, width = self._in_order
        q = A.shape[1]
        out = np.empty((4, len(r)))
        rows = r, A, width * (factor * law.sigma), self.is_first, self.is_seen[self.order]
        work = np.empty(q), np.empty((q, q)), np.empty(q)
        follow_records(*rows, law.kappa, law.noise, law.shift, *work, out)
        return out

    def loglike(self, law: ErrorLaw, factor: float) -> Array:
        return self._follow(law, factor)[3, np.roll(self.is_first, -1)]

    def read(self, law: ErrorLaw, factor: float) -> Reading:
        mean, variance, evidence = self._follow(law, factor)[:3, self.place[self.given.wanted]]
        return Reading(mean + self._passed_on, variance, evidence)


def read_records(point: Parameters, given: Evidence) -> Records:
    return RecordsInTime(point, given) if len(point.nugget) else Records(point, given)
