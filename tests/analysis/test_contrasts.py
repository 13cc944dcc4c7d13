"""Contrasts between levels."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests
from support import clustered

from qmixed import ArgumentError, datasets, lqm, lqm_counts, lqmm

SMALL = clustered(clusters=40)
DATA = clustered(clusters=60).assign(
    p=lambda d: np.exp(2 * d.x),
    z=lambda d: np.exp(d.y / 4),
    h=lambda d: np.where(d.g % 3, "u", "v"),
    w=lambda d: 0.5 + d.g % 4,
)
COLUMNS = ["estimate", "std_error"]


@pytest.fixture(scope="module")
def fit():
    return lqmm("y ~ x * f + b + (1 | g)", data=SMALL, tau=0.4)


def test_contrasts(fit):
    compared = fit.contrasts("f")
    np.testing.assert_allclose(
        compared.estimates.estimate, [fit.predict(SMALL.assign(f=level)).mean() for level in "abc"]
    )
    raw = fit.contrasts("f", adjust="none").pairwise
    np.testing.assert_allclose(
        compared.pairwise.p_value, multipletests(raw.p_value, method="holm")[1]
    )
    tukey = fit.contrasts("f", adjust="tukey").pairwise
    assert (raw.conf_high < tukey.conf_high).all() and (
        tukey.conf_high < compared.pairwise.conf_high
    ).all()
    at_two = fit.contrasts("f", by="x", at={"x": [0, 2]}, adjust="none").pairwise.iloc[3]
    expected = fit.t_test("f[T.b] + 2 * x:f[T.b]")
    assert (at_two.x, at_two.contrast) == (2, "b - a")
    np.testing.assert_allclose(
        [at_two.estimate, at_two.p_value], [*expected.effect, *expected.pvalue]
    )


@pytest.mark.parametrize(("response", "rate"), [("log(z)", 1), ("log10(z / 5)", np.log(10))])
def test_contrasts_of_a_logged_response_are_ratios(response, rate):
    fit = lqmm(f"{response} ~ x + f + (1 | g)", data=DATA)
    plain, back = fit.contrasts("f"), fit.contrasts("f", back_transform=True)
    limits = ["estimate", "conf_low", "conf_high"]
    np.testing.assert_allclose(back.pairwise[limits], np.exp(rate * plain.pairwise[limits]))
    np.testing.assert_allclose(back.pairwise.p_value, plain.pairwise.p_value)
    levels = fit.predict({"x": DATA.x.mean(), "f": list("abc")}, back_transform=True)
    np.testing.assert_allclose(back.estimates.estimate, levels)
    assert back.pairwise.contrast[0] == "b / a" and back.pairwise.estimate[0] == pytest.approx(
        levels[1] / levels[0]
    )


def test_other_transforms_give_differences_and_counts_give_ratios():
    fit = lqm("sqrt(z) ~ h", DATA)
    a, b = fit.params
    gradient = np.array([2 * b, 2 * (a + b)])
    ratio = fit.contrasts("h", back_transform=True).pairwise[COLUMNS].iloc[0]
    np.testing.assert_allclose(
        ratio, [(a + b) ** 2 - a**2, np.sqrt(gradient @ fit.cov_params() @ gradient)]
    )
    counts = lqm_counts("y ~ trt", datasets.load_epil(), M=5)
    assert counts.contrasts("trt", back_transform=True).pairwise.estimate[0] == pytest.approx(
        np.exp(counts.params.iloc[1])
    )


def test_several_factors_against_a_control():
    fit = lqm("y ~ f * h", DATA)
    assert len(fit.contrasts(["f", "h"]).pairwise) == 15
    pairwise = fit.contrasts(["f", "h"], control=("a", "u")).pairwise.set_index("contrast")
    by_hand = fit.t_test("f[T.b] + h[T.v] + f[T.b]:h[T.v] = 0").summary_frame()
    np.testing.assert_allclose(
        pairwise.loc["b, v - a, u", COLUMNS].astype(float), by_hand[COLUMNS].iloc[0]
    )
    assert len(pairwise) == 5
    with pytest.raises(ArgumentError, match="`control` is 'A'"):
        fit.contrasts("f", control="A")


def test_dunnett_against_scipy():
    """The normal model's information is least squares', up to n / (n - p)."""
    from qmixed.inference.core.multiplicity import adjust

    groups = [responses.to_numpy() for _, responses in DATA.y.groupby(np.arange(300) % 7 % 4)]
    expected, sizes = (
        stats.dunnett(*groups[1:], control=groups[0], random_state=0),
        np.array(list(map(len, groups))),
    )
    cov = np.diag(1 / sizes[1:]) + 1 / sizes[0]
    p, _ = adjust(expected.statistic, np.full(3, 296.0), cov, 4, 0.05, "dunnett")
    np.testing.assert_allclose(p, expected.pvalue, atol=2e-3)
    # Dunnett's (1964) table: three treatments, 20 degrees of freedom.
    assert adjust(np.ones(3), np.full(3, 20.0), np.eye(3) + 1, 4, 0.05, "dunnett")[
        1
    ] == pytest.approx(2.54, abs=0.005)


@pytest.mark.parametrize("term", ["cut(k, c(0, 4, 9))", "factor(k > 4)", "(k > 4)"])
def test_a_derived_factor_is_compared_by_its_levels(term):
    data = clustered().assign(late=lambda d: d.k > 4)
    inside, column = (lqm(f"y ~ x * {factor}", data, tau=0.61) for factor in (term, "late"))
    label = term.removeprefix("(").removesuffix(")") if term[0] == "(" else term
    numbers = ["estimate", "std_error", "p_value"]
    for name in (label, "k"):
        np.testing.assert_allclose(
            inside.contrasts(name).pairwise[numbers], column.contrasts("late").pairwise[numbers]
        )
        np.testing.assert_allclose(
            inside.slopes("x", by=name)[numbers], column.slopes("x", by="late")[numbers], 1e-6
        )
