"""The joint estimator."""

import numpy as np
import oracle
import pandas as pd
import pytest
from scipy import optimize, signal, stats
from support import assert_same_fit, clustered, ignoring_warnings, multilevel, record, skewed

from qmixed import ArgumentError, ModelWarning, compare, lqm, lqmm
from qmixed.estimators.errors.fitted_law import ErrorLaw
from qmixed.estimators.joint import fit as steps
from qmixed.estimators.joint.objective import JointObjective
from qmixed.estimators.joint.smoothed import SmoothedRegression

FORMULA = "y ~ x + (1 | g)"


def joint(formula, data, **options):
    return lqmm(formula, data=data, method="joint", **options)


def convolved(law):
    """Return a grid and the law's density on it, by numerical convolution."""
    grid, step = np.linspace(-30, 30, 60001, retstep=True)
    x = grid + law.upper - law.lower
    kinked = np.exp(np.where(x > 0, -x / law.upper, x / law.lower)) / (law.upper + law.lower)
    return grid, signal.fftconvolve(kinked, stats.norm.pdf(grid, 0, law.normal) * step, "same")


@pytest.mark.parametrize("shape", [(0, 0), (2, 0.3), (-2, 1.5), (-1, -3)])
def test_law_against_numerical_convolution(shape):
    law = ErrorLaw.of(np.array(shape, float))
    grid, density = convolved(law)
    moments = [np.trapezoid(grid**k * density, grid) for k in range(5)]
    np.testing.assert_allclose(moments, [1, 0, 1, law.skewness, 3 + law.excess_kurtosis], atol=1e-4)
    np.testing.assert_allclose(law.shape(), shape, atol=1e-9)
    cdf = (np.cumsum(density) - density / 2) * 1e-3
    for score in (-3, -0.5, 0, 2, 3.5):
        assert np.interp(law.quantile(score), grid, cdf) == pytest.approx(
            stats.norm.cdf(score), abs=2e-5
        )
        wide = np.array([0, 0.3, 1e4])
        np.testing.assert_allclose(
            law.normal_score(law.quantile(score, wide), wide), score, atol=1e-7
        )


def test_likelihood_against_brute_force():
    data = skewed(clusters=30, spread=1)
    fit = joint(FORMULA, data)
    grid, density = convolved(ErrorLaw(*fit.error_law[:3]))
    beta, scale, u = fit.optimization["mean_params"], fit.predict_scale(), np.linspace(-8, 8, 2001)
    rows = [
        np.interp((y - beta[0] - beta[1] * x - u) / s, grid, density).clip(1e-300) / s
        for y, x, s in zip(data.y, data.x, scale, strict=True)
    ]
    prior = stats.norm.pdf(u, 0, fit.cov_re.iloc[0, 0] ** 0.5)
    exact = np.log(np.trapezoid(np.reshape(rows, (30, 4, -1)).prod(axis=1) * prior, u)).sum()
    assert fit.llf == pytest.approx(exact, abs=0.01)
    assert fit.model.loglike(
        beta, fit.cov_re, fit.scale_params, error_law=fit.error_law
    ) == pytest.approx(fit.llf)


@pytest.mark.parametrize(
    "terms", ["(x | pupil)", "(x || school/seat)", "(1 | school) + (1 | item)"]
)
def test_gradient_against_finite_differences(terms):
    data = multilevel().assign(w=lambda d: d.school % 3 + 0.5)
    fit = record(joint(f"y ~ x + {terms}", data, weights=None if "item" in terms else "w"))
    objective = JointObjective(fit.problem, fit.settings)
    theta = objective.theta(fit.point) + 0.15
    numeric = oracle.finite_gradient(lambda at: objective.at(at, 1e-9).value, theta, 1e-5)
    np.testing.assert_allclose(objective.at(theta, 1e-9).gradient, numeric, atol=1e-4)


@pytest.mark.parametrize("width", [0.0, 0.5])
def test_step_2_against_a_general_optimiser(width):
    random = np.random.default_rng(0)
    X, y, w = (
        np.vstack([np.ones(80), random.normal(size=80)]),
        random.normal(size=80),
        random.uniform(1, 2, 80),
    )
    h = np.maximum(width * random.uniform(size=80), 0.01)

    def loss(beta):
        r = y - beta @ X
        return w @ (r * (0.8 - stats.norm.cdf(-r / h)) + h * stats.norm.pdf(r / h))

    coefficients, solved = SmoothedRegression(X, y, h * (width > 0), w, np.ones(80)).solve(
        0.8, np.zeros(2)
    )
    best = optimize.minimize(
        loss, [0.5, 0], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-12}
    )
    assert solved
    np.testing.assert_allclose(coefficients, best.x, atol=1e-5)


@pytest.mark.parametrize(
    "law", [stats.norm(), stats.t(3, scale=3**-0.5), stats.chi2(3, scale=6**-0.5)]
)
def test_outer_quantiles_with_four_rows(law):
    taus = [0.1, 0.5, 0.975]
    fits = joint(FORMULA, skewed(clusters=8000, law=law, spread=1), tau=taus)
    np.testing.assert_allclose(
        fits.predict({"x": [0.5]}).iloc[0], 0.5 + 1.5 * law.ppf(taus), atol=0.1
    )


@pytest.mark.parametrize("covariance", ["pdIdent", "pdDiag", "pdCompSymm", "pdSymm"])
def test_units_row_order_and_labels_do_not_matter(covariance):
    data = clustered()
    other = data.sample(frac=1, random_state=0).assign(
        y=lambda d: 1000 * d.y, g=lambda d: "id" + (99 - d.g).astype(str)
    )
    first, second = (
        joint("y ~ x + f + (x | g)", d, tau=0.8, covariance=covariance) for d in (data, other)
    )
    np.testing.assert_allclose(second.params / 1000, first.params, atol=1e-4)
    np.testing.assert_allclose(second.bse / 1000, first.bse, rtol=0.01)


def test_weights_are_copies_and_offsets_shift():
    data = clustered()
    twice = pd.concat([data, data[data.g < 10].assign(g=lambda d: d.g + 100)])
    with ignoring_warnings():
        weighted = joint("y ~ x + offset(b) + (1 | g)", data, tau=0.7, weights=1 + (data.g < 10))
    assert_same_fit(weighted, joint("I(y - b) ~ x + (1 | g)", twice, tau=0.7), rtol=1e-2)


def test_step_1_runs_once_a_fit_and_once_a_replicate(monkeypatch):
    calls, real = [], steps.fit_first_step
    monkeypatch.setattr(
        steps, "fit_first_step", lambda objective: calls.append(1) or real(objective)
    )
    fits = joint(FORMULA, skewed(clusters=40), tau=[0.1, 0.5, 0.9])
    assert fits.bse.notna().all(axis=None) and len(calls) == 1
    fits.bootstrap(R=4, n_jobs=1)
    assert len(calls) == 5


@pytest.mark.slow
def test_sandwich_against_the_bootstrap():
    fits = joint(FORMULA, skewed(spread=1), tau=[0.2, 0.9])
    boots = fits.with_se("bootstrap", R=150)
    np.testing.assert_allclose(fits.bse, boots.bse, rtol=0.2)
    np.testing.assert_allclose(
        fits.difference(0.2, 0.9).std_error, boots.difference(0.2, 0.9).std_error, rtol=0.2
    )
    for level in (1, "marginal"):
        np.testing.assert_allclose(
            fits[0.9].predict_interval(level=level).se.mean(),
            boots[0.9].predict_interval(level=level).se.mean(),
            rtol=0.2,
        )


def test_marginal_quantiles_and_simulation_match_the_data():
    data = skewed(clusters=2000, spread=1)
    fit = joint(FORMULA, data, tau=0.9)
    population = fit.predict(level="marginal")
    assert (data.y < population).mean() == pytest.approx(0.9, abs=0.01)
    assert (fit.simulate() < population).mean() == pytest.approx(0.9, abs=0.015)
    assert "skewed to the right" in str(fit.summary())


def test_shuffled_labels_leave_an_ordinary_quantile_regression():
    data = skewed(clusters=1500, law=stats.lognorm(1)).assign(
        g=lambda d: d.g.sample(frac=1, random_state=1).to_numpy()
    )
    fit, plain = joint(FORMULA, data, tau=0.97), lqm("y ~ x", data, tau=0.97)
    assert fit.icc < 0.01
    assert np.all(np.abs(fit.params - plain.params) < 0.3 * plain.bse)


def test_a_gross_outlier_is_named_and_moves_nothing():
    data = skewed(clusters=60)
    with pytest.warns(ModelWarning, match="1 response"):
        spoilt = joint(FORMULA, data.assign(y=data.y.where(data.index != 7, 1e6)), tau=0.5)
    clean = joint(FORMULA, data, tau=0.5)
    assert np.all(np.abs(spoilt.params - clean.params) < clean.bse)
    assert spoilt.cov_re.iloc[0, 0] == pytest.approx(clean.cov_re.iloc[0, 0], rel=0.2)


def test_a_level_with_one_row_keeps_a_scale():
    data = clustered().assign(rare=lambda d: d.index == 0)
    scales = joint("y ~ x + rare + (1 | g)", data).predict_scale()
    assert scales[0] > 0.4 * scales.median()


@pytest.mark.parametrize(
    "data",
    [
        skewed(clusters=60).assign(y=lambda d: (d.y - 2).clip(0)),
        skewed(clusters=60).assign(y=lambda d: d.y.round()),
        skewed(clusters=60, law=stats.cauchy()),
        skewed(clusters=100, rows=1),
        skewed(clusters=8, rows=5000),
        skewed(clusters=60).assign(g=lambda d: d.index % 60),
    ],
)
def test_hard_data_give_finite_answers(data):
    with ignoring_warnings():
        fits = joint(FORMULA, data, tau=[0.1, 0.5, 0.9])
        assert fits.converged.all() and np.isfinite(fits.tidy("all").std_error).all()
        assert "nan" not in str(fits.summary())


def test_compare_keeps_the_kinds_apart():
    data = clustered()
    small, large = joint(FORMULA, data), joint("y ~ x + b + (1 | g)", data)
    assert compare(small, large).df.iloc[1] == 2  # b enters the scale too
    assert joint(FORMULA, data, scale_formula="~ 1").n_params == small.n_params - 1
    with pytest.raises(ArgumentError, match="cross_validate"):
        compare(small, lqmm(FORMULA, data=data))
