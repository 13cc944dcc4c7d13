"""What the ``s()`` terms of a formula mean beside its other terms, and spellings that they lack."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from qmixed.arrays import Array
from qmixed.design.building.workspace import Workspace
from qmixed.design.data.columns import Labels, is_missing
from qmixed.design.data.scope import squeezed
from qmixed.design.data.text_checks import FEW_LEVELS
from qmixed.design.expressions.expression import Expression, syntax_tree
from qmixed.design.matrices.encoder import Encoder
from qmixed.design.syntax.formula import Terms, split_outside
from qmixed.exceptions import FormulaError, ModelWarning, warn

_ARGUMENTS = ("x", "k", "by", "bs")
# The basis is mgcv's "cr", whose curves hardly differ from those of its default.
_CUBIC_BASES = ("cr", "tp")


def _arguments(call: str) -> tuple[list[str], dict[str, str]]:
    """Return the texts of a call's positional arguments, and of its named ones."""
    inside = call[call.index("(") + 1 : call.rindex(")")]
    positional = []
    named = {}
    for piece in split_outside(inside, ",")[::2]:
        if match := re.fullmatch(r"([\w.]+)\s*=(?!=)\s*(.*)", piece, re.DOTALL):
            named[match[1]] = match[2]
        else:
            positional.append(piece)
    return positional, named


def _builtin_called(expression: Expression) -> str | None:
    function = getattr(syntax_tree(expression.source), "func", None)
    return expression.builtins.get(getattr(function, "id", ""))


def _distinct_numbers(workspace: Workspace, text: str) -> Array | None:
    """Return a numeric column's values, in all the rows, so that `subset` changes no meaning."""
    if text.strip("`") not in workspace.table:
        return None
    column = workspace.table[text.strip("`")]
    if isinstance(column, Labels) or column.dtype.kind not in "iuf":
        return None
    return np.unique(np.asarray(column)[~is_missing(column)])


def _cyclic_call(workspace: Workspace, x: str, df: str) -> str:
    """Spell a cyclic spline whose period runs half a step past the values at each end."""
    values = _distinct_numbers(workspace, x)
    bounds = "lower_bound=..., upper_bound=..."
    if values is not None and len(values) > 1:
        half = np.diff(values).min() / 2
        bounds = f"lower_bound={values[0] - half:g}, upper_bound={values[-1] + half:g}"
    return f"cc({x}, df={df}, constraints='center', {bounds})"


def _remedy_for_s(workspace: Workspace, text: str) -> str:
    positional, named = _arguments(text)
    x = positional[0] if positional else named.get("x", "x")
    basis = named.get("bs", "cr").strip("'\"")
    others = [other for other in positional[1:] if other.strip("`") in workspace.table]
    if basis == "re":
        *slopes, group = [x, *others]
        effects = f"0 + {slopes[0]}" if slopes else "1"
        return f"for random effects write ({effects} | {group}), in lqmm()."
    if basis in ("fs", "sz") and others:
        return (
            f"for a curve at each level write s({x}, by={others[0]}); for many levels, "
            f"s({x}) + ({x} | {others[0]}) in lqmm()."
        )
    if basis in ("cc", "cp"):
        return f"there is no penalised cyclic smooth. Write {_cyclic_call(workspace, x, '5')}."
    if others and _distinct_numbers(workspace, others[0]) is None:
        return f"for a curve at each level write s({x}, by={others[0]})."
    if others:
        return f"there are no smooths of several variables. Write ns({x}, 3) * ns({others[0]}, 3)."
    if basis not in _CUBIC_BASES:
        return f"the one basis is a cubic spline, so write s({x})."
    if unknown := [name for name in named if name not in _ARGUMENTS]:
        return (
            f"s() has no argument {unknown[0]!r}. Write s({x}), whose smoothness comes from the "
            f"data, or ns({x}, df=4) for a curve of fixed size."
        )
    return ""


def _remedy_for_cc(workspace: Workspace, text: str, fixed: Terms) -> str:
    positional, named = _arguments(text)
    holds_constant = "constraints" not in named and () in fixed and (text,) in fixed
    if not positional or not (holds_constant or "period" in named):
        return ""
    df = named.get("df", positional[1] if len(positional) > 1 else "5")
    return (
        "a cyclic spline must be centred beside an intercept, and takes its period as two bounds. "
        f"Write {_cyclic_call(workspace, positional[0], df)}."
    )


def _refuse_unsupported(workspace: Workspace, fixed: Terms) -> None:
    for text in {text: None for term in fixed for text in term}:
        expression = workspace.translations[text].expression
        function = _builtin_called(expression)
        remedy = ""
        if function == "s":
            remedy = _remedy_for_s(workspace, text)
        elif function == "cc":
            remedy = _remedy_for_cc(workspace, text, fixed)
        if remedy:
            raise FormulaError(f"In {expression.label}: {remedy}")


def _read_by_as_factor(workspace: Workspace, text: str) -> None:
    """Evaluate the term as if its ``by`` column stood in ``factor()``."""
    translation = workspace.translations[text]
    expression = translation.expression
    source = re.sub(r"\bby=(_\d+)", r"by=_0(\1)", expression.source)
    expression = replace(expression, source=source, builtins=expression.builtins | {"_0": "factor"})
    workspace.translations[text] = replace(translation, expression=expression)


def _settle_numeric_by(workspace: Workspace, text: str, by: str, main_terms: list[str]) -> str:
    """Decide whether a numeric ``by`` is a code or a measurement; return its main effect."""
    values = _distinct_numbers(workspace, by)
    if values is None:
        return by
    functions = {_builtin_called(workspace.translations[term].expression) for term in main_terms}
    used_as_factor = bool(
        functions & {"factor", "as.factor", "ordered", "as.ordered", "C", "relevel"}
    )
    if used_as_factor or len(values) <= 2:
        _read_by_as_factor(workspace, text)
        return by
    if len(values) > FEW_LEVELS:
        return by
    label = workspace.translations[text].expression.label
    reading = (
        "a measurement that multiplies one curve" if main_terms else "a code, with a curve for each"
    )
    warn(
        f"In {label}, {by!r} has only {len(values)} values, and is taken as {reading}. Say which "
        f"you mean: by=factor({by}) for a curve at each value, or by=I({by}) for a measurement.",
        ModelWarning,
    )
    if main_terms:
        return by
    _read_by_as_factor(workspace, text)
    return f"factor({by})"


def with_smooths_settled(workspace: Workspace, fixed: Terms) -> Terms:
    """Check the smooths, and add the factor of ``s(x, by=f)``, since each curve is centred."""
    workspace.need_terms(fixed)
    _refuse_unsupported(workspace, fixed)
    for text in [text for term in fixed for text in term]:
        if workspace.translations[text].expression.smooth is None:
            continue
        if by := _arguments(text)[1].get("by"):
            read = set(workspace.need(by))
            alone = [term[0] for term in fixed if len(term) == 1]
            main_terms = [term for term in alone if set(workspace.need(term)) == read]
            main_effect = _settle_numeric_by(workspace, text, by, main_terms)
            if not main_terms:
                workspace.need(main_effect)
                intercept = [term for term in fixed if not term]
                fixed = (*intercept, (main_effect,), *(term for term in fixed if term))
    return fixed


def reference_curves(encoder: Encoder) -> set[str]:
    """Return the columns of first levels whose curve is a shared ``s(x)``.

    The other levels' curves are then their differences from the first.
    """
    smooths = [variable for variable in encoder.variables if variable.expression.smooth]
    shared = set()
    for variable in smooths:
        positional, named = _arguments(variable.label)
        if "by" not in named:
            shared.add(squeezed(positional[0] if positional else named["x"]))
    columns = set()
    for variable in smooths:
        state = variable.expression.smooth or {}
        positional, named = _arguments(variable.label)
        if state["curves"] and squeezed(positional[0] if positional else named["x"]) in shared:
            columns |= set(variable.names(False)[: state["width"]])
    return columns


def refuse_stray_smooths(workspace: Workspace, fixed: Terms, others: list[Terms]) -> None:
    alone = {term[0] for term in fixed if len(term) == 1}
    alone -= {text for term in fixed if len(term) > 1 for text in term}
    alone -= {text for terms in others for term in terms for text in term}
    for text, translation in workspace.translations.items():
        expression = translation.expression
        if "s" in expression.builtins.values() and (text not in alone or expression.smooth is None):
            raise FormulaError(
                f"{expression.label}: s() must be a term of its own in the fixed formula. For a "
                "curve at each level write s(x, by=f); elsewhere use ns(x, df)."
            )
