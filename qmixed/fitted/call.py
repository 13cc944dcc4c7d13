"""The call that made a model, kept so that ``update`` can make it again with changes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextvars import ContextVar
from copy import copy
from dataclasses import dataclass, field
from functools import cache
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd

from qmixed.design.data.scope import Constants, squeezed
from qmixed.design.expressions.expression import UserFunction

# The front ends enter themselves, since nothing here may import them.
FRONT_ENDS: dict[str, Callable[..., Any]] = {}
# The constants of the fit that ``update`` is repeating, since the front ends take no such argument.
INHERITED: ContextVar[Constants | None] = ContextVar("inherited", default=None)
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
    constants: Constants = field(default_factory=dict)  # filled in while the design is built

    @classmethod
    def of(cls, front_end: str, values: Mapping[str, Any]) -> Call:
        arguments = {
            name: _as_it_is_now(values[name])
            for name, default in defaults_of(front_end).items()
            if values[name] is not default and name not in _NOT_REPEATED
        }
        return cls(arguments, constants=INHERITED.get() or {})

    def storable(self) -> tuple[dict[str, Any], tuple[str, ...], Constants]:
        """Leave out the frame, and all else that may tell of rows or columns that were not used."""
        kept = {
            name: value
            for name, value in self.arguments.items()
            if _is_plain(value)
            and name not in ("data", "subset")
            and not (name == "weights" and isinstance(value, dict))
        }
        withheld = (*self.withheld, *(name for name in self.arguments if name not in kept))
        texts = [squeezed(value) for value in kept.values() if isinstance(value, str)]
        # A dict's keys may be people, so it is named and not stored, as a function is.
        constants = {
            variable: {
                name: UserFunction(name, None) if isinstance(value, dict) else value
                for name, value in values.items()
            }
            for variable, values in self.constants.items()
            if any(variable in text for text in texts)
        }
        return kept, withheld, constants

    def __reduce__(self) -> tuple[Any, ...]:
        return Call, self.storable()
