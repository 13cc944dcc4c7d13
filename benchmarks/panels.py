"""Fixed effects, beside the method of moments of Machado and Santos Silva (2019) and its jackknife.

Sections: designs, covariates, coverage, others, real, notes, speed. SAMPLES sets their size.
"""

import os
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from common import clustered, crossed, nested, replicate, run_sections, show, three, timed
from scipy import stats

from qmixed import datasets, lqmm

SAMPLES = int(os.environ.get("SAMPLES", 100))
TAUS = [0.1, 0.5, 0.9]
LAWS = {
    "normal": stats.norm(),
    "t5": stats.t(5, scale=0.6**0.5),
    "skewed": stats.chi2(5, loc=-5 / 10**0.5, scale=10**-0.5),
}


def panel(seed, units, rows, kappa, law, several=False):
    """Draw y = a + x + (1 + x + κa)e. ``several`` adds a binary term, a plain one, and years."""
    random = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(units * rows), rows)
    level = random.chisquare(1, units)[unit]
    x = (level + random.chisquare(1, len(unit))) / 2
    e = LAWS[law].rvs(len(unit), random_state=random)
    data = pd.DataFrame({"id": unit, "year": year, "x": x})
    data["y"] = level + x + (1 + x + kappa * level) * e
    if several:
        data["d"] = 1.0 * (random.random(len(unit)) < 0.2 + 0.5 * level / (1 + level))
        data["z"] = level / 2 + random.normal(size=len(unit))
        data["y"] += data.d * (1 + e / 2) - data.z + np.sin(year)
    return data


def moments(data, terms):
    """Return MM-QR's slopes (terms, taus)."""

    def within(frame):
        return frame - frame.groupby(data.id).transform("mean")

    X = within(data[terms]).to_numpy()
    beta = np.linalg.lstsq(X, within(data.y))[0]
    residuals = within(data.y) - X @ beta
    sizes = 2 * residuals * ((residuals >= 0) - np.mean(residuals >= 0))
    gamma = np.linalg.lstsq(X, within(sizes))[0]
    scales = sizes.groupby(data.id).transform("mean") + X @ gamma
    return beta[:, None] + np.outer(gamma, np.quantile(residuals / scales, TAUS))


def one_panel(seed, units, rows, kappa, law, several):
    data = panel(seed, units, rows, kappa, law, several)
    terms = ["x", "d", "z"] if several else ["x"]
    formula = "y ~ x + d + z | id + year" if several else "y ~ x | id"
    ours = lqmm(formula, data, tau=TAUS).params.loc[terms].to_numpy()
    years = pd.get_dummies(data.year, prefix="year", drop_first=True, dtype=float)
    data, every = data.join(years), terms + list(years.columns) * several
    whole = moments(data, every)[: len(terms)]
    halves = [moments(half, every)[: len(terms)] for _, half in data.groupby(data.year < rows // 2)]
    truth = np.c_[[1, 1, -1]] + np.outer([1, 0.5, 0], LAWS[law].ppf(TAUS))
    return np.array([ours, whole, 2 * whole - np.mean(halves, axis=0)]) - truth[: len(terms)]


def compared(several):
    table = []
    for rows, kappa, law in product((4, 10), (0, 1), LAWS):
        errors = replicate(one_panel, SAMPLES, 500, rows, kappa, law, several)
        rmse = np.sqrt(np.mean(errors**2, axis=(0, 2, 3)))
        biases = errors[:, 0].mean(axis=0)
        table.append([rows, kappa, law, three(biases[0]), np.abs(biases).max(), *rmse])
    headers = ["Rows", "Kappa", "Errors", "Bias of x", "Worst", "RMSE", "MM-QR", "Jackknife"]
    show(f"500 units, tau {TAUS}, {SAMPLES} samples", table, headers, ".2f")


def designs():
    compared(several=False)


def covariates():
    compared(several=True)


def covers(seed, draw, truth, options):
    fits = lqmm("y ~ x | id", draw(seed), tau=TAUS, **options)
    low, high = np.array([fit.conf_int().loc["x"] for fit in fits]).T
    return [(low <= truth) & (truth <= high), fits.params.loc["x"] - truth]


def tabulate_coverage(studies):
    table = []
    for name, (draw, law, options) in studies.items():
        results = replicate(covers, 2 * SAMPLES, draw, 1 + LAWS[law].ppf(TAUS), options)
        table.append([name, *map(three, results.mean(axis=0))])
    show(f"At tau {TAUS}; {2 * SAMPLES} samples", table, ["Design", "Coverage", "Bias"])


def coverage():
    draw = partial(panel, units=150, rows=6)
    tabulate_coverage(
        {
            f"kappa {kappa}, {law}": (partial(draw, kappa=kappa, law=law), law, {})
            for kappa, law in product((0, 1), LAWS)
        }
    )


def unbalanced(seed):
    data = panel(seed, 200, 8, 1, "normal")
    return data[data.year < 2 + data.id % 7]


def in_streaks(seed):
    data = panel(seed, 150, 6, 0, "normal")
    e = np.random.default_rng([seed, 1]).normal(size=(150, 6))
    for k in range(1, 6):
        e[:, k] = 0.6 * e[:, k - 1] + 0.8 * e[:, k]
    return data.assign(y=data.groupby("id").x.transform("mean") + data.x + (1 + data.x) * e.ravel())


def others():
    plain = partial(panel, kappa=1, law="normal")
    tabulate_coverage(
        {
            "2 to 8 rows": (unbalanced, "normal", {}),
            "3 rows": (partial(plain, units=300, rows=3), "normal", {}),
            "20 units of 30": (partial(plain, units=20, rows=30), "normal", {}),
            "Serial errors, ignored": (in_streaks, "normal", {}),
            "Serial errors, with time": (in_streaks, "normal", {"time": "year"}),
        }
    )


def real():
    """Cut schools into random fours, which should leave the effect of SES as it was."""
    pupils = datasets.load_mathachieve()
    table = []
    for options in ({"type": "fixed"}, {"method": "joint"}):
        whole = lqmm("MathAch ~ SES + (1 | School)", pupils, tau=TAUS, **options)
        slopes = []
        for seed in range(10):
            cut = pupils.sample(frac=1, random_state=seed)
            cut["four"] = cut.groupby("School").cumcount() // 4
            fits = lqmm("MathAch ~ SES + (1 | School:four)", cut, tau=TAUS, **options)
            slopes.append(fits.params.loc["SES"])
        moves = (np.mean(slopes, axis=0) - whole.params.loc["SES"]) * 2 * pupils.SES.std()
        moves /= whole[0.5].scale
        table.append([str(options), three(moves), np.abs(moves).mean()])
    show("Move of the effect of two SDs of SES, in error SDs", table, ["", "By tau", "Mean"], ".2f")


def has_note(seed, draw, formula):
    notes = lqmm(formula, draw(seed)).summary().notes
    return any("blend" in note for note in notes)


def notes():
    right = partial(clustered, clusters=100, rows=5)
    studies = {
        "100 clusters of 5": (right, "y ~ x + b + (1 | g)"),
        "12 clusters of 8": (partial(clustered, clusters=12, rows=8), "y ~ x + b + (1 | g)"),
        "Skewed, uneven spread": (partial(right, errors="skewed", spread=2), "y ~ x + (1 | g)"),
        "Random slopes": (partial(right, slope_sd=1), "y ~ x + b + (x | g)"),
        "Nested": (partial(nested, schools=10, pupils=6, rows=4), "y ~ x + z + (1 | school/pupil)"),
        "Crossed": (partial(crossed, first=40, second=10, rows=400), "y ~ x + (1 | a) + (1 | b)"),
        "A blend": (partial(panel, units=100, rows=4, kappa=0, law="normal"), "y ~ x + (1 | id)"),
    }
    table = [[name, replicate(has_note, 2 * SAMPLES, *s).mean()] for name, s in studies.items()]
    show(f"Share of {2 * SAMPLES} samples with the note on a blend", table, ["Design", ""], ".3f")


def speed():
    table = []
    for units in (250, 25_000, 250_000):
        fit = partial(lqmm, "y ~ x + (1 | id)", panel(0, units, 4, 1, "normal"), tau=TAUS)
        fixed, plain = (
            timed(lambda fit=fit, options=options: fit(**options).bse, 3 * (units < 1000))[0]
            for options in ({"type": "fixed"}, {"method": "joint"})
        )
        table.append([4 * units, fixed, plain, fixed / plain])
    show("Seconds, with standard errors", table, ["Rows", "Fixed", "Joint", "Ratio"])


if __name__ == "__main__":
    run_sections(designs, covariates, coverage, others, real, notes, speed)
