"""Checks that a design can support its model."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np

from qmixed.arrays import Array
from qmixed.codes import by_level, is_nested
from qmixed.covariance import upper_factor
from qmixed.design.columns import Column, as_labels
from qmixed.design.design import Design, RandomPart
from qmixed.design.encoder import Encoder, Variable
from qmixed.design.grouping import Grouping
from qmixed.design.limits import MAX_RANDOM_EFFECTS
from qmixed.exceptions import DataError, ModelWarning, listed, warn


def first_dependent(columns: Array) -> tuple[int, list[int]] | None:
    """Return the first column that earlier ones determine, and those it depends on."""
    gram = columns @ columns.T
    size = np.sqrt(gram.diagonal())
    if not size.all():
        return int(np.argmin(size)), []
    if len(size) < 2 or np.linalg.eigvalsh(gram / size / size[:, None])[0] > 1e-8:
        return None
    R = upper_factor((columns / size[:, None]).T)
    lost = np.flatnonzero(np.abs(R.diagonal()) < 1e-10)
    if len(lost) == 0 and len(R) == len(size):
        return None
    k = int(lost[0]) if len(lost) else len(R)
    return k, np.flatnonzero(np.abs(np.linalg.solve(R[:k, :k], R[:k, k])) > 1e-7).tolist()


def independent_columns(columns: Array) -> list[int]:
    """Return the columns that earlier ones do not determine."""
    kept = list(range(len(columns)))
    while found := first_dependent(columns[kept]):
        del kept[found[0]]
    return kept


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


def require_full_rank(
    role: str, names: list[str], columns: Array, encoder: Encoder | None = None,
    values: Sequence[Column] = (),
) -> None:  # fmt: skip
    if columns.shape[1] <= len(columns):
        raise DataError(
            f"The {role} have {len(columns)} columns, and there are only {columns.shape[1]} rows. "
            "Use fewer terms, and check that no identifier or text column is among them."
        )
    if (found := first_dependent(columns)) is None:
        return
    name, others = names[found[0]], [names[k] for k in found[1]]
    if encoder and (cells := _empty_cells(encoder, name, values)):
        raise DataError(
            f"In the {role}, {name!r} cannot be estimated, because no row has {listed(cells)}. "
            "Remove the interaction, merge levels, or use interaction(a, b) as one factor."
        )
    cause = f"collinear with {listed(others)}" if others else "zero in every row"
    raise DataError(
        f"In the {role}, {name!r} is {cause}, so it cannot be estimated. Remove one term."
    )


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
    count, slope, group = len(variable.levels or ()), variable.label, grouping.name
    if count < 7:
        return
    codes = as_labels(value).codes
    inside, outside = is_nested(codes, grouping.codes), is_nested(grouping.codes, codes)
    if inside or outside or count > (9 if general else 20):
        nesting = f"{slope}/{group}" if outside else f"{group}/{slope}"
        raise DataError(
            f"{slope!r} has {count} levels, so as a random slope it would give each {group} "
            f"{count} "
            f"random effects. For nested factors write (1 | {nesting}), and for crossed ones "
            f"(1 | {group}) + (1 | {slope})."
        )


def require_few_effects(count: int) -> None:
    if count > MAX_RANDOM_EFFECTS:
        raise DataError(
            f"The model has {count} random effects a row, and the limit is {MAX_RANDOM_EFFECTS}. "
            "Use fewer random slopes; a factor with many levels belongs after the bar, (1 | g/f)."
        )


def _warn_of_lone_slopes(design: Design, part: RandomPart) -> None:
    for name, z in zip(part.names, part.Z, strict=True):
        if name == "Intercept" or name in design.fixed.names:
            continue
        if first_dependent(np.vstack([design.X, z])) is None:
            warn(
                f"The random slope {name!r} has no fixed counterpart, so its average over clusters "
                "is forced to zero. Add it to the fixed formula, unless that is what you mean.",
                ModelWarning,
            )


def check_design(design: Design) -> None:
    if design.y.min() == design.y.max():
        raise DataError(
            f"The response {design.response.label!r} is constant: it is {design.y[0]:g} in every "
            "row used. Check the column and `subset`."
        )
    for grouping in design.groupings:
        if grouping.n_levels < 2:
            raise DataError(
                f"{grouping.name!r} has one cluster only, {listed(grouping.labels())}, and at "
                "least two are needed. Check the group column, or use lqm() for independent rows."
            )
    for part in design.random:
        _warn_of_lone_slopes(design, part)
    for first, second in product(design.random, repeat=2):
        a, b = first.grouping, second.grouping
        alike = a.name < b.name and a.n_levels == b.n_levels and is_nested(a.codes, b.codes)
        if alike and set(first.names) & set(second.names):
            raise DataError(
                f"{a.name!r} and {b.name!r} group the rows in the same way, so their variances "
                "cannot be told apart. Keep one of them."
            )
