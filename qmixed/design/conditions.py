"""A `subset` condition, by R's logic: a missing value is unknown, and TRUE | NA is TRUE."""

from __future__ import annotations

import ast
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from qmixed.arrays import Array
from qmixed.design.columns import Labels, is_missing, select
from qmixed.design.expression import syntax_tree
from qmixed.design.formula import check_text
from qmixed.design.scope import Scope
from qmixed.design.table import Table
from qmixed.design.translate import Translation, translate
from qmixed.exceptions import ArgumentError, FormulaError


class _Condition:
    def __init__(self, found: Translation, table: Table, text: str) -> None:
        self.found, self.table, self.text = found, table, text

    def _where_complete(self, node: ast.expr) -> tuple[Any, Array]:
        """Return the value on the rows that have all of a node's columns, and which those are."""
        whole, used = (
            self.found.expression,
            {own.id for own in ast.walk(node) if isinstance(own, ast.Name)},
        )
        columns = {key: name for key, name in whole.columns.items() if key in used}
        known = ~np.any(
            [
                np.zeros(len(self.table), bool),
                *(is_missing(self.table[name]) for name in columns.values()),
            ],
            axis=0,
        )
        if not known.any() or not columns:
            return np.full(
                known.sum(),
                bool(
                    self.found.constants.get(getattr(node, "id", ""), getattr(node, "value", False))
                ),
            ), known
        part = replace(whole, source=ast.unparse(node), columns=columns, state={})
        return part.train(
            {name: select(self.table[name], known) for name in columns.values()},
            self.found.constants,
        ), known

    def _is_known(self, node: ast.expr) -> Array:
        try:
            value, known = self._where_complete(node)
        except FormulaError:  # It is one value for all rows, such as mean(x).
            return np.ones(len(self.table), bool)
        known[known.copy()] = ~is_missing(value)
        return known

    def truth(self, node: ast.expr) -> Array:
        """Return 1 for true, 0 for false and ½ for unknown, which makes `and` a minimum."""
        if isinstance(node, ast.BoolOp):
            return reduce(
                np.minimum if isinstance(node.op, ast.And) else np.maximum,
                map(self.truth, node.values),
            )
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not | ast.Invert):
            return 1 - self.truth(node.operand)
        name, subject = "", node
        if isinstance(node, ast.Call):
            is_method = isinstance(node.func, ast.Attribute)
            name = getattr(node.func, "attr", "") or self.found.expression.builtins.get(
                getattr(node.func, "id", ""), ""
            )
            subject = (
                node.func.value
                if isinstance(node.func, ast.Attribute)
                else next(iter(node.args), node)
            )
            if name in ("is.na", "np.isnan", "isna", "isnull", "notna", "notnull"):
                return 1.0 * (self._is_known(subject) == name.startswith("not"))
            if name == "ifelse" and len(node.args) == 3 and not is_method:
                test, yes, no = map(self.truth, node.args)
                return np.where(test == 0.5, 0.5, np.where(test == 1, yes, no))
        value, known = self._where_complete(node)
        if isinstance(value, Labels) or (value.dtype != bool and ast.unparse(node) == self.text):
            raise ArgumentError(
                "`subset` must be a condition such as 'age > 8', not "
                f"{self.found.expression.label!r}."
            )
        kind = (
            type(node.ops[0])
            if isinstance(node, ast.Compare)
            else ast.In
            if name == "isin"
            else None
        )
        truth = np.full(len(known), 0.0 if kind is ast.In else 1.0 if kind is ast.NotIn else 0.5)
        truth[known] = value != 0
        if isinstance(node, ast.Compare) and kind not in (ast.In, ast.NotIn):
            for side in (node.left, *node.comparators):  # such as the log of a negative number
                if isinstance(side, ast.Call | ast.BinOp):
                    truth[~self._is_known(side)] = 0.5
        return truth


def condition_mask(text: str, table: Table, scope: Scope) -> Array:
    found = translate(check_text("subset", text, table.names), table, scope)
    tree = syntax_tree(found.expression.source)
    return _Condition(found, table, ast.unparse(tree)).truth(tree) == 1
