"""The multivariate Laplace law of Kotz, Kozubowski and Podgórski (2001)."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from qmixed.arrays import Array
from qmixed.exceptions import ArgumentError


class FrozenMultivariateLaplace:
    """A multivariate Laplace law with given ``mean`` and ``cov``."""

    def __init__(self, mean: ArrayLike | None = None, cov: ArrayLike = 1.0) -> None:
        cov = np.asarray(cov, dtype=float)
        self.dim = max(1 if mean is None else np.size(mean), len(np.atleast_1d(cov)))
        self.mean = np.zeros(self.dim) if mean is None else np.ravel(mean).astype(float)
        self.cov = cov if cov.ndim == 2 else np.diag(cov * np.ones(self.dim))
        try:
            if self.cov.shape != (len(self.mean),) * 2 or not np.allclose(self.cov, self.cov.T):
                raise np.linalg.LinAlgError
            self._root = np.linalg.cholesky(self.cov)
        except np.linalg.LinAlgError:
            raise ArgumentError(
                f"`cov` must be a symmetric positive-definite matrix of size {len(self.mean)}."
            ) from None

    def logpdf(self, x: ArrayLike) -> Array:
        """Return the log-density; the last axis of ``x`` holds the components."""
        x = np.asarray(x, dtype=float)
        x = x[..., None] if self.dim == 1 and x.shape[-1:] != (1,) else x
        standard = (x - self.mean) @ np.linalg.inv(self._root).T
        distance = np.sqrt(2) * np.linalg.norm(standard, axis=-1)
        order = 1 - self.dim / 2
        constant = (
            np.log(2) - self.dim / 2 * np.log(2 * np.pi) - np.log(self._root.diagonal()).sum()
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            # Beyond 1e8 the Bessel routine gives up, and its first asymptotic term is enough.
            scaled = np.where(
                distance < 1e8, special.kve(order, distance), np.sqrt(np.pi / 2 / distance)
            )
            radial = order * np.log(distance / 2) + np.log(scaled) - distance
        at_centre = np.log(np.sqrt(np.pi) / 2) if self.dim == 1 else np.inf
        return (constant + np.where(distance == 0, at_centre, radial))[()]

    def pdf(self, x: ArrayLike) -> Array:
        """Return the density, which is infinite at the mean in two or more dimensions."""
        return np.exp(self.logpdf(x))

    def rvs(
        self, size: int | tuple[int, ...] = 1, random_state: int | np.random.Generator | None = None
    ) -> Array:
        """Draw ``size`` vectors."""
        random = np.random.default_rng(random_state)
        shape = tuple(np.atleast_1d(size))
        normal = random.standard_normal((*shape, self.dim)) @ self._root.T
        return np.squeeze(self.mean + np.sqrt(random.exponential(size=(*shape, 1))) * normal)


class _MultivariateLaplace:
    """The law of mean + √W·N(0, cov), with W standard exponential.

    Its covariance is ``cov``. Its components share W, so they are dependent even when ``cov`` is
    diagonal. Use it as ``scipy.stats.multivariate_normal``: call it to freeze the parameters, or
    pass them to ``pdf``, ``logpdf`` and ``rvs``.

    Parameters
    ----------
    mean : array_like, optional
        The centre; zero by default.
    cov : array_like
        A positive-definite matrix, its diagonal, or one variance.

    Examples
    --------
    >>> from qmixed.distributions import multivariate_laplace
    >>> multivariate_laplace(cov=[[3, 1], [1, 2]]).rvs(5, random_state=0).shape
    (5, 2)
    """

    def __call__(
        self, mean: ArrayLike | None = None, cov: ArrayLike = 1.0
    ) -> FrozenMultivariateLaplace:
        return FrozenMultivariateLaplace(mean, cov)

    def logpdf(self, x: ArrayLike, mean: ArrayLike | None = None, cov: ArrayLike = 1.0) -> Array:
        """Return the log-density."""
        return self(mean, cov).logpdf(x)

    def pdf(self, x: ArrayLike, mean: ArrayLike | None = None, cov: ArrayLike = 1.0) -> Array:
        """Return the density."""
        return self(mean, cov).pdf(x)

    def rvs(
        self,
        mean: ArrayLike | None = None,
        cov: ArrayLike = 1.0,
        size: int | tuple[int, ...] = 1,
        random_state: int | np.random.Generator | None = None,
    ) -> Array:
        """Draw ``size`` vectors."""
        return self(mean, cov).rvs(size, random_state)


multivariate_laplace = _MultivariateLaplace()
