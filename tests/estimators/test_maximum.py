"""The default estimators find the maximum, on real and on awkward data."""

from contextlib import nullcontext

import formulaic
import numpy as np
import oracle
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_same_fit, clustered, fit_case, ignoring_warnings, read, record, reference

from qmixed import ConvergenceWarning, ModelWarning, lqm, lqmm
from qmixed.estimators.likelihood.objective import Objective
from qmixed.inference.standard_errors.hessian import differences
from qmixed.inference.standard_errors.mixed import to_user_units

RANDOM = ["(1 | g)", "(x | g)"]
seeded = settings(max_examples=8, deadline=None, derandomize=True)


@pytest.mark.slow
@pytest.mark.parametrize("case", reference("maxima"))
def test_reference_maxima(case):
    fit, data = fit_case(case), read(case["data"])
    Z = formulaic.model_matrix(case["random"], data)
    true = oracle.marginal_loglike(
        fit.residuals(), Z, data[case["group"]], fit.cov_re, fit.scale, fit.tau
    )
    assert fit.converged
    assert fit.method == ("exact" if case["random"] == "~ 1" else "ep")
    assert true > case["loglik"] - 0.15
    assert fit.llf == pytest.approx(true, abs=0.05)


@pytest.mark.parametrize("case", reference("maxima"))
def test_the_uncorrected_sandwich_is_the_references(case):
    fit = record(fit_case(case, method="ep"))
    objective = Objective(fit.problem, fit.settings)
    at = objective.at(objective.theta(fit.point), 1e-8)
    influence = to_user_units(objective, at.theta) @ np.linalg.pinv(differences(at)[0]) @ at.scores
    count = fit.problem.n_clusters
    errors = np.linalg.norm(influence[fit.point.places.beta], axis=1) * (count / (count - 1)) ** 0.5
    np.testing.assert_allclose(errors, case["sandwich_se"], rtol=0.1)


@seeded
@given(st.integers(0, 999), st.sampled_from([1e-6, 1e6]), st.sampled_from([*RANDOM, "(x || g)"]))
def test_units_of_the_response(seed, factor, random):
    data = clustered(seed)
    fit, scaled = (
        lqmm(f"y ~ x + b + {random}", data=data.assign(y=data.y * k), tau=0.3) for k in (1, factor)
    )
    np.testing.assert_allclose(scaled.params / factor, fit.params, atol=1e-5)
    np.testing.assert_allclose(scaled.bse / factor, fit.bse, rtol=1e-3)
    np.testing.assert_allclose(scaled.cov_re / factor**2, fit.cov_re, atol=1e-4)
    assert scaled.llf + len(data) * np.log(factor) == pytest.approx(fit.llf, abs=1e-4)


@seeded
@given(st.integers(0, 999), st.sampled_from(RANDOM))
def test_row_order_and_group_labels(seed, random):
    data = clustered(seed)
    other = data.sample(frac=1, random_state=seed).assign(
        g=lambda d: "id" + (d.g * 7 % 30).astype(str)
    )
    fit, again = (lqmm(f"y ~ x + b + {random}", data=d, tau=0.7) for d in (data, other))
    assert_same_fit(fit, again)
    np.testing.assert_allclose(again.predict(level=1).sort_index(), fit.predict(level=1), atol=1e-4)


@seeded
@given(st.integers(0, 999))
def test_shift_of_a_covariate(seed):
    data = clustered(seed)
    fit, shifted = (
        lqmm("y ~ x * b + (x | g)", data=data.assign(x=data.x + k), tau=0.2) for k in (0, 2020)
    )
    np.testing.assert_allclose(shifted.predict(level=1), fit.predict(level=1), atol=1e-4)
    assert shifted.bse["x"] == pytest.approx(fit.bse["x"], rel=1e-3)
    assert shifted.llf == pytest.approx(fit.llf, abs=1e-4)
    assert shifted.singular == fit.singular


def test_mirror_symmetry():
    data = clustered()
    fit, mirrored = (
        lqmm("y ~ x + (x | g)", data=data, tau=0.2),
        lqmm("-y ~ x + (x | g)", data=data, tau=0.8),
    )
    np.testing.assert_allclose(mirrored.params, -fit.params, atol=1e-5)


@pytest.mark.parametrize("random", RANDOM)
def test_whole_weights_count_copies(random):
    data = clustered().assign(w=lambda d: d.g % 3 + 1)
    copies = pd.concat([data[data.w > k].assign(g=lambda d, k=k: d.g + 100 * k) for k in range(3)])
    weighted, repeated = (
        lqmm(f"y ~ x + {random}", data=data, weights="w", weights_kind="frequency"),
        lqmm(f"y ~ x + {random}", data=copies),
    )
    assert_same_fit(weighted, repeated)
    assert weighted.bic == pytest.approx(repeated.bic)


def test_sampling_weights_have_no_unit():
    data = clustered().assign(w=lambda d: d.g % 3 + 0.5)
    small, large = (lqmm("y ~ x + (x | g)", data=data, weights=data.w * k) for k in (0.001, 1000.3))
    np.testing.assert_allclose(small.params, large.params, atol=1e-5)
    np.testing.assert_allclose(small.bse, large.bse, rtol=1e-3)


AWKWARD = {
    "clusters of 5000": (clustered(clusters=8, rows=5000, slope_sd=0), 0.2),
    "single rows among others": (clustered(clusters=80, rows=np.arange(80) % 4 + 1), 0.5),
    "no cluster effect": (clustered(clusters=60, sd=0, slope_sd=0), 0.25),
    "tau 0.01": (clustered(clusters=100), 0.01),
    "tau 0.99": (clustered(clusters=100), 0.99),
    "cauchy": (clustered(clusters=60, errors="standard_cauchy"), 0.5),
}


@pytest.mark.parametrize("random", RANDOM)
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_data(name, random):
    data, tau = AWKWARD[name]
    with pytest.warns(ModelWarning, match="too few") if "tau" in name else nullcontext():
        fit = lqmm(f"y ~ x + b + {random}", data=data, tau=tau)
    assert fit.converged
    assert 0 < fit.bse["x"] < 0.3
    assert abs(fit.params["x"] - 1) < 3 * fit.bse["x"]
    assert np.isfinite(fit.llf)


@pytest.mark.filterwarnings("ignore:.*ties")
@pytest.mark.parametrize("random", RANDOM)
@pytest.mark.parametrize("kind", ["zeros", "outlier"])
def test_zero_variance_is_ordinary_quantile_regression(kind, random):
    data = clustered(clusters=60)
    if kind == "zeros":
        data["y"] = data.y.abs() * (np.arange(300) % 2)
    else:
        data["y"] = np.where(np.arange(300) == 5, 1e6, 1 + 0.1 * data.y)
    fit, plain = lqmm(f"y ~ x + {random}", data=data, tau=0.4), lqm("y ~ x", data, tau=0.4)
    assert fit.converged and fit.singular
    assert not fit.cov_re.to_numpy().any()
    np.testing.assert_allclose(fit.params, plain.params, atol=1e-8)
    assert fit.llf == pytest.approx(plain.llf)
    assert fit.bse.between(1e-3, 0.2).all()
    cause = "ties" if kind == "zeros" else "variance of the random effects is zero"
    assert cause in " ".join(fit.summary().notes)
    assert ("One outlying response" in str(fit.summary())) == (kind == "outlier")


def test_a_higher_peak_that_absorbs_an_outlier_is_reported():
    data = clustered(clusters=40, rows=3)
    data.loc[7, "y"] = 1e4
    with pytest.warns(ModelWarning, match="second peak|too few") as caught:
        fit = lqmm("y ~ x + (1 | g)", data=data, tau=0.95)
    assert "second peak" in str(caught[0].message)
    with ignoring_warnings():
        other = lqmm("y ~ x + (1 | g)", data=data, tau=0.95, start={"cov_re": 1e7, "scale": 5})
    assert abs(fit.params["x"] - 1) < 1
    assert other.llf > fit.llf


def test_correlation_of_one_is_singular():
    fits = [lqmm("y ~ x + (x | g)", data=clustered(seed, slope_sd=0)) for seed in range(6)]
    assert any(fit.singular for fit in fits)
    for fit in fits:
        assert fit.singular == (abs(np.linalg.det(fit.cov_re)) < 1e-12)
        assert fit.converged and fit.bse.between(0.02, 0.5).all()
        assert ("Singular fit" in str(fit)) == fit.singular


def test_only_single_rows_is_diagnosed():
    with pytest.warns((ModelWarning, ConvergenceWarning)) as caught:
        fit = lqmm("y ~ x + (1 | g)", data=clustered(clusters=150, rows=1), tau=0.3)
    assert any("one row only" in str(warning.message) for warning in caught)
    assert "one row only" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("random", RANDOM)
def test_collapsed_scale_is_not_converged(random):
    data = clustered().assign(y=lambda d: d.groupby("g").y.transform("mean"))
    with pytest.warns(ConvergenceWarning, match="scale ran to zero"):
        fit = lqmm(f"y ~ x + {random}", data=data)
    with ignoring_warnings():
        assert not fit.converged and "NOT CONVERGED" in str(fit.summary())


def test_too_few_iterations_is_not_converged():
    with pytest.warns(ConvergenceWarning, match="max_iter") as caught:
        fits = lqmm("y ~ x + (x | g)", data=clustered(), tau=[0.2, 0.8], control={"max_iter": 2})
    assert len(caught) == 1 and not fits.converged.any()


@pytest.mark.parametrize(
    "start", [{"beta": [50, -9]}, {"cov_re": np.zeros((2, 2))}, {"scale": 100}]
)
def test_any_start_reaches_the_maximum(start):
    data = clustered()
    assert_same_fit(
        lqmm("y ~ x + (x | g)", data=data), lqmm("y ~ x + (x | g)", data=data, start=start)
    )


def test_start_from_a_fit_saves_iterations():
    fit = lqmm("y ~ x + (x | g)", data=clustered())
    again = lqmm("y ~ x + (x | g)", data=clustered(), start=fit)
    assert again.optimization["iterations"] < fit.optimization["iterations"]


@pytest.mark.parametrize("law", ["normal", "robust"])
def test_ep_is_near_the_exact_maximum(law):
    exact, ep = (
        lqmm("y ~ x + (1 | g)", data=clustered(), tau=0.3, type=law, method=m)
        for m in ("exact", "ep")
    )
    assert 0 <= exact.llf - ep.llf < 0.1


def test_scale_formula_removes_the_bias_of_one_scale():
    random = np.random.default_rng(0)
    g, x = np.repeat(np.arange(3000), 4), random.uniform(size=12000)
    data = {"g": g, "x": x, "y": random.normal(size=3000)[g] + (1 + x) * random.normal(size=12000)}
    plain, scaled = (
        lqmm("y ~ x + (1 | g)", data=data, tau=0.1, scale_formula=f) for f in (None, "~ x")
    )
    assert plain.params["x"] > -1.2816 + 0.4
    assert scaled.params["x"] == pytest.approx(-1.2816, abs=0.15)
    assert scaled.scale_params["x"] == pytest.approx(np.log(2), abs=0.1)
    assert 'method="joint"' in plain.summary().notes[0]
    assert "Log scale" in str(scaled.summary())


def test_threads_do_not_change_a_large_fit():
    data = clustered(clusters=12_000, rows=10)
    one, two = (lqmm("y ~ x + (x | g)", data=data, tau=0.3, n_jobs=k) for k in (1, 2))
    assert len(one.ranef("posterior")) == 12_000
    assert one.params.equals(two.params) and one.bse.equals(two.bse) and one.llf == two.llf
    np.testing.assert_allclose(np.diag(one.cov_re), [2, 0.25], rtol=0.3)
