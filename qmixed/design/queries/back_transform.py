"""Undo a rising transform of the response, through which quantiles pass exactly."""

from __future__ import annotations

import ast
import math
import re
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from qmixed.arrays import Array
from qmixed.design.expressions.expression import Expression, position, syntax_tree
from qmixed.exceptions import ArgumentError

_LOGS = {"log": math.e, "log10": 10.0, "log2": 2.0}


class Step(NamedTuple):
    """One step of the way back: a "shift", a "factor", a "power", or "exp" to a base."""

    kind: str
    value: float

    def apply(self, x: Array) -> Array:
        if self.kind == "power":  # A root is never negative.
            return np.maximum(x, 0) ** self.value
        if self.kind == "exp":
            return self.value**x
        return x + self.value if self.kind == "shift" else x * self.value

    def slope(self, x: Array) -> Array | float:
        if self.kind == "power":
            return self.value * np.maximum(x, 1e-300) ** (self.value - 1)
        if self.kind == "exp":
            return np.log(self.value) * self.value**x
        return 1.0 if self.kind == "shift" else self.value

    def bend(self, x: Array) -> Array | float:
        """Return the second derivative."""
        if self.kind == "power":
            return np.where(x > 0, self.slope(x) * (self.value - 1) / np.maximum(x, 1e-150), 0)
        return np.log(self.value) * self.slope(x) if self.kind == "exp" else 0.0


@dataclass(frozen=True)
class WayBack:
    steps: tuple[Step, ...]
    label: str  # of what it gives

    def __call__(self, x: Array) -> Array:
        return reduce(lambda value, step: step.apply(value), self.steps, x)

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
        kinds = [step.kind for step in self.steps]
        if kinds.count("exp") != 1 or "power" in kinds:
            return None
        first = kinds.index("exp")
        factors = [step.value for step in self.steps[:first] if step.kind == "factor"]
        return float(np.prod(factors) * np.log(self.steps[first].value))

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
    left, right = (_constant(expression, side) for side in (node.left, node.right))
    number = right if left is None else left
    kind = type(node.op)
    if number is None:
        return None
    inner = node.left if left is None else node.right
    if kind is ast.Add or (kind is ast.Sub and left is None):
        return [Step("shift", -number if kind is ast.Add else number)], inner
    if number > 0 and (kind is ast.Mult or (kind in (ast.Div, ast.Pow) and left is None)):
        return [
            Step(
                "power" if kind is ast.Pow else "factor", number if kind is ast.Div else 1 / number
            )
        ], inner
    raise ValueError("does not rise")


def _undo_call(expression: Expression, node: ast.Call) -> tuple[list[Step], ast.expr]:
    name = expression.builtins.get(getattr(node.func, "id", ""), "").removeprefix("np.")
    others = [
        _constant(expression, argument)
        for argument in [*node.args[1:], *(k.value for k in node.keywords)]
    ]
    if name in _LOGS and (base := next(iter(others), _LOGS[name])) is not None and base > 1:
        return [Step("exp", base)], node.args[0]
    if name in ("scale", "center", "standardize"):
        state = expression.state[position(node)]["state"]
        return [Step("factor", state["scale"]), Step("shift", state["center"])], node.args[0]
    known = {"I": [], "sqrt": [Step("power", 2)], "log1p": [Step("exp", math.e), Step("shift", -1)]}
    if name not in known:
        raise ValueError("is not known")
    return known[name], node.args[0]


def way_back(expression: Expression, wanted: bool = True) -> WayBack:
    """Peel the response down to a column, or to a combination of columns such as ``y/area``."""
    if not wanted:
        return UNCHANGED
    node = syntax_tree(expression.source)
    steps = list[Step]()
    try:
        while not isinstance(node, ast.Name):
            if not isinstance(node, ast.Call | ast.BinOp):
                raise ValueError("is not known")
            undone = (
                _undo_call(expression, node)
                if isinstance(node, ast.Call)
                else _undo_operator(expression, node)
            )
            if undone is None:
                break
            steps = steps + undone[0]
            node = undone[1]
    except ValueError as error:
        raise ArgumentError(
            f"`back_transform` cannot undo {expression.label}: a part of it {error}. It undoes "
            "log, log10, log2, log1p, sqrt, powers, shifts and positive rescalings. Transform the "
            "results yourself; a falling transform turns tau into 1 - tau."
        ) from None
    names = expression.columns | expression.builtins
    return WayBack(
        tuple(steps),
        re.sub(r"\b_\d+\b", lambda undone: names.get(undone[0], "…"), ast.unparse(node)),
    )
