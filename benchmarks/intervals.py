"""Coverage of the default 95% intervals, and the size of the tests.

python benchmarks/intervals.py [replicates]
"""

import sys
from itertools import product

import numpy as np
from common import ERRORS, clustered, replicate, show

from qmixed import lqmm

TAUS = [0.1, 0.5, 0.9]


def one_data_set(seed, clusters, rows, errors, spread):
    data = clustered([seed, clusters, rows], clusters, rows, errors, spread)
    fits = lqmm("y ~ x + b + (1 | g)", data=data, tau=TAUS, scale_formula="~ x" if spread else None)
    covered = []
    for fit in fits:
        limits, truth = fit.conf_int(), {"x": 1 + spread * ERRORS[errors].ppf(fit.tau), "b": 1}
        covered += [limits.lower[name] <= truth[name] <= limits.upper[name] for name in truth]
    if spread:
        return [*covered, *[np.nan] * 4]
    spread_p = [fit.spread_test().pvalue["all terms"] for fit in fits]
    return [*covered, *np.less([fits.test_equal().pvalue, *spread_p], 0.05)]


def main(replicates):
    coverage, size = [], []
    for clusters, rows, errors, spread in product((12, 30, 50, 200), (4, 10), ERRORS, (0, 1)):
        rates = 100 * replicate(one_data_set, replicates, clusters, rows, errors, spread).mean(0)
        cell = [clusters, rows, errors]
        coverage.append([*cell, "1 + x" if spread else "even", *rates[0:6:2], *rates[1:6:2]])
        size += [] if spread else [[*cell, *rates[6:]]]
    cell = ["Clusters", "Rows", "Errors"]
    slopes = [f"{name} {tau}" for name in ("Within", "Between") for tau in TAUS]
    show(f"Coverage (%), {replicates} replicates", coverage, [*cell, "Spread", *slopes], ".1f")
    tests = ["test_equal", *(f"Spread {tau}" for tau in TAUS)]
    show("True nulls rejected at the 5% level (%)", size, [*cell, *tests], ".1f")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1000)
