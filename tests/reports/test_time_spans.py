"""A plot along time spans is the plot along the same numbers of days."""

import numpy as np
import pandas as pd
import pytest
from support import ignoring_warnings, in_streaks

from qmixed import centile_chart, lqmm

DATA = in_streaks(people=60, rows=6).assign(
    arm=lambda d: d.g % 2, days=lambda d: 7.0 * d.t, span=lambda d: pd.to_timedelta(d.days, "D")
)


def mixed(term):
    return lqmm(f"y ~ {term} * arm + (1 | g)", DATA, method="joint")


PLOTS = {
    "fit": lambda term, x: mixed(term).plot_fit(x),
    "contrasts": lambda term, x: mixed(term).plot_contrasts("arm", x=x),
    "diagnostics": lambda term, x: mixed(term).plot_diagnostics(x),
    "forecast": lambda term, x: mixed(term).plot_forecast(0, x),
    "chart": lambda term, x: centile_chart(f"y ~ {term}", DATA).plot(DATA[:6]),
}


@pytest.mark.parametrize("name", PLOTS)
def test_time_spans_are_drawn_in_days(name):
    with ignoring_warnings():
        spans = PLOTS[name]("as.numeric(span)", "span").axes[0]
        days = PLOTS[name]("days", "days").axes[0]
    assert spans.get_xlabel() == "span (days)"
    for drawn, expected in zip(spans.lines, days.lines, strict=True):
        np.testing.assert_allclose(drawn.get_xydata(), expected.get_xydata(), atol=1e-4)
