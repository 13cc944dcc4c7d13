"""Threads, joblib and progress bars."""

from __future__ import annotations

import multiprocessing
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import cache
from typing import TypeVar

import numpy as np

T = TypeVar("T")
Item = TypeVar("Item")
Shared = TypeVar("Shared")
QUIET_SECONDS = 2.0


def _dask_left_its_cap() -> bool:
    """Starting a Dask cluster writes its workers' limits into the client's environment for good."""
    if "distributed" not in sys.modules or multiprocessing.parent_process() is not None:
        return False
    marks = sys.modules["dask"].config.get("distributed.nanny.pre-spawn-environ", {})
    return all(os.environ.get(name) == str(value) for name, value in marks.items())


_USERS_CAP = "" if _dask_left_its_cap() else os.environ.get("OMP_NUM_THREADS", "")


def thread_count(n_jobs: int | None) -> int:
    """Return the threads that one fit may use; joblib and Dask workers cap them by environment."""
    try:
        import joblib
    except RuntimeError:  # The main thread has ended, and no pool can start.
        return 1
    cores = joblib.cpu_count()
    if n_jobs is not None:
        return min(n_jobs, cores) if n_jobs > 0 else max(cores + 1 + n_jobs, 1)
    caps = (
        os.environ.get("NUMBA_NUM_THREADS", ""),
        _USERS_CAP if _dask_left_its_cap() else os.environ.get("OMP_NUM_THREADS", ""),
    )
    return min([cores, *(int(cap) for cap in caps if cap.isdigit() and int(cap) > 0)])


@cache
def _thread_pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keep threads between calls, as new ones start slowly; a forked process needs its own."""
    return ThreadPoolExecutor(threads, thread_name_prefix="qmixed")


def map_threads(function: Callable[[Item], T], items: Sequence[Item], threads: int) -> list[T]:
    """Return ``function(item)`` for each item, in order, under the caller's NumPy error state."""
    if threads == 1:
        return [function(item) for item in items]
    state = np.geterr()

    def run(item: Item) -> T:
        with np.errstate(**state):
            return function(item)

    pool = _thread_pool(threads, os.getpid())
    futures: list[Future[T]] = []
    try:
        # Python closes every pool when the main thread ends. Other threads then work alone.
        with suppress(RuntimeError):
            futures.extend(pool.submit(run, item) for item in items)
        rest = [function(item) for item in items[len(futures) :]]
        wait(futures)
        return [future.result() for future in futures] + rest
    finally:
        wait([future for future in futures if not future.cancel()])  # Ctrl-C drops the queue


@contextmanager
def progress_bar(
    label: str, total: int | None, progress: bool | None, stride: int = 1
) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each step. By default only long runs show the bar."""
    began = 0.0
    done = 0
    bar = None

    def step() -> None:
        nonlocal began, done, bar
        if not done:  # Time runs from the first step, so that compiling does not count.
            began = time.monotonic()
        done += stride
        if bar is not None:
            bar.update(stride)
        elif progress or (progress is None and time.monotonic() - began > QUIET_SECONDS):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "IProgress not found")  # text works there too
                from tqdm.auto import tqdm
            bar = tqdm(desc=label, total=total, initial=done, leave=bool(progress))

    try:
        yield step
    finally:
        if bar is not None:
            bar.close()


def _unchanged(value: T) -> T:
    return value


def spreads_work(n_jobs: int | None) -> bool:
    """Tell whether joblib, as configured now, would use more than one worker."""
    import joblib

    return joblib.effective_n_jobs(n_jobs) > 1


def map_tasks(
    function: Callable[[Shared, Item], T],
    shared: Shared,
    tasks: Sequence[Item],
    n_jobs: int | None,
    step: Callable[[], None],
) -> list[T]:
    """Return ``function(shared, task)`` for each task, in order, through joblib."""
    import joblib

    results = []
    if not spreads_work(n_jobs):
        for task in tasks:
            results.append(function(shared, task))
            step()
        return results
    backend = joblib.parallel.get_active_backend()[0]
    client = getattr(backend, "client", None)
    if client is not None:
        # Each Dask worker fetches a task's result once. Unlike scattered data, the scheduler
        # can make it again when the worker that held it dies.
        shared = client.submit(_unchanged, shared, pure=False)
    calls = (joblib.delayed(function)(shared, task) for task in tasks)
    for result in joblib.Parallel(
        n_jobs=n_jobs, return_as="generator" if backend.supports_return_generator else "list"
    )(calls):
        results.append(result)
        step()
    return results
