"""Centile charts: against gamlss on real data, and against the truth in simulations.

python benchmarks/charts.py [real] [infants] [tails] [sexes] [intervals] [speed]
"""

import resource
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import reference, require_data, run_sections
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtri

from qmixed import centile_chart
from qmixed.check_loss import check_loss

WEIGHT = PchipInterpolator(
    [0, 1 / 12, 0.25, 0.5, 1, 2, 5, 10, 14, 18],
    [3.35, 4.47, 6.38, 7.93, 9.65, 12.15, 18.3, 31.2, 51, 67],
)


def weight(z, age):
    return WEIGHT(age) * np.exp((0.12 + 0.003 * age) * z)


def bmi(z, age):
    return (15 + 0.3 * age) * np.maximum(1 - 0.18 * z, 0.05) ** (-1 / 1.5)


def children(seed, rows, truth, ages=(0, 18), visits=1):
    random = np.random.default_rng(seed)
    g = np.arange(rows) // visits
    age = random.uniform(*ages, rows)
    z = 0.8 * random.normal(size=rows)[g] + 0.6 * random.normal(size=rows)
    return pd.DataFrame({"g": g, "age": age, "z": z, "y": truth(z, age)})


def real():
    print("Held-out check loss over gamlss's, and percent outside the 0.4th to 99.6th centiles")
    ratios = []
    for model in reference("charts"):
        data = pd.read_csv(require_data(model["data"]))
        errors = np.vstack(
            [
                held[["y"]].to_numpy()
                - centile_chart("y ~ s(age)", data[data.fold != k], tau=model["tau"]).predict(held)
                for k, held in data.groupby("fold")
            ]
        )
        loss = check_loss(errors, np.array(model["tau"])).mean(axis=0)
        ratios.append(np.exp(np.log(loss / model["loss"]["gamlss"]).mean()))
        outside = np.mean((errors[:, 0] < 0) | (errors[:, -1] > 0))
        print(f"{Path(model['data']).stem:12} {ratios[-1]:.3f} {outside:.2%}")
    print(f"geometric mean {np.exp(np.log(ratios).mean()):.3f}")


def infants():
    newborn = {"age": [2 / 52], "y": [weight(0, 2 / 52)]}
    for oldest in (16, 18):
        charts = [
            centile_chart("y ~ s(age)", children(seed, 2500, weight, (0, oldest)))
            for seed in range(50)
        ]
        z = np.array([chart.centile(newborn).z.item() for chart in charts])
        noted = np.mean([bool(chart.summary().notes) for chart in charts])
        print(
            f"Ages 0 to {oldest}: a median two-week-old has |z| < 0.6 in "
            f"{np.mean(abs(z) < 0.6):.0%}"
        )
        print(f"  of 50 samples; the largest is {abs(z).max():.2f}, and {noted:.0%} have a note")


def tails():
    truth = np.array([-4, -3, 3])
    new = {"age": [10.0] * 3, "y": bmi(truth, 10)}
    charts = [
        centile_chart("y ~ s(age)", children(seed, 15_000, bmi, (5, 18))) for seed in range(20)
    ]
    gaps = np.array([chart.centile(new).z for chart in charts]) - truth
    print(
        "True z of -4, -3, 3: mean gap",
        gaps.mean(axis=0).round(2),
        "largest",
        abs(gaps).max(axis=0).round(2),
    )


def sexes():
    gaps = []
    for seed in range(10):
        data = children(seed, 6000, weight).assign(sex=["f", "m"] * 3000)
        girls = data.sex == "f"
        data.loc[girls, "y"] = (
            weight(1.3 * data.z, data.age) * (0.95 + 0.05 * np.sin(data.age / 3))
        )[girls]
        gaps.append(np.std(centile_chart("y ~ sex + s(age, by=sex)", data).centile().z - data.z))
    print(f"Two sexes: SD of z less the truth is {np.mean(gaps):.3f}, and at most {max(gaps):.3f}")


def intervals():
    print("Share of the 3rd, 50th and 97th curves inside their 95% intervals; 60 samples")
    for truth, ages in ((weight, (0, 18)), (bmi, (5, 18))):
        grid = np.linspace(ages[0] + 0.1, ages[1] - 0.1, 60)
        for rows, visits in ((500, 1), (2500, 1), (2500, 5), (600, 10), (240, 8)):
            covered = []
            for seed in range(60):
                data = children(seed, rows, truth, ages, visits)
                chart = centile_chart("y ~ s(age)", data, group="g" if visits > 1 else None)
                for tau in (0.03, 0.5, 0.97):
                    band = chart.predict_interval({"age": grid}, tau=tau)
                    curve = truth(ndtri(tau), grid)
                    covered.append(np.mean((band.lower <= curve) & (curve <= band.upper)))
            print(
                truth.__name__,
                rows,
                "rows,",
                visits,
                "visits:",
                np.reshape(covered, (-1, 3)).mean(axis=0).round(3),
            )


def speed():
    for rows in (3000, 3000, 30_000, 300_000, 1_000_000):
        data = children(0, rows, weight)
        start = time.perf_counter()
        centile_chart("y ~ s(age)", data)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(
            f"{rows} rows: {time.perf_counter() - start:.2f} s; the process's peak is {peak:.2f} "
            "GiB"
        )


if __name__ == "__main__":
    run_sections(infants, tails, sexes, intervals, speed, real)
