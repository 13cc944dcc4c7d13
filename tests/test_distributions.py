"""The distributions against integration and high precision."""

import mpmath
import numpy as np
import pytest
from scipy import integrate, optimize, stats

from qmixed.distributions import (
    asymmetric_laplace,
    laplace_laplace,
    multivariate_laplace,
    normal_laplace,
)

LAWS = {
    "AL": asymmetric_laplace(0.2, 1, 0.5),
    "NL": normal_laplace(1.5, 0.7),
    "LN": normal_laplace(0.05, 2),
    "LL": laplace_laplace(1, 2),
    "LL equal": laplace_laplace(1, 1),
    "LL nearly equal": laplace_laplace(1, 1 + 1e-12),
}


@pytest.mark.parametrize("name", LAWS)
def test_density_moments_and_quantiles(name):
    law = LAWS[name]

    def expect(function, upper=150):
        return integrate.quad(
            lambda x: function(x) * law.pdf(x), -150, upper, points=[0, 1], limit=200
        )[0]

    mean, variance, kurtosis = law.stats("mvk")
    moments = [expect(lambda x, k=k: (x - mean) ** k) for k in (0, 1, 2, 4)]
    np.testing.assert_allclose(moments, [1, 0, variance, (kurtosis + 3) * variance**2], atol=1e-7)
    assert law.cdf(1.7) == pytest.approx(expect(lambda x: 1, 1.7))
    levels = np.array([1e-200, 1e-9, 0.3, 0.5, 0.9])
    np.testing.assert_allclose(
        [law.cdf(law.ppf(levels)), law.sf(law.isf(levels))], [levels] * 2, rtol=1e-9
    )
    assert stats.kstest(law.rvs(4000, random_state=0), law.cdf).pvalue > 0.01


@pytest.mark.parametrize("x", [0.3, 12, 60, 2000])
@pytest.mark.parametrize(("normal", "laplace"), [(1, 1), (3, 0.01), (0.01, 3)])
def test_normal_laplace_tails(x, normal, laplace):
    with mpmath.workdps(60):
        z, k = mpmath.mpf(x) / normal, mpmath.sqrt(2) * normal / laplace
        up, down = (mpmath.exp(k * k / 2 - k * t) * mpmath.ncdf(t - k) for t in (z, -z))
        expected = [
            mpmath.log(k / normal * (up + down) / 2),
            mpmath.log(mpmath.ncdf(-z) + (up - down) / 2),
        ]
    law = normal_laplace(normal, laplace)
    np.testing.assert_allclose(
        [law.logpdf(-x), law.logsf(x)], np.array(expected, float), rtol=1e-10
    )


def test_far_tails_of_the_laplace_laws():
    assert asymmetric_laplace.logsf(1e4, 0.2) == pytest.approx(np.log(0.8) - 2000)
    assert asymmetric_laplace.logcdf(-1e4, 0.2) == pytest.approx(np.log(0.2) - 8000)
    assert laplace_laplace.logpdf(1e4, 2**0.5, 2**-0.5) == pytest.approx(
        np.log(2 / 3) - 1e4, abs=1e-9
    )


@pytest.mark.parametrize("fixed", [{}, {"ftau": 0.4}, {"floc": 2.5}, {"fscale": 1.0}])
def test_fit_is_the_maximum(fixed):
    x = asymmetric_laplace.rvs(0.3, 2, 1.5, size=400, random_state=0)
    fitted_law, names = asymmetric_laplace.fit(x, **fixed), ["ftau", "floc", "fscale"]

    def loss(point):
        return asymmetric_laplace.nnlf(
            [fixed.get(n, v) for n, v in zip(names, point, strict=True)], x
        )

    assert loss(fitted_law) == asymmetric_laplace.nnlf(fitted_law, x)
    assert (
        loss(fitted_law) <= optimize.minimize(loss, [0.3, 2, 1.5], method="Nelder-Mead").fun + 1e-9
    )


def test_multivariate_laplace():
    cov, x = np.array([[3.0, 1, 0], [1, 2, 0], [0, 0, 1]]), np.array([1.0, -2, 0.5])
    law = multivariate_laplace([0, 1, 0], cov)
    mixed = integrate.quad(
        lambda w: stats.multivariate_normal.pdf(x, law.mean, w * cov) * np.exp(-w), 0, 60
    )[0]
    assert law.pdf(x) == pytest.approx(mixed)
    np.testing.assert_allclose(np.cov(law.rvs(200_000, random_state=0).T), cov, atol=0.05)
    points = [0, 0.3, -900, 1e10]
    np.testing.assert_allclose(
        multivariate_laplace.logpdf(points, cov=2), stats.laplace.logpdf(0) - np.abs(points)
    )
