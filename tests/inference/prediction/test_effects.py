"""Predicted effects, population quantiles and their intervals."""

import numpy as np
import oracle
import pytest
from support import clustered

from qmixed import DataWarning, lqmm

DATA = clustered().sample(frac=1, random_state=0)


@pytest.mark.parametrize(("random", "tolerance"), [("1", 1e-4), ("x", 0.04)])
def test_posterior_moments(random, tolerance):
    fit = lqmm(f"y ~ x + ({random} | g)", data=DATA, tau=0.3, scale_formula="~ x")
    root, rows = oracle.root(fit.cov_re), (DATA.g == 7).to_numpy()
    A = fit.model.exog[rows, : len(root)] @ root
    _, mean, cov = oracle.grid_posterior(
        fit.residuals().to_numpy()[rows], A, fit.predict_scale().to_numpy()[rows], 0.3
    )
    np.testing.assert_allclose(fit.ranef("posterior").loc[7], root @ mean, atol=tolerance)
    np.testing.assert_allclose(
        fit.ranef_sd().loc[7], np.sqrt(np.diag(root @ cov @ root)), atol=tolerance
    )
    assert fit.random_effects[7].equals(fit.ranef().loc[7])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("random", "options"),
    [("x | g", {}), ("x | g", {"scale_formula": "x"}), ("1 | g", {"type": "robust"}),
     ("x || g", {"type": "robust"}), ("x + k || g", {"type": "robust"})],
)  # fmt: skip
def test_the_marginal_quantile_has_tau_below_it(random, options):
    fit = lqmm(f"y ~ x + k + ({random})", data=DATA, tau=0.1, **options)
    below = fit.simulate(1500).lt(fit.predict(level="marginal"), axis=0)
    for half in (DATA.x.abs() < 1, DATA.x.abs() >= 1):
        assert below[half].to_numpy().mean() == pytest.approx(0.1, abs=0.004)
    assert fit.simulate(300, conditional=True).lt(
        fit.predict(level=1), axis=0
    ).to_numpy().mean() == pytest.approx(0.1, abs=0.005)


def test_delta_method_against_the_bootstrap():
    fit, new = lqmm("y ~ x + (x | g)", data=clustered(clusters=150), tau=0.15), {"x": [-1.0, 2.0]}
    limits = fit.with_se("bootstrap", R=200).predict_interval(new, "marginal", kind="percentile")
    delta = fit.predict_interval(new, "marginal")
    np.testing.assert_allclose(delta.upper - delta.lower, limits.upper - limits.lower, rtol=0.2)
    np.testing.assert_allclose(delta.prediction, fit.predict(new, "marginal"))


def test_cluster_intervals_are_hendersons():
    fit = lqmm("y ~ x + (1 | g)", data=DATA, tau=0.3)
    X, Z, psi = fit.model.exog, oracle.indicators(DATA.g), fit.cov_re.iloc[0, 0]
    gain = (
        psi
        * Z.T
        @ np.linalg.inv(psi * Z @ Z.T + fit.scale**2 * (1 / 0.09 + 1 / 0.49) * np.eye(150))
    )
    x = np.array([1, 2.0]) - gain[4] @ X
    seen = psi - psi * gain[4] @ Z[:, 4] + x @ fit.cov_params() @ x
    with pytest.warns(DataWarning, match="not seen"):
        band = fit.predict_interval({"x": [2.0, 2.0], "g": [4, 99]}, level=1)
    np.testing.assert_allclose(
        band.se**2, [seen, psi + fit.predict_interval({"x": [2.0]}).se.item() ** 2]
    )


def test_crossing_and_rearrangement():
    fits = lqmm("y ~ x + (1 | g)", data=DATA, tau=[0.6, 0.4, 0.5])
    new = {"x": [-1e3, 0, 1e3, None]}
    raw, fixed = (
        fits.predict(new, rearrange=flag)[[0.4, 0.5, 0.6]].to_numpy() for flag in (False, True)
    )
    np.testing.assert_array_equal(fixed, np.sort(raw, axis=1))
    assert fits.crossing(new).n_crossed.tolist() == [1, 1]
    assert fits.crossing(new).largest[0] == pytest.approx(np.nanmax(raw[:, 0] - raw[:, 1]))
