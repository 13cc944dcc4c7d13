"""Simulations of errors in streaks and of personal spread.

python benchmarks/streaks.py [bias] [intervals] [bands] [notes] [speed]
"""

import sys
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from scipy import stats

from qmixed import lqmm

MODEL = "y ~ x + (1 | g)"
BAND = [0.05, 0.95]
SKEWED = stats.gamma(2, loc=-(2**0.5), scale=0.5**0.5)


def panel(seed, people, rows, rho, law="normal", log_sd=0.0):
    random = np.random.default_rng(seed)
    shape = people, rows + 30
    e = SKEWED.rvs(shape, random) if law == "skewed steps" else random.normal(size=shape)
    for j in range(1, rows + 30):
        e[:, j] = rho * e[:, j - 1] + np.sqrt(1 - rho**2) * e[:, j]
    e = e[:, 30:].ravel()
    if law == "skewed margins":
        e = SKEWED.ppf(stats.norm.cdf(e))
    g = np.repeat(np.arange(people), rows)
    spread = np.exp(log_sd * random.normal(size=people))[g]
    data = pd.DataFrame({"g": g, "t": np.tile(np.arange(rows), people), "e": e, "spread": spread})
    data["x"] = random.uniform(size=len(g))
    return data.assign(y=data.x + random.normal(size=people)[g] + spread * e)


def bias():
    print("Bias of the intercept at tau 0.1, 0.5 and 0.9; 10,000 people of 8 rows, three samples")
    for law in ("normal", "skewed steps", "skewed margins"):
        for rho in (0, 0.5, 0.8):
            gaps = {"time": [], "no time": []}
            for seed in range(3):
                data = panel(seed, 10_000, 8, rho, law)
                for name, each in gaps.items():
                    clock = "t" if name == "time" else None
                    fits = lqmm(MODEL, data=data, tau=[0.1, 0.5, 0.9], method="joint", time=clock)
                    each.append(fits.params.iloc[0] - np.quantile(data.e, [0.1, 0.5, 0.9]))
            print(
                law, rho, {name: np.mean(x, axis=0).round(2).tolist() for name, x in gaps.items()}
            )


def intervals():
    print("Coverage of 95% intervals (intercept, x, t) by tau; 50 people of 8 rows, 300 samples")
    taus = [0.1, 0.5, 0.9]
    for law, rho in (("normal", 0), ("normal", 0.5), ("normal", 0.8), ("skewed margins", 0.8)):
        covered = []
        quantile = stats.norm.ppf if law == "normal" else SKEWED.ppf
        for seed in range(300):
            fits = lqmm(
                "y ~ x + t + (1 | g)", data=panel(seed, 50, 8, rho, law), tau=taus, time="t"
            )
            limits = np.array([fit.conf_int().to_numpy() for fit in fits])
            truth = np.array([[quantile(tau), 1, 0] for tau in taus])
            covered.append((limits[..., 0] <= truth) & (truth <= limits[..., 1]))
        print(law, rho, np.mean(covered, axis=0).round(2).tolist())


def inside(fits, new, **options):
    band = fits.forecast(new, **options)
    return (band[0.05] <= new.y) & (new.y <= band[0.95])


def bands():
    print("Share inside the 90% band")
    for people, samples in ((20, 100), (200, 20)):
        for law, rho in (("normal", 0), ("normal", 0.8), ("skewed margins", 0.8)):
            shares = []
            for seed in range(samples):
                data = panel(seed, people + 400, 13, rho, law)
                fits = lqmm(MODEL, data=data.query("g < @people and t < 8"), tau=BAND, time="t")
                fresh = data[data.g >= people]
                new = fresh[fresh.t.isin([8, 12])]
                shares.append(inside(fits, new, history=fresh[fresh.t < 8]).groupby(new.t).mean())
            print(people, "people,", law, rho, "1 and 5 ahead:", np.mean(shares, axis=0).round(3))
    for clock, rho in ((None, 0), ("t", 0.5)):
        data = panel(0, 3000, 17, rho, log_sd=0.5)
        fits = lqmm(MODEL, data=data[data.t < 16], tau=BAND, method="joint", time=clock)
        new = data[data.t == 16]
        thirds = inside(fits, new).groupby(pd.qcut(new.spread, 3), observed=True).mean()
        print("By thirds of spread, time =", clock, thirds.round(3).tolist())
    held = []
    for seed in range(400):
        data = panel(seed, 25, 7, 0)
        data["y"] += data.t + data.y - data.x - data.e
        fits = lqmm("y ~ t + (1 | g)", data=data[data.t < 6], tau=BAND, method="joint")
        highest = data[data.t < 6].groupby("g").y.mean().idxmax()
        held.append(inside(fits, data[(data.g == highest) & (data.t == 6)]).item())
    print("The highest of 25 rising clusters:", np.mean(held))


def notes():
    print("Share of 200 samples with each note: streaks, slope, variance, shape")
    marks = ["run in streaks", "their slope", "variance differs", "shape differs"]
    faults = ("none", "skewed", "right slope", "streaks", "slope", "variance", "shape")
    for people in (30, 200):
        for fault in faults:
            seen = []
            for seed in range(200):
                law = "skewed steps" if fault == "skewed" else "normal"
                data = panel(seed, people, 6, 0.6 * (fault == "streaks"), law)
                data["arm"] = data.g % 2
                draw = np.random.default_rng([seed, 1]).normal(size=people)[data.g]
                data["y"] += 0.4 * draw * data.t * ("slope" in fault)
                data["y"] += 1.7 * draw * data.arm * (fault == "variance")
                data["y"] += data.arm * data.e.clip(0) * (fault == "shape")
                random = "t" if fault == "right slope" else "1"
                fit = lqmm(f"y ~ x + t + arm + ({random} | g)", data=data, method="joint")
                text = " ".join(str(fit.summary()).split())
                seen.append([mark in text for mark in marks])
            print(people, fault, np.mean(seen, axis=0), "any", np.any(seen, axis=1).mean())


def cost(data, **options):
    seconds = []
    for _ in range(3 if len(data) > 200_000 else 9):
        start = time.perf_counter()
        lqmm(MODEL, data=data, method="joint", progress=False, **options)
        seconds.append(time.perf_counter() - start)
    tracemalloc.start()
    lqmm(MODEL, data=data, method="joint", progress=False, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([min(seconds), peak / 2**20])


def speed():
    print("Seconds and MiB with time, and their ratios to a fit without")
    for rows in (1000, 10_000, 100_000, 1_000_000):
        for law, rho in (("normal", 0), ("normal", 0.5), ("normal", 0.8), ("skewed margins", 0.8)):
            data = panel(0, rows // 8, 8, rho, law)
            timed = cost(data, time="t")
            print(rows, law, rho, timed.round(3), (timed / cost(data)).round(2))
    data = panel(0, 10_000, 9, 0.6, log_sd=0.5)
    for clock in ("t", None):
        fits = lqmm(
            MODEL, data=data[data.g < 500], tau=[0.05, 0.5, 0.95], method="joint", time=clock
        )
        for call in ("first", "second"):
            start = time.perf_counter()
            fits.forecast(data[data.t == 8], history=data[data.t < 8])
            print(
                f"10,000 forecasts, time={clock}, {call} call: {time.perf_counter() - start:.2f} s"
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or ["bias", "intervals", "bands", "notes", "speed"]:
        globals()[name]()
