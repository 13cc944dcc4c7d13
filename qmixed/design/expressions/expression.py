"""Evaluate one variable of a formula, such as ``log(dose + 1)``.

The syntax tree is walked here and never passed to ``eval``. So an expression can only reach the
functions of ``functions.py`` and those that the user supplied, also when it comes from a file.
"""

from __future__ import annotations

import ast
import datetime
import hashlib
import operator
import pickle
import re
import warnings
from collections.abc import Hashable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import lru_cache, reduce
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd

from qmixed.arrays import Array
from qmixed.design.data.columns import Column, Labels, as_column, as_series, meaning, plain
from qmixed.design.data.text_checks import as_numbers
from qmixed.design.expressions.bounds import BOUNDING, Interval
from qmixed.design.expressions.dates import as_time, calculate, is_time
from qmixed.design.expressions.factors import factor
from qmixed.design.expressions.functions import METHODS, STATEFUL, STATELESS, TAKE_LABELS
from qmixed.design.expressions.relations import compare, ranks_among
from qmixed.exceptions import FormulaError, ModelWarning, QmixedError, listed, suggest, warn

_ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.FloorDiv: np.floor_divide,
}


_TIME_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
PLAIN_DATA = (
    bool,
    int,
    float,
    str,
    list,
    tuple,
    dict,
    np.generic,
    np.ndarray,
    datetime.date,
    datetime.timedelta,
    type(None),
)
ROW_BOUND = "depends on the other rows"  # a key of the state: a digest of the fitted columns


@dataclass(frozen=True)
class UserFunction:
    """A function or another object from the caller's scope. Files hold only its name."""

    name: str
    call: Any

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

    @property
    def bounding_calls(self) -> list[ast.Call]:
        """Return its calls of ``Surv``, ``censored`` and ``rounded``."""
        if BOUNDING.keys().isdisjoint(self.builtins.values()):
            return []
        calls = (node for node in ast.walk(syntax_tree(self.source)) if isinstance(node, ast.Call))
        return [
            call for call in calls if self.builtins.get(getattr(call.func, "id", "")) in BOUNDING
        ]

    def columns_in(self, node: ast.AST) -> list[str]:
        names = [getattr(part, "id", "") for part in ast.walk(node)]
        return [self.columns[name] for name in names if name in self.columns]

    def with_smooth(self, state: dict[str, Any]) -> Expression:
        """Return this call of ``s()`` with another basis of the same width."""
        place = position(syntax_tree(self.source))
        return replace(self, state=self.state | {place: self.state[place] | {"state": state}})

    def train(self, data: Mapping[str, Column], constants: Mapping[str, Any]) -> Column:
        """Evaluate on the rows of the fit, and remember every quantity that is not per row."""
        value = self._run(data, constants)
        if (self.functions or re.search(r"\.[a-z]|\w\[", self.source)) and not self._is_row_by_row(
            data, value
        ):
            self.state[ROW_BOUND] = self._digest(data)
        return value

    def _run(self, data: Mapping[str, Column], constants: Mapping[str, Any] | None) -> Column:
        if self.source in self.columns:
            return data[self.columns[self.source]]
        rows = len(data[next(iter(self.columns.values()))])
        evaluation = Evaluation(self, data, constants, rows)
        if not evaluation.per_row(value := evaluation.run(syntax_tree(self.source))):
            raise FormulaError(f"{self.label} must give one value for each row, and does not.")
        return value

    def _digest(self, data: Mapping[str, Column]) -> str:
        hashes = (
            pd.util.hash_array(np.asarray(plain(data[name]))) for name in self.columns.values()
        )
        return hashlib.sha256(b"".join(hashed.tobytes() for hashed in hashes)).hexdigest()

    def _is_row_by_row(self, data: Mapping[str, Column], whole: Column) -> bool:
        """Try some rows alone, since code that is not ours may have looked at the others."""
        n = len(whole)
        expected = plain(whole)
        for rows in (
            np.arange(min(n // 3 + 1, 500))[::-1],
            *np.linspace([0], [n - 1], 3, dtype=int),
        ):
            some = {name: data[name][rows] for name in self.columns.values()}
            some = {
                name: column.in_use() if isinstance(column, Labels) else column
                for name, column in some.items()
            }
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    alone = plain(self.evaluate(some))
            except QmixedError:
                if len(rows) > 1:
                    return False
                continue  # One row alone then gets that error, and no wrong value.
            close = alone.dtype.kind == "f" and np.allclose(
                alone, expected[rows], 1e-7, 1e-9 * np.abs(alone).max(), True
            )
            if not close and not np.array_equal(alone, expected[rows]):
                return False
        return True

    def evaluate(self, data: Mapping[str, Column]) -> Column:
        if ROW_BOUND in self.state and self.state[ROW_BOUND] != self._digest(data):
            raise FormulaError(
                f"In {self.label}, a row's value {ROW_BOUND}, so new rows cannot be treated as the "
                "fitted ones were. Use scale(), center(), mean() or fixed constants, which are "
                "remembered, or make the column first."
            )
        return self._run(data, None)


@lru_cache(maxsize=1024)
def syntax_tree(source: str) -> ast.expr:
    return ast.parse(source, mode="eval").body


def position(node: ast.expr) -> str:
    return f"{node.col_offset}:{node.end_col_offset}"


class Evaluation:
    """One walk of a tree, on rows that have no missing values. With ``constants`` it trains."""

    def __init__(
        self,
        expression: Expression,
        data: Mapping[str, Column],
        constants: Mapping[str, Any] | None,
        rows: int,
    ) -> None:
        self.expression = expression
        self.data = data
        self.constants = constants
        self.rows = rows
        self.training = constants is not None
        self.state = expression.state

    def run(self, node: ast.expr) -> Any:
        try:
            with np.errstate(all="ignore"):
                return self.visit(node)
        except (QmixedError, Warning):  # The latter, where the user has made warnings errors.
            raise
        except Exception as error:
            raise FormulaError(f"{self.expression.label} cannot be evaluated: {error}") from error

    def per_row(self, value: Any) -> bool:
        if isinstance(value, np.ndarray):
            return value.ndim in (1, 2) and len(value) == self.rows
        return isinstance(value, Labels)

    def holds_rows(self, value: Any) -> bool:
        return isinstance(value, list) and any(map(self.per_row, value))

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
        if (
            self.training
            and isinstance(value, PLAIN_DATA)
            and not self.per_row(value)
            and not self.holds_rows(value)
        ):
            for part in ast.walk(node):  # Only the result is needed, not a dict that it came from.
                if isinstance(part, ast.expr):
                    self.state.pop(position(part), None)
            self.state[key] = {"value": value}
        return value

    def describe(self, node: ast.expr) -> str:
        return self.expression.columns.get(getattr(node, "id", ""), self.expression.label)

    def numbers(self, node: ast.expr) -> Any:
        """Evaluate a node; a column comes back as floats, which neither wrap nor overflow."""
        return self.as_numbers(node, self.visit(node))

    def as_numbers(self, node: ast.expr, value: Any) -> Any:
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

    def on_BinOp(self, node: ast.BinOp, key: str) -> Array:
        if type(node.op) not in _ARITHMETIC:
            raise ValueError("it has an operator that formulas do not know")
        sides = [(side, self.visit(side)) for side in (node.left, node.right)]
        if any(is_time(value) for _, value in sides) and type(node.op) in _TIME_ARITHMETIC:
            shifts = isinstance(node.op, ast.Add | ast.Sub)
            return calculate(_TIME_ARITHMETIC[type(node.op)], sides[0][1], sides[1][1], shifts)
        left, right = (np.asarray(self.as_numbers(*side), dtype=float) for side in sides)
        return _ARITHMETIC[type(node.op)](left, right)

    def on_UnaryOp(self, node: ast.UnaryOp, key: str) -> Any:
        if isinstance(node.op, ast.Not | ast.Invert):
            return np.logical_not(self.numbers(node.operand))
        value = self.numbers(node.operand)
        if isinstance(node.op, ast.UAdd):
            return value
        return -np.asarray(value) if isinstance(value, list) else -value

    def on_BoolOp(self, node: ast.BoolOp, key: str) -> Array:
        combine: np.ufunc = np.logical_and if isinstance(node.op, ast.And) else np.logical_or
        return reduce(combine, map(self.numbers, node.values))

    def on_Compare(self, node: ast.Compare, key: str) -> Array:
        sides = [node.left, *node.comparators]
        tests = map(self.compare, sides, node.ops, sides[1:])
        return reduce(np.logical_and, tests)

    def compare(self, left: ast.expr, kind: ast.cmpop, right: ast.expr) -> Any:
        name = self.describe(left)

        def absent(values: list[Hashable], levels: list[Hashable]) -> None:
            if self.training:
                warn(
                    f"In {self.expression.label}, {listed(values)} never occurs in "
                    f"{name!r}.{suggest(values[0], levels)}",
                    ModelWarning,
                )

        sides = [self.visit(left), self.visit(right)]
        if isinstance(kind, ast.Lt | ast.LtE | ast.Gt | ast.GtE):
            sides = self.ranked(f"order {position(left)}", sides)
        outcome = compare(type(kind), sides[0], sides[1], name, absent)
        return np.asarray(outcome)[()]

    def ranked(self, key: str, sides: list[Any]) -> list[Any]:
        """Put ranks in place of an ordered factor's levels. New rows take the fit's order."""
        for side in sides:
            if self.training and isinstance(side, Labels) and side.ordered:
                self.state[key] = {"levels": side.levels}
        if key not in self.state:
            return sides
        return [ranks_among(side, self.state[key]["levels"]) for side in sides]

    def on_Subscript(self, node: ast.Subscript, key: str) -> Any:
        index = self.visit(node.slice)
        owner = self.visit(node.value)
        is_r = (
            self.per_row(owner)
            or getattr(getattr(node.value, "func", None), "id", "") in self.expression.builtins
        )
        if is_r and isinstance(index, int | float) and index != 0:
            raise ValueError(
                f"R and Python mean different elements by [{index:g}]; write the value itself, or "
                "min(x), max(x) or quantile(x, p)"
            )
        return owner[tuple(index) if isinstance(node.slice, ast.Tuple) else index]

    def on_Slice(self, node: ast.Slice, key: str) -> slice:
        return slice(*(part and self.visit(part) for part in (node.lower, node.upper, node.step)))

    def on_Attribute(self, node: ast.Attribute, key: str) -> Any:
        if node.attr not in METHODS:
            raise ValueError(
                f"formulas do not know .{node.attr}; call it in a function of your own"
            )
        owner = self.visit(node.value)
        if node.attr == "cat" and isinstance(owner, Labels):  # The fit's codes, not new data's.
            owner = factor(
                {}, owner, self.state.setdefault(key, {}).setdefault("levels", owner.levels)
            )
        if is_time(owner):
            return getattr(as_time(owner), node.attr)
        if node.attr == "str" and isinstance(owner, Labels):
            owner = replace(owner, levels=list(map(meaning, owner.levels)))
        return getattr(as_series(owner) if self.per_row(owner) else owner, node.attr)

    def on_Call(self, node: ast.Call, key: str) -> Any:
        placeholder = getattr(node.func, "id", "")
        name = self.expression.builtins.get(placeholder)
        read = self.numbers if name and name not in TAKE_LABELS else self.visit
        named = {str(option.arg): option.value for option in node.keywords}
        if name in STATEFUL.keys() - BOUNDING and not self.training and key in self.state:
            by = {"by": self.visit(named["by"])} if "by" in named else {}
            learnt = self.state[key]["state"]
            variables = node.args[: learnt.get("variables", 1)] or [named["x"]]
            return STATEFUL[name](learnt, *map(read, variables), **by)
        arguments = [read(argument) for argument in node.args]
        options = {
            keyword: (read if keyword == "x" else self.visit)(value)
            for keyword, value in named.items()
        }
        if placeholder in self.expression.functions:
            return self.call_user_function(placeholder, key, arguments, options)
        if name is None:
            return self.call_method(node, arguments, options)
        if name in STATEFUL:
            learnt = {} if self.training else self.state.get(key, {}).get("state", {})
            arguments.insert(0, state := dict[str, Any](learnt))
            self.state.update({key: {"state": state}} if self.training else {})
        value = self.call_builtin(name, arguments, options)
        return self.one_number(value) if name in BOUNDING else value

    def one_number(self, interval: Interval) -> Array:
        """Return what the rest of the expression sees of a value that is known by its bounds."""
        return interval.value

    def call_builtin(self, name: str, arguments: list[Any], options: dict[str, Any]) -> Any:
        function = STATEFUL.get(name) or STATELESS[name]
        if isinstance(function, np.ufunc) and (len(arguments) > function.nin or "out" in options):
            # NumPy would write its result into the next one.
            raise ValueError(f"{name}() takes only {function.nin} argument(s) here")
        try:
            return function(*arguments, **options)
        except TypeError as error:
            if "argument" not in str(error) or isinstance(function, np.ufunc):
                raise
            known = [
                keyword.replace("_", ".")
                for keyword in signature(function).parameters
                if keyword != "state"
            ]
            raise ValueError(f"{name}() takes the arguments {listed(known, 12)}") from error

    def call_method(self, node: ast.Call, arguments: list[Any], options: dict[str, Any]) -> Any:
        if not isinstance(node.func, ast.Attribute):
            raise ValueError("it calls something that is not a function")
        method = self.visit(node.func)
        if node.func.attr == "isin" and self.per_row(owner := self.visit(node.func.value)):
            return compare(ast.In, owner, list(*arguments, *options.values()), "", lambda *_: None)
        if node.func.attr == "map" and self.training and isinstance(arguments[0], Mapping):
            used = set(method.__self__)  # A file keeps only these entries, as keys may be people.
            self.state.setdefault(position(node.args[0]), {})["used"] = [
                key for key in arguments[0] if key in used
            ]
        return method(*arguments, **options)

    def user_function(self, placeholder: str) -> Any:
        function = self.expression.functions[placeholder]
        if function.call is None:
            raise FormulaError(
                f"{self.expression.label} uses your {function.name!r}, which a stored "
                f"fit does not hold. Use qmixed.load(path, functions={{{function.name!r}: ...}})."
            )
        return function.call

    def call_user_function(
        self, placeholder: str, key: str, arguments: list[Any], options: dict[str, Any]
    ) -> Any:
        function = self.user_function(placeholder)
        state = self.state.setdefault(key, {})
        if state.get("uses_other_rows"):  # as format 1 marked it
            warn(f"In {self.expression.label}, a row's value {ROW_BOUND}.", ModelWarning)

        def give(value: Any) -> Any:
            if not self.per_row(value):
                return deepcopy(value)
            return as_series(value) if np.ndim(plain(value)) == 1 else value.copy()

        options = {name: give(value) for name, value in options.items()}
        if getattr(function, "__is_stateful_transform__", False):
            return np.asarray(
                function(*map(give, arguments), **options, _state=state.setdefault("state", {}))
            )
        value = function(*map(give, arguments), **options)
        return pd.Series(value) if isinstance(value, list) and len(value) == self.rows else value
