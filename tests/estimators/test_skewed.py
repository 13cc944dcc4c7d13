"""A random intercept with an asymmetric Laplace law."""

import numpy as np
import pandas as pd
import pytest
from support import clustered, ignoring_warnings, read

from qmixed import ArgumentError, lqmm
from qmixed.check_loss import check_loss
from qmixed.distributions import asymmetric_laplace, invvarAL


def draw(kappa, clusters):
    random, law = np.random.default_rng(0), asymmetric_laplace(kappa, scale=invvarAL(4, kappa))
    g, x = np.repeat(np.arange(clusters), 6), random.normal(size=6 * clusters)
    u = law.rvs(clusters, random_state=random) - law.mean()
    e = asymmetric_laplace(0.4, scale=0.3).rvs(len(g), random_state=random)
    return pd.DataFrame({"g": g, "x": x, "y": 1 + x + u[g] + e})


def test_likelihood_against_brute_force():
    data, u = draw(0.2, 10), np.linspace(-25, 25, 200001)
    law = asymmetric_laplace(0.2, scale=invvarAL(3, 0.2))
    rows = (
        0.24 / 0.5 * np.exp(-check_loss((data.y - 1 - data.x).to_numpy()[:, None] - u, 0.4) / 0.5)
    )
    expected = np.log(
        np.trapezoid(rows.reshape(10, 6, -1).prod(axis=1) * law.pdf(u + law.mean()), u)
    ).sum()
    model = lqmm("y ~ x + (1 | g)", data=data, tau=0.4, type="skewed", fit=False)
    assert model.loglike([1, 1], 3, 0.5, skewness=0.2) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("kappa", [0.2, 0.5, 0.75])
def test_the_skewness_is_recovered(kappa):
    data = draw(kappa, 1500)
    fit = lqmm("y ~ x + (1 | g)", data=data, tau=0.4, type="skewed")
    table = fit.tidy("all").set_index("term")
    assert fit.converged and fit.n_params == 5 and "Skewness" in str(fit.summary())
    assert np.all(np.abs(table.estimate - [1, 1, 4, 0.3, kappa]) < 3 * table.std_error)
    assert table.std_error["skewness"] < 0.03
    population = fit.predict(level="marginal")
    for y in (data[["y"]], fit.simulate(20)):
        assert y.lt(population, axis=0).mean(axis=None) == pytest.approx(0.4, abs=0.015)


def test_labor_pain_has_the_papers_findings():
    """Geraci and Bottai (2007): no difference at baseline, but time and its interaction matter."""
    data = read("labor.csv").assign(placebo=lambda d: 1 - d.treatment)
    with ignoring_warnings():
        plain, skewed = (
            lqmm("pain ~ t * placebo + (1 | subject)", data=data, type=law)
            for law in ("robust", "skewed")
        )
    assert plain.pvalues["placebo"] > 0.05 > plain.pvalues["t:placebo"]
    assert plain.params["t:placebo"] > 0 and skewed.llf >= plain.llf


def test_a_skewness_of_zero_is_refused():
    model = lqmm("y ~ x + (1 | g)", data=clustered(), type="skewed", fit=False)
    with pytest.raises(ArgumentError, match="between 0 and 1"):
        model.loglike([1, 1], 1, 1, skewness=0)
