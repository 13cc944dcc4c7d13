"""Codings of a categorical, from R's names, formulaic's and patsy's objects, or a matrix."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from formulaic.transforms import contrasts as codings

from qmixed.arrays import Array
from qmixed.exceptions import ArgumentError, listed, suggest


def _treatment(reference: Any = None, base: Any = None) -> codings.TreatmentContrasts:
    level = base if reference is None else reference
    return codings.TreatmentContrasts() if level is None else codings.TreatmentContrasts(level)


NAMED: dict[str, Any] = {
    "contr.treatment": _treatment,
    "contr.sum": codings.SumContrasts,
    "contr.helmert": codings.HelmertContrasts,
    "contr.poly": codings.PolyContrasts,
    "contr.SAS": codings.SASContrasts,
    "contr.diff": codings.DiffContrasts,
    "Treatment": _treatment,
    "Sum": codings.SumContrasts,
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
        contrast = _treatment(levels[base])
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
