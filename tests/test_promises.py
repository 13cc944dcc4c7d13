"""What programs rely on, and what libraries do not promise."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import clustered, in_streaks
from threadpoolctl import threadpool_info, threadpool_limits

from qmixed import QmixedError, datasets, load, lqm, lqmm
from qmixed.blas import serial_blas

DATA = clustered()


def test_tests_at_several_quantiles_are_a_dict_that_prints_as_a_table():
    tests = lqm("y ~ x", DATA, tau=[0.2, 0.8]).wald_test("x = 1")
    assert isinstance(tests, dict)
    assert list(json.loads(json.dumps(tests, default=str))) == ["0.2", "0.8"]
    assert "tau" in repr(tests)
    assert tests.get(0.5, default=1) == tests.pop(0.5, default=1) == 1
    assert "label" in repr(tests | {"label": "mine"})


def test_saving_keeps_a_files_mode_and_writes_through_a_link(tmp_path):
    private, link = tmp_path / "private", tmp_path / "link"
    lqm("y ~ x", DATA, tau=0.2).save(private)
    private.chmod(0o600)
    link.symlink_to(private)
    lqm("y ~ x", DATA, tau=0.8).save(link)
    assert link.is_symlink() and load(private).tau == 0.8
    assert private.stat().st_mode & 0o777 == 0o600
    assert sorted(os.listdir(tmp_path)) == ["link", "private"]
    with pytest.raises((QmixedError, OSError), match="absent/fit'"):
        load(link).save(tmp_path / "absent" / "fit")


@pytest.mark.slow
def test_a_large_fit_outlives_the_main_thread():
    script = """
import threading, numpy as np, qmixed
g = np.arange(200_000) // 4
data = {"g": g, "y": np.random.default_rng(0).normal(size=len(g)) + g % 3}
def fit():
    threading.main_thread().join()
    print(qmixed.lqmm("y ~ (1 | g)", data, n_jobs=2, progress=False).nobs)
threading.Thread(target=fit).start()
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "200000"


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_overlapping_fits_give_the_users_blas_limit_back():
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        with serial_blas:
            assert blas_threads() == {1}
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(lambda tau: lqm("y ~ x", DATA, tau=tau), np.linspace(0.2, 0.8, 12)))
        assert blas_threads() == before


def test_hypotheses_with_brackets_on_both_sides_and_writable_results():
    fit = lqm("y ~ x + b", DATA)
    test = fit.t_test("(x - b) = (Intercept - x)")
    np.testing.assert_allclose(test.tvalue, fit.t_test("2 * x - b - Intercept = 0").tvalue)
    assert test.pvalue.flags.writeable and test.tvalue.flags.writeable


@pytest.mark.parametrize("unit", ["s", "ns"])
def test_time_spans_in_at_keep_their_unit(unit):
    data = DATA.assign(wait=pd.to_timedelta(DATA.k, "D"))
    fit = lqm("y ~ f * as.numeric(wait)", data)
    waits = np.array([2], "timedelta64[D]").astype(f"timedelta64[{unit}]")
    expected = lqm("y ~ f * k", data).contrasts("f", at={"k": [2]}).pairwise.estimate
    np.testing.assert_allclose(fit.contrasts("f", at={"wait": waits}).pairwise.estimate, expected)


def test_polars_keeps_the_hour_that_autumn_repeats():
    data = in_streaks(people=40)
    start = pd.Timestamp("2022-10-29 21:00", tz="UTC")
    data["when"] = (start + pd.to_timedelta(data.t, "h")).dt.tz_convert("Europe/Paris")
    fit = lqmm("y ~ x + (1 | g)", pl.from_pandas(data), time="when")
    assert fit.llf == pytest.approx(lqmm("y ~ x + (1 | g)", data, time="t").llf, abs=1e-3)


def test_a_plot_reads_small_integers_and_ids_as_a_forecast_does():
    sleep = datasets.load_sleepstudy().assign(Days=lambda d: (13 * d.Days).astype("int8"))
    fit = lqmm("Reaction ~ Days + (1 | Subject)", sleep, method="joint")
    later = pd.DataFrame({"Subject": [309.0], "Days": [125], "Reaction": [300.0]})
    axes = fit.plot_forecast(309, history=later, until=200).axes[0]
    assert axes.lines[0].get_xdata().max() == 200
    assert len(axes.collections[-1].get_offsets()) == 11
