"""Nested and crossed factors."""

from dataclasses import replace

import numpy as np
import oracle
import pytest
from scipy.linalg import block_diag
from support import assert_same_fit, clustered, ignoring_warnings, multilevel, record

from qmixed import ArgumentError, DataError, DataWarning, datasets, lqmm
from qmixed.estimators.ep.multilevel import MultilevelEP
from qmixed.estimators.ep.records import SiteLaw
from qmixed.estimators.gaussian import make_solver
from qmixed.estimators.likelihood.maximum import search
from qmixed.estimators.likelihood.objective import Objective, WarmStarts
from qmixed.estimators.likelihood.start import starting_point


def figures(fit, *factors):
    return [*fit.params, *(fit.cov_re[name].iloc[0, 0] for name in factors), fit.scale, fit.llf]


def test_pastes():
    fit = lqmm("strength ~ (1 | batch/cask)", data=datasets.load_pastes())
    expected = [60.0535, 1.186, 8.692, 0.2998, -124.041]
    np.testing.assert_allclose(figures(fit, "batch", "batch:cask"), expected, atol=2e-3)


def test_penicillin():
    fit = lqmm("diameter ~ (1 | plate) + (1 | sample)", data=datasets.load_penicillin(), tau=0.25)
    expected = [22.596, 0.7905, 3.080, 0.1527, -171.340]
    np.testing.assert_allclose(figures(fit, "plate", "sample"), expected, atol=2e-3)
    assert "multiway" in str(fit.summary()) and "EP approximation" in str(fit.summary())


@pytest.mark.parametrize(
    "factors", [["school"], ["top", "school", "pupil"], ["item", "school", "pupil"]]
)
def test_solvers_match_dense_algebra(factors):
    data, random = (
        multilevel().assign(top=lambda d: d.school // 3).sample(frac=1, random_state=0),
        np.random.default_rng(0),
    )
    codes, sizes = [data[name].to_numpy() for name in factors], [2, 1, 2][: len(factors)]
    A, T, b = (
        random.normal(size=(sum(sizes), len(data))),
        random.random(len(data)),
        random.normal(size=len(data)),
    )
    blocks = np.split(A, np.cumsum(sizes)[:-1])
    dense = np.hstack(
        [oracle.indicators(c, block.T) for c, block in zip(codes, blocks, strict=True)]
    )
    S = np.linalg.inv(np.eye(dense.shape[1]) + dense.T * T @ dense)
    mu, solution = S @ dense.T @ b, make_solver(codes, sizes).solve(A, T, b)
    mean, variance = solution.project(A)
    np.testing.assert_allclose(mean, dense @ mu, atol=1e-10)
    np.testing.assert_allclose(variance, np.diag(dense @ S @ dense.T))
    np.testing.assert_allclose(
        np.concatenate([m.ravel() for m, _ in solution.posterior()]), mu, atol=1e-10
    )
    assert solution.log_normaliser().sum() == pytest.approx((np.linalg.slogdet(S)[1] - mu @ mu) / 2)


def test_one_factor_through_the_general_path():
    fit = lqmm("y ~ x + (x | g)", data=clustered(), tau=0.2)
    general = Objective(
        record(fit).problem,
        record(fit).settings,
        lambda part, settings: MultilevelEP(part, SiteLaw(0.2)),
    )
    peak = search(general, WarmStarts(), starting_point(general), lambda: None, 100)
    assert peak.value == pytest.approx(fit.optimization["objective"], abs=1e-7)
    np.testing.assert_allclose(
        general.parameters(peak.theta).flat(), record(fit).estimate.parameters.flat(), atol=1e-4
    )


@pytest.mark.parametrize("second", ["pupil", "item"])
def test_small_likelihoods_against_importance_sampling(second):
    data = multilevel(schools=3, pupils=2, rows=4, items=4)
    with ignoring_warnings():
        model = lqmm(f"y ~ x + (1 | school) + (1 | {second})", data=data, tau=0.4, fit=False)
    A = np.hstack(
        [1.5**0.5 * oracle.indicators(data.school), 0.7**0.5 * oracle.indicators(data[second])]
    )
    expected = oracle.sampled_loglike((data.y - 1 - data.x).to_numpy(), A, 0.5, 0.4)
    assert model.loglike([1, 1], {"school": 1.5, second: 0.7}, 0.5) == pytest.approx(
        expected, abs=0.06
    )


@pytest.mark.parametrize(
    "random",
    ["(1 | school/seat)", "(1 | school) + (1 | seat:school)", "(1 | pupil) + (1 | school)"],
)
def test_nesting_is_found_however_it_is_written(random):
    data = multilevel()
    fit = lqmm(f"y ~ x + {random}", data=data.sample(frac=1, random_state=0))
    expected = lqmm("y ~ x + (1 | school/pupil)", data=data)
    assert "(nested)" in str(fit)
    assert_same_fit(fit, expected)
    np.testing.assert_allclose(fit.predict(data, level=1), expected.predict(level=1), atol=1e-4)


def test_several_terms_on_one_factor():
    data = clustered()
    assert_same_fit(
        lqmm("y ~ x + (1 | g) + (0 + x | g)", data=data), lqmm("y ~ x + (x || g)", data=data)
    )


@pytest.mark.parametrize("second", ["pupil", "item"])
def test_blp_icc_and_prediction_by_factor(second):
    data = multilevel().sample(frac=1, random_state=1)
    fit = lqmm(f"y ~ x + (x | school) + (1 | {second})", data=data, tau=0.3, scale_formula="~ x")
    Z = [oracle.indicators(data.school, fit.model.exog), oracle.indicators(data[second])]
    G = [np.kron(np.eye(fit.n_groups[name]), fit.cov_re[name]) for name in ("school", second)]
    sigma, dense = fit.predict_scale().to_numpy(), np.hstack(Z)
    V = dense @ block_diag(*G) @ dense.T + np.diag(sigma**2 * (1 / 0.09 + 1 / 0.49))
    weights = np.linalg.solve(V, fit.residuals() - sigma * (1 / 0.3 - 1 / 0.7))
    for name, z, g in zip(("school", second), Z, G, strict=True):
        np.testing.assert_allclose(
            fit.ranef()[name].to_numpy().ravel(), g @ z.T @ weights, atol=1e-8
        )
        predicted = fit.predict(data[["x", name]], level=1, factors=name)
        np.testing.assert_allclose(predicted - fit.predict(), z @ g @ z.T @ weights, atol=1e-8)
        assert fit.icc[name] == pytest.approx(np.trace(z @ g @ z.T) / np.trace(V))
        assert (
            np.corrcoef(fit.ranef("posterior")[name].Intercept, fit.ranef()[name].Intercept)[0, 1]
            > 0.9
        )


def test_a_new_pupil_keeps_the_schools_effect():
    fit = lqmm("y ~ x + (1 | school/seat)", data=multilevel())
    new = {"x": [0.0], "school": [3], "seat": [99]}
    with pytest.warns(DataWarning, match="3:99"):
        assert (
            fit.predict(new, level=1).item() == fit.predict(new, level=1, factors="school").item()
        )


def test_nested_bootstrap_resamples_the_top_level():
    fit = lqmm("y ~ x + (1 | school/pupil)", data=multilevel(schools=30))
    assert fit.df_resid == 28
    np.testing.assert_allclose(fit.with_se("bootstrap", R=60).bse, fit.bse, rtol=0.3)


def test_chunks_of_a_nested_model_add_up(monkeypatch):
    model = lqmm(
        "y ~ x + (x | school/pupil)",
        data=multilevel(schools=70).sample(frac=1, random_state=0),
        fit=False,
    )
    whole = model.fit()
    monkeypatch.setattr("qmixed.estimators.likelihood.chunks.CHUNK_ROWS", 100)
    parts = replace(model).fit()
    np.testing.assert_allclose(parts.params, whole.params, atol=1e-5)
    posterior = parts.ranef("posterior")["school:pupil"]
    monkeypatch.undo()
    np.testing.assert_allclose(posterior, whole.ranef("posterior")["school:pupil"], atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*ties")
def test_crossed_fit_without_any_effect():
    data = multilevel().assign(y=lambda d: np.abs(d.x) * (np.arange(len(d)) % 2))
    fits = lqmm("y ~ x + (1 | pupil) + (1 | item)", data=data, tau=[0.3, 0.9])
    assert fits[0.3].singular and np.isfinite(fits.bse).all().all()
    assert np.isfinite(fits.difference(0.3, 0.9).std_error).all()


@pytest.mark.parametrize(
    "options", [{"method": m} for m in ("exact", "gs", "saem", "mcem")] + [{"nK": 7}]
)
def test_one_factor_estimators_refuse(options):
    with pytest.raises(ArgumentError, match=r"one grouping factor only.*method='ep'"):
        lqmm("y ~ x + (1 | school/pupil)", data=multilevel(), **options)


def test_the_limit_on_crossed_levels_follows_their_links(monkeypatch):
    random, row = np.random.default_rng(0), np.arange(80_000)
    data = {"a": row // 4, "b": (row + 2) // 5}
    data["y"] = sum(random.normal(size=80_000)[level_part] for level_part in (*data.values(), row))
    fit = lqmm("y ~ (1 | a) + (1 | b)", data=data, progress=False)
    assert fit.converged and fit.n_groups["b"] > 16_000
    assert [level_part.iloc[0, 0] for level_part in fit.cov_re.values()] == pytest.approx(
        [1, 1], abs=0.1
    )
    monkeypatch.setattr("qmixed.estimators.gaussian.ordering.MOST_DENSE", 100)
    with pytest.raises(DataError, match=r"linked so densely.*limit is 100"):
        lqmm("y ~ (1 | a) + (1 | b)", data=data | {"b": random.integers(500, size=80_000)})
    with pytest.raises(DataError, match=r"60,000 random effects.*50,000"):
        lqmm("y ~ (1 | a) + (1 | b)", data=data | {"a": row % 70_001, "b": row % 60_000})


@pytest.mark.parametrize("sizes", [(1, 1, 1), (2, 1, 3), (1, 3, 2)])
def test_the_sparse_solver_against_a_dense_inverse(sizes):
    random, n = np.random.default_rng(0), 900
    pupil = np.sort(np.r_[np.arange(300), random.integers(300, size=n - 300)])
    teacher = np.unique((pupil // 3 + random.integers(3, size=n)) % 100, return_inverse=True)[1]
    codes = [teacher // 20, teacher, pupil]
    A, T, b = random.normal(size=(sum(sizes), n)), random.random(n), random.normal(size=n)
    rows = np.split(A, np.cumsum(sizes)[:-1])
    Z = np.hstack(
        [
            (np.eye(c.max() + 1)[c][:, :, None] * a.T[:, None]).reshape(n, -1)
            for c, a in zip(codes, rows, strict=True)
        ]
    )
    S = np.linalg.inv(np.eye(Z.shape[1]) + (Z.T * T) @ Z)
    solver, mu = make_solver(codes, sizes), S @ Z.T @ b
    assert solver.plan.tail and len(solver.plan.pointers) - 1 > 300 * sizes[-1]
    solution = solver.solve(A, T, b)
    np.testing.assert_allclose(solution.project(A), [Z @ mu, np.sum(Z @ S * Z, axis=1)], atol=1e-9)
    np.testing.assert_allclose(solution.log_normaliser(), (np.linalg.slogdet(S)[1] - mu @ mu) / 2)
    variances = np.concatenate(
        [np.einsum("ikk->ik", cov).ravel() for _, cov in solution.posterior()]
    )
    np.testing.assert_allclose(variances, S.diagonal())
    np.testing.assert_allclose(solution.again(A, T, T).project(A)[0], Z @ S @ Z.T @ T, atol=1e-9)
