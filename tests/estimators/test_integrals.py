"""Likelihoods and gradients against brute force."""

import mpmath
import numpy as np
import oracle
import pytest
from support import clustered, ignoring_warnings, multilevel, record

from qmixed import lqmm, nlmm
from qmixed.estimators.ep.records import SiteLaw
from qmixed.estimators.ep.single import SingleFactorEP
from qmixed.estimators.exact.integrator import ExactIntegrator
from qmixed.estimators.kernels import special
from qmixed.estimators.kernels.jit import kernel
from qmixed.estimators.likelihood.objective import Objective
from qmixed.estimators.likelihood.restricted import restricted
from qmixed.estimators.likelihood.start import starting_point

COVARIANCES = {
    "pdIdent": [[0.8, 0], [0, 0.8]],
    "pdDiag": [[1.2, 0], [0, 0.3]],
    "pdCompSymm": [[0.8, -0.3], [-0.3, 0.8]],
    "pdSymm": [[1.2, 0.4], [0.4, 0.3]],
}
LAWS = [(name, "normal") for name in COVARIANCES] + [("pdIdent", "robust"), ("pdDiag", "robust")]


def test_special_functions_match_high_precision():
    @kernel
    def values(t):
        return special.mills(t), special.tail_fraction(t)[0], special.decay(-t)

    with mpmath.workdps(80):
        for t in [0.0, *np.geomspace(1e-3, 1e9, 60)]:
            x = mpmath.mpf(float(t))
            ratio = mpmath.ncdf(-x) / mpmath.npdf(x)
            expected = [float(ratio), float(1 / ratio - x), np.exp(-t) * (t < 300)]
            np.testing.assert_allclose(values(t), expected, rtol=1e-14)


@pytest.mark.parametrize("law", ["normal", "robust"])
@pytest.mark.parametrize("tau", [0.05, 0.5, 0.8])
def test_exact_integral_with_ties_and_zero_or_negative_loadings(law, tau):
    random, starts = np.random.default_rng(0), np.array([0, 1, 5, 12, 212])
    r, a = np.round(3 * random.normal(size=212)), random.choice([-2.0, 0, 1, 1], 212)
    integrator = ExactIntegrator(starts, tau, law == "robust")
    integral = integrator.integrate(r, a[None].copy(), 0.0)
    loglike = integral.loglike
    ((mean, cov),) = integral.posterior()
    for i in range(4):
        rows = slice(starts[i], starts[i + 1])
        expected = oracle.grid_posterior(r[rows], a[rows, None], 1.0, tau, law)
        np.testing.assert_allclose([loglike[i], *mean[i], *cov[i, 0]], np.hstack(
            [expected[0], expected[1], expected[2][0]]), atol=2e-4)  # fmt: skip


@pytest.mark.parametrize("loading", [0, 1e-200, 1e-12])
def test_vanishing_effects_leave_the_plain_density(loading):
    r, starts = np.array([1e6, -2.0, 0.5, 0.0]), np.array([0, 4])
    for integrator in (
        ExactIntegrator(starts, 0.3, False),
        SingleFactorEP(starts, 1, SiteLaw(0.3)),
    ):
        integral = integrator.integrate(r, np.full((1, 4), float(loading)), 1e-8)
        assert integral.loglike[0] == pytest.approx(oracle.al_logpdf(r, 1, 0.3).sum(), abs=1e-8)
        np.testing.assert_allclose(integral.d_residual[:3], [-0.3, 0.7, -0.3], atol=1e-9)


def test_ep_is_exact_for_one_row():
    r, A = np.array([-40.0, -1.0, 0.0, 3.0, 500.0]), np.array([[0.01, 1.0, 30.0, 1e3, 2.0]])
    exact = ExactIntegrator(np.arange(6), 0.2, False).integrate(r, A, 0.0)
    ep = SingleFactorEP(np.arange(6), 1, SiteLaw(0.2)).integrate(r, A, 1e-9)
    for expected, approximate in zip(exact[:3], ep[:3], strict=True):
        np.testing.assert_allclose(approximate, expected, atol=1e-7)


@pytest.mark.parametrize(("structure", "law"), LAWS)
@pytest.mark.parametrize(("tau", "sigma"), [(0.1, 0.1), (0.6, 0.5)])
def test_loglike_with_two_effects(structure, law, tau, sigma):
    data, cov = clustered(clusters=8), COVARIANCES[structure]
    with ignoring_warnings():
        model = lqmm(
            "y ~ x", "~ x", "g", data=data, tau=tau, covariance=structure, type=law, fit=False
        )
    Z = np.c_[np.ones(len(data)), data.x]
    expected = oracle.marginal_loglike(data.y - 0.5 - data.x, Z, data.g, cov, sigma, tau, law)
    assert model.loglike([0.5, 1], cov, sigma) == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("law", ["normal", "robust"])
def test_loglike_with_four_effects(law):
    data, cov = clustered(clusters=8, rows=7), np.diag([1, 0.4, 0.6, 0.2])
    model = lqmm("y ~ x + f + (x + f || g)", data=data, tau=0.3, type=law, fit=False)
    r, A = data.y.values - 1, model.exog @ oracle.root(cov)
    expected = sum(
        oracle.sampled_loglike(r[data.g == g], A[data.g == g], 0.4, 0.3, law, 100_000)
        for g in range(8)
    )
    assert model.loglike([1, 0, 0, 0], cov, 0.4) == pytest.approx(expected, abs=0.04)


def test_loglike_with_a_scale_formula():
    data = clustered(clusters=8)
    model = lqmm("y ~ x + (1 | g)", data=data, tau=0.2, scale_formula="~ x", fit=False)
    sigma = np.exp(-1 + 0.4 * data.x.values)
    expected = oracle.marginal_loglike(data.y - data.x, np.ones((40, 1)), data.g, 2.0, sigma, 0.2)
    assert model.loglike([0, 1], 2.0, [-1, 0.4]) == pytest.approx(expected, abs=1e-4)


def assert_gradient(model, function=lambda objective, theta: objective.at(theta, 1e-10)):
    objective = Objective(record(model).problem, record(model).settings)
    theta = starting_point(objective)
    theta += 0.1 * np.random.default_rng(0).normal(size=len(theta))
    expected = oracle.finite_gradient(lambda point: function(objective, point).value, theta)
    np.testing.assert_allclose(function(objective, theta).gradient, expected, rtol=1e-5, atol=1e-4)
    at = objective.at(theta, 1e-10)
    objective.at(theta + 1)  # Another point must not reach the first one's record.
    np.testing.assert_allclose(at.scores @ record(model).problem.weights, at.gradient, atol=1e-8)


@pytest.mark.parametrize(("structure", "law"), LAWS)
@pytest.mark.parametrize(("random", "method"), [("0 + x", "exact"), ("x", "ep"), ("x + f", "ep")])
def test_gradient(structure, law, random, method):
    data = clustered(clusters=12).assign(w=lambda d: d.g % 3 + 0.5)
    options = {"covariance": structure, "type": law, "method": method, "scale_formula": "~ b"}
    assert_gradient(
        lqmm("y ~ x + f", random, "g", data=data, tau=0.3, weights="w", fit=False, **options)
    )


@pytest.mark.parametrize(
    "random", ["(x | school/pupil)", "(x | pupil) + (x | item)", "(1 | school/pupil) + (x || item)"]
)
def test_multilevel_gradient(random):
    assert_gradient(
        lqmm(f"y ~ x + {random}", data=multilevel(), tau=0.2, scale_formula="x", fit=False)
    )


@pytest.mark.parametrize("model", ["NN", "NL", "LN", "LL"])
@pytest.mark.parametrize("correlation", [None, "ar1", "exchangeable"])
def test_convolution_gradient(model, correlation):
    data = clustered(clusters=10).assign(half=lambda d: d.g % 2)
    options = {"correlation": correlation, "covariance_by": "half", "scale_formula": "~ x"}
    assert_gradient(nlmm("y ~ x + (x | g)", data=data, model=model, fit=False, **options))


def test_reml_gradient():
    model = nlmm("y ~ x + (x | g)", data=clustered(), model="NN", correlation="ar1", fit=False)
    assert_gradient(model, lambda objective, theta: restricted(objective.at, theta))
