"""Codings of a categorical, from R's names, formulaic's and patsy's objects, or a matrix."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import contrasts as codings

from qmixed.arrays import Array
from qmixed.design.data.columns import meaning
from qmixed.exceptions import ArgumentError, listed, suggest


@dataclass(frozen=True)
class Treatment:
    """A reference level by name, or as in R by its ``position`` from 1."""

    reference: Hashable = None
    position: int | str | None = None
    count: Hashable = (
        None  # contr.treatment(3): R's number of levels if it is that, else the reference
    )

    def on(self, levels: list[Hashable]) -> codings.TreatmentContrasts:
        if self.position is not None and not isinstance(self.position, str):
            if self.position not in range(1, len(levels) + 1):
                raise ValueError(f"`base` counts the levels from 1 to {len(levels)}.")
            return codings.TreatmentContrasts(levels[int(self.position) - 1])
        given = (self.position, self.reference, None if self.count == len(levels) else self.count)
        level = next((choice for choice in given if choice is not None), None)
        return codings.TreatmentContrasts() if level is None else codings.TreatmentContrasts(level)


@dataclass(frozen=True)
class FirstColumns:
    contrast: Any
    count: int


@dataclass(frozen=True)
class SumOmitting:
    level: Any


def _r_treatment(
    n: Hashable = None, base: int | str | None = None, reference: Hashable = None
) -> Treatment:
    if n is None:
        return Treatment(reference if base is None else base)
    return Treatment(position=base, count=n)


def _sized(kind: type[codings.Contrasts]) -> Callable[..., codings.Contrasts]:
    """R's codings take the number of levels first, which is known here."""

    def make(*arguments: Any, n: int | None = None, **options: Any) -> codings.Contrasts:
        counted = (
            bool(arguments)
            and isinstance(arguments[0], Real)
            and not isinstance(arguments[0], bool)
        )
        return kind(*arguments[counted:], **options)

    return make


NAMED: dict[str, Callable[..., Any]] = {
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


def _by_name(name: str) -> Callable[..., Any]:
    known = {key.removeprefix("contr.").lower(): make for key, make in NAMED.items()}
    key = name.removeprefix("contr.").lower()
    if key not in known:
        raise ValueError(f"{name!r} is not among {listed(known)}.{suggest(key, known)}")
    return known[key]


def _of_formulaic(
    contrast: codings.Contrasts, levels: list[Hashable]
) -> tuple[pd.DataFrame, list[str]]:
    base = getattr(contrast, "base", None)
    if isinstance(base, int) and base not in levels:  # patsy takes a position too
        contrast = codings.TreatmentContrasts(levels[base])
    elif isinstance(base, str) and base in (texts := list(map(meaning, levels))):
        if base not in levels:  # They are bytes.
            contrast = codings.TreatmentContrasts(levels[texts.index(base)])
    elif isinstance(base, str):
        raise ValueError(f"the reference {base!r} is not a level.{suggest(base, levels)}")
    matrix = contrast.get_coding_matrix(levels)
    layout = contrast.get_factor_format(levels)
    return matrix, [layout.format(name="", field=field) for field in matrix.columns]


def _resolve(contrast: Any, levels: list[Hashable]) -> tuple[Array, list[str] | None]:
    if isinstance(contrast, str):
        contrast = _by_name(contrast)
    if callable(contrast):
        contrast = contrast()
    if isinstance(contrast, FirstColumns):
        matrix, suffixes = _resolve(contrast.contrast or "treatment", levels)
        return np.array(matrix)[:, : contrast.count], suffixes and suffixes[: contrast.count]
    if isinstance(contrast, SumOmitting):
        is_level = contrast.level in levels
        omitted = levels.index(contrast.level) if is_level else contrast.level % len(levels)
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
    if isinstance(contrast, codings.Contrasts):
        return _of_formulaic(contrast, levels)
    return contrast, None


def coding(name: str, contrast: Any, levels: list[Hashable]) -> tuple[Array | None, list[str]]:
    """Return the reduced-rank coding (levels, columns) and the suffixes of its columns.

    None stands for the default: an indicator of each level but the first.
    """
    if contrast is None:
        return None, [f"[T.{level}]" for level in levels[1:]]
    try:
        given, suffixes = _resolve(contrast, levels)
        matrix = np.array(given, dtype=float).reshape(len(given), -1)
        if len(matrix) != len(levels):
            raise ValueError(f"its matrix needs one row for each level, and has {len(matrix)}.")
    except Exception as error:  # patsy raises its own kind
        raise ArgumentError(
            f"The contrasts of {name!r}, whose levels are {listed(levels)}, cannot be used: {error}"
        ) from error
    return matrix, suffixes or [f"[{k + 1}]" for k in range(matrix.shape[1])]
