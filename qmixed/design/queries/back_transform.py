"""Undo a rising transform of the response, through which quantiles pass exactly.

Logarithms, powers and rescalings are undone in closed form, and any other function of one column
by search. Either way is taken only if it gives the fitted rows their values back.
"""

from __future__ import annotations

import ast
import math
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from qmixed.arrays import Array
from qmixed.design.data.columns import Labels
from qmixed.design.expressions.bounds import BOUNDING
from qmixed.design.expressions.expression import (
    ROW_BOUND,
    Evaluation,
    Expression,
    position,
    syntax_tree,
)
from qmixed.design.matrices.design import Design
from qmixed.design.matrices.intervals import around_bounds, at_values, inner_values
from qmixed.design.queries.numeric_inverse import NumericInverse
from qmixed.exceptions import ArgumentError, FormulaError, ModelWarning, warn

_LOGS = {"log": math.e, "log10": 10.0, "log2": 2.0}


class Step(NamedTuple):
    """One step of the way back: a "shift", a "factor", a "power", or "exp" to a base."""

    kind: str
    value: float
    is_odd: bool = False  # of a power: whether it undoes an odd one

    def apply(self, x: Array) -> Array:
        if self.kind == "power":
            return self._side(x) * np.abs(x) ** self.value
        if self.kind == "exp":
            with np.errstate(over="ignore"):
                return self.value**x
        return x + self.value if self.kind == "shift" else x * self.value

    def _side(self, x: Array) -> Array:
        """An odd power keeps the sign; any other is never negative."""
        return np.sign(x) if self.is_odd else np.maximum(np.sign(x), 0)

    def slope(self, x: Array) -> Array | float:
        if self.kind == "power":
            return (
                self.value
                * np.abs(self._side(x))
                * np.maximum(np.abs(x), 1e-300) ** (self.value - 1)
            )
        if self.kind == "exp":
            return np.log(self.value) * self.value**x
        return 1.0 if self.kind == "shift" else self.value

    def bend(self, x: Array) -> Array | float:
        """Return the second derivative."""
        if self.kind == "power":
            return self._side(x) * self.slope(x) * (self.value - 1) / np.maximum(np.abs(x), 1e-150)
        return np.log(self.value) * self.slope(x) if self.kind == "exp" else 0.0


@dataclass(frozen=True)
class WayBack:
    steps: tuple[Step | NumericInverse, ...]
    label: str  # of what it gives

    def __call__(self, x: Array) -> Array:
        values = reduce(lambda value, step: step.apply(value), self.steps, x)
        if self.steps and (endless := np.sum(np.asarray(np.isinf(values) & np.isfinite(x)))):
            warn(
                f"{endless} value(s) lie beyond all that the transform of {self.label} can reach, "
                "so they are infinite on its scale. Use a tau nearer 0.5, or a milder transform.",
                ModelWarning,
            )
        return values

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        first = np.ones(np.shape(x))
        second = np.zeros(np.shape(x))
        for step in self.steps:
            slope = step.slope(x)
            second = second * slope + first**2 * step.bend(x)
            first = first * slope
            x = step.apply(x)
        return first, second

    def slope(self, x: Array) -> Array:
        return self.derivatives(x)[0]

    @property
    def log_rate(self) -> float | None:
        """Return k if a difference d of the response is a ratio exp(k·d), else None."""
        steps = [step for step in self.steps if isinstance(step, Step)]
        kinds = [step.kind for step in steps]
        if kinds.count("exp") != 1 or "power" in kinds:
            return None
        first = kinds.index("exp")
        factors = [step.value for step in steps[:first] if step.kind == "factor"]
        return float(np.prod(factors) * np.log(steps[first].value))

    @property
    def is_shifted_log(self) -> bool:
        kinds = [step.kind for step in self.steps]
        return "exp" in kinds and "shift" in kinds[kinds.index("exp") :]


UNCHANGED = WayBack((), "")


def _constant(expression: Expression, node: ast.expr) -> float | None:
    value: Any = (
        node.value
        if isinstance(node, ast.Constant)
        else expression.state.get(position(node), {}).get("value")
    )
    return (
        float(np.asarray(value).item())
        if np.size(value) == 1 and np.asarray(value).dtype.kind in "iuf"
        else None
    )


def _undo_operator(expression: Expression, node: ast.BinOp) -> tuple[list[Step], ast.expr] | None:
    """Undo an operation with one constant side, if it has a rising inverse in closed form."""
    left = _constant(expression, node.left)
    right = _constant(expression, node.right)
    kind = type(node.op)
    if left is not None and kind is ast.Add:
        return [Step("shift", -left)], node.right
    if left is not None and kind is ast.Mult and left > 0:
        return [Step("factor", 1 / left)], node.right
    if right is None:
        return None
    if kind in (ast.Add, ast.Sub):
        return [Step("shift", -right if kind is ast.Add else right)], node.left
    if right > 0 and kind in (ast.Mult, ast.Div):
        return [Step("factor", right if kind is ast.Div else 1 / right)], node.left
    if right > 0 and kind is ast.Pow:
        return [Step("power", 1 / right, is_odd=right % 2 == 1)], node.left
    return None


def _undo_call(expression: Expression, node: ast.Call) -> tuple[list[Step], ast.expr] | None:
    if not node.args:
        return None
    name = expression.builtins.get(getattr(node.func, "id", ""), "").removeprefix("np.")
    others = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
    if name in _LOGS:
        base = _constant(expression, others[0]) if others else _LOGS[name]
        return ([Step("exp", base)], node.args[0]) if base is not None and base > 1 else None
    if name in ("scale", "center", "standardize"):
        state = expression.state[position(node)]["state"]
        return [Step("factor", state["scale"]), Step("shift", state["center"])], node.args[0]
    if name in BOUNDING:  # Its value is that of its first argument.
        return [], node.args[0]
    known = {"I": [], "sqrt": [Step("power", 2)], "log1p": [Step("exp", math.e), Step("shift", -1)]}
    return (known[name], node.args[0]) if name in known else None


def _as_written(expression: Expression, node: ast.expr) -> str:
    names = expression.columns | expression.builtins
    return re.sub(r"\b_\d+\b", lambda match: names.get(match[0], "…"), ast.unparse(node))


def _closed_form(expression: Expression) -> tuple[WayBack, ast.expr] | None:
    """Peel the response down to a column, or to a combination of columns such as ``y/area``."""
    node = syntax_tree(expression.source)
    steps: list[Step] = []
    while not isinstance(node, ast.Name):
        undone = None
        if isinstance(node, ast.Call):
            undone = _undo_call(expression, node)
        elif isinstance(node, ast.BinOp):
            sides = [set(expression.columns_in(side)) for side in (node.left, node.right)]
            if all(sides) and len(sides[0] | sides[1]) > 1:
                break
            undone = _undo_operator(expression, node)
        if undone is None:
            return None
        steps += undone[0]
        node = undone[1]
    return WayBack(tuple(steps), _as_written(expression, node)), node


def outer_logarithm(expression: Expression) -> tuple[float, str] | None:
    """Return k if a difference d of a logged response is a ratio exp(k·d) of its argument.

    The argument's text comes too, unless its ratios are those of the columns, as with ``y/100``.
    """
    closed = _closed_form(expression)
    if closed and closed[0].log_rate is not None and not closed[0].is_shifted_log:
        return closed[0].log_rate, ""
    node = syntax_tree(expression.source)
    undone = _undo_call(expression, node) if isinstance(node, ast.Call) else None
    if undone is None or (rate := WayBack(tuple(undone[0]), "").log_rate) is None:
        return None
    steps, argument = undone
    is_log1p = len(steps) > 1
    return rate, _as_written(expression, argument) + (" + 1" if is_log1p else "")


def _forward(expression: Expression, name: str, values: Array) -> Array:
    """Apply the transform, with NaN outside its domain, where a user's function may raise."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # One more row keeps a single value from being taken for a constant.
            padded = np.append(values, values[:1])
            if expression.bounding_calls:
                return around_bounds(expression, padded)[:-1]
            return np.asarray(expression.evaluate({name: padded}), dtype=float)[:-1]
    except FormulaError:
        if len(values) == 1:
            return np.full(1, np.nan)
    return np.concatenate([_forward(expression, name, half) for half in np.array_split(values, 2)])


def _innermost(design: Design) -> tuple[str, ast.expr] | None:
    """Return the one numeric column that the response reads, or its bounded value, by name."""
    expression = design.response
    for call in expression.bounding_calls:
        is_alone = len(expression.columns_in(call)) == len(expression.columns)
        return (expression.columns_in(call)[0], call) if is_alone else None
    name, *others = set(expression.columns.values())
    column = design.data[name]
    if others or isinstance(column, Labels) or column.dtype.kind not in "iuf":
        return None
    return name, syntax_tree(next(iter(expression.columns)))


def _values_of(design: Design, part: ast.expr) -> Array:
    """Evaluate a part of the response. Text such as "<0.5" counts as its number."""
    values = Evaluation(design.response, design.data, None, design.n_rows).run(part)
    if isinstance(values, Labels):
        return inner_values(design.response, design.data)
    return np.asarray(values, dtype=float)


def _span(design: Design) -> tuple[float, float] | None:
    """Return the mean and deviation of the response's column."""
    innermost = _innermost(design)
    if design.rows_withheld or innermost is None:
        return design.response_span
    column = _values_of(design, innermost[1])
    return float(column.mean()), float(column.std())


def _candidates(design: Design) -> Iterator[tuple[WayBack, ast.expr]]:
    """Yield the possible ways back, each with the part of the response that it should give."""
    expression = design.response
    if closed := _closed_form(expression):
        yield closed
    innermost = _innermost(design)
    span = _span(design)
    if innermost is None or span is None or ROW_BOUND in expression.state:
        return
    for function in expression.functions:  # A stored fit may lack one, which says so itself.
        Evaluation(expression, {}, None, 0).user_function(function)
    name, part = innermost
    if inverse := NumericInverse.around(partial(_forward, expression, name), *span):
        yield WayBack((inverse,), name), part


def _restores(design: Design, back: WayBack, part: ast.expr) -> bool:
    if design.rows_withheld:  # It was judged when the fit was saved.
        return not design.response_falls
    wanted = _values_of(design, part)
    y = design.y
    if calls := design.response.bounding_calls:  # Its y may be a midpoint.
        inner = part if part in calls or not calls[0].args else calls[0].args[0]
        y = at_values(design.response, design.data, _values_of(design, inner))
        is_known = np.isfinite(y) & np.isfinite(wanted)
        y, wanted = y[is_known], wanted[is_known]
    # The ends and some thousands of rows between them show any turn that matters.
    order = np.argsort(wanted)
    rows = order[np.unique(np.linspace(0, len(order) - 1, 5000).astype(int))]
    restored = reduce(lambda value, step: step.apply(value), back.steps, y[rows])
    return bool(np.allclose(restored, wanted[rows], 1e-6, 1e-6 * wanted.std()))


_WAYS: WeakKeyDictionary[Design, tuple[WayBack, ast.expr] | None] = WeakKeyDictionary()


def _checked_way(design: Design) -> tuple[WayBack, ast.expr] | None:
    if design not in _WAYS:
        _WAYS[design] = next((way for way in _candidates(design) if _restores(design, *way)), None)
    return _WAYS[design]


def with_response_judged(design: Design) -> Design:
    """Record what `way_back` needs of the rows, before they are left out of a file."""
    try:
        falls = _checked_way(design) is None
    except FormulaError:  # It needs a function of the user's, and cannot be judged without.
        falls = True
    return replace(design, response_span=_span(design), response_falls=falls)


def way_back(design: Design, wanted: bool = True) -> WayBack:
    if not wanted:
        return UNCHANGED
    label = design.response.label
    way = _checked_way(design)
    if way is None:
        raise ArgumentError(
            f"`back_transform` cannot undo {label}: it does not rise with one column over the "
            "data, so its quantiles are not that column's. Transform the results yourself; a "
            "falling transform turns tau into 1 - tau."
        )
    back, part = way
    columns = design.response.columns_in(part)
    if back.steps and len(columns) > len(set(columns)):
        warn(
            f"`back_transform` takes {label} back to {back.label}, and no further, as that reads "
            "several columns. For a share, make it a column first and transform that.",
            ModelWarning,
        )
    return back


def own_units(design: Design) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """Return the ways from the response to its one column and back. Without one, both are idle."""
    way = _checked_way(design)
    innermost = _innermost(design)
    if way is None or innermost is None or not way[0].steps:
        return np.asarray, np.asarray
    name, _ = innermost
    forward = partial(_forward, design.response, name)
    if design.response.bounding_calls:  # Its first argument may hold a transform too.
        forward = partial(_through_bounds, design.response, name)
    return way[0], forward


def _through_bounds(response: Expression, name: str, values: Array) -> Array:
    (call,) = response.bounding_calls
    padded = np.append(values, values[:1])
    inner = Evaluation(response, {name: padded}, None, len(padded)).run(call.args[0])
    return around_bounds(response, np.asarray(inner, float))[:-1]
