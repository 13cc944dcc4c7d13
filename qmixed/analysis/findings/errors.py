"""Findings about ties, and about whether the standard errors can be trusted."""

from __future__ import annotations

from functools import reduce

import numpy as np

from qmixed.analysis.findings.responses import piles_of
from qmixed.arrays import Array
from qmixed.check_loss import al_variance
from qmixed.codes import level_sums
from qmixed.design.matrices.checks import has_own_dummies
from qmixed.design.matrices.design import Design
from qmixed.estimators.independent.counts import floor_of
from qmixed.estimators.independent.linear_program import free_directions
from qmixed.estimators.likelihood.units import standard_units
from qmixed.fitted.fit import Fit
from qmixed.fitted.model import ModelRecord
from qmixed.fitted.notes import Note, measured, named, note
from qmixed.inference.core.degrees_of_freedom import cluster_count
from qmixed.inference.standard_errors.dispatch import ties_of
from qmixed.inference.standard_errors.ties import Ties

# With a smaller share on the floor, errors still match the bootstrap's (benchmarks/real_errors.py).
LARGE_FLOOR = 0.25
# A sandwich cannot see the error of a cluster that outweighs all the others together.
LONE_SHARE = 0.5
# With fewer clusters behind a coefficient, its test rejects over 8% of true nulls beyond the
# quartiles (benchmarks/intervals.py changers).
FEW_CHANGERS = 20
OUTER_TAU = 0.25
# With fewer rows beyond such a quantile, intervals cover under 90% (benchmarks/clinics.py limits).
FEW_BEYOND = 8
OUTER_CENTILE = 0.075


def _has_large_end(design: Design) -> bool:
    """Tell at little cost, since every fit asks, whether many rows share the least or most."""
    y = design.y
    ends = (y == y[y.argmin()], y == y[y.argmax()])
    if design.copies is None:
        return bool(max(map(np.count_nonzero, ends)) >= LARGE_FLOOR * len(y))
    return bool(max(map(design.copies.dot, ends)) >= LARGE_FLOOR * design.copies.sum())


def _on_a_bound(fit: Fit) -> Note | None:
    """Find a floor or a ceiling of a response with few values, such as a score."""
    if fit.problem.span is not None:
        return None
    y = fit.design.y
    label = fit.design.response.label
    for name, value, tail in (("floor", y.min(), fit.tau), ("ceiling", y.max(), 1 - fit.tau)):
        share = float(np.average(y == value, weights=fit.design.copies))
        count = share * fit.problem.effective_rows
        if count < 10 or share < LARGE_FLOOR:
            continue
        start = f"{share:.0%} of the values of {label!r} are ties at a {name} of {value:g}"
        argument = "censor_below" if name == "floor" else "censor_above"
        if tail <= share:
            bound = f"above {share:.2g}" if name == "floor" else f"below {1 - share:.2g}"
            return note(
                "{start}, so for many rows this quantile is that value, and its estimates "
                "mislead. Use a tau {bound}; if it is a detection limit, give {argument}.",
                start=start,
                bound=bound,
                argument=argument,
            )
        if fit.estimator.joint:
            return note(
                "{start}, which no continuous error law describes, so the random effects and "
                "the quantiles may be biased. Use lqm(..., group=...), which needs no law, or "
                "for counts lqm_counts().",
                start=start,
            )
    return None


def tied_responses(fit: Fit) -> Note | None:
    if not fit.estimator.family.measured_quantiles:
        return None
    ties = ties_of(fit.problem, fit.settings, fit.point)
    bound = None
    if ties or (fit.design.random and _has_large_end(fit.design)):
        bound = _on_a_pile(fit, ties) or _on_a_bound(fit)
    if bound or not ties:
        return bound
    analytic = fit.se_kind != "bootstrap" and np.isfinite(fit.cov_beta).all()
    if analytic and not fit.errors.widened:
        return None
    return note(
        "The fit rests on a mass of ties ({share:.0%} of the rows), and moves in jumps of "
        "{step:g}, so its errors were widened and are rough. If the values were rounded, write "
        "rounded({response}, {step:g}) on the left side, in lqmm() or centile_chart(). For counts "
        "use lqm_counts().",
        share=measured(ties.share),
        step=ties.step,
        response=fit.design.response.label,
    )


def zero_counts(fit: Fit) -> Note | None:
    """Find jittered fits that reach the transform's floor, whose arbitrary depth then counts."""
    if not fit.estimator.counts:
        return None
    problem = fit.problem
    betas = fit.estimate.record["jittered_params"]
    lowest = reduce(np.minimum, (beta[fit.point.places.beta] @ problem.X for beta in betas))
    sunk = lowest + problem.rows.offset <= np.log(floor_of(problem, fit.settings)) + 1e-6
    if not sunk.any():
        return None
    zeros = np.average(problem.y == 0, weights=problem.copies)
    return note(
        "{zeros:.0%} of the counts are zero, and for {sunk:.0f} of the {n_rows} rows too few "
        "others are left to place this quantile. The estimates then depend on an arbitrary "
        "floor, and their errors can be huge. Use a tau above the share of zeros, or merge the "
        "levels whose counts are nearly all zero.",
        zeros=measured(zeros),
        sunk=measured(sunk.sum()),
        n_rows=problem.n_rows,
    )


def many_solutions(fit: Fit) -> Note | None:
    if (
        not fit.estimator.family.plain_quantiles
        or fit.estimate.smoothing
        or fit.problem.censored is not None
    ):
        return None
    units = standard_units(fit.problem)
    free = units.X_map @ free_directions(units.X, units.y, fit.tau, fit.problem.row_weights)
    moved = np.linalg.norm(free, axis=1) > 1e-6 * np.linalg.norm(units.X_map, axis=1)
    if not moved.any():
        return None
    return note(
        "The solution is not unique: other values of {terms} fit just as well. A slightly "
        "different tau usually has one solution.",
        terms=named(np.compress(moved, fit.design.fixed.names)),
    )


def doubtful_errors(fit: Fit) -> Note | None:
    errors = fit.errors
    names = fit.design.fixed.names
    problem = fit.problem
    if (
        errors.replicates is not None
        and problem.groups is not None
        and has_own_dummies(problem.X, problem.groups)
    ):
        return note(
            "The bootstrap draws whole clusters, so its errors hold for terms that vary within "
            "them, but are too small for the intercept and the clusters' dummies. The default "
            "errors cover those."
        )
    doubted = [names[k] for k in errors.doubt if k in fit.design.fixed.plain_columns]
    if not doubted:
        return None
    if errors.kind == "nid":
        return note(
            "The standard error of {terms} is probably too small: it is under half of a kernel "
            "estimate, as happens when few rows lie near the quantile for each term. Use "
            "with_se('sandwich').",
            terms=named(doubted),
        )
    if problem.groups is not None:
        return note(
            "The standard error of {terms} may be too small: only a few clusters reach beyond "
            "this quantile. Use with_se('bootstrap'), or a tau nearer the median.",
            terms=named(doubted),
        )
    return note(
        "The standard error of {terms} rests on the model's assumptions, and is far larger than "
        "the clusters show. Compare with_se('bootstrap').",
        terms=named(doubted),
    )


def few_beyond(fit: Fit) -> Note | None:
    """Find an outer quantile that rests on so few rows that its interval is too short."""
    tail = min(fit.tau, 1 - fit.tau)
    beyond = tail * fit.problem.effective_rows
    if not fit.estimator.family.plain_quantiles or tail > OUTER_CENTILE or beyond >= FEW_BEYOND:
        return None
    return note(
        "Only about {beyond:.0f} rows lie beyond this quantile, so its intervals are too short: a "
        "95% one holds the truth about 80 to 88% of the time. For a reference limit use "
        "centile_chart(), which draws on all the rows.",
        beyond=measured(beyond),
    )


def _beyond_intercepts(fit: Fit) -> Array:
    """Return the standardised X, less the share of each cluster's mean that its effect takes."""
    problem = fit.problem
    X = standard_units(problem).X
    ratio = fit.icc.sum() / max(1 - fit.icc.sum(), 1e-9)
    # The likelihood weighs a row by its information, τ(1 − τ)/σ², and not by its law's variance.
    ratio *= al_variance(fit.tau) * fit.tau * (1 - fit.tau)
    taken = 1 - (1 + problem.sizes * ratio) ** -0.5
    return X - np.repeat(taken * problem.cluster_sums(X) / problem.sizes, problem.sizes, axis=1)


def few_changers(fit: Fit) -> Note | None:
    """Find a coefficient whose information lies within a few clusters, of many."""
    problem = fit.problem
    is_outer = min(fit.tau, 1 - fit.tau) < OUTER_TAU
    if not (fit.estimator.is_tilted and is_outer) or fit.se_kind == "bootstrap" or problem.crossed:
        return None
    X = _beyond_intercepts(fit)
    influence = standard_units(problem).X_map @ np.linalg.solve((X * problem.row_weights) @ X.T, X)
    information = problem.cluster_sums(influence**2)
    counts = (information @ problem.weights) ** 2 / (information**2 @ problem.weight_roots**2)
    most = min(FEW_CHANGERS, cluster_count(problem) / 4)
    resting = [k for k in fit.design.fixed.plain_columns if counts[k] < most]
    if not resting:
        return None
    names = [fit.design.fixed.names[k] for k in resting]
    return note(
        "The standard error of {terms} may be too small: it rests on about {clusters:.0f} "
        "clusters. Use method=\"joint\", or compare with_se('bootstrap').",
        terms=named(names),
        clusters=measured(counts[resting].min()),
    )


def lone_cluster(model: ModelRecord) -> Note | None:
    """Find a coefficient whose column, given the others, varies mostly in one cluster."""
    design = model.design
    problem = model.problem
    if not design.groupings or design.has_known_variance:
        return None
    k = -1 if problem.crossed else 0  # the factor whose levels the errors rest on
    grouping = design.groupings[k]
    units = standard_units(problem)
    codes = problem.factors[k].codes if problem.factors else grouping.codes
    if grouping.n_levels < 20 or has_own_dummies(problem.X, codes):  # Among few, that is usual.
        return None
    squares = level_sums(codes, (units.X_map @ units.X) ** 2)
    shares = squares.max(axis=0) / squares.sum(axis=0)
    lone = [design.fixed.names[j] for j in design.fixed.plain_columns if shares[j] > LONE_SHARE]
    if not lone:
        return None
    return note(
        "The standard error of {terms} may be too small: one {name} holds most of its "
        "information. Compare with_se('bootstrap'), or transform the variable.",
        terms=named(lone),
        name=grouping.name,
    )


def _on_a_pile(fit: Fit, ties: Ties | None) -> Note | None:
    for pile in piles_of(fit.design):
        tail = fit.tau if pile.is_floor else 1 - fit.tau
        end = fit.design.y.min() if pile.is_floor else fit.design.y.max()
        name = "floor" if pile.argument == "censor_below" else "ceiling"
        start = (
            f"{pile.share:.0%} of the values of {pile.column!r} are ties at a {name} of "
            f"{pile.value:g}"
        )
        is_large = pile.share >= LARGE_FLOOR
        if (ties and ties.value == end) or (is_large and tail <= pile.share):
            return note(
                "{start}, and this quantile rests on them, so its estimates mislead. {remedy}",
                start=start,
                remedy=pile.remedy,
            )
        if is_large and fit.estimator.joint:
            return note(
                "{start}, which no continuous law describes, so the fit is biased. {remedy}",
                start=start,
                remedy=pile.remedy,
            )
    return None
