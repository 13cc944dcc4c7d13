"""Smooth terms: their error beside splines of fixed size, their bands, their test and their time.

python benchmarks/smooths.py [curves] [size] [speed]
"""

from itertools import product

import numpy as np
import pandas as pd
from common import replicate, run_sections, show, timed
from scipy import stats

from qmixed import lqm, lqmm

CURVES = {
    "line": lambda x: 2 * x,
    "wave": lambda x: np.sin(4 * np.pi * x),
    "growth": lambda x: 5 * (1 - np.exp(-6 * x)) + 3 / (1 + np.exp(-25 * (x - 0.7))),
    "flat": lambda x: 0 * x,
}
FITS = {
    "lqm": lambda term, data, tau: lqm(f"y ~ {term}", data, group="g", tau=tau),
    "default": lambda term, data, tau: lqmm(f"y ~ {term} + (1 | g)", data=data, tau=tau),
    "joint": lambda term, data, tau: lqmm(
        f"y ~ {term} + (1 | g)", data=data, tau=tau, method="joint"
    ),
}
SIZES, GRID, TAU = (1, 3, 5, 7, 10), np.linspace(0.02, 0.98, 49), 0.75


def draw(seed, curve):
    random = np.random.default_rng(seed)
    g, x = np.repeat(np.arange(100), 6), random.uniform(size=600)
    noise = 0.8 * random.normal(size=100)[g] + 0.6 * random.normal(size=600)
    return pd.DataFrame({"g": g, "x": x, "y": CURVES[curve](x) + noise})


def errors(seed, curve, name):
    data, new = draw(seed, curve), {"x": GRID}
    truth = CURVES[curve](GRID) + stats.norm.ppf(TAU) * (1 if name == "lqm" else 0.6)
    band = FITS[name]("s(x)", data, TAU).predict_interval(new)
    fitted = [
        band.prediction,
        *(FITS[name](f"ns(x, {df})", data, TAU).predict(new) for df in SIZES),
    ]
    covered = 100 * np.mean((band.lower <= truth) & (truth <= band.upper))
    return [covered, *(np.sqrt(np.mean((curve_fit - truth) ** 2)) for curve_fit in fitted)]


def curves(replicates=100):
    table = []
    for name in FITS:
        each = {
            curve: replicate(errors, replicates, curve, name).mean(0) for curve in list(CURVES)[:3]
        }
        each["mean"] = np.mean(list(each.values()), axis=0)
        table += [[name, curve, *errors_by_fit] for curve, errors_by_fit in each.items()]
    headers = ["Fit", "Curve", "Band covers (%)", "s(x)", *(f"ns(x, {df})" for df in SIZES)]
    show(f"RMSE at τ = {TAU}, 100 clusters of 6, {replicates} samples", table, headers)


def rejected(seed, name):
    return FITS[name]("s(x)", draw(seed, "flat"), TAU).wald_test_terms().pvalue["s(x)"] < 0.05


def size(replicates=300):
    table = [[name, 100 * replicate(rejected, replicates, name).mean()] for name in FITS]
    show(f"Flat curves rejected at the 5% level, {replicates} samples", table, ["Fit", "%"])


def speed():
    table = [
        [name, curve, timed(lambda n=name, c=curve: FITS[n]("s(x)", draw(0, c), TAU).bse, 2)[0]]
        for name, curve in product(FITS, list(CURVES)[:3])
    ]
    show("Seconds for a fit with errors", table, ["Fit", "Curve", "Seconds"])


if __name__ == "__main__":
    run_sections(curves, size, speed)
