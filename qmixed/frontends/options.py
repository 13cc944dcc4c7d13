"""The keyword arguments that the front ends' overloads accept, for editors and type checkers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias, TypedDict

from qmixed.design.data.kinds import Subset, Vector, Weights
from qmixed.estimators.controls import AnyControl
from qmixed.results.base import Results

StartValues: TypeAlias = Mapping[str, Any] | Results
Control: TypeAlias = Mapping[str, Any] | AnyControl


class _Shared(TypedDict, total=False):
    weights: Weights | None
    weights_kind: str
    subset: Subset | None
    missing: str
    contrasts: Mapping[str, Any] | None
    seed: int
    n_jobs: int | None
    progress: bool | None


class _Searched(_Shared, total=False):
    method: str
    start: StartValues | None
    control: Control | None


class _Limited(TypedDict, total=False):
    censor_below: Vector | None
    censor_above: Vector | None


class LqmOptions(_Searched, _Limited, total=False):
    group: Vector | None


class CountsOptions(_Shared, total=False):
    offset: Vector | None
    M: int
    zeta: float
    group: Vector | None


class _Mixed(_Searched, total=False):
    covariance: str
    scale_formula: str | None


class LqmmOptions(_Mixed, _Limited, total=False):
    time: Vector | None
    type: str
    nK: int | None
    rule: int | None


class NlmmOptions(_Mixed, total=False):
    model: str
    covariance_by: Vector | None
    known_variance: Vector | None
    correlation: str | None
    time: Vector | None
    reml: bool
