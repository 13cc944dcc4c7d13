"""Every option, crossed with every step after a fit.

Each step checks its result against something else that the test works out. A cell in REFUSED must
raise our own error, whose words name the remedy.
"""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from support import clustered, ignoring_warnings

from qmixed import QmixedError, cross_validate, load, lqm, lqm_counts, lqmm, nlmm, pool, table


def study():
    data = clustered(clusters=48, rows=5, slope_sd=0)
    random = np.random.default_rng(1)
    item = random.integers(12, size=len(data))
    y = data.y + random.normal(size=12)[data.g // 4] + random.normal(size=12)[item] / 2
    return data.assign(
        y=y,
        whole=y.round(),
        score=100 / (1 + np.exp(-y / 4)),
        count=random.poisson(np.exp(1.5 + y / 5)),
        site=data.g // 4,
        item=item,
        visit=np.tile([0, 1, 3, 4, 7], 48),
        copies=1 + data.g % 3,
        limit=-2.0 + data.g % 2,
        share=0.5 + data.g % 4,
    )


DATA = study()
NEW = DATA.iloc[[3, 61, 150]]
TAUS = [0.3, 0.7]
LOGIT = "log(score / (100 - score))"
JOINT = {"method": "joint"}
COPIES = {"weights": "copies", "weights_kind": "frequency"}
LIMITS = {"censor_below": "limit", "censor_above": 5}
OPTIONS = {
    "lqm": (lqm, "y ~ x + f", {}),
    "lqm group": (lqm, "y ~ x + f", {"group": "g", "weights": "share"}),
    "lqm copies": (lqm, "y ~ ns(x, 2) + f", COPIES),
    "lqm smooth": (lqm, f"{LOGIT} ~ s(x, k=5) + f", {"group": "g"}),
    "lqm offset": (lqm, "y ~ x + f + offset(b)", {"subset": "k > 1"}),
    "counts": (lqm_counts, "count ~ x + f", {"M": 5}),
    "counts copies": (lqm_counts, "count ~ x + f", {"M": 5, "group": "g", **COPIES}),
    "counts mixed": (lqm_counts, "count ~ x + f + (1 | g)", {"M": 3, **COPIES}),
    "default": (lqmm, "y ~ x + f + (1 | g)", {}),
    "slope and scale": (lqmm, "y ~ x + f + (x || g)", {"scale_formula": "~ x", **COPIES}),
    "nested": (lqmm, f"{LOGIT} ~ x + f + (1 | site/g)", {}),
    "crossed": (lqmm, "y ~ x + f + (1 | g) + (1 | item)", {}),
    "joint": (lqmm, "y ~ x + f + offset(b) + (1 | g)", JOINT),
    "joint copies": (lqmm, f"{LOGIT} ~ x + f + (1 | g)", JOINT | COPIES),
    "joint smooth": (lqmm, "y ~ s(x, k=5) + f + (1 | g)", JOINT | {"weights": "share"}),
    "joint nested": (lqmm, "y ~ x + f + (1 | site/g)", JOINT),
    "joint crossed": (lqmm, "y ~ x + f + (1 | g) + (1 | item)", JOINT),
    "joint time": (lqmm, f"{LOGIT} ~ x + f + (x || g)", {"time": "visit", **COPIES}),
    "joint time nested": (lqmm, "y ~ s(x, k=5) + f + (1 | site/g)", {"time": "visit"}),
    "joint limits": (lqmm, "y ~ x + f + offset(b) + (x || g)", LIMITS | COPIES),
    "joint limits nested": (lqmm, "y ~ s(x, k=5) + f + (1 | site/g)", LIMITS),
    "joint limits crossed": (lqmm, "y ~ x + f + (1 | g) + (1 | item)", LIMITS),
    "joint time limits": (lqmm, "y ~ x + f + (1 | site/g)", {"time": "visit", **LIMITS}),
    "joint rounded": (lqmm, "rounded(whole, 1) ~ s(x, k=5) + f + (1 | g)", COPIES),
    "joint fixed": (lqmm, f"{LOGIT} ~ x + f + offset(b) | g + item", COPIES),
    "joint fixed time": (lqmm, "y ~ s(x, k=5) + f | g", {"time": "visit", "weights": "share"}),
    "lqm limits": (lqm, "y ~ x + f", {"group": "g", "weights": "share", **LIMITS}),
    "nlmm": (nlmm, "y ~ x + f + (1 | g)", {"model": "NN", "correlation": "ar1", "time": "visit"}),
}


def make(option, data=DATA):
    front_end, formula, arguments = OPTIONS[option]
    taus = {} if front_end is nlmm else {"tau": TAUS}
    with ignoring_warnings():
        return front_end(formula, data=data, **arguments, **taus)


fitted = cache(make)


def last(fits):
    """Return the fit at the upper quantile, or nlmm's only one."""
    return fits[TAUS[-1]] if np.ndim(fits.tau) else fits


def used(fit):
    return DATA.loc[fit.predict().index]


def weights_of(option, rows):
    column = OPTIONS[option][2].get("weights")
    return rows[column] if column else None


def check_predict(option, _):
    fit = last(fitted(option))
    offset = used(fit).b if "offset" in OPTIONS[option][1] else 0
    expected = fit.model.exog @ fit.params + offset
    np.testing.assert_allclose(fit.linear_predictor(used(fit)), expected, atol=1e-9)
    band = fit.predict_interval(NEW)
    assert (band.lower <= band.prediction).all() and (band.prediction <= band.upper).all()


def check_back_transform(option, _):
    fit = last(fitted(option))
    plain = fit.predict(NEW)
    expected = 100 / (1 + np.exp(-plain)) if LOGIT in OPTIONS[option][1] else plain
    np.testing.assert_allclose(fit.predict(NEW, back_transform=True), expected)


def check_slopes(option, _):
    fit = last(fitted(option))
    rows = used(fit)
    up, down = (fit.linear_predictor(rows.assign(x=rows.x + h)) for h in (1e-5, -1e-5))
    expected = np.average(up - down, weights=weights_of(option, rows)) / 2e-5
    assert fit.slopes("x").estimate.item() == pytest.approx(expected, rel=1e-5)


def check_contrasts(option, _):
    fit = last(fitted(option))
    first = fit.contrasts("f", adjust="none").pairwise.iloc[0]
    expected = fit.params["f[T.b]"], fit.bse["f[T.b]"], fit.pvalues["f[T.b]"]
    np.testing.assert_allclose([first.estimate, first.std_error, first.p_value], expected, 1e-6)


def check_tests(option, _):
    fit = last(fitted(option))
    block = ["f[T.b]", "f[T.c]"]
    beta = fit.params[block]
    expected = beta @ np.linalg.solve(fit.cov_params().loc[block, block], beta) / 2
    assert fit.wald_test_terms().statistic["f"] == pytest.approx(expected)


def check_reports(option, _):
    fits = fitted(option)
    estimate = last(fits).params["f[T.b]"]
    assert f"{estimate:#.5g}" in str(fits.summary())
    assert f"{estimate:.3f}" in table(fits, digits=3).as_frame().loc["f[T.b]"].iloc[-1]


def check_bootstrap(option, _):
    fit = last(fitted(option))
    terms = ["f[T.b]", "f[T.c]"]
    draws = fit.bootstrap(R=25).params[terms].dropna()
    # The replicates are the fit's own: they centre on it, within the error of 25 draws and a bias.
    assert (np.abs(draws.mean() - fit.params[terms]) < fit.bse[terms]).all()
    np.testing.assert_allclose(fit.with_se("bootstrap", R=25).bse[terms], draws.std())
    again = make(option, DATA.assign(f=DATA.f.replace({"b": "c", "c": "b"})))
    swapped = last(again).bootstrap(R=25).params[terms[::-1]].dropna()
    np.testing.assert_allclose(swapped.std(), draws.std(), rtol=0.05)


def check_update(option, _):
    changed = DATA.assign(x=-DATA.x)
    again = fitted(option).update(data=changed)
    np.testing.assert_array_equal(again.params, make(option, changed).params)


def check_pool(option, _):
    changed = DATA.assign(x=DATA.x.mask(DATA.index % 9 == 0, DATA.x / 2))
    both = [last(fitted(option)), last(make(option, changed))]
    pooled = pool(both)
    slopes = pd.concat([fit.slopes("x") for fit in both])
    variance = np.mean(slopes.std_error**2) + 1.5 * slopes.estimate.var()
    pooled_slope = pooled.slopes("x").iloc[0]
    assert pooled_slope.estimate == pytest.approx(slopes.estimate.mean())
    assert pooled_slope.std_error == pytest.approx(variance**0.5)
    assert "pooled" in str(pooled.summary())


def check_save(option, folder):
    fits = fitted(option)
    fits.save(folder / "whole")
    for again in (load(folder / "whole"), pickle.loads(pickle.dumps(fits))):
        assert str(again.summary()) == str(fits.summary())
        np.testing.assert_allclose(again.update().params, fits.params, atol=1e-8)


def check_save_without_rows(option, folder):
    fits = fitted(option)
    fits.save(folder / "bare", data=False)
    bare = load(folder / "bare")
    np.testing.assert_allclose(
        bare.predict_interval(NEW, back_transform=True),
        fits.predict_interval(NEW, back_transform=True),
        rtol=1e-6,
    )
    with pytest.raises(QmixedError, match="saved with its data"):
        cross_validate(bare)


def check_cross_validate(option, _):
    fit = last(fitted(option))
    scores = cross_validate(fit, folds=3).iloc[0]
    rows = used(fit)
    bounds = (rows.limit, 5) if "limits" in option else (None, None)
    y = pd.Series(fit.model.endog, rows.index)
    r = y - fit.fittedvalues.clip(*bounds)
    within = np.average(r * (fit.tau - (r < 0)), weights=weights_of(option, used(fit)))
    assert 0.9 * within < scores.loss < 1.8 * within
    assert abs(scores.below - fit.tau) < 0.15


def check_simulate(option, _):
    fit = last(fitted(option))
    draws = fit.simulate(40).to_numpy()
    quantiles = fit.predict(level=1 if "fixed" in option else "marginal")
    below = draws < quantiles.to_numpy()[:, None]
    assert below.mean() == pytest.approx(fit.tau, abs=0.06)


def check_forecast(option, _):
    fit = last(fitted(option))
    ahead = NEW.assign(visit=9)
    response = "score" if LOGIT in OPTIONS[option][1] else "y"
    ahead[response] = fit.forecast(ahead, back_transform=True)
    if "rounded" in option:  # A whole score stands for a range of centiles.
        low, high = (fit.centile(ahead.assign(whole=ahead.y.round() + k)).centile for k in (-1, 1))
        assert (low < 100 * fit.tau).all() and (high > 100 * fit.tau).all()
        return
    np.testing.assert_allclose(fit.centile(ahead).centile.dropna(), 100 * fit.tau, atol=1e-3)


def check_plots(option, _):
    fits = fitted(option)
    assert fits.plot_fit("x", back_transform=True).axes[0].get_xlabel() == "x"
    drawn = fits.plot_contrasts("f").axes[0].lines[0].get_ydata()[-1]
    assert drawn == pytest.approx(last(fits).params["f[T.b]"])
    assert "Calibration" in fits.plot_diagnostics().axes[0].get_title()


STEPS = {name[6:]: step for name, step in globals().items() if name.startswith("check_")}
REFUSED = {("joint limits crossed", "bootstrap"): "default errors"}
for option, (front_end, _, _) in OPTIONS.items():
    if not option.startswith("joint"):
        REFUSED[option, "forecast"] = 'method="joint"'
    if front_end is lqm_counts:
        REFUSED[option, "simulate"] = "cannot simulate"


@pytest.mark.parametrize(
    "step", [pytest.param(s, marks=pytest.mark.slow) if s == "bootstrap" else s for s in STEPS]
)
@pytest.mark.parametrize("option", OPTIONS)
def test_crossing(option, step, tmp_path):
    with ignoring_warnings():
        if (option, step) in REFUSED:
            with pytest.raises(QmixedError, match=REFUSED[option, step]):
                STEPS[step](option, tmp_path)
        else:
            STEPS[step](option, tmp_path)
