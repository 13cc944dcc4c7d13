"""Whole calls, formula included, beside GPBoost, statsmodels and our own quadrature.

python benchmarks/speed.py [reference] [large] [multilevel] [real_crossed] [joint] [threads]
                           [others] [startup]

Without arguments it runs them all. It needs the ``bench`` extra, and Linux for ``large``.
R's lme4 joins in where it is installed.
"""

import contextlib
import io
import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import formulaic
import gpboost
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from common import (
    clustered,
    crossed,
    nested,
    real_models,
    reference_fits,
    run_sections,
    show,
    timed,
)
from scipy import stats

from qmixed import datasets, lqm, lqmm


def with_errors(fit):
    _ = fit.bse
    return fit


def fit_gpboost(fixed, groups, data, tau, slope=None):
    """Return β, the variances and σ."""
    y, X = formulaic.model_matrix(fixed, data, output="numpy")
    codes = np.column_stack([pd.factorize(data[name])[0] for name in groups])
    slopes = {}
    if slope:
        slopes = {
            "group_rand_coef_data": data[[slope]].to_numpy(float),
            "ind_effect_group_rand_coef": [1],
        }
    with contextlib.redirect_stdout(io.StringIO()):
        model = gpboost.GPModel(
            "asymmetric_laplace", codes, likelihood_additional_param=tau, **slopes
        )
        model.fit(y=np.asarray(y, float).ravel(), X=np.asarray(X, float))
    parts = (model.get_coef(), model.get_cov_pars(), model.get_aux_pars())
    return [np.atleast_2d(part)[0] for part in parts]


def reference():
    rows, against = [], []
    for case, data in reference_fits():
        model = {key: case[key] for key in ("fixed", "random", "group", "tau", "covariance")}
        fixed, random, group, tau, _ = model.values()
        slope = None if random == "~ 1" else random[2:]
        ours, fit = timed(lambda: lqmm(**model, data=data), 15)
        errors = timed(lambda: with_errors(lqmm(**model, data=data)), 15)[0]
        boost, point = timed(lambda: fit_gpboost(fixed, [group], data, tau, slope), 3)
        mean = timed(lambda: smf.mixedlm(fixed, data, groups=group, re_formula=random).fit(), 3)[0]
        grid, searched = timed(lambda: lqmm(**model, data=data, method="gs"), 3)
        gaps = [fit.model.loglike(*point) - fit.llf, searched.true_llf - fit.llf]
        ratios = [boost / ours, mean / errors, grid / ours]
        rows.append(
            [case["data"][:-4], tau, 1e3 * ours, 1e3 * errors, *ratios, f"{fit.llf:.2f}", *gaps]
        )
        against += [] if slope else [[boost / ours, boost / errors]]
    headers = [
        "Data",
        "τ",
        "ms",
        "ms with SE",
        "GPBoost ×",
        "MixedLM ×",
        "gs ×",
        "llf",
        "GPBoost Δ",
        "gs Δ",
    ]
    show("Reference fits", rows, headers)
    print("Random intercepts, GPBoost over qmixed without and with SE:")
    print("  geometric mean", stats.gmean(against).round(1), "least", np.min(against, 0).round(1))


def _peak_gib():
    """Read Linux's own record, since ``getrusage`` inherits the parent's peak."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**20


def _alone(method, clusters, rows, slope):
    """Run in a fresh process, so that the peak memory is this fit's own."""
    options = {"tau": 0.25} if method == "qmixed" else {"tau": [0.1, 0.5, 0.9], "method": method}

    def call(data):
        formula = f"y ~ x + b + ({'x' if slope else 1} || g)"
        return with_errors(lqmm(formula, data=data, progress=False, **options))

    timed(lambda: call(clustered(0, 50, 5)), 0)
    data = clustered(0, clusters, rows, slope_sd=float(slope))
    return timed(lambda: call(data), 2 * (len(data) < 10**7))[0], _peak_gib()


def _in_process(*arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_alone, *arguments).result()


def large():
    sizes = [(10**4, 10), (10**5, 10), (10**6, 10), (1000, 1000)]
    rows = [
        [
            f"{clusters * size:,}",
            f"{clusters:,}",
            "slope" if slope else "intercept",
            *_in_process("qmixed", clusters, size, slope),
        ]
        for slope, (clusters, size) in product((False, True), sizes)
    ]
    show("Simulated data", rows, ["Rows", "Clusters", "Random", "s", "GiB"])


def multilevel():
    rows = []
    for schools in (500, 5000):
        data = nested(0, schools, 20, 10)
        for effects in ("1", "x"):
            single, both = (
                timed(
                    lambda: lqmm(
                        f"y ~ x + ({effects} | {g})",
                        data=data,
                        tau=0.25,
                        method="ep",
                        progress=False,
                    ),
                    2,
                )[0]
                for g in ("pupil", "school/pupil")
            )
            rows.append([f"{len(data):,}", effects, single, both, both / single])
    show("Nested", rows, ["Rows", "Effects", "One factor (s)", "Nested (s)", "×"])
    data, rows = crossed(0, 2000, 200, 50_000), []
    for tau in (0.1, 0.5):
        ours, fit = timed(
            lambda: with_errors(lqmm("y ~ x + (1 | a) + (1 | b)", data=data, tau=tau)), 2
        )
        boost, (beta, variances, scale) = timed(
            lambda: fit_gpboost("y ~ x", ["a", "b"], data, tau), 0
        )
        gap = fit.model.loglike(beta, dict(zip("ab", variances, strict=True)), scale) - fit.llf
        rows.append([tau, ours, boost, boost / ours, gap])
    show("Crossed, 50,000 rows", rows, ["τ", "qmixed with SE (s)", "GPBoost (s)", "×", "GPBoost Δ"])


def _lmer_seconds(formula, data):
    script = (
        "library(lme4); library(splines); d <- read.csv(file('stdin')); "
        f"cat(system.time(summary(lmer({formula}, d)))[3])"
    )
    try:
        output = subprocess.run(
            ["Rscript", "-e", script], input=data.to_csv(), text=True, capture_output=True
        )
        return float(output.stdout)
    except (FileNotFoundError, ValueError):
        return np.nan


def real_crossed():
    rows = []
    for name, formula, data in list(real_models(large=True))[-4:]:
        seconds, _ = timed(lambda: lqmm(formula, data=data, progress=False).summary(), 2)
        rows.append([name, f"{len(data):,}", seconds, _lmer_seconds(formula, data)])
    show(
        "Large real models, with their summaries", rows, ["Model", "Rows", "qmixed (s)", "lmer (s)"]
    )


def joint():
    data, taus = clustered(0, 200, 5, slope_sd=1), np.arange(1, 20) / 20
    rows = [
        [
            method,
            timed(
                lambda: with_errors(lqmm("y ~ x + b + (x | g)", data=data, tau=taus, method=method))
            )[0],
            *_in_process(method, 10**5, 10, True),
        ]
        for method in ("auto", "joint")
    ]
    show("With errors", rows, ["Method", "1,000 rows, 19 τ (s)", "A million rows, 3 τ (s)", "GiB"])


def huge_cluster():
    """One cluster holds nearly all the rows, beside 100 clusters of 10."""
    rows = []
    for size in (20_000, 200_000):
        random = np.random.default_rng(0)
        g, x = np.minimum(np.arange(1000 + size) // 10, 100), random.uniform(0, 4, 1000 + size)
        y = np.sin(x) + random.normal(size=101)[g] + random.gamma(3, 0.4, len(g))
        data = {"g": g, "x": x, "y": y}
        seconds, fit = timed(
            lambda: lqmm("y ~ x + (1 | g)", data=data, method="joint", tau=0.9, progress=False), 3
        )
        rows.append([size, seconds, fit.optimization["evaluations"]])
    show("A joint fit with one huge cluster", rows, ["Its rows", "Seconds", "Evaluations"])


def threads():
    data, times = clustered(0, 10**5, 10, slope_sd=1), {1: [], 2: []}
    for _ in range(7):
        for count, seconds in times.items():
            seconds.append(
                timed(
                    lambda: with_errors(
                        lqmm("y ~ x + b + (x | g)", data=data, tau=0.25, n_jobs=count)
                    ),
                    0,
                )[0]
            )
    one, two = np.median(times[1]), np.median(times[2])
    print(
        f"A million rows: one thread {one:.2f} s, two {two:.2f} s, ratio {one / two:.2f} (medians "
        "of 7)"
    )


def others():
    growth, random = datasets.load_orthodont(), np.random.default_rng(0)
    model = {"fixed": "distance ~ age * Sex", "random": "~ age", "group": "Subject", "data": growth}
    wide = pd.DataFrame(random.normal(size=(100_000, 9))).add_prefix("x")
    formula = "y ~ " + " + ".join(wide)
    wide["y"] = wide.sum(axis=1) + random.standard_t(3, len(wide))
    calls = {
        "Orthodont, three quantiles and their summary": lambda: str(
            lqmm(**model, tau=[0.25, 0.5, 0.75]).summary()
        ),
        "Orthodont, SAEM": lambda: lqmm(
            "distance ~ Sex + age + (age | Subject)", data=growth, tau=0.75, method="saem"
        ),
        "100,000 by 10, lqm with errors": lambda: with_errors(lqm(formula, wide, tau=0.3)),
        "100,000 by 10, QuantReg": lambda: smf.quantreg(formula, wide).fit(0.3),
    }
    show("Other timings", [[name, timed(call, 3)[0]] for name, call in calls.items()], ["", "s"])


def startup():
    script = (
        "from qmixed import lqmm, datasets;"
        "fits = lqmm('distance ~ age * Sex', '~ age', 'Subject', tau=[.25, .5, .75],"
        " data=datasets.load_orthodont()); str(fits.summary()); fits.ranef(); fits.predict(level=1)"
    )
    with tempfile.TemporaryDirectory() as cache:

        def run(code):
            began = time.perf_counter()
            subprocess.run(
                [sys.executable, "-c", code],
                env=os.environ | {"NUMBA_CACHE_DIR": cache},
                check=True,
            )
            return time.perf_counter() - began

        rows = [["Import to summary, compiling", run(script)]]
        rows.append(["Import to summary, cached", min(run(script) for _ in range(3))])
        rows.append(
            ["import statsmodels.api", min(run("import statsmodels.api") for _ in range(3))]
        )
    show("A fresh process", rows, ["", "s"])


if __name__ == "__main__":
    run_sections(
        reference, large, multilevel, real_crossed, joint, huge_cluster, threads, others, startup
    )
