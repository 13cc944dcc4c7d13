"""Comparisons in expressions. As in R, a number equals the text that spells it."""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from qmixed.arrays import Array
from qmixed.design.data.columns import Column, Labels, as_labels, plain
from qmixed.design.data.text_checks import as_numbers
from qmixed.design.expressions.dates import as_time, calculate, is_time
from qmixed.design.expressions.factors import matching, text_of
from qmixed.exceptions import listed

_OPERATORS: dict[type, Callable[..., Array]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


# Is told of values that match no level, and of the levels.
Absent: TypeAlias = Callable[[list[Hashable], list[Hashable]], None]


def _is_column(value: Any) -> bool:
    return isinstance(value, Labels | np.ndarray) and np.ndim(plain(value)) == 1


def _is_text(value: Any) -> bool:
    first = next(iter(value.levels), None) if isinstance(value, Labels) else value
    return isinstance(first, str | bytes)


def _among(column: Any, wanted: list[Any], absent: Absent) -> Array:
    if is_time(column):
        return as_time(column).isin([as_time(value) for value in wanted]).to_numpy()
    if not np.ndim(plain(column)):
        return np.array(matching(column, wanted) in wanted)
    labels = as_labels(column)
    wanted = [matching(value, labels.levels) for value in wanted if value == value]  # not NA
    doubtful = [value for value in wanted if isinstance(value, str) or _is_text(labels)]
    if lost := [value for value in doubtful if value not in labels.levels]:
        absent(lost, labels.levels)
    return labels.positions_in(wanted) >= 0


def compare(kind: type, left: Any, right: Any, name: str, absent: Absent) -> Array:
    """Apply the comparison whose syntax node is ``kind``; ``name`` is that of the left side."""
    if kind in (ast.In, ast.NotIn):
        wanted = list(plain(right)) if np.ndim(plain(right)) else [right]
        return _among(left, wanted, absent) == (kind is ast.In)
    if is_time(left) or is_time(right):
        return calculate(_OPERATORS[kind], left, right, True)
    texts = _is_text(left), _is_text(right)
    if kind not in (ast.Eq, ast.NotEq):
        for side in (left, right):
            if isinstance(side, Labels) and _is_text(side) and not all(texts):
                as_numbers(name, side)
        if any(texts):
            raise ValueError(
                "labels have no order here; list the levels, as in f %in% c('a', 'b')"
                if any(isinstance(side, Labels) and _is_text(side) for side in (left, right))
                else "R would order these as text, where '10' < '9'; leave out the quotes"
            )
    elif _is_column(left) != _is_column(right) and (any(texts) or isinstance(left, Labels)):
        column, value = (left, right) if _is_column(left) else (right, left)
        if np.ndim(value):
            raise ValueError("== takes one value; for several write %in%")
        return _among(column, [value], absent) == (kind is ast.Eq)
    elif any(texts):
        left, right = (
            np.vectorize(text_of, otypes=[object])(plain(side)) for side in (left, right)
        )
    return _OPERATORS[kind](plain(left), plain(right))


def ranks_among(value: Column | Hashable, levels: list[Hashable]) -> Array:
    """Return the places of a column's values, or of one value, in an ordered factor's levels."""
    labels = as_labels(value) if _is_column(value) else Labels(np.zeros(1, int), [value])
    named = replace(labels, levels=[matching(level, levels) for level in labels.levels])
    ranks = named.positions_in(levels)
    if (ranks < 0).any():
        unknown = labels[ranks < 0].in_use().levels
        raise ValueError(f"{listed(unknown)} is not among the ordered levels {listed(levels)}")
    return ranks if _is_column(value) else ranks[0]
