"""The Monte Carlo EM of Geraci (2017, appendix A.5).

The E-step draws the mixing variables W by Gibbs sampling, alternating with the effects. Given
them the model is normal, and the M-step climbs the normal likelihood averaged over the draws.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.convolution.normal import NormalMixture
from qmixed.estimators.likelihood.bfgs import Ascent, Climber
from qmixed.estimators.likelihood.curvature import difference_information, score_information
from qmixed.estimators.likelihood.integrator import Integral
from qmixed.estimators.likelihood.maximum import smooth_maximum
from qmixed.estimators.likelihood.objective import Objective
from qmixed.estimators.problem import Estimate, Problem, Settings
from qmixed.estimators.stochastic.runs import run_mcem
from qmixed.randomness import stream

SWEEPS = 3


def draw_mixing(random: np.random.Generator, squares: Array, dimension: Array | int) -> Array:
    """Draw W given the squared length of √W times a standard normal vector.

    Its density is ∝ w^(−d/2)·exp(−w − s/2w), and the draw is by rejection. SciPy's
    ``geninvgauss`` loops in Python over distinct parameters, which is too slow here.
    """
    power, half = np.broadcast_arrays(1 - np.asarray(dimension) / 2, np.maximum(squares, 1e-12) / 2)
    root = np.sqrt(power**2 + 4 * half)
    mode = np.where(power >= 0, (power + root) / 2, 2 * half / (root - power))

    def height(t: Array, at: Array | slice) -> Array:
        return power[at] * t - mode[at] * np.expm1(t) - half[at] / mode[at] * np.expm1(-t)

    # The log-density of t = log(W/mode) is concave: flat between two points, chords beyond them.
    reach = np.minimum(np.sqrt(2 / root), 3.0)
    left = height(-reach, slice(None))
    right = height(reach, slice(None))
    masses = np.array([np.exp(left) / -left, np.full_like(left, 2), np.exp(right) / -right])
    edges = np.cumsum(masses, axis=0) / masses.sum(axis=0)
    out = np.empty(half.shape)
    pending = np.ones(half.shape, dtype=bool)
    while pending.any():
        pick, place, accept = random.random((3, pending.sum()))
        side = (pick > edges[0][pending]).astype(int) + (pick > edges[1][pending]) - 1
        edge = np.where(side < 0, left[pending], right[pending])
        t = reach[pending] * np.where(side == 0, 2 * place - 1, side * (1 + np.log(place) / edge))
        t = np.clip(t, -200, 200)
        out[pending] = mode[pending] * np.exp(t)
        envelope = np.where(side == 0, 0, edge + np.log(place))
        pending[pending.copy()] = np.log(accept) > height(t, pending) - envelope
    return out


class _Imputed:
    """The normal likelihood averaged over chains of mixing variables, which it also draws."""

    def __init__(self, problem: Problem, settings: Settings, random: np.random.Generator) -> None:
        self.problem = problem
        self.settings = settings
        self.random = random
        self.effect_w = np.ones((1, problem.n_clusters))
        self.error_w = np.ones((1, problem.n_rows))
        self.resize(1)

    def resize(self, draws: int) -> None:
        chains = np.arange(draws) % len(self.effect_w)
        self.effect_w = self.effect_w[chains]
        self.error_w = self.error_w[chains]
        self.sizes = np.tile(self.problem.sizes, draws)
        self.normal = NormalMixture(np.r_[0, np.cumsum(self.sizes)], False, False)

    def integrate(self, r: Array, A: Array, tolerance: float = 0.0) -> Integral:
        self.r = r
        self.A = A
        r_factor = self.error_w**-0.5
        A_factor = r_factor * np.repeat(np.sqrt(self.effect_w), self.problem.sizes, axis=1)
        loglike, d_r, d_A = self.normal.integrate(
            (r * r_factor).ravel(), (A[:, None] * A_factor).reshape(len(A), r_factor.size)
        )
        return Integral(
            loglike.reshape(self.effect_w.shape).mean(axis=0),
            np.mean(d_r.reshape(r_factor.shape) * r_factor, axis=0),
            np.mean(d_A.reshape(len(A), *r_factor.shape) * A_factor, axis=1),
        )

    def posterior(self) -> list[tuple[Array, Array]]:
        return self.normal.posterior()

    def sweep(self) -> None:
        """Draw the effects given W, then W given the effects, at the last point."""
        self.integrate(self.r, self.A)
        mean, cov = self.posterior()[0]
        noise = self.random.standard_normal(mean.shape)
        v = mean + np.einsum(
            "ikm,im->ik", np.linalg.cholesky(cov + 1e-14 * np.eye(len(self.A))), noise
        )
        v = v.reshape(*self.effect_w.shape, len(self.A)) * np.sqrt(self.effect_w)[..., None]
        sizes = self.problem.sizes
        if self.settings.effects == "laplace":
            self.effect_w = draw_mixing(self.random, np.sum(v * v, axis=2), len(self.A))
        if self.settings.errors == "laplace":
            squares = (self.r - np.einsum("djk,kj->dj", np.repeat(v, sizes, axis=1), self.A)) ** 2
            if self.settings.correlation is None:
                self.error_w = draw_mixing(self.random, squares, 1)
            else:
                shared = draw_mixing(self.random, self.problem.cluster_sums(squares), sizes)
                self.error_w = np.repeat(shared, sizes, axis=1)


def fit_convolution_mcem(problem: Problem, settings: Settings) -> Estimate:
    """Iterate from the normal–normal fit, as the paper does."""
    normal = replace(settings, effects="normal", errors="normal")
    start = settings.start.over(smooth_maximum(problem, normal).parameters)
    random = stream(settings.seed, "mcem")
    chains = []

    def make(part: Problem, settings: Settings) -> _Imputed:
        chains.append(_Imputed(part, settings, random))
        return chains[-1]

    complete = Objective(problem, replace(settings, n_jobs=1), make)
    theta = complete.theta(start)
    # EM cannot leave a zero variance, where the normal fit may have ended.
    effects = theta[complete.units.random]
    effects[np.abs(effects) < 0.01] = 0.05
    complete(theta)
    inverse = np.linalg.inv(difference_information(complete, theta, score_information(complete)))
    climber = Climber(complete, problem.n_rows, lambda theta: False)

    def update(theta: Array, draws: int) -> Array:
        nonlocal inverse
        for chain in chains:
            chain.resize(draws)
            for _ in range(SWEEPS):
                chain.sweep()
        state = Ascent(theta, *complete(theta), inverse)
        climber.climb(state, 1e-3, 20)
        inverse = state.inverse
        return state.theta

    with np.errstate(over="ignore"):
        return run_mcem(Objective(problem, settings), theta, update)
