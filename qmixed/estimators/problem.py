"""What an estimator takes and what it returns.

Notation, here and in every estimator: n rows, M clusters, p fixed effects and q random effects.
The model is y = Xβ + Zu + e with u = Lv and Ψ = LL'. The error of a row has the scale
σ = exp(Wγ). Design matrices are held transposed, one contiguous row for each column.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from qmixed.arrays import Array, Selection
from qmixed.codes import number_runs
from qmixed.copies import Copies, copies_of
from qmixed.covariance import Pattern
from qmixed.rows import Rows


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
    Crossed factors make one cluster of all rows, and the largest factor stands last. The offset is
    taken out of y, except for counts. Time is in steps, and rises within a cluster.
    """

    rows: Rows
    patterns: tuple[Pattern, ...]  # of each factor's covariance
    starts: Array  # (M + 1,) first row of each cluster
    n_matrices: int = 1  # among which ``rows.by`` chooses
    crossed: bool = False
    counts_clusters: bool = True  # the weights count copies; if not, they are sampling weights
    weight_unit: float = 1.0  # what sampling weights were divided by, for a mean of 1 over rows
    smooths: tuple[list[int], ...] = ()  # the penalised columns of X, for each smooth term

    @property
    def y(self) -> Array:
        return self.rows.y

    @property
    def X(self) -> Array:
        return self.rows.X

    @property
    def W(self) -> Array | None:
        """The scale design; None is one scale for all rows."""
        return self.rows.W

    @property
    def groups(self) -> Array | None:
        """For rows fitted as independent: the clusters whose errors are alike."""
        return self.rows.clusters

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        parts = zip(self.rows.codes, self.rows.Z, self.patterns, strict=True)
        return tuple(Factor(*part, self.rows.by, self.n_matrices) for part in parts)

    @cached_property
    def censored(self) -> Array | None:
        """The side of its limit on which each row lies, if any row is censored."""
        side = self.rows.censored
        return side if side is not None and side.any() else None

    @cached_property
    def span(self) -> Array | None:
        """Each row's `Rows.span`, if any row is known only by its bounds."""
        span = self.rows.span
        return span if span is not None and span.any() else None

    @cached_property
    def known_sd(self) -> Array | None:
        variance = self.rows.known_variance
        return None if variance is None else np.sqrt(variance)

    @property
    def n_rows(self) -> int:
        return len(self.rows.y)

    @property
    def n_clusters(self) -> int:
        return len(self.starts) - 1

    @property
    def n_scale(self) -> int:
        if self.known_sd is not None:
            return 0
        return 1 if self.W is None else len(self.W)

    @cached_property
    def sizes(self) -> Array:
        return self.starts[1:] - self.starts[:-1]

    @cached_property
    def row_weights(self) -> Array:
        return np.ones(self.n_rows) if self.rows.weights is None else self.rows.weights

    @cached_property
    def weights(self) -> Array:
        """The weight of each cluster, which all its rows share."""
        return self.row_weights[self.starts[:-1]]

    @cached_property
    def mean_weight(self) -> float:
        return float(self.weights.sum()) / len(self.weights)

    @cached_property
    def effective_rows(self) -> float:
        return float(self.weights @ self.sizes) if self.counts_clusters else self.n_rows

    @property
    def copies(self) -> Array | None:
        """How often each row counts, under frequency weights."""
        return self.rows.weights if self.counts_clusters else None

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

    def with_response(self, y: Array) -> Problem:
        return replace(self, rows=replace(self.rows, y=y))

    def with_scale_design(self, W: Array | None) -> Problem:
        return replace(self, rows=replace(self.rows, W=W))

    def with_columns(self, kept: list[int]) -> Problem:
        """Return the problem with some of the fixed effects."""
        smooths = [[kept.index(k) for k in columns if k in kept] for columns in self.smooths]
        rows = replace(self.rows, X=self.X[kept])
        return replace(self, rows=rows, smooths=tuple(filter(None, smooths)))

    def in_clusters(self, chosen: Selection, sizes: Array) -> Problem:
        """Return some rows, which make clusters of the given sizes."""
        rows = self.rows.take(chosen)
        rows = replace(rows, codes=tuple(map(number_runs, rows.codes)))
        return replace(self, rows=rows, starts=np.concatenate([[0], np.cumsum(sizes)]))

    def part(self, first: int, last: int) -> Problem:
        """Return a view of a run of clusters."""
        if last - first == self.n_clusters:
            return self
        return self.in_clusters(
            slice(self.starts[first], self.starts[last]), self.sizes[first:last]
        )

    def by_factor(self, k: int) -> Problem:
        """Return the rows with only one factor, whose levels become the clusters."""
        factor = self.factors[k]
        rows = replace(self.rows, codes=(factor.codes,), Z=(factor.Z,))
        alone = replace(self, rows=rows, patterns=(factor.pattern,), crossed=False)
        return alone.in_clusters(np.argsort(factor.codes, kind="stable"), np.bincount(factor.codes))

    def with_rows(self, kept: Array) -> Problem:
        """Return the rows of a mask that leaves some in every cluster."""
        return self.in_clusters(kept, self.cluster_sums(kept.astype(int)))

    def expanded(self, most: int) -> tuple[Problem, Copies]:
        """Return the problem with each cluster once for each copy, or in ``most`` pieces."""
        copies = copies_of(self.rows, most)
        rows = copies.rows
        if not self.factors:
            return replace(self, rows=rows, starts=np.arange(len(rows) + 1)), copies
        order = np.argsort(rows.codes[0], kind="stable")
        unsorted = replace(self, rows=rows)
        return unsorted.in_clusters(order, np.bincount(rows.codes[0])), copies.take(order)

    def reweighted(self, weights: Array) -> Problem:
        """Return the problem under other weights, without the clusters of weight zero."""
        weighted = replace(self, rows=replace(self.rows, weights=np.repeat(weights, self.sizes)))
        kept = weights > 0
        if kept.all():
            return weighted
        return weighted.in_clusters(np.repeat(kept, self.sizes), self.sizes[kept])


class Places(NamedTuple):
    """Where each part of a point stands in `Parameters.flat`."""

    beta: slice
    cov: slice
    gamma: slice
    correlation: slice
    location: slice
    shape: slice
    skew: slice
    nugget: slice
    noise_share: slice
    traits: slice
    effect_shape: slice


def consecutive(sizes: Iterable[int], first: int = 0) -> list[slice]:
    """Return the places of parts that follow each other in one vector."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=first))]


def beta_place(n_fixed: int) -> slice:
    """Return where β stands in `Parameters.flat`, and so in the covariance of any errors."""
    return slice(0, n_fixed)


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
    # Only in fits stored in formats 2 and 3: the share of −log `correlation` that is at no gap.
    nugget: Array = field(default_factory=lambda: np.zeros(0))
    # Serial errors have `correlation` at a typical gap. See `errors.orders.Serial` for these two.
    noise_share: Array = field(default_factory=lambda: np.zeros(0))
    traits: Array = field(default_factory=lambda: np.zeros(0))
    effect_shape: Array = field(default_factory=lambda: np.zeros(0))  # of a fitted intercept's law

    @property
    def centre(self) -> Array:
        """Return the fixed effects from which the errors' law is measured."""
        return self.location if len(self.location) else self.beta

    @property
    def at_boundary(self) -> bool:
        """Tell whether there are no random effects left."""
        return not any(map(np.count_nonzero, self.cov))

    @property
    def n_varying(self) -> int:
        """Return how many factors have a variance that is not zero."""
        return sum(bool(cov.any()) for cov in self.cov)

    def _parts(self) -> list[Array]:
        entries = np.concatenate([np.zeros(0), *(cov.ravel() for cov in self.cov)])
        return [entries if name == "cov" else getattr(self, name) for name in Places._fields]

    @cached_property
    def places(self) -> Places:
        return Places(*consecutive(map(len, self._parts())))

    def flat(self) -> Array:
        """Return all the parameters as one vector, laid out as `places` says."""
        return np.concatenate(self._parts())

    def like(self, flat: Array) -> Parameters:
        """Undo ``flat`` for another point of the same model."""
        parts = {name: flat[place] for name, place in zip(Places._fields, self.places, strict=True)}
        entries = parts.pop("cov")
        pairs = zip(consecutive(cov.size for cov in self.cov), self.cov, strict=True)
        covs = tuple(entries[place].reshape(cov.shape) for place, cov in pairs)
        return Parameters(cov=covs, **parts)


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
    # Or Laplace: "robust" (independent), "laplace" (jointly) or "skewed". Under "fitted" the lowest
    # factor's intercept has a law of the same family as the joint estimator's errors. Under "fixed"
    # it has none.
    effects: str = "normal"
    errors: str = "asymmetric"  # or "normal", "laplace" or "fitted", whose σ is an SD
    correlation: str | None = None  # a key of the table in qmixed.estimators.errors.record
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
    within: Within | None = None


@dataclass(frozen=True)
class Within:
    """What a fit with fixed effects keeps of its inner problem; see `joint/within.py`."""

    first_gamma: Array  # the scale coefficients that weighed the units' means
    estimate: Estimate
