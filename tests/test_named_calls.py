"""A call that draws a message is made again, with the words that the message gives."""

import ast
import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import in_streaks, messages_of

import qmixed


def study():
    random = np.random.default_rng(0)
    data = in_streaks(people=80, rows=5, rho=0)
    return data.assign(
        id=data.g,
        week=data.t,
        z=random.normal(size=len(data)),
        f=random.choice(["10", "20", "30"], len(data)),
        a=data.g % 2,
        site=data.g % 4,
        scanner=data.g // 40,
        b=random.integers(3, size=len(data)),
        arm=data.g % 2,
        age=random.uniform(20, 80, len(data)),
        baseline=random.normal(size=80)[data.g],
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(data.t, "D"),
        count=random.poisson(2, len(data)),
        w=random.integers(1, 4, 80)[data.g],
        row=np.arange(len(data)),
    )


NAMES = vars(qmixed) | {"df": study(), "M": "y ~ x + (1 | g)"}
FIXED = "lqmm(M, df, type='fixed')"
JOINT = "lqmm(M, df, method='joint')"
# A call with a gap, what a user puts there, and what the message says to put there.
FORMULAS = [
    ("lqm('y ~ {}', df)", "s(x, z)", "ns(x, 3) * ns(z, 3)"),
    ("lqm('y ~ {}', df)", "te(x, z)", "ns(x, 3) * ns(z, 3)"),
    ("lqm('y ~ {}', df)", "s(x):f", "s(x, by=f)"),
    ('lqm("y ~ {}", df)', "s(x, f, bs='fs')", "s(x, by=f)"),
    ("lqm('y ~ {}', df)", "s(x, fx=TRUE)", "ns(x, df=4)"),
    ("lqm('y ~ {}', df)", "s(x, df=4)", "ns(x, df=4)"),
    ("lqm('y ~ s(x, {})', df)", "by=b", "by=factor(b)"),
    ("lqm('y ~ s(x, {})', df)", "by=b", "by=I(b)"),
    ('lqmm("y ~ x + {}", df)', "s(g, bs='re')", "(1 | g)"),
    ("lqm('y ~ {}', df)", "day", "factor(day)"),
    ("lqm('y ~ {}', df.assign(f=df.t.astype(str) + df.f))", "f", "factor(f)"),
    ("lqm('y ~ {}', df)", "as.numeric(factor(f))", "as.numeric(as.character(f))"),
    ("lqm('y ~ {}', df)", "as.numeric(levels(f))", "as.numeric(as.character(f))"),
    ("lqm('y ~ {}', df)", "paste(a, b)", "interaction(a, b)"),
    ("lqm('y ~ cut(t, c(0, 2, 4), {})', df)", "right=TRUE", "include.lowest=TRUE"),
    ('lqm("y ~ relevel(factor(b), {})", df)', "ref=2", "ref='2'"),
    ("lqm('y ~ x {}', df)", "- offset(z)", "+ offset(-(z))"),
    ("nlmm('y ~ {} + (1 | g)', df)", "s(x)", "ns(x, df=4)"),
    ("lqmm({}, data=df)", "'y ~ x | id', random='~ x'", "'y ~ x + (x | g)'"),
    ("lqmm('{}', df, type='fixed')", "y ~ x + (x | id)", "y ~ x + (1 | id)"),
    ("centile_chart('y ~ age + {}', df)", "(1 | site/scanner)", "(1 | interaction(site, scanner))"),
]
OPTIONS = [
    ("{}('y ~ x + (1 | g)', df)", "lqm", "lqmm"),
    ("{}('y ~ x', df)", "lqmm", "lqm"),
    ("{}('y ~ x', df)", "lqm_counts", "lqm"),
    ("{}('count ~ x', df)", "lqm", "lqm_counts"),
    ("{}('y ~ x + (1 | g) + (1 | t)', df)", "nlmm", "lqmm"),
    ("{}('rounded(y, 1) ~ age', df)", "lqm", "centile_chart"),
    ("lqmm(M, df, nK=7, {})", "method='ep'", "method='gs'"),
    ("lqmm(M, df, nK=7, method={})", "'saem'", "'df'"),
    ("lqmm(M, df, censor_below=-1, {})", "method='ep'", "method='joint'"),
    ("lqmm(M, df, censor_below=-1, {})", "type='fixed'", "type='normal'"),
    ("lqmm('y ~ x + (x | g)', df, {})", "type='skewed'", "type='normal'"),
    ("lqmm('y ~ x + (1 | g) + (1 | t)', df, {})", "type='robust'", "type='normal'"),
    ("lqmm('y ~ x + (1 | g)', df[df.t < 2], type='fixed', {})", "tau=0.9", "tau=0.5"),
    ("lqm('y ~ x', df, weights='w', {})", "tau=0.5", "weights_kind='sampling'"),
    ("lqm('y ~ x', df, weights='w', {})", "tau=0.5", "weights_kind='frequency'"),
    ("lqm('y ~ x', df.assign(x=df.x.mask(df.row == 3)), {})", "missing='raise'", "missing='drop'"),
    (
        "nlmm('y ~ x', df, group='g', correlation='exchangeable', {})",
        "random='~ 1'",
        "random='~ 0'",
    ),
    ("{}('count ~ age', df.assign(count=df['count'] // 4))", "centile_chart", "lqm_counts"),
    ("lqmm(M, df, tau=0.95, {})", "method='ep'", "method='joint'"),
    ("lqmm(M, df, {})", "control={'max_iter': 1}", "control={'max_iter': ...}"),
    ("lqmm('y ~ x + (x | g)', df, type='robust', covariance={})", "'pdSymm'", "'pdDiag'"),
    ("lqmm(M, df, {})", "correlation='ar1'", "time='week'"),
    ("lqmm(M, df, {})", "max_iter=50", "control={'max_iter': ...}"),
    ("{}", "quantile_effects('y ~ arm + age', df)", "quantile_effects('y ~ arm + age', df, 'arm')"),
]
QUESTIONS = [
    (FIXED + ".predict(df, {})", "level='marginal'", "level=0"),
    (FIXED + ".predict(df.assign(g=-1), {})", "level=1", "level=0"),
    ("cross_validate(" + FIXED + ", {})", "holdout='clusters'", "holdout='rows'"),
    ("cross_validate(" + JOINT + ", time='t', {})", "holdout='rows'", "holdout='future'"),
    ("cross_validate(lqmm(M, df, {}), holdout='future', time='t')", "tau=0.5", "method='joint'"),
    ("lqmm(M, df, {}).forecast(df[:3])", "tau=0.5", "method='joint'"),
    ("lqmm(M, df, {}).error_law", "tau=0.5", "method='joint'"),
    ("lqmm(M, df).predict(df, factors='g', {})", "level=0", "level=1"),
    ("{}(lqmm(M, df), lqmm(M, df, type='fixed'))", "compare", "cross_validate"),
    (
        "compare(nlmm(M, df, model='NN', {0}), nlmm('y ~ (1 | g)', df, model='NN', {0}))",
        "reml=True",
        "reml=False",
    ),
    ("{}([lqm('y ~ x', df), lqm('y ~ z', df)])", "pool", "table"),
    ("lqm('y ~ x + arm', df.assign(arm=df.arm > 0)).{}('arm')", "slopes", "contrasts"),
    (
        "lqm('y ~ x', df).{}.predict_interval(df[:3], kind='percentile')",
        "with_se('sandwich')",
        "with_se('bootstrap')",
    ),
    (JOINT + ".with_se({}).bse", "'information'", "'sandwich'"),
    ("lqm('y ~ log(age)', df).slopes({})", "'log(age)'", "'age'"),
    (JOINT + ".forecast(df[:1], history=df[:2], {})", "history_only=False", "history_only=True"),
]


def all_that_is_said(call):
    said = messages_of(lambda: eval(call, NAMES), (qmixed.QmixedError, AttributeError))
    return [words.replace('"', "'") for words in said]


@pytest.mark.parametrize(("call", "wrong", "right"), FORMULAS + OPTIONS + QUESTIONS)
def test_the_named_call_works(call, wrong, right):
    before = all_that_is_said(call.format(wrong))
    advice = [words for words in before if re.search(rf"(?<!\w){re.escape(right)}(?!\w)", words)]
    assert advice, before
    after = all_that_is_said(call.format(right.replace("...", "50")))
    assert not [words for words in after if words in advice or words.startswith("Refused")]


def literal_messages():
    for path in Path(qmixed.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Raise | ast.Call | ast.Assign):
                texts = (part.value for part in ast.walk(node) if isinstance(part, ast.Constant))
                yield from (text for text in texts if isinstance(text, str) and " " in text)


def public_signatures():
    """Return the arguments that each public function or method takes, under any class."""
    taken = {}
    for name in qmixed.__all__:
        public = getattr(qmixed, name)
        members = inspect.getmembers(public) if inspect.isclass(public) else [(name, public)]
        for called, member in members:
            if inspect.isfunction(member):
                taken.setdefault(called, set()).update(inspect.signature(member).parameters)
    return taken


def test_every_argument_that_a_message_names_is_one_that_its_function_takes():
    taken = public_signatures()
    named = {
        (function, argument)
        for text in literal_messages()
        for function, inside in re.findall(r"(\w+)\(([^()]*)", text)
        for argument in re.findall(r"(\w+)=", inside)
        if function in taken
    }
    assert len(named) > 20
    assert not {(function, name) for function, name in named if name not in taken[function]}
