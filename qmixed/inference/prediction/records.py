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
from qmixed.estimators.ep.records import SiteLaw
from qmixed.estimators.ep.single import SingleFactorEP
from qmixed.estimators.errors.fitted_law import ErrorLaw
from qmixed.estimators.errors.record import Errors
from qmixed.estimators.gaussian import make_solver, row_means
from qmixed.estimators.likelihood.integrator import Integral
from qmixed.estimators.problem import Parameters
from qmixed.inference.prediction.effects import roots_of
from qmixed.rows import Rows


@dataclass(frozen=True, eq=False)
class Evidence:
    """Rows with responses, and then rows without. Time is in typical gaps."""

    rows: Rows
    observed: int
    wanted: Array  # the rows to forecast; an observed one is forecast from the others
    # In time: observed rows that count at their own time already, and not only after it,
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


class Records:
    """Records whose rows are alike in time."""

    def __init__(self, point: Parameters, errors: Errors, given: Evidence) -> None:
        rows = given.rows
        self.given = given
        self.errors = errors
        self.is_seen = given.is_seen
        self.scale = errors.scales(rows)
        self.fixed = point.centre @ rows.X
        self.levels = [renumbered(codes) for codes in rows.codes]
        self.codes = self.levels[-1]
        self.loadings = [
            roots_of(cov)[0].T @ Z / self.scale for cov, Z in zip(point.cov, rows.Z, strict=True)
        ]
        self.loadings[-1] = self.loadings[-1] * errors.order.effect_sizes(rows.W)
        self.span = None  # of the rows that were seen
        if (span := rows.span) is not None and span[self.is_seen].any():
            self.span = np.where(self.is_seen, span, 0) / self.scale
        self.residual = np.where(self.is_seen, rows.y - self.fixed, 0) / self.scale
        self.gaps = np.zeros(len(rows))  # since the last row seen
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

    def surprises(self, values: Array) -> Array:
        """Take from values (..., n) what the errors of the rows seen before pass on."""
        return values

    @property
    def precisions(self) -> Array:
        """One over the variance of each error's surprise, and 0 for a row that was not seen."""
        return self.is_seen.astype(float)

    def fresh_errors(self) -> tuple[Array, Array]:
        """Return the SD of what is new in each row's error, and its share of the law's tails."""
        ones = np.ones(len(self.codes))
        return ones, ones

    def _clear_outer_effects(self) -> None:
        """Take the other factors' linear predictions out of the residuals, and out of X."""
        private = self.given.private
        T = self.precisions if private is None else self.precisions * ~private
        loadings = np.vstack(self.loadings)
        A = np.ascontiguousarray(self.surprises(loadings))
        n_outer = len(A) - len(self.A)
        self.solver = make_solver(self.levels, [len(part) for part in self.loadings])
        self.solution = self.solver.solve(A, T, T * 0)

        def outer_share(values: Array) -> Array:
            means = row_means(self.solution.again(A, T, T * self.surprises(values)), self.levels)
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
        A = self.surprises(self.A)
        X = self.surprises(self.X)
        weighted = A * self.precisions
        precision = np.eye(len(A)) + self._sums_of_record(weighted[:, None] * A)
        gains = np.linalg.solve(precision, A.T[self.given.wanted, :, None])[:, :, 0]
        explained = [np.einsum("jk,jk->j", gains, self._sums_of_record(weighted * x)) for x in X]
        return X[:, self.given.wanted] - np.reshape(explained, (len(X), len(gains)))

    @cached_property
    def _ep(self) -> SingleFactorEP:
        return SingleFactorEP(self.starts, len(self.A), SiteLaw(0.5))

    def _propagate(self, law: ErrorLaw, factor: float) -> tuple[Integral, Array, Array]:
        """Run EP on the records; return its result, its residuals, and their log-likelihoods."""
        sigma = factor * law.sigma
        span = None if self.span is None else self.span[self.order] / sigma
        r = (self.residual - self.outer)[self.order] / sigma + law.shift
        A = self.A[:, self.order] / sigma
        integral = self._ep.propagate(r, A, SiteLaw(law.kappa, law.noise), 1e-7, None, span, True)
        exact = np.diff(self.starts)
        if span is not None:
            exact = np.add.reduceat(span == 0, self.starts[:-1], dtype=int)
        return integral, r, np.nan_to_num(integral.loglike - exact * np.log(sigma), nan=-1e300)

    def loglike(self, law: ErrorLaw, factor: float) -> Array:
        """Return each record's log-likelihood, if its errors were ``factor`` times as wide."""
        return self._propagate(law, factor)[2]

    def read(self, law: ErrorLaw, factor: float) -> Reading:
        n_levels = self.codes.max() + 1
        mean = np.zeros((n_levels, len(self.A)))
        cov = np.tile(np.eye(len(self.A)), (n_levels, 1, 1))
        evidence = np.zeros(n_levels)
        if len(self.order):
            integral, r, evidence[self.present] = self._propagate(law, factor)
            ((mean[self.present], cov[self.present]),) = integral.posterior()
        wanted = self.given.wanted
        codes = self.codes[wanted]
        A = self.A[:, wanted]
        reading = Reading(
            np.einsum("kj,jk->j", A, mean[codes]),
            np.einsum("kj,jkm,mj->j", A, cov[codes], A),
            evidence[codes],
        )
        if self.is_seen[wanted].any():
            self._leave_out(reading, integral, r, law, factor)
        return reading

    def _leave_out(
        self, reading: Reading, integral: Integral, r: Array, law: ErrorLaw, factor: float
    ) -> None:
        """Take each observed row's own site back out of its reading."""
        is_observed = self.is_seen[self.given.wanted]
        rows = self.given.wanted[is_observed]
        slots = np.argsort(self.order)[rows]
        d, w = (values[slots] for values in integral.warm.row_moments())
        T = integral.warm.row_precisions()[slots]
        w = np.maximum(w, 0) / np.maximum(1 - T * w, 1e-14)
        d = d - w * integral.d_residual[slots]
        sigma = factor * law.sigma
        reading.mean[is_observed] = (r[slots] - d) * sigma
        reading.variance[is_observed] = w * sigma**2
        error = (d - law.shift) * law.sigma
        variance = w * law.sigma**2
        below, density = law.below(error, variance)
        chance = density / factor
        if self.span is not None:
            span = self.span[rows] / factor
            half = np.where(np.isinf(span), 0, span / 2)
            inside = law.below(error + half, variance)[0] - law.below(error - half, variance)[0]
            kinds = [span == 0, span == -np.inf, span == np.inf]
            chance = np.select(kinds, [chance, below, 1 - below], inside)
        reading.evidence[is_observed] -= np.log(np.maximum(chance, 1e-300))

    def read_all_factors(self, law: ErrorLaw) -> tuple[Array, Array] | None:
        """Return the mean and variance of the wanted rows' effects, by EP over every factor.

        Return None where `read` has allowed for all the factors already.
        """
        if len(self.levels) == 1:
            return None
        from qmixed.estimators.ep.multilevel import settle

        r = np.where(self.is_seen, self.residual / law.sigma + law.shift, 0)
        A = np.vstack(self.loadings) / law.sigma
        T = self.is_seen * law.sigma**2
        span = None if self.span is None else self.span / law.sigma
        given = self.solver, r, A, (T, -T * law.shift), SiteLaw(law.kappa, law.noise)
        T, eta, (d, w), _ = settle(*given, 1e-6, self.given.observed, span=span).sites
        w = np.maximum(w, 0) / np.maximum(1 - T * w, 1e-14)
        mean = (r - d - w * (T * d + eta)) * law.sigma
        return mean[self.given.wanted], w[self.given.wanted] * law.sigma**2
