"""The keyword arguments that the front ends' overloads accept, for editors and type checkers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, TypedDict

from qmixed.arrays import Array

Taus: TypeAlias = Sequence[float] | Array


class _Shared(TypedDict, total=False):
    weights: Any
    weights_kind: str
    subset: Any
    missing: str
    contrasts: Mapping[str, Any] | None
    seed: int
    n_jobs: int | None
    progress: bool | None


class _Searched(_Shared, total=False):
    method: str
    start: Any
    control: Any


class LqmOptions(_Searched, total=False):
    group: Any


class CountsOptions(_Shared, total=False):
    offset: Any
    M: int
    zeta: float
    group: Any


class _Mixed(_Searched, total=False):
    covariance: str
    scale_formula: str | None


class LqmmOptions(_Mixed, total=False):
    type: str
    nK: int | None
    rule: int | None


class NlmmOptions(_Mixed, total=False):
    model: str
    covariance_by: Any
    known_variance: Any
    correlation: str | None
    time: Any
    reml: bool
