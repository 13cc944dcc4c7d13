"""Turn an R or Python expression into Python source over placeholders."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from qmixed.design.data.frames import Table, normal_form
from qmixed.design.data.scope import ABSENT, Scope, is_users, snapshot
from qmixed.design.expressions.expression import PLAIN_DATA, Expression, UserFunction, syntax_tree
from qmixed.design.expressions.functions import (
    CONSTANTS,
    METHODS,
    SPELT_OTHERWISE,
    STATEFUL,
    STATELESS,
)
from qmixed.design.syntax.grammar import Reader
from qmixed.exceptions import FormulaError, suggest

T = TypeVar("T")


@dataclass(frozen=True)
class Translation:
    expression: Expression
    constants: dict[str, Any]
    borrowed: list[str]  # constants that came from the caller's scope, for the summary


def column_expression(name: str) -> Translation:
    return Translation(Expression(name, "_0", {"_0": name}), {}, [])


def _label(text: str) -> str:
    """Spell as formulaic would where Python reads the text as R does; otherwise keep it."""
    ticked = re.findall("`[^`]*`", text)
    plain = re.sub("`[^`]*`", "__tick__", text)
    if not re.search(r"[\^!&|]|%\S*%|\bas\.", plain):
        try:
            spelt = ast.unparse(ast.parse(plain, mode="eval"))
            return re.sub("__tick__", lambda _: ticked.pop(0), spelt)
        except SyntaxError:
            pass
    return " ".join(text.split())


class _Translator:
    def __init__(self, text: str, table: Table, scope: Scope) -> None:
        self.text = text
        self.table = table
        self.scope = scope
        self.columns: dict[str, str] = {}
        self.builtins: dict[str, str] = {}
        self.functions: dict[str, UserFunction] = {}
        self.constants: dict[str, Any] = {}
        self.borrowed: list[str] = []
        self.first_constant = ""
        self.count = 0

    def hold(self, kind: dict[str, T], value: T) -> str:
        self.count += 1
        kind[f"_{self.count}"] = value
        return f"_{self.count}"

    def from_scope(self, name: str) -> Any:
        value = self.scope.find(self.text, name)
        if isinstance(value, UserFunction) and value.call is None:
            raise FormulaError(
                f"{self.text} uses your {name!r}, which a stored fit does not hold. Give the term "
                f"again in the formula, or use qmixed.load(path, functions={{{name!r}: ...}})."
            )
        return value.call if isinstance(value, UserFunction) else value

    def hold_function(self, function: UserFunction) -> str:
        self.scope.keep(self.text, function.name, function)
        return self.hold(self.functions, function)

    def column(self, name: str) -> str:
        if (name := normal_form(name)) not in self.table:
            raise self.table.not_found(name)
        return self.hold(self.columns, name)

    def method_of_column(self, name: str) -> str | None:
        for dot in reversed([k for k, letter in enumerate(name) if letter == "."]):
            if name[:dot] in self.table and name[dot + 1 :].split(".")[0] in METHODS:
                return self.column(name[:dot]) + name[dot:]
        return None

    def function(self, name: str) -> str:
        known = re.sub(r"^numpy\.", "np.", name.split("::")[-1])
        in_scope = self.from_scope(name)
        if (known in STATEFUL or known in STATELESS) and not is_users(in_scope):
            return self.hold(self.builtins, known)
        if method := self.method_of_column(name):
            return method
        if callable(in_scope):
            return self.hold_function(UserFunction(name, snapshot(in_scope)))
        if name in SPELT_OTHERWISE:
            raise FormulaError(f"In {self.text}: {SPELT_OTHERWISE[name]}")
        raise FormulaError(
            f"{self.text} calls {name!r}, which is neither a formula function nor one of yours."
            + " Compute the column first, or define it."
            + suggest(name, [*STATEFUL, *STATELESS])
        )

    def value(self, name: str, argument_of: str) -> str:
        if name in self.table:
            return self.column(name)
        if name in ("True", "False", "None"):
            return name
        if re.search(r"\.(dt\.|cat\.|values$)", name) and (method := self.method_of_column(name)):
            return method
        self.first_constant = self.first_constant or name
        known = re.sub(r"^numpy\.", "np.", name)
        if known in CONSTANTS:
            if known in ("T", "F") and not argument_of:  # more likely a column that is missing
                raise self.table.not_found(name)
            return self.hold(self.constants, CONSTANTS[known])
        in_scope = self.from_scope(name)
        if (
            argument_of == "C"
            and f"contr.{name}" in STATELESS
            and (in_scope is ABSENT or callable(in_scope))
        ):
            known = f"contr.{name}"
        if known in STATELESS and (known[0].isupper() or "." in known):
            return self.hold(self.builtins, known)
        if in_scope is ABSENT:
            raise self.table.not_found(name)
        is_long = (
            hasattr(in_scope, "__len__")
            and np.ndim(in_scope) > 0
            and len(in_scope) == len(self.table)
        )
        if is_long or isinstance(in_scope, pd.Series | pd.DataFrame):
            raise self.table.not_found(
                name, f" Your variable {name!r} is not used in its place: add it to the data."
            )
        in_scope = snapshot(in_scope)
        if not isinstance(in_scope, PLAIN_DATA):
            return self.hold_function(UserFunction(name, in_scope))
        is_short = not isinstance(in_scope, Mapping) and len(shown := repr(in_scope)) < 80
        self.borrowed.append(f"{name} = {shown}" if is_short else name)
        self.scope.keep(self.text, name, in_scope)
        return self.hold(self.constants, in_scope)


def translate(text: str, table: Table, scope: Scope) -> Translation:
    """Read one variable. A name is a column first, and never a whole variable of the caller's."""
    text = text.strip()
    if text.strip("`") in table:
        return column_expression(text.strip("`"))
    translator = _Translator(text, table, scope)
    try:
        syntax_tree(source := Reader(text, translator).source())
    except (SyntaxError, IndexError, RecursionError, MemoryError) as error:
        raise FormulaError(
            f"{text!r} cannot be read. Check its operators and commas, and put names with spaces "
            "or symbols in `backticks`."
        ) from error
    if not translator.columns:
        if name := translator.first_constant:
            raise table.not_found(name, " A variable of yours is not used in place of a column.")
        raise FormulaError(f"{text!r} uses no column of the data, so it cannot be a variable.")
    expression = Expression(
        _label(text), source, translator.columns, translator.builtins, translator.functions
    )
    return Translation(expression, translator.constants, translator.borrowed)
