"""The caller's variables, from which a formula may take functions and constants."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import KeysView, ValuesView
from copy import deepcopy
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from qmixed.exceptions import user_frame

_ANONYMOUS = ("<listcomp>", "<dictcomp>", "<setcomp>", "<genexpr>", "<lambda>")


ABSENT = object()
# What each variable of a formula took from the scope, by the variable's text and then by name.
Constants: TypeAlias = dict[str, dict[str, Any]]
ANY_VARIABLE = ""  # the key of constants whose variable is not known


def squeezed(text: str) -> str:
    return "".join(text.split())


class Scope:
    """What an earlier fit has ``taken`` comes before the caller's present variables."""

    def __init__(self, taken: Constants) -> None:
        self.taken = taken
        frame = user_frame()[0]
        module = frame.f_globals
        namespaces = [dict(frame.f_locals)]
        # A comprehension or a lambda has a frame of its own, without its surroundings' variables.
        while frame.f_code.co_name in _ANONYMOUS and frame.f_back:
            frame = frame.f_back
            namespaces.append(dict(frame.f_locals))
        self.variables = ChainMap(*namespaces, module)

    def keep(self, text: str, name: str, value: Any) -> None:
        self.taken.setdefault(squeezed(text), {})[name] = value

    def find(self, text: str, dotted: str) -> Any:
        """Return what a name means in the variable with that text."""
        for key in (squeezed(text), ANY_VARIABLE):
            if dotted in self.taken.get(key, {}):
                return self.taken[key][dotted]
        first, *attributes = dotted.split(".")
        variable = self.variables.get(first, ABSENT)
        return reduce(lambda owner, name: getattr(owner, name, ABSENT), attributes, variable)


# These mean what the formula's own functions mean, or are ones that it must replace, because only
# ours remember what they learnt from the fitted rows.
_LIBRARIES = {"builtins", "formulaic", "math", "numpy", "pandas", "patsy", "scipy", "statistics"}
_LIBRARIES |= {"sksurv"}  # Its Surv makes an array, which a formula has no use for.


def is_users(function: Any) -> bool:
    """Tell whether a function of the same name as one of ours is the one that is meant."""
    library = str(getattr(function, "__module__", "")).split(".")[0]
    return callable(function) and not isinstance(function, np.ufunc) and library not in _LIBRARIES


def snapshot(value: Any) -> Any:
    """Return a copy that later changes cannot reach, as plain data if it is that."""
    if isinstance(value, set | frozenset | range | KeysView | ValuesView):
        return sorted(value, key=str) if isinstance(value, set | frozenset) else list(value)
    if isinstance(value, np.dtype) or (isinstance(value, type) and issubclass(value, np.generic)):
        return np.dtype(value).name
    try:
        return deepcopy(value)
    except Exception:  # It holds a file, a module or the like.
        return value
