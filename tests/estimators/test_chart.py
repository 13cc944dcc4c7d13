"""The law of a centile chart."""

import numpy as np
import pytest
from scipy import stats
from support import slopes_of

from qmixed.estimators.chart.law import Law

POINTS = [[0.1, -1.5, 0.2, -0.2, -1.2], [0, -0.3, -0.3, 0.2, 0.0], [0.3, -1, 0, 0, 1.5]]


def law_at(point):
    return Law(*np.array(point, float)[:, None])


@pytest.mark.parametrize("point", POINTS)
def test_the_density_is_the_slope_of_the_distribution_function(point):
    law, z = law_at(point), np.linspace(-4, 4, 17)
    v = law.quantile(z)
    np.testing.assert_allclose(law.score(v), z, atol=1e-9)
    slope = (law.score(v + 1e-7) - law.score(v - 1e-7)) / 2e-7
    density = np.exp(law.loglike(v)[0])
    np.testing.assert_allclose(density, stats.norm.pdf(z) * slope, rtol=1e-5)


def test_without_skew_it_is_the_lms_law():
    y, (L, M, S) = np.array([12.0, 16, 25]), (-1.5, 16.5, 0.12)
    z = law_at([np.log(M), np.log(S), 0, 0, L]).score(np.log(y))
    np.testing.assert_allclose(z, ((y / M) ** L - 1) / (L * S))


@pytest.mark.parametrize("point", POINTS)
def test_the_scores_against_differences(point):
    v = law_at(point).quantile(np.array([-2, -1, 0.3, 1, 2]))
    ends = v - [np.inf, 0, 0.1, 0, 0], v + np.array([0, 0, 0.05, 0, np.inf])
    expected = slopes_of(lambda moved: law_at(moved).loglike(*ends)[0], np.array(point), 1e-4)
    np.testing.assert_allclose(law_at(point).loglike(*ends)[1], expected, atol=1e-5)


def test_the_covariance_of_two_rows_scores_against_simulation():
    law, rho = law_at([0, -2, 0.1, 0, -0.5]), 0.6
    z = np.random.default_rng(0).multivariate_normal([0, 0], [[1, rho], [rho, 1]], 400_000).T
    first, second = (law.loglike(law.quantile(row), None)[1][:3] for row in z)
    parts = law.score_parts(None, None)[:3, :, 0]
    sizes = np.outer(first.std(axis=1), first.std(axis=1))
    for observed, shared in ((first @ first.T, 1.0), (first @ second.T, rho)):
        expected = parts * shared ** np.arange(6) @ parts.T
        np.testing.assert_allclose(observed / 400_000 / sizes, expected / sizes, atol=0.02)
