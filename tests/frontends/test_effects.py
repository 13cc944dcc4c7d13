"""Effects on the quantiles of a population."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit
from support import ignoring_warnings, notes_of

from qmixed import ModelWarning, QmixedError, load, lqm, pool, quantile_effects, table
from qmixed.estimators.population import fit as estimator

TAUS = [0.1, 0.5, 0.9]
TRUTH = -0.5 - 0.25 * stats.norm.ppf(TAUS)


def cohort(rows=600, confounding=0.0, seed=0):
    """Untreated, y is standard normal. Treatment lowers it by 0.5, and narrows it by a quarter."""
    random = np.random.default_rng(seed)
    base, noise = random.normal(size=(2, rows))
    arm = 1 * (random.random(rows) < expit(confounding * base))
    y = (0.8 * base + 0.6 * noise) * (1 - 0.25 * arm) - 0.5 * arm
    return pd.DataFrame({"y": y, "arm": arm, "base": base, "site": np.arange(rows) // 20})


def visits(people=400, seed=0):
    """No effect, but the treated leave after a high value."""
    random = np.random.default_rng(seed)
    y = 0.8 * random.normal(size=(people, 1)) + 0.6 * random.normal(size=(people, 3))
    arm = np.arange(people)[:, None] % 2
    stays = random.random((people, 2)) > arm * expit(y[:, :2] - 1)
    y[:, 1:][~np.cumprod(stays, axis=1).astype(bool)] = np.nan
    person, visit = np.divmod(np.arange(y.size), 3)
    return pd.DataFrame({"id": person, "visit": visit, "arm": person % 2, "y": y.ravel()})


DATA = cohort()
BY_VISIT = {"group": "id", "time": "visit", "tau": TAUS}


def effects_of(data, formula="y ~ arm + base", **options):
    return quantile_effects(formula, data, "arm", **{"tau": TAUS} | options)


def test_without_covariates_they_are_the_sample_quantiles():
    found = effects_of(DATA, "y ~ arm").quantiles.estimate.to_numpy().reshape(3, 2)
    for arm, rows in DATA.groupby("arm"):
        shares = [(rows.y <= value).mean() for value in found[:, arm]]
        np.testing.assert_allclose(shares, TAUS, atol=1 / len(rows))


def test_confounding_is_taken_out():
    data = cohort(300_000, confounding=1)
    np.testing.assert_allclose(effects_of(data).effects.estimate, TRUTH, atol=0.04)
    assert (effects_of(data, "y ~ arm").effects.estimate - TRUTH).min() > 0.4


def test_dropout_is_allowed_for_as_blank_or_absent_rows():
    data = visits(30_000)
    blank, absent = (effects_of(d, "y ~ arm", **BY_VISIT).effects for d in (data, data.dropna()))
    pd.testing.assert_frame_equal(blank, absent)
    np.testing.assert_allclose(blank.estimate, 0, atol=0.06)
    assert data[data.visit == 2].groupby("arm").y.median().diff().iloc[1] < -0.25


def test_units_row_order_and_copies():
    plain = effects_of(DATA).effects
    changed = DATA.assign(y=5 + 10 * DATA.y, base=-3 * DATA.base).sample(frac=1, random_state=0)
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(effects_of(changed).effects[columns], 10 * plain[columns], 1e-4)
    counts = 1 + DATA.index % 3
    weighted = effects_of(DATA, weights=counts, weights_kind="frequency").effects
    copied = effects_of(DATA.loc[DATA.index.repeat(counts)]).effects
    np.testing.assert_allclose(weighted[columns], copied[columns], rtol=0.01)


def test_a_logarithm_gives_ratios():
    logs = effects_of(DATA).effects
    data = DATA.assign(y=np.exp(DATA.y))
    ratios = effects_of(data, "log(y) ~ arm + base", back_transform=True).effects
    columns = ["estimate", "conf_low", "conf_high"]
    np.testing.assert_allclose(ratios[columns], np.exp(logs[columns]), rtol=1e-6)


def test_the_linear_form_against_least_squares():
    data = cohort(5000)
    q = data.y.quantile(0.7)
    rif = q + (0.7 - (data.y <= q)) / stats.gaussian_kde(data.y, 0.9 * 5000**-0.2)(q)
    expected = sm.OLS(rif, sm.add_constant(data[["arm", "base"]])).fit().params["arm"]
    found = effects_of(data, tau=0.7, method="rif").effects.estimate.item()
    assert found == pytest.approx(expected, rel=0.01)


def test_a_measurement_is_raised_by_one_unit():
    found = quantile_effects("y ~ base", cohort(40_000).query("arm == 0"), "base", tau=TAUS)
    np.testing.assert_allclose(found.effects.estimate, 0.8, atol=0.04)


def test_a_quantile_beyond_a_limit_is_unknown():
    with pytest.warns(ModelWarning, match="limit"):
        found = effects_of(DATA, censor_below=-1).effects.estimate
    assert np.isnan(found[0])
    np.testing.assert_allclose(found[1:], effects_of(DATA).effects.estimate[1:], atol=1e-9)


def test_questions_share_one_covariance(tmp_path):
    fit = effects_of(DATA, tau=[0.1, 0.9], group="site")
    gap = fit.difference(0.1, 0.9)
    assert gap.estimate.item() == pytest.approx(fit.effects.estimate.diff()[1])
    assert fit.test_equal().statistic == pytest.approx((gap.estimate / gap.std_error).item() ** 2)
    assert f"{fit.effects.estimate[0]:.3f}" in str(table(fit, digits=3))
    for data in (True, False):
        fit.save(tmp_path / "fit", data=data)
        assert str(load(tmp_path / "fit").summary()) == str(fit.summary())
    other = effects_of(cohort(seed=1), tau=[0.1, 0.9], group="site")
    both = pd.concat([fit.effects, other.effects]).groupby("tau")
    variance = both.std_error.agg(lambda se: np.mean(se**2)) + 1.5 * both.estimate.var()
    np.testing.assert_allclose(pool([fit, other]).effects.std_error, np.sqrt(variance))
    drawn = [line.get_ydata() for line in fit.plot().axes[0].lines]
    assert any(np.array_equal(values, fit.effects.estimate) for values in drawn)
    assert fit.plot_distributions().axes[0].get_xlabel() == "y"


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        lambda: effects_of(cohort(6000, 1), group="site"),
        lambda: effects_of(visits(4000), "y ~ arm", **BY_VISIT),
        lambda: effects_of(cohort(6000), method="rif"),
    ],
)
def test_errors_against_the_bootstrap(call):
    with ignoring_warnings():
        fit = call()
        ratios = fit.effects.std_error / fit.with_se("bootstrap", R=300).effects.std_error
    assert ratios.mean() == pytest.approx(1, abs=0.11)


def test_notes_speak_only_when_something_is_wrong():
    assert notes_of(effects_of(DATA)) == ""
    with pytest.warns(ModelWarning, match="overlap"):
        effects_of(cohort(confounding=8))
    assert "beyond" in notes_of(effects_of(DATA[:100], tau=0.98))
    weights = np.where(DATA.index < 4, 200.5, 1)
    assert "weight" in notes_of(effects_of(DATA, weights=weights))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: effects_of(DATA, "y ~ arm + (1 | site)"), "`group`"),
        (lambda: effects_of(DATA, censor_below="base"), "limit"),
        (lambda: effects_of(visits().assign(base=np.arange(1200)), **BY_VISIT), "base"),
        (
            lambda: effects_of(visits().assign(visit=np.arange(1200) / 7), "y ~ arm", **BY_VISIT),
            "schedule",
        ),
        (
            lambda: lqm("y ~ arm + base", DATA).contrasts("arm", level="marginal"),
            "quantile_effects",
        ),
    ],
)
def test_refusals(call, words):
    with ignoring_warnings(), pytest.raises(QmixedError, match=words):
        call()


def test_errors_grow_as_dropout_thins_a_tail(monkeypatch):
    data = visits(200)
    with ignoring_warnings():
        corrected = effects_of(data, "y ~ arm", **BY_VISIT)
        factors = estimator._for_thinned_tails(np.array([0.9]), np.array([[100.0], [25.0]]))
        monkeypatch.setattr(estimator, "_for_thinned_tails", lambda *_: np.ones((3, 3, 2)))
        plain = effects_of(data, "y ~ arm", **BY_VISIT)
    np.testing.assert_allclose(factors.ravel() ** 2, [1, 1.8 / 1.2])
    ratios = corrected.effects.std_error / plain.effects.std_error
    assert ratios.iloc[0] == pytest.approx(1) and ratios.iloc[-1] > 1.03
