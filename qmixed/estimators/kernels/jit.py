"""How kernels are compiled. Only kernel modules import this, and they are imported on first use."""

from __future__ import annotations

import gc
import hashlib
import os
import pkgutil
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numba
from numba import extending
from numba.core import event

if TYPE_CHECKING:
    from llvmlite import ir
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

Function = TypeVar("Function", bound=Callable[..., Any])
# What an intrinsic returns: its signature, and the function that writes its instructions.
Lowering: TypeAlias = "tuple[Signature, Callable[..., ir.Value]]"

# Some of what follows is private to Numba. Each part gains at least a tenth, in compiling or in
# running (benchmarks/kernels.py). It gives way to plain code if Numba lacks it, or if it is named
# in this variable.
_PLAIN = os.environ.get("QMIXED_PLAIN_KERNELS", "")


def _is_usable(name: str, *needs: str) -> bool:
    try:
        for path in needs:
            pkgutil.resolve_name(path)
    except (ImportError, AttributeError):
        return False
    return not {name, "all"} & set(_PLAIN.split(","))


def _options(**changes: bool | set[str]) -> dict[str, Any]:
    """No reassociation by default: it would undo the forms that avoid cancellation.

    Without reference counting (_nrt) code cannot allocate, but compiles sooner and takes slices for
    free.
    """
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
    private = {"_nrt", "forceinline"}
    return {
        name: value
        for name, value in (options | changes).items()
        if name not in private or _is_usable(name, f"numba.core.cpu:CPUTargetOptions.{name}")
    }


def _lean(is_helper: bool) -> dict[str, Any]:
    """Return the options that make only the machine code that will run. See `libraries.py`."""
    wrappers = ["no_cfunc_wrapper", "no_cpython_wrapper"]
    methods = ["_optimize_functions", "_optimize_final_module", "_finalize_final_module", "codegen"]
    if not _is_usable(
        "libraries",
        "numba.core.compiler:Compiler.compile_extra",
        *(f"numba.core.cpu:CPUTargetOptions.{name}" for name in wrappers),
        *(f"numba.core.codegen:JITCodeLibrary.{name}" for name in methods),
    ):
        return {}
    from qmixed.estimators.kernels.libraries import HelperPipeline, KernelPipeline

    return {
        "pipeline_class": HelperPipeline if is_helper else KernelPipeline,
        "no_cfunc_wrapper": True,
        "no_cpython_wrapper": is_helper,
    }


def _fingerprint() -> str:
    """Hash the source of every compiled function, and so of all that a kernel can call."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    digest = hashlib.sha256(b"".join(text for text in sources if b"kernels.jit" in text))
    digest.update(_PLAIN.encode())
    return digest.hexdigest()[:10]


_FINGERPRINT = _fingerprint()


def kernel(function: Function, **changes: bool | set[str]) -> Function:
    """Compile a function that Python calls, cached on disk where a folder is writable."""
    # Numba watches only the kernel's own file, but it names the cache after the function.
    function.__qualname__ += f"_{_FINGERPRINT}"
    options = _options(**changes) | _lean(is_helper=False)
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
    """Compile a function that only kernels may call."""
    return numba.njit(**_options(**changes), **_lean(is_helper=True))(function)


def allocating_helper(function: Function) -> Function:
    """Compile a helper that makes arrays of its own."""
    return helper(function, _nrt=True)


def as_helper(compiled: Function) -> Function:
    """Return a kernel for other kernels to call, so that it is not also compiled on its own."""
    return helper(getattr(compiled, "py_func", compiled))


def inlined(function: Function) -> Function:
    """Compile a helper that must be inlined for its caller's loop to use vector instructions."""
    return helper(function, forceinline=True)


def intrinsic(plain: Callable[..., Any], *needs: str) -> Callable[[Callable[..., Any]], Any]:
    """Declare a function that writes its own LLVM instructions, with the names that it needs.

    ``plain`` does the same in Python that Numba can compile.
    """

    def declare(function: Callable[..., Any]) -> Any:
        is_compiled = not getattr(numba.config, "DISABLE_JIT", False)
        if is_compiled and _is_usable(function.__name__.strip("_"), *needs):
            return extending.intrinsic(function)
        return numba.njit(inline="always")(plain)

    return declare


@intrinsic(lambda: None, "numba.core.base:BaseContext.get_dummy_value")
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


@intrinsic(
    lambda values, start: values[start:],
    "numba.core.cgutils:pointer_add",
    "numba.core.datamodel.models:StructModel.set",
)
def onward(context: BaseContext, values: numba.types.Type, start: numba.types.Type) -> Lowering:
    """Return ``values[start:]`` for a start inside a vector, without a slice's costly checks."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        from numba.core import cgutils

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
