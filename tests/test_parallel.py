"""The threads that one fit uses."""

import multiprocessing
import time

import numpy as np
import pytest

from qmixed.parallel import map_threads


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
