"""Charts as clinics use them: sites, reference intervals, coarse scores, LMS tables and the notes.

python benchmarks/clinics.py [sites] [scanners] [limits] [scores] [lms] [notes]
"""

import os

import numpy as np
import pandas as pd
from charts import bmi, children, weight
from common import replicate, require_data, run_sections, show
from scipy import stats

from qmixed import centile_chart, lqm

SAMPLES = int(os.environ.get("SAMPLES", 40))
SITES = "y ~ s(age) + (1 | site)"


def at_sites(random, shifts, size, first=0):
    """Each site has its own ages, centre and spread. The response is skewed."""
    site = np.repeat(np.arange(len(shifts)), size)
    age = shifts[site, 0] + random.uniform(-8, 8, len(site))
    z = shifts[site, 1] + np.exp(shifts[site, 2]) * random.normal(size=len(site))
    y = (20 - 0.0008 * (age - 20) ** 2) * np.exp(0.1 * z)
    return pd.DataFrame({"site": site + first, "age": age, "y": y})


def new_sites(random, count, centre_sd, spread_sd):
    shifts = random.normal(0, [[centre_sd], [spread_sd]], (2, count))
    return np.column_stack([random.uniform(20, 70, count), *shifts])


def flagged(seed, count, size, centre_sd, spread_sd):
    random = np.random.default_rng(seed)
    known, others = (new_sites(random, k, centre_sd, spread_sd) for k in (count, 30))
    chart = centile_chart(SITES, at_sites(random, known, size), progress=False)
    strangers = at_sites(random, others, 100, count)
    adapted = chart.adapt(at_sites(random, others, 20, count)).centile(strangers).z
    each = chart.centile(at_sites(random, known, 50)).z, chart.centile(strangers).z, adapted
    offset = adapted.groupby(strangers.site).mean().abs().mean()
    return [*(np.mean(z.abs() > 1.96) for z in each), offset]


def sites():
    designs = [
        (40, 6, 0.5, 0.0),
        (40, 6, 0.7, 0.2),
        (15, 15, 1.5, 0.2),
        (6, 60, 0.7, 0.2),
        (40, 15, 0.0, 0.0),
    ]
    rows = [[*design, *replicate(flagged, SAMPLES, *design).mean(axis=0)] for design in designs]
    headers = [
        "Sites",
        "People",
        "SD of centres",
        "of log spreads",
        "Known",
        "Unknown",
        "Adapted",
        "Offset",
    ]
    show("New healthy people beyond z = 1.96, and the mean site offset after adapt", rows, headers)


def left_out(number, data):
    """Score one site's people before and after 20 of them are given to adapt()."""
    sizes = data.site.value_counts().sort_index()
    site = sizes.index[sizes >= 30][number // 3]
    chart = centile_chart(
        f"thickness_{1 + 3 * (number % 3)} ~ s(age) + sex + (1 | site)",
        data[data.site != site],
        progress=False,
    )
    rows = data[data.site == site].sample(frac=1, random_state=number)
    before, after = chart.centile(rows[20:]).z, chart.adapt(rows[:20]).centile(rows[20:]).z
    return [value for z in (before, after) for value in (np.mean(z.abs() > 1.96), abs(z.mean()))]


def scanners():
    data = pd.read_csv(require_data("charts/scanners.csv"))
    count = int(np.sum(data.site.value_counts() >= 30))
    results = replicate(left_out, 3 * count, data).mean(axis=0)
    rows = [["Unknown site", *results[:2]], ["After adapt", *results[2:]]]
    show(f"Each of {count} sites left out, for three measures", rows, ["", "Beyond 1.96", "Offset"])


LAWS = {"log-normal": stats.lognorm(0.5), "gamma": stats.gamma(3), "normal": stats.norm(10)}


def one_interval(seed, law, rows):
    data = {"y": LAWS[law].rvs(rows, np.random.default_rng(seed))}
    limits = centile_chart("y ~ 1", data, tau=[0.025, 0.975]).predict_interval(
        {"y": [0]}, alpha=0.1
    )
    truth = LAWS[law].ppf([0.025, 0.975])
    low, high = limits.prediction
    start, end = lqm("y ~ 1", data, tau=0.975).conf_int().iloc[0]
    return [
        LAWS[law].cdf(low),
        LAWS[law].sf(high),
        *((limits.lower <= truth) & (truth <= limits.upper)),
        start <= truth[1] <= end,
    ]


def limits():
    rows = [
        [law, n, *replicate(one_interval, 10 * SAMPLES, law, n).mean(axis=0)]
        for law in LAWS
        for n in (20, 60, 120, 300)
    ]
    headers = ["Law", "Rows", "Below", "Above", "Lower covered", "Upper covered", "lqm's 95%"]
    show("New values beyond the 2.5 and 97.5% limits, and their 90% intervals", rows, headers)


def one_test(seed, items):
    random = np.random.default_rng(seed)
    age = random.uniform(6, 12, 4400)
    mean = 1 / (1 + np.exp(-(age - 7.5) / 1.8))
    law = stats.betabinom(items, 10 * mean, 10 - 10 * mean)
    data = pd.DataFrame({"age": age, "y": law.rvs(random_state=random)})
    truth = stats.norm.ppf(law.cdf(data.y) - law.pmf(data.y) / 2)[1400:]
    chart = centile_chart("y ~ s(age)", data[:1400], progress=False)
    gaps = chart.centile(data[1400:]).z - truth
    return [gaps.std(), gaps.abs().max(), chart.predict(tau=0.999).max().item() <= items]


def scores():
    rows = [
        [items, *replicate(one_test, SAMPLES // 2, items).mean(axis=0)] for items in (6, 10, 28)
    ]
    headers = ["Items", "SD of z's error", "Largest error", "Ceiling found"]
    show("Beta-binomial test scores of 1,400 children", rows, headers)


def one_table(seed, truth, ages):
    chart = centile_chart("y ~ s(age)", children(seed, 2000, truth, ages), progress=False)
    at = {"age": np.linspace(ages[0] + 1, ages[1] - 1, 8)}
    L, M, S, _ = chart.lms(at=at).to_numpy().T[..., None]
    curves = chart.table(at=at, z=[-2, 0, 2]).to_numpy()
    return np.abs(((curves / M) ** L - 1) / (L * S) - [-2, 0, 2]).max()


def lms():
    designs = {"Weight": (weight, (0, 18)), "BMI": (bmi, (5, 18))}
    gaps = {name: replicate(one_table, SAMPLES // 2, *design) for name, design in designs.items()}
    rows = [[name, each.mean(), each.max()] for name, each in gaps.items()]
    show(
        "The largest gap in z between L, M, S and the chart, within 2 SD",
        rows,
        ["", "Mean", "Worst"],
    )


RIGHT_CHARTS = {
    "750 rows": (750, 1, "y ~ s(age)", {}),
    "Two sexes": (1000, 1, "y ~ sex + s(age)", {}),
    "Five visits": (1000, 5, "y ~ s(age)", {"group": "g"}),
    "Half censored": (1000, 1, "y ~ s(age)", {"censor_below": 18.5}),
    "Whole numbers": (1000, 1, "score ~ s(age)", {}),
}


def has_note(seed, rows, visits, formula, options):
    data = children(seed, rows, bmi, (5, 18), visits)
    data = data.assign(sex=np.where(data.g % 2, "f", "m"), score=data.y.round())
    notes = centile_chart(formula, data, progress=False, **options).summary().notes
    return any("are censored" not in note for note in notes)


def notes():
    rows = [[name, replicate(has_note, 3 * SAMPLES, *c).mean()] for name, c in RIGHT_CHARTS.items()]
    show(f"Share of {3 * SAMPLES} right charts with a note", rows, ["Chart", "Share"])


if __name__ == "__main__":
    run_sections(sites, scanners, limits, scores, lms, notes)
