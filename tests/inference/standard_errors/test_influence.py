"""Every kind of standard error, against what refitting finds.

A sandwich's error is the length of the vector of the clusters' influences. So if the weights are
tilted along that vector, the estimate moves by one standard error for each unit of tilt.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ignoring_warnings, in_streaks, multilevel, record

from qmixed import centile_chart, lqm, lqm_counts, lqmm, nlmm, quantile_effects
from qmixed.inference.bootstrap.resampling import resampled_weights


def study(people):
    data = in_streaks(people=people, rows=5, rho=0.4)
    random = np.random.default_rng(1)
    count = random.poisson(np.exp(3 + data.y / 4))
    return data.assign(count=count, row=data.index, site=data.g // 2)


MIXED = "y ~ x + (1 | g)"
# The call, the clusters, and how many people. A fit that moves in jumps needs many.
KINDS = {
    "exact": (lqmm, MIXED, {}, "g", 3000),
    "ep": (lqmm, "y ~ x + (x || g)", {}, "g", 3000),
    "joint": (lqmm, MIXED, {"method": "joint"}, "g", 600),
    "nested": (lqmm, "y ~ x + (1 | site/g)", {"method": "joint"}, "site", 600),
    "time": (lqmm, MIXED, {"time": "t"}, "g", 600),
    "limit": (lqmm, MIXED, {"censor_below": -0.5}, "g", 600),
    "time and limit": (lqmm, MIXED, {"time": "t", "censor_below": -0.5}, "g", 600),
    "rounded": (lqmm, "rounded(round(y), 1) ~ x + (1 | g)", {}, "g", 600),
    "fixed": (lqmm, MIXED, {"type": "fixed"}, "g", 600),
    "nid": (lqm, "y ~ x", {}, "row", 30_000),
    "clustered rows": (lqm, "y ~ x", {"group": "g"}, "g", 30_000),
    "powell": (lqm, "y ~ x", {"group": "g", "censor_below": -0.5}, "g", 30_000),
    "counts": (lqm_counts, "count ~ x", {"group": "g", "M": 3}, "g", 30_000),
    "nlmm": (nlmm, MIXED, {"model": "NN"}, "g", 600),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_tilt_along_the_influence_moves_the_estimate_by_its_error(kind):
    front_end, formula, options, cluster, people = KINDS[kind]
    data = study(people)
    options = options | ({} if front_end is nlmm else {"tau": 0.7})
    with ignoring_warnings():
        fit = front_end(formula, data=data, **options)
        fit = fit.with_se("sandwich") if front_end is nlmm else fit
        influence = record(fit).errors.influence[: data[cluster].nunique(), 1]
        direction = influence / np.linalg.norm(influence)
        # The longer the move, the more it crosses rows whose own weights were tilted.
        tilt = min(0.9 / np.abs(direction).max(), 5)
        up, down = (
            front_end(
                formula,
                data=data,
                weights=(1 + sign * tilt * direction)[data[cluster]],
                weights_kind="sampling",
                **options,
            ).params["x"]
            for sign in (1, -1)
        )
    assert fit.bse["x"] == pytest.approx((up - down) / (2 * tilt), rel=0.06)


@pytest.mark.parametrize("method", ["ep", "joint"])
def test_crossed_errors_of_a_mean_level_follow_from_the_variances(method):
    data = multilevel(schools=40, pupils=4, rows=20, items=60)
    with ignoring_warnings():
        fit = lqmm("y ~ (1 | pupil) + (1 | item)", data, method=method)
    variances = [fit.cov_re[name].iloc[0, 0] / fit.n_groups[name] for name in ("pupil", "item")]
    assert fit.bse.item() == pytest.approx(np.sqrt(sum(variances)), rel=0.06)


def test_the_average_fixed_level_has_the_error_of_a_mean():
    data = in_streaks(people=600, rows=5, rho=0)
    data["y"] += 10 * np.random.default_rng(1).normal(size=600)[data.g]
    fit = lqmm("y ~ x | g", data)
    assert fit.bse["Intercept"] == pytest.approx(data.groupby("g").y.mean().sem(), rel=0.02)


@pytest.mark.parametrize("options", [{}, {"time": "t"}, {"censor_below": -0.5}, {"type": "fixed"}])
def test_a_replicate_is_a_fit_of_the_drawn_clusters(options):
    data = study(60)
    fit = lqmm(MIXED, data, **options)
    draws = fit.bootstrap(R=4, seed=3)
    counts = resampled_weights(record(fit).problem, 3, 0).astype(int)
    drawn = np.repeat(np.arange(60), counts)
    copied = pd.concat(data[data.g == g].assign(g=k) for k, g in enumerate(drawn))
    with ignoring_warnings():
        refit = lqmm(MIXED, copied, **options)
    np.testing.assert_allclose(draws.params.iloc[0], refit.params, atol=0.05 * fit.bse.min())
    np.testing.assert_allclose(draws.bse, draws.params.std(), rtol=1e-9)


def test_effects_on_a_population_have_the_errors_of_adjusted_sample_quantiles():
    random = np.random.default_rng(0)
    base, noise = random.normal(size=(2, 60_000))
    data = pd.DataFrame({"arm": np.arange(60_000) % 2, "base": base, "y": 0.8 * base + 0.6 * noise})
    raw, adjusted = (
        quantile_effects(formula, data, "arm").effects.std_error.item()
        for formula in ("y ~ arm", "y ~ arm + base")
    )
    unit = np.sqrt(2 / 30_000) / stats.norm.pdf(0)
    unexplained = 1 / 4 - np.arcsin(0.8**2) / (2 * np.pi)  # of lying below the median
    assert raw == pytest.approx(unit / 2, rel=0.06)
    assert adjusted == pytest.approx(unit * np.sqrt(unexplained), rel=0.06)


@pytest.mark.slow
def test_a_charts_errors_are_the_spread_of_its_limits():
    def limit(seed):
        values = pd.DataFrame({"y": np.random.default_rng(seed).gamma(6, size=1000)})
        return centile_chart("y ~ 1", values, tau=0.9).predict_interval(values[:1]).iloc[0]

    limits = pd.DataFrame(map(limit, range(300)))
    assert limits.se.mean() == pytest.approx(limits.prediction.std(), rel=0.1)
