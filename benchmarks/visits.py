"""Trials with visits in time: noise, dropout, and arms whose serial correlation differs.

python benchmarks/visits.py [effects] [others] [plain] [real] [series]

No trial has an effect, at any quantile, so every estimate's truth is 0. The errors' SD is 1.
"""

import os
from functools import partial

import numpy as np
import pandas as pd
from common import is_at_hand, read_data, replicate, run_sections, show, three
from scipy import stats

from qmixed import lqm, lqmm

TAUS = [0.1, 0.5, 0.9]
SAMPLES = int(os.environ.get("SAMPLES", 200))
LAWS = {
    "normal": stats.norm(),
    "heavy": stats.t(4, scale=0.5**0.5),
    "skewed": stats.gamma(2, loc=-(2**0.5), scale=0.5**0.5),
}


def errors_at(random, people, times, rho, noise, law):
    """Draw a serial process plus noise, and give every error the same law."""
    rho = np.broadcast_to(rho, people)
    process = random.normal(size=(people, len(times)))
    for j, gap in enumerate(np.diff(times), 1):
        carry = rho**gap
        process[:, j] = carry * process[:, j - 1] + np.sqrt(1 - carry**2) * process[:, j]
    noise = np.reshape(noise, (-1, 1))
    z = np.sqrt(1 - noise) * process + np.sqrt(noise) * random.normal(size=process.shape)
    return LAWS[law].ppf(stats.norm.cdf(z))


def long_form(y, times, seen=True):
    person, visit = np.divmod(np.arange(y.size), len(times))
    data = pd.DataFrame({"id": person, "visit": visit, "t": times[visit], "y": y.ravel()})
    return data.assign(arm=person % 2)[np.broadcast_to(seen, y.shape).ravel()]


def staying(random, y, start=-2.2, slope=1.5):
    """People of the second arm leave after a high value, and the others by chance."""
    is_second = (np.arange(len(y)) % 2 == 1)[:, None]
    leaves = np.where(is_second, stats.logistic.cdf(start + slope * y[:, :-1]), 0.1)
    return np.cumprod(np.c_[np.ones(len(y)), random.random(leaves.shape) > leaves], axis=1) > 0


def noisy(random, law, people=200):
    weeks = np.array([0, 1, 2, 4, 12, 52.0])
    y = random.normal(size=(people, 1)) + errors_at(random, people, weeks, 0.95, 0.4, law)
    return long_form(y, weeks), "factor(visit)", "factor(visit)[T.5]"


def dropout(random, law, people=200):
    visits = np.arange(5.0)
    y = 0.7 * random.normal(size=(people, 1)) + errors_at(random, people, visits, 0.7, 0, law)
    return long_form(y, visits / 4, staying(random, y)), "arm * t", "arm:t"


def by_arm(random, law, people=150, rho=(0.3, 0.7), noise=(0, 0), level=(1, 1), visits=6):
    arm = np.arange(people) % 2
    times = np.arange(float(visits))
    e = errors_at(random, people, times, np.take(rho, arm), np.take(noise, arm), law)
    y = np.take(level, arm)[:, None] * random.normal(size=(people, 1)) + e
    return long_form(y, times), "arm + t", "arm"


def own_times(random, law, people=150):
    """Each person comes at six of 24 months, and the second arm comes in bursts."""
    months = np.arange(24.0)
    y = random.normal(size=(people, 1)) + errors_at(random, people, months, 0.85, 0.3, law)
    lots = random.random(y.shape) + (np.arange(people) % 2)[:, None] * (months % 12 > 3)
    return long_form(y, months, lots.argsort().argsort() < 6), "arm + t", "arm"


def two_speeds(random, law, people=150):
    """A slow process and a fast one, which no single correlation describes."""
    times = np.array([0, 1, 2, 4, 8, 16.0])
    slow, fast = (errors_at(random, people, times, rho, 0, law) for rho in (0.93, 0.3))
    y = random.normal(size=(people, 1)) + (slow + fast) / 2**0.5
    return long_form(y, times), "factor(visit)", "factor(visit)[T.5]"


NAMED = {"Noise, uneven visits": noisy, "Dropout": dropout, "Correlation by arm": by_arm}
OTHERS = {
    "Noise in one arm": partial(by_arm, rho=(0.7, 0.7), noise=(0, 0.5)),
    "Levels wider in one arm": partial(by_arm, rho=(0.5, 0.5), level=(0.6, 1.5)),
    "Three visits": partial(by_arm, people=200, visits=3),
    "Visits in bursts": own_times,
    "Two speeds": two_speeds,
}
PLAIN = {f"Correlation {rho}": partial(by_arm, rho=(rho, rho)) for rho in (0, 0.5, 0.7)}


def outcome(data, terms, term, effects="1"):
    fits = lqmm(f"y ~ {terms} + ({effects} | id)", data, tau=TAUS, time="t", n_jobs=1)
    return [*fits.params.loc[term], *(fits.pvalues.loc[term] > 0.05), fits.test_equal(term).pvalue]


def one_trial(seed, design, law):
    return outcome(*design(np.random.default_rng(seed), law))


def described(results):
    estimates = results[:, :3]
    return [
        three(estimates.mean(axis=0)),
        three(np.sqrt(np.mean(estimates**2, axis=0))),
        three(results[:, 3:6].mean(axis=0)),
        f"{np.mean(results[:, 6] < 0.05):.3f}",
    ]


HEADERS = ["Bias", "RMSE", "Coverage", "test_equal rejects"]


def tabulate_designs(designs, laws):
    rows = [
        [name, law, *described(replicate(one_trial, SAMPLES, design, law))]
        for name, design in designs.items()
        for law in laws
    ]
    show(f"At tau {TAUS}, in {SAMPLES} samples", rows, ["Design", "Errors", *HEADERS])


def effects():
    tabulate_designs(NAMED, LAWS)


def others():
    tabulate_designs(OTHERS, ["normal"])


def plain():
    """Run it with another release on the path, too, to see what the wider model costs."""
    tabulate_designs(PLAIN, ["normal"])


REAL = {  # the response, the person and the time
    "pbc_bili": ("log(bili)", "id", "yr"),
    "wagepan": ("lwage", "nr", "exper"),
    "cholesterol": ("y", "ID", "t"),
    "sitka": ("size", "tree", "t"),
    "labor": ("pain", "subject", "t"),
}


def real_series(name, most=6):
    """Return each person's first rows, with the response in SDs and the time from 0 to 1."""
    response, person, time = REAL[name]
    data = read_data(f"forecast/{name}.csv").sort_values([person, time])
    data = pd.DataFrame(
        {"id": pd.factorize(data[person])[0], "t": data[time], "y": data.eval(response)}
    )
    data["visit"] = data.groupby("id").cumcount()
    data = data[data.visit < most]
    return data.assign(y=(data.y - data.y.mean()) / data.y.std(), t=data.t / np.ptp(data.t))


def by_lot(seed, data, leaves=True):
    """Draw the arms, and let people of the second leave after a value high for its visit."""
    random = np.random.default_rng(seed)
    data = data.assign(arm=random.permutation(data.id.max() + 1)[data.id] % 2)
    z = data.groupby("visit").y.transform(lambda y: stats.norm.ppf(y.rank() / (len(y) + 1)))
    chance = np.where(data.arm, stats.logistic.cdf(-2.2 + 1.5 * z), 0.1) * leaves
    is_last = pd.Series(random.random(len(data)) < chance, data.index)
    return data[is_last.groupby(data.id).cumsum() - is_last == 0]


def one_real_trial(seed, data, effects):
    data = by_lot(seed, data)
    return outcome(data.assign(t=data.t - data.t.min()), "arm * t", "arm:t", effects)


def real():
    samples = SAMPLES // 2
    rows = [
        [name, effects, *described(replicate(one_real_trial, samples, real_series(name), effects))]
        for name in REAL
        if is_at_hand(f"forecast/{name}.csv")
        for effects in ("1", "t")
    ]
    title = f"The arms' difference in change, in SDs of the response, in {samples} samples"
    show(title, rows, ["Series", "Random", *HEADERS])


def one_series(seed, rho, days):
    y = errors_at(np.random.default_rng(seed), 1, np.arange(days), rho, 0, "normal")[0]
    fit = lqm("y ~ day", {"day": np.arange(days), "y": y})
    blocks = [
        note.split('group="')[1].split('"')[0] for note in fit.summary().notes if "group=" in note
    ]
    advised = fit.update(group=blocks[0]) if blocks else fit
    return [bool(blocks), fit.pvalues["day"] < 0.05, advised.pvalues["day"] < 0.05]


def series():
    rows = [
        [days, rho, *replicate(one_series, 3 * SAMPLES, rho, days).mean(axis=0)]
        for days in (100, 365, 2000)
        for rho in (0.0, 0.3, 0.7, 0.9)
    ]
    headers = ["Days", "Correlation", "Note", "False trends", "After its advice"]
    show("One series without a trend, fitted by lqm", rows, headers, ".3f")


if __name__ == "__main__":
    run_sections(effects, others, plain, real, series)
