"""Bring the lqmm, nlme and lme4 ways of writing random effects to one form."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qmixed.covariance import STRUCTURES
from qmixed.design.building.request import Request
from qmixed.design.building.workspace import Workspace
from qmixed.design.data.frames import normal_form
from qmixed.design.data.kinds import Vector
from qmixed.design.syntax.formula import (
    Bar,
    Terms,
    expand_terms,
    read_bar,
    right_side,
    split_terms,
)
from qmixed.exceptions import ArgumentError, FormulaError


@dataclass(frozen=True)
class RandomTerm:
    groups: tuple[str, ...]
    terms: Terms
    structure: str


def _several(request: Request) -> str:
    """Say what to write for several grouping factors."""
    if request.mixed:
        return "For nested factors write group='a/b', and for crossed ones group='a + b'."
    return (
        "Name the largest clusters that are independent, as in group='a'. If b is numbered afresh "
        "within each a and its units are independent, write group='a:b'. For crossed factors use "
        "lqmm('y ~ x + (1 | a) + (1 | b)', data=df)."
    )


def _group_text(workspace: Workspace) -> str | None:
    """Return the `group` argument as the right side of a bar."""
    request = workspace.request
    table = workspace.table
    group = workspace.request.group
    if isinstance(group, list | tuple) and 0 < len(group) < min(len(table), 5):
        raise ArgumentError(f"`group` takes one name or a value for each row. {_several(request)}")
    if group is None and request.names("known_variance"):
        index = table.index
        group = index if index.is_unique and index.nlevels == 1 else np.arange(len(index))
    if group is None and request.mixed:
        raise ArgumentError(
            "The model has no grouping factor. Give `group`, or a random term as in "
            "'y ~ x + (1 | g)'; for independent rows use lqm()."
        )
    if isinstance(group, str) and normal_form(group) not in table:
        return workspace.text("group", group).removeprefix("~")
    return workspace.vector("group", group)


def _bars_of_random(effects: str, group: Vector | None) -> tuple[Bar, ...]:
    """Return the bars that the `random` argument holds itself, if any."""
    if bar := read_bar(effects):
        bars: tuple[Bar, ...] = (bar,)
    else:
        others, _, bars = split_terms(effects)
        if bars and others != "1":
            raise FormulaError("Every term of `random` needs its group, as in '(x | a) + (1 | b)'.")
    named = {text.strip("`") for b in bars for term in expand_terms(b.grouping) for text in term}
    if (
        bars
        and group is not None
        and not (isinstance(group, str) and group in named | {b.grouping for b in bars})
    ):
        raise ArgumentError("`random` names its group after '|', so leave out `group`.")
    return bars


def read_bars(workspace: Workspace, bars: tuple[Bar, ...]) -> list[tuple[Bar, str]]:
    """Return the bars of the formula, or else of the arguments, each with its structure."""
    request = workspace.request
    chosen = workspace.request.covariance
    if bars and not request.mixed:
        raise FormulaError(
            "This function fits independent rows, so its formula cannot have a random term. "
            "Use lqmm(), or `group=` for standard errors that allow for clusters."
        )
    if bars and (request.random is not None or request.group is not None):
        raise ArgumentError(
            "The formula has random terms, so `random` and `group` must be left out. Use "
            "'y ~ x + (x | g)', or 'y ~ x' with random='~ x' and group='g'."
        )
    effects = "1" if request.mixed else "0"
    if request.random is not None:
        effects = right_side("random", workspace.text("random", request.random))
        bars = _bars_of_random(effects, request.group)
    if not bars:
        text = _group_text(workspace)
        return [(Bar(effects, text, False), chosen or "pdDiag")] if text else []
    if chosen and STRUCTURES[chosen].correlated and any(bar.double for bar in bars):
        raise ArgumentError(
            f"'||' means uncorrelated effects, but `covariance` is {chosen!r}. Use '|'."
        )
    return [(bar, chosen or ("pdDiag" if bar.double else "pdSymm")) for bar in bars]


def random_terms(bars: list[tuple[Bar, str]]) -> list[RandomTerm]:
    """Expand each bar's grouping, so that a/b gives a term for a and one for a:b."""
    terms = []
    for bar, structure in bars:
        groups = [term for term in expand_terms(bar.grouping) if term]
        if not groups:
            raise FormulaError(f"{bar.grouping!r} is not a grouping factor; name a column.")
        terms += [RandomTerm(group, expand_terms(bar.effects), structure) for group in groups]
    return terms


def describe(response: str, fixed: str, offsets: list[str], bars: list[tuple[Bar, str]]) -> str:
    """Write the whole model as one lme4 formula."""
    terms = [fixed.removeprefix("1 + "), *(f"offset({text})" for text in offsets)]
    for bar, structure in bars:
        mark = "|" if STRUCTURES[structure].correlated or bar.effects == "1" else "||"
        group = bar.grouping.strip("`") if bar.grouping.strip("`").isidentifier() else bar.grouping
        if bar.effects != "0":
            terms.append(f"({bar.effects} {mark} {group})")
    return " ".join(f"{response} ~ {' + '.join(terms)}".split())
