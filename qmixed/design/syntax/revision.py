"""Revise a formula as R's ``update`` does, where a dot stands for what was there."""

from __future__ import annotations

import re
from collections.abc import Sequence

from qmixed.design.data.scope import squeezed
from qmixed.design.syntax.formula import Bar, expand_terms, read_bar, split_formula, split_outside
from qmixed.exceptions import FormulaError

_DOT = r"(?<![\w.)\]`])\.(?![\w.])"


def _written(bar: Bar) -> str:
    return f"({bar.effects} {'||' if bar.double else '|'} {bar.grouping})"


def _with_dots(text: str, meaning: str) -> str:
    pieces = split_outside(text, _DOT)
    return " ".join(meaning if k % 2 else piece for k, piece in enumerate(pieces))


def revise(
    old: str, bars: Sequence[Bar], new: str, columns: Sequence[str]
) -> tuple[str, list[str], bool]:
    """Return the formula without random terms, those terms, and whether they have changed.

    ``bars`` are the old random terms, which stay unless the new formula has some and no dot.
    ``columns`` is what a dot meant in the old formula.
    """
    sides = split_outside(new, "~")
    if len(sides) != 3:
        raise FormulaError(f"`formula` must have one '~', as in '. ~ . + x', and is {new!r}.")
    before = split_formula("formula", old)
    response = re.sub(_DOT, lambda _: before.response, sides[0] or ".")
    dotted = _with_dots(sides[2], "") != sides[2]
    offsets = [f"offset({text})" for text in before.offsets] if dotted else []
    random = list(map(_written, bars))
    fixed = "1"
    added = list[str]()
    pieces = ["+", *split_outside(sides[2], "[-+]")]
    for sign, term in zip(pieces[::2], pieces[1::2], strict=True):
        is_bar = (
            term.startswith("(")
            and split_outside(term, r"\(_*\)")[2] == ""
            and read_bar(term[1:-1])
        )
        if not is_bar and not term.startswith("offset("):
            if term:
                fixed += f" {sign} {term}"
        elif sign == "+":
            (added if is_bar else offsets).append(term)
        elif squeezed(term) in (
            known := {squeezed(written): written for written in (*random, *offsets)}
        ):
            (random if is_bar else offsets).remove(known[squeezed(term)])
        else:
            raise FormulaError(
                f"The model has no term {term} to remove; it has "
                f"{', '.join(known.values()) or 'none such'}."
            )
    if dotted:
        old_terms = expand_terms(before.fixed, columns)
        terms = expand_terms(_with_dots(fixed, f"({_joined(old_terms)})"))
        fixed = _joined(terms)
    random = added if added and not dotted else random + added
    formula = " + ".join([f"{response} ~ {fixed.removeprefix('1 + ')}", *offsets])
    return formula, random, random != list(map(_written, bars))


def _bracketed(variable: str) -> str:
    """A condition is a variable only inside its brackets."""
    return f"({variable})" if len(split_outside(variable, "[<>&!]|==")) > 1 else variable


def _joined(terms: Sequence[Sequence[str]]) -> str:
    return " + ".join(
        ["1" if () in terms else "0", *(":".join(map(_bracketed, term)) for term in terms if term)]
    )
