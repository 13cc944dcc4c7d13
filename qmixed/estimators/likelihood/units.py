"""Standard units, in which a search behaves alike whatever the units of the data.

The fixed design and the scale design are orthonormal, the random design is scaled as far as its
covariance structure allows, and the response is a residual over a robust spread. A point is the
vector θ of fixed effects, coordinates of L and scale coefficients, and then any that a law adds.
"""

from __future__ import annotations

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from qmixed.arrays import Array, Selection
from qmixed.covariance import Pattern, coordinates, whiten
from qmixed.estimators.problem import Parameters, Problem, consecutive

# Values beyond this many robust spreads are clipped while choosing the units.
CLIP = 10.0


def middle(values: Array, copies: Array | None = None) -> float:
    """Return a median, without the overhead of averaging the two central values."""
    if copies is not None:
        order = np.argsort(values)
        ends = np.cumsum(copies[order])
        return float(values[order[np.searchsorted(ends, ends[-1] / 2, side="right")]])
    ordered = values.copy()
    ordered.partition(len(values) // 2)
    return float(ordered[len(values) // 2])


def robust_spread(deviations: Array, copies: Array | None = None) -> float:
    """Return a spread that neither outliers nor ties at the centre can spoil."""
    sizes = np.abs(deviations)
    if not len(sizes):
        return 1.0
    typical = middle(sizes, copies)
    apart = sizes > 1e-12 * typical
    if (count := np.count_nonzero(apart)) == len(sizes):
        return 1.4826 * typical
    if not count:
        return 1.0
    return 1.4826 * middle(sizes[apart], None if copies is None else copies[apart])


def _clipped(values: Array) -> tuple[Array, bool]:
    sample = values[:: len(values) // 50_000 + 1]
    centre = middle(sample)
    limit = CLIP * robust_spread(sample - centre)
    if values[values.argmin()] >= centre - limit and values[values.argmax()] <= centre + limit:
        return values, False
    return values.clip(centre - limit, centre + limit), True


def _side_by_side(blocks: list[Array]) -> Array:
    """Join stacks of matrices into one block-diagonal stack."""
    out = np.zeros(np.sum([block.shape for block in blocks], axis=0))
    corner = np.zeros(3, int)
    for block in blocks:
        out[tuple(map(slice, corner, corner + block.shape))] = block
        corner += block.shape
    return out


class Block(NamedTuple):
    """One grouping factor's part of L."""

    pattern: Pattern
    Z_map: Array  # from standardised effects to the user's
    basis: Array
    span: slice  # of its coordinates, within those of L
    copies: int  # how many covariance matrices it has


class Units:
    """The standardised arrays of a problem, and the map between θ and the parameters."""

    def __init__(self, problem: Problem) -> None:
        self.X_map = whiten(problem.X)
        self.X = self.X_map.T @ problem.X
        self._standardise_response(problem.y)
        self.W: Array | None = None
        self.W_map = np.eye(problem.n_scale)
        if problem.W is not None:
            self.W_map = self.X_map if problem.W is problem.X else whiten(problem.W)
            self.W = self.X if problem.W is problem.X else self.W_map.T @ problem.W
        self.scale_columns = (
            np.ones((problem.n_scale, problem.n_rows)) if self.W is None else self.W
        )
        self.known_sd = problem.known_sd
        self.basis = np.zeros((0, 0, 0))
        if problem.factors:
            self._standardise_effects(problem)
        # The parts of θ. The extra one is the errors' correlation or the effects' skew, if any.
        sizes = [len(self.X), len(self.basis), problem.n_scale, 1]
        self.fixed, self.random, self.scale, self.extra = consecutive(sizes)
        self.size = self.scale.stop
        self.common = slice(0, self.size)  # all that every law has
        self.not_fixed = slice(self.fixed.stop, None)

    def _standardise_response(self, y: Array) -> None:
        self.centre = np.zeros(len(self.X))
        residual = y
        for _ in range(4):
            inside, clipped = _clipped(residual)
            self.centre += self.X @ inside / len(y)
            residual = y - self.centre @ self.X
            if not clipped:
                break
        inside = _clipped(residual)[0]
        spread = float(np.sqrt(inside @ inside / len(y)))
        self.spread = spread if spread > 0 else 1.0
        self.y = residual / self.spread
        self.inliers = inside / self.spread

    def _standardise_effects(self, problem: Problem) -> None:
        """Stack the factors so that all loadings are L'Z, with L linear in θ.

        A factor with several covariance matrices has a copy of its columns for each, zero on the
        rows of the others, and its roots stand one above another.
        """
        self.blocks: list[Block] = []
        columns = []
        bases = []
        first = 0
        for factor in problem.factors:
            Z_map = factor.pattern.standardiser(factor.Z)
            basis = factor.pattern.basis()
            Z = Z_map.T @ factor.Z
            copies = factor.n_matrices
            span = slice(first, first + copies * len(basis))
            self.blocks.append(Block(factor.pattern, Z_map, basis, span, copies))
            first = span.stop
            if factor.by is not None:
                Z = np.concatenate([Z * (factor.by == k) for k in range(copies)])
                basis = np.kron(np.eye(copies)[:, :, None], basis)
            columns.append(Z)
            bases.append(basis)
        self.Z = columns[0] if len(columns) == 1 else np.concatenate(columns)
        self.basis = bases[0] if len(bases) == 1 else _side_by_side(bases)
        self.flat_basis = self.basis.reshape(first, self.basis.shape[1] * self.basis.shape[2])

    def standard_matrix(self, diagonal: Array) -> Array:
        """Return a quadratic form in β, given by its diagonal, as one in θ's fixed effects."""
        return self.spread**2 * (self.X_map.T * diagonal) @ self.X_map

    def user_beta(self, fixed: Array) -> Array:
        return self.X_map @ (self.centre + self.spread * fixed)

    def root(self, theta: Array) -> Array:
        """Return the stacked L."""
        return (theta[self.random] @ self.flat_basis).reshape(self.basis.shape[1:])

    def factor_roots(self, theta: Array) -> list[Array]:
        """Return each factor's standardised roots, shape (matrices, q, q)."""
        roots = []
        for pattern, _, basis, span, copies in self.blocks:
            weights = theta[self.random][span].reshape(copies, len(basis))
            entries = weights @ basis.reshape(len(basis), pattern.size**2)
            roots.append(entries.reshape(copies, *basis.shape[1:]))
        return roots

    def user_roots(self, theta: Array) -> list[Array]:
        """Return the roots that turn each factor's v into effects in the user's units."""
        maps = (block.Z_map for block in self.blocks)
        return [self.spread * m @ L for m, L in zip(maps, self.factor_roots(theta), strict=True)]

    def coordinates_of(self, standard_covs: list[Array]) -> Array:
        return np.concatenate(
            [
                coordinates(basis, pattern.root(cov))
                for (pattern, _, basis, _, _), covs in zip(self.blocks, standard_covs, strict=True)
                for cov in covs
            ]
        )

    def inverse_scale(self, theta: Array, rows: Selection = slice(None)) -> Array | float:
        """Return 1/σ in standard units."""
        if self.known_sd is not None:
            return self.spread / self.known_sd[rows]
        if self.W is None:
            return self.spread * math.exp(min(-theta[self.scale.start], 700))
        return self.spread * np.exp(-theta[self.scale] @ self.W[:, rows])

    def scale_coefficients(self, sigma: float) -> Array:
        """Return the coefficients nearest to one standardised σ for all rows."""
        share = np.ones(len(self.W_map)) if self.W is None else self.W.mean(axis=1)
        return share * np.log(sigma * self.spread)

    def parameters(self, theta: Array) -> Parameters:
        """Return the point in the user's units, without what a law adds."""
        return Parameters(
            self.user_beta(theta[self.fixed]),
            tuple(root @ root.mT for root in self.user_roots(theta)),
            self.W_map @ theta[self.scale],
        )

    def theta(self, parameters: Parameters) -> Array:
        inverses = (np.linalg.inv(block.Z_map) / self.spread for block in self.blocks)
        covs = [m @ cov @ m.T for m, cov in zip(inverses, parameters.cov, strict=True)]
        return np.concatenate(
            [
                (np.linalg.solve(self.X_map, parameters.beta) - self.centre) / self.spread,
                self.coordinates_of(covs),
                np.linalg.solve(self.W_map, parameters.gamma),
            ]
        )


_UNITS: WeakKeyDictionary[Problem, Units] = WeakKeyDictionary()


def standard_units(problem: Problem) -> Units:
    """Return the problem's units, which all its quantiles and standard errors share."""
    if problem not in _UNITS:
        _UNITS[problem] = Units(problem)
    return _UNITS[problem]


def cluster_level_directions(problem: Problem) -> tuple[Array, Array]:
    """Return the standardised combinations of β that are constant in clusters, and their values."""
    means = problem.cluster_sums(standard_units(problem).X) / problem.sizes
    # The columns are orthonormal, so these are the shares of variance between clusters.
    shares, vectors = np.linalg.eigh((means * problem.sizes) @ means.T / problem.n_rows)
    directions = vectors[:, shares > 1 - 1e-7]
    return directions, directions.T @ means


def spread_about_middle(values: Array, copies: Array | None = None) -> float:
    return robust_spread(values - middle(values, copies), copies)
