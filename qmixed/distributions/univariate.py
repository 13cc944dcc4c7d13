"""The asymmetric Laplace law, and the convolutions of Geraci (2017)."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats
from scipy.optimize import elementwise

from qmixed.arrays import Array
from qmixed.check_loss import al_mean, al_variance
from qmixed.distributions.tails import log_smoothed_exponential
from qmixed.exceptions import ArgumentError, DataError

ROOT_2 = np.sqrt(2)


def _scipy_form(tau: Array) -> dict[str, Array]:
    return {"kappa": np.sqrt(tau / (1 - tau)), "scale": 1 / np.sqrt(tau * (1 - tau))}


class _AsymmetricLaplace(stats.rv_continuous):
    """The asymmetric Laplace law with location μ, scale σ and skewness τ.

    Its density is τ(1 − τ)/σ · exp{−ρ((x − μ)/σ)}, with ρ the check loss, so μ is its τ-quantile.
    It has the methods of any ``scipy.stats`` distribution. ``fit`` returns the exact
    maximum-likelihood ``(tau, loc, scale)``, and takes ``ftau``, ``floc`` and ``fscale``.

    Parameters
    ----------
    tau : float
        The skewness, between 0 and 1.
    loc, scale : float
        μ and σ.

    Examples
    --------
    >>> from qmixed.distributions import asymmetric_laplace
    >>> law = asymmetric_laplace(tau=0.25, loc=3, scale=2)
    >>> print(law.cdf(3).round(6))
    0.25
    >>> tau, loc, scale = asymmetric_laplace.fit(law.rvs(20_000, random_state=0))
    >>> round(tau, 2), round(loc), round(scale)
    (0.26, 3, 2)
    """

    def _argcheck(self, tau: Array) -> Array:
        return (tau > 0) & (tau < 1)

    def _logpdf(self, x: Array, tau: Array) -> Array:
        return stats.laplace_asymmetric.logpdf(x, **_scipy_form(tau))

    def _pdf(self, x: Array, tau: Array) -> Array:
        return np.exp(self._logpdf(x, tau))

    # SciPy takes the logarithm of a tail area that has already underflowed.
    def _logcdf(self, x: Array, tau: Array) -> Array:
        upper = np.log1p(-(1 - tau) * np.exp(-tau * np.abs(x)))
        return np.where(x < 0, np.log(tau) + (1 - tau) * x, upper)

    def _logsf(self, x: Array, tau: Array) -> Array:
        return self._logcdf(-x, 1 - tau)

    def _cdf(self, x: Array, tau: Array) -> Array:
        return np.exp(self._logcdf(x, tau))

    def _sf(self, x: Array, tau: Array) -> Array:
        return np.exp(self._logsf(x, tau))

    def _ppf(self, q: Array, tau: Array) -> Array:
        return np.where(q < tau, np.log(q / tau) / (1 - tau), (np.log1p(-tau) - np.log1p(-q)) / tau)

    def _isf(self, q: Array, tau: Array) -> Array:
        return -self._ppf(q, 1 - tau)

    def _stats(self, tau: Array) -> tuple[Array, ...]:
        shape = stats.laplace_asymmetric.stats(**_scipy_form(tau), moments="sk")
        return al_mean(tau), al_variance(tau), *shape

    def _entropy(self, tau: Array) -> Array:
        return 1 - np.log(tau * (1 - tau))

    def fit(self, data: ArrayLike, *guesses: float, **fixed: float) -> tuple[float, float, float]:
        """Return the maximum-likelihood (tau, loc, scale); the location is one of the data."""
        tau = next((fixed.pop(key) for key in ("ftau", "f0", "fix_tau") if key in fixed), None)
        loc = fixed.pop("floc", None)
        scale = fixed.pop("fscale", None)
        if unknown := fixed.keys() - {"loc", "scale"}:
            raise ArgumentError(f"fit() takes ftau, floc and fscale, not {sorted(unknown)}.")
        x = np.sort(np.asarray(data, dtype=float).ravel())
        if not np.isfinite(x).all() or len(x) < 2 or x[0] == x[-1]:
            raise DataError("`data` must be finite, with at least two different values.")
        places = np.unique(x) if loc is None else np.array([loc], dtype=float)
        if tau is None and loc is None and scale is None:
            # At either end the likelihood has no maximum: it tends to an exponential law.
            places = places[1:-1] if len(places) > 2 else places
        centre = x[len(x) // 2]
        counts = np.searchsorted(x, places)
        sums = np.r_[0, np.cumsum(x - centre)]
        below = np.maximum(counts * (places - centre) - sums[counts], 0) / len(x)
        above = np.maximum(below + sums[-1] / len(x) - (places - centre), 0)
        if tau is not None:
            taus = np.full(len(places), float(tau))
        elif scale is None:
            taus = np.clip(np.sqrt(below) / (np.sqrt(below) + np.sqrt(above)), 1e-12, 1 - 1e-12)
        else:
            drift = (above - below) / scale
            taus = 2 / (2 + drift + np.hypot(drift, 2))
        loss = taus * above + (1 - taus) * below
        scales = loss if scale is None else np.full(len(places), float(scale))
        best = np.argmax(np.log(taus * (1 - taus) / scales) - loss / scales)
        return float(taus[best]), float(places[best]), float(scales[best])


class _Convolution(stats.rv_continuous):
    """A symmetric sum of two laws with standard deviations σ₁ and σ₂, given its upper tail."""

    def _log_tail(self, x: Array, sigma1: Array, sigma2: Array) -> Array:
        raise NotImplementedError

    def _pdf(self, x: Array, sigma1: Array, sigma2: Array) -> Array:
        return np.exp(self._logpdf(x, sigma1, sigma2))

    def _logsf(self, x: Array, sigma1: Array, sigma2: Array) -> Array:
        tail = self._log_tail(np.abs(x), sigma1, sigma2)
        return np.where(x > 0, tail, np.log1p(-np.exp(tail)))

    def _logcdf(self, x: Array, sigma1: Array, sigma2: Array) -> Array:
        return self._logsf(-x, sigma1, sigma2)

    def _sf(self, x: Array, sigma1: Array, sigma2: Array) -> Array:
        return np.exp(self._logsf(x, sigma1, sigma2))

    def _cdf(self, x: Array, sigma1: Array, sigma2: Array) -> Array:
        return self._sf(-x, sigma1, sigma2)

    def _isf(self, q: Array, sigma1: Array, sigma2: Array) -> Array:
        target = np.log(np.minimum(q, 1 - q))
        root = elementwise.find_root(
            lambda x, target, *sigmas: self._logsf(x, *sigmas) - target,
            (-(sigma1 + sigma2), (sigma1 + sigma2) * (2 - target)),
            args=(target, sigma1, sigma2),
        ).x
        return np.sign(0.5 - q) * root

    def _ppf(self, q: Array, sigma1: Array, sigma2: Array) -> Array:
        return -self._isf(q, sigma1, sigma2)


class _NormalLaplace(_Convolution):
    """The sum of a normal and an independent Laplace variable.

    Parameters
    ----------
    sigma1, sigma2 : float
        The standard deviations of the normal and of the Laplace part.
    loc : float
        The centre.

    Examples
    --------
    >>> from qmixed.distributions import normal_laplace
    >>> print(normal_laplace(sigma1=3, sigma2=4).std())
    5.0
    """

    def _logpdf(self, x: Array, sigma1: Array, sigma2: Array) -> Array:
        rate = ROOT_2 / sigma2
        sides = (log_smoothed_exponential(side, sigma1, rate) for side in (x, -x))
        return np.log(rate / 2) + np.logaddexp(*sides)

    def _log_tail(self, x: Array, sigma1: Array, sigma2: Array) -> Array:
        normal = special.log_ndtr(-x / sigma1)
        up, down = (log_smoothed_exponential(side, sigma1, ROOT_2 / sigma2) for side in (x, -x))
        return np.logaddexp(
            up - np.log(2), normal + np.log1p(-np.exp(np.minimum(down - normal, 0)) / 2)
        )

    def _rvs(
        self, sigma1: Array, sigma2: Array, size: tuple[int, ...], random_state: np.random.Generator
    ) -> Array:
        return random_state.normal(0, sigma1, size) + random_state.laplace(0, sigma2 / ROOT_2, size)

    def _stats(self, sigma1: Array, sigma2: Array) -> tuple[Array | float, ...]:
        variance = sigma1**2 + sigma2**2
        return 0.0, variance, 0.0, 3 * sigma2**4 / variance**2


class _LaplaceLaplace(_Convolution):
    """The sum of two independent Laplace variables.

    Parameters
    ----------
    sigma1, sigma2 : float
        Their standard deviations, which may be equal.
    loc : float
        The centre.

    Examples
    --------
    >>> from qmixed.distributions import laplace_laplace
    >>> print(laplace_laplace(sigma1=1, sigma2=1).pdf(0).round(4))
    0.3536
    """

    @staticmethod
    def _parts(x: Array, sigma1: Array, sigma2: Array) -> tuple[Array, Array, Array]:
        """Return the two rates, and {1 − exp(−dx)}/d for their difference d, smooth at d = 0."""
        slow = ROOT_2 / np.maximum(sigma1, sigma2)
        fast = ROOT_2 / np.minimum(sigma1, sigma2)
        x = np.minimum(x, 1e300)
        return slow, fast, x * special.exprel((slow - fast) * x)

    def _logpdf(self, x: Array, sigma1: Array, sigma2: Array) -> Array:
        slow, fast, ramp = self._parts(np.abs(x), sigma1, sigma2)
        return np.log(slow * fast / (2 * (slow + fast))) - slow * np.abs(x) + np.log1p(slow * ramp)

    def _log_tail(self, x: Array, sigma1: Array, sigma2: Array) -> Array:
        slow, fast, ramp = self._parts(x, sigma1, sigma2)
        return np.log(0.5) - slow * x + np.log1p(slow**2 * ramp / (slow + fast))

    def _rvs(
        self, sigma1: Array, sigma2: Array, size: tuple[int, ...], random_state: np.random.Generator
    ) -> Array:
        first = random_state.laplace(0, sigma1 / ROOT_2, size)
        return first + random_state.laplace(0, sigma2 / ROOT_2, size)

    def _stats(self, sigma1: Array, sigma2: Array) -> tuple[Array | float, ...]:
        variance = sigma1**2 + sigma2**2
        return 0.0, variance, 0.0, 3 * (sigma1**4 + sigma2**4) / variance**2


asymmetric_laplace = _AsymmetricLaplace(name="asymmetric_laplace")
normal_laplace = _NormalLaplace(name="normal_laplace")
laplace_laplace = _LaplaceLaplace(name="laplace_laplace")


def invvarAL(variance: ArrayLike, tau: ArrayLike) -> Array:
    """Return the scale at which the asymmetric Laplace law has a given variance.

    Parameters
    ----------
    variance : float or array_like
    tau : float or array_like
        The skewness parameter, between 0 and 1.

    Examples
    --------
    >>> from qmixed.distributions import asymmetric_laplace, invvarAL
    >>> print(asymmetric_laplace(0.25, scale=invvarAL(4, 0.25)).var().round(9))
    4.0
    """
    variance = np.asarray(variance, dtype=float)
    tau = np.asarray(tau, dtype=float)
    if (variance < 0).any() or not ((tau > 0) & (tau < 1)).all():
        raise ArgumentError("`variance` must not be negative, and `tau` must lie between 0 and 1.")
    return np.sqrt(variance / al_variance(tau))
