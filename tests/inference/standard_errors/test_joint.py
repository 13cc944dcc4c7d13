"""The joint estimator's errors."""

import numpy as np
import pandas as pd
import pytest
from support import clustered, ignoring_warnings, in_streaks

from qmixed import (
    lqmm,
)
from qmixed.estimators.joint import objective
from qmixed.inference.standard_errors import joint as joint_errors
from qmixed.inference.standard_errors import joint_curvature
from qmixed.inference.standard_errors.joint_curvature import is_worth_nudging as was

FORMULA = "y ~ x + b + (1 | g)"


@pytest.mark.slow
def test_joint_tests_across_quantiles_keep_their_size_with_few_clusters(monkeypatch):
    def rejected():
        each = (clustered(seed, 15, 4, 1.5, 0) for seed in range(150))
        fits = (lqmm(FORMULA, data=sample, tau=[0.1, 0.5, 0.9], method="joint") for sample in each)
        return np.mean([sample.test_equal().pvalue < 0.05 for sample in fits])

    assert 0 < rejected() <= 0.06
    monkeypatch.setattr(joint_errors, "floor_share", lambda problem, df: 0.0)
    assert rejected() > 0.06


@pytest.mark.slow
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


@pytest.mark.parametrize(
    "options",
    [
        {"method": "joint"},
        {"method": "joint", "scale_formula": "~ 1"},
        {"time": "t", "weights": "w"},
        {"type": "fixed"},
    ],
)
def test_the_curvature_from_the_rows_is_that_of_differences(options, monkeypatch):
    data = in_streaks(people=400, rows=4).sample(frac=0.9, random_state=0)
    data = data.assign(f=data.index % 17, w=0.5 + data.g % 3, y=data.y + np.exp(data.e) / 2)
    with ignoring_warnings():
        fit = lqmm("y ~ s(x, k=5) + factor(f) + (1 | g)", data, tau=0.8, **options)
    by_rows = fit.with_se("sandwich").tidy("all").std_error
    asked = []
    monkeypatch.setattr("qmixed.inference.standard_errors.hessian.SMALL_STEP", 1e-3)
    monkeypatch.setattr(joint_curvature, "is_worth_nudging", lambda at: asked.append(was(at)))
    np.testing.assert_allclose(by_rows, fit.with_se("sandwich").tidy("all").std_error, rtol=0.01)
    assert all(asked)
