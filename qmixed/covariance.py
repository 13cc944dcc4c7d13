"""Covariance structures of the random effects.

A structure writes Ψ = LL' with L = Σ θ_k B_k. Every θ is allowed, so a zero variance is an
interior point for an optimiser. To add a structure, add one line to ``STRUCTURES``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import lapack

from qmixed.arrays import Array


def symmetric_root(cov: Array) -> Array:
    """Return the symmetric square root of a positive semi-definite matrix."""
    values, vectors = np.linalg.eigh(cov)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def upper_factor(matrix: Array) -> Array:
    """Return the R of a QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def column_sizes(columns: Array) -> Array:
    """Return the length of each of the columns (k, n), or 1 for one that is zero."""
    sizes = np.linalg.norm(columns, axis=1)
    return np.where(sizes > 0, sizes, 1)


def least_squares(columns: Array, targets: Array) -> Array:
    """Regress targets (n,) or (m, n) on columns (k, n). No column's unit decides the rank."""
    sizes = column_sizes(columns)
    return np.linalg.lstsq(columns.T / sizes, targets.T)[0].T / sizes


def triangular_root(cov: Array) -> Array:
    """Return a lower-triangular root; unlike Cholesky's it exists for singular matrices."""
    root, failed = lapack.dpotrf(cov, lower=True)
    if not failed and (root.diagonal() ** 2 > 1e-6 * cov.diagonal()).all():
        return root
    sd = np.sqrt(np.diag(cov))
    sd = np.where(sd > 0, sd, 1)
    root = upper_factor(symmetric_root(cov / np.outer(sd, sd))).T
    return sd[:, None] * root * np.where(np.diag(root) < 0, -1, 1)


def _identity(q: int) -> Array:
    return np.eye(q)[None]


def _diagonal(q: int) -> Array:
    return np.eye(q)[:, :, None] * np.eye(q)


def _mean_and_contrasts(q: int) -> Array:
    mean = np.full((q, q), 1 / q)
    return np.stack([mean, np.eye(q) - mean])[: min(q, 2)]


def _on_and_off_diagonal(q: int) -> Array:
    return np.stack([np.eye(q), 1 - np.eye(q)])[: min(q, 2)]


def _lower(q: int) -> Array:
    columns, rows = np.triu_indices(q)
    basis = np.zeros((len(rows), q, q))
    basis[np.arange(len(rows)), rows, columns] = 1
    return basis


def _symmetric(q: int) -> Array:
    basis = _lower(q)
    return np.maximum(basis, basis.transpose(0, 2, 1))


def _scale_together(Z: Array) -> Array:
    return np.eye(len(Z)) / np.sqrt(np.mean(Z * Z))


def _scale_each(Z: Array) -> Array:
    return np.diag(1 / np.sqrt(np.mean(Z * Z, axis=1)))


def inverse_of(matrix: Array) -> Array:
    """Do as NumPy's ``inv``, whose checks cost a small fit more than the inversion does."""
    *_, inverse, failed = lapack.dgesv(matrix, np.eye(len(matrix)))
    if failed:
        raise np.linalg.LinAlgError("Singular matrix")
    return np.ascontiguousarray(inverse)


def inverse_root(gram: Array) -> Array | None:
    """Return R⁻¹ of gram = R'R, or None if any column is within 1e-4 of the others' span."""
    root, failed = lapack.dpotrf(gram)
    if failed:
        return None
    inverse, failed = lapack.dtrtri(root)
    if failed:
        return None
    return inverse if np.vdot(inverse.T * gram.diagonal(), inverse.T) < 1e8 else None


def whiten(columns: Array) -> Array:
    """Return T such that the rows of ``T.T @ columns`` are uncorrelated with mean square 1."""
    k, n = columns.shape
    gram = columns @ columns.T / n
    if k <= 1:
        return 1 / np.sqrt(gram)
    # The Gram matrix squares the condition number, so hard cases take the slower QR.
    if (root := inverse_root(gram)) is not None:
        return root
    return np.linalg.inv(upper_factor(columns.T)) * np.sqrt(n)


def first_dependent(columns: Array) -> tuple[int, list[int]] | None:
    """Return the first column that earlier ones determine, and those it depends on."""
    gram = columns @ columns.T
    if not len(gram) or inverse_root(gram) is not None:
        return None
    size = np.sqrt(gram.diagonal())
    if not size.all():
        return int(np.argmin(size)), []
    R = upper_factor((columns / size[:, None]).T)
    lost = np.flatnonzero(np.abs(R.diagonal()) < 1e-10)
    if len(lost) == 0 and len(R) == len(size):
        return None
    k = int(lost[0]) if len(lost) else len(R)
    return k, np.flatnonzero(np.abs(np.linalg.solve(R[:k, :k], R[:k, k])) > 1e-7).tolist()


def independent_columns(columns: Array) -> list[int]:
    """Return the columns that earlier ones do not determine."""
    kept = list(range(len(columns)))
    while dependent := first_dependent(columns[kept]):
        del kept[dependent[0]]
    return kept


@dataclass(frozen=True)
class Structure:
    """One family of covariance matrices."""

    basis: Callable[[int], Array]  # q -> mutually orthogonal B_k, shape (k, q, q)
    root: Callable[[Array], Array]  # Ψ -> an L in the span of the basis
    standardiser: Callable[[Array], Array]  # Z (q, n) -> a change of units that keeps the family
    published_basis: Callable[[int], Array]  # the symmetric root of Geraci (2014)
    correlated: bool


STRUCTURES = {
    "pdIdent": Structure(_identity, symmetric_root, _scale_together, _identity, False),
    "pdDiag": Structure(_diagonal, symmetric_root, _scale_each, _diagonal, False),
    "pdCompSymm": Structure(
        _mean_and_contrasts, symmetric_root, _scale_together, _on_and_off_diagonal, True
    ),
    "pdSymm": Structure(_lower, triangular_root, whiten, _symmetric, True),
}


def coordinates(basis: Array, matrix: Array) -> Array:
    """Project a matrix on an orthogonal basis and return θ."""
    flat = basis.reshape(len(basis), matrix.size)
    return flat @ matrix.ravel() / (flat * flat).sum(axis=1)


@dataclass(frozen=True)
class Pattern:
    """The block-diagonal covariance of one grouping factor: (structure, size) for each term."""

    blocks: tuple[tuple[str, int], ...]

    @property
    def size(self) -> int:
        return sum(size for _, size in self.blocks)

    @property
    def correlated(self) -> bool:
        return any(STRUCTURES[name].correlated and size > 1 for name, size in self.blocks)

    def _spans(self) -> list[tuple[Structure, slice, int]]:
        spans = []
        first = 0
        for name, size in self.blocks:
            spans.append((STRUCTURES[name], slice(first, first + size), size))
            first += size
        return spans

    def _assemble(self, block: Callable[[Structure, slice], Array]) -> Array:
        if len(self.blocks) == 1:
            return block(STRUCTURES[self.blocks[0][0]], slice(None))
        matrix = np.zeros((self.size, self.size))
        for structure, span, _ in self._spans():
            matrix[span, span] = block(structure, span)
        return matrix

    @cache  # noqa: B019  Patterns are few, and equal ones share an entry.
    def basis(self, published: bool = False) -> Array:
        parts = [np.zeros((0, self.size, self.size))]
        for structure, span, size in self._spans():
            block = (structure.published_basis if published else structure.basis)(size)
            parts.append(np.zeros((len(block), self.size, self.size)))
            parts[-1][:, span, span] = block
        return np.concatenate(parts)

    def root(self, cov: Array) -> Array:
        return self._assemble(lambda structure, span: structure.root(cov[span, span]))

    def standardiser(self, Z: Array) -> Array:
        return self._assemble(lambda structure, span: structure.standardiser(Z[span]))

    def nearest(self, cov: Array) -> Array:
        """Return the maximum-likelihood member of the family for a sample covariance."""
        basis = self.basis(published=True)
        return (coordinates(basis, cov) @ basis.reshape(len(basis), cov.size)).reshape(cov.shape)
