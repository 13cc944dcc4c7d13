"""Coverage of the default 95% intervals, the size of the tests, and bias beside quadrature.

python benchmarks/intervals.py [one_factor] [bias] [multilevel]
"""

import sys
from itertools import product

import numpy as np
from common import ERRORS, clustered, crossed, nested, replicate, show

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


def one_factor(replicates):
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


def errors_of(seed, rows, spread, tau):
    data, quantile = clustered([seed, rows], 100, rows, spread=spread), ERRORS["normal"].ppf(tau)
    variants = [{}, {"scale_formula": "~ x"}, {"method": "gs"}]
    fits = [lqmm("y ~ x + b + (1 | g)", data=data, tau=tau, **options) for options in variants]
    return [fit.params[["Intercept", "x"]] - [1 + quantile, 1 + spread * quantile] for fit in fits]


def bias(replicates):
    table = []
    for rows, spread, tau in product((4, 10), (0, 1), (0.1, 0.5)):
        errors = replicate(errors_of, replicates, rows, spread, tau)
        means, roots = errors.mean(axis=0), np.sqrt(np.mean(errors**2, axis=0))
        for name, *found in zip(["intercept", "slope"], means.T, roots.T, strict=True):
            cells = [f"{mean:.2f} ({root:.2f})" for mean, root in zip(*found, strict=True)]
            table.append([rows, "1 + x" if spread else "even", tau, name, *cells])
    headers = ["Rows", "Spread", "τ", "Term", "Default", "scale_formula", "gs"]
    show(f"Bias (RMSE), 100 clusters, {replicates} replicates", table, headers)


def several_factors(seed, design, tau):
    if design[0] == "nested":
        fit = lqmm("y ~ x + z + (x || school/pupil)", data=nested(seed, *design[1:]), tau=tau)
    else:
        fit = lqmm("y ~ x + z + (1 | a) + (1 | b)", data=crossed(seed, *design[1:]), tau=tau)
    limits, spreads = (
        fit.conf_int().iloc[1:],
        [cov.iloc[0, 0] ** 0.5 for cov in fit.cov_re.values()],
    )
    return [
        *fit.params.iloc[1:],
        *spreads,
        *(100 * ((limits.lower < 1) & (limits.upper > 1))),
        100 * fit.converged,
    ]


def multilevel(replicates):
    designs = [
        ("nested", 15, 5, 5),
        ("nested", 50, 4, 5),
        ("crossed", 40, 12, 400),
        ("crossed", 100, 40, 1500),
    ]
    table = [
        [
            "{} {} × {}, {}".format(*design),
            tau,
            *replicate(several_factors, replicates, design, tau).mean(axis=0),
        ]
        for design, tau in product(designs, (0.1, 0.5))
    ]
    headers = ["Design", "τ", "x", "z", "SD 1", "SD 2", "Cover x", "Cover z", "Converged"]
    show(f"Mean estimates (all truly 1) and coverage (%), {replicates} replicates", table, headers)


if __name__ == "__main__":
    sections = {f.__name__: f for f in (one_factor, bias, multilevel)}
    for name in sys.argv[1:] or sections:
        sections[name](1000 if name == "one_factor" else 500)
