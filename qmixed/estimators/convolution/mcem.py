"""The Monte Carlo EM of Geraci (2017, appendix A.5).

The E-step draws the mixing variables W by Gibbs sampling, alternating with the effects. Given
them the model is normal, and the M-step climbs the normal likelihood averaged over the draws.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.convolution.normal import NormalMixture
from qmixed.estimators.likelihood.bfgs import Climber
from qmixed.estimators.likelihood.curvature import difference_information, score_information
from qmixed.estimators.likelihood.integrator import Integral, Warm
from qmixed.estimators.likelihood.maximum import smooth_maximum
from qmixed.estimators.likelihood.objective import Function, Objective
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


@dataclass(frozen=True, eq=False)
class _Imputed:
    """The normal likelihood, averaged over chains of mixing variables."""

    problem: Problem
    effect_w: Array  # (chains, M)
    error_w: Array  # (chains, n)

    def resized(self, draws: int) -> _Imputed:
        chains = np.arange(draws) % len(self.effect_w)
        return _Imputed(self.problem, self.effect_w[chains], self.error_w[chains])

    def integrate(self, r: Array, A: Array, tolerance: float = 0.0, warm: Warm = None) -> Integral:
        sizes = self.problem.sizes
        normal = NormalMixture(
            np.r_[0, np.cumsum(np.tile(sizes, len(self.effect_w)))], False, False
        )
        r_factor = self.error_w**-0.5
        A_factor = r_factor * np.repeat(np.sqrt(self.effect_w), sizes, axis=1)
        each = normal.integrate(
            (r * r_factor).ravel(), (A[:, None] * A_factor).reshape(len(A), r_factor.size)
        )
        return Integral(
            each.loglike.reshape(self.effect_w.shape).mean(axis=0),
            np.mean(each.d_residual.reshape(r_factor.shape) * r_factor, axis=0),
            np.mean(each.d_loading.reshape(len(A), *r_factor.shape) * A_factor, axis=1),
            each.posterior,
        )

    def swept(
        self, random: np.random.Generator, settings: Settings, r: Array, A: Array
    ) -> _Imputed:
        """Draw the effects given W, and then W given the effects."""
        ((mean, cov),) = self.integrate(r, A).posterior()
        noise = random.standard_normal(mean.shape)
        v = mean + np.einsum("ikm,im->ik", np.linalg.cholesky(cov + 1e-14 * np.eye(len(A))), noise)
        v = v.reshape(*self.effect_w.shape, len(A)) * np.sqrt(self.effect_w)[..., None]
        sizes = self.problem.sizes
        effect_w = self.effect_w
        error_w = self.error_w
        if settings.effects == "laplace":
            effect_w = draw_mixing(random, np.sum(v * v, axis=2), len(A))
        if settings.errors == "laplace":
            squares = (r - np.einsum("djk,kj->dj", np.repeat(v, sizes, axis=1), A)) ** 2
            if settings.correlation is None:
                error_w = draw_mixing(random, squares, 1)
            else:
                shared = draw_mixing(random, self.problem.cluster_sums(squares), sizes)
                error_w = np.repeat(shared, sizes, axis=1)
        return _Imputed(self.problem, effect_w, error_w)


def fit_convolution_mcem(problem: Problem, settings: Settings) -> Estimate:
    """Iterate from the normal–normal fit, as the paper does."""
    normal = replace(settings, effects="normal", errors="normal")
    start = settings.start.over(smooth_maximum(problem, normal).parameters)
    random = stream(settings.seed, "mcem")
    objective = Objective(problem, settings)
    chains = [
        _Imputed(part, np.ones((1, part.n_clusters)), np.ones((1, part.n_rows)))
        for part in (chunk.block.problem for chunk in objective.chunks)
    ]

    def complete() -> Function:
        """Return the likelihood given the present draws."""
        pairs = zip(objective.chunks, chains, strict=True)
        chunks = [replace(chunk, integrator=chain) for chunk, chain in pairs]
        return Objective(problem, settings, chunks=chunks).at

    theta = objective.theta(start)
    # EM cannot leave a zero variance, where the normal fit may have ended.
    effects = theta[objective.units.random]
    effects[np.abs(effects) < 0.01] = 0.05
    guess = score_information(complete()(theta, 0.0))
    inverse = np.linalg.inv(difference_information(complete(), theta, guess))

    def update(theta: Array, draws: int) -> Array:
        nonlocal inverse
        for k, chunk in enumerate(objective.chunks):
            r, A = chunk.independent_rows(theta)
            chains[k] = chains[k].resized(draws)
            for _ in range(SWEEPS):
                chains[k] = chains[k].swept(random, settings, r, A)
        function = complete()
        climber = Climber(function, function(theta, 0.0), inverse, problem.n_rows)
        climber.climb(1e-3, 20)
        inverse = climber.inverse
        return climber.at.theta.copy()

    with np.errstate(over="ignore"):
        return run_mcem(objective, theta, update)
