"""The band that is drawn along time is the forecast for those visits."""

import datetime

import numpy as np
import pandas as pd
import pytest
from support import in_streaks

from qmixed import QmixedError, load, lqmm

START = pd.Timestamp("2024-01-01")


def with_clocks(rows):
    since = pd.to_timedelta(7 * rows.t, "D")
    date = START + pd.to_timedelta(3 * rows.g, "D") + since
    return rows.assign(
        since=since, date=date, day=date.dt.date, zoned=date.dt.tz_localize("UTC"), age=rows.t + 30
    )


DATA = with_clocks(in_streaks(people=40, rows=6).assign(y=lambda d: d.y + d.t))
RECORD = DATA[DATA.g == 0]
WEEK_9 = with_clocks(RECORD.tail(1).assign(t=9))


def end_of_median(figure):
    return figure.axes[0].lines[1].get_ydata()[-1]


@pytest.mark.parametrize(
    ("clock", "until"),
    [
        ("t", 9),
        ("since", datetime.timedelta(weeks=9)),
        ("date", datetime.date(2024, 3, 4)),
        ("day", "2024-03-04"),
        ("zoned", pd.Timestamp("2024-03-04")),
    ],
)
def test_age_moves_on_with_any_clock(clock, until, tmp_path):
    fit = lqmm("y ~ age + x + (1 | g)", DATA, time=clock)
    expected = pytest.approx(fit.forecast(WEEK_9).item())
    figure = fit.plot_forecast(0, until=until)
    assert end_of_median(figure) == expected
    assert "With x as in the last row" in figure.get_suptitle()
    assert end_of_median(fit.plot_forecast(0, "age", until=39)) == expected
    assert end_of_median(fit.plot_forecast(0, clock)) > RECORD.y.iloc[-1] - 2
    fit.save(tmp_path / "fit", data=False)
    bare = load(tmp_path / "fit").plot_forecast(history=RECORD.drop(columns="g"), until=until)
    assert end_of_median(bare) == expected


def test_a_nominal_week_moves_on_with_dates_that_stray_from_it():
    late = pd.to_timedelta(np.random.default_rng(0).integers(3, size=len(DATA)), "D")
    fit = lqmm("y ~ t + (1 | g)", DATA.assign(date=DATA.date + late), time="date")
    drawn = end_of_median(fit.plot_forecast(0, until=WEEK_9.date.item() + late[5]))
    assert drawn == pytest.approx(fit.forecast(WEEK_9).item(), abs=0.1)


def test_refusals():
    fit = lqmm("y ~ age + x + (1 | g)", DATA, time="date")
    with pytest.raises(QmixedError, match="Use x='date'"):
        fit.plot_forecast(0, "x")
    with pytest.raises(QmixedError, match="`until` must be a value of 'date'"):
        fit.plot_forecast(0, until=9)
