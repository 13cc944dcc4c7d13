"""Findings about ties, and about whether the standard errors can be trusted."""

from __future__ import annotations

from functools import reduce

import numpy as np

from qmixed.analysis.estimate_tables import plain_columns
from qmixed.codes import level_sums
from qmixed.design.matrices.checks import has_own_dummies
from qmixed.estimators.independent.counts import floor_of
from qmixed.estimators.independent.linear_program import free_directions
from qmixed.estimators.likelihood.units import standard_units
from qmixed.exceptions import listed
from qmixed.fitted.fit import Fit
from qmixed.fitted.model import ModelRecord
from qmixed.inference.standard_errors.dispatch import ties_of
from qmixed.inference.standard_errors.ties import WIDENED

# With a smaller share on the floor, errors still match the bootstrap's (benchmarks/real_errors.py).
LARGE_FLOOR = 0.25
# A sandwich cannot see the error of a cluster that outweighs all the others together.
LONE_SHARE = 0.5


def _on_a_bound(fit: Fit) -> str:
    y = fit.design.y
    label = fit.design.response.label
    for name, value, tail in (("floor", y.min(), fit.tau), ("ceiling", y.max(), 1 - fit.tau)):
        count = np.count_nonzero(y == value)
        share = count / len(y)
        if count < 10 or share < LARGE_FLOOR:
            continue
        start = f"{share:.0%} of the values of {label!r} are ties at a {name} of {value:g}"
        if tail <= share:
            bound = f"above {share:.2g}" if name == "floor" else f"below {1 - share:.2g}"
            return (
                f"{start}, so for many rows this quantile is that value, and no line or variance "
                f"describes it. Estimates, errors and tests may mislead. Use a tau {bound}, or "
                "model the other values with `subset`."
            )
        if fit.estimator.joint:
            return (
                f"{start}, which no continuous error law describes, so the random effects and the "
                "quantiles may be biased. Use lqm(..., group=...), which needs no law, or for "
                "counts lqm_counts()."
            )
    return ""


def tied_responses(fit: Fit) -> str:
    if fit.estimator.counts or fit.estimator.front_end == "nlmm":
        return ""
    ties = ties_of(fit.problem, fit.settings, fit.point)
    bound = _on_a_bound(fit) if ties or fit.design.random else ""
    if bound or not ties:
        return bound
    analytic = fit.se_kind != "bootstrap" and np.isfinite(fit.cov_beta).all()
    if analytic and not fit.errors.description.endswith(WIDENED):
        return ""
    return (
        f"The fit rests on a mass of ties: {ties.share:.0%} of the rows lie exactly on it. The "
        f"quantile then moves in jumps of {ties.step:g}, so the standard errors were widened to "
        "cover one, and are rough. For finer answers spread each response over its step, by adding "
        f"uniform noise between {-ties.step / 2:g} and {ties.step / 2:g}; for counts use "
        "lqm_counts()."
    )


def zero_counts(fit: Fit) -> str:
    """Find jittered fits that reach the transform's floor, whose arbitrary depth then counts."""
    if not fit.estimator.counts:
        return ""
    problem = fit.problem
    betas = fit.estimate.record["jittered_params"]
    lowest = reduce(np.minimum, (beta[fit.point.places.beta] @ problem.X for beta in betas))
    sunk = lowest + problem.rows.offset <= np.log(floor_of(problem, fit.settings)) + 1e-6
    if not sunk.any():
        return ""
    return (
        f"{np.mean(problem.y == 0):.0%} of the counts are zero, and for {sunk.sum()} of the "
        f"{problem.n_rows} rows too few others are left to place this quantile. The estimates "
        "then depend on an arbitrary floor, and their errors can be huge. Use a tau above the "
        "share of zeros, or merge the levels whose counts are nearly all zero."
    )


def many_solutions(fit: Fit) -> str:
    if fit.estimator.front_end != "lqm" or fit.estimate.smoothing:
        return ""
    units = standard_units(fit.problem)
    free = units.X_map @ free_directions(units.X, units.y, fit.tau, fit.problem.row_weights)
    moved = np.linalg.norm(free, axis=1) > 1e-6 * np.linalg.norm(units.X_map, axis=1)
    if not moved.any():
        return ""
    return (
        "The solution is not unique: other values of "
        f"{listed(np.compress(moved, fit.design.fixed.names), 4)} "
        "fit just as well, as any value between the middle two is a median of an even count."
    )


def doubtful_errors(fit: Fit) -> str:
    errors = fit.errors
    names = fit.design.fixed.names
    problem = fit.problem
    if (
        errors.replicates is not None
        and problem.groups is not None
        and has_own_dummies(problem.X, problem.groups)
    ):
        return (
            "The bootstrap draws whole clusters, so its errors hold for terms that vary within "
            "them, but are too small for the intercept and the clusters' dummies. The default "
            "errors cover those."
        )
    doubted = [names[k] for k in errors.doubt if k in plain_columns(fit.design.fixed)]
    if not doubted:
        return ""
    if errors.kind == "nid":
        return (
            f"The standard error of {listed(doubted, 4)} is probably too small: it is under half "
            "of a kernel estimate, as happens when few rows lie near the quantile for each term. "
            "Use with_se('sandwich')."
        )
    if problem.groups is not None:
        return (
            f"The standard error of {listed(doubted, 4)} may be too small: only a few clusters "
            "reach beyond this quantile. Use with_se('bootstrap'), or a tau nearer the median."
        )
    return (
        f"The standard error of {listed(doubted, 4)} comes from the model's assumptions, and is "
        "far larger than the clusters' own variation suggests: it rests on very few clusters, or "
        "on rows whose spread is unlike the rest. Compare with_se('bootstrap')."
    )


def lone_cluster(model: ModelRecord) -> str:
    """Find a coefficient whose column, given the others, varies mostly in one cluster."""
    design = model.design
    problem = model.problem
    if not design.groupings or design.has_known_variance:
        return ""
    k = -1 if problem.crossed else 0  # the factor whose levels the errors rest on
    grouping = design.groupings[k]
    units = standard_units(problem)
    codes = problem.factors[k].codes if problem.factors else grouping.codes
    if grouping.n_levels < 20 or has_own_dummies(problem.X, codes):  # Among few, that is usual.
        return ""
    squares = level_sums(codes, (units.X_map @ units.X) ** 2)
    shares = squares.max(axis=0) / squares.sum(axis=0)
    lone = [design.fixed.names[j] for j in plain_columns(design.fixed) if shares[j] > LONE_SHARE]
    if not lone:
        return ""
    return (
        f"The standard error of {listed(lone, 4)} may be too small: one {grouping.name} holds most "
        "of the information on it. Compare with_se('bootstrap'), and transform the variable if "
        "that cluster's values are extreme."
    )
