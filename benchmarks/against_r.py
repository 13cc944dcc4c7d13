"""The small reference fits beside R's lqmm with its defaults, where that is installed.

python benchmarks/against_r.py
"""

import subprocess
import sys
from functools import partial

from common import reference_fits, show, timed
from scipy.stats import gmean

from qmixed import lqmm

SCRIPT = """
suppressMessages(library(lqmm)); d <- read.csv(file('stdin'))
fit <- function() suppressWarnings(
  lqmm({fixed}, {random}, {group}, covariance = '{covariance}', tau = {tau}, data = d))
once <- function() {{ began <- Sys.time(); fit(); as.numeric(Sys.time() - began, units = 'secs') }}
cat(min(replicate(4, once())))
"""


def seconds_in_r(model, data):
    command = ["Rscript", "-e", SCRIPT.format(**model).strip()]
    try:
        return float(subprocess.check_output(command, input=data.to_csv(), text=True))
    except (FileNotFoundError, subprocess.CalledProcessError):
        sys.exit("This benchmark needs R with its package lqmm.")


if __name__ == "__main__":
    rows = []
    for case, data in reference_fits():
        model = {key: case[key] for key in ("fixed", "random", "group", "tau", "covariance")}
        theirs, ours = seconds_in_r(model, data), timed(partial(lqmm, **model, data=data), 15)[0]
        rows.append([case["data"][:-4], case["tau"], 1e3 * theirs, 1e3 * ours, theirs / ours])
    show("Milliseconds", rows, ["Data", "τ", "R", "qmixed", "×"])
    ratios = [row[-1] for row in rows]
    print(f"Geometric mean {gmean(ratios):.1f}, least {min(ratios):.1f}")
