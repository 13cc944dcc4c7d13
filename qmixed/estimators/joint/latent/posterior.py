"""The log-likelihood, its derivatives and the rows' posterior, at the fixed point of `latent/`.

There the sites' own changes cancel, so every derivative is that of the normal model that they make.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.ep.sites import site_evidence
from qmixed.estimators.errors.serial_kernel import NOISE, ROOT, STEP, UNKNOWN
from qmixed.estimators.errors.whitening import Filtered, SerialFilter
from qmixed.estimators.gaussian import Solution, row_means
from qmixed.estimators.joint.latent.intercept_sites import InterceptSites
from qmixed.estimators.joint.posterior import GivenEffects
from qmixed.estimators.joint.series import Chain, Series
from qmixed.estimators.joint.site_terms import SiteTerms
from qmixed.estimators.likelihood.chunks import NormalModel
from qmixed.estimators.likelihood.integrator import Integral, Warm


class Smoothed(NamedTuple):
    """The normal model that one set of sites makes. See `serial_kernel.backward` for the terms."""

    series: SerialFilter
    filtered: Filtered  # the residuals, and then the loadings
    solution: Solution
    means: Array  # of each part, by its site
    variances: Array
    of_loadings: Array  # (2, q, n) how the parts' scores fall as v rises
    precisions_given_effects: Array  # of the noise
    scores: Array
    precisions: Array
    cavity_mean: Array
    cavity_variance: Array


class _ByLaw(NamedTuple):
    scores: Array  # (3, n) as `SiteTerms.law_scores`
    of_span: Array | float  # what bounds add to the derivative by log σ
    lag: Array  # what the next sites add to it, which is nothing at the fixed point


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("kj,kj->j", first, second)


@dataclass(frozen=True, eq=False)
class LatentPosterior:
    """See `RowPosterior`."""

    series: Series
    chain: Chain
    unit: Array  # the size of every row's noise, and then of any steps
    terms: SiteTerms
    intercept: InterceptSites | None
    seen: Smoothed
    r: Array
    A: Array  # with the sizes of the people's effects
    span: Array | None  # of the noise's sites
    following: tuple[Array, Array]  # the next T and η of every part
    warm: Warm  # None if EP did not settle

    @property
    def in_time(self) -> bool:
        return self.series.coordinates.in_time

    def _by_row(self, by_part: Array) -> Array:
        """Add each row's step to its noise."""
        n = len(self.r)
        return by_part[..., :n] + by_part[..., n:] if self.in_time else by_part

    @cached_property
    def _effects(self) -> Array:
        return row_means(self.seen.solution, [f.codes for f in self.series.problem.factors])

    @cached_property
    def _white_residual(self) -> Array:
        white = self.seen.filtered.white
        return white[0] - _dot(white[1:], self._effects)

    def _loglike(self) -> Array:
        """Correct the normal model's likelihood by each part's true factor over its site's."""
        seen = self.seen
        problem = self.series.problem
        n = len(self.r)
        unit = self.unit
        no_site, true = np.zeros((2, len(unit)))
        cavity = seen.cavity_mean, seen.cavity_variance.copy()
        site_evidence(*cavity, no_site, no_site, *self.terms.law, true)
        if self.span is not None:
            from qmixed.estimators.ep.bounded_sites import bounded_evidence

            given = seen.cavity_mean[:n], seen.cavity_variance, no_site, no_site, self.span
            bounded_evidence(*given, *self.terms.law, true)
            true[:n] += (self.span != 0) * np.log(unit[:n])  # A chance has no unit.
        normal = np.log(seen.precisions * unit * unit) - seen.scores**2 / seen.precisions
        rows = self._by_row(true - normal / 2 + (self.terms.log_constant + np.log(2 * np.pi) / 2))
        rows += (
            np.log(seen.filtered.terms[ROOT]) - (self._white_residual**2 + np.log(2 * np.pi)) / 2
        )
        if self.intercept is not None:
            rows[self.series.firsts] += self.intercept.evidence(seen.solution)
        return problem.cluster_sums(rows) + seen.solution.log_normaliser()

    @cached_property
    def _d_loading(self) -> Array:
        seen = self.seen
        score = seen.scores[: len(self.r)]
        return score * self._effects - seen.solution.spread(seen.of_loadings[NOISE])

    @cached_property
    def integral(self) -> Integral:
        loglike = self._loglike()
        if self.warm is None:
            loglike[0] = np.nan  # away from a fixed point the value means nothing
        d_A = self._d_loading
        if self.chain.size is not None:
            d_A = d_A.copy()
            d_A[self.series.own] *= self.chain.size
        d_r = -self.seen.scores[: len(self.r)]
        return Integral(loglike, d_r, d_A, self.seen.solution.posterior, self.warm)

    @cached_property
    def _parts(self) -> Array:
        """The posterior mean of each noise and step."""
        return self.seen.means + self.seen.variances * self.seen.scores

    @cached_property
    def _d_log_unit(self) -> Array:
        """The derivative by the log size of each noise and step, with the present sites."""
        return self.seen.scores * self._parts - self.seen.variances * self.seen.precisions

    @cached_property
    def _by_law(self) -> _ByLaw:
        """Take the derivatives from the next sites.

        Near the normal law, the terms of a derivative by the shape nearly cancel. That would
        magnify the lag of the present sites, until the search could not tell which way is up.
        """
        seen = self.seen
        n = len(self.r)
        shift = self.terms.shift
        variance = seen.cavity_variance
        T, eta = self.following
        shrink = 1 / (1 + T * variance)
        score = -(T * seen.cavity_mean + eta) * shrink
        curvature = T * shrink
        x = (seen.cavity_mean - eta * variance) * shrink
        scores = self.terms.law_scores(x, score, curvature)
        by_log_unit = variance * curvature - 1 - score * (x - shift)
        lag = by_log_unit - self._d_log_unit
        if self.span is None:
            return _ByLaw(self._by_row(scores), 0.0, self._by_row(lag))
        from qmixed.estimators.ep.bounded_sites import bounded_scores

        d_span = np.zeros(n)
        cavity = seen.cavity_mean[:n], variance
        bounded_scores(*cavity, self.span, *self.terms.law, scores[2], d_span)
        return _ByLaw(self._by_row(scores), (self.span != 0) - d_span, self._by_row(lag))

    @property
    def law_scores(self) -> Array:
        return self._by_law.scores

    @cached_property
    def d_unit(self) -> Array:
        return self._by_law.of_span + self._by_law.lag

    @cached_property
    def _process(self) -> Array:
        """The posterior mean of the serial process at each row."""
        return self.r - _dot(self.A, self._effects) - self._parts[: len(self.r)]

    def _d_log_carry(self) -> Array:
        """Return the derivative by each log carry, with the size of its step held."""
        seen = self.seen
        n = len(self.r)
        carry = self.chain.carry
        # How the process at the row before falls as v rises.
        before = np.roll(self.A - seen.variances[:n] * seen.of_loadings[NOISE], 1, axis=1)
        d_carry = _dot(seen.solution.spread(seen.of_loadings[STEP]), before)
        given_effects = seen.precisions[n:] + seen.solution.project(seen.of_loadings[STEP])[1]
        d_carry[1:] += seen.scores[n + 1 :] * self._process[:-1]
        d_carry[1:] -= (given_effects * carry)[1:] * seen.filtered.terms[UNKNOWN, :-1]
        return carry * d_carry

    @cached_property
    def _serial_scores(self) -> Array:
        """Each person's derivatives (3, people) by logit ρ, logit ν and their effects' log size."""
        n = len(self.r)
        d_log_unit = self._d_log_unit
        own = self.series.own
        return self.series.person_scores(
            self.chain,
            self._d_log_carry(),
            (d_log_unit[:n] + self._by_law.of_span) / 2,
            d_log_unit[n:] / 2,
            _dot(self.A[own], self._d_loading[own]),
        )

    def _person_scores(self) -> Array:
        parts = [self.series.by_coordinate(self._serial_scores)] if self.in_time else []
        if self.intercept is not None:
            parts.append(self.intercept.shape_scores(self.seen.solution))
        return np.vstack(parts)

    def other_gradient(self, weights: Array) -> Array:
        return self._person_scores() @ weights[self.series.firsts]

    def other_scores(self) -> Array:
        return self.series.at_first_rows(self._person_scores())

    def effects(self) -> tuple[Array, Array]:
        mean, variance = self.seen.solution.project(self.A)
        return mean, np.maximum(variance, 0)

    def effects_of_others(self) -> Array:
        seen = self.seen
        n = len(self.r)
        leverage = _dot(self.A, seen.solution.spread(seen.of_loadings[NOISE]))
        return self.effects()[0] - leverage * seen.scores[:n] / seen.precisions[:n]

    def carried(self) -> Array | None:
        return self.chain.carry * np.roll(self._process, 1) if self.in_time else None

    def given_effects(self) -> GivenEffects | None:
        if not self.in_time:
            return None
        seen = self.seen
        n = len(self.r)
        total = 1 / seen.precisions_given_effects
        mean, variance = self.effects()
        falls = self.A - seen.of_loadings[NOISE] * total  # The process does, as v rises.
        spread = seen.solution.spread(falls)
        slope = -_dot(self.A, spread) / np.sqrt(np.maximum(variance, 1e-300))
        rest = total - seen.variances[:n] + _dot(falls, spread) - slope**2
        centre = self.r - mean - seen.means[:n] - seen.scores[:n] * total
        return GivenEffects(centre, slope, np.maximum(rest, 0), self.unit[:n])

    def normal_model(self) -> NormalModel:
        white = self.seen.filtered.white
        ones = np.ones(len(self.r))
        return NormalModel(self.seen.series.apply, white[1:], ones, -self._white_residual)
