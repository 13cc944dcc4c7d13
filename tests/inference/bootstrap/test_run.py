"""The block bootstrap, on one core, on several and on a Dask cluster."""

import os
import signal
import subprocess
import sys
import threading
import time

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import clustered, record
from threadpoolctl import threadpool_info

from qmixed import ConvergenceWarning, datasets, lqm, lqm_counts, lqmm, nlmm
from qmixed.blas import serial_blas
from qmixed.inference.bootstrap.resampling import resampled_weights
from qmixed.parallel import map_tasks, thread_count

pytestmark = pytest.mark.filterwarnings("ignore:.*Quadrature ended")

DATA = clustered()


@pytest.fixture(scope="module")
def fits():
    return lqmm("y ~ x + (x | g)", data=DATA, tau=[0.3, 0.7])


def test_a_replicate_is_the_fit_to_resampled_clusters(fits):
    counts = resampled_weights(record(fits.model).problem, 4, 1).astype(int)
    drawn = np.repeat(np.arange(30), counts)
    data = pd.concat([DATA[DATA.g == g].assign(g=k) for k, g in enumerate(drawn)])
    boots, expected = (
        fits.bootstrap(R=3, seed=4),
        lqmm("y ~ x + (x | g)", data=data, tau=[0.3, 0.7]),
    )
    for tau in fits.tau:
        np.testing.assert_allclose(boots[tau].params.loc[1], expected[tau].params, atol=1e-5)
        np.testing.assert_allclose(
            boots[tau].cov_re.loc[1], expected[tau].cov_re.to_numpy().ravel()[[0, 1, 3]], atol=1e-4
        )
        assert boots.scale.loc[1, tau] == pytest.approx(expected[tau].scale, abs=1e-5)


def test_intervals(fits):
    fit = fits[0.3]
    boot = fit.bootstrap(R=40, seed=2)
    np.testing.assert_allclose(
        boot.conf_int(0.2).upper, fit.params + stats.t.ppf(0.9, 39) * boot.params.std()
    )
    assert boot.conf_int(0.2, "percentile", "scale").lower.item() == boot.scale.quantile(0.1)
    assert boot.conf_int(which="random").lower["var(x)"] >= 0
    assert fit.with_se("bootstrap", R=40, seed=2).conf_int().equals(boot.results.conf_int())
    new = {"x": [2.0]}
    lines = boot.params @ [1, 2]
    assert boot.predict_interval(new).se.item() == pytest.approx(lines.std())
    assert boot.predict_interval(new, kind="percentile").upper.item() == pytest.approx(
        lines.quantile(0.975)
    )
    assert fit.se_kind == "sandwich" and "40 replicates (seed 2)" in str(fit.summary(R=40, seed=2))


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        *(
            lambda m=m: lqmm("y ~ x + (1 | g)", data=DATA, method=m)
            for m in ("exact", "gs", "df", "saem", "mcem")
        ),
        lambda: nlmm(
            "y ~ x + (1 | g)", data=DATA, model="LN", correlation="ar1", scale_formula="x"
        ),
        lambda: nlmm("y ~ x + (1 | g)", data=DATA.assign(h=DATA.g % 2), covariance_by="h"),
        lambda: lqm("y ~ x", DATA, weights="k", weights_kind="frequency"),
        lambda: lqm_counts("y ~ lbase", datasets.load_epil(), M=5),
    ],
)
def test_every_estimator(make):
    boot = make().bootstrap(R=4)
    assert boot.n_failed == 0 and boot.bse.between(1e-3, 1).all()
    assert np.isfinite(boot.conf_int(which="all")).all().all()


def test_quadrature_bootstraps_by_default():
    fits = lqmm("y ~ x + (1 | g)", data=DATA, nK=7, tau=[0.3, 0.7])
    assert "errors" not in repr(fits) and fits.se_kind == "bootstrap"
    assert fits.bse.equals(fits.bootstrap(R=50).bse)
    assert np.isfinite(fits.with_se("sandwich").bse).all().all()


def test_failures_are_counted_in_one_warning():
    fits = lqmm("y ~ x + I(g == 0) + (1 | g)", data=DATA, tau=[0.3, 0.7])
    lost = sum(resampled_weights(record(fits.model).problem, 0, k)[0] == 0 for k in range(20))
    with pytest.warns(ConvergenceWarning, match=f"{2 * lost} of 40.*rank-deficient") as caught:
        boots = fits.bootstrap(R=20)
    assert len(caught) == 1 and boots.n_failed.tolist() == [lost, lost]
    assert len(boots[0.3].params) == 20 - lost


@pytest.mark.slow
def test_workers_do_not_change_the_numbers(fits):
    assert fits.bootstrap(R=8, n_jobs=2).params.equals(fits.bootstrap(R=8).params)
    assert lqmm("y ~ x + (x | g)", data=DATA, tau=[0.3, 0.7], n_jobs=2).params.equals(fits.params)


def test_workers_do_not_oversubscribe():
    threads = joblib.Parallel(n_jobs=joblib.cpu_count() + 1)(
        joblib.delayed(thread_count)(None) for _ in range(3)
    )
    assert threads == [1, 1, 1]
    before = threadpool_info()
    with serial_blas:
        assert {
            pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"
        } == {1}
    assert threadpool_info()[: len(before)] == before


def test_progress_bar(fits, capsys):
    fits.bootstrap(R=3, progress=False)
    assert "Bootstrap" not in capsys.readouterr().err
    fits.bootstrap(R=3, progress=True)
    assert "6/6" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_it(n_jobs):
    script = (
        "import qmixed, signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "qmixed.lqmm('y ~ time + (time | id)', data=qmixed.datasets.load_rats())"
        f".bootstrap(R=100_000, n_jobs={n_jobs}, progress=True)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as process:
        try:
            assert any(b"Bootstrap" in chunk for chunk in iter(lambda: process.stderr.read1(), b""))
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=30)[1]
        finally:
            process.kill()


@pytest.fixture
def client():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as connected:
        yield connected


@pytest.mark.slow
def test_dask_gives_the_same_numbers_when_a_worker_dies(fits, client):
    expected, pids, killed = fits.bootstrap(R=150).params, client.run(os.getpid), []

    def kill_the_holder_of_the_data():
        for _ in range(1200):
            holders = [who for key, who in client.who_has().items() if "unchanged" in str(key)]
            done = client.run(lambda dask_worker: dask_worker.state.executed_count)
            if holders and holders[-1] and sum(done.values()) > 15:
                os.kill(pids[holders[-1][0]], signal.SIGKILL)
                return killed.append(time.monotonic())
            time.sleep(0.02)

    with joblib.parallel_config(backend="dask"):
        assert lqmm("y ~ x + (x | g)", data=DATA, tau=[0.3, 0.7]).params.equals(fits.params)
        assert fits.bootstrap(R=2, n_jobs=1).params.equals(expected.head(2))
        killer = threading.Thread(target=kill_the_holder_of_the_data)
        killer.start()
        replicates = fits.bootstrap(R=150).params
    finished = time.monotonic()
    killer.join()
    assert killed[0] < finished and replicates.equals(expected)


@pytest.mark.slow
def test_dask_sends_the_data_once_to_each_worker(client):
    client.amm.stop()  # The scheduler's memory manager may drop a copy between two tasks.

    def identity_of_copy(shared, task):
        time.sleep(0.02)
        sys.__dict__.setdefault("copies", []).append(shared)  # so that no address is reused
        return os.getpid(), id(shared)

    with joblib.parallel_config(backend="dask"):
        seen = set(
            map_tasks(identity_of_copy, {"rows": np.arange(1000)}, range(60), None, lambda: None)
        )
    assert len(seen) == len({pid for pid, _ in seen})
