"""A message that names a call is tested by making that call, with the message's own words."""

import re

import numpy as np
import pandas as pd
import pytest
from support import clustered, ignoring_warnings, in_streaks, messages_of, multilevel

from qmixed import lqm, lqmm

DATA = clustered(clusters=60).assign(a=lambda d: d.g, b=lambda d: d.index % 5, id=lambda d: d.g)
STREAKS = in_streaks(people=150)
MIXED = "y ~ x + (1 | g)"


def all_that_is_said(call):
    return " ".join(messages_of(call))


def laboratory():
    conc = np.exp(DATA.y / 2)
    text = np.where(conc < 0.7, "<0.7", conc.round(3).astype(str))
    return DATA.assign(conc=conc.clip(0.7), flag=1 * (conc < 0.7), text=text)


def sessions():
    return STREAKS.assign(id=STREAKS.g // 2, session=STREAKS.g % 2)


def series():
    one = in_streaks(people=1, rows=600, rho=0.7)
    return one.assign(y=one.e)


LAB = laboratory()
BLENDED = DATA.assign(x=DATA.x - DATA.groupby("g").y.transform("mean"))
SCORES = multilevel(schools=40).assign(y=lambda d: (d.y / 3).round())
# What goes wrong, the part of its message that is the remedy, and the call that uses that part.
REMEDIES = {
    "two groups in lqm": (
        lambda: lqm("y ~ x", DATA, group=["a", "b"]),
        r"lqmm\('(.*?)'",
        lambda formula: lqmm(formula, DATA),
    ),
    "units within strata": (
        lambda: lqm("y ~ x", DATA, group=["a", "b"]),
        r"write group='(.*?)'",
        lambda group: lqm("y ~ x", DATA, group=group),
    ),
    "two groups in lqmm": (
        lambda: lqmm("y ~ x", group=["a", "b"], data=DATA),
        r"crossed ones group='(.*?)'",
        lambda group: lqmm("y ~ x", group=group, data=DATA),
    ),
    "a bar in lqm": (
        lambda: lqm("y ~ x | id", DATA),
        r"lqmm\('(.*?)'",
        lambda formula: lqmm(formula, DATA),
    ),
    "a flag as a limit": (
        lambda: lqmm("conc ~ x + (1 | g)", LAB, censor_below="flag"),
        r"(censored\(conc.*?\))",
        lambda left: lqmm(f"{left} ~ x + (1 | g)", LAB),
    ),
    "text with signs": (
        lambda: lqmm("text ~ x + (1 | g)", LAB),
        r"(censored\(text\))",
        lambda left: lqmm(f"{left} ~ x + (1 | g)", LAB),
    ),
    "tied scores": (
        lambda: lqm("y ~ 1", SCORES),
        r"(rounded\(y, .*?\))",
        lambda left: lqmm(f"{left} ~ (1 | pupil)", SCORES),
    ),
    "streaks": (
        lambda: lqmm("y ~ x + t + (1 | g)", STREAKS, method="joint"),
        r'time="(\w+)"',
        lambda time: lqmm("y ~ x + t + (1 | g)", STREAKS, time=time),
    ),
    "a slope": (
        lambda: lqmm(MIXED, clustered(clusters=100, slope_sd=1), method="joint"),
        r"slope of x,.*Use (\(.*?\))",
        lambda bar: lqmm(f"y ~ x + {bar}", clustered(clusters=100, slope_sd=1), method="joint"),
    ),
    "times that restart": (
        lambda: lqmm("y ~ x + (1 | id)", sessions(), time="t"),
        r"write (\(.*?\))",
        lambda bar: lqmm(f"y ~ x + {bar}", sessions(), time="t"),
    ),
    "one long series": (
        lambda: lqm("y ~ t", series()),
        r'group="(.*?)"',
        lambda group: lqm("y ~ t", series(), group=group),
    ),
    "copied rows": (
        lambda: lqmm(MIXED, pd.concat([STREAKS, STREAKS[::50]]), time="t"),
        r"df\.(drop_\w+)\(\)",
        lambda name: lqmm(MIXED, getattr(pd.concat([STREAKS, STREAKS[::50]]), name)(), time="t"),
    ),
    "a blend": (
        lambda: lqmm(MIXED, BLENDED),
        r'type="(\w+)"',
        lambda law: lqmm(MIXED, BLENDED, type=law),
    ),
    "time with another method": (
        lambda: lqmm(MIXED, STREAKS, time="t", method="ep"),
        r'method="(\w+)"',
        lambda method: lqmm(MIXED, STREAKS, time="t", method=method),
    ),
}


@pytest.mark.parametrize("name", REMEDIES)
def test_the_remedy_works(name):
    fault, pattern, remedy = REMEDIES[name]
    found = re.search(pattern, all_that_is_said(fault))
    assert found, all_that_is_said(fault)
    with ignoring_warnings():
        assert remedy(found[1]).converged
    assert not re.search(pattern, all_that_is_said(lambda: remedy(found[1])))
