"""The functions that a formula knows without being told."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic import transforms
from scipy import special

from qmixed.arrays import Array
from qmixed.design.data.columns import Column, Labels, plain
from qmixed.design.data.text_checks import as_numbers
from qmixed.design.expressions.bounds import BOUNDING
from qmixed.design.expressions.codings import NAMED
from qmixed.design.expressions.dates import as_date, as_time, difference, is_time
from qmixed.design.expressions.factors import (
    as_character,
    as_numeric,
    coded,
    cut,
    factor,
    ifelse,
    interaction,
    relevel,
)
from qmixed.design.expressions.smooths import smooth
from qmixed.design.expressions.splines import State, bs, check_width, ns

Statistic: TypeAlias = float | pd.Timestamp | list[float]


def _scale(
    state: State, x: Array, center: bool | float = True, scale: bool | float = True, ddof: int = 1
) -> Array:
    if not state:
        if isinstance(center, bool):
            center = x.mean() if center else 0.0
        state["center"] = float(center)
        spread = np.sqrt(np.sum((x - state["center"]) ** 2) / (len(x) - ddof))
        if isinstance(scale, bool):
            scale = spread if scale else 1.0
        state["scale"] = float(scale)
    return (x - state["center"]) / state["scale"]


def _standardize(
    state: State, x: Array, center: bool = True, rescale: bool = True, ddof: int = 0
) -> Array:
    return _scale(state, x, center, rescale, ddof)


def _poly(
    state: State, x: Array, *more: Array, degree: int = 1, raw: bool = False, simple: bool = False
) -> Array:
    """With several variables, give every product of their polynomials up to a total degree."""
    variables = [x, *(value for value in more if np.ndim(value))]
    if not state:
        options = [float(value) for value in more if not np.ndim(value)]  # given by position
        if options:
            degree = int(options[0])
        if len(options) > 1:
            raw = bool(options[1])
        check_width(x, math.comb(int(degree) + len(variables), len(variables)) - 1)
        distinct = min(len(np.unique(variable)) for variable in variables)
        if degree >= distinct:
            raise ValueError(f"its degree must be below the {distinct} distinct values")
        state.update(degree=int(degree), raw=bool(raw), fitted={})
        if len(variables) > 1:
            state.update(variables=len(variables), others=[{} for _ in variables[1:]])
    bases = []
    for variable, fitted in zip(
        variables, [state["fitted"], *state.get("others", [])], strict=True
    ):
        columns = np.asarray(
            transforms.poly(variable, state["degree"], state["raw"], _state=fitted)
        )
        bases.append(np.column_stack([np.ones(len(x)), columns.reshape(len(x), -1)]))
    # As in R, the first variable's degree changes fastest.
    degrees = [each[::-1] for each in product(range(state["degree"] + 1), repeat=len(bases))]
    return np.column_stack(
        [
            np.prod([basis[:, k] for basis, k in zip(bases, each, strict=True)], axis=0)
            for each in degrees
            if 0 < sum(each) <= state["degree"]
        ]
    )


def _formulaic(
    transform: Callable[..., dict[int, Array]],
    state: State,
    x: Array,
    *arguments: Any,
    **options: Any,
) -> Array:
    if not state:
        given = [*arguments[:1], options.get("df"), np.size(options.get("knots", 0))]
        check_width(x, max(width for width in given if width is not None))
        state.update(arguments=list(arguments), options=options, fitted={})
    columns = transform(x, *state["arguments"], **state["options"], _state=state["fitted"])
    return np.column_stack(list(columns.values()))


def _log(x: Array, base: float = math.e) -> Array:
    return np.log(x) / np.log(base)


def _round(x: Array, digits: int = 0, decimals: int | None = None) -> Array:
    return np.round(x, int(digits if decimals is None else decimals))


def _range(first: float, last: float) -> list[float]:
    return _sequence(first, last, 1 if last >= first else -1)


def _sequence(
    first: float = 1,
    to: float | None = None,
    by: float | None = None,
    length_out: int | None = None,
) -> list[float]:
    """R's ``seq``; its first argument is called ``from``."""
    if by is None and to is None and length_out is None:
        to = first
        first = 1
    if by is None and to is not None and length_out:
        by = (to - first) / (length_out - 1)
    elif by is None:
        by = 1 if to is None or to >= first else -1
    if length_out:
        count = int(length_out)
    elif to is None:
        raise ValueError("a sequence needs `to` or `length.out`")
    else:
        count = int((to - first) / by + 1 + 1e-10)
    if not 0 < count <= 100_000:
        raise ValueError("a sequence must have from 1 to 100,000 values")
    values = first + by * np.arange(count)
    return (values.astype(int) if (values % 1 == 0).all() else values).tolist()


def _summary(statistic: Callable[[pd.Series], Statistic]) -> Callable[..., Statistic]:
    """Make a function of whole columns. Rows with missing values are gone already."""

    def summarise(x: Column, na_rm: bool = False) -> Statistic:
        if is_time(x):
            return statistic(as_time(x))
        numbers = as_numbers("its argument", x) if isinstance(x, Labels) else x
        return statistic(pd.Series(np.ravel(numbers), dtype=float))

    return summarise


def _mean(x: Column, trim: float = 0, na_rm: bool = False) -> Statistic:
    def trimmed(values: pd.Series) -> Statistic:
        cut_off = int(len(values) * trim)
        return (
            values.sort_values().iloc[cut_off : len(values) - cut_off].mean()
            if trim
            else values.mean()
        )

    return _summary(trimmed)(x)


def _extreme(pick: Callable[..., Statistic], *values: Column, na_rm: bool = False) -> Statistic:
    return pick(_summary(getattr(pd.Series, pick.__name__))(value) for value in values)


def _pairwise(pick: np.ufunc, *values: Array, na_rm: bool = False) -> Array:
    return reduce(pick, values)


def _quantile(
    x: Array,
    probs: float | Sequence[float] = (0, 0.25, 0.5, 0.75, 1),
    na_rm: bool = False,
    names: bool = True,
) -> list[float]:
    return np.quantile(x, probs).tolist()


def _combine(*values: Any) -> list[Any]:
    return [item for value in values for item in (list(value) if np.ndim(value) else [value])]


# These remember what they learnt from the training rows; later calls pass the first argument only.
STATEFUL: dict[str, Callable[..., Any]] = {
    "C": coded,
    **dict.fromkeys(("factor", "as.factor"), factor),
    **dict.fromkeys(("ordered", "as.ordered"), partial(factor, ordered=True)),
    "relevel": relevel,
    "as.numeric": as_numeric,
    "as.double": as_numeric,
    "as.integer": lambda state, x: np.trunc(as_numeric(state, x)),
    "scale": _scale,
    "center": partial(_scale, scale=False),
    "standardize": _standardize,
    "poly": _poly,
    "bs": bs,
    "ns": ns,
    "s": smooth,
    "cr": partial(_formulaic, transforms.natural_cubic_spline),
    "cc": partial(_formulaic, transforms.cyclic_cubic_spline),
    "cut": cut,
    **BOUNDING,
}
_ELEMENTWISE = "abs sqrt exp expm1 log1p log2 log10 sin cos tan tanh floor sign trunc sinh cosh"
_NUMPY = "where clip round mean median std min max quantile percentile linspace arange array isin"
STATELESS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _ELEMENTWISE.split()},
    **{f"np.{name}": getattr(np, name) for name in _NUMPY.split()},
    **{f"np.{name}": ufunc for name, ufunc in vars(np).items() if isinstance(ufunc, np.ufunc)},
    **NAMED,
    "I": lambda x: x,
    "as.character": as_character,
    "as.Date": as_date,
    "difftime": difference,
    ":": _range,
    "seq": _sequence,
    "round": _round,
    "xor": np.logical_xor,
    "acos": np.arccos,
    "atan": np.arctan,
    "atanh": np.arctanh,
    "qnorm": special.ndtri,
    "pnorm": special.ndtr,
    # These see complete rows only; `subset` answers for the others.
    "is.na": lambda x: pd.isna(plain(x)),
    "complete.cases": lambda x, *_: pd.notna(plain(x)),
    "is.finite": np.isfinite,
    "as.logical": lambda x: x != 0,
    "interaction": interaction,
    "ifelse": ifelse,
    "np.where": ifelse,
    "log": _log,
    "asin": np.arcsin,
    "asinh": np.arcsinh,
    "ceiling": np.ceil,
    "qlogis": special.logit,
    "plogis": special.expit,
    "pmin": partial(_pairwise, np.minimum),
    "pmax": partial(_pairwise, np.maximum),
    "min": partial(_extreme, min),
    "max": partial(_extreme, max),
    "mean": _mean,
    "median": _summary(pd.Series.median),
    "sum": _summary(pd.Series.sum),
    "sd": _summary(pd.Series.std),
    "var": _summary(pd.Series.var),
    "IQR": _summary(lambda x: x.quantile(0.75) - x.quantile(0.25)),
    "range": _summary(lambda x: [x.min(), x.max()]),
    "quantile": _quantile,
    "c": _combine,
}
_FIRST = "Make the column first, as in "
SPELT_OTHERWISE = {
    "offset": "offset() must be a term of its own, added to the fixed formula.",
    "ave": f"a group's mean cannot be learnt for new groups. {_FIRST}"
    "df.groupby('g')['x'].transform('mean').",
    "rank": f"a rank depends on the other rows. {_FIRST}df['x'].rank().",
    "lag": f"a lag depends on the other rows. {_FIRST}df.groupby('g')['x'].shift().",
    "cumsum": f"a running sum depends on the other rows. {_FIRST}df.groupby('g')['x'].cumsum().",
    "rcs": "for a restricted cubic spline write ns(x, df).",
    **dict.fromkeys(("te", "ti", "t2"), "there are no tensor smooths. Write ns(x, 3) * ns(z, 3)."),
    **dict.fromkeys(("pb", "pspline", "rqss", "qss", "lo"), "for a penalised curve write s(x)."),
    "cbind": "there is one response. Fit each on its own.",
    **dict.fromkeys(("paste", "paste0"), "for combinations of factors write interaction(a, b)."),
    "levels": "for the values that a factor's levels spell write as.numeric(as.character(f)).",
    "droplevels": "levels without rows are always dropped, so write the factor alone.",
    "findInterval": "write cut(x, c(-Inf, breaks, Inf), right=FALSE, labels=FALSE).",
    "format": "for a part of a date write date.dt.year or date.dt.month.",
    "atan2": "write np.arctan2(y, x).",
}
TAKE_LABELS = {
    "C",
    "relevel",
    "as.numeric",
    "as.double",
    "as.integer",
    "I",
    "factor",
    "as.factor",
    "as.character",
    "interaction",
    "ifelse",
    "np.where",
    "c",
    "ordered",
    "as.ordered",
    "as.Date",
    "difftime",
    "min",
    "max",
    "mean",
    "median",
    "range",
    "is.na",
    "complete.cases",
    *NAMED,
    *BOUNDING,
}
CONSTANTS = {
    "TRUE": True,
    "FALSE": False,
    "T": True,
    "F": False,
    "NULL": None,
    "pi": np.pi,
    "Inf": np.inf,
    "NA": np.nan,
    "np.pi": np.pi,
    "np.e": math.e,
    "np.inf": np.inf,
    "float": "float",
    "int": "int",
    "str": "str",
}
# The pandas methods that a formula may call on a column. None reads or writes anything else.
_METHODS = """mean median std var min max quantile abs clip round astype isin between map replace
    str lower upper strip startswith dt year month day hour dayofyear dayofweek days total_seconds
    cat codes values to_numpy isna notna isnull notnull sum contains endswith"""
METHODS = frozenset(_METHODS.split())
