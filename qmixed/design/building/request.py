"""What a front end asks of the design."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Request:
    """The arguments of a front end that bear on the design."""

    fixed: Any
    data: Any
    argument: str = "fixed"  # the formula's name in the front end
    mixed: bool = True  # False: `group` only clusters the errors
    random: Any = None
    group: Any = None
    covariance: str | None = None  # None: as the dialect implies
    covariance_by: Any = None
    scale_formula: Any = None
    weights: Any = None
    weights_kind: str = "auto"
    offset: Any = None
    known_variance: Any = None
    time: Any = None
    subset: Any = None
    missing: str = "drop"
    contrasts: Any = None
