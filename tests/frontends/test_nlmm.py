"""The normal and Laplace models, against nlme 3.1-162, metafor 3.8-1 and Geraci (2017)."""

import numpy as np
import oracle
import pytest
import statsmodels.formula.api as smf
from scipy import integrate, stats
from scipy.special import logsumexp
from support import clustered, ignoring_warnings, read

from qmixed import ArgumentError, DataError, compare, datasets, lqmm, nlmm
from qmixed.distributions import multivariate_laplace, normal_laplace

RATS = {"fixed": "y ~ 0 + trt + trt:time + (time | id)", "covariance_by": "trt"}


@pytest.fixture
def growth(orthodont):
    return {
        "fixed": "distance ~ age * Sex",
        "group": "Subject",
        "model": "NN",
        "data": orthodont.assign(age=orthodont.age - 11),
    }


def test_nlme_diagonal(growth):
    fit = nlmm(random="~ age", **growth)
    np.testing.assert_allclose([fit.llf, fit.scale], [-214.0439, 1.31004], atol=1e-4)


def test_nlme_variance_by_sex(growth):
    fit = nlmm(random="~ age", scale_formula="~ Sex", **growth)
    np.testing.assert_allclose(
        [fit.llf, *np.exp(fit.scale_params)], [-203.7062, 0.668628, 2.401484], atol=1e-3
    )


@pytest.mark.parametrize("time", [None, "age"])
def test_nlme_autoregressive(growth, time):
    data = growth["data"].sample(frac=1, random_state=0) if time else growth["data"]
    fit = nlmm(correlation="ar1", time=time, **growth | {"data": data})
    np.testing.assert_allclose([fit.llf, fit.correlation], [-214.2418, -0.064896], atol=1e-4)


def test_nlme_reml(growth):
    fit = nlmm(reml=True, subset="Sex == 'Female'", **growth | {"fixed": "distance ~ age"})
    # The design is balanced, so the errors follow from the variances of Geraci (2014, section 3.1).
    errors = np.sqrt([4.27857 / 11 + 0.60845 / 44, 0.60845 / 220])
    np.testing.assert_allclose(
        [fit.llf, fit.scale, *fit.bse], [-70.60916, 0.780033, *errors], atol=2e-5
    )


def test_exchangeable_errors_equal_a_random_intercept(growth):
    fit, expected = nlmm(random="~ 0", correlation="exchangeable", **growth), nlmm(**growth)
    np.testing.assert_allclose([fit.llf, fit.correlation], [expected.llf, expected.icc], atol=1e-5)
    np.testing.assert_allclose(fit.bse, expected.bse, rtol=1e-4)
    assert "Error correlation" in str(fit.summary())
    np.testing.assert_allclose(fit.predict(level=1), fit.predict())


def test_metafor():
    fit = nlmm("yi ~ 1", data=read("bcg.csv"), known_variance="vi", model="NN")
    figures = [*fit.params, *fit.bse, fit.cov_re.iloc[0, 0], fit.llf]
    np.testing.assert_allclose(figures, [-0.711199, 0.171897, 0.280028, -12.66508], atol=1e-5)


def test_robust_meta_analysis_is_a_normal_laplace_density():
    data = read("bcg.csv")
    fit = nlmm("yi ~ 1", group="trial", data=data, known_variance="vi", model="LN")
    law = normal_laplace(np.sqrt(data.vi), np.sqrt(fit.cov_re.iloc[0, 0]), loc=fit.params.item())
    assert fit.llf == pytest.approx(law.logpdf(data.yi).sum(), abs=1e-5)


def test_homogeneous_studies_give_the_fixed_effect_mean():
    data = {"y": [0.30, 0.32, 0.29, 0.31], "v": [0.01, 0.02, 0.04, 0.01]}
    fit, w = nlmm("y ~ 1", data=data, known_variance="v", model="NN"), 1 / np.array(data["v"])
    assert fit.singular and fit.converged
    np.testing.assert_allclose(
        [*fit.params, *fit.bse], [w @ data["y"] / w.sum(), w.sum() ** -0.5], rtol=1e-5
    )


@pytest.mark.parametrize("reml", [False, True])
def test_statsmodels(reml):
    data = datasets.load_sleepstudy()
    fit = nlmm("Reaction ~ Days + (Days | Subject)", data=data, model="NN", reml=reml)
    expected = smf.mixedlm("Reaction ~ Days", data, groups="Subject", re_formula="Days").fit(
        reml=reml
    )
    assert fit.llf == pytest.approx(expected.llf, abs=1e-3)
    np.testing.assert_allclose(fit.bse, expected.bse_fe, rtol=1e-3)
    np.testing.assert_allclose(fit.cov_re, expected.cov_re, rtol=5e-3)
    for kind in ("blp", "posterior"):
        np.testing.assert_allclose(
            fit.ranef(kind).loc[308], expected.random_effects[308], atol=0.02
        )


@pytest.mark.parametrize(
    ("model", "random", "options"),
    [("NL", "1", {}), ("NL", "x", {}), ("LL", "1", {"type": "robust", "method": "exact"})],
)
def test_median_regression(model, random, options):
    formula, data = f"y ~ x + ({random} | g)", clustered()
    fit, expected = nlmm(formula, data=data, model=model), lqmm(formula, data=data, **options)
    figures = [fit.llf, *fit.params, fit.scale, fit.icc]
    np.testing.assert_allclose(
        figures, [expected.llf, *expected.params, 8**0.5 * expected.scale, expected.icc], atol=1e-4
    )


@pytest.fixture(scope="module")
def rats():
    return {
        model: nlmm(data=datasets.load_rats(), model=model, **RATS)
        for model in ("NN", "NL", "LN", "LL")
    }


def test_rats_table_3(rats):
    np.testing.assert_allclose(
        rats["NN"].params, [52.880, 57.700, 52.086, 26.480, 17.050, 27.143], atol=1e-3
    )
    # nlme multiplies maximum-likelihood variances by n/(n − p).
    np.testing.assert_allclose(
        rats["NN"].bse * (135 / 129) ** 0.5, [2.349, 2.058, 1.578, 1.177, 0.879, 1.928], atol=2e-3
    )
    assert compare(*rats.values())["rank"].to_dict() == {"NN": 1, "NL": 2, "LN": 3, "LL": 4}


def over_mixing(log_density):
    t = np.linspace(-12, 3.6, 53)
    return logsumexp([log_density(w) + np.log(w) - w for w in np.exp(t)]) + np.log(t[1] - t[0])


@pytest.mark.slow
@pytest.mark.parametrize(("model", "best"), [("NL", -445.68), ("LN", -448.88), ("LL", -449.56)])
def test_rats_against_independent_integration(rats, model, best):
    fit, total = rats[model], 0.0
    for _, rat in datasets.load_rats().assign(r=fit.residuals()).groupby("id"):
        A, r = (
            np.c_[np.ones(5), rat.time] @ oracle.root(fit.cov_re[rat.trt.iloc[0]]),
            rat.r.to_numpy(),
        )

        def given(w, A=A, r=r):
            if model == "LN":
                return stats.multivariate_normal(cov=w * A @ A.T + fit.scale**2 * np.eye(5)).logpdf(
                    r
                )
            return oracle.grid_posterior(r, w**0.5 * A, fit.scale / 8**0.5, 0.5, points=101)[0]

        total += given(1.0) if model == "NL" else over_mixing(given)
    assert fit.converged and total > best - 0.1
    assert fit.llf == pytest.approx(total, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["NL", "LN", "LL"])
def test_mcem(rats, model):
    fit = nlmm(data=datasets.load_rats(), model=model, method="mcem", **RATS)
    assert fit.converged and fit.llf == pytest.approx(rats[model].llf, abs=0.5)


def test_mcem_with_correlated_errors():
    options = {"data": clustered(), "model": "LL", "correlation": "ar1", "scale_formula": "~ x"}
    fit = nlmm("y ~ x + (1 | g)", method="mcem", **options)
    assert fit.llf == pytest.approx(nlmm("y ~ x + (1 | g)", **options).llf, abs=0.2)


@pytest.mark.parametrize("model", ["NL", "LL"])
def test_correlated_laplace_errors_share_one_mixing_variable(model):
    data = clustered(clusters=3, rows=4).assign(t=np.tile([0, 1, 2.5, 3.5], 3))
    with ignoring_warnings():
        unfitted = nlmm(
            "y ~ x + (1 | g)", data=data, model=model, correlation="ar1", time="t", fit=False
        )
    total, prior = 0.0, stats.norm(0, 1.2) if model == "NL" else stats.laplace(0, 1.2 / 2**0.5)
    for _, cluster_rows in data.groupby("g"):
        errors = multivariate_laplace(
            cov=1.5**2
            * 0.4 ** np.abs(np.subtract.outer(cluster_rows.t.values, cluster_rows.t.values))
        )
        r = (cluster_rows.y - cluster_rows.x).to_numpy()
        total += np.log(
            integrate.quad(
                lambda u, e=errors, r=r: e.pdf(r - u) * prior.pdf(u), -30, 30, points=[0]
            )[0]
        )
    assert unfitted.loglike([0, 1], 1.44, 1.5, correlation=0.4) == pytest.approx(total, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "correlation"), [("LN", None), ("LL", None), ("NL", "ar1"), ("NN", "ar1")]
)
def test_simulated_data_give_the_parameters_back(model, correlation):
    data = clustered(clusters=600, rows=5)
    data["y"] += 0.7 * data.y.shift(fill_value=0)
    options = {"fixed": "y ~ x + (x | g)", "model": model, "correlation": correlation}
    fit = nlmm(data=data, **options)
    again = nlmm(data=data.assign(y=fit.simulate()), **options).tidy("all")
    assert (np.abs(again.estimate - fit.tidy("all").estimate) < 3.5 * again.std_error).all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"model": "NL", "reml": True}, ArgumentError, "'NN' only"),
        ({"model": "NL", "known_variance": "k"}, ArgumentError, "normal errors"),
        ({"model": "NN", "known_variance": "x"}, DataError, "must be positive"),
        ({"covariance_by": "f"}, DataError, "varies within g"),
        ({"correlation": "ar1", "time": "b"}, DataError, "`time` repeats"),
        ({"time": "k"}, ArgumentError, "`correlation`"),
        ({"model": "nl"}, ArgumentError, "Did you mean 'NL'"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        nlmm("y ~ x + (1 | g)", data=clustered(), **options)
