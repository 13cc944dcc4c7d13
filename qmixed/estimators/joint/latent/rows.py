"""Step 1's integral where more is hidden than normal effects.

That is a serial process under bounded rows, or a skewed level.

A row's error is its noise plus a process, which is the sum of earlier steps. Every noise and every
step has the fitted law, and an EP site. A bounded row's site stands on its noise, so any row may
be an interval. Given the sites all is normal: a filter takes the process out, and the nested solver
the effects. All the sites then move at once, from their cavities.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.ep.sites import match_moments
from qmixed.estimators.errors.whitening import NoiseOnlyFilter, SerialFilter
from qmixed.estimators.gaussian.nested import NestedSolver
from qmixed.estimators.joint.coordinates import Coordinates
from qmixed.estimators.joint.latent import kernel
from qmixed.estimators.joint.latent.intercept_sites import InterceptSites
from qmixed.estimators.joint.latent.posterior import LatentPosterior, Smoothed
from qmixed.estimators.joint.series import Series
from qmixed.estimators.joint.site_terms import SiteTerms, site_terms
from qmixed.estimators.problem import Problem

MAX_SWEEPS = 200
UNSETTLED = 1e-6
# The sites settle this many times finer than the search asks. Noise and a short streak look alike,
# so the slope between them is a small difference, which the sites' lag can turn around.
MARGIN = 3
MARGIN_IN_TIME = 15
FINEST = 3e-9  # Rounding allows no more.


class LatentSites(NamedTuple):
    terms: SiteTerms
    T: Array  # of every row's noise, and then of any steps
    eta: Array
    intercept: InterceptSites | None


class LatentRows:
    def __init__(self, problem: Problem, coordinates: Coordinates) -> None:
        self.problem = problem
        self.coordinates = coordinates
        self.solver = NestedSolver(problem.rows.codes, [len(Z) for Z in problem.rows.Z])
        self.ones = np.ones(problem.n_rows)
        self.series = Series(problem, coordinates)
        self.filter = SerialFilter if coordinates.in_time else NoiseOnlyFilter

    def _start(
        self, theta: Array, terms: SiteTerms, parts: int, warm: LatentSites | None
    ) -> LatentSites:
        intercept = None
        if self.coordinates.fits_intercept:
            of_intercept = site_terms(*theta[self.coordinates.effect_shape].tolist())
            people = len(self.series.firsts)
            intercept = InterceptSites.start(of_intercept, people, warm.intercept if warm else None)
        if warm is not None:
            return LatentSites(terms, *terms.carried_over(warm.T, warm.eta, warm.terms), intercept)
        T = np.full(parts, terms.sigma**2)
        return LatentSites(terms, T, -T * terms.shift, intercept)

    def _smooth(
        self, r: Array, columns: Array, carry: Array, unit: Array, sites: LatentSites
    ) -> Smoothed:
        """Solve the normal model that the sites make. ``columns`` has room for r above A."""
        n = len(r)
        parts = len(unit)
        shift = sites.terms.shift
        means, variances = np.zeros((2, 2 * n))
        kernel.normal_parts(sites.T, sites.eta, unit, shift, means, variances)
        kernel.centre_rows(r, carry, means.reshape(2, n), columns[0])
        series = self.filter(carry, variances.reshape(2, n))
        filtered = series.forward(columns)
        prior = sites.intercept.in_place_of_prior() if sites.intercept else None
        white = filtered.white
        solution = self.solver.solve(white[1:], self.ones, white[0], first_effect=prior)
        by_column, alone = series.backward(filtered)
        scores, precisions, cavity_mean, cavity_variance = np.empty((4, parts))
        for kind in range(parts // n):
            explained, unknown = solution.project(by_column[kind, 1:])
            np.subtract(by_column[kind, 0], explained, out=scores[kind * n : (kind + 1) * n])
            np.subtract(alone[kind], unknown, out=precisions[kind * n : (kind + 1) * n])
        kernel.cavities(
            scores, precisions, means, variances, unit, shift, cavity_mean, cavity_variance
        )
        return Smoothed(
            series,
            filtered,
            solution,
            means[:parts],
            variances[:parts],
            by_column[:, 1:],
            alone[0],
            scores,
            precisions,
            cavity_mean,
            cavity_variance,
        )

    def _relaxed(
        self, sites: LatentSites, seen: Smoothed, unit: Array, span: Array | None, share: float
    ) -> tuple[LatentSites, float]:
        """Return the sites after a share of their move, and the mean squared move."""
        terms = sites.terms
        n = self.problem.n_rows
        cavity = seen.cavity_mean, seen.cavity_variance
        no_site = np.zeros(len(unit))
        T, eta = np.empty((2, len(unit)))
        match_moments(*cavity, no_site, no_site, *terms.law, T, eta)
        if span is not None:
            from qmixed.estimators.ep.bounded_sites import match_bounded

            match_bounded(cavity[0][:n], cavity[1], no_site, no_site, span, *terms.law, T, eta)
        variance = terms.sigma**-2
        moved = kernel.relax(sites.T, sites.eta, *cavity, unit, variance, share, T, eta)
        intercept = sites.intercept
        if intercept is not None:
            intercept, of_intercept = intercept.relaxed(seen.solution, share)
            moved += of_intercept
        return LatentSites(terms, T, eta, intercept), moved / n

    def integrate(
        self,
        theta: Array,
        terms: SiteTerms,
        r: Array,
        A: Array,
        span: Array | None,
        tolerance: float,
        warm: LatentSites | None,
    ) -> LatentPosterior:
        chain = self.series.chain(theta)
        unit = np.sqrt(chain.variances)
        columns = np.vstack([r, A])
        if chain.size is not None:
            columns[self.series.own] *= chain.size
        span = self.series.with_copies_uncounted(None if span is None else span / unit[: len(r)])
        following = self._start(theta, terms, len(unit), warm)
        margin = MARGIN_IN_TIME if self.coordinates.in_time else MARGIN
        settled = max(tolerance / margin, FINEST) ** 2
        share = 1.0
        mismatch = math.inf
        for _ in range(MAX_SWEEPS):
            sites = following
            seen = self._smooth(r, columns, chain.carry, unit, sites)
            before = mismatch
            following, mismatch = self._relaxed(sites, seen, unit, span, share)
            if not mismatch > settled:
                break
            # Sites that say the same thing can overshoot together.
            share = max(0.6 * share, 0.1) if mismatch > 0.9 * before else min(1.1 * share, 1.0)
        is_settled = mismatch <= max(tolerance**2, UNSETTLED)
        return LatentPosterior(
            self.series,
            chain,
            unit,
            terms,
            sites.intercept,
            seen,
            r,
            columns[1:],
            span,
            (following.T, following.eta),
            following if is_settled else None,
        )
