"""The threads that one fit uses."""

import multiprocessing
import time

import joblib
import numpy as np
import pytest

from qmixed import datasets, lqm
from qmixed.parallel import map_threads, thread_count


def _slow_square(k):
    time.sleep(0.002 * (k % 3))
    return k * k


def test_results_keep_their_order():
    assert map_threads(_slow_square, range(12), 2) == [k * k for k in range(12)]


def test_threads_follow_the_callers_error_state():
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        map_threads(np.log, np.zeros(4), 2)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_process_gets_threads_of_its_own():
    map_threads(_slow_square, range(12), 2)
    child = multiprocessing.get_context("fork").Process(
        target=map_threads, args=(_slow_square, range(12), 2), daemon=True
    )
    child.start()
    child.join(30)
    assert child.exitcode == 0


def test_joblibs_multiprocessing_backend():
    fit = lqm("foodexp ~ income", datasets.load_engel())
    with joblib.parallel_config(backend="multiprocessing"):
        assert fit.bootstrap(R=4, n_jobs=2).params.equals(fit.bootstrap(R=4, n_jobs=1).params)


def test_what_dask_leaves_in_the_environment_is_no_cap(monkeypatch):
    import dask
    import distributed  # noqa: F401

    monkeypatch.setattr("qmixed.parallel._USERS_CAP", "")
    monkeypatch.setattr("multiprocessing.parent_process", lambda: None)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    for name, value in dask.config.get("distributed.nanny.pre-spawn-environ").items():
        monkeypatch.setenv(name, str(value))
    assert thread_count(None) == joblib.cpu_count()
    monkeypatch.setattr("multiprocessing.parent_process", object)  # as in a worker
    assert thread_count(None) == 1
