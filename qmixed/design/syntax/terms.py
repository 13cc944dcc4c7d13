"""The algebra of a formula's terms, by R's rules. Variables are numbers here.

From the tightest, the operators are ``^``, a leading sign, ``:``, ``%in%``, ``* /`` and ``+ -``.
``1`` and ``0`` are no terms: wherever they stand they switch the intercept on and off, the last one
decides, and a minus sign reverses them.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import chain

from qmixed.design.limits import MAX_TERMS
from qmixed.exceptions import FormulaError

Term = tuple[int, ...]
Token = int | str  # a variable, or an operator or a number
_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 3, ":": 4, "^": 6}
_SIGN = 5


def _distinct(terms: Iterable[Term]) -> list[Term]:
    by_variables: dict[frozenset[int], Term] = {}
    for term in terms:
        by_variables.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        if len(by_variables) > MAX_TERMS:
            raise FormulaError(
                f"The formula expands to more than {MAX_TERMS:,} terms. Use fewer variables, or "
                "leave out the high-order interactions, as in (a + b + c)^2."
            )
    return list(by_variables.values())


def _products(left: list[Term], right: list[Term]) -> list[Term]:
    return _distinct(a + b for a in left for b in right)


def _within(outer: list[Term], inner: list[Term]) -> list[Term]:
    return _products([tuple(chain.from_iterable(outer))], inner)


class _Expander:
    def __init__(self, tokens: Sequence[Token]) -> None:
        self.tokens = [*tokens, "end"]
        self.place = 0
        self.intercept = True

    def take(self) -> Token:
        self.place += 1
        return self.tokens[self.place - 1]

    def operand(self, adds: bool) -> list[Term]:
        token = self.take()
        if isinstance(token, int):
            return [(token,)]
        if token in ("0", "1"):
            self.intercept = adds == (token == "1")
            return []
        if token in ("+", "-"):
            terms = self.expression(_SIGN, adds == (token == "+"))
            return terms if token == "+" else []
        if token == "(":
            terms = self.expression(0, adds)
            if self.take() == ")":
                return terms
        raise ValueError(token)

    def power(self, terms: list[Term]) -> list[Term]:
        brackets = 0
        while (token := self.take()) == "(":
            brackets += 1
        if not str(token).isdigit() or isinstance(token, int) or token == "0":
            raise ValueError(token)
        if any(self.take() != ")" for _ in range(brackets)):
            raise ValueError(token)
        crossed = terms
        for _ in range(min(int(token), len(terms)) - 1):
            crossed = _products(crossed, terms)
        return crossed

    def expression(self, tightness: int, adds: bool) -> list[Term]:
        left = self.operand(adds)
        while _BINDING.get(str(self.tokens[self.place]), 0) > tightness:
            operator = str(self.take())
            if operator == "^":
                left = self.power(left)
                continue
            right = self.expression(_BINDING[operator], adds != (operator == "-"))
            if operator == "+":
                left = _distinct(left + right)
            elif operator == "-":
                removed = set(map(frozenset, right))
                left = [term for term in left if frozenset(term) not in removed]
            elif operator == ":":
                left = _products(left, right)
            elif operator == "%in%":
                left = _within(right, left)
            elif not left:  # R drops the right side too, which no one means.
                raise ValueError(operator)
            else:
                left = _distinct(
                    left
                    + (right + _products(left, right) if operator == "*" else _within(left, right))
                )
        return left


@lru_cache(maxsize=256)
def expand(tokens: tuple[Token, ...]) -> tuple[Term, ...]:
    """Return the terms from the lowest order up; () is the intercept."""
    expander = _Expander(tokens)
    terms = expander.expression(0, True)
    if expander.take() != "end":
        raise ValueError("a term follows another")
    ordered = tuple(sorted(terms, key=len))
    return ((), *ordered) if expander.intercept else ordered
