"""The joint estimator with a fixed effect for each unit.

It is fitted to a problem of its own, the *inner* one, in which only differences within a unit
count. There the intercept has a flat prior, and each unit's means of the terms join the terms of
step 2 and of the scale. The means are weighted by 1/σ. The weighted rows of step 2 are then centred
within each unit, so one that is wider than the model says biases nothing, to first order.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qmixed.arrays import Array
from qmixed.covariance import first_dependent, independent_columns, least_squares
from qmixed.estimators.controls import LikelihoodControl
from qmixed.estimators.joint.first_step import FirstStep
from qmixed.estimators.joint.fit import fit_first_step, second_step
from qmixed.estimators.joint.objective import JointObjective
from qmixed.estimators.joint.true_value import ep_loglike
from qmixed.estimators.problem import (
    Estimate,
    Parameters,
    Problem,
    Settings,
    Smoothing,
    Start,
    Within,
)
from qmixed.exceptions import DataError

# A term with less of its variance between units is as good as centred, like a balanced year.
LEAST_BETWEEN = 0.02
# Each mean costs a degree of freedom, so few units get only the means that vary most.
UNITS_FOR_A_MEAN = 5
ROUGH = LikelihoodControl(tol=0.1)  # for the first pass, which only weighs the means
# In error SDs: a prior this wide leaves a unit's level to its own rows.
FLAT = 1000.0


def unit_means(problem: Problem, values: Array, weights: Array) -> Array:
    return problem.cluster_sums(values * weights) / problem.cluster_sums(weights)


def _columns_with_means(problem: Problem) -> list[int]:
    """Choose the terms whose means enter. A smooth term gives its line and two smoothest bends."""
    wiggly = {k for columns in problem.smooths for k in columns[2:]}
    columns = [k for k in range(1, len(problem.X)) if k not in wiggly]
    X = problem.X[columns]
    X = X - np.average(X, axis=1, weights=problem.row_weights)[:, None]
    means = problem.cluster_sums(X) / problem.sizes
    shares = means**2 @ (problem.weights * problem.sizes) / (X**2 @ problem.row_weights)
    units = problem.effective_rows / np.average(problem.sizes, weights=problem.weights)
    largest = np.argsort(-shares, kind="stable")[: int(units // UNITS_FOR_A_MEAN)]
    return [columns[k] for k in sorted(largest) if shares[k] > LEAST_BETWEEN]


def _beside(first: Array, added: Array) -> Array:
    """Return the added columns that are independent of the first ones and of each other."""
    kept = independent_columns(np.vstack([first, added]))
    return added[[k - len(first) for k in kept if k >= len(first)]]


def _bend(problem: Problem, gamma: Array) -> Array:
    """Return a column that lets log σ bend along its own linear predictor, or none.

    With few rows a unit, step 2 leans on the scale, and a spread that rises in a straight line
    would pass for a weaker exponential one.
    """
    if not len(gamma) or problem.W is None:
        return np.zeros((0, problem.n_rows))
    W = inner_problem(problem, np.zeros(0)).problem.W
    index = gamma @ W
    squares = np.log1p((index - np.average(index, weights=problem.row_weights)) ** 2)[None]
    roots = np.sqrt(problem.row_weights)
    bend = squares - least_squares(W * roots, squares * roots) @ W
    return bend[bend.std(axis=1) > 1e-6 * squares.std()]


class Inner(NamedTuple):
    """The inner problem. Its X is the intercept, the means, and then the other terms."""

    problem: Problem
    n_means: int
    centres: Array  # each unit's mean response, which is taken out

    @property
    def columns(self) -> Array:
        """The places of the user's terms."""
        return np.r_[0, 1 + self.n_means : len(self.problem.X)]

    def settings(self, settings: Settings, smoothing: tuple[Smoothing, ...]) -> Settings:
        return replace(settings, estimator="joint", smoothing=smoothing, start=Start())

    def smoothing(self, outer: Smoothing) -> Smoothing:
        def widened(values: Array, fill: float) -> Array:
            return np.insert(values, 1, np.full(self.n_means, fill))

        return Smoothing(widened(outer.ridge, 0), widened(outer.prior, 0), widened(outer.edf, 1))


def inner_problem(problem: Problem, gamma: Array) -> Inner:
    """Weigh the means by the scale that ``gamma`` gives, or equally if it is empty."""
    weights = np.ones(problem.n_rows)
    if len(gamma) and problem.W is not None:
        weights = np.exp(
            -gamma[: problem.n_scale] @ (problem.W - problem.W.mean(axis=1, keepdims=True))
        )
    means = unit_means(problem, problem.X[_columns_with_means(problem)], weights)
    means -= np.average(means, axis=1, weights=problem.weights)[:, None]
    means = np.repeat(means, problem.sizes, axis=1)
    if first_dependent(problem.X) is not None:
        raise DataError("A term does not vary within the units of these rows. Remove it.")
    means = _beside(problem.X, means)
    W = problem.W
    if W is not None:
        W = np.vstack([W, _beside(W, np.vstack([means, _bend(problem, gamma)]))])
    centres = problem.cluster_sums(problem.y) / problem.sizes
    rows = replace(
        problem.rows,
        y=problem.y - np.repeat(centres, problem.sizes),
        X=np.vstack([problem.X[:1], means, problem.X[1:]]),
        W=W,
    )
    smooths = tuple([k + len(means) for k in columns] for columns in problem.smooths)
    return Inner(replace(problem, rows=rows, smooths=smooths), len(means), centres)


def unit_levels(inner: Inner, first: FirstStep, beta: Array) -> Array:
    """Return what each unit adds to the user's terms, given inner coefficients."""
    problem = inner.problem
    starts = problem.starts[:-1]
    between = slice(0, 1 + inner.n_means)
    effects = first.mean[starts] * first.objective.units.spread
    return inner.centres + effects + beta[between] @ problem.X[between, starts]


def _outer_estimate(problem: Problem, inner: Inner, first: FirstStep, fit: Estimate) -> Estimate:
    point = fit.parameters

    def coefficients(beta: Array) -> Array:
        average = np.average(unit_levels(inner, first, beta), weights=problem.weights)
        return np.r_[average, beta[inner.columns[1:]]]

    location = coefficients(point.location)
    deviations = unit_levels(inner, first, point.location) - location[0]
    outer = replace(
        point,
        beta=coefficients(point.beta),
        location=location,
        cov=(np.full((1, 1, 1), np.average(deviations**2, weights=problem.weights)),),
        gamma=point.gamma[: problem.n_scale],
    )
    smoothing = tuple(
        Smoothing(*(values[inner.columns] for values in vars(step).values()))
        for step in fit.smoothing
    )
    record = {**fit.record, "mean_params": location}
    return replace(fit, parameters=outer, record=record, smoothing=smoothing)


def _first_pass(problem: Problem, settings: Settings) -> Array:
    """Return rough scale coefficients, or none if there is one scale."""
    if problem.W is None:
        return np.zeros(0)
    inner = inner_problem(problem, np.zeros(0))
    smoothing = tuple(map(inner.smoothing, settings.smoothing))
    rough = replace(inner.settings(settings, smoothing), control=ROUGH, correlation=None)
    objective = JointObjective(inner.problem, replace(rough, progress=False))
    return fit_first_step(objective)[0].parameters.gamma


def fit_within(problem: Problem, each: Sequence[Settings]) -> list[Estimate]:
    gamma = _first_pass(problem, each[0])
    inner = inner_problem(problem, gamma)
    by_tau = [inner.settings(one, tuple(map(inner.smoothing, one.smoothing))) for one in each]
    step_one, first = fit_first_step(JointObjective(inner.problem, by_tau[0]))
    point = step_one.parameters
    # The flat prior's density at its centre is taken out, which leaves that of the differences.
    height = -np.log(2 * np.pi * point.cov[0].item()) / 2
    llf = ep_loglike(inner.problem, by_tau[0], point) - height * problem.weights.sum()
    estimates = []
    for settings in by_tau:
        fit = second_step(first, step_one, settings.tau, settings.smoothing[1:])
        outer = _outer_estimate(problem, inner, first, fit)
        estimates.append(replace(outer, llf=llf, within=Within(gamma, fit)))
    return estimates


def rebuilt(problem: Problem, settings: Settings, within: Within) -> tuple[Inner, FirstStep]:
    """Return a fit's inner problem, and its first step."""
    inner = inner_problem(problem, within.first_gamma)
    point = within.estimate.parameters
    inner_settings = inner.settings(settings, within.estimate.smoothing)
    return inner, FirstStep(JointObjective(inner.problem, inner_settings), point)


def with_flat_prior(problem: Problem, point: Parameters) -> Parameters:
    """Return the point under which a prediction takes each unit's level from its own rows."""
    sd = FLAT * np.mean(problem.scales(point.gamma))
    return replace(point, cov=(100 * point.cov[0] + sd**2,))
