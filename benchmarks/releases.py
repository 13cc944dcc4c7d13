"""The small reference fits, side by side with another release.

python benchmarks/releases.py FOLDER

FOLDER holds the other release's package, as after ``pip install --target FOLDER qmixed==0.1.0``.
The two take turns at each fit, so that a busy machine slows both, and the least time counts.
"""

import os
import subprocess
import sys
from functools import partial

import numpy as np
from common import ROOT, clustered, nested, reference_fits, show, timed
from scipy.stats import gmean


def cases():
    """Yield each fit's labels, its arguments and how often it is repeated."""
    for case, data in reference_fits():
        model = {key: case[key] for key in ("fixed", "random", "group", "tau", "covariance")}
        yield [case["data"][:-4], case["random"], case["tau"]], model | {"data": data}, 5
    for terms, method, data in [
        ("(1 | g)", "auto", clustered(0, 40_000, 5)),
        ("(x | g)", "auto", clustered(0, 40_000, 5, slope_sd=0.5)),
        ("(1 | g)", "joint", clustered(0, 40_000, 5)),
        ("(1 | school/pupil)", "auto", nested(0, 500, 20, 5)),
    ]:
        model = {"fixed": f"y ~ x + {terms}", "data": data, "method": method, "progress": False}
        yield [f"{len(data):,} rows, {method}", terms, 0.5], model, 1


CASES = list(cases())


def serve():
    """Time the case whose number arrives on each line."""
    from qmixed import lqmm

    for line in sys.stdin:
        _, model, repeats = CASES[int(line)]
        fit = partial(lqmm, **model)
        with_summary = timed(lambda fit=fit: str(fit().summary()), min(repeats, 2))[0]
        print(timed(fit, repeats)[0], with_summary, flush=True)


def start(folder):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    environment = os.environ | {"PYTHONPATH": str(folder)}
    return subprocess.Popen([sys.executable, __file__], env=environment, **pipes)


def ask(worker, case):
    print(case, file=worker.stdin)
    return 1e3 * np.array(worker.stdout.readline().split(), float)


def compare(other):
    with start(other) as old, start(ROOT) as new:
        rounds = [[[ask(old, k), ask(new, k)] for k in range(len(CASES))] for _ in range(5)]
    theirs, ours = np.min(rounds, axis=0).swapaxes(0, 1)
    rows = [
        [*labels, *times, *shares]
        for (labels, _, _), times, shares in zip(CASES, ours, ours / theirs, strict=True)
    ]
    headers = ["Data", "Random", "τ", "Fit (ms)", "With summary", "Fit ×", "With summary ×"]
    show("This release, and its share of the other's time", rows, headers)
    is_small = np.array([repeats > 1 for _, _, repeats in CASES])
    for name, chosen in (("small", is_small), ("large", ~is_small)):
        print(
            f"Geometric means of the shares, {name} fits:", gmean((ours / theirs)[chosen]).round(2)
        )


if __name__ == "__main__":
    compare(sys.argv[1]) if sys.argv[1:] else serve()
