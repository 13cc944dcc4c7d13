"""The joint estimator's errors."""

import numpy as np
import pandas as pd
from support import clustered, ignoring_warnings

from qmixed import (
    lqmm,
)
from qmixed.estimators.joint import objective
from qmixed.inference.standard_errors import joint as joint_errors

FORMULA = "y ~ x + b + (1 | g)"


def test_joint_tests_across_quantiles_keep_their_size_with_few_clusters(monkeypatch):
    def rejected():
        each = (clustered(seed, 15, 4, 1.5, 0) for seed in range(150))
        fits = (lqmm(FORMULA, data=sample, tau=[0.1, 0.5, 0.9], method="joint") for sample in each)
        return np.mean([sample.test_equal().pvalue < 0.05 for sample in fits])

    assert 0 < rejected() <= 0.06
    monkeypatch.setattr(joint_errors, "floor_share", lambda problem, df: 0.0)
    assert rejected() > 0.06


def test_many_terms_and_few_rows_shrink_the_joint_scale_more(monkeypatch):
    def held(seed):
        random, g = np.random.default_rng(seed), np.arange(120) % 15
        data = pd.DataFrame(random.normal(size=(120, 15))).add_prefix("x").assign(g=g)
        data["y"] = data.pop("x0") + random.normal(size=15)[g]
        fits = lqmm("y ~ . + (1 | g)", data=data[:60], tau=[0.1, 0.9], method="joint")
        return data.y[60:].between(*fits.forecast(data[60:]).to_numpy().T).mean()

    with ignoring_warnings():
        crowded = np.mean([held(seed) for seed in range(12)])
        monkeypatch.setattr(objective, "CROWDED", 0)
        assert np.mean([held(seed) for seed in range(12)]) + 0.05 < crowded
