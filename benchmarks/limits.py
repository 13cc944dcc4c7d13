"""Simulations of detection limits and of dropout.

python benchmarks/limits.py [bias] [intervals] [notes] [speed]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from streaks import MODEL, SKEWED, cost

from qmixed import lqm, lqmm

LAWS = {"normal": stats.norm(), "heavy": stats.t(4, scale=0.5**0.5), "skewed": SKEWED}
QUARTILES = [0.25, 0.5, 0.75]


def panel(seed, clusters, law="normal", spread=0.0):
    random = np.random.default_rng(seed)
    g = np.repeat(np.arange(clusters), 5)
    x = random.uniform(size=len(g))
    errors = (1 + spread * x) * LAWS[law].rvs(len(g), random)
    return pd.DataFrame({"g": g, "x": x, "y": x + random.normal(size=clusters)[g] + errors})


def bias():
    print("Largest bias of intercept or slope at the quartiles and median; 20,000 clusters of 5")
    for share in (0.25, 0.4):
        for law in LAWS:
            data = panel(0, 20_000, law, spread=1)
            truth = np.array([[0], [1]]) + LAWS[law].ppf(QUARTILES)
            limits = {
                "censor_below": data.y.quantile(share),
                "censor_above": data.y.quantile(1 - share),
            }
            for side, limit in limits.items():
                fits = lqmm(MODEL, data=data, tau=QUARTILES, **{side: limit})
                print(share, law, side, np.abs(fits.params - truth).max(axis=None).round(2))


def intervals():
    print("120 clusters of 5, 20% censored, 300 samples: the slope's coverage, test_equal's size")
    for law in LAWS:
        for taus in (QUARTILES, [0.1, 0.5, 0.9]):
            covered = []
            rejected = []
            for seed in range(300):
                data = panel(seed, 120, law)
                fits = lqmm(MODEL, data=data, tau=taus, censor_below=data.y.quantile(0.2))
                limits = np.array([fit.conf_int().loc["x"] for fit in fits])
                covered.append((limits[:, 0] <= 1) & (limits[:, 1] >= 1))
                rejected.append(fits.test_equal().pvalue < 0.05)
            print(law, taus, np.mean(covered, axis=0).round(3), np.mean(rejected).round(3))
    covered = []
    for seed in range(300):
        data = panel(seed, 120)
        fits = lqm(
            "y ~ x", data, group="g", tau=[0.35, 0.5, 0.9], censor_below=data.y.quantile(0.2)
        )
        limits = np.array([fit.conf_int().loc["x"] for fit in fits])
        covered.append((limits[:, 0] <= 1) & (limits[:, 1] >= 1))
    print("Powell at 0.35, 0.5 and 0.9:", np.mean(covered, axis=0).round(3))


def notes():
    print("Share of 300 samples with a note on piles or visits, when rows are missing by chance")
    for clusters in (30, 300):
        seen = []
        for seed in range(300):
            data = panel(seed, clusters, "skewed").round(1).sample(frac=0.7, random_state=seed)
            text = " ".join(str(lqm("y ~ x", data, group="g", tau=QUARTILES).summary()).split())
            seen.append("piles up" in text or "tends to" in text)
        print(clusters, np.mean(seen))


def speed():
    print("Seconds and MiB with 25% censored, and their ratios to a plain joint fit")
    for rows in (1000, 10_000, 100_000, 1_000_000):
        data = panel(0, rows // 5)
        censored = cost(data, censor_below=data.y.quantile(0.25))
        print(rows, censored.round(3), (censored / cost(data)).round(2))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or ["bias", "intervals", "notes", "speed"]:
        globals()[name]()
