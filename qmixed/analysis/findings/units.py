"""Findings about what acts within clusters, and what between them."""

from __future__ import annotations

import numpy as np

from qmixed.design.data.columns import Labels
from qmixed.design.expressions.dates import as_times
from qmixed.design.expressions.expression import Expression
from qmixed.design.matrices.design import Design
from qmixed.fitted.fit import Fit
from qmixed.fitted.model import ModelRecord
from qmixed.fitted.notes import Note, measured, note
from qmixed.inference.core.uncertainty import two_sided
from qmixed.inference.diagnostics.within_between import compare_within_and_between

BLEND_LEVEL = 0.02  # over all the terms that are tried
LEAST_BLEND = 0.01  # in error SDs, for an SD of the term: how far the blend is from the within
MOST_CENSORED = 0.1  # With more, the two regressions of the bounds differ even in a right model.
# A factor with this many levels, of fewer rows than this, gives each unit a dummy.
MANY_LEVELS = 20
FEW_ROWS = 20


def _is_schedule(design: Design, name: str) -> bool:
    """Tell whether a column numbers the visits: all start alike, and none is repeated.

    Its mean then differs between people only by when they left. If that depends on what was seen,
    it is the comparison within people that is biased, and the mixed model is right.
    """
    clock = design.row_sources.get("time")
    if isinstance(clock, Expression) and name in clock.columns.values():
        return True
    column = design.data[name]
    values = column.codes if isinstance(column, Labels) else as_times(name, column)
    codes = design.rows.codes[-1]
    order = np.lexsort([values, codes])
    is_first = np.diff(codes[order], prepend=-1) > 0
    repeats = ~is_first & (np.diff(values[order], prepend=np.nan) == 0)
    seen_by = np.unique(values[order][~repeats], return_counts=True)[1]
    return bool(repeats.mean() < 0.05 and seen_by.max() > 0.8 * is_first.sum())


def _follows_schedule(design: Design, column: int) -> bool:
    fixed = design.fixed
    term = next(t for t, names in fixed.term_columns().items() if fixed.names[column] in names)
    variables = {fixed.variables[k] for factors in fixed.terms[term] for k, _ in factors}
    names = {name for variable in variables for name in variable.expression.columns.values()}
    return any(_is_schedule(design, name) for name in names)


def blended_effects(fit: Fit) -> Note | None:
    design = fit.design
    problem = fit.problem
    if not design.random or fit.estimator.counts or design.has_known_variance:
        return None
    if problem.censored is not None and np.mean(problem.censored != 0) > MOST_CENSORED:
        return None
    if "within and between" not in fit.model.cache:
        fit.model.cache["within and between"] = compare_within_and_between(problem)
    if (found := fit.model.cache["within and between"]) is None:
        return None
    limit = BLEND_LEVEL / len(found.columns)
    is_clear = (two_sided(found.t, found.df) < limit) & (found.blend > LEAST_BLEND)
    for k in sorted(np.flatnonzero(is_clear), key=lambda k: -abs(found.t[k])):
        column = found.columns[k]
        if column in design.fixed.plain_columns and not _follows_schedule(design, column):
            return note(
                "The mean effect of {term} is {within:.3g} within each {name} and {between:.3g} "
                "between them, so its coefficient is a blend of the two. For the effect within, "
                'fit lqmm() with (1 | {name}) and type="fixed".',
                term=design.fixed.names[column],
                within=measured(found.within[k]),
                between=measured(found.between[k]),
                name=design.groupings[-1].name,
            )
    return None


def unit_dummies(model: ModelRecord) -> Note | None:
    design = model.design
    if not model.estimator.family.plain_quantiles:
        return None
    for variable in design.fixed.variables:
        count = len(variable.levels or ())
        if count >= MANY_LEVELS and design.n_rows < FEW_ROWS * count:
            return note(
                "{term} has {count} levels of {rows:.0f} rows on average. A dummy for each pulls "
                "the other terms' outer quantiles towards the median. Use lqmm() with "
                '(1 | {name}) and type="fixed".',
                term=variable.label,
                count=count,
                rows=design.n_rows / count,
                name=next(iter(variable.expression.columns.values())),
            )
    return None
