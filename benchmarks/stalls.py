"""The joint search on designs with huge clusters: ten times the rows, over ten seeds.

python benchmarks/stalls.py
"""

import numpy as np
import pandas as pd
from common import show, timed
from scipy import stats

from qmixed import lqmm

SKEWED = stats.gamma(2, loc=-(2**0.5), scale=0.5**0.5)
# The cluster of each row.
DESIGNS = {
    "100 small clusters and one huge": lambda row: np.minimum(row // 10, 100),
    "100 small clusters and three huge": lambda row: np.where(row < 1000, row // 10, 100 + row % 3),
    "20 equal clusters": lambda row: row % 20,
}


def cost(seed, design, rows):
    random = np.random.default_rng(seed)
    g = design(np.arange(rows))
    t = np.arange(rows) % 10 + random.uniform(size=rows)
    y = 2 - t / 7 + 1.3 * random.normal(size=g.max() + 1)[g] + SKEWED.rvs(rows, random)
    data = pd.DataFrame({"g": g, "t": t, "y": y})
    options = {"method": "joint", "n_jobs": 1, "progress": False}
    seconds, fit = timed(lambda: lqmm("y ~ t + (1 | g)", data, **options), 0)
    return seconds, fit.optimization["evaluations"]


if __name__ == "__main__":
    cost(0, DESIGNS["20 equal clusters"], 2000)
    table = []
    for name, design in DESIGNS.items():
        small, large = (
            np.array([cost(seed, design, rows) for seed in range(10)]) for rows in (20_000, 200_000)
        )
        ratios = large[:, 0] / small[:, 0]
        table.append([name, np.median(ratios), ratios.max(), int(large[:, 1].max())])
    headers = ["Design", "Median ratio", "Largest ratio", "Most evaluations"]
    show("The time of 200,000 rows over that of 20,000", table, headers)
