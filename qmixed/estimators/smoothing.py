"""Choose the smoothness of smooth terms, by one rule for every estimator.

Near a fit, the objective is quadratic in β with curvature H, and its gradient has variance J. The
penalty acts as a normal prior, whose size is set to maximise that quadratic model's marginal
likelihood (Wood and Fasiolo, 2017). The model is a working one, so J is not H; their ratio on
each term's coefficients scales the prior. The fit is then repeated until the smoothness settles.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from qmixed.arrays import Array
from qmixed.check_loss import row_scores
from qmixed.codes import level_sums
from qmixed.estimators.bandwidth import kernel_width, normal_density
from qmixed.estimators.likelihood.units import spread_about_middle
from qmixed.estimators.problem import Problem, Smoothing

T = TypeVar("T")
SETTLED = 0.1  # in effective degrees of freedom
MOST_FITS = 8
STIFFEST = 1e5  # times a column's curvature: its coefficient is then zero, as far as matters


class Quadratic(NamedTuple):
    """A penalised fit in the user's units."""

    beta: Array
    curvature: Array  # H, without the penalty
    variance: Array  # J


def penalised_inverse(curvature: Array, ridge: Array) -> Array:
    size = np.sqrt(curvature.diagonal() + ridge)
    return np.linalg.inv((curvature + np.diag(ridge)) / size / size[:, None]) / size / size[:, None]


def next_smoothing(
    smooths: Sequence[list[int]],
    ridge: Array,
    local: Quadratic,
    share: float,
    steps: int = 100,
    least_dispersion: float = 0.0,
    invert: Callable[[Array, Array], Array] = penalised_inverse,
) -> Smoothing:
    """Take Fellner–Schall steps on the quadratic model, and go that ``share`` of their way."""
    H = local.curvature
    inverse = invert(H, ridge)
    pseudo_data = H @ local.beta + ridge * local.beta
    first = ridge
    ridge = ridge.copy()
    dispersion = np.zeros(len(ridge))
    actual = nominal = np.ones(len(ridge))
    if local.variance is not H:
        actual, nominal = (np.sum(inverse @ each * inverse, axis=1) for each in (local.variance, H))
    for columns in smooths:
        dispersion[columns] = max(actual[columns].sum() / nominal[columns].sum(), least_dispersion)
    edf = np.zeros(len(ridge))
    for _ in range(steps):
        beta = inverse @ pseudo_data
        before = edf
        edf = 1 - ridge * inverse.diagonal()
        if np.abs(edf - before).max() < 5e-4:
            break
        for columns in smooths:
            wanted = (
                dispersion[columns[0]]
                * edf[columns].sum()
                / max(beta[columns] @ beta[columns], 1e-300)
            )
            largest = H.diagonal()[columns].max()
            ridge[columns] = np.clip(wanted, 1e-9 * largest, STIFFEST * largest)
        inverse = invert(H, ridge)
    # The wiggliest columns are tiny, so one penalty for all would hold them far harder than needed.
    ridge = np.minimum(ridge, STIFFEST * H.diagonal()) ** share * first ** (1 - share)
    inverse = invert(H, ridge)
    return Smoothing(ridge, dispersion * ridge, 1 - ridge * inverse.diagonal())


def choose_smoothing(
    problem: Problem,
    unit: float,
    fit: Callable[[Smoothing], T],
    describe: Callable[[T, Smoothing], Quadratic],
) -> tuple[T, Smoothing]:
    """Return the fit at the chosen smoothness. ``unit`` is roughly one row's curvature."""
    ridge = np.zeros(len(problem.X))
    squares = problem.X**2 @ problem.row_weights
    for (
        columns
    ) in problem.smooths:  # At first, only the wiggliest third of each basis is held back.
        ridge[columns] = unit * np.minimum(
            squares[columns[2 * len(columns) // 3]], STIFFEST * squares[columns]
        )
    smoothing = Smoothing(ridge, ridge, np.ones(len(ridge)))
    last_fit = fit(smoothing)
    for count in range(MOST_FITS):
        # One that has not settled by then is mostly swinging between two fits.
        before = smoothing
        share = 1.0 if count < 3 else 0.5
        try:
            smoothing = next_smoothing(
                problem.smooths, before.ridge, describe(last_fit, before), share
            )
        except np.linalg.LinAlgError:  # The last fit is degenerate, and its own tests say so.
            break
        last_fit = fit(smoothing)
        if count and np.abs(smoothing.edf - before.edf).sum() < SETTLED * len(problem.smooths):
            break
    return last_fit, smoothing


def row_quadratic(
    problem: Problem, beta: Array, density: Array | float, scores: Array
) -> Quadratic:
    """Describe a regression whose rows have the given curvature and scores, summed by cluster."""
    weights = problem.row_weights
    pieces = problem.X * scores
    if problem.crossed or problem.groups is not None or len(problem.factors) > 1:
        codes = problem.factors[-1].codes if problem.groups is None else problem.groups
        # Copies of a cluster with random effects are independent of each other.
        factors = (
            weights
            if problem.groups is not None
            else np.repeat(problem.weight_roots, problem.sizes)
        )
        pieces = level_sums(codes, pieces * factors).T
        pieces = pieces - pieces.mean(axis=1, keepdims=True)
    else:
        pieces = problem.centred(problem.cluster_sums(pieces)) * problem.weight_roots
    return Quadratic(beta, (problem.X * (weights * density)) @ problem.X.T, pieces @ pieces.T)


def plain_quadratic(
    problem: Problem, beta: Array, tau: float, scale: Array | float = 1.0
) -> Quadratic:
    """Describe a quantile regression of Σ ρ(r)/scale, with one kernel density for all rows."""
    r = (problem.y - beta @ problem.X) / scale
    width = 2 * kernel_width(problem.effective_rows, tau) * spread_about_middle(r, problem.copies)
    density = np.average(normal_density(r / width), weights=problem.row_weights) / width
    return row_quadratic(problem, beta, density / scale**2, row_scores(r, tau) / scale)
