"""Hold BLAS to one thread while any fit runs.

Threaded BLAS sums in an order that depends on the thread count, and would compete with our own
threads. Depending on the library, a limit holds for one thread or for the whole process. It is
only ever set by threadpoolctl's context manager, entered and left in one thread.
"""

from __future__ import annotations

import threading
from contextlib import ContextDecorator, ExitStack, suppress
from functools import cache
from typing import Any


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  SciPy brings its own BLAS, which must be found too
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _is_unlimited() -> bool:
    return any(library.num_threads != 1 for library in _controller().lib_controllers)


def _one_thread() -> ExitStack:
    """Enter a limit, unless one holds. Ours would put it back after its owner lifted it."""
    stack = ExitStack()
    if _is_unlimited():
        stack.enter_context(_controller().limit(limits=1))
    return stack


class _Keeper(threading.Thread):
    """Keeps a limit for the fits that relied on one whose own fit has ended."""

    def __init__(self) -> None:
        super().__init__(name="qmixed-blas", daemon=True)
        self._is_holding = threading.Event()
        self._is_released = threading.Event()
        self.start()
        self._is_holding.wait()

    def run(self) -> None:
        with ExitStack() as stack:
            try:
                stack.enter_context(_one_thread())
            finally:
                self._is_holding.set()
            self._is_released.wait()

    def release(self) -> None:
        self._is_released.set()
        self.join()


class _OfThread(threading.local):
    depth = 0
    limit: ExitStack


class _SerialBlas(ContextDecorator):
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._thread = _OfThread()
        self._users = 0  # threads inside
        self._keeper: _Keeper | None = None

    def __enter__(self) -> None:
        if not self._thread.depth:
            with self._lock:
                self._thread.limit = _one_thread()
                self._users += 1
        self._thread.depth += 1

    def __exit__(self, *error: object) -> None:
        self._thread.depth -= 1
        if self._thread.depth:
            return
        with self._lock:
            self._users -= 1
            self._thread.limit.close()
            if self._keeper and (not self._users or _is_unlimited()):
                self._keeper.release()
                self._keeper = None
            if self._users and not self._keeper and _is_unlimited():
                with suppress(RuntimeError):  # No thread can start while Python shuts down.
                    self._keeper = _Keeper()


serial_blas = _SerialBlas()
