"""Every result prints as one whole table."""

import pandas as pd
import pytest
from support import clustered, multilevel

from qmixed import lqm, lqmm, pool

DATA = clustered()
TAUS = [0.25, 0.5, 0.75]
FITS = lqm("y ~ x + f", DATA, tau=TAUS, group="g")
POOLED = pool([FITS, FITS.update(data=DATA.assign(y=DATA.y + DATA.k / 9))])
NESTED = lqmm("y ~ x + (1 | school/seat)", multilevel(), tau=TAUS)


@pytest.mark.parametrize(
    "ask",
    [
        lambda: FITS.t_test("x = 1"),
        lambda: FITS.wald_test("x = 1"),
        lambda: FITS.wald_test_terms(),
        lambda: FITS.slopes("x", by="f").round(3),
        lambda: FITS.predict_interval(DATA[:2]),
        lambda: FITS.bootstrap(R=5),
        lambda: POOLED.t_test("x = 1"),
        lambda: POOLED.wald_test_terms(),
        lambda: NESTED.cov_re,
        lambda: NESTED[0.5].ranef(),
        lambda: NESTED[0.5].random_effects,
    ],
)
def test_one_table(ask):
    result = ask()
    assert "..." not in repr(result) and "{" not in repr(result)
    assert result._repr_html_().count("<table") == 1


@pytest.mark.parametrize("fits", [FITS, POOLED])
def test_tests_by_tau_are_still_found_by_tau(fits):
    tests = fits.t_test("x = 1")
    assert list(tests) == TAUS and dict(tests.items()).keys() == tests.keys()
    rows = tests.summary_frame().set_index("tau")
    for tau in TAUS:
        assert tests[tau].pvalue == fits[tau].t_test("x = 1").pvalue == rows.p_value[tau]


@pytest.mark.parametrize("fits", [FITS, POOLED])
def test_tests_by_tau_have_the_methods_of_a_dict(fits):
    tests = fits.t_test("x = 1")
    outer = tests.copy()
    median = outer.pop(0.5)
    assert list(outer.summary_frame().tau) == [0.25, 0.75]
    assert outer | {0.5: median} == tests
    assert list(reversed(tests)) == [0.75, 0.5, 0.25]


def test_results_by_factor_are_still_dicts():
    effects = NESTED[0.5].ranef()
    assert isinstance(effects, dict) and isinstance(effects["school"], pd.DataFrame)


def test_a_smooth_has_one_entry():
    fits = lqm("y ~ s(x)", DATA, tau=[0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8])
    for text in (repr(fits), fits._repr_html_(), repr(fits[0.5]), repr(fits.bootstrap(R=3))):
        assert "s(x)[" not in text
    assert repr(fits).count("Fixed effects") == 1
    assert f"edf {fits[0.5].smooth_terms().edf.item():.1f}" in repr(fits[0.5])


def test_tidy_keeps_dollar_signs_from_mathjax():
    prices = {"y": [1, 3, 2, 5, 4, 7, 9, 6.5], "band": ["$5 to $9", "$1 to $4"] * 4}
    for tau in (0.4, [0.4, 0.6]):
        assert "tex2jax_ignore" in lqm("y ~ band", prices, tau=tau).tidy()._repr_html_()
