"""The penalised likelihood of step 1, by expectation propagation."""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import expit

from qmixed.arrays import Array
from qmixed.codes import level_medians
from qmixed.estimators.ep.single import SingleFactorEP
from qmixed.estimators.gaussian import row_means
from qmixed.estimators.joint.law import N_SHAPE, ErrorLaw
from qmixed.estimators.joint.streaks import (
    N_STREAK,
    PRIOR_CENTRE,
    PRIOR_PRECISION,
    Streaks,
    to_coordinates,
)
from qmixed.estimators.likelihood.integrator import Integral
from qmixed.estimators.likelihood.objective import Chunk, Objective
from qmixed.estimators.likelihood.units import Units, middle, robust_spread, standard_units
from qmixed.estimators.problem import Parameters, Problem, Settings

if TYPE_CHECKING:
    from qmixed.estimators.ep.multilevel import MultilevelEP

# Near the normal law a and b are barely identified; this pulls the three parts together.
SHAPE_PENALTY = 0.15
# Each scale coefficient starts with this many imaginary rows of the common spread. They are
# dealt by leverage, so a level with few rows cannot shrink its own scale to nothing.
PRIOR_ROWS = 2.0
# With few rows a term, the mean can fit some of them closely by chance and the scale then follows.
# So the imaginary rows double at this many real ones for each further term.
CROWDED = 10.0
# An exponential tail cannot absorb a gross outlier, which would set the whole law. Step 1 sees
# responses no further than this many robust spreads from their cluster's median.
REACH = 15.0
# Further out, a part of the law is lost in rounding. The penalty keeps every peak far inside.
WILDEST_SHAPE = 20.0
# A held coordinate gets this precision for each row, far more than a row's own information.
HOLD = 30.0


def shape_place(units: Units) -> slice:
    """Return where the law's shape stands in θ: after all that `Units` names."""
    return slice(units.size, units.size + N_SHAPE)


def streak_place(units: Units) -> slice:
    """Return where the streaks' coordinates stand in θ. Without streaks it ends before them."""
    first = shape_place(units).stop
    return slice(first, first + N_STREAK)


class ShiftedEP:
    """EP for errors that are AL(0, 1, κ) plus normal noise, less their mean."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem = problem
        self.shift = 0.0
        self.streaks = Streaks(problem.rows) if settings.streaks else None
        self.ep: SingleFactorEP | MultilevelEP
        if len(problem.factors) > 1:
            from qmixed.estimators.ep.multilevel import MultilevelEP

            self.ep = MultilevelEP(problem, 0.5, settings.n_jobs)
        else:
            q = len(problem.factors[0].Z)
            self.ep = SingleFactorEP(problem.starts, q, 0.5, False, problem.censored)
            self.ep.keeps_moments = True

    def of_independent(self, r: Array, A: Array, tolerance: float) -> Integral:
        """Integrate rows whose errors are independent."""
        self.r = r + self.shift
        integral = self.ep.integrate(self.r, A, tolerance)
        self.site_scores = integral.d_residual
        return integral

    def integrate(self, r: Array, A: Array, tolerance: float) -> Integral:
        streaks = self.streaks
        if streaks is None:
            return self.of_independent(r, A, tolerance)
        loglike, d_r, d_A = self.of_independent(
            streaks.independent(r), streaks.independent(A), tolerance
        )
        d_r, d_A, self.d_streak = streaks.pass_back(r, A, d_r, d_A)
        return Integral(loglike + self.problem.cluster_sums(np.log(streaks.gain)), d_r, d_A)

    def posterior(self) -> list[tuple[Array, Array]]:
        return self.ep.posterior()


@lru_cache(maxsize=16)
def _in_site_terms(first: float, second: float) -> tuple[list[float], Array]:
    """Return log σ, the shift, the noise and κ, and their derivatives by a complex step."""
    laws = ErrorLaw.of([first + 1e-20j, second]), ErrorLaw.of([first, second + 1e-20j])
    terms = np.array([[cmath.log(law.sigma), law.shift, law.noise, law.kappa] for law in laws])
    return terms[0].real.tolist(), terms.imag * 1e20


class JointChunk(Chunk):
    integrator: ShiftedEP
    prior_rows: Array | None = None
    prior_total: float
    mean_W: Array

    @property
    def propagator(self) -> Any:
        return self.integrator.ep

    def evaluate(self, theta: Array, tolerance: float, response: Array | None = None) -> None:
        ep = self.integrator.ep
        shape = shape_place(self.units)
        site_terms, self.slopes = _in_site_terms(*theta[shape].tolist())
        log_sigma, self.integrator.shift, ep.noise, ep.tau = site_terms
        self.unit = math.exp(log_sigma)
        streaks = self.integrator.streaks
        if streaks is not None:
            streaks.move_to(theta[streak_place(self.units)])
        super().evaluate(theta, tolerance, response)
        self.moments = ep.row_moments()
        if streaks is not None:
            self.gradient[streak_place(self.units)] = self.integrator.d_streak @ self.row_weights
        if self.problem.censored is not None:
            self._without_density_factors(self.problem.censored)
        self.gradient[shape] = self.slopes @ [
            term @ self.row_weights for term in self._by_site_term()
        ]
        if self.prior_rows is not None and self.W is not None:
            common = np.exp(theta[self.units.scale] @ self.mean_W) / self.units.spread
            ratio = self.inverse * (self.unit * common)
            narrow = self.prior_rows * ratio
            wide = self.prior_rows / ratio
            self.totals[0] -= (narrow + wide).sum() / 2 - self.prior_total
            pull = wide - narrow
            self.gradient[self.units.scale] -= (self.W @ pull - self.mean_W * pull.sum()) / 2

    def independent(self, values: Array) -> Array:
        streaks = self.integrator.streaks
        return values if streaks is None else streaks.independent(values)

    @property
    def site_scores(self) -> Array:
        return self.integrator.site_scores

    def _by_site_term(self) -> list[Array]:
        """Return each row's derivative by log σ, the shift, the noise and κ."""
        ep = self.integrator.ep
        d, w, T = self.moments
        d_r = self.site_scores
        d_noise = (d_r * d_r - T * (1 - T * w)) / 2
        d_kappa = (1 - 2 * ep.tau) / (ep.tau * (1 - ep.tau)) - d - ep.noise * d_r
        if (censored := self.problem.censored) is not None:
            from qmixed.estimators.ep.censored_sites import censored_tau_scores

            censored_tau_scores(d, w, T, d_r, censored, ep.tau, ep.noise, d_kappa)
        return [self.d_scale, d_r, d_noise, d_kappa]

    def _without_density_factors(self, censored: Array) -> None:
        """A chance has no unit, so a censored row lacks the 1/σ that the others' densities have."""
        weights = self.row_weights * (censored != 0)
        self.d_scale += censored != 0
        self.totals[0] -= weights @ np.log(self.inverse / self.units.spread)
        self.gradient[self.units.scale] += self.units.scale_columns[:, self.rows] @ weights

    @property
    def d_shape(self) -> Array:
        return self.slopes @ self._by_site_term()

    @property
    def d_law(self) -> Array:
        """Each row's derivatives by the shape, and by the streaks' coordinates if there are any."""
        if self.integrator.streaks is None:
            return self.d_shape
        return np.vstack([self.d_shape, self.integrator.d_streak])

    def scores(self) -> Array:
        return np.concatenate([super().scores(), self.problem.cluster_sums(self.d_law)])

    def _effects_of_streaks(self) -> Array:
        """The sites describe differenced rows, so z'u comes from the effects themselves."""
        ep = self.integrator.ep
        if isinstance(ep, SingleFactorEP):
            ((mean, cov),) = ep.posterior()
            means = np.repeat(mean.T, self.problem.sizes, axis=1)
            spread = np.einsum("mkj,mj->kj", np.repeat(cov.T, self.problem.sizes, axis=2), self.A)
        else:
            means = row_means(ep.solver, ep.codes)
            spread = ep.solver.spread(self.A)
        mean_of_row = np.einsum("kj,kj->j", self.A, means) / self.inverse
        return np.array([mean_of_row, np.einsum("kj,kj->j", self.A, spread) / self.inverse**2])

    def effects(self, leave_out: bool = False) -> Array:
        """Return the posterior mean and variance of each row's z'u, or those without the row."""
        if self.integrator.streaks is not None:
            assert not leave_out, "A row in a streak enters its successor's site too."
            return self._effects_of_streaks()
        d, w, T = self.moments
        if leave_out:
            w = w / np.maximum(1 - T * w, 1e-14)
            d = d - w * self.d_r
        return np.array(
            [(self.integrator.r - d) / self.inverse, np.maximum(w, 0) / self.inverse**2]
        )


def pulled_in(problem: Problem) -> Array:
    """Return the standardised response, with gross outliers brought within reach."""
    y = standard_units(problem).y
    centre = middle(y)
    spread = robust_spread(y - centre)
    if np.abs(y - centre).max() <= REACH * spread:
        return y
    codes = problem.factors[-1].codes
    # A whole cluster may lie far out, or be wide; it takes three rows to tell that from an outlier.
    enough = np.bincount(codes)[codes] >= 3
    centres = np.where(enough, level_medians(codes, y), centre)
    level_spread = 1.4826 * level_medians(codes, np.abs(y - centres)) * enough
    limit = REACH * np.maximum(spread, level_spread)
    return np.clip(y, centres - limit, centres + limit)


class JointObjective(Objective):
    """Without ``guarded`` it is the plain likelihood: no penalties, and no response pulled in."""

    chunk_kind = JointChunk
    flattens = True  # Near the normal law, the shape hardly matters.
    chunks: Sequence[JointChunk]

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        guarded: bool = True,
        make: type[ShiftedEP] = ShiftedEP,
    ) -> None:
        super().__init__(problem, settings, make)
        self.shape = shape_place(self.units)
        self.streak = streak_place(self.units)
        self.size = self.streak.stop if settings.streaks else self.shape.stop
        self.guarded = guarded
        self.held: dict[int, float] = {}  # coordinates that a search must leave at these values
        W = self.units.W
        self.y = pulled_in(problem) if guarded else self.units.y
        for chunk in self.chunks:
            chunk.y = self.y[chunk.rows]
        if guarded and W is not None:
            weighted = W * problem.row_weights
            leverage = np.einsum("kj,kj->j", weighted, np.linalg.inv(weighted @ W.T) @ W)
            mean = weighted.sum(axis=1) / problem.row_weights.sum()
            count = PRIOR_ROWS * (1 + CROWDED * max(len(W) - 2, 0) / problem.effective_rows)
            for chunk in self.chunks:
                chunk.prior_rows = count * leverage[chunk.rows]
                chunk.mean_W = mean
                chunk.prior_total = chunk.prior_rows.sum()

    def evaluate(self, theta: Array, tolerance: float, response: Array | None = None) -> Array:
        if self.guarded and not np.abs(theta[self.shape]).max() < WILDEST_SHAPE:
            return np.full(1 + len(theta), np.nan)
        return super().evaluate(theta, tolerance, response)

    def penalty(self, theta: Array) -> tuple[float, Array | float]:
        if not self.guarded:
            return 0.0, 0.0
        value, gradient = super().penalty(theta)
        pull = np.zeros(len(theta))
        pull[self.shape] = SHAPE_PENALTY * theta[self.shape]
        value += float(pull @ theta)
        pull *= 2
        if self.settings.streaks:
            distance = theta[self.streak] - PRIOR_CENTRE
            pull[self.streak] = PRIOR_PRECISION * distance
            value += float(pull[self.streak] @ distance) / 2
        for k, held in self.held.items():
            force = HOLD * self.problem.effective_rows * (theta[k] - held)
            pull[k] += force
            value += force * (theta[k] - held) / 2
        return value, gradient + pull

    def with_penalty(self, information: Array) -> Array:
        # Near the normal law this is all the curvature that the shape has.
        information[self.shape, self.shape] += 2 * SHAPE_PENALTY * np.eye(N_SHAPE)
        if self.settings.streaks:
            information[self.streak, self.streak] += np.diag(PRIOR_PRECISION)
        for k in self.held:
            information[k, k] += HOLD * self.problem.effective_rows
        return super().with_penalty(information)

    def effects(self, leave_out: bool = False) -> Array:
        """Return the mean and variance of z'u in standard units, at the last point."""
        return np.hstack(self.each(lambda chunk: chunk.effects(leave_out)))

    def theta(self, parameters: Parameters) -> Array:
        common = self.units.theta(replace(parameters, beta=parameters.centre))
        return np.concatenate([common, parameters.shape, to_coordinates(parameters)])

    def parameters(self, theta: Array) -> Parameters:
        point = self.units.parameters(theta)
        point = replace(point, location=point.beta, shape=theta[self.shape].copy())
        if not self.settings.streaks:
            return point
        correlation, nugget = expit(theta[self.streak]).clip(1e-300, 1 - 1e-15)[:, None]
        return replace(point, correlation=correlation, nugget=nugget)
