"""The call that made a model, kept so that ``update`` can make it again with changes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass
from functools import cache
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd

# The front ends enter themselves, since nothing here may import them.
FRONT_ENDS: dict[str, Callable[..., Any]] = {}
_NOT_REPEATED = ("fit", "start", "tau")


@cache
def defaults_of(front_end: str) -> dict[str, Any]:
    return {
        name: parameter.default
        for name, parameter in signature(FRONT_ENDS[front_end]).parameters.items()
    }


def _is_plain(value: Any) -> bool:
    if isinstance(value, dict):
        return all(isinstance(key, str) and _is_plain(item) for key, item in value.items())
    return value is None or type(value) in (str, bool, int, float)


def _as_it_is_now(value: Any) -> Any:
    """Return a copy that the caller's later changes do not reach."""
    if isinstance(value, pd.DataFrame):  # From pandas 3 a shallow copy does that, at no cost.
        return value.copy(deep=pd.__version__ < "3")
    if isinstance(value, dict):
        return {key: _as_it_is_now(item) for key, item in value.items()}
    return (
        copy(value)
        if isinstance(value, np.ndarray | list | pd.Series) or hasattr(value, "clone")
        else value
    )


@dataclass(frozen=True, eq=False)
class Call:
    arguments: dict[str, Any]  # those that were given
    withheld: tuple[str, ...] = ()  # those that a file or a pickle left out

    @classmethod
    def of(cls, front_end: str, values: Mapping[str, Any]) -> Call:
        return cls(
            {
                name: _as_it_is_now(values[name])
                for name, default in defaults_of(front_end).items()
                if values[name] is not default and name not in _NOT_REPEATED
            }
        )

    def storable(self) -> tuple[dict[str, Any], tuple[str, ...]]:
        """Leave out the frame, and all else that may tell of rows or columns that were not used."""
        kept = {
            name: value
            for name, value in self.arguments.items()
            if _is_plain(value)
            and name not in ("data", "subset")
            and not (name == "weights" and isinstance(value, dict))
        }
        return kept, (*self.withheld, *(name for name in self.arguments if name not in kept))

    def __reduce__(self) -> tuple[Any, ...]:
        return Call, self.storable()
