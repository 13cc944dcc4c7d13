"""Turn an R or Python expression into Python source over placeholders."""

from __future__ import annotations

import ast
import re
from collections import ChainMap
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from qmixed.design.expression import Expression, UserFunction, syntax_tree
from qmixed.design.functions import CONSTANTS, METHODS, STATEFUL, STATELESS
from qmixed.design.table import Table, normal_form
from qmixed.exceptions import FormulaError, suggest, user_frame

STRING = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
NAME = r"(?:(?:splines|stats|base)::)?(?:[^\W\d]|\.(?=[^\W\d]))[\w.]*"
_TOKEN = re.compile(
    rf"(?P<quoted>Q\(\s*(?P<inner>{STRING})\s*\))|(?P<string>{STRING})|`(?P<ticked>[^`]+)`"
    rf"|(?P<range>\d+:\d+(?=\s*[,)]))|(?P<number>{NUMBER})L?|(?P<attribute>(?<=[)\]`])\.[\w.]+)"
    rf"|(?P<name>{NAME})|%in%|%/%|%%|&&|\|\||!=|\S"
)
# R's & and | bind more loosely than comparisons, as Python's `and` and `or` do.
_OPERATORS = {
    "^": "**", "&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not ",
    "%in%": " in ", "%/%": "//", "%%": "%",
}  # fmt: skip
_KEYWORDS = {"and", "or", "not", "in", "True", "False", "None"}
_ANONYMOUS = ("<listcomp>", "<dictcomp>", "<setcomp>", "<genexpr>", "<lambda>")
_ABSENT = object()


class Scope:
    """The caller's variables, from which a formula may take functions and constants."""

    def __init__(self) -> None:
        frame = user_frame()[0]
        self.globals = frame.f_globals
        own = [dict(frame.f_locals)]
        # A comprehension or a lambda has a frame of its own, without its surroundings' variables.
        while frame.f_code.co_name in _ANONYMOUS and frame.f_back:
            frame = frame.f_back
            own.append(dict(frame.f_locals))
        self.variables = ChainMap(*own, self.globals)

    def find(self, dotted: str) -> Any:
        first, *attributes = dotted.split(".")
        found = self.variables.get(first, _ABSENT)
        return reduce(lambda owner, name: getattr(owner, name, _ABSENT), attributes, found)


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
        self.text, self.table, self.scope = text, table, scope
        self.columns: dict[str, str] = {}
        self.builtins: dict[str, str] = {}
        self.functions: dict[str, UserFunction] = {}
        self.constants: dict[str, Any] = {}
        self.borrowed: list[str] = []
        self.first_constant = ""
        self.count = 0

    def hold(self, kind: dict[str, Any], value: Any) -> str:
        self.count += 1
        kind[f"_{self.count}"] = value
        return f"_{self.count}"

    def column(self, name: str) -> str:
        if name not in self.table:
            raise self.table.not_found(name)
        return self.hold(self.columns, name)

    def method_of_column(self, name: str) -> str | None:
        for dot in reversed([k for k, letter in enumerate(name) if letter == "."]):
            if name[:dot] in self.table and name[dot + 1 :].split(".")[0] in METHODS:
                return self.column(name[:dot]) + name[dot:]
        return None

    def function(self, name: str) -> str:
        known = re.sub(r"^numpy\.", "np.", name.split("::")[-1])
        own = self.scope.find(name)
        # An imported `scale` or `bs` must not displace ours, which keep their training state.
        written_here = getattr(own, "__globals__", None) is self.scope.globals
        if (known in STATEFUL or known in STATELESS) and not (
            written_here or (known == "s" and callable(own))
        ):
            return self.hold(self.builtins, known)
        if method := self.method_of_column(name):
            return method
        if callable(own):
            return self.hold(self.functions, UserFunction(name, own))
        if name == "offset":
            raise FormulaError("offset() must be a term of its own, added to the fixed formula.")
        raise FormulaError(
            f"{self.text} calls {name!r}, which is neither a formula function nor one of yours."
            + suggest(name, [*STATEFUL, *STATELESS])
        )

    def value(self, name: str) -> str:
        if name in self.table:
            return self.column(name)
        if name in _KEYWORDS:
            return f" {name} "
        if re.search(r"\.(dt\.|cat\.|values$)", name) and (method := self.method_of_column(name)):
            return method
        self.first_constant = self.first_constant or name
        known = re.sub(r"^numpy\.", "np.", name)
        if known in CONSTANTS:
            if known in ("T", "F") and not re.search(rf"=\s*{known}\s*[,)]", self.text):
                raise self.table.not_found(name)
            return self.hold(self.constants, CONSTANTS[known])
        if known in STATELESS and (known[0].isupper() or "." in known):
            return self.hold(self.builtins, known)
        own = self.scope.find(name)
        if own is _ABSENT:
            raise self.table.not_found(name)
        is_long = hasattr(own, "__len__") and np.ndim(own) > 0 and len(own) == len(self.table)
        if is_long or isinstance(own, pd.Series | pd.DataFrame):
            raise self.table.not_found(
                name, f" Your variable {name!r} is not used in its place: add it to the data."
            )
        if np.isscalar(own) or isinstance(own, list | tuple | np.ndarray):
            self.borrowed.append(f"{name} = {own!r}")
        return self.hold(self.constants, own)

    def token(self, match: re.Match[str]) -> str:
        kind, following = match.lastgroup, self.text[match.end() :].lstrip()
        if kind == "quoted":
            return self.column(normal_form(ast.literal_eval(match["inner"])))
        if kind == "ticked":
            return self.column(match["ticked"])
        if kind == "range" and "{" not in self.text and "[" not in self.text:
            first, last = map(int, match[0].split(":"))
            return str(list(range(first, min(last, first + 10_000) + 1)))
        if kind == "number":
            return match["number"]
        if kind != "name":
            return _OPERATORS.get(match[0], match[0])
        if following.startswith("=") and not following.startswith("=="):
            return match[0].replace(".", "_")
        is_call = following.startswith("(") and match[0] not in _KEYWORDS
        return self.function(match[0]) if is_call else self.value(match[0])


def translate(text: str, table: Table, scope: Scope) -> Translation:
    """Read one variable. A name is a column first, and never a whole variable of the caller's."""
    text = text.strip()
    if text.strip("`") in table:
        return column_expression(text.strip("`"))
    translator = _Translator(text, table, scope)
    source = " ".join(_TOKEN.sub(translator.token, text).strip().splitlines())
    if not translator.columns:
        if name := translator.first_constant:
            raise table.not_found(name, " A variable of yours is not used in place of a column.")
        raise FormulaError(f"{text!r} uses no column of the data, so it cannot be a variable.")
    try:
        syntax_tree(source)
    except (SyntaxError, RecursionError, MemoryError) as error:
        raise FormulaError(
            f"{text!r} cannot be read. Check its operators and commas, and put names with spaces "
            "or symbols in `backticks`."
        ) from error
    expression = Expression(
        _label(text), source, translator.columns, translator.builtins, translator.functions
    )
    return Translation(expression, translator.constants, translator.borrowed)
