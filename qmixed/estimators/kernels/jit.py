"""How kernels are compiled. Only kernel modules import this, and they are imported on first use."""

from __future__ import annotations

import gc
import hashlib
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numba
from llvmlite import ir
from numba import extending
from numba.core import cgutils, event
from numba.core.base import BaseContext
from numba.core.typing import Signature

Function = TypeVar("Function", bound=Callable[..., Any])

# No reassociation by default: it would undo the forms that avoid cancellation. Without reference
# counting (_nrt) code cannot allocate, but compiles sooner and takes slices for free. Numba's
# rewrites serve expressions on whole arrays, which no kernel has.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
    "no_rewrites": True,
}


# What an intrinsic returns: its signature, and the function that writes its instructions.
Lowering: TypeAlias = tuple[Signature, Callable[..., ir.Value]]


def _fingerprint() -> str:
    """Hash the source of every compiled function, and so of all that a kernel can call."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    digest = hashlib.sha256(b"".join(text for text in sources if b"kernels.jit" in text))
    return digest.hexdigest()[:10]


_FINGERPRINT = _fingerprint()


def kernel(function: Function, **changes: bool | set[str]) -> Function:
    """Compile a function that Python calls, cached on disk where a folder is writable."""
    # Numba watches only the kernel's own file, but it names the cache after the function.
    function.__qualname__ += f"_{_FINGERPRINT}"
    options: dict[str, Any] = {**_OPTIONS, **changes}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Numba found no folder that it can write to.
        _Announcer.is_cached = False
        return numba.njit(**options)(function)


def allocating_kernel(function: Function) -> Function:
    """Compile a kernel that makes arrays of its own."""
    return kernel(function, _nrt=True)


def summing_kernel(function: Function) -> Function:
    """Compile an allocating kernel whose sums may be reordered, so that they vectorise."""
    return kernel(function, _nrt=True, fastmath={"contract", "reassoc", "nsz"})


def helper(function: Function, **changes: bool | set[str]) -> Function:
    """Compile a function that only kernels call; leaving out its wrapper shortens compiling."""
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True, **changes}
    return numba.njit(**options)(function)


def pruned(function: Function) -> Function:
    """Compile a helper without the branches that an argument of None rules out."""
    return helper(function, no_rewrites=False)


def inlined(function: Function) -> Function:
    """Compile a helper that must be inlined for its caller's loop to use vector instructions."""
    return helper(function, forceinline=True)


def intrinsic(plain: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Declare a function that writes its own LLVM instructions.

    ``plain`` does the same in Python, for runs under NUMBA_DISABLE_JIT.
    """
    disabled = getattr(numba.config, "DISABLE_JIT", False)
    return lambda function: plain if disabled else extending.intrinsic(function)


@intrinsic(lambda: None)
def stay_out_of_line(context: BaseContext) -> Lowering:
    """Keep the calling function from being inlined, and so optimised again, wherever it is used."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return numba.types.none(), generate


@intrinsic(lambda values, start: values[start:])
def onward(context: BaseContext, values: numba.types.Type, start: numba.types.Type) -> Lowering:
    """Return ``values[start:]`` for a start inside a vector, without a slice's costly checks."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        view, skipped = arguments
        model = context.data_model_manager[values]
        old = {name: model.get(builder, view, name) for name in ("data", "shape", "strides")}
        offset = builder.mul(skipped, builder.extract_value(old["strides"], 0))
        length = builder.sub(builder.extract_value(old["shape"], 0), skipped)
        view = model.set(builder, view, cgutils.pointer_add(builder, old["data"], offset), "data")
        view = model.set(builder, view, builder.insert_value(old["shape"], length, 0), "shape")
        view = model.set(builder, view, length, "nitems")
        if context.enable_nrt:
            context.nrt.incref(builder, values, view)
        return view

    return values(values, numba.types.intp), generate


def _is_ours(compiling: event.Event) -> bool:
    return str(getattr(compiling.data["dispatcher"], "__module__", "")).startswith("qmixed.")


class _Announcer(event.Listener):
    said = False
    is_cached = True

    def on_start(self, compiling: event.Event) -> None:
        if not self.said and _is_ours(compiling):
            self.said = True
            outcome = "and the result is cached for later runs."
            if not self.is_cached:
                outcome = (
                    "in every run, because no cache folder can be written. To keep the result, set "
                    "NUMBA_CACHE_DIR to a folder that can."
                )
            message = f"qmixed: compiling numerical kernels. This takes a few seconds, {outcome}"
            print(message, file=sys.stderr, flush=True)

    def on_end(self, compiling: event.Event) -> None:
        pass


class _CollectorPause(event.Listener):
    """Hold off the garbage collector, whose repeated passes over Numba's objects free little."""

    paused_by: Any = None  # Compilations nest, but Numba's lock keeps them to one thread.

    def on_start(self, compiling: event.Event) -> None:
        if gc.isenabled() and _is_ours(compiling):
            self.paused_by = compiling.data
            gc.disable()

    def on_end(self, compiling: event.Event) -> None:
        if compiling.data is self.paused_by:
            self.paused_by = None
            gc.enable()


event.register("numba:compile", _Announcer())
event.register("numba:compile", _CollectorPause())
