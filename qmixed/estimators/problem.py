"""What an estimator takes and what it returns.

Notation, here and in every estimator: n rows, M clusters, p fixed effects and q random effects.
The model is y = Xβ + Zu + e with u = Lv and Ψ = LL'. The error of a row has the scale
σ = exp(Wγ). Design matrices are held transposed, one contiguous row for each column.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from qmixed.arrays import Array
from qmixed.codes import number_runs
from qmixed.covariance import Pattern


@dataclass(frozen=True, eq=False)
class Factor:
    """The random effects of one grouping factor."""

    codes: Array  # (n,) level of each row, from 0
    Z: Array  # (q, n)
    pattern: Pattern
    by: Array | None = None  # (n,) which of several covariance matrices applies
    n_matrices: int = 1

    @cached_property
    def n_levels(self) -> int:
        return int(self.codes.max()) + 1


@dataclass(frozen=True, eq=False)
class Problem:
    """The numbers of one model, with each independent cluster in adjacent rows.

    Nested factors stand in order from the top level down, and the top level makes the clusters.
    Crossed factors make one cluster of all rows, and the largest factor stands last.
    """

    y: Array  # (n,) less any offset
    X: Array  # (p, n)
    factors: tuple[Factor, ...]
    starts: Array  # (M + 1,) first row of each cluster
    weights: Array  # (M,)
    W: Array | None = None  # (s, n); None is one scale for all rows
    known_sd: Array | None = None  # (n,) in place of a fitted scale
    time: Array | None = None  # (n,) in steps, rising within a cluster
    offset: Array | None = None  # (n,) only where it cannot be taken from y: for counts
    groups: Array | None = None  # (n,) for rows fitted as independent: what their errors share
    crossed: bool = False
    counts_clusters: bool = True  # the weights count copies; if not, they are sampling weights
    weight_unit: float = 1.0  # what sampling weights were divided by, for a mean of 1 over rows
    smooths: tuple[list[int], ...] = ()  # the penalised columns of X, for each smooth term

    @property
    def n_rows(self) -> int:
        return len(self.y)

    @property
    def n_clusters(self) -> int:
        return len(self.weights)

    @property
    def n_scale(self) -> int:
        if self.known_sd is not None:
            return 0
        return 1 if self.W is None else len(self.W)

    @cached_property
    def sizes(self) -> Array:
        return self.starts[1:] - self.starts[:-1]

    @cached_property
    def mean_weight(self) -> float:
        return float(self.weights.sum()) / len(self.weights)

    @cached_property
    def row_weights(self) -> Array:
        return np.repeat(self.weights, self.sizes)

    @cached_property
    def effective_rows(self) -> float:
        return float(self.weights @ self.sizes) if self.counts_clusters else self.n_rows

    @property
    def weight_roots(self) -> Array:
        """Return the factors that make the clusters' scores' outer product their variance."""
        return np.sqrt(self.weights) if self.counts_clusters else self.weights

    def centred(self, scores: Array) -> Array:
        """Take the weighted mean over clusters out of scores (parameters, M)."""
        return scores - (scores @ self.weights / (self.mean_weight * len(self.weights)))[:, None]

    def cluster_sums(self, values: Array) -> Array:
        """Sum over the last axis within clusters."""
        return np.add.reduceat(values, self.starts[:-1], axis=-1)

    def scales(self, gamma: Array) -> Array | float:
        """Return σ: one number, or one for each row."""
        if self.known_sd is not None:
            return self.known_sd
        return float(np.exp(gamma[0])) if self.W is None else np.exp(gamma @ self.W)

    def _select(
        self, rows: slice | Array, sizes: Array, weights: Array, kept: slice = slice(None)
    ) -> Problem:
        def cut(values: Any) -> Any:
            return None if values is None else values[..., rows]

        factors = tuple(
            replace(f, codes=number_runs(cut(f.codes)), Z=cut(f.Z), by=cut(f.by))
            for f in self.factors[kept]
        )
        optional = {
            name: cut(getattr(self, name)) for name in ("W", "known_sd", "time", "offset", "groups")
        }
        starts = np.concatenate([[0], np.cumsum(sizes)])
        y, X = cut(self.y), cut(self.X)
        return replace(self, y=y, X=X, factors=factors, starts=starts, weights=weights, **optional)

    def part(self, first: int, last: int) -> Problem:
        """Return a view of a run of clusters."""
        if last - first == self.n_clusters:
            return self
        rows = slice(self.starts[first], self.starts[last])
        return self._select(rows, self.sizes[first:last], self.weights[first:last])

    def by_factor(self, k: int) -> Problem:
        """Return the rows with only one factor, whose levels become the clusters."""
        factor = self.factors[k]
        rows, sizes = np.argsort(factor.codes, kind="stable"), np.bincount(factor.codes)
        weights = self.row_weights[rows][np.cumsum(sizes) - 1]
        return replace(self._select(rows, sizes, weights, slice(k, k + 1)), crossed=False)

    def with_columns(self, kept: list[int]) -> Problem:
        smooths = tuple([kept.index(k) for k in own if k in kept] for own in self.smooths)
        return replace(self, X=self.X[kept], smooths=tuple(filter(None, smooths)))

    def with_rows(self, kept: Array) -> Problem:
        """Return the rows of a mask that leaves some in every cluster."""
        return self._select(kept, self.cluster_sums(kept.astype(int)), self.weights)

    def reweighted(self, weights: Array) -> Problem:
        """Return the problem under other weights, without the clusters of weight zero."""
        kept = weights > 0
        if kept.all():
            return replace(self, weights=weights)
        return self._select(np.repeat(kept, self.sizes), self.sizes[kept], weights[kept])


@dataclass(frozen=True)
class Parameters:
    """A point of the model in the user's units."""

    beta: Array  # (p,)
    cov: tuple[Array, ...]  # for each factor, (matrices, q, q)
    gamma: Array  # (s,)
    correlation: Array = field(default_factory=lambda: np.zeros(0))  # empty, or one value
    # The joint estimator's first step: its fixed effects, and the coordinates of its error law.
    location: Array = field(default_factory=lambda: np.zeros(0))
    shape: Array = field(default_factory=lambda: np.zeros(0))
    skew: Array = field(default_factory=lambda: np.zeros(0))  # κ of skewed effects, if they are

    @property
    def centre(self) -> Array:
        """Return the fixed effects from which the errors' law is measured."""
        return self.location if len(self.location) else self.beta

    @property
    def at_boundary(self) -> bool:
        """Tell whether there are no random effects left."""
        return not any(cov.any() for cov in self.cov)

    @property
    def n_varying(self) -> int:
        """Return how many factors have a variance that is not zero."""
        return sum(bool(cov.any()) for cov in self.cov)

    def _parts(self) -> list[Array]:
        return [
            self.beta,
            *self.cov,
            self.gamma,
            self.correlation,
            self.location,
            self.shape,
            self.skew,
        ]

    def flat(self) -> Array:
        """Return all the parameters as one vector, in the order of the fields."""
        return np.concatenate([part.ravel() for part in self._parts()])

    def like(self, flat: Array) -> Parameters:
        """Undo ``flat`` for another point of the same model."""
        shapes = self._parts()
        ends = np.cumsum([part.size for part in shapes])[:-1]
        beta, *cov, gamma, correlation, location, shape, skew = (
            piece.reshape(part.shape)
            for piece, part in zip(np.split(flat, ends), shapes, strict=True)
        )
        return Parameters(beta, tuple(cov), gamma, correlation, location, shape, skew)


def without_idle_factors(problem: Problem, point: Parameters) -> tuple[Problem, Parameters]:
    """Return the same fit with one factor, if the others' variances are zero."""
    if len(problem.factors) < 2 or point.n_varying > 1:
        return problem, point
    k = max(range(len(point.cov)), key=lambda k: (point.cov[k].any(), k))
    return problem.by_factor(k), replace(point, cov=point.cov[k : k + 1])


@dataclass(frozen=True)
class Start:
    """The user's starting values; the estimator supplies those left out."""

    beta: Array | None = None
    cov: tuple[Array, ...] | None = None
    gamma: Array | None = None
    theta_z: Array | None = None  # the symmetric root's coordinates, for quadrature

    def __bool__(self) -> bool:
        return any(value is not None for value in vars(self).values())

    def over(self, default: Parameters) -> Parameters:
        given = {name: getattr(self, name) for name in ("beta", "cov", "gamma")}
        return replace(default, **{name: x for name, x in given.items() if x is not None})


@dataclass(frozen=True)
class Smoothing:
    """How smooth the smooth terms are. Each array has an entry for every column of X."""

    ridge: Array  # the penalty is ½ Σ ridge·β²
    prior: Array  # what it adds to the variance of the score, so that intervals allow for its bias
    edf: Array  # effective degrees of freedom


@dataclass(frozen=True)
class Settings:
    """The laws of the model and the choice of estimator."""

    estimator: str  # a key of the table in qmixed.estimators.registry
    control: Any
    tau: float = 0.5
    effects: str = "normal"  # Laplace: "robust" (independent), "laplace" (jointly) or "skewed"
    errors: str = "asymmetric"  # or "normal", "laplace" or "fitted", whose σ is an SD
    correlation: str | None = None
    reml: bool = False
    closed_form: bool = True  # integrate one effect exactly, not by EP
    smoothing: tuple[Smoothing, ...] = ()  # for each step; chosen from the data if empty
    nK: int = 7
    rule: int = 1
    start: Start = field(default_factory=Start)
    start_tau: float | None = None  # for R's startQR, which starts several quantiles at the median
    seed: int = 0
    n_jobs: int | None = None
    progress: bool | None = None


@dataclass(frozen=True)
class Estimate:
    """Where an estimator ended."""

    parameters: Parameters
    converged: bool
    record: Mapping[str, Any]  # numbers, strings and arrays: shown as `fit.optimization`
    llf: float | None = None  # the estimator's own value; None means the true one, on first use
    singular: bool = False
    trouble: str = ""  # why it did not converge, and what to change
    caution: str = ""  # why a converged fit may still mislead
    smoothing: tuple[Smoothing, ...] = ()
