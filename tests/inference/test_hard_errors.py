"""Standard errors where the data are not what a simulation would make."""

import numpy as np
import pandas as pd
import pytest
from support import clustered, ignoring_warnings, multilevel, skewed

from qmixed import (
    DataError,
    ModelWarning,
    compare,
    datasets,
    lqm,
    lqm_counts,
    lqmm,
    nlmm,
)
from qmixed.estimators.joint import objective
from qmixed.inference.standard_errors import blur
from qmixed.inference.standard_errors import joint as joint_errors
from qmixed.inference.standard_errors import mixed as sandwich

FORMULA = "y ~ x + b + (1 | g)"
SURVEY = clustered(clusters=60, slope_sd=0).assign(w=lambda d: 500 + 40 * d.g, n=lambda d: d.k - 1)
WEIGHTED = [
    lambda **o: lqmm(FORMULA, data=SURVEY, **o),
    lambda **o: lqmm(FORMULA, data=SURVEY, method="joint", **o),
    lambda **o: nlmm(FORMULA, data=SURVEY, **o),
    lambda **o: lqm("y ~ x + b", SURVEY, **o),
    lambda **o: lqm("y ~ s(x) + b", SURVEY, group="g", **o),
    lambda **o: lqm_counts("n ~ x + b", SURVEY, M=5, **o),
]


@pytest.mark.parametrize("fit", WEIGHTED)
def test_whole_weights_warn_and_sampling_weights_have_no_unit(fit):
    with pytest.warns(ModelWarning, match='weights_kind="sampling"'):
        copies = fit(weights="w")
    sampled, tiny = fit(weights="w", weights_kind="sampling"), fit(weights=SURVEY.w / 7e4)
    assert copies.params.equals(fit(weights="w", weights_kind="frequency").params)
    np.testing.assert_allclose(
        [*sampled.bse, sampled.aic, sampled.bic], [*tiny.bse, tiny.aic, tiny.bic], rtol=1e-4
    )
    assert sampled.bse["b"] == pytest.approx(fit().bse["b"], rel=0.45)


def test_frequencies_must_be_whole():
    with pytest.raises(DataError, match="whole numbers"):
        lqm("y ~ x", SURVEY, weights=SURVEY.w / 7, weights_kind="frequency")


def scores(seed):
    random, g = np.random.default_rng(seed), np.repeat(np.arange(100), 4)
    latent = 3.45 + 0.4 * random.normal(size=100)[g] + 0.8 * random.normal(size=400)
    return pd.DataFrame(
        {
            "g": g,
            "arm": g % 2,
            "y": latent.round().clip(1, 5),
            "noise": random.uniform(-0.5, 0.5, 400),
        }
    )


def test_tied_scores_keep_their_size_and_so_does_the_remedy():
    with pytest.warns(ModelWarning, match=r"mass of ties.*between -0\.5 and 0\.5"):
        tied = [lqm("y ~ arm", scores(seed), group="g").pvalues["arm"] for seed in range(100)]
    spread = [
        lqm("I(y + noise) ~ arm", scores(seed), group="g").pvalues["arm"] for seed in range(300)
    ]
    assert np.mean(np.less(tied, 0.05)) <= 0.05
    assert np.mean(np.less(spread, 0.05)) == pytest.approx(0.05, abs=0.03)


@pytest.mark.parametrize("method", ["auto", "joint"])
def test_a_floor_of_zeros_is_named_and_nothing_else_is_blamed(method):
    data = skewed(clusters=30, rows=20).assign(y=lambda d: np.exp(d.y / 3) * (d.index % 5 > 2))
    with pytest.warns(ModelWarning, match="60% of the values of 'y' are ties at a floor of 0"):
        fit = lqmm("y ~ x + (1 | g)", data=data, tau=0.25, method=method)
    assert len(fit.summary().notes) == 1
    assert lqmm("y ~ x + (1 | g)", data=data, tau=0.25, method=method, subset="y > 0").converged


@pytest.mark.parametrize(("count", "unique"), [(8, False), (9, True)])
def test_a_solution_that_is_not_unique(count, unique):
    notes = lqm("y ~ 1", {"y": np.arange(count) ** 2}).summary().notes
    assert any("not unique" in note for note in notes) != unique


def test_a_flat_cell_does_not_explode(monkeypatch):
    """Two rows a cell, and one pair far apart: the likelihood is flat between them."""
    random, cell = np.random.default_rng(0), np.tile(np.arange(30), 2)
    data = pd.DataFrame({"cell": cell, "g": np.arange(60) // 6, "y": random.normal(size=60)})
    data["y"] += 0.3 * random.normal(size=10)[data.g] + 25 * (data.index == 7) + 1.0 * (data.g % 2)
    with ignoring_warnings():
        fit = lqmm("y ~ factor(cell) + (1 | g)", data=data)
        assert "factor(cell)[T.7]" in " ".join(fit.summary().notes)
        assert fit.update(method="joint").bse.max() < 25
        monkeypatch.setattr(blur, "FEW_ROWS", 0)
        assert fit.update().bse.max() > 10 * fit.bse.max()


def coverage(term, seeds, make):
    limits = np.array([make(seed).conf_int().loc[term] for seed in range(seeds)])
    return np.mean((limits[:, 0] < 1) & (limits[:, 1] > 1))


@pytest.mark.parametrize(
    ("target", "name", "without", "term", "options"),
    [
        (blur, "_blur", lambda function, theta, share: function(theta), "x", {"tau": 0.1}),
        (sandwich, "floor_share", lambda problem, df: 0.0, "b", {}),
        (sandwich, "cluster_count", lambda problem: 1, "b", {"sd": 3}),
        (
            joint_errors,
            "_tail_factor",
            lambda *_: 1.0,
            "x",
            {"tau": 0.03, "method": "joint", "shape": (25, 4), "more": " + f"},
        ),
        (joint_errors, "floor_share", lambda problem, df: 0.0, "b", {"method": "joint"}),
    ],
)
def test_each_correction_raises_the_coverage_of_few_clusters(
    monkeypatch, target, name, without, term, options
):
    def make(seed, sd=1, shape=(10, 6), more="", **options):
        return lqmm(FORMULA + more, data=clustered(seed, *shape, sd, 0), **options)

    with ignoring_warnings():
        corrected = coverage(term, 150, lambda seed: make(seed, **options))
        monkeypatch.setattr(target, name, without)
        assert coverage(term, 150, lambda seed: make(seed, **options)) < corrected
    assert corrected > 0.91


def test_the_blur_gives_way_where_few_clusters_would_overcover(monkeypatch):
    def make(seed):
        return lqmm(FORMULA, data=clustered(seed, 10, 8, 1, 0), tau=0.25)

    with ignoring_warnings():
        eased = coverage("x", 200, make)
        monkeypatch.setattr(blur, "_most_ratio", lambda df: 1.0)
        assert 0.93 <= eased < coverage("x", 200, make)


def sites(seed):
    random, g = np.random.default_rng(seed), np.repeat(np.arange(120), 4)
    data = pd.DataFrame(
        {"g": g, "t": np.tile(np.arange(4.0), 120), "arm": g % 2, "site": g // 2 % 3}
    )
    noise = (
        0.5 * random.normal(size=3)[data.site]
        + random.normal(size=120)[g]
        + random.normal(size=480)
    )
    return data.assign(y=1 + data.t * data.arm + data.arm + noise)


@pytest.mark.parametrize("method", ["auto", "joint"])
def test_terms_get_the_df_of_their_level(method):
    with ignoring_warnings():
        fits = [
            lqmm("y ~ t * arm + (1 | site/g)", data=sites(seed), method=method)
            for seed in range(60)
        ]
    fit = fits[0]
    assert fit.df_terms["Intercept"] == fit.df_resid == 1 and fit.df_terms[1:].min() > 100
    assert fit.t_test("t:arm = 1").df_denom == fit.df_terms["t:arm"] and "df" in str(fit.summary())
    errors, estimates = (
        np.array([getattr(own, name) for own in fits]) for name in ("bse", "params")
    )
    np.testing.assert_allclose(errors.mean(axis=0)[1:], estimates.std(axis=0)[1:], rtol=0.25)
    assert coverage("Intercept", 60, fits.__getitem__) > 0.9


def test_more_constraints_than_clusters_are_still_tested():
    def p(seed, spread):
        data = skewed(seed, 8, 60, spread=spread).assign(k=lambda d: d.index % 6)
        return lqmm("y ~ x + factor(k) + (1 | g)", data=data, tau=[0.25, 0.5, 0.75]).test_equal()

    assert "largest of 12" in p(0, 0).hypothesis
    assert np.mean([p(seed, 0).pvalue < 0.05 for seed in range(30)]) <= 0.1
    assert np.median([p(seed, 30).pvalue for seed in range(5)]) < 0.05


def panel(seed, periods):
    return clustered(seed, 40, periods, slope_sd=0).assign(y=lambda d: d.y - d.b)


@pytest.mark.parametrize("periods", [3, 6])
def test_unit_dummies(periods):
    fits = [lqm("y ~ x + C(g)", panel(seed, periods), group="g") for seed in range(120)]
    spread = np.std([fit.params["x"] for fit in fits])
    assert np.median([fit.bse["x"] for fit in fits]) == pytest.approx(spread, rel=0.2)
    boot = fits[0].bootstrap(R=60)
    assert boot.n_failed == 0 and boot.bse["x"] == pytest.approx(spread, rel=0.5)


def test_a_group_cannot_be_both_fixed_and_random():
    with pytest.raises(DataError, match="'g' is both a fixed factor and a random intercept"):
        lqmm("y ~ x + C(g) + (1 | g)", data=panel(0, 4))


def test_a_slope_that_cannot_be_identified_and_the_remedy():
    data = clustered(clusters=40).assign(arm=lambda d: np.where(d.g % 2, "B", "A"))
    with pytest.warns(ModelWarning, match=r"only 2 of the 3.*\(0 \+ factor\(arm\) \|\| g\)"):
        arbitrary = lqmm("y ~ arm + (arm | g)", data=data)
    assert lqmm("y ~ arm + (0 + factor(arm) || g)", data=data).llf == pytest.approx(
        arbitrary.llf, abs=0.02
    )


@pytest.mark.parametrize("method", ["auto", "joint"])
def test_an_empty_cell_loses_one_column(method):
    data = clustered(clusters=40).assign(arm=lambda d: d.g % 2).query("arm == 0 or f != 'c'")
    with pytest.warns(ModelWarning, match="cannot be estimated and was dropped"):
        fit = lqmm("y ~ factor(arm) * f + (1 | g)", data=data, method=method)
    cells = lqmm("y ~ interaction(arm, f) + (1 | g)", data=data, method=method)
    first, second = (own.contrasts("arm", by="f").pairwise for own in (fit, cells))
    assert first.estimate.isna().tolist() == [False, False, True]
    np.testing.assert_allclose(first.estimate, second.estimate, atol=1e-4)
    assert fit.predict({"arm": [0, 1], "f": "c"}).isna().tolist() == [False, True]


def test_a_smaller_random_spline_needs_no_warning():
    fit = lqmm("Reaction ~ ns(Days, 3) + (ns(Days, 2) | Subject)", data=datasets.load_sleepstudy())
    assert fit.converged


def test_a_factor_without_variance_leaves_the_likelihood_alone():
    data = clustered(clusters=80).assign(top=lambda d: d.g // 2)
    data["y"] -= data.groupby("top").y.transform("mean")
    both, one = (
        lqmm(f"y ~ x + {terms}(x | g)", data=data, tau=0.1) for terms in ("(1 | top) + ", "")
    )
    assert both.cov_re["top"].iloc[0, 0] == 0 and both.llf == pytest.approx(one.llf, abs=1e-3)
    assert 0 <= compare(one, both).lr.iloc[1] < 1e-2


def test_compare_sets_eps_value_beside_eps():
    data = multilevel(schools=40)
    small, large = (
        lqmm(f"y ~ x + {terms}", data=data, tau=0.1, method="ep")
        for terms in ("(1 | pupil)", "(1 | school/pupil)")
    )
    objectives = [fit.optimization["objective"] for fit in (small, large)]
    assert compare(small, large).lr.iloc[1] == pytest.approx(
        2 * np.diff(objectives).item(), abs=1e-3
    )


@pytest.mark.parametrize("method", ["auto", "joint"])
def test_crossed_bootstrap(method):
    fit = lqmm(
        "y ~ x + (1 | pupil) + (1 | item)", data=multilevel(schools=20, items=15), method=method
    )
    boot = fit.bootstrap(R=60)
    np.testing.assert_allclose(boot.bse, fit.bse, rtol=0.3)
    assert np.all(np.abs(boot.params.mean() - fit.params) < 0.5 * fit.bse)


def test_running_out_of_iterations_names_a_remedy_that_works():
    with pytest.warns(match="Raise control={'max_iter'"):
        assert not lqmm(FORMULA, data=SURVEY, control={"max_iter": 2}).converged
    assert lqmm(FORMULA, data=SURVEY, control={"max_iter": 50}).converged


def test_an_error_that_the_clusters_do_not_bear_out_is_flagged():
    """Every cluster misses the line alike, which widens the scale but moves no slope."""
    data = clustered(clusters=40, rows=6, sd=3, slope_sd=0).assign(t=lambda d: d.index % 6)
    data["y"] = (
        data.y
        - data.x
        + 4 * (data.t - 2.5) ** 2
        - 0.95 * (data.y - data.groupby("g").y.transform("mean"))
    )
    assert any(
        "standard error of 't'" in note
        for note in lqmm("y ~ t + (1 | g)", data=data).summary().notes
    )


def test_ties_that_the_errors_already_cover_get_no_warning():
    fit = lqm("distance ~ age", datasets.load_orthodont())
    assert (fit.resid.abs() < 1e-9).mean() > 0.1 and "ties" not in str(fit.summary())


def test_a_coefficient_that_rests_on_one_cluster_is_named():
    data = clustered(clusters=40).assign(d=lambda d: np.exp(d.g % 4) + 1000 * (d.g == 7))
    fit = lqmm("y ~ x + d + (1 | g)", data=data)
    assert any("'d' may be too small: one g" in note for note in fit.summary().notes)
    assert fit.with_se("bootstrap", R=40).bse["d"] > 3 * fit.bse["d"]
    assert not fit.update(". ~ x + log(d)").summary().notes


def test_counts_that_are_mostly_zero_warn_and_a_higher_tau_helps():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": np.arange(100) % 2, "y": random.poisson(0.35, 100)})
    with pytest.warns(ModelWarning, match="counts are zero"):
        assert lqm_counts("y ~ x", data, tau=0.25).bse.max() > 100
    assert lqm_counts("y ~ x", data, tau=0.85).bse.max() < 1


def test_kernel_errors_on_tied_rows_ignore_their_order():
    data = clustered(clusters=12).assign(y=lambda d: d.y.round(), w=lambda d: 1 + d.g % 3 * 5)
    options = {"group": "g", "weights": "w", "weights_kind": "sampling"}
    with ignoring_warnings():
        first, second = (lqm("y ~ f", own, **options).bse for own in (data, data[::-1]))
    np.testing.assert_allclose(first, second, rtol=1e-6)


def test_joint_tests_across_quantiles_keep_their_size_with_few_clusters(monkeypatch):
    def rejected():
        each = (clustered(seed, 15, 4, 1.5, 0) for seed in range(150))
        fits = (lqmm(FORMULA, data=own, tau=[0.1, 0.5, 0.9], method="joint") for own in each)
        return np.mean([own.test_equal().pvalue < 0.05 for own in fits])

    assert 0 < rejected() <= 0.06
    monkeypatch.setattr(joint_errors, "floor_share", lambda problem, df: 0.0)
    assert rejected() > 0.06


def many_terms(seed, tau):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.normal(size=(200, 7)), columns=[*"abcdefy"])
    return lqm("y ~ .", data, tau=tau)


def test_tests_across_quantiles_of_independent_rows_keep_their_size():
    pvalues = [many_terms(seed, [0.1, 0.5, 0.9]).test_equal().pvalue for seed in range(300)]
    assert 0 < np.mean(np.less(pvalues, 0.05)) <= 0.08


def test_nid_errors_that_collapse_are_named_and_the_remedy_helps():
    fits = (many_terms(seed, 0.9) for seed in range(150))
    told = [fit for fit in fits if "probably too small" in " ".join(fit.summary().notes)]
    before, after = (
        np.mean([own.with_se(kind).pvalues.iloc[1:] < 0.05 for own in told])
        for kind in ("nid", "sandwich")
    )
    assert before > 2 * 0.05 and after < 0.07
    engel = lqm("foodexp ~ income", datasets.load_engel(), tau=[0.1, 0.5, 0.9])
    assert not any("too small" in note for note in engel.summary().notes)


def test_clustered_counts_give_up_a_degree_of_freedom_for_each_cluster_level_term():
    fit = lqm_counts("y ~ lbase + trt + lage", datasets.load_epil(), M=5, group="subject")
    assert fit.df_terms.tolist() == [59 - 4] * 4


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


def test_a_jump_between_two_groups_is_not_significant_beside_other_terms():
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(4000, 4)), columns=[*"abcd"]).assign(z=[0, 1] * 2000)
    data["y"] = np.round(random.normal(0.45 + 0.1 * data.z))
    with pytest.warns(ModelWarning, match="ties"):
        fit = lqm("y ~ .", data)
    assert fit.params["z"] == pytest.approx(1) and fit.pvalues["z"] > 0.05


@pytest.mark.parametrize("tau", [[0.25, 0.75], [0.25, 0.5, 0.75]], ids=["beside", "on"])
def test_a_heap_of_ties_does_not_spoil_the_tests_across_quantiles(tau):
    def pvalue(seed):
        random = np.random.default_rng(seed)
        x, b, y = random.normal(size=(3, 1200))
        data = {"x": x, "b": b, "y": np.where(random.random(1200) < 0.5, y.round(), y)}
        return lqm("y ~ x + b", data, tau=tau).test_equal().pvalue

    with ignoring_warnings():
        assert np.mean([pvalue(seed) < 0.05 for seed in range(100)]) <= 0.11


def test_a_scale_that_collapses_in_a_rare_level_is_blamed_on_its_formula():
    data = clustered().assign(rare=lambda d: d.index == 7)
    with pytest.warns(ModelWarning, match="`scale_formula` with fewer terms"):
        fit = lqmm("y ~ x + rare + (1 | g)", data=data, scale_formula="~ x + rare")
    assert fit.update(scale_formula="~ x").predict_scale().min() > 0.1
