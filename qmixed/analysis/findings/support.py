"""Findings about whether the data can support the model, made before it is fitted."""

from __future__ import annotations

from qmixed.analysis.tables import plain_columns
from qmixed.exceptions import listed
from qmixed.fitted.model import ModelRecord


def few_clusters(model: ModelRecord) -> str:
    problem, groupings = model.problem, model.design.groupings
    # A crossed factor does not carry the standard errors alone, and studies bring their own.
    fewest = 0 if problem.known_sd is not None else 5 if problem.crossed else 8
    if not groupings or groupings[0].n_levels >= fewest:
        return ""
    return (
        f"{groupings[0].name!r} has only {groupings[0].n_levels} clusters. That is too few to "
        "estimate their variance well, and standard errors are rough. Consider the group as a "
        "fixed effect."
    )


def thin_tails(model: ModelRecord) -> str:
    fixed = model.design.fixed
    # A smooth term adapts to the rows that there are, so it counts as little more than a line.
    rows, needed = model.design.n_rows, max(len(plain_columns(fixed)) + 2 * len(fixed.smooths), 3)
    thin = [tau for tau in model.taus if rows * min(tau, 1 - tau) < needed]
    if not thin or model.estimator.front_end == "nlmm":
        return ""
    return (
        f"At tau = {listed(thin)}, fewer than {needed} of the {rows} rows are expected beyond the "
        "quantile. That is too few for reliable estimates; use fewer terms, or a tau nearer 0.5."
    )


def single_rows(model: ModelRecord) -> str:
    design = model.design
    if not design.random or design.known_variance is not None:
        return ""
    if (leaves := design.random[-1].grouping).n_levels < design.n_rows:
        return ""
    return (
        f"Each level of {leaves.name!r} has one row only, so its random effects can be told from "
        "the errors by their assumed shape alone. Check the group column; for independent rows use "
        "lqm()."
    )
