"""The functions that a formula knows without being told."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic import transforms
from scipy import special

from qmixed.arrays import Array
from qmixed.design.columns import Column, Labels, as_labels, as_series
from qmixed.design.contrasts import NAMED
from qmixed.design.smooths import smooth
from qmixed.design.splines import State, bs, check_width, ns
from qmixed.design.text_checks import as_numbers, parses
from qmixed.exceptions import DataWarning, listed, suggest, warn


def plain(value: Any) -> Any:
    """Return labels as an array of their values, and anything else as it is."""
    return value.values() if isinstance(value, Labels) else value


def _factor(x: Column, levels: Any = None, labels: Any = None, ordered: bool = False) -> Labels:
    found = as_labels(x)
    if levels is None:
        if labels is not None:
            raise ValueError("`labels` needs `levels`, so that new data are labelled alike")
        return replace(found, declared=True)
    codes = found.positions_in(list(levels))
    if (codes < 0).any():
        raise ValueError(f"`levels` leaves out {listed(found[codes < 0].in_use().levels)}")
    return Labels(codes, list(levels if labels is None else labels), declared=True)


def _coded(
    state: State, x: Column, contrasts: Any = None, levels: Any = None, contrast: Any = None
) -> Labels:
    return replace(_factor(x, levels), contrast=contrast if contrasts is None else contrasts)


def _relevel(state: State, x: Column, ref: Any = None) -> Labels:
    found = _factor(x)
    if ref is None:
        return found
    if ref not in found.levels:
        spelt = [
            level
            for level in found.levels
            if parses(ref) and parses(level) and float(level) == float(ref)
        ]
        if not spelt and not isinstance(ref, int):
            raise ValueError(
                f"{ref!r} is not among {listed(found.levels)}.{suggest(ref, found.levels)}"
            )
        ref = spelt[0] if spelt else found.levels[ref - 1]
    return _factor(found, [ref, *(level for level in found.levels if level != ref)])


def _as_numeric(state: State, x: Column) -> Array:
    """As in R: text is parsed, a factor gives its level numbers, and a date its days since 1970."""
    if not isinstance(x, Labels) and x.dtype.kind not in "Mm":
        return x.astype(float)
    series = as_series(x)
    if series.dtype.kind == "m":
        return (series / pd.Timedelta(days=1)).to_numpy()
    if series.dtype.kind == "M" or hasattr(series.iloc[0], "toordinal"):
        elapsed = pd.to_datetime(series, utc=True) - pd.Timestamp(0, tz="UTC")
        return (elapsed / pd.Timedelta(days=1)).to_numpy()
    assert isinstance(x, Labels)
    if not state:
        numbers = [parses(level) for level in x.levels]
        state["levels"] = x.levels if x.declared or not any(numbers) else None
        if x.declared and all(numbers):
            warn(
                f"as.numeric() of a factor gives level numbers 1, 2, ..., as in R, and not the "
                f"values {listed(x.levels)}. For those, convert the column with .astype(float).",
                DataWarning,
            )
    if state["levels"] is not None:
        return _factor(x, state["levels"]).codes + 1.0
    x = x.in_use()
    return x.values().astype(float) if all(map(parses, x.levels)) else as_numbers("its argument", x)


def _scale(state: State, x: Array, center: Any = True, scale: Any = True, ddof: int = 1) -> Array:
    if not state:
        state["center"] = float(x.mean() * center if isinstance(center, bool) else center)
        spread = np.sqrt(np.sum((x - state["center"]) ** 2) / (len(x) - ddof))
        state["scale"] = float((spread if scale else 1) if isinstance(scale, bool) else scale)
    return (x - state["center"]) / state["scale"]


def _standardize(
    state: State, x: Array, center: bool = True, rescale: bool = True, ddof: int = 0
) -> Array:
    return _scale(state, x, center, rescale, ddof)


def _poly(state: State, x: Array, degree: int = 1, raw: bool = False) -> Any:
    if not state:
        check_width(x, degree)
        if degree >= len(np.unique(x)):
            raise ValueError(f"its degree must be below the {len(np.unique(x))} distinct values")
        state.update(degree=int(degree), raw=bool(raw), fitted={})
    columns = np.asarray(transforms.poly(x, state["degree"], state["raw"], _state=state["fitted"]))
    return columns.reshape(len(x), -1)


def _formulaic(transform: Any, state: State, x: Array, *arguments: Any, **options: Any) -> Array:
    if not state:
        state.update(arguments=list(arguments), options=options, fitted={})
    columns = transform(x, *state["arguments"], **state["options"], _state=state["fitted"])
    return np.column_stack(list(columns.values()))


def _cut(
    state: State, x: Array, breaks: Any = None, labels: Any = None, right: bool = True,
    include_lowest: bool = False,
) -> Labels:  # fmt: skip
    if not state:
        cuts, edges = pd.cut(x, breaks, right, labels, retbins=True, include_lowest=include_lowest)
        names = [str(level) for level in cuts.categories]
        state.update(edges=np.asarray(edges), names=names, right=right, lowest=include_lowest)
    cuts = pd.cut(x, state["edges"], state["right"], include_lowest=state["lowest"])
    if (cuts.codes < 0).any():
        raise ValueError(f"{listed(np.unique(x[cuts.codes < 0]))} lie outside the breaks")
    return Labels(cuts.codes.astype(np.int64), state["names"], declared=True)


def _interaction(*columns: Column) -> Labels:
    texts = [as_labels(column).values().astype(str) for column in columns]
    return _factor(reduce(lambda left, right: left + "." + right, texts).astype(object))


def _ifelse(test: Any, yes: Any, no: Any) -> Array:
    return np.where(test, plain(yes), plain(no))


def _log(x: Any, base: float = np.e) -> Any:
    return np.log(x) / np.log(base)


def _combine(*values: Any) -> list[Any]:
    return [item for value in values for item in (list(value) if np.ndim(value) else [value])]


def _quantile(x: Array, probs: Any) -> Any:
    return np.quantile(x, probs).tolist()


def _extreme(pairwise: Any, *values: Any) -> Any:
    return pairwise.reduce(np.concatenate([np.ravel(value) for value in values]))


# These remember what they learnt from the training rows; later calls pass the first argument only.
STATEFUL: dict[str, Callable[..., Any]] = {
    "C": _coded,
    "relevel": _relevel,
    "as.numeric": _as_numeric,
    "as.double": _as_numeric,
    "as.integer": lambda state, x: np.trunc(_as_numeric(state, x)),
    "scale": _scale,
    "center": partial(_scale, scale=False),
    "standardize": _standardize,
    "poly": _poly,
    "bs": bs,
    "ns": ns,
    "s": smooth,
    "cr": partial(_formulaic, transforms.natural_cubic_spline),
    "cc": partial(_formulaic, transforms.cyclic_cubic_spline),
    "cut": _cut,
}
_ELEMENTWISE = "abs sqrt exp expm1 log1p log2 log10 sin cos tan tanh floor sign round"
_NUMPY = "where clip round mean median std min max quantile percentile linspace arange array isin"
STATELESS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _ELEMENTWISE.split()},
    **{f"np.{name}": getattr(np, name) for name in _NUMPY.split()},
    **{f"np.{name}": ufunc for name, ufunc in vars(np).items() if isinstance(ufunc, np.ufunc)},
    **NAMED,
    "I": lambda x: x,
    "factor": _factor,
    "as.factor": _factor,
    "as.character": _factor,
    "as.logical": lambda x: x != 0,
    "interaction": _interaction,
    "ifelse": _ifelse,
    "np.where": _ifelse,
    "log": _log,
    "asin": np.arcsin,
    "asinh": np.arcsinh,
    "ceiling": np.ceil,
    "qlogis": special.logit,
    "plogis": special.expit,
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "min": partial(_extreme, np.minimum),
    "max": partial(_extreme, np.maximum),
    "mean": np.mean,
    "median": np.median,
    "sd": partial(np.std, ddof=1),
    "quantile": _quantile,
    "c": _combine,
}
TAKE_LABELS = {
    "C", "relevel", "as.numeric", "as.double", "as.integer", "I", "factor", "as.factor",
    "as.character", "interaction", "ifelse", "np.where", "c", *NAMED,
}  # fmt: skip
CONSTANTS = {
    "TRUE": True, "FALSE": False, "T": True, "F": False, "NULL": None, "pi": np.pi, "Inf": np.inf,
    "np.pi": np.pi, "np.e": np.e, "np.inf": np.inf, "float": "float", "int": "int", "str": "str",
}  # fmt: skip
# The pandas methods that a formula may call on a column. None reads or writes anything else.
_METHODS = """mean median std var min max quantile abs clip round astype isin between map replace
    str lower upper strip startswith dt year month day hour dayofyear dayofweek days total_seconds
    cat codes values to_numpy"""
METHODS = frozenset(_METHODS.split())
