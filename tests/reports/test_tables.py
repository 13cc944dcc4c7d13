"""The regression table, and the compact summary."""

import shutil
import subprocess

import numpy as np
import pytest
from support import clustered, ignoring_warnings

from qmixed import ArgumentError, lqm, lqmm, nlmm, pool, table

DATA = clustered(clusters=60)
SMALL, LARGE = (
    lqmm(f"y ~ {right} + (1 | g)", data=DATA, tau=[0.4, 0.6]) for right in ("x", "x + f")
)
AWKWARD = {"x": r"<b>β ≥ 5% & $x_1$ | \end{tabular} #1 ~é中", "Intercept": "[a]*b*"}
TAUS = np.arange(1, 20) / 20


def test_cells_are_the_fits_numbers():
    cells = table(
        {"A": SMALL, "B": LARGE[0.6]}, digits=3, stars=True, statistics=["aic", "n_groups"]
    ).as_frame()
    assert list(cells) == ["A, tau = 0.4", "A, tau = 0.6", "B"]
    fit = LARGE[0.6]
    assert cells.loc["x", "B"] == f"{fit.params['x']:.3f}*** ({fit.bse['x']:.3f})"
    assert cells.loc["f[T.b]"].tolist()[:2] == ["", ""]
    assert cells.B.tolist()[-2:] == [f"{fit.aic:.1f}", "60"]
    low, high = fit.conf_int(0.1).loc["f[T.c]"]
    chosen = table(fit, terms=["f", "x"], show="ci", alpha=0.1, digits=2, statistics=[]).as_frame()
    assert list(chosen.index) == ["f[T.b]", "f[T.c]", "x"]
    assert chosen.iloc[1, 0].endswith(f"[{low:.2f}, {high:.2f}]")


def test_small_coefficients_keep_their_digits():
    fit = lqm("y ~ I(x * 1e5)", DATA)
    assert float(table(fit, show=None).as_frame().iloc[1, 0]) == pytest.approx(
        fit.params.iloc[1], rel=0.01
    )


def test_every_kind_of_fit_stands_in_one_table():
    pooled = pool([lqm("y ~ x", DATA.assign(y=DATA.y + k * DATA.b)) for k in (0, 0.1, 0.2)])
    cells = table(
        SMALL[0.4], nlmm("y ~ x + (x | g)", data=DATA), lqm("y ~ s(x)", DATA), pooled, digits=4
    ).as_frame()
    assert cells.loc["x"].iloc[3] == f"{pooled.params['x']:.4f} ({pooled.bse['x']:.4f})"
    assert cells.loc["s(x)"].iloc[2].startswith("edf") and cells.loc["AIC"].iloc[3] == ""
    assert cells.loc["Method"].tolist() == ["exact", "ml", "lp", "lp"]


def test_a_failed_fit_is_marked():
    with ignoring_warnings():
        fit = lqmm("y ~ x + (x | g)", data=DATA, control={"max_iter": 1})
    assert "NOT CONVERGED: bad" in table(SMALL[0.4], fit, names=["good", "bad"]).as_text()


@pytest.mark.parametrize(
    "options",
    [{"terms": "xx"}, {"labels": {"X": "a"}}, {"show": "t"}, {"digits": -1}, {"statistics": "r2"}],
)
def test_bad_options_are_named(options):
    with pytest.raises(ArgumentError, match=next(iter(options))):
        table(SMALL, **options)


def test_users_text_stays_text():
    made = table(SMALL[0.4], labels=AWKWARD, names=["<i>"], title="<u>")
    assert AWKWARD["x"] in made.as_text() and AWKWARD["x"] in made.as_frame().index
    assert not any(
        tag in text
        for tag in ("<b>", "<i>", "<u>")
        for text in (made.as_html(), made.as_markdown())
    )
    assert r"\[a\]\*b\*" in made.as_markdown()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_and_fits_the_page(tmp_path):
    many = lqm("y ~ x + f", DATA, tau=TAUS)
    parts = [
        table(SMALL[0.4], labels=AWKWARD, title="100%", stars=True),
        table(many, show="ci"),
        table(SMALL, LARGE),
    ]
    body = "\n".join(part.as_latex() for part in parts)
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\textwidth=17cm\begin{{document}}{body}\end{{document}}"
    )
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, capture_output=True, check=True
    )
    assert rb"Overfull \hbox" not in run.stdout


@pytest.mark.parametrize("method", ["auto", "joint"])
def test_many_quantiles_get_a_line_each(method):
    with ignoring_warnings():
        fits = lqmm("y ~ x + f + (1 | g)", data=DATA, tau=TAUS, method=method)
    lines = str(fits.summary()).splitlines()
    assert len(lines) < 90 and max(map(len, lines)) <= 90
    assert any(
        line.startswith("0.35")
        and f"{fits.params.loc['x', 0.35]:#.4g} ({fits.bse.loc['x', 0.35]:#.2g})" in line
        for line in lines
    )
    assert str(fits.summary(compact=False)).count("Fixed effects, tau") == 19
