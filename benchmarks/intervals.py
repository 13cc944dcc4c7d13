"""Coverage of the default 95% intervals, and the size of the tests.

python benchmarks/intervals.py [one_factor] [untidy] [multilevel] [independent]

``one_factor`` and ``untidy`` write their full grids beside the manual.
"""

from itertools import product

import numpy as np
import pandas as pd
from common import ERRORS, ROOT, clustered, crossed, nested, replicate, run_sections, show

from qmixed import lqm, lqm_counts, lqmm

TAUS, REPLICATES = [0.1, 0.5, 0.9], 600
SLOPES = [f"{name} {tau}" for tau in TAUS for name in ("within", "between")]
TESTS = ["test_equal", *(f"spread_test {tau}" for tau in TAUS)]


def covered(fits, errors, spread):
    covered = []
    for fit in fits:
        limits, truth = fit.conf_int(), {"x": 1 + spread * ERRORS[errors].ppf(fit.tau), "b": 1}
        covered += [limits.lower[name] <= truth[name] <= limits.upper[name] for name in truth]
    return covered


def one_data_set(seed, clusters, rows, errors, spread):
    data = clustered([seed, clusters, rows], clusters, rows, errors, spread)
    fits = lqmm("y ~ x + b + (1 | g)", data=data, tau=TAUS, scale_formula="~ x" if spread else None)
    if spread:
        return [*covered(fits, errors, spread), *[np.nan] * 4]
    spread_p = [fit.spread_test().pvalue["all terms"] for fit in fits]
    return [*covered(fits, errors, 0), *np.less([fits.test_equal().pvalue, *spread_p], 0.05)]


def untidy_data_set(seed, clusters, twist):
    """Weights are drawn apart from the response, so the truth stays what it was."""
    random, options = np.random.default_rng([seed, 1]), {}
    data = clustered([seed, clusters], clusters, 30 if twist == "unequal sizes" else 6)
    if twist == "unequal sizes":
        sizes = np.ceil(random.lognormal(1.5, 1, clusters))
        data = data[data.index % 30 < sizes[data.g]]
    elif twist == "rounded":
        data["y"] = data.y.round()
    else:
        weights = np.ceil(300 * random.lognormal(0, 0.6, clusters))[data.g]
        options = {"weights": weights, "weights_kind": "sampling"}
    return covered(lqmm("y ~ x + b + (1 | g)", data=data, tau=TAUS, **options), "normal", 0)


def report(function, cells, keys, name):
    rows = [[*cell, *100 * replicate(function, REPLICATES, *cell).mean(0)] for cell in cells]
    grid = pd.DataFrame(rows, columns=[*keys, *SLOPES, *TESTS][: len(rows[0])])
    grid.round(1).to_csv(ROOT / "docs" / "measured" / f"{name}.csv", index=False)
    return grid


def summarise(grid, by, columns, title):
    rates = grid.melt(by, columns).dropna().groupby(by)["value"].agg(["min", "median", "max"])
    show(
        f"{title} (%), {REPLICATES} samples",
        rates.reset_index().to_numpy(object),
        [*by, *rates],
        ".1f",
    )


def one_factor():
    cells = product((12, 30, 50, 200), (4, 10), ERRORS, (0, 1))
    grid = report(one_data_set, cells, ["clusters", "rows", "errors", "spread"], "coverage")
    summarise(grid, ["clusters"], SLOPES, "Coverage")
    summarise(grid, ["clusters"], TESTS, "True nulls rejected at the 5% level")
    rates, least = grid[SLOPES].to_numpy(), np.where(grid[["clusters"]] >= 50, 92, 90)
    print(f"Of {rates.size}: {np.sum(rates < least)} below the aim, {np.sum(rates > 98)} above 98.")


def untidy():
    cells = product((15, 50, 200), ("rounded", "sampling weights", "unequal sizes"))
    grid = report(untidy_data_set, cells, ["clusters", "data"], "coverage-untidy")
    summarise(grid, ["data"], SLOPES, "Coverage")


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


def multilevel(replicates=400):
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


def independent_rows(seed, rows, terms):
    data = pd.DataFrame(np.random.default_rng(seed).normal(size=(rows, terms + 1))).add_prefix("x")
    fits = lqm("x0 ~ .", data, tau=TAUS)
    rates = [np.mean(fits[0.9].with_se(kind).pvalues[1:] < 0.05) for kind in ("nid", "sandwich")]
    told = any("too small" in note for note in fits[0.9].summary().notes)
    return [*rates, told, fits.test_equal().pvalue < 0.05]


def independent():
    table = [
        [*size, *100 * replicate(independent_rows, REPLICATES, *size).mean(axis=0)]
        for size in product((100, 400, 2000), (2, 8))
    ]
    headers = ["Rows", "Terms", "nid", "sandwich", "With the note", "test_equal"]
    show(f"lqm at τ = 0.9: true nulls rejected (%), {REPLICATES} samples", table, headers, ".1f")


def population(seed, clusters, cluster_sd):
    random, g = np.random.default_rng(seed), np.arange(8 * clusters) // 8
    x, z = random.normal(size=len(g)), random.normal(size=clusters)[g]
    y = cluster_sd * random.normal(size=clusters)[g] + random.normal(size=len(g))
    fits = lqm("y ~ x + z", {"g": g, "x": x, "y": y, "z": z}, group="g", tau=[0.5, 0.95])
    told = any("few clusters" in note for note in fits[0.95].summary().notes)
    rejected = fits.pvalues.loc["z"] < 0.05
    return [*rejected, told, rejected[0.95] and not told]


def populations():
    table = [
        [*map(str, cell), *100 * replicate(population, REPLICATES, *cell).mean(axis=0)]
        for cell in product((12, 30, 80, 300), (1, 3))
    ]
    headers = ["Clusters", "Cluster SD", "τ = 0.5", "τ = 0.95", "With the note", "Rejected untold"]
    show(f"lqm with group: true nulls rejected (%), {REPLICATES} samples", table, headers, ".1f")


def null_change(seed, changers, tau):
    """Test a covariate without effect that changes within only some of 300 people."""
    random = np.random.default_rng(seed)
    g, t = np.repeat(np.arange(300), 7), np.tile(np.arange(7), 300)
    moved = np.where(
        g < changers, t >= random.integers(1, 7, 300)[g], (random.random(300) < 0.3)[g]
    )
    y = 7 * random.normal(size=300)[g] + t / 3 + random.standard_t(4, len(g))
    data = {"g": g, "t": t, "moved": 1.0 * moved, "y": y}
    fit = lqmm("y ~ t + moved + (1 | g)", data=data, tau=tau)
    joint = fit.update(method="joint")
    noted = any("'moved' may be too small" in note for note in fit.summary().notes)
    return fit.pvalues["moved"] < 0.05, joint.pvalues["moved"] < 0.05, noted


def changers(replicates=300):
    rows = [
        [count, tau, *100 * np.mean(replicate(null_change, replicates, count, tau), axis=0)]
        for count, tau in [(6, 0.1), (12, 0.1), (24, 0.1), (6, 0.25)]
    ]
    headers = ["People who change", "τ", "Default rejects", "Joint rejects", "Noted"]
    show("Percent of samples, for a covariate that changes within few people", rows, headers)


def null_counts(seed, typical, cluster_sd):
    random, g = np.random.default_rng(seed), np.arange(200) // 5
    noise = 0.3 * random.normal(size=200) + cluster_sd * random.normal(size=40)[g]
    data = pd.DataFrame({"g": g, "arm": g % 4, "y": random.poisson(typical * np.exp(noise))})
    data["x"], group = random.normal(size=200), "g" if cluster_sd else None
    fits = lqm_counts("y ~ x + factor(arm)", data, tau=[0.5, 0.9], group=group, M=10)
    single = [fit.pvalues["factor(arm)[T.1]"] for fit in fits]
    return (
        np.array([*single, *(fit.wald_test_terms().pvalue["factor(arm)"] for fit in fits)]) < 0.05
    )


def counts():
    table = [
        [str(typical), str(sd), *100 * replicate(null_counts, REPLICATES, typical, sd).mean(axis=0)]
        for sd, typical in product((0, 0.5), (2, 20, 2000))
    ]
    headers = ["Count", "Cluster SD", "t, 0.5", "t, 0.9", "F, 0.5", "F, 0.9"]
    show(f"lqm_counts: true nulls rejected (%), {REPLICATES} samples", table, headers, ".1f")


if __name__ == "__main__":
    run_sections(changers, one_factor, untidy, multilevel, independent, populations, counts)
