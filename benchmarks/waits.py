"""Where users wait, side by side with another release.

python benchmarks/waits.py FOLDER [TASK ...]

FOLDER holds the other release's package, as for releases.py. Each task runs in a process of its
own, the two releases take turns, and the least of ROUNDS runs counts.
"""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from common import ROOT, clustered, real_models, show, timed

ROUNDS = int(os.environ.get("ROUNDS", 5))
README = """
from qmixed import datasets, lqmm
sleep = datasets.load_sleepstudy()
fits = lqmm("Reaction ~ Days + (Days | Subject)", data=sleep, tau=[0.1, 0.5, 0.9], time="Days")
fits.forecast(sleep[:3])
"""


def after_compiling(call, small, large):
    timed(partial(call, small), 0)
    return timed(partial(call, large), 0)[0]


def many_levels():
    from qmixed import lqmm

    data = clustered(0, 4000, 5).assign(f=np.random.default_rng(1).integers(200, size=20_000))

    def fit(rows):
        return lqmm("y ~ x + factor(f) + (1 | g)", rows, method="joint", progress=False).bse

    return after_compiling(fit, data[:500].assign(f=data.f % 3), data)


def chart(rows, levels):
    from qmixed import centile_chart

    random = np.random.default_rng(0)
    age, level = random.uniform(0, 18, rows), np.arange(rows) % levels
    y = (10 - 7 * np.exp(-2 * age) + (2 + level / 10) * age) * random.lognormal(0, 0.13, rows)
    data = {"age": age, "f": "site " + level.astype(str).astype(object), "y": y}
    formula = "y ~ f + s(age, by=f)" if levels > 1 else "y ~ s(age)"
    return after_compiling(
        partial(centile_chart, formula), {k: v[: 200 * levels] for k, v in data.items()}, data
    )


def first_fit():
    with tempfile.TemporaryDirectory() as cache:
        began = time.perf_counter()
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        subprocess.run([sys.executable, "-c", README], env=environment, check=True, cwd=cache)
        return time.perf_counter() - began


def summaries():
    """Return the geometric mean over the textbook models, by both estimators."""
    from qmixed import lqmm

    def summary(formula, data, method):
        return str(lqmm(formula, data, tau=0.75, method=method, progress=False).summary())

    seconds = [
        timed(partial(summary, formula, data, method), 1)[0]
        for _, formula, data in real_models()
        for method in ("auto", "joint")
    ]
    return np.exp(np.log(seconds).mean())


TASKS = {
    "levels": ("A joint fit of 20,000 rows with 200 levels", many_levels),
    "chart": ("A chart of 200,000 rows", partial(chart, 200_000, 1)),
    "two": ("2 charts at once, of 1,000 rows each", partial(chart, 2000, 2)),
    "ten": ("10 charts at once", partial(chart, 10_000, 10)),
    "twenty": ("20 charts at once", partial(chart, 20_000, 20)),
    "cold": ("The README's fit and a forecast, compiling", first_fit),
    "real": ("A textbook model with its summary", summaries),
}


def in_process(folder, task):
    environment = os.environ | {"PYTHONPATH": str(folder)}
    command = [sys.executable, __file__, "--time", task]
    return float(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)


def compare(other, tasks):
    for folder in (other, ROOT):  # as pip does on installing
        compileall.compile_dir(Path(folder, "qmixed"), quiet=1)
    rows = []
    for task in tasks or TASKS:
        print(f"Timing {task}", file=sys.stderr)
        runs = [[in_process(folder, task) for folder in (other, ROOT)] for _ in range(ROUNDS)]
        theirs, ours = np.min(runs, axis=0)
        rows.append([TASKS[task][0], theirs, ours, ours / theirs])
    show("Seconds", rows, ["", "The other", "This release", "Share"])


if __name__ == "__main__":
    if sys.argv[1:2] == ["--time"]:
        print(TASKS[sys.argv[2]][1]())
    elif sys.argv[1:]:
        compare(sys.argv[1], sys.argv[2:])
    else:
        sys.exit(__doc__)
