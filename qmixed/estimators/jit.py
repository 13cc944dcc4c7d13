"""How kernels are compiled. Only kernel modules import this, and they are imported on first use."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numba
from numba import extending
from numba.core import event

# No reassociation by default: it would undo the forms that avoid cancellation.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Callable[..., Any], **changes: Any) -> Any:
    """Compile a function that Python calls, cached on disk where a folder is writable."""
    options = {**_OPTIONS, "no_cfunc_wrapper": True, **changes}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def summing_kernel(function: Callable[..., Any]) -> Any:
    """Compile a kernel whose sums may be reordered, so that they vectorise."""
    return kernel(function, fastmath={"contract", "reassoc", "nsz"})


def helper(function: Callable[..., Any], **changes: Any) -> Any:
    """Compile a function that only kernels call; leaving out its wrappers shortens compiling."""
    options = {**_OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, **changes}
    return numba.njit(**options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper that must be inlined for its caller's loop to use vector instructions."""
    return helper(function, forceinline=True)


def intrinsic(function: Callable[..., Any]) -> Any:
    """Declare a function that writes its own LLVM instructions."""
    return extending.intrinsic(function)


class _Announcer(event.Listener):
    said = False

    def on_start(self, compiling: Any) -> None:
        module = getattr(compiling.data["dispatcher"], "__module__", "")
        if not self.said and str(module).startswith("qmixed."):
            self.said = True
            print(
                "qmixed: compiling numerical kernels. This takes a few seconds, and the result "
                "is cached for later runs.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
