"""The joint estimator: its bias, its intervals, and when the default's warning and note appear.

python benchmarks/joint.py [against_default] [bias] [accuracy] [coverage] [multilevel]
                           [across] [threshold] [note] [real]
"""

import time
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import ERRORS, crossed, real_models, replicate, run_sections, show
from scipy import stats

from qmixed import lqmm

TAUS = [0.025, 0.1, 0.5, 0.9, 0.975]


def standardised(law):
    return lambda p: (law.ppf(p) - law.mean()) / law.std()


LAWS = {
    "normal": stats.norm.ppf,
    "t3": standardised(stats.t(3)),
    "chi2(3)": standardised(stats.chi2(3)),
    "lognormal": standardised(stats.lognorm(0.8)),
    "logistic": standardised(stats.logistic()),
    "Gumbel, left": standardised(stats.gumbel_l()),
    "beta(2, 5)": standardised(stats.beta(2, 5)),
    "uniform": standardised(stats.uniform()),
}


class Design(NamedTuple):
    """y = 1 + x + u + (1 + spread·x)e, with x uniform and u and e of unit variance."""

    law: str
    spread: int
    rows: int
    twist: str = ""

    @property
    def formula(self):
        return "y ~ x + (x | g)" if self.twist == "random slope" else "y ~ x + (1 | g)"

    def draw(self, seed, clusters):
        random = np.random.default_rng([seed, clusters, self.rows])
        g = np.repeat(np.arange(clusters), self.rows)
        x, p = random.uniform(size=(2, len(g)))
        u, other = random.normal(size=(2, clusters))[:, g]
        e = (1 + self.spread * x) * LAWS[self.law](p)
        if self.twist == "random slope":
            u = u + 0.5 * other * x
        elif self.twist == "exponential u":
            u = stats.expon.ppf(stats.norm.cdf(u)) - 1
        elif self.twist == "cluster spreads":
            e *= np.exp(0.4 * other)
        elif self.twist == "changing shape":
            e -= 1.5 * x * np.log1p(-p)
        return pd.DataFrame({"g": g, "x": x, "y": 1 + x + u + e})

    def truth(self, taus):
        """Return the intercepts and slopes, shape (2, taus)."""
        taus = np.array(taus)
        q = LAWS[self.law](taus)
        if self.twist == "cluster spreads":
            grid = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
            q = np.quantile(np.outer(grid, np.exp(0.4 * grid)), taus)
        extra = -1.5 * np.log1p(-taus) * (self.twist == "changing shape")
        return np.array([1 + q, 1 + self.spread * q + extra])

    def cells(self):
        return [f"{self.law}, {self.twist}".strip(", "), "1 + x" if self.spread else "1", self.rows]


DESIGNS = [
    *(Design(law, 0, 4) for law in LAWS),
    Design("normal", 1, 2),
    Design("normal", 1, 10),
    Design("chi2(3)", 1, 4),
    Design("lognormal", 1, 4),
    *(
        Design("normal", 1, 4, twist)
        for twist in ("random slope", "exponential u", "cluster spreads")
    ),
    Design("normal", 0, 4, "changing shape"),
]
CELLS = ["Errors", "Spread", "Rows"]


def errors_of(seed, design, clusters, options):
    data = design.draw(seed, clusters)
    return lqmm(design.formula, data=data, tau=TAUS, n_jobs=1, **options).params - design.truth(
        TAUS
    )


def bias():
    table, every = [], []
    for design in DESIGNS:
        biases = replicate(errors_of, 8, design, 60_000 // design.rows, {"method": "joint"}).mean(0)
        table.append([*design.cells(), *(f"{a:.2f} / {b:.2f}" for a, b in biases.T)])
        every.append(np.abs(biases))
    show("Bias of intercept / slope, 8 samples of 60,000 rows", table, [*CELLS, *TAUS])
    for limit in (0.06, 0.15):
        print(f"Within {limit}: {np.mean(np.less_equal(every, limit)):.0%}")


def accuracy():
    variants, table = [{"method": "joint"}, {"scale_formula": "~ x"}], []
    for clusters in (30, 200):
        each = [
            [
                np.sqrt(np.mean(replicate(errors_of, 40, d, clusters, v) ** 2, axis=(0, 1)))
                for d in DESIGNS
            ]
            for v in variants
        ]
        for name, rmse in zip(
            ["joint", "default, scale_formula"], np.mean(each, axis=1), strict=True
        ):
            table.append([clusters, name, *rmse, rmse.mean()])
    show("RMSE over the designs, 40 samples each", table, ["Clusters", "Fit", *TAUS, "Mean"], ".2f")


def covers(fits, truth):
    limits = np.array([fit.conf_int().to_numpy() for fit in fits]).T
    return 100 * ((limits[0] <= truth) & (truth <= limits[1]))


def covered(seed, design, clusters):
    fits = lqmm(design.formula, data=design.draw(seed, clusters), tau=TAUS, method="joint")
    return covers(fits, design.truth(TAUS))


def pairs(rates):
    return [" / ".join(f"{rate:.0f}" for rate in by_term) for by_term in rates.T]


def coverage(replicates=500):
    designs = [Design(*cell) for cell in product(("normal", "t3", "chi2(3)"), (1,), (4, 10))]
    table = [
        [
            clusters,
            *design.cells(),
            *pairs(replicate(covered, replicates, design, clusters).mean(0)),
        ]
        for clusters, design in product((15, 50, 200), designs)
    ]
    show(
        f"Coverage (%) of intercept / slope, {replicates} samples",
        table,
        ["Clusters", *CELLS, *TAUS],
    )


def covered_by_levels(seed, layout, first):
    if layout == "crossed":
        data, terms = crossed(seed, 100, first, 800), "(1 | a) + (1 | b)"
    else:
        random = np.random.default_rng(seed)
        b = np.repeat(np.arange(first * 4), 4)
        x, z = random.normal(size=len(b)), random.normal(size=first)[b // 4]
        u = random.normal(size=first)[b // 4] + random.normal(size=first * 4)[b]
        y = 1 + x + z + u + random.normal(size=len(b))
        data, terms = pd.DataFrame({"a": b // 4, "b": b, "x": x, "z": z, "y": y}), "(1 | a/b)"
    fits = lqmm(f"y ~ x + z + {terms}", data=data, tau=TAUS, method="joint")
    return covers(fits, np.array([1 + ERRORS["normal"].ppf(TAUS), np.ones(5), np.ones(5)]))


def multilevel(replicates=400):
    table = [
        [layout, first, *pairs(replicate(covered_by_levels, replicates, layout, first).mean(0))]
        for layout, first in product(("nested", "crossed"), (15, 50))
    ]
    title = f"Coverage (%) of intercept / row-level / cluster-level slope, {replicates} samples"
    show(title, table, ["Factors", "Fewest levels", *TAUS])


def rejects(seed, design, clusters):
    fits = lqmm(design.formula, data=design.draw(seed, clusters), tau=TAUS[1:4], method="joint")
    return 100 * np.less([fits.test_equal().pvalue, fits.difference(0.1, 0.9).p_value["x"]], 0.05)


def across(replicates=400):
    """Tests across quantiles, where the slope is the same at all."""
    designs = [Design(law, 0, rows) for law, rows in product(("normal", "t3", "chi2(3)"), (4, 10))]
    table = [
        [clusters, *design.cells(), *replicate(rejects, replicates, design, clusters).mean(0)]
        for clusters, design in product((15, 50, 200), designs)
    ]
    headers = ["Clusters", *CELLS, "test_equal", "difference"]
    show(f"True nulls rejected at the 5% level (%), {replicates} samples", table, headers, ".1f")


def default_bias(seed, design, taus):
    fits = lqmm(design.formula, data=design.draw(seed, 40_000 // design.rows), tau=taus, n_jobs=1)
    return (fits.params - design.truth(taus)).sum(axis=0)


def threshold():
    """The default's bias follows the rows that a cluster expects beyond the quantile."""
    expected, table = np.array([0.1, 0.2, 0.3, 0.4, 0.6, 0.9]), []
    for law, rows in product(("normal", "t3"), (2, 4, 10, 30)):
        biases = replicate(default_bias, 2, Design(law, 0, rows), list(1 - expected / rows))
        table.append([law, rows, *biases.mean(axis=0)])
    show(
        "Bias of the default, by rows expected beyond τ",
        table,
        ["Errors", "Rows", *expected],
        ".2f",
    )


def noted(seed, design, clusters):
    fits = lqmm(design.formula, data=design.draw(seed, clusters), tau=TAUS[1:4])
    told = [any("joint fit" in note for note in fit.summary().notes) for fit in fits]
    errors = (fits.params - design.truth(fits.tau)).to_numpy()
    return [told, *errors, errors[0] + errors[1] / 2, *fits.bse.to_numpy()]


def note(replicates=100):
    designs = [Design(*cell) for cell in product(("normal", "t3", "chi2(3)"), (0, 1), (4, 12))]
    rates = {"unbiased (under 0.25 SE)": [], "biased by over 2 SE": []}
    for design, clusters in product(designs, (30, 150, 600)):
        told, *biases, se_0, se_1 = replicate(noted, replicates, design, clusters).mean(axis=0)
        worst = np.maximum(np.abs(biases[0]) / se_0, np.abs(biases[1]) / se_1)
        for percents, chosen in zip(rates.values(), (worst < 0.25, worst > 2), strict=True):
            percents += list(100 * told[chosen])
    table = [
        [name, len(percents), np.mean(percents), min(percents), max(percents)]
        for name, percents in rates.items()
    ]
    show(
        "Samples with the note (%)", table, ["Default is", "Cells", "Mean", "Least", "Most"], ".1f"
    )


def real():
    table = []
    for name, formula, data in real_models(large=True):
        began = time.perf_counter()
        fits = lqmm(
            formula, data=data, tau=[0.05, 0.25, 0.5, 0.75, 0.95], method="joint", progress=False
        )
        crossing = 100 * (np.diff(fits.predict().to_numpy(), axis=1) < 0).any(axis=1).mean()
        steps = fits[0.5].optimization["evaluations"]
        table.append([name, fits.converged.all(), crossing, steps, time.perf_counter() - began])
    show(
        "Real models",
        table,
        ["Model", "Converged", "Rows that cross (%)", "Evaluations", "Seconds"],
    )


def against_default():
    """The bias of both estimators at the reference limits."""
    table = []
    for design in (Design(law, 0, rows) for law, rows in product(("normal", "chi2(3)"), (4, 10))):
        for name in ("auto", "joint"):
            biases = replicate(errors_of, 4, design, 40_000 // design.rows, {"method": name}).mean(
                0
            )
            table.append([design.law, design.rows, name, *(biases[0] + biases[1] / 2)])
    show("Bias of the quantile at the middle x", table, ["Errors", "Rows", "Method", *TAUS], ".2f")


if __name__ == "__main__":
    run_sections(
        against_default, bias, accuracy, coverage, multilevel, across, threshold, note, real
    )
