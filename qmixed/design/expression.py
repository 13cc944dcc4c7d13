"""Evaluate one variable of a formula, such as ``log(dose + 1)``.

The syntax tree is walked here and never passed to ``eval``. So an expression can only reach the
functions of ``functions.py`` and those that the user supplied, also when it comes from a file.
"""

from __future__ import annotations

import ast
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import pandas as pd

from qmixed.design.columns import Column, Labels, as_column, as_series
from qmixed.design.functions import METHODS, STATEFUL, STATELESS, TAKE_LABELS, plain
from qmixed.design.text_checks import as_numbers
from qmixed.exceptions import FormulaError, ModelWarning, QmixedError, listed, suggest, warn

_ARITHMETIC: dict[type, Any] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.Pow: np.power, ast.Mod: np.mod, ast.FloorDiv: np.floor_divide,
}  # fmt: skip
_COMPARISONS: dict[type, Any] = {
    ast.Eq: np.equal, ast.NotEq: np.not_equal, ast.Lt: np.less, ast.LtE: np.less_equal,
    ast.Gt: np.greater, ast.GtE: np.greater_equal,
}  # fmt: skip
_FREEZABLE = (bool, int, float, str, list, tuple, dict, np.generic, np.ndarray, pd.Timestamp)


@dataclass(frozen=True)
class UserFunction:
    """A function from the caller's scope. Files hold only its name."""

    name: str
    call: Callable[..., Any] | None

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            pickle.dumps(self.call)
        except (pickle.PicklingError, AttributeError, TypeError):
            return UserFunction, (self.name, None)
        return UserFunction, (self.name, self.call)


@dataclass(frozen=True, eq=False)
class Expression:
    """Python source over placeholders, with what each stands for and what training fixed."""

    label: str
    source: str
    columns: dict[str, str]  # placeholder -> column
    builtins: dict[str, str] = field(default_factory=dict)  # placeholder -> known function
    functions: dict[str, UserFunction] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)  # by position in the source

    @property
    def smooth(self) -> dict[str, Any] | None:
        """Return what ``s()`` learnt, if this is a call of it."""
        tree = syntax_tree(self.source)
        if self.builtins.get(getattr(getattr(tree, "func", None), "id", "")) != "s":
            return None
        return self.state.get(position(tree), {}).get("state", {})

    def train(self, data: Mapping[str, Column], constants: Mapping[str, Any]) -> Column:
        """Evaluate on the rows of the fit, and remember every quantity that is not per row."""
        return _Evaluation(self, data, constants).run()

    def evaluate(self, data: Mapping[str, Column]) -> Column:
        return _Evaluation(self, data, None).run()


@lru_cache(maxsize=1024)
def syntax_tree(source: str) -> ast.expr:
    return ast.parse(source, mode="eval").body


def position(node: ast.expr) -> str:
    return f"{node.col_offset}:{node.end_col_offset}"


class _Evaluation:
    def __init__(
        self,
        expression: Expression,
        data: Mapping[str, Column],
        constants: Mapping[str, Any] | None,
    ) -> None:
        self.expression, self.data, self.constants = expression, data, constants
        self.training, self.state = constants is not None, expression.state
        self.rows = len(data[next(iter(expression.columns.values()))])

    def run(self) -> Column:
        expression = self.expression
        if expression.source in expression.columns:
            return self.data[expression.columns[expression.source]]
        try:
            with np.errstate(all="ignore"):
                value = self.visit(syntax_tree(expression.source))
        except QmixedError:
            raise
        except Exception as error:
            raise FormulaError(f"{expression.label} cannot be evaluated: {error}") from error
        if not self.per_row(value):
            raise FormulaError(
                f"{expression.label} must give one value for each row, and does not."
            )
        return value

    def per_row(self, value: Any) -> bool:
        if isinstance(value, np.ndarray):
            return value.ndim in (1, 2) and len(value) == self.rows
        return isinstance(value, Labels)

    def visit(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Constant):
            return node.value
        key = position(node)
        if not self.training and "value" in self.state.get(key, ()):
            return self.state[key]["value"]
        rule = getattr(self, f"on_{type(node).__name__}", None)
        if rule is None:
            raise ValueError("a formula cannot hold this syntax; put it in a function of your own")
        value = rule(node, key)
        if isinstance(value, pd.DataFrame):
            value = value.to_numpy(dtype=float)
        elif isinstance(value, pd.Series | pd.Index | pd.Categorical | np.ndarray):
            if value.shape == (self.rows,):
                value = as_column(value)
            elif not isinstance(value, np.ndarray):
                value = np.asarray(value)
        if self.training and isinstance(value, _FREEZABLE) and not self.per_row(value):
            self.state[key] = {"value": value}
        return value

    def describe(self, node: ast.expr) -> str:
        return self.expression.columns.get(getattr(node, "id", ""), self.expression.label)

    def numbers(self, node: ast.expr) -> Any:
        """Evaluate a node; a column comes back as floats, which neither wrap nor overflow."""
        value = self.visit(node)
        if self.per_row(value):
            return as_numbers(self.describe(node), value)
        return float(value) if isinstance(value, np.bool_) else value

    def on_Name(self, node: ast.Name, key: str) -> Any:
        if node.id in self.expression.columns:
            return self.data[self.expression.columns[node.id]]
        if node.id in self.expression.builtins:
            return STATELESS[self.expression.builtins[node.id]]
        if node.id in self.expression.functions:
            return self.user_function(node.id)
        return (self.constants or {})[node.id]

    def on_List(self, node: ast.List, key: str) -> list[Any]:
        return [self.visit(item) for item in node.elts]

    on_Tuple = on_List

    def on_Dict(self, node: ast.Dict, key: str) -> dict[Any, Any]:
        pairs = zip(node.keys, node.values, strict=True)
        return {self.visit(name): self.visit(value) for name, value in pairs if name}

    def on_BinOp(self, node: ast.BinOp, key: str) -> Any:
        if type(node.op) not in _ARITHMETIC:
            raise ValueError("it has an operator that formulas do not know")
        sides = (np.asarray(self.numbers(side), dtype=float) for side in (node.left, node.right))
        return _ARITHMETIC[type(node.op)](*sides)

    def on_UnaryOp(self, node: ast.UnaryOp, key: str) -> Any:
        if isinstance(node.op, ast.Not | ast.Invert):
            return np.logical_not(self.numbers(node.operand))
        value = self.numbers(node.operand)
        return -value if isinstance(node.op, ast.USub) else value

    def on_BoolOp(self, node: ast.BoolOp, key: str) -> Any:
        combine: Any = np.logical_and if isinstance(node.op, ast.And) else np.logical_or
        return reduce(combine, map(self.numbers, node.values))

    def on_Compare(self, node: ast.Compare, key: str) -> Any:
        sides = [node.left, *node.comparators]
        tests = map(self.compare, sides, node.ops, sides[1:])
        return reduce(np.logical_and, tests)

    def compare(self, left_node: ast.expr, operator: ast.cmpop, right_node: ast.expr) -> Any:
        left, right = self.visit(left_node), self.visit(right_node)
        if isinstance(operator, ast.In | ast.NotIn):
            wanted = list(right) if np.ndim(right) else [right]
            self.check_levels(left_node, left, wanted)
            return as_series(left).isin(wanted).to_numpy() == isinstance(operator, ast.In)
        if not self.per_row(right):
            self.check_levels(left_node, left, [right], isinstance(operator, ast.Eq | ast.NotEq))
            if self.per_row(left) and np.ndim(plain(left)) == 1 and isinstance(right, str):
                return _COMPARISONS[type(operator)](as_series(left), right)
        return _COMPARISONS[type(operator)](plain(left), plain(right))

    def check_levels(
        self, node: ast.expr, column: Any, wanted: list[Any], equal: bool = True
    ) -> None:
        """Catch a comparison that can never hold, such as one with a misspelt level."""
        if not isinstance(column, Labels):
            return
        if not isinstance(wanted[0], str) and any(isinstance(x, str) for x in column.levels):
            as_numbers(self.describe(node), column)
        if not equal and isinstance(column.levels[0], str):
            raise ValueError("labels have no order here; list the levels, as in f %in% c('a', 'b')")
        absent = [level for level in wanted if level not in column.levels]
        if self.training and absent and isinstance(column.levels[0], str):
            warn(
                f"In {self.expression.label}, {listed(absent)} never occurs in "
                f"{self.describe(node)!r}.{suggest(absent[0], column.levels)}",
                ModelWarning,
            )

    def on_Subscript(self, node: ast.Subscript, key: str) -> Any:
        index = self.visit(node.slice)
        return self.visit(node.value)[tuple(index) if isinstance(node.slice, ast.Tuple) else index]

    def on_Slice(self, node: ast.Slice, key: str) -> slice:
        return slice(*(part and self.visit(part) for part in (node.lower, node.upper, node.step)))

    def on_Attribute(self, node: ast.Attribute, key: str) -> Any:
        if node.attr not in METHODS:
            raise ValueError(
                f"formulas do not know .{node.attr}; call it in a function of your own"
            )
        owner = self.visit(node.value)
        return getattr(as_series(owner) if self.per_row(owner) else owner, node.attr)

    def on_Call(self, node: ast.Call, key: str) -> Any:
        placeholder = getattr(node.func, "id", "")
        name = self.expression.builtins.get(placeholder)
        read = self.numbers if name and name not in TAKE_LABELS else self.visit
        if name in STATEFUL and not self.training:
            by = {str(own.arg): self.visit(own.value) for own in node.keywords if own.arg == "by"}
            return STATEFUL[name](self.state[key]["state"], read(node.args[0]), **by)
        arguments = [read(argument) for argument in node.args]
        options = {str(option.arg): self.visit(option.value) for option in node.keywords}
        if name in STATEFUL:
            self.state[key] = {"state": {}}
            return STATEFUL[name](self.state[key]["state"], *arguments, **options)
        if placeholder in self.expression.functions:
            return self.call_user_function(placeholder, key, arguments, options)
        if name is None and not isinstance(node.func, ast.Attribute):
            raise ValueError("it calls something that is not a function")
        return self.visit(node.func)(*arguments, **options)

    def user_function(self, placeholder: str) -> Callable[..., Any]:
        function = self.expression.functions[placeholder]
        if function.call is None:
            raise FormulaError(
                f"{self.expression.label} calls your function {function.name!r}, which a stored "
                f"fit does not hold. Use qmixed.load(path, functions={{{function.name!r}: ...}})."
            )
        return function.call

    def call_user_function(
        self, placeholder: str, key: str, arguments: list[Any], options: dict[str, Any]
    ) -> Any:
        function, state = self.user_function(placeholder), self.state.setdefault(key, {})

        def call(rows: slice, **extra: Any) -> Any:
            def give(value: Any) -> Any:
                if not self.per_row(value):
                    return value
                return as_series(value[rows]) if np.ndim(plain(value)) == 1 else value[rows]

            named = {name: give(value) for name, value in options.items()}
            return function(*map(give, arguments), **named, **extra)

        if getattr(function, "__is_stateful_transform__", False):
            return np.asarray(call(slice(None), _state=state.setdefault("state", {})))
        value = call(slice(None))
        if isinstance(value, list) and len(value) == self.rows:
            value = pd.Series(value)
        if self.training and np.ndim(value):
            state["uses_other_rows"] = _depends_on_other_rows(call, np.asarray(value))
        elif state.get("uses_other_rows"):
            warn(
                f"In {self.expression.label}, your function's value for a row depends on the other "
                "rows, so it may treat new data unlike the fitted data. Use scale(), center() or "
                "fixed constants.",
                ModelWarning,
            )
        return value


def _depends_on_other_rows(call: Callable[[slice], Any], whole: Any) -> bool:
    rows = slice(1, len(whole) // 3 + 2)
    try:
        part = np.asarray(call(rows))
        same = (
            np.allclose(part, whole[rows])
            if part.dtype.kind == "f"
            else (part == whole[rows]).all()
        )
    except Exception:
        return True
    return not same
