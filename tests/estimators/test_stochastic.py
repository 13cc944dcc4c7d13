"""SAEM and MCEM."""

import numpy as np
import oracle
import pytest
from scipy import stats
from support import clustered, fit_case, record, reference

from qmixed import ConvergenceWarning, lqm, lqmm
from qmixed.estimators.convolution.mcem import draw_mixing
from qmixed.estimators.likelihood.objective import Objective
from qmixed.estimators.stochastic.mcem import draw_intercepts
from qmixed.estimators.stochastic.saem.fit import _proposal
from qmixed.estimators.stochastic.saem.statistics import Chains


@pytest.mark.slow
@pytest.mark.parametrize("case", reference("maxima"))
def test_saem_reaches_the_maximum(case):
    fit = fit_case(case, method="saem", seed=1)
    assert fit.converged and fit.llf == pytest.approx(case["loglik"], abs=0.5)
    record = fit.optimization
    assert abs(record["importance_loglike"] - fit.llf) < 4 * record["importance_loglike_se"]


@pytest.mark.parametrize("case", reference("maxima", lambda case: case["random"] == "~ 1"))
def test_mcem_reaches_the_maximum(case):
    fit = fit_case(case, method="mcem", seed=1)
    assert fit.converged and fit.llf == pytest.approx(case["loglik"], abs=0.5)


def test_saem_passes_the_papers_fit(orthodont):
    """Galarza et al. end at -216.25; the maximum is -213.09."""
    fit = lqmm("distance ~ Sex + age + (age | Subject)", data=orthodont, tau=0.75, method="saem")
    assert fit.llf == pytest.approx(-213.09, abs=0.1)
    plain, first = lqm("distance ~ Sex + age", orthodont, tau=0.75), fit.optimization["trace"][0]
    np.testing.assert_allclose(first, [*plain.params, 1, 0, 0, 1, np.log(plain.scale)], atol=1e-6)
    assert fit.hqic == pytest.approx(-2 * fit.llf + 14 * np.log(np.log(108)))


@pytest.mark.parametrize("covariance", ["pdIdent", "pdDiag", "pdCompSymm", "pdSymm"])
@pytest.mark.parametrize("sampler", ["gibbs", "metropolis"])
def test_saem_structures_and_samplers(covariance, sampler):
    data = clustered().assign(w=lambda d: d.g % 2 + 1)
    model = {
        "data": data,
        "tau": 0.3,
        "covariance": covariance,
        "weights": "w",
        "weights_kind": "frequency",
    }
    fit = lqmm("y ~ x", "~ x", "g", method="saem", control={"sampler": sampler}, **model)
    assert fit.llf == pytest.approx(lqmm("y ~ x", "~ x", "g", **model).llf, abs=0.1)
    assert fit.model.loglike(fit.params, fit.cov_re, fit.scale) == pytest.approx(fit.llf)


@pytest.mark.parametrize("metropolis", [False, True])
def test_sampled_scores_are_the_exact_ones(metropolis):
    model = lqmm("y ~ x + (1 | g)", data=clustered(clusters=8), tau=0.2, fit=False)
    objective, theta = (
        Objective(record(model).problem, record(model).settings),
        np.array([-0.3, 0.1, 0.8, -1.0]),
    )
    units = objective.units
    chains = Chains(record(model).problem, units.y, units.X, units.Z, 0.2, seed=0)
    point = (theta[:2], units.root(theta), 1 / units.inverse_scale(theta))
    sums = chains.simulate(*point, 500, np.zeros((0, 0, 0)))
    sums = chains.simulate(*point, 40_000, _proposal(sums) if metropolis else np.zeros((0, 0, 0)))
    np.testing.assert_allclose(sums.scores, objective.at(theta).scores, atol=0.12)


@pytest.mark.parametrize("rule", ["relative", "standard_error"])
def test_stopping_rules_and_cut_point(rule):
    control = {"stopping": rule, "max_iter": 4000, "cut": 0.025, "draws": 10}
    record = lqmm("y ~ x + (1 | g)", data=clustered(), method="saem", control=control).optimization
    assert (record["stopping_rule"], record["cut_point"]) == (rule, 100)
    steps = np.abs(np.diff(record["trace"][:, 1]))
    assert steps[50:100].mean() > 20 * steps[-50:].mean()


@pytest.mark.parametrize("method", ["saem", "mcem"])
def test_seed_and_short_runs(method):
    with pytest.warns(ConvergenceWarning, match="No stopping rule"):
        runs = [
            lqmm(
                "y ~ x + (1 | g)",
                data=clustered(),
                method=method,
                seed=seed,
                control={"max_iter": 15},
            )
            for seed in (1, 1, 2)
        ]
    assert runs[0].params.equals(runs[1].params) and not runs[0].params.equals(runs[2].params)
    assert not runs[0].converged


def test_a_run_that_stops_short_is_not_converged():
    control = {"cut": 0, "tol_relative": 10}
    with pytest.warns(ConvergenceWarning, match="below the maximum"):
        lqmm("y ~ x + (x | g)", data=clustered(sd=20), method="saem", control=control)


@pytest.mark.parametrize("law", ["normal", "robust"])
def test_exact_draws(law):
    r, starts = np.array([2.0, -1, 0.5, 0.5, 7, 30, 31]), np.array([0, 1, 5, 7])
    draws = draw_intercepts(np.random.default_rng(0), r, 3.0, starts, 0.3, law == "robust", 20_000)
    for i in range(3):
        residuals = r[starts[i] : starts[i + 1]]
        _, mean, cov = oracle.grid_posterior(
            residuals, np.full((len(residuals), 1), 3.0), 1.0, 0.3, law
        )
        np.testing.assert_allclose(
            [draws[:, i].mean(), draws[:, i].var()], [*mean, *cov[0]], atol=5e-3
        )


@pytest.mark.parametrize("law", ["normal", "robust"])
@pytest.mark.parametrize(
    ("control", "size"), [({"draws": 40, "growth": 0}, 40), ({"growth": 20}, 100)]
)
def test_mcem_laws_and_sizes(law, control, size):
    model = {"data": clustered(), "tau": 0.3, "type": law}
    fit = lqmm("y ~ x + b + (1 | g)", method="mcem", control=control, **model)
    assert fit.llf == pytest.approx(
        lqmm("y ~ x + b + (1 | g)", method="exact", **model).llf, abs=0.05
    )
    assert fit.optimization["draws"] == size


@pytest.mark.parametrize(("square", "dimension"), [(1e-4, 1), (3.0, 1), (0.01, 2), (40.0, 30)])
def test_mixing_draws_are_generalised_inverse_gaussian(square, dimension):
    draws = draw_mixing(np.random.default_rng(0), np.full(50_000, square), dimension)
    law = stats.geninvgauss(1 - dimension / 2, np.sqrt(2 * square), scale=np.sqrt(square / 2))
    levels = law.cdf(np.quantile(draws, [0.05, 0.25, 0.5, 0.75, 0.95]))
    np.testing.assert_allclose(levels, [0.05, 0.25, 0.5, 0.75, 0.95], atol=0.008)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*ties")
@pytest.mark.parametrize("method", ["saem", "mcem"])
def test_a_vanishing_variance_gets_the_boundarys_errors(method):
    data = clustered().assign(y=lambda d: d.y.abs() * (d.index % 2))
    fit, exact = (lqmm("y ~ x + (1 | g)", data=data, tau=0.3, method=m) for m in (method, "exact"))
    assert fit.singular
    np.testing.assert_allclose(fit.bse, exact.bse, rtol=0.5)
