"""The papers' analyses and simulations, run again.

python benchmarks/published.py [section_5] [table_2] [appendix] [seeds] [letter] [labor]
                               [mcem_2007] [convolutions]
"""

import time
from functools import partial
from itertools import product

import formulaic
import numpy as np
import pandas as pd
from common import (
    DATA,
    reference,
    reference_fits,
    replicate,
    require_data,
    run_sections,
    show,
    timed,
)
from scipy import linalg, stats

from qmixed import datasets, lqm, lqmm, nlmm
from qmixed.distributions import asymmetric_laplace, multivariate_laplace


def _beside(ours, theirs, digits):
    return [f"{a:.{digits}f} ({b:.{digits}f})" for a, b in zip(ours, theirs, strict=True)]


def section_5():
    """Geraci (2014), section 5.1."""
    girls = datasets.load_orthodont().query("Sex == 'Female'")
    options = {"covariance": "pdSymm", "nK": 7, "control": {"method": "df"}, "data": girls}
    fits = lqmm(
        "distance ~ I(age - 11)", "~ I(age - 11)", "Subject", tau=[0.25, 0.5, 0.75], **options
    )
    printed = [[22.80948, 0.46518, 146.4], [23.11215, 0.53738, 141.6], [24.27354, 0.57549, 154.0]]
    rows = [
        [fit.tau, *_beside(fit.params, in_paper[:2], 5), *_beside([fit.aic], in_paper[2:], 1)]
        for fit, in_paper in zip(fits, printed, strict=True)
    ]
    show("Section 5.1 (the paper's)", rows, ["τ", "Intercept", "Slope", "AIC"])


def table_2():
    """Geraci (2014), Table 2."""
    data = datasets.load_orthodont().assign(
        age_c=lambda d: d.age - 11, female=lambda d: 1 * (d.Sex == "Female")
    )
    effects, spreads = [], []
    for case in reference("table_2"):
        keys = ("fixed", "random", "group", "covariance", "tau", "nK", "control")
        fit = lqmm(data=data, progress=False, **{key: case[key] for key in keys})
        cov, cell = fit.cov_re.to_numpy(), [case["model"], case["tau"]]
        variances = (
            cov.diagonal() if case["covariance"] == "pdDiag" else cov[0, : len(case["variances"])]
        )
        effects.append([*cell, *_beside(fit.params, case["beta"], 2)])
        spreads.append(
            [
                *cell,
                *_beside([fit.llf], [case["loglik"]], 2),
                ", ".join(_beside(variances, case["variances"], 2)),
            ]
        )
    show("Table 2 (the paper's)", effects, ["Model", "τ", "Intercept", "age", "sex", "age:sex"])
    show("Table 2, continued", spreads, ["Model", "τ", "Log-likelihood", "Variances"])


def penalised(formula, data, group, tau, penalty):
    """Return Koenker's (2004) β: λ|u| for each cluster's own intercept is two more rows of loss."""
    y, X = formulaic.model_matrix(formula, data, output="numpy")
    dummies = pd.get_dummies(data[group], dtype=float).to_numpy()
    prior = np.pad(penalty * np.eye(dummies.shape[1]), ((0, 0), (X.shape[1], 0)))
    rows = pd.DataFrame(np.vstack([np.hstack([X, dummies]), prior, -prior])).add_prefix("c")
    rows["y"] = np.r_[np.ravel(y), np.zeros(2 * len(prior))]
    return lqm("y ~ 0 + .", rows, tau=tau)


def labor():
    """Geraci and Bottai (2007), section 4."""
    data = pd.read_csv(require_data("labor.csv")).assign(placebo=lambda d: 1 - d.treatment)
    fixed = "pain ~ placebo * t"
    model = f"{fixed} + (1 | subject)"
    fits = {
        "MCEM, as in the paper": lqmm(model, data=data, method="mcem"),
        "The default": lqmm(model, data=data),
        "Skewed intercept": lqmm(model, data=data, type="skewed"),
        "Mean, normal mixed model": nlmm(model, data=data, model="NN"),
    }
    rows = [[name, *_beside(fit.params, fit.bse, 2)] for name, fit in fits.items()]
    for penalty in (0.01, 5):
        coefficients = penalised(fixed, data, "subject", 0.5, penalty).params.iloc[:4]
        rows.append([f"Penalised, λ = {penalty}", *(f"{value:.2f}" for value in coefficients)])
    show("Median pain (standard error)", rows, ["Fit", "Intercept", "placebo", "t", "placebo:t"])
    powers = [f"poly(t, {degree})" for degree in (1, 2, 3)]
    criteria = [
        [
            degree,
            *lqmm(
                f"pain ~ placebo * {terms} + (1 | subject)", data=data, tau=[0.25, 0.5, 0.75]
            ).aic,
        ]
        for degree, terms in enumerate(powers, 1)
    ]
    show("AIC by the degree in time", criteria, ["Degree", 0.25, 0.5, 0.75], ".1f")


def appendix():
    """The appendix of Geraci's letter."""
    data = datasets.load_cholesterol(DATA).assign(**{"year.c": lambda d: (d.year - 5) / 10})
    control = {"method": "df", "LP_tol_ll": 1e-3, "LP_max_iter": 2000, "startQR": True}
    options = {
        "tau": np.arange(1, 20) / 20,
        "covariance": "pdSymm",
        "control": control,
        "progress": False,
    }
    formula = "I(cholst/100) ~ year.c + factor(sex) + age"
    seconds, fits = timed(lambda: lqmm(formula, "~ year.c", "ID", data=data, **options), 1)
    total, boots = timed(lambda: fits.bootstrap(R=50, seed=178, n_jobs=-1), 0)
    print(f"\n19 fits: {seconds:.1f} s, {fits.converged.sum()} converged. ", end="")
    print("Log-likelihoods:", fits.llf[[0.05, 0.5, 0.9]].round(2).tolist())
    print(f"950 replicates: {total:.0f} s, {boots.n_failed.sum()} failed.")


def _stochastic_fit(seed, case, data, method):
    model = {key: case[key] for key in ("fixed", "random", "group", "tau", "covariance")}
    fit = lqmm(**model, data=data, method=method, seed=seed, progress=False)
    return fit.converged, fit.llf - case["loglik"]


def seeds():
    """SAEM and MCEM on the reference maxima."""
    for method in ("saem", "mcem"):
        cases = [
            pair for pair in reference_fits() if method == "saem" or pair[0]["random"] == "~ 1"
        ]
        runs = np.vstack([replicate(_stochastic_fit, 6, *pair, method) for pair in cases])
        print(
            f"\n{method}: {runs[:, 0].sum():.0f} of {len(runs)} converged; worst gap "
            f"{runs[:, 1].min():.3f}"
        )


def _timed_fit(function):
    began = time.perf_counter()
    fit = function()
    return fit, [not fit.converged, time.perf_counter() - began]


def _letter_replicate(seed, clusters, tau):
    random, n = np.random.default_rng([seed, clusters, int(100 * tau)]), 3 * clusters
    data = pd.DataFrame(random.normal(size=(n, 4)), columns=["x1", "x2", "z1", "z2"]).assign(
        g=np.arange(n) // 3
    )
    u = random.multivariate_normal([0, 0], [[0.8, 0.5], [0.5, 1]], clusters)[data.g]
    errors = asymmetric_laplace.rvs(tau, scale=0.2, size=n, random_state=random)
    data["y"] = 0.8 + 0.5 * data.x1 + data.x2 + np.sum(data[["z1", "z2"]] * u, axis=1) + errors
    rows = []
    for options in ({"nK": 9, "control": {"startQR": True}}, {"method": "saem", "seed": seed}, {}):
        fit, cost = _timed_fit(
            lambda options=options: lqmm(
                "y ~ x1 + x2 + (0 + z1 + z2 | g)", data=data, tau=tau, progress=False, **options
            )
        )
        rows.append(
            [*(np.r_[fit.params, fit.scale] - [0.8, 0.5, 1, 0.2]), *cost, fit.true_llf / clusters]
        )
    return rows


def letter():
    """Section 2 of Geraci's letter: averages over β and σ, and over its six scenarios."""
    runs = np.array(
        [replicate(_letter_replicate, 100, *cell) for cell in product((50, 300), (0.05, 0.5, 0.95))]
    )
    bias, rmse = runs[..., :4].mean(axis=1), np.sqrt(np.mean(runs[..., :4] ** 2, axis=1))
    rows = [
        [
            name,
            bias[:, k].mean(),
            np.abs(bias[:, k]).mean(),
            rmse[:, k].mean(),
            *(runs[:, :, k, 4:].mean((0, 1)) * [100, 1, 1]),
        ]
        for k, name in enumerate(["quadrature", "SAEM", "default"])
    ]
    show(
        "The letter's simulation",
        rows,
        ["", "Bias", "Absolute bias", "RMSE", "Failures (%)", "s a fit", "llf a cluster"],
        ".4g",
    )


PENALTIES = (0.1, 0.5, 2)
LAWS_2007 = {"normal": stats.norm(), "t3": stats.t(3), "chi2(3)": stats.chi2(3)}


def _replicate_2007(seed, law, tau):
    random, g, x = (
        np.random.default_rng(seed),
        np.repeat(np.arange(20), 10),
        np.tile(np.arange(1.0, 11), 20),
    )
    data = {
        "g": g,
        "x": x,
        "y": 1 + x + random.normal(size=20)[g] + LAWS_2007[law].rvs(200, random_state=random),
    }
    calls = [
        lambda m=m: lqmm("y ~ x + (1 | g)", data=data, tau=tau, method=m, seed=seed)
        for m in ("mcem", "exact")
    ]
    calls += [
        partial(penalised, "y ~ x", pd.DataFrame(data), "g", tau, penalty) for penalty in PENALTIES
    ]
    fits = map(_timed_fit, [*calls, lambda: lqm("y ~ x", data, tau=tau)])
    return [
        [*(fit.params.iloc[:2] - [1 + LAWS_2007[law].ppf(tau), 1]), *cost] for fit, cost in fits
    ]


def mcem_2007():
    """Geraci and Bottai (2007). The sizes, x and β are ours: 20 subjects, x = 1 to 10, β = 1."""
    rows = []
    for law, tau in product(LAWS_2007, (0.25, 0.5)):
        runs = replicate(_replicate_2007, 100, law, tau)
        rmse = np.sqrt(np.mean(runs[..., :2] ** 2, axis=0))
        rows += [[law, tau, term, *rmse[:, k]] for k, term in enumerate(["intercept", "slope"])]
    headers = [
        "Errors",
        "τ",
        "Term",
        "MCEM",
        "Default",
        *(f"λ = {number}" for number in PENALTIES),
        "No effects",
    ]
    show("RMSE", [[*row[:3], *(f"{number:.3f}" for number in row[3:])] for row in rows], headers)


SIGMA = np.array([[3.0, 1], [1, 2]])


def _xi(cov, scale):
    """Return the paper's parameters: half the matrix logarithm of Σ/σ²."""
    return linalg.logm(np.asarray(cov) / scale**2)[np.triu_indices(2)] / 2


def _convolution_replicate(seed, truth, model):
    random, g = np.random.default_rng(seed), np.repeat(np.arange(100), 5)
    x = random.normal(size=100)[g] + random.normal(size=500)
    law = stats.multivariate_normal if truth[0] == "N" else multivariate_laplace
    u = law(cov=SIGMA).rvs(100, random_state=random)[g]
    errors = random.normal(0, 2, 500) if truth[1] == "N" else random.laplace(0, 2**0.5, 500)
    data = {"g": g, "x": x, "y": 1 + 2 * x + u[:, 0] + u[:, 1] * x + errors}
    fit, cost = _timed_fit(lambda: nlmm("y ~ x + (x | g)", data=data, model=model))
    return [*(fit.params - [1, 2]), *(_xi(fit.cov_re, fit.scale) - _xi(SIGMA, 2)), *cost]


def convolutions():
    """Geraci (2017), appendix A.7."""
    rows = []
    for truth in ("NN", "NL", "LN", "LL"):
        for model in ("NN", "NL", "LN", "LL") if truth == "NN" else ("NN", truth):
            runs = replicate(_convolution_replicate, 500, truth, model)
            mse = np.mean(runs[:, :5] ** 2, axis=0)
            if model == "NN":
                base = mse
            shown = (
                [f"({value:.3f})" for value in mse]
                if model == "NN"
                else [f"{value:.2f}" for value in mse / base]
            )
            rows.append(
                [
                    truth,
                    model,
                    *shown,
                    np.abs(runs[:, :5].mean(axis=0)).max(),
                    *(runs[:, 5:].mean(axis=0) * [100, 1]),
                ]
            )
    headers = [
        "Data",
        "Model",
        "β₀",
        "β₁",
        "ξ₁",
        "ξ₂",
        "ξ₃",
        "Largest bias",
        "Failures (%)",
        "s a fit",
    ]
    show("Mean squared error (NN), or its ratio to NN's", rows, headers, ".2g")


if __name__ == "__main__":
    run_sections(section_5, table_2, appendix, seeds, letter, labor, mcem_2007, convolutions)
