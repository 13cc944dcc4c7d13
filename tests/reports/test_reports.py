"""Summaries, tables and collections."""

import re
from html.parser import HTMLParser

import numpy as np
import pytest
from support import clustered, record

from qmixed import datasets, lqm, lqm_counts, lqmm, nlmm

pytestmark = pytest.mark.filterwarnings("ignore:.*Quadrature ended")

ODD = ["<b>a</b>", "b&c_d", "$e|f$"]


@pytest.fixture(scope="module")
def fits():
    return lqmm(
        "distance ~ age * Sex + (age | Subject)", data=datasets.load_orthodont(), tau=[0.75, 0.25]
    )


@pytest.fixture(scope="module")
def odd():
    data = clustered().assign(f=lambda d: d.f.map(dict(zip("abc", ODD, strict=True))))
    return lqmm("y ~ 0 + f + (1 | g)", data=data)


def test_summary_shows_the_fit(fits):
    text, fit = str(fits.summary()), fits[0.25]
    sd = np.sqrt(np.diag(fit.cov_re))
    for expected in [
        "distance ~ age * Sex + (age | Subject)", "expectation propagation", "108 used, 0 dropped",
        "27 Subject", "cluster sandwich", "tau = 0.75", f"{fit.params['age']:.5f}", f"{sd[0]:.3f}",
        f"{fit.cov_re.iloc[0, 1] / sd.prod():.3f}", f"{fit.scale:.4f}", f"{fit.icc:.3f}",
        f"{fit.llf:.2f}", f"{fit.aic:.2f}", f"{fit.bic:.2f}",
    ]:  # fmt: skip
        assert expected in text
    assert max(map(len, text.splitlines())) <= 90
    assert fit.aic == pytest.approx(-2 * fit.llf + 16) and fit.bic == pytest.approx(
        -2 * fit.llf + 8 * np.log(108)
    )


def test_printing_is_short_and_computes_nothing():
    fit = lqmm("y ~ x + (x | g)", data=clustered())
    assert len(repr(fit).splitlines()) < 15 and "<table>" in fit._repr_html_()
    assert set(record(fit).cache) <= {"layout"}


def test_results_are_immutable(fits):
    for target in (fits, fits[0.25]):
        for name in ("params", "model", "anything"):
            with pytest.raises(AttributeError):
                setattr(target, name, 1)


def test_collection(fits):
    assert [fit.tau for fit in fits] == fits.tau == [0.75, 0.25] and len(fits) == 2
    for name in ("params", "bse", "pvalues", "cov_re"):
        assert getattr(fits, name)[0.25].equals(getattr(fits[0.25], name))
    for name in ("ranef", "residuals", "predict", "conf_int", "predict_interval"):
        assert getattr(fits, name)()[0.25].equals(getattr(fits[0.25], name)())
    assert fits.llf[0.75] == fits[0.75].llf and fits.nobs == 108 and "params" in dir(fits)
    assert fits.tidy().shape == (8, 8) and fits.glance().llf.tolist() == fits.llf.tolist()
    assert fits.contrasts("Sex").pairwise.tau.tolist() == [0.75, 0.25]
    assert fits.t_test("age = 0")[0.25].tvalue.item() == pytest.approx(
        fits.tvalues.loc["age", 0.25]
    )
    with pytest.raises(KeyError, match=r"levels are 0\.75, 0\.25"):
        fits[0.5]


def test_a_repeated_index_survives_a_collection():
    data = clustered().set_index("k", drop=False)
    residuals = lqmm("y ~ x + (1 | g)", data=data, tau=[0.3, 0.6]).residuals()
    assert residuals.index.equals(data.index)


def test_labels_stay_text_in_html(odd):
    class Reader(HTMLParser):
        def handle_starttag(self, tag, attributes):
            assert tag != "b"

        def handle_data(self, data):
            texts.append(data)

    for shown in (odd.summary(), odd, odd.contrasts("f"), odd.t_test(f"f[{ODD[0]}]")):
        texts = []
        Reader().feed(shown._repr_html_())
        assert any(ODD[0] in text for text in texts)
        assert "mathjax_ignore" in shown._repr_html_()


def test_labels_stay_text_in_latex_and_markdown(odd):
    latex, markdown = odd.summary().as_latex(), odd.summary().as_markdown()
    assert r"b\&c\_d" in latex and r"\$e\textbar{}f\$" in latex and "<" not in latex
    assert not re.search(r"(?<!\\)[%$_]", latex)
    rows = [line for line in markdown.splitlines() if line.startswith("| f")]
    assert [len(re.findall(r"(?<!\\)\|", row)) for row in rows] == [8, 8, 8]
    assert "<b>" not in markdown and r"\$e\|f\$" in markdown


@pytest.mark.parametrize(
    "make",
    [
        lambda: lqmm("y ~ x + (1 | g)", data=clustered(), nK=7, tau=[0.3, 0.6]),
        lambda: lqmm("y ~ x + (1 | g)", data=clustered(), method="saem"),
        lambda: lqmm("y ~ x + (1 | g/f)", data=clustered(), method="joint", tau=[0.1, 0.6]),
        lambda: lqmm("y ~ x + (1 | g/f)", data=clustered(), scale_formula="x", tau=[0.3, 0.6]),
        lambda: nlmm(
            "y ~ time + (time | id)", data=datasets.load_rats(), covariance_by="trt", model="LN"
        ),
        lambda: lqm("y ~ x", clustered(), group="g", tau=np.arange(1, 10) / 10),
        lambda: lqm_counts("y ~ lbase + trt", datasets.load_epil(), M=10, tau=[0.5, 0.75]),
    ],
)
def test_every_kind_of_fit_reports(make):
    fit = make()
    table, summary = fit.tidy("all"), fit.summary()
    assert np.isfinite(table.estimate).all() and np.isfinite(table.std_error).all()
    assert fit.glance().converged.all()
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_markdown()):
        assert "Intercept" in text and "nan" not in text


def test_tidy_gives_positive_parameters_log_scale_intervals(fits):
    table = fits[0.25].tidy("all").set_index("term").loc[["scale", "var(Intercept)"]]
    np.testing.assert_allclose(table.estimate, [fits[0.25].scale, fits[0.25].cov_re.iloc[0, 0]])
    np.testing.assert_allclose(table.conf_low * table.conf_high, table.estimate**2)
    assert table.p_value.isna().all() and (table.conf_low < table.estimate).all()
