"""Slopes."""

import numpy as np
import pytest
from statsmodels.stats.multitest import multipletests
from support import clustered, record

from qmixed import ArgumentError, DataError, datasets, lqm, lqmm

DATA = clustered(clusters=60).assign(
    p=lambda d: np.exp(2 * d.x),
    z=lambda d: np.exp(d.y / 4),
    h=lambda d: np.where(d.g % 3, "u", "v"),
    w=lambda d: 0.5 + d.g % 4,
)
COLUMNS = ["estimate", "std_error"]


def test_slopes_of_an_interaction_are_its_t_tests():
    fits = lqmm(
        "distance ~ age * Sex + (1 | Subject)", data=datasets.load_orthodont(), tau=[0.4, 0.6]
    )
    slopes = fits.slopes("age", by="Sex")
    assert [name for name in slopes if name != "Sex"] == list(fits.tidy())
    for fit in fits:
        by_hand = fit.t_test("age = 0, age + age:Sex[T.Male] = 0").summary_frame()
        np.testing.assert_allclose(
            slopes[slopes.tau == fit.tau][by_hand.columns], by_hand, rtol=1e-6
        )


@pytest.mark.filterwarnings("ignore:.*outside a spline")
@pytest.mark.parametrize("back", [False, True])
@pytest.mark.parametrize("response", ["log(z)", "sqrt(z)", "I(log10(z + 2) * 3)"])
@pytest.mark.parametrize(
    "terms", ["poly(sqrt(p), 2) * b", "ns(log(p), 3) + b", "s(p)", "log(p):b + offset(log(p) / 9)"]
)
def test_slopes_against_finite_differences(terms, response, back):
    fit = lqm(f"{response} ~ {terms}", DATA, weights="w")
    rows, beta = (
        [DATA.assign(p=DATA.p * (1 + step)) for step in (-1e-6, 1e-6)],
        record(fit).point.beta,
    )

    def slope():
        low, high = (fit.predict(moved_rows, back_transform=back) for moved_rows in rows)
        return np.average((high - low) / (2e-6 * DATA.p), weights=DATA.w)

    slope_table, centre, gradient = fit.slopes("p", back_transform=back), slope(), []
    for k, step in enumerate(1e-4 * fit.bse):
        beta[k] += step
        gradient.append((slope() - centre) / step)
        beta[k] -= step
    se = np.sqrt(gradient @ fit.cov_params().to_numpy() @ gradient)
    np.testing.assert_allclose(slope_table[COLUMNS].iloc[0], [centre, se], rtol=2e-3)


def test_slopes_at_values_and_by_groups():
    fit = lqm("y ~ (x + I(x^2)) * h", DATA)
    b = fit.params
    at = fit.slopes("x", at={"x": [0, 2], "h": "u"})
    np.testing.assert_allclose(at.estimate, b["x"] + 2 * b["I(x^2)"] * np.array([0, 2]), rtol=1e-6)
    slope_of_u = fit.slopes("x", by="h").set_index("h").estimate["u"]
    assert slope_of_u == pytest.approx(b["x"] + 2 * b["I(x^2)"] * DATA.x[DATA.h == "u"].mean())
    assert fit.slopes("x", at=[0, 2]).x.tolist() == [0, 2]


def test_slopes_pass_over_jumps_and_name_what_has_none():
    fit = lqm("y ~ k + I(k > 4) + I((k >= 3) * 1.0) + pmax(k - 2, 0) + f", DATA)
    b = fit.params
    slopes_at = fit.slopes("k", at=[1, 2, 3, 4]).estimate
    np.testing.assert_allclose(
        slopes_at, b["k"] + b["pmax(k - 2, 0)"] * np.array([0, 0.5, 1, 1]), atol=1e-6
    )
    with pytest.raises(ArgumentError, match=r"contrasts\('f'\)"):
        fit.slopes("f")
    with pytest.raises(DataError, match="no finite slope at k = 0"):
        lqm("y ~ sqrt(k)", DATA).slopes("k", at=[0])


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_slopes_follow_the_units(unit):
    in_units = [
        lqm("y ~ bs(x, 4)", DATA.assign(x=(DATA.x + 2000) * u)).slopes("x") for u in (1, unit)
    ]
    np.testing.assert_allclose(in_units[0][COLUMNS], in_units[1][COLUMNS] * unit, rtol=1e-4)


def test_pairwise_slopes_are_the_interactions():
    fits = lqmm("y ~ x * f + (1 | g)", clustered(), tau=[0.4, 0.6])
    plain = fits.slopes("x", by="f", pairwise=True, adjust="none")
    assert plain.contrast.tolist() == ["b - a", "c - a", "c - b"] * 2
    expected = fits[0.6].t_test(["x:f[T.b]", "x:f[T.c]", "x:f[T.c] - x:f[T.b]"]).summary_frame()
    np.testing.assert_allclose(plain[3:][expected.columns], expected, rtol=1e-5)
    holm = fits[0.6].slopes("x", by="f", pairwise=True)
    np.testing.assert_allclose(
        holm.p_value, multipletests(expected.p_value, method="holm")[1], 1e-5
    )
    with pytest.raises(ArgumentError, match="`by`"):
        fits.slopes("x", pairwise=True)


def test_pairwise_slopes_at_chosen_values():
    fit = lqmm("y ~ (x + I(x^2)) * f + (1 | g)", clustered())
    each = fit.slopes("x", by="f", at=[0, 1]).set_index(["x", "f"]).estimate
    pairs = fit.slopes("x", by="f", at=[0, 1], pairwise=True).set_index(["x", "contrast"]).estimate
    assert len(pairs) == 6 and pairs[1, "c - a"] == pytest.approx(each[1, "c"] - each[1, "a"])
    bend = fit.slopes("x", at=[0, 1], pairwise=True)
    assert bend.estimate.item() == pytest.approx(fit.slopes("x", at=[0, 1]).estimate.diff()[1])
