"""Forecasts of held-out rows on ten real data sets, and the z-scores of new people.

python benchmarks/forecasts.py [real] [new_people]
"""

import numpy as np
import pandas as pd
from common import clustered, reference, replicate, require_data, run_sections, show

from qmixed import lqmm


def real():
    table, shares = [], []
    for case in reference("forecasts"):
        data, taus = pd.read_csv(require_data(case["data"])), np.array(case["tau"])
        model = {name: case[name] for name in ("fixed", "random", "group", "tau", "covariance")}
        each = [
            lqmm(**model, data=data[data.fold != k], method="joint").forecast(data[data.fold == k])
            for k in range(5)
        ]
        centiles = pd.concat(each)
        r = data.loc[centiles.index, [case["fixed"].split()[0]]].to_numpy() - centiles.to_numpy()
        ratios = np.mean(r * (taus - (r < 0)), axis=0) / case["loss"]["normal"]
        shares.append(100 * np.mean(r < 0, axis=0))
        held = 100 * np.mean((r[:, 0] >= 0) & (r[:, -1] <= 0))
        table.append([case["data"][9:-4], np.exp(np.log(ratios).mean()), held])
    _, losses, held = zip(*table, strict=True)
    table.append(["all", np.exp(np.log(losses).mean()), np.mean(held)])
    show(
        "Held-out rows",
        table,
        ["Data", "Loss over a normal mixed model's", "In the 5–95% band (%)"],
    )
    print("Mean share below each τ (%):", np.mean(shares, axis=0).round(1))


def z_scores(seed, errors):
    fit = lqmm("y ~ x + b + (1 | g)", data=clustered(seed, 200, 5, errors, 1), method="joint")
    people = clustered([seed, 1], 500, 5, errors, 1).assign(g=lambda d: d.g + 1000)
    visit = people.index % 5
    each = [fit.centile(people[visit == 4], history=people[visit < k]).z for k in (0, 1, 4)]
    return [[z.mean(), z.std()] for z in each]


def new_people():
    table = [
        [law, *replicate(z_scores, 20, law).mean(0).ravel()] for law in ("normal", "t3", "skewed")
    ]
    headers = ["Errors", *(f"{name}, {k} rows" for k in (0, 1, 4) for name in ("Mean", "SD"))]
    show("z-scores of new people, by their earlier rows", table, headers, ".2f")


if __name__ == "__main__":
    run_sections(real, new_people)
