"""A `subset` condition, by R's logic, in which a missing value is unknown.

Each operation is applied to the rows in which its own operands are known, and is unknown in the
others. The exceptions are those that can answer regardless, as TRUE | NA and is.na(NA) do.
"""

from __future__ import annotations

import ast
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from qmixed.arrays import Array
from qmixed.design.data.columns import Column, Labels, is_missing, plain, select, with_gaps
from qmixed.design.data.frames import Table
from qmixed.design.data.scope import Scope
from qmixed.design.data.text_checks import as_numbers
from qmixed.design.expressions.expression import Evaluation, syntax_tree
from qmixed.design.expressions.translate import Translation, translate
from qmixed.design.syntax.formula import check_text
from qmixed.exceptions import ArgumentError, QmixedError

Operands = dict[ast.expr, Any]

# What these say of a missing value, as functions or as methods.
_OF_MISSING = {
    **dict.fromkeys(("is.na", "isna", "isnull", "isnan"), True),
    **dict.fromkeys(("notna", "notnull", "complete.cases", "is.finite", "isfinite"), False),
}


def _operands(node: ast.AST) -> Iterator[ast.expr]:
    """Yield what a node works on. A method, such as x.str.lower, works on its column."""
    for child in ast.iter_child_nodes(node):
        is_function = isinstance(node, ast.Call) and child is node.func
        is_accessor = isinstance(node, ast.Attribute) and getattr(child, "attr", "") in (
            "str",
            "dt",
            "cat",
        )
        is_part = is_function or is_accessor or isinstance(child, ast.List | ast.Tuple | ast.Slice)
        if isinstance(child, ast.expr) and not is_part:
            yield child
        else:
            yield from _operands(child)


def _is_na(value: Any) -> bool:
    return value is None or (isinstance(value, float) and np.isnan(value))


class _Operation(Evaluation):
    """Evaluates one node from the values of its operands."""

    def __init__(self, translation: Translation, operands: Operands, rows: int) -> None:
        super().__init__(replace(translation.expression, state={}), {}, translation.constants, rows)
        self.operands = operands

    def visit(self, node: ast.expr) -> Any:
        return self.operands[node] if node in self.operands else super().visit(node)


class _Condition:
    def __init__(self, translation: Translation, table: Table) -> None:
        self.translation = translation
        self.table = table
        self.rows = len(table)

    def is_column(self, value: Any) -> bool:
        return isinstance(value, Labels) or getattr(value, "shape", None) == (self.rows,)

    def known(self, value: Any) -> Array:
        return (
            ~is_missing(value) if self.is_column(value) else np.full(self.rows, not _is_na(value))
        )

    def numbers(self, value: Any) -> Array:
        """Return a number for each row, NaN where it is unknown."""
        if not self.is_column(value):
            return np.full(self.rows, value, float)
        return np.ma.filled(as_numbers(self.translation.expression.label, value), np.nan)

    def apply(self, node: ast.expr, operands: Operands, known: Array | None = None) -> Any:
        """Evaluate on the ``known`` rows: by default, those that have all the operands."""
        columns = {operand: value for operand, value in operands.items() if self.is_column(value)}
        if known is None:
            known = np.all([np.ones(self.rows, bool), *map(self.known, columns.values())], axis=0)
        if not known.any():
            return np.ma.masked_all(self.rows, bool)
        given = operands | {operand: select(value, known) for operand, value in columns.items()}
        operation = _Operation(self.translation, given, int(known.sum()) if columns else -1)
        value = operation.run(node)
        return with_gaps(value, known) if operation.per_row(value) else value

    def logic(self, node: ast.BoolOp, operands: Operands) -> Column:
        """With ½ for unknown, `and` is a minimum and `or` a maximum."""
        truths = (
            np.nan_to_num(np.sign(self.numbers(operand)) ** 2, nan=0.5)
            for operand in operands.values()
        )
        truth = reduce(np.minimum if isinstance(node.op, ast.And) else np.maximum, truths)
        return np.ma.masked_array(truth == 1, truth == 0.5)

    def choice(self, node: ast.Call, operands: Operands) -> Any:
        """``ifelse`` needs only the side that it takes."""
        named = {option.arg: option.value for option in node.keywords}
        sides = [*node.args, *(named[name] for name in ("test", "yes", "no") if name in named)]
        if len(sides) != 3 or not all(side in operands for side in sides):
            return self.apply(node, operands)
        test = self.numbers(operands[sides[0]])
        known = [self.known(operands[side]) for side in sides]
        for side, has in zip(sides[1:], known[1:], strict=True):
            if self.is_column(value := operands[side]):  # Any value can stand in a gap.
                filled = value[np.where(has, np.arange(self.rows), has.argmax())]
                operands[side] = filled if has.any() else np.nan
        return self.apply(node, operands, known[0] & np.where(test != 0, *known[1:]))

    def membership(
        self, node: ast.expr, operands: Operands, left: ast.expr, right: ast.expr
    ) -> Any:
        """A missing value is among the values if they include one."""
        among = self.value(right) if right not in operands else operands[right]
        if self.is_column(among):
            has_gap = not (known := self.known(among)).all()
            among = list(plain(select(among, known)))
        else:
            has_gap = any(map(_is_na, among if isinstance(among, list | tuple) else [among]))
        reverse = isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.NotIn)
        is_among = self.apply(node, {left: operands[left], right: among})
        return np.ma.filled(is_among, has_gap != reverse)[()]

    def name_of(self, node: ast.Call) -> str:
        expression = self.translation.expression
        key = getattr(node.func, "id", "")
        name = expression.builtins.get(key) or getattr(node.func, "attr", "")
        if key in expression.functions:
            name = expression.functions[key].name.rpartition(".")[2]  # as in pd.isna
            return name if name in _OF_MISSING else ""
        return name.removeprefix("np.")

    def call(self, node: ast.Call, operands: Operands) -> Any:
        name = self.name_of(node)
        if name in ("ifelse", "where"):
            return self.choice(node, operands)
        if name == "isin" and isinstance(node.func, ast.Attribute) and len(node.args) == 1:
            return self.membership(node, operands, node.func.value, node.args[0])
        if name in ("pmin", "pmax") and any(
            operands[option.value] for option in node.keywords
        ):  # na.rm
            sides = (self.numbers(operands[side]) for side in node.args)
            return reduce(np.fmin if name == "pmin" else np.fmax, sides)
        answer = self.apply(node, operands)
        return np.ma.filled(answer, _OF_MISSING[name])[()] if name in _OF_MISSING else answer

    def value(self, node: ast.expr) -> Any:
        """Return a column with gaps, or one value for all rows."""
        if column := self.translation.expression.columns.get(getattr(node, "id", "")):
            return self.table[column]
        operands = {operand: self.value(operand) for operand in _operands(node)}
        if isinstance(node, ast.BoolOp):
            return self.logic(node, operands)
        if isinstance(node, ast.Call):
            return self.call(node, operands)
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.In | ast.NotIn):
            return self.membership(node, operands, node.left, node.comparators[0])
        if isinstance(node, ast.Compare | ast.UnaryOp) and any(map(_is_na, operands.values())):
            return np.nan
        return self.apply(node, operands)


def condition_mask(text: str, table: Table, scope: Scope) -> Array:
    translation = translate(check_text("subset", text, table.names), table, scope)
    condition = _Condition(translation, table)
    try:
        value = condition.value(syntax_tree(translation.expression.source))
    except QmixedError:
        raise
    except (KeyError, TypeError, ValueError):  # A part is no column, number or truth value.
        value = None
    if not condition.is_column(value) or isinstance(value, Labels) or value.dtype != bool:
        raise ArgumentError(
            f"`subset` must be a condition such as 'age > 8', not {translation.expression.label!r}."
        )
    return np.array(np.ma.filled(value, False))
