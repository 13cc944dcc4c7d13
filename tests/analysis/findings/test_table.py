"""Each finding is said once, gravest first."""

import pytest
from qmixed.analysis.findings.merging import merged
from scipy import stats
from support import ignoring_warnings, skewed

from qmixed import lqmm
from qmixed.analysis.findings.table import FINDINGS


@pytest.mark.parametrize(
    ("wordings", "notes"),
    [
        (["12% lie below.", "9% lie below."], ["9 to 12% lie below."]),
        (
            [
                "It puts 'x' 2.5 away (about 1e-05 lower).",
                "It puts 'b', 'x' 3 away (about 2 higher).",
            ],
            ["It puts 'x', 'b' 2.5 to 3 away."],
        ),
        (["Give k=16.", "Give k=20."], ["Give k=16.", "Give k=20."]),
        (["A floor of 0.", "A ceiling of 9."], ["A floor of 0.", "A ceiling of 9."]),
    ],
)
def test_merging(wordings, notes):
    assert list(merged(wordings)) == notes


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
