"""The published estimator against R lqmm 1.5.8 and the papers."""

import numpy as np
import oracle
import pytest
from scipy.special import factorial2
from support import clustered, data_file, fit_case, ignoring_warnings, record, reference

from qmixed import (
    ArgumentError,
    ConvergenceWarning,
    MixedResults,
    ModelWarning,
    QuadratureControl,
    datasets,
    lqmm,
)
from qmixed.estimators.problem import Estimate, Parameters
from qmixed.estimators.quadrature.rules import make_grid
from qmixed.estimators.quadrature.surface import Surface
from qmixed.fitted.fit import Fit

pytestmark = pytest.mark.filterwarnings("ignore:.*Quadrature ended")


@pytest.fixture
def girls(orthodont):
    data = orthodont[orthodont.Sex == "Female"].assign(age_c=lambda d: d.age - 11)
    return {"fixed": "distance ~ age_c", "group": "Subject", "data": data}


@pytest.mark.parametrize("case", reference("quadrature_loglik"))
def test_loglike_is_rs(case):
    with ignoring_warnings():
        model = fit_case(case, nK=case["nK"], rule=case["rule"], type=case["type"], fit=False)
    # R reports four times the robust variance, and its robust weights sum to 2 an effect.
    cov = np.array(case["cov_re"]) / (4 if case["type"] == "robust" else 1)
    expected = case["loglik"] - 27 * np.log(case["weight_sum"])
    assert model.loglike(case["beta"], cov, case["scale"]) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("case", reference("quadrature_fits"))
def test_fit_is_rs(case):
    fit = fit_case(case, nK=case["nK"], method=case["method"])
    if case["method"] == "df" and case["random"] != "~ 1":
        assert fit.llf > case["loglik"] - 0.05
    else:
        np.testing.assert_allclose(fit.params, case["beta"], atol=1e-3)


@pytest.mark.parametrize("case", reference("quadrature_fits"))
def test_blp_at_rs_estimates(case):
    point = Parameters(
        np.array(case["beta"]), (np.array([case["cov_re"]]),), np.log([case["scale"]])
    )
    fit = MixedResults(Fit(record(fit_case(case, fit=False)), Estimate(point, True, {})))
    np.testing.assert_allclose(fit.ranef(), case["blp"], atol=1e-8)


def test_the_papers_first_example(girls):
    fit = lqmm(**girls, nK=7)
    figures = [*fit.params, fit.cov_re.iloc[0, 0], fit.scale, fit.llf, fit.icc]
    np.testing.assert_allclose(figures, [22.9410, 0.4417, 2.341, 0.2969, -68.19, 0.77], atol=5e-3)
    assert (fit.method, fit.optimization["low_loop"], fit.optimization["upp_loop"]) == ("gs", 21, 3)
    assert fit.true_llf == pytest.approx(-71.14, abs=0.01)
    assert "differs from the true one" in " ".join(str(fit.summary()).split())


def test_the_papers_start_near_zero(girls):
    fit = lqmm(**girls, nK=7, start={"theta_z": [0.001]})
    np.testing.assert_allclose(
        [*fit.params, fit.scale, fit.llf], [22.606, 0.4646, 0.8369, -97.16], atol=5e-3
    )


def test_running_out_of_iterations_warns_once(girls):
    with pytest.warns(ConvergenceWarning, match="LP_max_iter") as caught:
        fit = lqmm(**girls, start={"theta_z": [0.001]}, control={"LP_max_iter": 10})
    assert len(caught) == 1 and not fit.converged and fit.optimization["low_loop"] == -1


@pytest.mark.parametrize(
    "control",
    [
        {"LP_tol_ll": 0.1}, {"check_theta": True, "LP_tol_theta": 1e-9}, {"LP_step": 0.01},
        {"beta": 0.8}, {"gamma": 1.5}, {"reset_step": True}, {"UP_tol": 1}, {"UP_max_iter": 1},
        {"startQR": True}, {"method": "df"},
    ],
)  # fmt: skip
def test_each_control_acts(girls, control):
    with ignoring_warnings():
        assert lqmm(**girls, control=QuadratureControl(**control)).llf != lqmm(**girls, nK=7).llf


def test_verbose(girls, capsys):
    lqmm(**girls, nK=7, control={"verbose": True})
    assert "Upper loop 3: log-likelihood -68.19" in capsys.readouterr().out


@pytest.mark.parametrize("case", reference("nelder_mead_fits"))
def test_nelder_mead_takes_rs_path(case):
    fit = fit_case(case, nK=case["nK"], control=case["control"])
    expected = [*case["beta"], case["scale"], case["loglik"]]
    np.testing.assert_allclose([*fit.params, fit.scale, fit.llf], expected, atol=1e-4, rtol=0)
    assert [fit.optimization[loop] for loop in ("low_loop", "upp_loop")] == [
        case["low_loop"],
        case["upp_loop"],
    ]


def test_restarts_are_an_option_and_follow_the_seed(girls):
    def llf(**options):
        with ignoring_warnings():
            return lqmm(**girls | {"random": "~ age_c"}, method="df", **options).llf

    again = {"control": {"restarts": 4}}
    assert (
        llf() == llf(seed=1) < llf(**again, seed=1) == llf(**again, seed=1) != llf(**again, seed=2)
    )


def test_compound_symmetry_switches_to_nelder_mead(orthodont):
    with pytest.warns(ModelWarning, match="as in R"):
        fit = lqmm(
            "distance ~ age",
            "~ age",
            "Subject",
            data=orthodont,
            covariance="pdCompSymm",
            control={"method": "gs"},
        )
    assert fit.method == "df" and fit.llf == pytest.approx(-244.23, abs=0.005)


def test_a_fit_far_below_the_maximum_warns_once_with_the_size():
    model = {"fixed": "Reaction ~ Days + (Days | Subject)", "data": datasets.load_sleepstudy()}
    with pytest.warns(ConvergenceWarning, match="without `nK`") as caught:
        fits = lqmm(**model, tau=[0.9, 0.1], control={"LP_max_iter": 5000})
        fits.bootstrap(R=2)
    low, high = sorted(lqmm(**model, tau=fit.tau).llf - fit.true_llf for fit in fits)
    assert len(caught) == 1 and f"ended {low:.1f} to {high:.1f} below" in str(caught[0].message)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too few for this quantile")
def test_the_letters_appendix():
    data = datasets.load_cholesterol(data_file("Cholesterol.txt"))
    data = data.assign(**{"year.c": (data.year - 5) / 10}, sex=data.sex.astype("category"))
    control = {"method": "df", "LP_tol_ll": 1e-3, "LP_max_iter": 2000, "startQR": True}
    options = {"tau": [0.05, 0.5, 0.9], "covariance": "pdSymm", "control": control}
    fits = lqmm("I(cholst/100) ~ year.c + sex + age", "~ year.c", "ID", data=data, **options)
    np.testing.assert_allclose(fits.llf, [-253.83, -149.30, -278.34], atol=0.005)
    np.testing.assert_allclose(fits.params.iloc[2], [0.038, 0.030, 0.032], atol=5e-4)
    assert "block bootstrap, 5 replicates (seed 178)" in str(fits[0.5].summary(R=5, seed=178))


@pytest.mark.parametrize(("rule", "nK"), [(1, 4), (2, 4), (4, 4), *((3, k) for k in range(2, 11))])
def test_grids_integrate_normal_moments(rule, nK):
    nodes, weights = make_grid(nK, 3, rule, False)
    for a, b in [(0, 0), (2 * nK - 2, 0), (2 * nK - 4, 2)]:
        expected = np.prod([factorial2(k - 1) if k else 1 for k in (a, b)])
        assert weights @ (nodes[0] ** a * nodes[2] ** b) == pytest.approx(expected, rel=1e-8)


def test_rule_4_is_the_smaller_grid():
    for nK, q in [(7, 2), (3, 6)]:
        sizes = [len(make_grid(nK, q, rule, False)[1]) for rule in (1, 2, 4)]
        assert sizes[2] == min(sizes[:2])


def test_a_huge_grid_is_refused():
    with pytest.raises(ArgumentError, match=r"6,250,000 quadrature nodes.*sparse grid"):
        lqmm("y ~ x + f + (x + f | g)", data=clustered(), nK=50)


@pytest.fixture
def surface():
    model = lqmm("y ~ x + (x | g)", data=clustered(), nK=25, tau=0.25, fit=False)
    return Surface(record(model).problem, record(model).settings)


def test_gradient_over_several_tiles(surface):
    theta = np.array([0.4, 1.1, 1.2, 0.2, 0.5])
    expected = oracle.finite_gradient(lambda point: surface.value(point, 0.4), theta, 1e-8)
    np.testing.assert_allclose(surface.gradient(theta, 0.4), expected, rtol=1e-4)


def test_large_clusters_do_not_underflow():
    fit = lqmm("y ~ x + (1 | g)", data=clustered(clusters=8, rows=2000, slope_sd=0), nK=7)
    assert fit.params["x"] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("options", [{"rule": 2}, {"rule": 3}, {"type": "robust"}])
def test_other_rules_fit(options):
    with ignoring_warnings():
        fit = lqmm("y ~ x + (x || g)", data=clustered(), nK=5, **options)
    assert fit.params["x"] == pytest.approx(1, abs=0.4) and np.isfinite(fit.llf)


def test_a_fit_far_below_the_maximum_is_noted(orthodont):
    summary = lqmm("1000 * distance ~ age + (1 | Subject)", data=orthodont, nK=7).summary()
    assert any("below the maximum of the true" in note for note in summary.notes)


@pytest.mark.filterwarnings("ignore:.*Quadrature ended")
@pytest.mark.parametrize("case", reference("table_2", lambda case: case["model"] == 4))
def test_table_2(case):
    """The other models have 6,561 nodes, and are in benchmarks/published.py."""
    fit = fit_case(case, nK=case["nK"], control=case["control"])
    figures = [*fit.params, *np.diag(fit.cov_re), fit.llf]
    np.testing.assert_allclose(
        figures, [*case["beta"], *case["variances"], case["loglik"]], atol=0.0051
    )
