"""Responses known by their bounds: survival times, titres, rounded scores, and limits in time.

python benchmarks/bounds.py [bias] [intervals] [others] [speed]
"""

import os

import numpy as np
import pandas as pd
from common import replicate, run_sections, show, timed
from visits import LAWS, errors_at

from qmixed import lqmm

QUARTILES = [0.25, 0.5, 0.75]
SAMPLES = int(os.environ.get("SAMPLES", 200))


def study(random, clusters, law, rows=5, rho=0.0, spread=0.5, levels="normal"):
    """Draw y = x + arm/2 + u + (1 + spread·(x − ½))e, whose errors have an SD of about 1."""
    g = np.repeat(np.arange(clusters), rows)
    x = random.uniform(size=len(g))
    e = errors_at(random, clusters, np.arange(rows), rho, 0, law).ravel()
    u = LAWS[levels].rvs(clusters, random)[g]
    y = x + g % 2 / 2 + u + (1 + spread * (x - 0.5)) * e
    return pd.DataFrame({"g": g, "t": np.arange(len(g)) % rows, "x": x, "arm": g % 2, "y": y})


def survival(random, data):
    end = 1.2 + 1.2 * random.normal(size=len(data))
    data = data.assign(days=np.exp(np.minimum(data.y, end)), died=data.y <= end)
    return "log(Surv(days, died))", data, {}


def titres(random, data):
    step = np.floor(data.y)
    data = data.assign(low=2 ** step.where(step >= -1), high=2 ** (step.clip(lower=-2) + 1))
    return 'log2(Surv(low, high, type="interval2"))', data, {}


def scores(random, data):
    return "rounded(score, 2)", data.assign(score=2 * np.round(data.y / 2)), {}


def limit_in_time(random, data):
    return "y", data, {"time": "t", "censor_below": data.y.quantile(0.25)}


def end_of_study(random, data):
    """Everybody enters at once, so the upper half of the times is never seen."""
    end = data.y.median()
    return "Surv(seen, died)", data.assign(seen=data.y.clip(upper=end), died=data.y <= end), {}


def two_labs(random, data):
    limit = np.where(data.arm, 0.5, -1.0)
    text = np.where(
        data.y < limit, np.char.add("<", limit.astype(str)), data.y.round(3).astype(str)
    )
    return "censored(result)", data.assign(result=text), {}


def at_checks(random, data):
    """An event is noticed at the next of each person's own uneven visits."""
    visits = np.sort(random.uniform(-3, 4, (len(data), 4)))
    before = visits < data.y.to_numpy()[:, None]
    low, high = np.where(before, visits, -np.inf).max(1), np.where(before, np.inf, visits).min(1)
    return 'Surv(low, high, type="interval2")', data.assign(low=low, high=high), {}


FORMS = {
    "40% censored at random times": (survival, {}),
    "Titres in steps of one SD": (titres, {}),
    "Scores rounded to two SDs": (scores, {}),
    "With time, 25% censored": (limit_in_time, {"rho": 0.6}),
}
OTHERS = {
    "Half censored by the study's end": (end_of_study, {}),
    "A limit for each arm": (two_labs, {}),
    "Seen at uneven visits": (at_checks, {}),
    "Survival, skewed centres": (survival, {"levels": "skewed"}),
    "Survival, pairs": (survival, {"rows": 2}),
}


def fitted(seed, form, clusters, law):
    random = np.random.default_rng(seed)
    as_seen, design = form
    left, data, options = as_seen(random, study(random, clusters, law, **design))
    fits = lqmm(f"{left} ~ x + arm + (1 | g)", data, tau=QUARTILES, n_jobs=1, **options)
    quantiles = LAWS[law].ppf(QUARTILES)
    return fits, np.array([0.75 * quantiles, 1 + 0.5 * quantiles, [0.5] * 3])


def errors(seed, form, law):
    fits, truth = fitted(seed, form, 5000, law)
    return fits.params - truth


def largest_bias(form, law):
    return np.abs(replicate(errors, 4, form, law).mean(axis=0)).max()


def covered(seed, form, law):
    fits, truth = fitted(seed, form, 120, law)
    limits = np.array([fit.conf_int() for fit in fits]).T
    return ((limits[0] <= truth) & (truth <= limits[1]))[1:]


def bias():
    rows = [[name, *(largest_bias(form, law) for law in LAWS)] for name, form in FORMS.items()]
    title = "Largest bias of a coefficient at the quartiles and median; 4 samples of 5,000 clusters"
    show(title, rows, ["Form", *LAWS], ".2f")


def intervals():
    rows = [
        [name, *(replicate(covered, SAMPLES, form, law).mean(axis=0).min() for law in LAWS)]
        for name, form in FORMS.items()
    ]
    show(
        f"Least coverage of a slope; {SAMPLES} samples of 120 clusters",
        rows,
        ["Form", *LAWS],
        ".3f",
    )


def others():
    rows = [
        [
            name,
            largest_bias(form, "skewed"),
            replicate(covered, SAMPLES, form, "skewed").mean(axis=0).min(),
        ]
        for name, form in OTHERS.items()
    ]
    show("Other studies, with skewed errors", rows, ["Study", "Bias", "Least coverage"], ".2f")


def seconds(formula, data, **options):
    repeats = 3 if len(data) < 500_000 else 0
    return timed(lambda: lqmm(formula, data, method="joint", progress=False, **options), repeats)[0]


def speed():
    forms = FORMS | {
        "With time, all measured": (lambda _, data: ("y", data, {"time": "t"}), {"rho": 0.6})
    }
    rows = []
    for name, (as_seen, design) in forms.items():
        rows.append([name])
        for n in (1000, 100_000, 1_000_000):
            random = np.random.default_rng(0)
            whole = study(random, n // 5, "normal", **design)
            left, data, options = as_seen(random, whole)
            taken = seconds(f"{left} ~ x + arm + (1 | g)", data, **options)
            rows[-1].append(f"{taken:.3g} ({taken / seconds('y ~ x + arm + (1 | g)', whole):.1f})")
    headers = ["Form", "1,000 rows", "100,000", "1,000,000"]
    show("Seconds, and their ratio to a plain joint fit's", rows, headers)


if __name__ == "__main__":
    run_sections(bias, intervals, others, speed)
