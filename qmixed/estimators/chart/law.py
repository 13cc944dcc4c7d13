"""The law of a chart's response at one age.

With v the response or its logarithm, the normal score is

    z = sinh(δ·asinh(t/σ) − ν),      t = (exp{λ(v − μ)} − 1)/λ.

On the logarithm, t is Cole and Green's (1992) power λ of the response over its median. The outer
step is Jones and Pewsey's (2009), whose ν adds skew and whose δ sets the weight of the tails.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermevander
from scipy.special import factorial, log_ndtr

from qmixed.arrays import Array

# A power leaves t bounded on one side. So below this λ(v − μ), t continues as a line.
BEND = -3.0
STEEPEST = 30.0  # λ(v − μ), beyond which a row is an outlier in any case
LOG_ROOT_2PI = np.log(2 * np.pi) / 2
# With many rows the information is read off a grid of this step, which moves it by under 1%.
MANY_ROWS = 3000
GRID_STEP = 0.02
NODES, _WEIGHTS = hermegauss(6)
_NORMS = np.sqrt(factorial(np.arange(len(NODES))))
TO_DEGREES = (hermevander(NODES, len(NODES) - 1) / _NORMS).T * _WEIGHTS / _WEIGHTS.sum()


class Law(NamedTuple):
    """The five parameters, each with a value for every row."""

    centre: Array  # μ
    log_spread: Array  # log σ
    skew: Array  # ν
    log_tails: Array  # log δ
    power: Array  # λ

    def _powered(self, v: Array) -> tuple[Array, Array, Array]:
        """Return t, its derivative by λ, and the log of its derivative by v."""
        u = v - self.centre
        a = np.minimum(self.power * u, STEEPEST)
        is_small = np.abs(a) < 1e-5
        safe = np.where(is_small, 1.0, a)
        bent = np.maximum(a, BEND)
        rise = np.expm1(bent)
        ratio = np.where(is_small, 1 + a / 2, (rise + (rise + 1) * (a - bent)) / safe)
        return u * ratio, u * u * np.where(is_small, 0.5, (rise + 1 - ratio) / safe), bent

    def score(self, v: Array) -> Array:
        w = self._powered(v)[0] * np.exp(-self.log_spread)
        return np.sinh(np.clip(np.exp(self.log_tails) * np.arcsinh(w) - self.skew, -50, 50))

    def quantile(self, z: Array | float) -> Array:
        """Return the v whose normal score is z."""
        t = np.exp(self.log_spread) * np.sinh((np.arcsinh(z) + self.skew) * np.exp(-self.log_tails))
        b = self.power * t
        bent = np.maximum(b, np.expm1(BEND))
        a = np.log1p(bent) + (b - bent) * np.exp(-BEND)
        is_small = np.abs(b) < 1e-9
        return self.centre + t * np.where(is_small, 1.0, a / np.where(is_small, 1.0, b))

    def _score_terms(self, v: Array) -> tuple[Array, Array, Array, Array, Array, Array]:
        """Return z, the argument of its sinh less ν, w = t/σ, √(1 + w²), dt/dλ and log dt/dv."""
        t, t_by_power, log_slope = self._powered(v)
        w = t * np.exp(-self.log_spread)
        inner = np.exp(self.log_tails) * np.arcsinh(w)
        z = np.sinh(np.clip(inner - self.skew, -50, 50))
        return z, inner, w, np.sqrt(1 + w * w), t_by_power, log_slope

    def log_density(self, v: Array) -> tuple[Array, Array]:
        z, inner, w, root, t_by_power, log_slope = self._score_terms(v)
        cosh = np.sqrt(1 + z * z)
        value = np.log(cosh / root) - z * z / 2 + self.log_tails - self.log_spread + log_slope
        by_inner = z / cosh - z * cosh
        by_w = (by_inner * np.exp(self.log_tails) - w / root) / root
        by_t = by_w * np.exp(-self.log_spread)
        bends = log_slope > BEND
        slopes = [
            -by_t * np.exp(log_slope) - bends * self.power,
            -by_w * w - 1,
            -by_inner,
            by_inner * inner + 1,
            by_t * t_by_power + bends * (v - self.centre),
        ]
        return value - LOG_ROOT_2PI, np.array(slopes)

    def _score_and_slopes(self, end: Array) -> tuple[Array, Array]:
        """Return the normal score of an interval's end, and its five derivatives."""
        is_open = np.isinf(end)
        z, inner, w, root, t_by_power, log_slope = self._score_terms(
            np.where(is_open, self.centre, end)
        )
        cosh = np.sqrt(1 + z * z)
        by_w = cosh * np.exp(self.log_tails) / root
        by_t = by_w * np.exp(-self.log_spread)
        slopes = [-by_t * np.exp(log_slope), -by_w * w, -cosh, cosh * inner, by_t * t_by_power]
        return np.where(is_open, end, z), np.array(slopes)

    def log_chance(self, low: Array, high: Array) -> tuple[Array, Array]:
        (z_low, by_low), (z_high, by_high) = map(self._score_and_slopes, (low, high))
        is_upper = z_low + z_high > 0  # Work in the nearer tail.
        near = log_ndtr(np.where(is_upper, -z_low, z_high))
        far = log_ndtr(np.where(is_upper, -z_high, z_low))
        chance = near + np.log(np.maximum(-np.expm1(far - near), 1e-300))
        at_low, at_high = (
            np.exp(np.minimum(-z * z / 2 - LOG_ROOT_2PI - chance, 50)) for z in (z_low, z_high)
        )
        return chance, at_high * by_high - at_low * by_low

    def take(self, rows: Array) -> Law:
        return Law(*(values[rows] for values in self))

    def loglike(self, low: Array, high: Array | None = None) -> tuple[Array, Array]:
        """Return each row's log-likelihood and its five derivatives.

        A row lies between its two ends. If they are equal, or there is only one, it is measured.
        """
        if high is None:
            return self.log_density(low)
        law = Law(*np.broadcast_arrays(*self, low)[:-1])
        is_exact = low == high
        value = np.empty(low.shape)
        slopes = np.empty((len(law), *low.shape))
        value[is_exact], slopes[:, is_exact] = law.take(is_exact).log_density(low[is_exact])
        rest = ~is_exact
        value[rest], slopes[:, rest] = law.take(rest).log_chance(low[rest], high[rest])
        return value, slopes

    def score_parts(self, low: Array | None, high: Array | None) -> Array:
        """Return each row's five scores in orthonormal Hermite polynomials of z: (5, degree, n).

        If two rows' z have correlation ρ, their parts of degree k have ρᵏ, and no others any.
        The arguments are the rows' detection limits.
        """
        v = self.quantile(NODES[:, None])
        if low is None or high is None:
            return TO_DEGREES @ self.loglike(v)[1]
        seen = np.clip(v, low, high)
        ends = np.where(v <= low, -np.inf, seen), np.where(v >= high, np.inf, seen)
        return TO_DEGREES @ self.loglike(*ends)[1]

    def information(self, low: Array | None, high: Array | None) -> Array:
        """Return each row's expected information (5, 5, n), given its detection limits."""
        if low is None and len(self.centre) > MANY_ROWS:
            return self._information_on_grid()
        parts = self.score_parts(low, high)
        return np.einsum("akj,bkj->abj", parts, parts)

    def _information_on_grid(self) -> Array:
        """It changes slowly with the spread and the skew, and only they differ between rows."""
        places = np.round(np.array([self.log_spread, self.skew]) / GRID_STEP)
        cells, cell = np.unique(places[0] + 1j * places[1], return_inverse=True)
        shared = (np.full(len(cells), values[0]) for values in (self.log_tails, self.power))
        law = Law(np.zeros(len(cells)), cells.real * GRID_STEP, cells.imag * GRID_STEP, *shared)
        parts = law.score_parts(None, None)
        information = np.einsum("akj,bkj->abj", parts, parts).take(cell, axis=2)
        narrowing = np.exp(law.log_spread[cell] - self.log_spread)
        information[0] *= narrowing
        information[:, 0] *= narrowing
        return information

    def observed_information(self, low: Array, high: Array) -> Array:
        """Return minus each row's second derivatives (5, 5, n)."""
        steps = 1e-5 * np.array([np.exp(self.log_spread), *np.ones((4, len(low)))])
        moves = np.eye(len(self))[..., None] * steps
        here = self.loglike(low, high)[1]
        slopes = np.array([here - Law(*(self + move)).loglike(low, high)[1] for move in moves])
        slopes /= steps[:, None]
        return (slopes + slopes.swapaxes(0, 1)) / 2
