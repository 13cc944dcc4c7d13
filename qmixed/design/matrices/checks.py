"""Checks that a design can support its model."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from qmixed.arrays import Array
from qmixed.codes import by_level, is_nested, level_sums
from qmixed.covariance import first_dependent, whiten
from qmixed.design.data.columns import Column, as_labels
from qmixed.design.limits import MAX_RANDOM_EFFECTS
from qmixed.design.matrices.design import Design, RandomPart
from qmixed.design.matrices.encoder import Encoder, Variable
from qmixed.design.matrices.grouping import Grouping
from qmixed.exceptions import DataError, ModelWarning, listed, warn


def _empty_cells(encoder: Encoder, name: str, values: Sequence[Column]) -> list[str]:
    label = next(label for label, names in encoder.term_columns().items() if name in names)
    used = sorted({k for factors in encoder.terms[label] for k, _ in factors})
    factors = [(encoder.variables[k], values[k]) for k in used if encoder.variables[k].levels]
    seen = set(zip(*(variable.codes(value).tolist() for variable, value in factors), strict=True))
    cells = product(*(enumerate(variable.levels or ()) for variable, _ in factors))
    return [
        " with ".join(
            f"{v.label}={level}" for (v, _), (_, level) in zip(factors, cell, strict=True)
        )
        for cell in cells
        if len(factors) > 1 and tuple(code for code, _ in cell) not in seen
    ]


def _require_rows(role: str, columns: Array) -> None:
    if columns.shape[1] <= len(columns):
        raise DataError(
            f"The {role} have {len(columns)} columns, and there are only {columns.shape[1]} rows. "
            "Use fewer terms, and check that no identifier or text column is among them."
        )


def _collinear(role: str, names: list[str], k: int, others: list[int]) -> DataError:
    cause = f"collinear with {listed(names[j] for j in others)}" if others else "zero in every row"
    return DataError(
        f"In the {role}, {names[k]!r} is {cause}, so it cannot be estimated. Remove one term."
    )


def require_full_rank(role: str, names: list[str], columns: Array) -> None:
    _require_rows(role, columns)
    if dependent := first_dependent(columns):
        raise _collinear(role, names, *dependent)


def without_aliases(
    role: str,
    encoder: Encoder,
    matrix: Array,
    values: Sequence[Column],
    omitted: Collection[str] = (),
) -> tuple[Encoder, Array, str]:
    """Drop the columns that empty cells make redundant, and say so; refuse other collinearity.

    A smooth term also yields the columns that earlier terms hold, such as its straight line.
    """
    every = encoder.names
    kept = [k for k, name in enumerate(every) if name not in omitted]
    aliased: list[int] = []
    cells: dict[str, None] = {}
    in_smooths = {k for smooth in encoder.smooths for k in smooth.columns}
    kept.sort(key=in_smooths.__contains__)
    if len(matrix) > 2 * matrix.shape[1]:
        _require_rows(role, matrix)
    while dependent := first_dependent(matrix[kept] if in_smooths or aliased else matrix):
        k = kept[dependent[0]]
        if k not in in_smooths:
            if not (empty := _empty_cells(encoder, every[k], values)):
                _require_rows(role, matrix[kept])
                raise _collinear(role, [every[j] for j in kept], *dependent)
            aliased.append(k)
            cells |= dict.fromkeys(empty)
        kept.remove(k)
    if len(kept) == len(every):
        _require_rows(role, matrix)
        return encoder, matrix, ""
    kept.sort()
    _require_rows(role, matrix[kept])
    encoder = encoder.only([every[k] for k in kept])
    if not aliased:
        return encoder, matrix[kept], ""
    estimable = np.eye(len(every))[aliased]
    size = np.linalg.norm(matrix[kept], axis=1)
    shares = np.linalg.lstsq(matrix[kept].T / size, matrix[aliased].T)[0].T
    estimable[:, kept] = np.where(np.abs(shares) > 1e-9, -shares, 0) / size
    note = (
        f"No row has {listed(cells)}, so {listed(every[k] for k in aliased)} cannot be estimated "
        f"and was dropped from the {role}. Predictions and contrasts for an empty cell are NaN."
    )
    return replace(encoder, estimable=estimable), matrix[kept], note


def require_constant_within(argument: str, values: Array, grouping: Grouping) -> None:
    if is_nested(grouping.codes, values):
        return
    varying = np.unique(grouping.codes[by_level(grouping.codes, values)[grouping.codes] != values])
    raise DataError(
        f"`{argument}` must be the same for all rows of a cluster, but varies within "
        f"{grouping.name} {listed(grouping.labels()[varying])}. Give each cluster one value."
    )


def check_random_slope(
    variable: Variable, value: Column, grouping: Grouping, general: bool
) -> None:
    """Refuse a many-level factor as a slope, where a second grouping factor was surely meant."""
    count = len(variable.levels or ())
    slope = variable.label
    group = grouping.name
    if count < 7:
        return
    codes = as_labels(value).codes
    inside = is_nested(codes, grouping.codes)
    outside = is_nested(grouping.codes, codes)
    if inside or outside or count > (9 if general else 20):
        nesting = f"{slope}/{group}" if outside else f"{group}/{slope}"
        raise DataError(
            f"{slope!r} has {count} levels, so as a random slope it would give each {group} "
            f"{count} random effects. For nested factors write (1 | {nesting}), and for crossed "
            f"ones (1 | {group}) + (1 | {slope})."
        )


def require_few_effects(count: int) -> None:
    if count > MAX_RANDOM_EFFECTS:
        raise DataError(
            f"The model has {count} random effects a row, and the limit is {MAX_RANDOM_EFFECTS}. "
            "Use fewer random slopes; a factor with many levels belongs after the bar, (1 | g/f)."
        )


def _warn_of_lone_slopes(design: Design, part: RandomPart) -> None:
    """A slope needs its mean among the fixed effects; a basis that nearly holds it will do."""
    lone = [
        k for k, name in enumerate(part.names) if name not in ("Intercept", *design.fixed.names)
    ]
    if not lone:
        return
    Z = part.Z[lone]
    X = design.X / np.linalg.norm(design.X, axis=1, keepdims=True)
    rest = Z - np.linalg.lstsq(X.T, Z.T)[0].T @ X
    left_over = np.mean(rest**2, axis=1)
    outside = left_over > 0.01 * Z.var(axis=1) + 1e-16 * Z.mean(axis=1) ** 2
    if not outside.any():
        return
    overlaps = first_dependent(np.vstack([X, Z[left_over > 1e-12 * Z.var(axis=1)]]))
    remedy = (
        "Put it in the fixed formula in place of the simpler term"
        if overlaps
        else "Add it to the fixed formula"
    )
    warn(
        f"The random slope {listed(part.names[k] for k in np.compress(outside, lone))} has no "
        f"fixed counterpart, so its average over clusters is forced to zero. {remedy}, unless "
        "that is what you mean.",
        ModelWarning,
    )


def has_own_dummies(X: Array, codes: Array) -> bool:
    """Tell whether the columns give every level an intercept of its own."""
    sizes = np.bincount(codes)
    if len(X) < len(sizes):
        return False
    sums = level_sums(codes, whiten(X).T @ X)
    return bool(np.allclose(np.sum(sums**2, axis=1) / len(codes), sizes))


def _refuse_clash(design: Design, part: RandomPart) -> None:
    if "Intercept" in part.names and has_own_dummies(design.X, part.grouping.codes):
        name = part.grouping.name
        raise DataError(
            f"{name!r} is both a fixed factor and a random intercept: the fixed effects already "
            f"give each {name} a level of its own, and leave nothing to vary at random. Remove one "
            f'of the two; for fixed levels write (1 | {name}) alone, with type="fixed".'
        )


def check_design(design: Design) -> None:
    if design.y.min() == design.y.max():
        raise DataError(
            f"The response {design.response.label!r} is constant: it is {design.y[0]:g} in every "
            "row used. Check the column and `subset`."
        )
    if (
        design.weights_kind == "frequency"
        and design.weights is not None
        and (design.weights % 1).any()
    ):
        raise DataError(
            f"Frequency `weights` count copies, so they must be whole numbers, but they have "
            f"{listed(np.unique(design.weights[design.weights % 1 > 0]))}. Use "
            "weights_kind='sampling'."
        )
    for grouping in design.groupings:
        if grouping.n_levels < 2:
            raise DataError(
                f"{grouping.name!r} has one cluster only, {listed(grouping.labels())}, and at "
                "least two are needed. Check the group column, or use lqm() for independent rows."
            )
    for part in design.random:
        _refuse_clash(design, part)
        _warn_of_lone_slopes(design, part)
    for first, second in product(design.random, repeat=2):
        a = first.grouping
        b = second.grouping
        alike = a.name < b.name and a.n_levels == b.n_levels and is_nested(a.codes, b.codes)
        if alike and set(first.names) & set(second.names):
            raise DataError(
                f"{a.name!r} and {b.name!r} group the rows in the same way, so their variances "
                "cannot be told apart. Keep one of them."
            )
