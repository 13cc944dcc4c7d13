"""Charts across sites, of coarse scores, and without a covariate."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import children, notes_of

from qmixed import DataError, QmixedWarning, centile_chart, load


def sites(count=150, size=6, seed=0):
    """Sites differ by an SD of 0.7 in their centre."""
    random = np.random.default_rng(seed)
    site = np.arange(count * size) // size
    age = random.integers(20, 71, len(site))
    centre = 30 - age / 10 + 0.7 * np.random.default_rng(99).normal(size=count)[site]
    return pd.DataFrame({"site": site, "age": age, "y": centre + random.normal(size=len(site))})


@pytest.fixture(scope="module")
def across_sites():
    return centile_chart("y ~ s(age) + (1 | site)", sites())


def test_z_allows_for_how_well_a_site_is_known(across_sites):
    new = sites(size=100, seed=1)
    assert across_sites.centile(new).z.std() == pytest.approx(1, abs=0.05)
    with pytest.warns(QmixedWarning, match="site"):
        unknown = across_sites.centile(new.assign(site=-1)).z
    assert unknown.std() == pytest.approx(1, abs=0.05)
    assert unknown.groupby(new.site).mean().std() == pytest.approx(0.7 / 1.49**0.5, abs=0.08)


def test_a_chart_without_rows_adapts_to_a_new_site(across_sites, tmp_path):
    across_sites.save(tmp_path / "chart", data=False)
    clinic = sites(1, 4000, seed=2).assign(site="new", y=lambda d: d.y + 1)
    adapted = load(tmp_path / "chart").adapt(clinic[:100])
    assert adapted.centile(clinic).z.mean() == pytest.approx(0, abs=0.2)
    np.testing.assert_allclose(
        adapted.centile(clinic).z, across_sites.adapt(clinic[:100]).centile(clinic).z
    )


def test_scores_stay_within_their_bounds_and_no_z_is_absurd():
    random = np.random.default_rng(0)
    age = random.uniform(5, 11, 2000)
    score = np.clip(np.round(5 * (age - 5) + 5 * random.normal(size=2000)), 0, 30)
    chart = centile_chart("score ~ s(age)", {"age": age, "score": score})
    curves = chart.predict({"age": np.linspace(5.1, 10.9, 30)}, tau=[0.001, 0.999]).to_numpy()
    assert (curves.min(), curves.max()) == pytest.approx((0, 30), abs=1e-12)
    z = chart.centile({"age": [6, 6], "score": [0, 10]}).z
    np.testing.assert_allclose(z, [stats.norm.ppf(stats.norm.cdf(-0.9) / 2), 1], atol=0.25)


def test_what_is_too_coarse_is_refused():
    random = np.random.default_rng(0)
    data = {"age": random.uniform(size=900), "stays": random.poisson(0.2, 900)}
    with pytest.raises(DataError, match="lqm_counts"):
        centile_chart("stays ~ s(age)", data)


def test_a_reference_interval_needs_no_covariate():
    law = stats.lognorm(0.4, scale=50)
    values = {"y": law.ppf((np.arange(200) + 0.5) / 200)}
    limits = centile_chart("y ~ 1", values, tau=[0.025, 0.975]).predict().iloc[0]
    np.testing.assert_allclose(limits, law.ppf([0.025, 0.975]), rtol=0.03)
    assert centile_chart("y ~ 1", {"y": values["y"][5::10]}).nobs == 20


def test_lms_gives_the_charts_z():
    chart = centile_chart("y ~ s(age)", children(rows=4000))
    row = chart.lms(at={"age": [9]}).iloc[0]
    values = row.M * (1 + row.L * row.S * np.array([-2, 0, 2])) ** (1 / row.L)
    z = chart.centile({"age": [9] * 3, "y": values}).z
    np.testing.assert_allclose(z, [-2, 0, 2], atol=0.05)
    np.testing.assert_allclose(
        chart.table(at={"age": [9]}, z=[-2, 0, 2]).iloc[0], values, rtol=0.01
    )


def test_the_check_of_fit_names_a_term_that_mends_it():
    data = children(rows=3000).assign(sex=lambda d: np.where(d.index % 2, "f", "m"))
    assert notes_of(centile_chart("y ~ sex + s(age)", data)) == ""
    data["y"] *= 1 + 0.2 * (data.sex == "m") * np.sin(data.age / 2)
    assert "s(age, by=sex)" in notes_of(centile_chart("y ~ sex + s(age)", data))
    assert notes_of(centile_chart("y ~ sex + s(age, by=sex)", data)) == ""


def test_a_gap_in_the_ages_is_named():
    data = children(rows=3000).query("age < 5 or age > 13")
    chart = centile_chart("y ~ s(age)", data)
    with pytest.warns(QmixedWarning, match="age"):
        chart.centile({"age": [9], "y": [30]})
