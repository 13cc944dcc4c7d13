"""Independent rows and counts."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from scipy.optimize import linprog
from support import clustered, ignoring_warnings, record

from qmixed import DataError, ModelWarning, datasets, lqm, lqm_counts
from qmixed.check_loss import check_loss
from qmixed.estimators.independent.counts import jitters
from qmixed.estimators.independent.gradient_search import Steps, gradient_search
from qmixed.estimators.independent.linear_program import solve_quantile
from qmixed.inference.standard_errors.counts import jitter_errors

# quantreg 5.94 with "nid" errors.
ENGEL = {
    0.1: ([110.141574, 0.40176576], [29.397679, 0.04024017]),
    0.5: ([81.482247, 0.56018055], [19.250660, 0.02827721]),
    0.9: ([67.350872, 0.68629948], [22.395383, 0.02849072]),
}


def test_engel():
    fits = lqm("foodexp ~ income", datasets.load_engel(), tau=list(ENGEL))
    for fit in fits:
        np.testing.assert_allclose([fit.params, fit.bse], ENGEL[fit.tau], rtol=0, atol=1e-6)
        law = stats.laplace_asymmetric(
            np.sqrt(fit.tau / (1 - fit.tau)), 0, fit.scale / np.sqrt(fit.tau * (1 - fit.tau))
        )
        assert fit.aic == pytest.approx(6 - 2 * law.logpdf(fit.residuals()).sum())


def test_gradient_search_nears_the_linear_program():
    exact, searched = (
        lqm("foodexp ~ income", datasets.load_engel(), tau=list(ENGEL), method=m)
        for m in ("lp", "gs")
    )
    assert searched.converged.all() and (exact.llf - searched.llf).between(0, 0.05).all()


@pytest.mark.parametrize("rows", [12, 300, 8000])
@pytest.mark.parametrize("tau", [0.02, 0.5, 0.75])
@pytest.mark.parametrize("kind", ["cauchy", "ties", "rare level"])
def test_linear_program_against_highs(rows, tau, kind):
    random = np.random.default_rng(rows)
    X = np.vstack([np.ones(rows), 2020 + random.integers(5, size=rows), random.normal(size=rows)])
    y, w = X[2] + random.standard_cauchy(rows), random.integers(1, 4, rows).astype(float)
    if kind == "ties":
        X[2], y = np.round(X[2]), np.maximum(np.round(y), 0)
    elif kind == "rare level":
        X[2] = np.arange(rows) < 2
    beta, solved = solve_quantile(X, y, tau, w)
    best = -linprog(-y * w, A_eq=X * w, b_eq=np.zeros(3), bounds=(tau - 1, tau)).fun
    assert solved and w @ check_loss(y - beta @ X, tau) == pytest.approx(best, rel=1e-8)


def test_whole_weights_repeat_rows():
    data = clustered()
    weighted, repeated = (
        lqm("y ~ x", data, tau=0.3, weights="k", weights_kind="frequency"),
        lqm("y ~ x", data.loc[data.index.repeat(data.k)], tau=0.3),
    )
    np.testing.assert_allclose(
        [*weighted.params, *weighted.bse, weighted.bic],
        [*repeated.params, *repeated.bse, repeated.bic],
    )


@pytest.mark.slow
def test_clustered_errors_match_the_sampling_spread():
    fits = [
        lqm("y ~ x + b", clustered(seed, clusters=60, rows=8), group="g") for seed in range(150)
    ]
    spread = np.std([fit.params for fit in fits], axis=0)
    np.testing.assert_allclose(np.mean([fit.bse for fit in fits], axis=0), spread, rtol=0.15)
    assert fits[0].with_se("nid").bse["b"] < 0.8 * fits[0].bse["b"]
    np.testing.assert_allclose(fits[0].with_se("bootstrap").bse, fits[0].bse, rtol=0.35)


@pytest.mark.filterwarnings("ignore:.*ties")
def test_tied_responses_keep_finite_errors():
    data = clustered().assign(y=lambda d: np.maximum(d.y - 2, 0))
    assert np.isfinite(lqm("y ~ x", data, tau=0.2).bse).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Maximum number of iterations")
def test_counts_against_statsmodels_on_other_jitters():
    data, random = datasets.load_epil(), np.random.default_rng(5)
    fit = lqm_counts("y ~ lbase + trt + lage", data, M=300)
    jittered = (
        data.assign(y=np.log(np.maximum(data.y + random.uniform(0, 0.999, 236) - 0.5, 1e-5)))
        for _ in range(100)
    )
    expected = pd.DataFrame(
        [smf.quantreg("y ~ lbase + trt + lage", d).fit().params for d in jittered]
    )
    expected = expected[fit.params.index]
    assert (np.abs(fit.params - expected.mean()) < 0.4 * expected.std()).all()


def test_counts_against_r():
    """Estimates by quantreg's linear program, and errors by lqmm 1.5.8, over 500 jitters.

    lqmm takes its errors at its own gradient search's fits. Two of ours are 7% and 11% larger.
    """
    fit = lqm_counts("y ~ lbase + trt + lage", datasets.load_epil(), M=500)
    errors = np.array([0.057, 0.046, 0.084, 0.304])
    np.testing.assert_allclose((fit.params - [1.810, 0.984, -0.384, 0.208]) / errors, 0, atol=0.06)
    np.testing.assert_allclose(fit.bse / errors, [1, 1.07, 1.02, 1.11], atol=0.02)


def test_the_errors_of_counts_are_lqmms_at_lqmms_estimates():
    """Its searches start from a Poisson regression, and stall with lage at 0.356, not 0.208."""
    fit = record(lqm_counts("y ~ lbase + trt + lage", datasets.load_epil(), M=300))
    X, stalled = fit.problem.X, []
    start = sm.GLM(fit.problem.y, X.T, family=sm.families.Poisson()).fit().params
    for _, y in jitters(fit.problem, fit.settings):
        beta, *_ = gradient_search(
            lambda beta, y=y: np.abs(y - beta @ X).sum() / 2,
            lambda beta, y=y: -X @ np.sign(y - beta @ X) / 2,
            start,
            Steps(y.std(ddof=1), 0.5, 1.25, False, 1000, 1e-5, None, False),
        )
        stalled.append(beta)
    assert np.mean(stalled, axis=0)[3] == pytest.approx(0.356, abs=0.01)
    theirs = replace(fit.estimate, record={"jittered_params": stalled})
    variances = jitter_errors(fit.problem, fit.settings, theirs).cov.diagonal()[:4]
    np.testing.assert_allclose(np.sqrt(variances), [0.057, 0.046, 0.084, 0.304], rtol=0.05)


def test_counts_with_an_offset_predict_poisson_quantiles():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": random.integers(2, size=3000), "weeks": random.uniform(1, 2, 3000)})
    data["y"] = random.poisson(data.weeks * np.exp(1.5 + 0.5 * data.x))
    fit = lqm_counts("y ~ x", data, offset="log(weeks)", M=10)
    assert fit.params.equals(lqm_counts("y ~ x + offset(log(weeks))", data, M=10).params)
    np.testing.assert_allclose(
        lqm_counts("y ~ x", data[::-1], offset=np.log(data.weeks), M=10).params, fit.params
    )
    new = pd.DataFrame({"x": [0, 1, 1], "weeks": [1.0, 1.0, 1.7]})
    assert (
        fit.predict(new).tolist()
        == stats.poisson.ppf(0.5, new.weeks * np.exp(1.5 + 0.5 * new.x)).tolist()
    )
    limits = fit.predict_interval(new)
    assert ((limits.lower <= limits.prediction) & (limits.prediction <= limits.upper)).all()


def test_count_weights():
    data = datasets.load_epil()
    single, double = (
        lqm_counts("y ~ lbase", data, weights=np.full(236, k), weights_kind="frequency", M=20)
        for k in (1, 2)
    )
    twice = lqm_counts("y ~ lbase", data.loc[data.index.repeat(2)], M=20)
    np.testing.assert_allclose(double.params, twice.params)
    np.testing.assert_allclose(double.bse * 2**0.5, single.bse, rtol=0.05)


@pytest.mark.parametrize("bad", [-1, 0.5])
def test_counts_must_be_counts(bad):
    data = datasets.load_epil().astype({"y": float})
    data.loc[3, "y"] = bad
    with pytest.raises(DataError, match=f"'y' must be counts.*{bad}"):
        lqm_counts("y ~ lbase", data)


def test_an_exact_line_is_found():
    with pytest.warns(ModelWarning, match="passes through every row"):
        fit = lqm("y ~ x", clustered().assign(y=lambda d: 2 * d.x + 1))
    np.testing.assert_allclose(fit.params, [1, 2])
    with ignoring_warnings():
        assert not (fit.bse > 1e-9).any()


def test_counts_allow_for_patients():
    data, term = datasets.load_epil(), "trt[T.progabide]"
    plain, grouped = (lqm_counts("y ~ lbase + trt", data, group=g) for g in (None, "subject"))
    assert grouped.params.equals(plain.params)
    assert grouped.bse[term] == pytest.approx(0.128, rel=0.12)  # by resampling patients


def test_counts_with_a_random_intercept():
    random = np.random.default_rng(0)
    g, u = np.repeat(np.arange(150), 8), random.normal(0, 0.6, 150)
    x = random.integers(2, size=len(g))
    data = pd.DataFrame({"g": g, "x": x, "y": random.poisson(np.exp(2 + 0.5 * x + u[g]))})
    fit = lqm_counts("y ~ x + (1 | g)", data, M=5)
    assert fit.params["x"] == pytest.approx(0.5, abs=3 * fit.bse["x"]) and fit.bse["x"] < 0.04
    assert fit.cov_re.iloc[0, 0] ** 0.5 == pytest.approx(u.std(), rel=0.12)
    assert np.corrcoef(fit.ranef().Intercept, u)[0, 1] > 0.9
    np.testing.assert_allclose(np.ceil(np.exp(fit.linear_predictor()) - 0.5), fit.predict())


def test_zeta_is_the_floor_of_the_logarithm():
    data = {"y": [0] * 30 + [1] * 3}
    with pytest.warns(ModelWarning, match="arbitrary floor"):
        by_zeta = {zeta: lqm_counts("y ~ 1", data, M=20, zeta=zeta) for zeta in (1e-5, 0.3)}
    for zeta, fit in by_zeta.items():
        assert fit.params.item() >= np.log(zeta) - 1e-9
    assert by_zeta[1e-5].params.item() < np.log(0.2)


def test_a_smoothed_search_minimises_the_rounded_loss():
    y = np.array([0.0, 1, 2, 3, 30])
    control = {"smooth": True, "omicron": 8.0, "loop_tol_ll": 1e-14}
    with ignoring_warnings():
        estimate = lqm("y ~ 1", {"y": y}, method="gs", control=control).params.item()
    assert estimate == pytest.approx(2.5, abs=1e-4)  # Huber's estimate with a corner at 4
