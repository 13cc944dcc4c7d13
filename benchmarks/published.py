"""The papers' analyses and simulations, run again.

python benchmarks/published.py [table_2] [appendix] [seeds] [letter] [mcem_2007] [convolutions]
"""

import sys
import time
from itertools import product

import numpy as np
import pandas as pd
from common import DATA, reference_fits, replicate, show, timed
from scipy import linalg, stats

from qmixed import datasets, lqm, lqmm, nlmm
from qmixed.distributions import asymmetric_laplace, multivariate_laplace


def table_2():
    """Geraci (2014), Table 2."""
    data = datasets.load_orthodont().assign(age=lambda d: d.age - 11)
    control = {
        "method": "df",
        "LP_tol_ll": 1e-4,
        "LP_tol_theta": 1e-4,
        "check_theta": True,
        "LP_max_iter": 1000,
    }
    both = "age * relevel(Sex, 'Male')"
    models = [
        (both, "pdIdent", [-242.73, -224.33, -239.72]),
        (both, "pdCompSymm", [-230.76, -223.97, -237.60]),
        (both, "pdDiag", [-209.62, -201.43, -205.70]),
        ("age", "pdDiag", [-210.71, -203.97, -207.20]),
    ]
    rows = []
    for number, (random, covariance, printed) in enumerate(models, 1):
        options = {"covariance": covariance, "tau": [0.25, 0.5, 0.75], "nK": 9, "control": control}
        fits = lqmm(f"distance ~ {both}", random, "Subject", data=data, progress=False, **options)
        rows.append(
            [
                number,
                *(
                    f"{ours:.2f} ({theirs:.2f})"
                    for ours, theirs in zip(fits.llf, printed, strict=True)
                ),
            ]
        )
    show("Log-likelihood (the table's)", rows, ["Model", "τ = 0.25", "τ = 0.5", "τ = 0.75"])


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
        for m in ("mcem", "exact", "gs", "saem")
    ]
    fits = map(_timed_fit, [*calls, lambda: lqm("y ~ x", data, tau=tau)])
    return [[*(fit.params - [1 + LAWS_2007[law].ppf(tau), 1]), *cost] for fit, cost in fits]


def mcem_2007():
    """Geraci and Bottai (2007). The sizes, x and β are ours: 20 subjects, x = 1 to 10, β = 1."""
    rows = []
    for law, tau in product(LAWS_2007, (0.25, 0.5)):
        runs = replicate(_replicate_2007, 100, law, tau)
        bias, rmse = runs[..., :2].mean(axis=0), np.sqrt(np.mean(runs[..., :2] ** 2, axis=0))
        for k, name in enumerate(["MCEM", "default", "quadrature", "SAEM", "no effects"]):
            cells = [f"{b:.3f} ({r:.3f})" for b, r in zip(bias[k], rmse[k], strict=True)]
            rows.append([law, tau, name, *cells, *(runs[:, k, 2:].mean(axis=0) * [100, 1])])
    show(
        "Bias (RMSE)",
        rows,
        ["Errors", "τ", "", "Intercept", "Slope", "Failures (%)", "s a fit"],
        ".2g",
    )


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
    sections = {f.__name__: f for f in (table_2, appendix, seeds, letter, mcem_2007, convolutions)}
    for name in sys.argv[1:] or sections:
        sections[name]()
