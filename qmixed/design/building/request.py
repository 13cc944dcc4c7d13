"""What a front end asks of the design."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from qmixed.design.data.kinds import Frame, Subset, Vector, Weights
from qmixed.design.data.scope import Constants


@dataclass(frozen=True)
class Request:
    """The arguments of a front end that bear on the design."""

    fixed: str
    data: Frame
    argument: str = "fixed"  # the formula's name in the front end
    mixed: bool = True  # False: `group` only clusters the errors
    fixed_levels: bool = False  # the clusters' levels are fixed effects
    random: str | None = None
    group: Vector | None = None
    covariance: str | None = None  # None: as the dialect implies
    covariance_by: Vector | None = None
    scale_formula: str | None = None
    weights: Weights | None = None
    weights_kind: str = "auto"
    offset: Vector | None = None
    by_row: Mapping[str, Vector | None] = field(default_factory=dict)  # see row_arguments.py
    limits: Mapping[str, Vector | None] = field(default_factory=dict)  # see response.py
    subset: Subset | None = None
    missing: str = "drop"
    contrasts: Mapping[str, Any] | None = None
    constants: Constants = field(default_factory=dict)  # read, and added to

    def names(self, argument: str) -> bool:
        """Tell whether the call gave one of the arguments that have a value for each row."""
        return self.by_row.get(argument) is not None
