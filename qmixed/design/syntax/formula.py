"""Split a formula into its response, fixed terms, offsets and random terms."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

from qmixed.design.data.frames import normal_form
from qmixed.design.limits import MAX_FORMULA_LENGTH, MAX_NESTING
from qmixed.design.syntax.grammar import NAME, NUMBER, STRING
from qmixed.design.syntax.terms import Token, expand
from qmixed.exceptions import ArgumentTypeError, FormulaError, ModelWarning, warn

Terms = tuple[tuple[str, ...], ...]  # each term is its variables' texts; () is the intercept
_QUOTED = re.compile(rf"{STRING}|`[^`]*`")
_START = re.compile(rf"(?P<variable>{NAME}|`_*`|\{{_*\}})|(?P<number>{NUMBER})|%in%|\*\*|\S")
_TRAILER = re.compile(r"\s*\(_*\)|\[_*\]|\.[\w.]+")
NEEDS_BRACKETS = "A random term needs brackets of its own, as in 'y ~ x + (1 | g)'."
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Bar:
    """A random term: ``(effects | grouping)``."""

    effects: str
    grouping: str
    double: bool


@dataclass(frozen=True)
class Parts:
    response: str
    fixed: str
    offsets: tuple[str, ...]
    bars: tuple[Bar, ...]
    absorbed: str = ""  # the fixed factors of ``y ~ x | id + year``


def check_text(argument: str, text: str, columns: Sequence[str]) -> str:
    """Return a formula in normal form, with backticks around columns whose names have spaces."""
    if not isinstance(text, str):
        raise ArgumentTypeError(
            f"`{argument}` must be a formula in a string, such as 'y ~ x' or '~ x', not "
            f"{type(text).__name__}."
        )
    if len(text) > MAX_FORMULA_LENGTH:
        raise FormulaError(
            f"`{argument}` has {len(text):,} characters, and the limit is {MAX_FORMULA_LENGTH:,}. "
            "Shorten the names, or write '.' for all other columns."
        )
    text = normal_form(text).strip()
    spaced = [name for name in columns if " " in name and re.fullmatch(r"[\w.]+( +[\w.]+)+", name)]
    if spaced:
        names = "|".join(map(re.escape, sorted(spaced, key=len, reverse=True)))
        pattern = rf"{_QUOTED.pattern}|(?<![\w.])({names})(?![\w.])"
        text = re.sub(pattern, lambda match: f"`{match[1]}`" if match[1] else match[0], text)
    return text


@lru_cache(maxsize=1024)
def _outline(text: str) -> str:
    """Return the text with all that stands in quotes or brackets blanked to underscores."""
    masked = _QUOTED.sub(lambda match: match[0][0] + "_" * (len(match[0]) - 2) + match[0][-1], text)
    if re.search("[`'\"]", _QUOTED.sub("", text)):
        raise FormulaError(f"{text!r} has a quote or backtick that is not closed.")
    out = []
    expected = list[str]()
    for letter in masked:
        if letter in ")]}" and (not expected or expected.pop() != letter):
            raise FormulaError(f"{text!r} has a {letter!r} that closes nothing.")
        out.append("_" if expected else letter)
        if letter in _CLOSERS:
            expected.append(_CLOSERS[letter])
        if len(expected) > MAX_NESTING:
            raise FormulaError(f"A formula's brackets can nest at most {MAX_NESTING} deep.")
    if expected:
        raise FormulaError(f"{text!r} lacks a closing {expected[-1]!r}.")
    return "".join(out)


def split_outside(text: str, pattern: str) -> list[str]:
    """Split outside brackets and quotes; separators stand at the odd places."""
    pieces = []
    last = 0
    for match in re.finditer(pattern, _outline(text)):
        pieces += [text[last : match.start()].strip(), match[0]]
        last = match.end()
    return [*pieces, text[last:].strip()]


def read_bar(text: str) -> Bar | None:
    """Read ``effects | grouping``; return None if the text has no bar."""
    pieces = split_outside(text, r"\|\|?")
    if len(pieces) == 1:
        return None
    if len(pieces) > 3 or not all(pieces):
        raise FormulaError(f"{text!r} must have the form 'effects | group', as in '1 | Subject'.")
    return Bar(pieces[0], pieces[2], pieces[1] == "||")


def right_side(argument: str, text: str) -> str:
    """Read a one-sided formula, whose tilde may be left out."""
    pieces = split_outside(text, "~")
    if len(pieces) > 3 or (len(pieces) == 3 and pieces[0]) or not pieces[-1]:
        raise FormulaError(f"`{argument}` must be one-sided, such as '~ age', and is {text!r}.")
    return pieces[-1]


def split_terms(right: str) -> tuple[str, tuple[str, ...], tuple[Bar, ...]]:
    """Take the offsets and the bracketed random terms out of a right-hand side."""
    kept = ["1"]
    offsets = []
    bars = []
    pieces = ["+", *split_outside(right, "[-+]")]
    for sign, term in zip(pieces[::2], pieces[1::2], strict=True):
        outline = _outline(term)
        bar = read_bar(term[1:-1]) if re.fullmatch(r"\(_*\)", outline) else None
        if sign == "+" and bar:
            bars.append(bar)
        elif re.fullmatch(r"offset\s*\(_*\)", outline):
            offsets.append(inside := term[term.index("(") + 1 : -1])
            if sign == "-":
                raise FormulaError(
                    f"R ignores the minus before {term}, and adds it. Write + {term}, or "
                    f"+ offset(-({inside})) to subtract it."
                )
        elif term or sign == "-":
            kept += [sign, term]
    if not pieces[-1]:
        raise FormulaError(f"The formula ends too soon, at {'~ ' + right!r}. Add a term, or 1.")
    # Like any term, an offset that is written twice counts once.
    once = {"".join(text.split()): text for text in offsets}
    return " ".join(kept), tuple(once.values()), tuple(bars)


@lru_cache(maxsize=256)
def split_formula(argument: str, text: str) -> Parts:
    pieces = split_outside(text, "~")
    if len(pieces) != 3 or not pieces[0]:
        raise FormulaError(
            f"`{argument}` must have a response and one '~', as in 'y ~ x', and is {text!r}."
        )
    terms, absorbed = split_absorbed(pieces[2])
    return Parts(pieces[0], *split_terms(terms), absorbed)


def split_absorbed(text: str) -> tuple[str, str]:
    """Split at a bar outside brackets, and refuse a random term that has lost its own."""
    pieces = split_outside(text, r"\|\|?")
    if len(pieces) == 1:
        return text, ""
    if len(pieces) > 3 or pieces[1] != "|" or re.search(r"\+\s*1$", pieces[0]) or not pieces[2]:
        raise FormulaError(NEEDS_BRACKETS)
    return pieces[0], pieces[2]


def _tokens(text: str, others: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Yield ("variable", text), ("number", text) or ("operator", text)."""
    outline = _outline(text)
    position = 0
    while match := _START.search(outline, position):
        start, position = match.span()
        if match["variable"]:
            while trailer := _TRAILER.match(outline, position):
                position = trailer.end()
            variable = text[start:position]
            yield "variable", f"I({variable[1:-1]})" if variable[0] == "{" else variable
        elif match[0] == "(":
            position = outline.index(")", start) + 1
            inside = text[start + 1 : position - 1]
            if re.search("[<>&!]|==", _outline(inside)):  # A condition is one variable.
                yield "variable", inside.strip()
                continue
            yield "operator", "("
            yield from _tokens(inside, others)
            yield "operator", ")"
        elif match[0] == "." and others:
            yield from _tokens("(" + " + ".join(f"`{name}`" for name in others) + ")", ())
        elif match["number"] or match[0] in ("+", "-", "*", "/", ":", "^", "**", "%in%"):
            yield "number" if match["number"] else "operator", match[0].replace("**", "^")
        elif match[0] == "|":
            raise FormulaError(NEEDS_BRACKETS)
        elif match[0] == ".":
            raise FormulaError(
                "'.' stands for the other columns of the fixed formula; here are none."
            )
        else:
            raise FormulaError(
                f"{match[0]!r} has no meaning between terms, in {text!r}. Put arithmetic and "
                "comparisons in I(...), and odd names in `backticks`."
            )


def _warn_of_lone_power(tokens: list[Token], texts: list[str], power: str) -> None:
    base = tokens[-3] if tokens[-4:-3] == ["("] and tokens[-2] == ")" else tokens[-2]
    if isinstance(base, int):
        name = texts[base]
        warn(
            f"In a formula, {name}^{power} and {name}**{power} cross terms, and so mean just "
            f"{name}. For the power write I({name}^{power}).",
            ModelWarning,
        )


def expand_terms(text: str, others: Sequence[str] = ()) -> Terms:
    """Return a right-hand side's terms; ``others`` is what '.' means."""
    # A power can warn, and must do so each time.
    remembered = not re.search(r"[.^]|\*\*", text)
    return _plain_terms(text) if remembered else _expand_terms(text, others)


@lru_cache(maxsize=1024)
def _plain_terms(text: str) -> Terms:
    return _expand_terms(text, ())


def _expand_terms(text: str, others: Sequence[str]) -> Terms:
    variables: dict[str, int] = {}
    texts = list[str]()
    tokens = list[Token](["+"])
    for kind, token in _tokens(text, others):
        if kind == "variable":
            key = re.sub(rf"({_QUOTED.pattern})|\s", lambda match: match[1] or "", token)
            key = key[1:-1] if re.fullmatch("`[^`]*`", key) else key
            if key not in variables:
                variables[key] = len(texts)
                texts.append(token)
            tokens.append(variables[key])
            continue
        if kind == "number" and tokens[-1] == "^":
            _warn_of_lone_power(tokens, texts, token)
        elif (
            kind == "number"
            and tokens[-2:] != ["^", "("]
            and (token not in ("0", "1") or tokens[-1] not in ("+", "-", "("))
        ):
            raise FormulaError(f"The number {token} cannot be a term. Put arithmetic in I(...).")
        tokens.append(token)
    try:
        terms = expand(tuple(tokens[1:]))
    except FormulaError:
        raise
    except (ValueError, IndexError, RecursionError) as error:
        raise FormulaError(
            f"The terms {text.removeprefix('1 + ')!r} cannot be read. Join terms with + - * : or "
            "/, and put odd names in `backticks`."
        ) from error
    return tuple(tuple(texts[k] for k in term) for term in terms)


def spelt(name: str) -> str:
    """Return a column's name as a formula must have it."""
    return name if name.isidentifier() else f"`{name}`"
