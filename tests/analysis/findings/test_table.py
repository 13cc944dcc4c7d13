"""Each finding is said once, gravest first."""

import numpy as np
from scipy import stats
from support import ignoring_warnings, skewed

from qmixed import lqm, lqmm
from qmixed.analysis.findings.table import FINDINGS
from qmixed.fitted.notes import Aside, measured, named, note


def test_notes_merge_by_their_facts():
    template = "It puts {terms} {distance:.1f} away{gap}."
    first = note(template, terms=named("x"), distance=measured(2.5), gap=Aside(" (lower)"))
    second = note(template, terms=named("bx"), distance=measured(3), gap=Aside(" (higher)"))
    assert first.kind == second.kind
    assert first.merged(second).words == "It puts 'x', 'b' 2.5 to 3.0 away."
    assert note("Give k={k}.", k=16).kind != note("Give k={k}.", k=20).kind


def test_advice_that_differs_between_quantiles_stays_apart():
    random = np.random.default_rng(0)
    y = np.r_[random.integers(0, 5, 300), 5 + 3 * random.integers(0, 5, 300)]
    with ignoring_warnings():
        low, high = lqm("y ~ 1", {"y": y}, tau=[0.25, 0.85]).summary().notes
    assert "rounded(y, 1)" in low and "rounded(y, 3)" in high


def test_no_quantile_loses_a_finding():
    data = skewed(clusters=400, spread=2, law=stats.norm())
    with ignoring_warnings():
        fits = lqmm("y ~ x + (1 | g)", data, tau=[0.05, 0.1, 0.5, 0.9, 0.95])
    few, differs = fits.summary().notes
    assert few.startswith("At tau = 0.05, 0.95: A typical g")
    told = [fit.tau for fit in fits if "joint fit puts" in " ".join(fit.summary().notes)]
    assert len(told) > 2 and differs.startswith(f"At tau = {str(told)[1:-1]}: These estimates")


def test_findings_that_warn_come_first():
    warns = [finding.warning is not None for finding in FINDINGS]
    assert warns == sorted(warns, reverse=True)
