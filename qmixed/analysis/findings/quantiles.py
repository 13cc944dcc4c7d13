"""Findings about whether a mixed model's estimates are the quantiles that were asked for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from qmixed.analysis.findings.support import thin_tails
from qmixed.analysis.prediction import linear_predictor
from qmixed.arrays import Array
from qmixed.design.matrices.derived import with_fixed_scale
from qmixed.estimators.likelihood.maximum import smooth_maximum
from qmixed.estimators.likelihood.units import middle
from qmixed.fitted.fit import Fit
from qmixed.fitted.notes import Aside, Names, Note, measured, note
from qmixed.inference.core.degrees_of_freedom import residual_df
from qmixed.inference.core.uncertainty import Uncertainty, critical_value
from qmixed.inference.diagnostics.level_spread import spread_by_level
from qmixed.inference.diagnostics.second_opinion import SecondOpinion
from qmixed.inference.standard_errors.mixed import likelihood_errors

# With fewer rows than this expected beyond the quantile in a cluster, the asymmetric Laplace fit
# is biased by over 0.15 error SDs for normal errors (benchmarks/joint.py threshold).
FEWEST_BEYOND = 1 / 3
# Gaps under this many error SDs are within the joint fit's own bias.
LEAST_GAP = 0.08
GAP_LEVEL = 0.08  # of the test; with the demands on size, the note is wrong far more rarely
# A spread that changes by 40% from one deviation below the mean level to one above.
LEAST_SPREAD_SLOPE = 0.17


def small_clusters(fit: Fit) -> Note | None:
    if not fit.estimator.is_tilted or fit.point.at_boundary:
        return None
    # A factor whose variance is zero cannot follow its levels' extreme rows.
    factors = zip(fit.design.random, fit.point.cov, strict=True)
    grouping = [part.grouping for part, cov in factors if cov.any()][-1]
    sizes = np.bincount(grouping.codes)
    typical = middle(sizes[grouping.codes])
    if typical * min(fit.tau, 1 - fit.tau) >= FEWEST_BEYOND:
        return None
    if thin_tails(fit.model):  # No estimator can help then.
        return None
    remedy = 'Refit with method="joint".'
    if spread_follows_level(fit):
        remedy = 'Transform the response, as summary() advises, and then use method="joint".'
    return note(
        "A typical {name} has {typical:g} row(s), too few for this quantile, so the fit stops "
        "short of it. {remedy}",
        name=grouping.name,
        typical=typical,
        remedy=remedy,
    )


def second_opinion(fit: Fit, in_time: bool = False) -> SecondOpinion:
    key = "second opinion in time" if in_time else "second opinion"
    cache = fit.model.cache
    problem = fit.problem
    if key not in cache and (within := fit.estimate.within):
        inner, first = fit.inner
        settings = first.objective.settings
        cache[key] = SecondOpinion(
            inner.problem, settings, within.estimate, inner.problem.W, in_time
        )
    if key not in cache:
        W = problem.W
        if W is None and (default := with_fixed_scale(fit.design).rows.W) is not None:
            W = problem.X if default is fit.design.X else default[:, fit.model.arrangement.order]
        cache[key] = SecondOpinion(problem, fit.settings, fit.estimate, W, in_time)
    return cache[key]


def _spread_note(fit: Fit) -> Note | None:
    slope, z = spread_by_level(second_opinion(fit).first)
    if not (abs(slope) > LEAST_SPREAD_SLOPE and abs(z) > 2.75):
        return None
    y = fit.design.y
    label = fit.design.response.label
    if slope < 0:
        remedy = "one that stretches its upper end, such as a square or a logit"
    elif y.min() > 0:
        remedy = f"log({label})"
    elif y.min() < 0:
        remedy = f"log({label} + {1 - y.min():g})"
    else:
        remedy = f"log1p({label}) or sqrt({label})"
    return note(
        "The spread {way} with the clusters' level (z = {z:.1f}), which biases every "
        "estimator here. Fit a transform of the response: {remedy}.",
        way="rises" if slope > 0 else "falls",
        z=measured(z),
        remedy=remedy,
    )


def spread_follows_level(fit: Fit) -> Note | None:
    if not fit.estimator.family.mixed_quantiles:
        return None
    cache = fit.model.cache
    if "spread" not in cache:
        cache["spread"] = _spread_note(fit)
    return cache["spread"]


def _counterpart(fit: Fit, opinion: SecondOpinion) -> tuple[Array, Callable[[], Uncertainty]]:
    """Return the default estimator's β on the rows that were checked, and a way to its errors."""
    if opinion.is_whole and fit.se_kind == "sandwich" and not fit.estimator.grid:
        return fit.point.beta, lambda: fit.errors
    settings = replace(fit.settings, closed_form=True, smoothing=())
    maximum = fit.maximum if opinion.is_whole else smooth_maximum(opinion.sample, settings)
    settings = replace(settings, smoothing=maximum.smoothing)
    return maximum.parameters.beta, partial(
        likelihood_errors, opinion.sample, settings, maximum.parameters, "sandwich"
    )


def joint_differs(fit: Fit) -> Note | None:
    """Compare with the joint fit, in the mean fitted quantile and in each coefficient."""
    if not fit.estimator.is_tilted or not fit.estimate.converged or fit.point.at_boundary:
        return None
    opinion = second_opinion(fit)
    if not opinion.step_one.converged:
        return None
    beta, errors = _counterpart(fit, opinion)
    joint = opinion.at(fit.tau)
    X = opinion.sample.X
    directions = np.vstack([X.mean(axis=1), np.eye(len(X))])
    ranges = np.ptp(X, axis=1)

    def deviations(cov: Array) -> Array:
        return np.sqrt(np.sum(directions @ cov * directions, axis=1))

    difference = directions @ (beta - joint.parameters.beta)
    size = np.abs(difference)
    error = deviations(fit.cov_beta[opinion.columns][:, opinion.columns])
    reach = np.append(1, np.where(ranges > 0, ranges, 1))
    clear = (size > error) & (size * reach > LEAST_GAP * opinion.error_sd)
    clear[[1 + k for columns in opinion.sample.smooths for k in columns]] = (
        False  # smoothed differently
    )
    if clear.any():
        limit = critical_value(GAP_LEVEL / len(directions), residual_df(opinion.sample))
        clear &= size > limit * deviations(opinion.noise(joint, errors(), fit.tau))
    if not clear.any():
        return None
    k = int(np.argmax(clear * size * reach))
    names = [
        "the mean fitted quantile",
        *(repr(fit.design.fixed.names[c]) for c in opinion.columns),
    ]
    return note(
        "These estimates are probably not the quantile: a joint fit puts {term} {distance:.1f} "
        'standard errors away{gap}. Refit with method="joint".',
        term=Names((names[k],)),
        distance=measured(size[k] / error[k]),
        gap=Aside(f" (about {size[k]:.2g} {'lower' if difference[k] > 0 else 'higher'})"),
    )


def blp_is_off(fit: Fit) -> Note | None:
    if not fit.estimator.family.mixed_quantiles or fit.point.at_boundary:
        return None
    if fit.problem.span is not None:  # Both kinds of effects are then the posterior's.
        return None
    tau = fit.tau
    y = fit.design.y
    rows = fit.design.rows
    factors = list(range(len(fit.design.random)))
    deviation = np.sqrt(tau * (1 - tau))
    # A fifth of a deviation is 10 points at the median and 6 at a decile.
    margin = deviation * max(0.2, 3 / np.sqrt(len(y)))

    def below(kind: str) -> float:
        return float(
            np.average(y < linear_predictor(fit, rows, 1, factors, kind), weights=rows.weights)
        )

    if abs((linear := below("blp")) - tau) < margin:
        return None
    if abs(linear - tau) - abs(below("posterior") - tau) < margin:
        return None
    return note(
        "{linear:.0%} of the rows lie below their level-1 prediction, which follows each "
        'cluster\'s mean. Give kind="posterior" to ranef(), predict() and residuals().',
        linear=measured(linear),
    )


def marginal_is_off(fit: Fit) -> Note | None:
    design = fit.design
    tau = fit.tau
    if not design.random or fit.estimator.counts or fit.problem.span is not None:
        return None
    fitted = linear_predictor(fit, design.rows, "marginal", [])
    y = design.y
    below = float(np.average((y < fitted) + 0.5 * (y == fitted), weights=design.weights))
    outside = float(np.mean((fitted < y.min()) | (fitted > y.max())))
    # Whether two rows lie below is correlated no more than the rows are.
    levels = np.array([part.grouping.n_levels for part in design.random])
    noise = np.sqrt(tau * (1 - tau) * (fit.icc @ (1 / levels) + (1 - fit.icc.sum()) / len(y)))
    tail = min(tau, 1 - tau)
    beyond = below if tau < 0.5 else 1 - below
    miscalibrated = abs(below - tau) > 2.5 * noise and (
        not 0.5 < beyond / tail < 2 or abs(below - tau) > 0.1
    )
    if not (miscalibrated or (outside > 0.25 and tail * len(y) >= 10)):
        return None
    words = f"{below:.1%} of the fitted rows lie below their marginal prediction"
    if outside > 0.01:
        words += f", and {outside:.0%} of the predictions lie outside the range of the data"
    return note(
        "{words}. The fitted laws do not describe this population. For its quantiles use "
        'lqm(..., group="{name}"), which needs no law.',
        words=words,
        name=design.groupings[0].name,
    )
