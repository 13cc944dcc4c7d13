"""Codings of a categorical, from R's names, formulaic's and patsy's objects, or a matrix."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from formulaic.transforms import contrasts as codings

from qmixed.arrays import Array
from qmixed.exceptions import ArgumentError, listed, suggest


@dataclass(frozen=True)
class Treatment:
    """A reference level by name, or as in R by its ``position`` from 1."""

    reference: Any = None
    position: Any = None
    count: Any = None  # contr.treatment(3): R's number of levels if it is that, else the reference

    def on(self, levels: list[Any]) -> codings.TreatmentContrasts:
        if self.position is not None and not isinstance(self.position, str):
            if self.position not in range(1, len(levels) + 1):
                raise ValueError(f"`base` counts the levels from 1 to {len(levels)}.")
            return codings.TreatmentContrasts(levels[int(self.position) - 1])
        given = (self.position, self.reference, None if self.count == len(levels) else self.count)
        level = next((own for own in given if own is not None), None)
        return codings.TreatmentContrasts() if level is None else codings.TreatmentContrasts(level)


@dataclass(frozen=True)
class FirstColumns:
    contrast: Any
    count: int


@dataclass(frozen=True)
class SumOmitting:
    level: Any


def _r_treatment(n: Any = None, base: Any = None, reference: Any = None) -> Treatment:
    if n is None:
        return Treatment(reference if base is None else base)
    return Treatment(position=base, count=n)


def _sized(kind: Any) -> Callable[..., Any]:
    """R's codings take the number of levels first, which is known here."""

    def make(*arguments: Any, n: Any = None, **options: Any) -> Any:
        counted = (
            bool(arguments)
            and isinstance(arguments[0], Real)
            and not isinstance(arguments[0], bool)
        )
        return kind(*arguments[counted:], **options)

    return make


NAMED: dict[str, Any] = {
    "contr.treatment": _r_treatment,
    "contr.sum": _sized(codings.SumContrasts),
    "contr.helmert": _sized(codings.HelmertContrasts),
    "contr.poly": _sized(codings.PolyContrasts),
    "contr.SAS": _sized(codings.SASContrasts),
    "contr.diff": codings.DiffContrasts,
    "Treatment": lambda reference=None, base=None: Treatment(
        base if reference is None else reference
    ),
    "Sum": lambda omit=None: codings.SumContrasts() if omit is None else SumOmitting(omit),
    "Helmert": codings.HelmertContrasts,
    "Poly": codings.PolyContrasts,
    "Diff": codings.DiffContrasts,
}


def _resolve(contrast: Any, levels: list[Any]) -> tuple[Any, list[str] | None]:
    if isinstance(contrast, str):
        known = {name.removeprefix("contr.").lower(): make for name, make in NAMED.items()}
        key = contrast.removeprefix("contr.").lower()
        if key not in known:
            raise ValueError(f"{contrast!r} is not among {listed(known)}.{suggest(key, known)}")
        contrast = known[key]
    if callable(contrast):
        contrast = contrast()
    if isinstance(contrast, FirstColumns):
        matrix, suffixes = _resolve(contrast.contrast or "treatment", levels)
        return np.array(matrix)[:, : contrast.count], suffixes and suffixes[: contrast.count]
    if isinstance(contrast, SumOmitting):
        omitted = (
            levels.index(contrast.level)
            if contrast.level in levels
            else contrast.level % len(levels)
        )
        matrix = np.insert(np.eye(len(levels) - 1), omitted, -1, axis=0)
        return matrix, [f"[S.{level}]" for k, level in enumerate(levels) if k != omitted]
    if isinstance(contrast, Treatment):
        contrast = contrast.on(levels)
    if hasattr(contrast, "code_without_intercept"):
        contrast = contrast.code_without_intercept(levels)
    if hasattr(contrast, "column_suffixes"):
        return contrast.matrix, list(contrast.column_suffixes)
    if isinstance(contrast, Mapping):
        return np.array(list(contrast.values())).T, [f"[{name}]" for name in contrast]
    if not isinstance(contrast, codings.Contrasts):
        return contrast, None
    base = getattr(contrast, "base", None)
    if isinstance(base, int) and base not in levels:  # patsy takes a position too
        contrast = codings.TreatmentContrasts(levels[base])
    elif isinstance(base, str) and base not in levels:
        raise ValueError(f"the reference {base!r} is not a level.{suggest(base, levels)}")
    matrix, layout = contrast.get_coding_matrix(levels), contrast.get_factor_format(levels)
    return matrix, [layout.format(name="", field=field) for field in matrix.columns]


def coding(name: str, contrast: Any, levels: list[Any]) -> tuple[Array | None, list[str]]:
    """Return the reduced-rank coding (levels, columns) and the suffixes of its columns.

    None stands for the default: an indicator of each level but the first.
    """
    if contrast is None:
        return None, [f"[T.{level}]" for level in levels[1:]]
    try:
        found, suffixes = _resolve(contrast, levels)
        matrix = np.array(found, dtype=float).reshape(len(found), -1)
        if len(matrix) != len(levels):
            raise ValueError(f"its matrix needs one row for each level, and has {len(matrix)}.")
    except Exception as error:  # patsy raises its own kind
        raise ArgumentError(
            f"The contrasts of {name!r}, whose levels are {listed(levels)}, cannot be used: {error}"
        ) from error
    return matrix, suffixes or [f"[{k + 1}]" for k in range(matrix.shape[1])]
