"""Data and reference figures for the tests."""

import json
import os
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from qmixed import Model, QmixedError, QmixedWarning, Results, datasets, lqmm
from qmixed.results.estimates import record_of

CHI2 = stats.chi2(3, scale=6**-0.5)
TESTS = Path(__file__).parent
DATA = Path(os.environ.get("QMIXED_DATA", TESTS.parent.parent / "shared" / "data"))


def data_file(name):
    if not (DATA / name).exists():
        pytest.skip(f"{name} is not in the repository; set QMIXED_DATA to its folder")
    return DATA / name


def read(name):
    """Return a data set as the reference figures coded it; bundled ones need no outside file."""
    stem = name.removesuffix(".csv")
    if stem.startswith("orthodont"):
        growth = datasets.load_orthodont()
        growth = growth.assign(age_c=growth.age - 11, female=(growth.Sex == "Female").astype(int))
        growth = growth[["Subject", "distance", "age_c", "female"]].astype({"Subject": str})
        girls = growth[growth.female == 1].drop(columns="female").reset_index(drop=True)
        return growth if stem == "orthodont" else girls
    if stem == "bcg":
        trials = datasets.load_bcg()
        risks = trials.BCGTB / trials.BCGVacc, trials.NoVaccTB / trials.NoVacc
        variance = (1 - risks[0]) / trials.BCGTB + (1 - risks[1]) / trials.NoVaccTB
        return pd.DataFrame(
            {"trial": trials.Study, "yi": np.log(risks[0] / risks[1]), "vi": variance}
        )
    for folder in (TESTS.parent / "datasets", TESTS / "reference"):
        if (folder / name).exists():
            return pd.read_csv(folder / name)
    return pd.read_csv(data_file(name))


def reference(name, keep=lambda case: True):
    cases = json.loads((TESTS / "reference" / f"{name}.json").read_text())
    return [
        pytest.param(case, id=f"{k}-{case['data'][:-4]}-{case['tau']}")
        for k, case in enumerate(cases)
        if keep(case)
    ]


def fit_case(case, **options):
    model = {name: case[name] for name in ("fixed", "random", "group", "tau", "covariance")}
    return lqmm(**model, data=read(case["data"]), **options)


def clustered(seed=0, clusters=30, rows=5, sd=1.0, slope_sd=0.5, errors="standard_normal"):
    """Draw y = 1 + x + b + effects + error, with b constant in clusters and f a factor."""
    random = np.random.default_rng(seed)
    g = np.repeat(np.arange(clusters), rows)
    x, b = random.normal(size=len(g)), random.normal(size=clusters)[g]
    effects = sd * random.normal(size=clusters)[g] + slope_sd * random.normal(size=clusters)[g] * x
    y = 1 + x + b + effects + getattr(random, errors)(len(g))
    others = {"f": random.choice(["a", "b", "c"], len(g)), "k": random.integers(1, 10, len(g))}
    return pd.DataFrame({"y": y, "x": x, "b": b, "g": g, **others})


def multilevel(seed=0, schools=12, pupils=4, rows=4, items=8):
    """Draw pupils within schools, crossed with items."""
    random = np.random.default_rng(seed)
    pupil = np.repeat(np.arange(schools * pupils), rows)
    school, item = pupil // pupils, random.integers(items, size=len(pupil))
    x = random.normal(size=len(pupil))
    effects = sum(random.normal(size=codes.max() + 1)[codes] for codes in (school, pupil, item))
    y = 1 + x + effects + 0.5 * x * random.normal(size=schools)[school] + random.normal(size=len(x))
    columns = {"school": school, "pupil": pupil, "seat": pupil % pupils, "item": item}
    return pd.DataFrame({"y": y, "x": x, **columns})


@contextmanager
def ignoring_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QmixedWarning)
        yield


def assert_same_fit(first, second, rtol=1e-4):
    """Compare estimates, in standard errors, and likelihoods."""
    assert np.all(np.abs(first.params.values - second.params.values) < rtol * first.bse.values)
    np.testing.assert_allclose(first.bse.values, second.bse.values, rtol=100 * rtol)
    assert first.llf == pytest.approx(second.llf, abs=100 * rtol)


def record(public):
    """Return the record behind a fit, or that of a model at its first quantile."""
    if isinstance(public, Model):
        return public._record.at(public._record.taus[0])
    return record_of(public)


def skewed(seed=0, clusters=200, rows=4, law=CHI2, spread=0):
    """Draw y = x + u + (1 + spread·x)e, with x uniform."""
    random = np.random.default_rng(seed)
    g = np.repeat(np.arange(clusters), rows)
    x, e = random.uniform(size=len(g)), law.rvs(len(g), random_state=random)
    return pd.DataFrame(
        {"g": g, "x": x, "y": x + random.normal(size=clusters)[g] + (1 + spread * x) * e}
    )


def in_streaks(seed=0, people=200, rows=8, rho=0.6, log_sd=0.0):
    """Draw y = x + u + s·e, where e has SD 1 and follows an AR(1) in t, and s is each person's."""
    random = np.random.default_rng(seed)
    e = random.normal(size=(people, rows))
    for j in range(1, rows):
        e[:, j] = rho * e[:, j - 1] + np.sqrt(1 - rho**2) * e[:, j]
    g = np.repeat(np.arange(people), rows)
    x, s = random.uniform(size=len(g)), np.exp(log_sd * random.normal(size=people))[g]
    y = x + random.normal(size=people)[g] + s * e.ravel()
    t = np.tile(np.arange(rows), people)
    return pd.DataFrame({"g": g, "t": t, "x": x, "s": s, "e": e.ravel(), "y": y})


def weight_at(z, age):
    """Return a made-up weight, which doubles in the first months of life."""
    return (3.4 + 7 * (1 - np.exp(-2 * age)) + 2 * age + 0.06 * age**2) * np.exp(0.13 * z)


def children(seed=0, rows=1500, truth=weight_at, ages=(0, 18), visits=1):
    random = np.random.default_rng(seed)
    g, age = np.arange(rows) // visits, random.uniform(*ages, rows)
    z = 0.8 * random.normal(size=rows)[g] + 0.6 * random.normal(size=rows)
    return pd.DataFrame({"g": g, "age": age, "z": z, "y": truth(z, age)})


def notes_of(fit):
    return " ".join(fit.summary().notes)


def messages_of(call, refusals=QmixedError):
    """Return all that a call says: its refusal or its fit's notes, and then its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call()
            said = result.summary().notes if isinstance(result, Results) else []
        except refusals as error:
            said = [f"Refused: {error}"]
    return [*said, *(str(each.message) for each in caught)]


def slopes_of(function, point, step=1e-5):
    """Return the gradient of a function by central differences."""
    moves = step * np.eye(len(point))
    return np.array([function(point + move) - function(point - move) for move in moves]) / 2 / step
