"""Findings about how the responses came to be seen: limits, dropout and extra visits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from qmixed.arrays import Array
from qmixed.design.data.columns import Labels
from qmixed.design.expressions.dates import as_times
from qmixed.design.matrices.censoring import LIMITS
from qmixed.design.matrices.design import Design
from qmixed.fitted.fit import Fit
from qmixed.fitted.notes import Note, joined, measured, note

LEAST_PILE = 0.045  # "about 5%", which already bends the deciles
# A pile is a value this many times as common as any other near it, among many distinct ones.
STANDS_OUT = 3
FEWEST_VALUES = 15
# The test of visits is at the 0.5% level, and a smaller move of the share below is harmless.
VISITS_Z = 2.8
LEAST_MOVE = 0.04  # in deviations √(τ(1 − τ))
# In a study with dropout, at least this share of the clusters has every planned visit.
COMPLETERS = 0.2


class Pile(NamedTuple):
    column: str
    value: float  # in the column's own units
    share: float
    argument: str  # that would take it as a limit
    is_floor: bool  # of the response, after any transform

    @property
    def remedy(self) -> str:
        exact = np.format_float_positional(self.value, trim="-")  # Rounded, it might miss the pile.
        if self.value == 0 and self.argument == "censor_below":
            return (
                "If 0 stands for a value under a detection limit, give that limit as censor_below. "
                f"If they are true zeros, use lqm() at a tau above {self.share:.2g}."
            )
        return (
            "If that marks a detection limit, give the limit, as in "
            f"{self.argument}={exact}. A true bound, such as a true zero, needs lqm() at a "
            "tau clear of it."
        )


def piles_of(design: Design) -> list[Pile]:
    """Find piles at the ends of an otherwise continuous response."""
    names = list(design.response.columns.values())
    column = design.data[names[0]] if len(set(names)) == 1 else design.y
    if isinstance(column, Labels) or column.dtype.kind not in "fiu":
        return []
    piles = []
    for argument, sign in (("censor_below", 1), ("censor_above", -1)):
        at_end = column == (column.min() if sign > 0 else column.max())
        count = int(at_end.sum())
        if count < 4 or np.isnan(design.rows.exact_y[at_end]).any():
            continue
        share = float(np.average(at_end, weights=design.copies))
        if share < LEAST_PILE:
            continue
        counts = np.unique(column, return_counts=True)[1][::sign]
        if len(counts) >= FEWEST_VALUES and count >= STANDS_OUT * counts[1:6].max():
            is_floor = design.y[at_end][0] < design.y[~at_end][0]
            label = design.response.label if column is design.y else names[0]
            piles.append(Pile(label, float(column[at_end][0]), share, argument, bool(is_floor)))
    return piles


def piled_up(fit: Fit) -> Note | None:
    if not fit.estimator.family.measured_quantiles:
        return None
    template = (
        "{share:.0%} of {column!r} piles up at {value:g}, which can fake a difference between "
        "quantiles. {remedy}"
    )
    return joined(
        [
            note(template, share=measured(p.share), column=p.column, value=p.value, remedy=p.remedy)
            for p in piles_of(fit.design)
        ]
    )


def beyond_limit(fit: Fit) -> Note | None:
    if fit.problem.censored is None:
        return None
    rows = fit.problem.rows
    fitted = fit.point.beta @ rows.X
    if np.average(rows.within_limits(fitted) != fitted, weights=rows.weights) <= 0.5:
        return None
    if fit.estimator.joint:
        return note(
            "The quantile lies mostly beyond the detection limit, so it rests on the fitted law."
        )
    return note(
        "The quantile lies mostly beyond the detection limit, so it rests on the other rows, "
        "and its errors are rough. Prefer a tau further from the limit."
    )


def unknown_limits(fit: Fit) -> Note | None:
    """Find limits that were given for the censored rows alone, where Powell's fit needs them all.

    A measured row whose quantile lies beyond its limit would otherwise pull the fit towards itself.
    """
    if fit.problem.censored is None or fit.estimator.joint:
        return None
    rows = fit.problem.rows
    fitted = fit.point.beta @ rows.X
    for argument, side in LIMITS.items():
        limits = getattr(rows, argument)
        if limits is None or np.isfinite(limits[rows.censored == 0]).any():
            continue
        if (side * (fitted - limits) > 0).any():
            return note(
                "`{argument}` gives a limit for the censored rows only, which biases lqm(). "
                "Fill in the limit that each measured row had too, or use the joint fit of "
                "lqmm().",
                argument=argument,
            )
    return None


def _looks_like_dropout(design: Design, codes: Array, sizes: Array) -> bool:
    """Tell whether the short records are the beginnings of the long ones, along some covariate."""
    if np.mean(sizes >= 0.9 * sizes.max()) < COMPLETERS:
        return False
    for name in design.fixed.columns:
        column = design.data[name]
        values = column.codes if isinstance(column, Labels) else as_times(name, column)
        by_cluster = pd.Series(values).groupby(codes)
        ends = by_cluster.max() - by_cluster.min()
        if np.ptp(ends) > 0 and by_cluster.max().corr(pd.Series(sizes)) > 0.8:
            return True
    return False


def informative_visits(fit: Fit) -> Note | None:
    """Test whether clusters with more rows lie higher or lower than the others."""
    design = fit.design
    if not fit.estimator.family.plain_quantiles or design.clusters is None:
        return None
    codes = design.clusters.codes
    sizes = np.bincount(codes)
    if len(sizes) < 20 or np.ptp(sizes) == 0:
        return None
    rows = design.rows
    fitted = fit.point.beta @ rows.X + rows.offset
    signs = (rows.y < fitted) + 0.5 * (rows.y == fitted) - fit.tau
    means = np.bincount(codes, signs * (rows.within_limits(fitted) == fitted)) / sizes
    terms = (sizes / sizes.mean() - 1) * (means - means.mean())
    z = terms.sum() / np.linalg.norm(terms)
    if not (
        abs(z) > VISITS_Z and abs(terms.mean()) > LEAST_MOVE * np.sqrt(fit.tau * (1 - fit.tau))
    ):
        return None
    name = design.clusters.name
    if _looks_like_dropout(design, codes, sizes):
        return note(
            "Each {name} with {side} values tends to drop out early, and lqm() describes only "
            "the rows that were seen. For everybody who began use quantile_effects(..., "
            'group="{name}", '
            "time=...), and for a typical {name} lqmm(..., time=...).",
            name=name,
            side="high" if z > 0 else "low",
        )
    if (
        rows.weights is not None
        and np.bincount(codes, rows.weights).std() < 0.5 * sizes.std() * rows.weights.mean()
    ):
        return None
    return note(
        "Each {name} with {side} values tends to have more rows, and so counts more. To count "
        'each once, give weights of 1 / rows, or use lqmm(..., method="joint").',
        name=name,
        side="low" if z > 0 else "high",
    )
