"""Fixed effects: a level for each unit, which leaves only what varies within one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qmixed.arrays import Array
from qmixed.codes import level_means
from qmixed.covariance import independent_columns
from qmixed.design.building.workspace import Workspace
from qmixed.design.data.columns import as_labels
from qmixed.design.matrices.design import Design
from qmixed.design.syntax.formula import NEEDS_BRACKETS, Bar, Parts, expand_terms
from qmixed.exceptions import DataError, FormulaError, ModelWarning, listed, warn

FIXED_CALL = "lqmm('y ~ x | id', data=df)"
# Less variation within units than this share of a column's size is rounding.
ROUNDING = 1e-7


def _count_levels(workspace: Workspace, term: tuple[str, ...]) -> int:
    workspace.need_terms((term,))
    codes = [as_labels(workspace.group_column(text)).codes for text in term]
    return len(np.unique(codes[0] if len(codes) == 1 else np.column_stack(codes), axis=0))


def with_units(workspace: Workspace, parts: Parts) -> tuple[Parts, list[str]]:
    """Read ``| id + year``. The factor with most levels is the unit, and the others are terms."""
    if not workspace.request.fixed_levels:
        raise FormulaError(
            f"Factors after a bar are fixed effects, which {FIXED_CALL} fits. {NEEDS_BRACKETS}"
        )
    factors = [term for term in expand_terms(parts.absorbed.replace("^", ":")) if term]
    if parts.bars or not factors:
        raise FormulaError(
            "After the bar, name the fixed factors, as in 'y ~ x | id + year'. Random terms "
            "cannot stand beside them."
        )
    unit = max(factors, key=lambda term: _count_levels(workspace, term))
    others = [
        ":".join(text if text.startswith(("factor(", "C(")) else f"factor({text})" for text in term)
        for term in factors
        if term != unit
    ]
    fixed = " + ".join([parts.fixed, *others])
    return replace(parts, fixed=fixed, bars=(Bar("1", ":".join(unit), False),)), others


def within_parts(X: Array, codes: Array) -> Array:
    """Return the columns less their units' means. What only rounding leaves is zero."""
    within = X - level_means(codes, X)[:, codes]
    varies = np.linalg.norm(within, axis=1) > ROUNDING * np.linalg.norm(X, axis=1)
    return within * varies[:, None]


def _dropped_note(constant: list[str], collinear: list[str], unit: str) -> str:
    causes = []
    if constant:
        causes.append(f"{listed(constant)} never varies within {unit}")
    if collinear:
        causes.append(f"within {unit}, {listed(collinear)} is collinear with the other terms")
    words = f"Dropped what the fixed effects absorb: {'; '.join(causes)}."
    if collinear:
        words += " The terms that are left take up its effect."
    return words


def within_units(design: Design, absorbed: list[str]) -> Design:
    """Drop the columns that the units' levels absorb, and mark the terms that are not shown."""
    fixed = design.fixed
    grouping = design.groupings[0]
    written = {term.replace("`", "") for term in absorbed}
    fixed = replace(fixed, absorbed=[t for t in fixed.terms if t.replace("`", "") in written])
    within = within_parts(design.X, grouping.codes)
    hidden = fixed.absorbed_columns
    in_smooths = {k for smooth in fixed.smooths for k in smooth.columns}
    # A term that the absorbed factors determine is the one to go, since it would be read.
    order = sorted(range(1, len(within)), key=lambda k: (k not in hidden, k in in_smooths))
    varying = [k for k in order if within[k].any()]
    kept = sorted([0, *(varying[k] for k in independent_columns(within[varying]))])
    if len(kept) == 1:
        raise DataError(
            f"No term varies within {grouping.name}, so fixed effects leave nothing to estimate. "
            'Add one that does, or use type="normal".'
        )
    if len(design.y) - grouping.n_levels < len(kept):
        raise DataError(
            f"The fixed effects and {len(kept) - 1} terms use up all {len(design.y)} rows. Use "
            "fewer terms."
        )
    constant = [fixed.names[k] for k in order if k not in varying and k not in hidden]
    collinear = [fixed.names[k] for k in varying if k not in {*kept, *hidden, *in_smooths}]
    notes = []
    if constant or collinear:
        notes.append(_dropped_note(constant, collinear, grouping.name))
        warn(notes[0], ModelWarning)
    return replace(
        design,
        fixed=fixed.only([fixed.names[k] for k in kept]),
        rows=replace(design.rows, X=design.X[kept]),
        notes=design.notes + notes,
    )
