"""Read an expression with R's precedence, and write it as Python with every bracket.

Python's own spellings, such as ``and``, ``**``, lists and methods, are read too.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable
from functools import partial
from typing import Protocol

STRING = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
NAME = r"(?:(?:splines|stats|base)::)?(?:[^\W\d]|\.(?=[^\W\d]))[\w.]*"
_TOKEN = re.compile(
    rf"Q\(\s*(?P<quoted>{STRING})\s*\)|(?P<string>{STRING})|`(?P<ticked>[^`]+)`"
    rf"|(?P<number>\d+(?:_\d+)+|{NUMBER})L?|(?P<attribute>(?<=[)\]`'\"])\.[\w.]+)"
    rf"|(?P<operator>not\s+in\b|(?:and|or|not|in)\b(?!\.))|(?P<name>{NAME})"
    r"|%in%|%/%|%%|&&|\|\||[!=<>]=|\*\*|//|\S"
)
# From the loosest to the tightest, as in R's ?Syntax.
OR, AND, NOT, COMPARISON, SUM, PRODUCT, SPECIAL, RANGE, SIGN, POWER = range(1, 11)
_BINARY = {
    **dict.fromkeys(("|", "||", "or"), (OR, "or")),
    **dict.fromkeys(("&", "&&", "and"), (AND, "and")),
    **{sign: (COMPARISON, sign) for sign in ("<", "<=", ">", ">=", "==", "!=", "in", "not in")},
    **{sign: (SUM, sign) for sign in "+-"},
    **{sign: (PRODUCT, sign) for sign in ("*", "/", "%", "//")},
    "%%": (SPECIAL, "%"),
    "%/%": (SPECIAL, "//"),
    "%in%": (SPECIAL, "in"),
    ":": (RANGE, ":"),
    "^": (POWER, "**"),
    "**": (POWER, "**"),
}
_PREFIX = {
    "!": (NOT, "not "),
    "not": (NOT, "not "),
    "-": (SIGN, "-"),
    "+": (SIGN, "+"),
    "~": (SIGN, "~"),
}


class Namer(Protocol):
    """Gives the Python source that stands for a name."""

    def column(self, name: str) -> str: ...
    def function(self, name: str) -> str: ...
    def value(self, name: str, argument_of: str) -> str: ...


class Reader:
    def __init__(self, text: str, names: Namer) -> None:
        self.tokens = [
            (match.lastgroup, match[match.lastgroup])
            if match.lastgroup not in (None, "operator")
            else (None, " ".join(match[0].split()))
            for match in _TOKEN.finditer(text)
        ]
        self.tokens += [(None, "end")] * 2
        self.names = names
        self.place = 0

    def sign(self, ahead: int = 0) -> str:
        kind, text = self.tokens[self.place + ahead]
        return "" if kind else text

    def accept(self, sign: str) -> bool:
        if self.sign() != sign:
            return False
        self.place += 1
        return True

    def expect(self, sign: str) -> None:
        if not self.accept(sign):
            raise SyntaxError(sign)

    def source(self) -> str:
        source = self.expression()
        self.expect("end")
        return source

    def expression(self, tightness: int = 0, ranges: bool = True, argument_of: str = "") -> str:
        """Without ``ranges``, a colon is left for a slice or a dict."""
        if prefix := _PREFIX.get(self.sign()):
            self.place += 1
            left = f"({prefix[1]}{self.expression(prefix[0], ranges)})"
        else:
            left = self.trailers(self.atom(argument_of))
        chained = False
        while (binary := _BINARY.get(self.sign())) and binary[0] > tightness:
            binding, sign = binary
            if binding == RANGE and not ranges:
                break
            self.place += 1
            right = self.expression(binding - (binding == POWER), ranges)
            if binding == RANGE:
                left = f"{self.names.function(':')}({left}, {right})"
            else:  # R has no a < b < c, so it keeps Python's meaning.
                left = (
                    f"({left[1:-1] if chained and binding == COMPARISON else left} {sign} {right})"
                )
            chained = binding == COMPARISON
        return left

    def items(self, closer: str, item: Callable[[], str]) -> str:
        source = ""
        while not self.accept(closer):
            source += item()
            if self.sign() != closer:
                self.expect(",")
                source += ", "
        return source + closer

    def argument(self, function: str) -> str:
        kind, text = self.tokens[self.place]
        name = ""
        if kind == "name" and self.sign(1) == "=":
            name = text.replace(".", "_").replace("from", "first") + "="
            self.place = self.place + 2
        is_whole = self.sign(1) in (",", ")")
        return name + self.expression(argument_of=function if is_whole else "")

    def pair(self) -> str:
        key = self.expression(ranges=False)
        self.expect(":")
        return f"{key}: {self.expression()}"

    def index(self) -> str:
        source = ""
        while self.sign() not in (",", "]"):
            source += ":" if self.accept(":") else self.expression(ranges=False)
        return source

    def atom(self, argument_of: str) -> str:
        kind, text = self.tokens[self.place]
        self.place += 1
        if kind == "number":
            return text if "." in text or "e" in text.lower() else str(int(text))
        if kind == "string":
            return ascii(ast.literal_eval(text))
        if kind in ("quoted", "ticked"):
            return self.names.column(ast.literal_eval(text) if kind == "quoted" else text)
        if kind == "name" and self.accept("("):
            return f"{self.names.function(text)}({self.items(')', partial(self.argument, text))}"
        if kind == "name":
            return self.names.value(text, argument_of)
        if text in ("(", "["):
            return text + self.items(")" if text == "(" else "]", self.expression)
        if text == "{":
            return text + self.items("}", self.pair)
        raise SyntaxError(text)

    def trailers(self, source: str) -> str:
        while True:
            kind, text = self.tokens[self.place]
            if kind == "attribute":
                source = source + text
                self.place = self.place + 1
            elif self.accept("("):
                source += "(" + self.items(")", partial(self.argument, "method"))
            elif self.accept("["):
                source += "[" + self.items("]", self.index)
            else:
                return source
