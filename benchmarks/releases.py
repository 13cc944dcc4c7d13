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
from common import ROOT, reference_fits, show, timed
from scipy.stats import gmean

CASES = list(reference_fits())


def serve():
    """Time the case whose number arrives on each line."""
    from qmixed import lqmm

    for line in sys.stdin:
        case, data = CASES[int(line)]
        model = {key: case[key] for key in ("fixed", "random", "group", "tau", "covariance")}
        fit = partial(lqmm, **model, data=data)
        print(timed(fit, 5)[0], timed(lambda fit=fit: str(fit().summary()), 2)[0], flush=True)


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
        [case["data"][:-4], case["random"], case["tau"], *own, *shares]
        for (case, _), own, shares in zip(CASES, ours, ours / theirs, strict=True)
    ]
    headers = ["Data", "Random", "τ", "Fit (ms)", "With summary", "Fit ×", "With summary ×"]
    show("This release, and its share of the other's time", rows, headers)
    print("Geometric means of the shares:", gmean(ours / theirs).round(2))


if __name__ == "__main__":
    compare(sys.argv[1]) if sys.argv[1:] else serve()
