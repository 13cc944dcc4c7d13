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

    def loglike(self, v: Array, side: Array | None) -> tuple[Array, Array]:
        """Return each row's log-likelihood, less a constant, and its five derivatives.

        Where ``side`` is −1 or 1, the row is known only to lie below or above v.
        """
        t, t_by_power, log_slope = self._powered(v)
        inverse = np.exp(-self.log_spread)
        tails = np.exp(self.log_tails)
        w = t * inverse
        root = np.sqrt(1 + w * w)
        inner = tails * np.arcsinh(w)
        z = np.sinh(inner - self.skew)
        cosh = np.sqrt(1 + z * z)
        value = np.log(cosh / root) - z * z / 2 + self.log_tails - self.log_spread + log_slope
        by_inner = z / cosh - z * cosh
        exact: Array | float = 1.0
        if side is not None:
            exact = (side == 0) * 1.0
            chance = log_ndtr(-side * z)
            hazard = np.exp(-z * z / 2 - chance) / np.sqrt(2 * np.pi)
            value = np.where(side == 0, value, chance)
            by_inner = np.where(side == 0, by_inner, -side * hazard * cosh)
        by_w = (by_inner * tails - exact * w / root) / root
        bends = exact * (log_slope > BEND)
        return value, np.array(
            [
                -by_w * inverse * np.exp(log_slope) - bends * self.power,
                -by_w * w - exact,
                -by_inner,
                by_inner * inner + exact,
                by_w * inverse * t_by_power + bends * (v - self.centre),
            ]
        )

    def score_parts(self, low: Array | None, high: Array | None) -> Array:
        """Return each row's five scores in orthonormal Hermite polynomials of z: (5, degree, n).

        If two rows' z have correlation ρ, their parts of degree k have ρᵏ, and no others any.
        """
        v = self.quantile(NODES[:, None])
        side = None
        if low is not None and high is not None:
            side = (v >= high) * 1.0 - (v <= low)
            v = np.clip(v, low, high)
        return TO_DEGREES @ self.loglike(v, side)[1]

    def information(self, low: Array | None, high: Array | None) -> Array:
        """Return each row's expected information (5, 5, n), given its detection limits."""
        parts = self.score_parts(low, high)
        return np.einsum("akj,bkj->abj", parts, parts)
