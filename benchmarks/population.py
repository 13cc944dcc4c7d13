"""Effects on the population's quantiles: bias, intervals, real noise and speed.

python benchmarks/population.py [designs] [others] [real] [speed]
"""

import os
import tracemalloc
from functools import cache, partial

import numpy as np
import pandas as pd
from common import replicate, run_sections, show, three, timed
from scipy import stats
from visits import REAL, by_lot, errors_at, long_form, real_series, staying

from qmixed import quantile_effects

TAUS = [0.1, 0.5, 0.9]
SAMPLES = int(os.environ.get("SAMPLES", 400))

# Each design returns the data, the call's arguments, and everybody's response in either arm.


def observed(both, arm, **columns):
    return pd.DataFrame({"y": both[arm, np.arange(len(arm))], "arm": arm, **columns})


def trial(random, n=200, step=0):
    """The treatment helps only those who were worst at the start."""
    base = random.normal(size=n)
    y = 1.5 * base + 0.7 * random.normal(size=n)
    both = np.array([y, y - 0.9 * base.clip(0)])
    both = step * np.round(both / step) if step else both
    return observed(both, np.arange(n) % 2, base=base), {"formula": "y ~ arm + base"}, both


def cohort(random, n=1000, bend=0.0, terms="base + sex", arms=0.0):
    base, sex = random.normal(size=n), random.integers(2, size=n)
    arm = (random.random(n) < stats.logistic.cdf(0.8 * base + 0.5 * sex + arms * (base**2 - 1))) * 1
    e = random.normal(size=n)
    y = base + 0.5 * sex + bend * base**2
    both = np.array([y + e, y + 0.5 + 1.5 * e])
    return observed(both, arm, base=base, sex=sex), {"formula": f"y ~ arm + {terms}"}, both


def clusters(random, n=600, uneven=False):
    g = np.arange(n) // 20
    if uneven:
        g = np.sort(random.choice(n // 20, n, p=random.dirichlet(np.full(n // 20, 2))))
    base = random.normal(size=n)
    y = 0.7 * base + 0.4 * random.normal(size=n)[g] + 0.7 * random.normal(size=n)
    both = np.array([y, 0.8 * y - 0.3])
    return observed(both, g % 2, base=base, g=g), {"formula": "y ~ arm + base", "group": "g"}, both


def survey(random, n=600):
    data, call, both = trial(random, 3 * n)
    chance = stats.logistic.cdf(data.base - 0.8)
    return data.assign(w=1 / chance)[random.random(3 * n) < chance], call | {"weights": "w"}, both


def visits(random, n=400, comes_back=False):
    times = np.arange(5.0)
    base = random.normal(size=(n, 1))
    y = (
        0.6 * base
        + 0.5 * random.normal(size=(n, 1))
        + 0.7 * errors_at(random, n, times, 0.6, 0, "normal")
    )
    both = np.array([y, y - times / 4 * (0.3 + 0.3 * y)])
    y = both[np.arange(n) % 2, np.arange(n)]
    seen = staying(random, y, slope=1.0)
    if comes_back:
        for j in range(1, 5):
            seen[:, j] &= random.random(n) > stats.logistic.cdf(-1.8 + y[:, j - 1] * seen[:, j - 1])
    data = long_form(y, times, seen)
    call = {"formula": "y ~ arm + base", "group": "id", "time": "visit"}
    return data.assign(base=base[data.id, 0]), call, both[..., -1]


def dose(random, n=500, method="auto"):
    x, other = random.normal(size=(2, n))
    e = random.logistic(size=n) / 2
    both = np.array([(at + other / 2) + (1 + at / 8) * e for at in (x - 0.5, x + 0.5, x)])
    data = pd.DataFrame({"y": both[2], "arm": x, "other": other})
    return data, {"formula": "y ~ arm + other", "method": method}, both[:2]


DESIGNS = {
    "Trial of 200": trial,
    "Confounded cohort of 1,000": cohort,
    "Trial of 400, with dropout": visits,
    "30 randomised clusters of 20": clusters,
    "Tied scores": partial(trial, step=1),
}
OTHERS = {
    "Trial of 80": partial(trial, n=80),
    "Trial of 200, with dropout": partial(visits, n=200),
    "People who come back": partial(visits, comes_back=True),
    "Clusters of uneven size": partial(clusters, uneven=True),
    "Survey weights": survey,
    "Response bends, unmodelled": partial(cohort, bend=0.4),
    "Both bend, with a smooth": partial(cohort, bend=0.4, arms=0.3, terms="s(base, k=6) + sex"),
    "A measurement": dose,
    "A measurement, by RIF": partial(dose, method="rif"),
}


@cache
def truth_of(name):
    both = (DESIGNS | OTHERS)[name](np.random.default_rng(0), n=400_000)[2]
    return np.diff(np.quantile(both, TAUS, axis=1, method="inverted_cdf")).ravel(), both[0].std()


def at_the_end(data, call):
    effects = quantile_effects(data=data, variable="arm", tau=TAUS, **call)
    table = effects.effects.groupby("tau").tail(1)
    return table, bool(effects.summary().notes)


def raw_difference(data):
    last = data[data.visit == data.visit.max()] if "visit" in data else data
    return np.quantile(last.y[last.arm == 1], TAUS) - np.quantile(last.y[last.arm == 0], TAUS)


def one_study(seed, design, truth):
    data, call, _ = design(np.random.default_rng(seed))
    table, has_note = at_the_end(data, call)
    raw = raw_difference(data) if data.arm.nunique() == 2 else np.full(3, np.nan)
    covered = (table.conf_low <= truth) & (truth <= table.conf_high)
    return [table.estimate - truth, raw - truth, covered, [has_note] * 3]


def tabulate_designs(designs):
    rows = []
    for name, design in designs.items():
        truth, sd = truth_of(name)
        ours, raw, covered, notes = replicate(one_study, SAMPLES, design, truth).swapaxes(0, 1)
        rmse = (np.sqrt(np.mean(errors**2, axis=0)) / sd for errors in (ours, raw))
        rows.append(
            [name, *map(three, [ours.mean(axis=0) / sd, *rmse, covered.mean(axis=0)]), notes.mean()]
        )
    headers = ["Design", "Bias", "RMSE", "Raw RMSE", "Coverage", "Notes"]
    show(f"In SDs, at tau {TAUS}; {SAMPLES} samples", rows, headers, ".2f")


def designs():
    tabulate_designs(DESIGNS)


def others():
    tabulate_designs(OTHERS)


def one_real_trial(seed, data):
    data = by_lot(seed, data)
    data["base"] = data.groupby("id").y.transform("first")
    data = data[data.visit > 0]
    call = {"formula": "y ~ arm + base", "group": "id", "time": "visit"}
    table, _ = at_the_end(data, call)
    return [table.estimate, raw_difference(data), table.p_value < 0.05]


def real():
    rows = []
    for name in REAL:
        data = real_series(name, most=5)
        data = data[data.groupby("id").visit.transform("max") == data.visit.max()]
        data = data.assign(
            id=pd.factorize(data.id)[0], y=data.y / data.y[data.visit == data.visit.max()].std()
        )
        results = np.nanmean(replicate(one_real_trial, SAMPLES // 2, data), axis=0)
        rows.append([name, data.id.nunique(), *map(three, results)])
    headers = ["Series", "People", "Bias", "Raw bias", "False effects"]
    show(
        f"Arms by lot and dropout in one, at the fifth visit; {SAMPLES // 2} samples", rows, headers
    )


def speed():
    rows = []
    for name, design, n in [("Five visits", visits, 500), ("Five visits", visits, 270_000)] + [
        ("Cohort", cohort, n) for n in (100_000, 1_000_000)
    ]:
        data, call, _ = design(np.random.default_rng(0), n=n)
        run = partial(quantile_effects, data=data, variable="arm", tau=TAUS, **call)
        seconds = timed(lambda run=run: run().effects, 5 if n < 1000 else 0)[0]
        tracemalloc.start()
        run()
        rows.append([name, len(data), seconds, tracemalloc.get_traced_memory()[1] / 2**20])
        tracemalloc.stop()
    show("Three quantiles, with errors", rows, ["Design", "Rows", "Seconds", "MiB"])


if __name__ == "__main__":
    run_sections(designs, others, real, speed)
