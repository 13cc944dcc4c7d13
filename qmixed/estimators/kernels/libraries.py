"""Numba pipelines that optimise a kernel's code once, where Numba would at every level of calls.

Numba optimises each function and makes machine code of it, and then does both again inside every
caller. This module leans on Numba's private names; `kernels.jit` does without it if they are gone.
"""

from __future__ import annotations

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _KernelLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: object) -> None:
        """Leave single functions alone: the whole module is optimised once it is linked."""


class _NoEngine:
    def set_env(self, name: str, environment: object) -> None:
        """There is no machine code to which Python objects could be attached."""


class _HelperLibrary(_KernelLibrary):
    """Code that is only ever linked into a kernel."""

    @property
    def codegen(self) -> _NoEngine:
        return _NoEngine()

    def _optimize_final_module(self) -> None:
        """Leave that to the kernel."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class KernelPipeline(Compiler):
    library_type = _KernelLibrary

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library_type(self.state.targetctx.codegen(), function.__name__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class HelperPipeline(KernelPipeline):
    library_type = _HelperLibrary
