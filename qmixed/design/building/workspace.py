"""The variables of one model: registered, cut to the rows in use, then evaluated and coded."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qmixed.arrays import Array
from qmixed.design.building.request import Request
from qmixed.design.building.selection import read_weights, subset_mask, usable_rows
from qmixed.design.data.columns import Column, Labels, as_labels, plain, select, without_blanks
from qmixed.design.data.frames import Table, normal_form
from qmixed.design.data.kinds import Vector
from qmixed.design.data.scope import Scope
from qmixed.design.data.text_checks import as_numbers, require_finite
from qmixed.design.expressions.translate import Translation, column_expression, translate
from qmixed.design.matrices import checks
from qmixed.design.matrices.design import are_copies
from qmixed.design.matrices.encoder import (
    Encoder,
    Variable,
    learn_variable,
    make_encoder,
    refuse_large,
)
from qmixed.design.matrices.grouping import Grouping, combine, learn_grouping
from qmixed.design.matrices.intervals import lacks_both_ends, with_open_ends
from qmixed.design.syntax.formula import (
    Terms,
    check_text,
)
from qmixed.exceptions import (
    ArgumentError,
    DataError,
    DataWarning,
    FormulaError,
    ModelWarning,
    QmixedError,
    suggest,
    warn,
)

# Below this many rows, even the widest basis is small enough to build before it is refused.
MANY_ROWS = 20_000
# Beyond this many copies, frequency weights are scaled down while a transform learns from them.
MOST_COPIES = 500_000
_TEST_OF_GAPS = re.compile(r"\.(is|not)n(a|ull)\b")
_BLANK_AS_VALUE = re.compile(r"'' *[,)\]:]|''$")


def _only_used(index: pd.Index) -> pd.Index:
    """An index remembers the labels of rows that were left out, which may be people's names."""
    if isinstance(index, pd.MultiIndex):
        index = index.remove_unused_levels()
        return index.set_levels([_only_used(level) for level in index.levels])
    return index.remove_unused_categories() if isinstance(index, pd.CategoricalIndex) else index


class Workspace:
    def __init__(self, request: Request) -> None:
        self.request = request
        self.scope = Scope(request.constants)
        self.table = Table(request.data)
        self.translations: dict[str, Translation] = {}
        self.columns: dict[str, Column] = {}
        self.values: dict[str, Column] = {}
        self.notes: list[str] = []
        self.variables: dict[str, Variable] = {}
        self.ends: list[str] = []  # the response's columns in which a gap is an open end
        self.advice_on_gaps: dict[str, str] = {}  # by column, for the warning of dropped rows

    def text(self, argument: str, formula: str) -> str:
        return check_text(argument, formula, self.table.names)

    def need(self, text: str) -> list[str]:
        """Register a variable, and return the columns that it reads."""
        if text not in self.translations:
            self.translations[text] = translate(text, self.table, self.scope)
        expression = self.translations[text].expression
        functions = set(expression.builtins.values())
        if functions & {"is.na", "complete.cases"} or _TEST_OF_GAPS.search(expression.source):
            raise FormulaError(
                f"{expression.label} asks which values are missing, but those rows are dropped. "
                "Make the column first, as in df['x'].isna() or df['x'].fillna(0)."
            )
        names = list(expression.columns.values())
        for name in names:
            if _BLANK_AS_VALUE.search(expression.source):
                self.columns[name] = self.table[name]
            elif name not in self.columns:
                self.columns[name] = without_blanks(self.table[name])
        return names

    def vector(self, argument: str, values: Vector | None) -> str | None:
        """Register an argument that is a column, an expression or an array; return its text."""
        if values is None:
            return None
        if isinstance(values, str):
            text = normal_form(values)
            text = f"`{text}`" if text in self.table else self.text(argument, text)
            self.need(text)
            return text
        column = self.table.vector(argument, values)
        name = getattr(values, "name", None)
        if not isinstance(name, str) or not name or not self.is_column(name, values):
            name = argument if argument not in self.table else f"{argument} (argument)"
        self.columns[name] = without_blanks(column)
        self.translations[f"`{name}`"] = column_expression(name)
        return f"`{name}`"

    def is_column(self, name: str, values: Vector) -> bool:
        """Tell whether an array may go by its own name without hiding another column."""
        if name not in self.table:
            return True
        data: Any = self.request.data  # It has this column, whatever kind of frame it is.
        return hasattr(values, "equals") and name in self.table.names and values.equals(data[name])

    def allow_open_ends(self, names: list[str]) -> None:
        self.ends = names
        for name in names:
            self.columns[name] = with_open_ends(name, self.columns[name])

    def need_terms(self, terms: Terms) -> None:
        for text in (text for term in terms for text in term if text not in self.translations):
            self.need(text)

    def group_column(self, text: str) -> Column:
        return self.columns[next(iter(self.translations[text].expression.columns.values()))]

    def weights(self, cluster: str | None) -> Column | None:
        if self.request.weights is None:
            return None
        group = self.group_column(cluster) if cluster else None
        return read_weights(self.request.weights, self.table, group)

    def _has_company(self, unit: tuple[str, ...], rows: Array) -> tuple[Array, str]:
        """Mark the rows whose unit has others, and warn of the rest. Return its name too."""
        grouping = combine(
            [self.translations[text].expression for text in unit],
            [as_labels(select(self.group_column(text), rows)) for text in unit],
        )
        has_company = np.bincount(grouping.codes)[grouping.codes] > 1
        if not has_company.any():
            raise DataError(
                f"Each {grouping.name} has one row, so fixed effects leave nothing to fit. Check "
                "that column, or use lqm() for independent rows."
            )
        if alone := int(np.sum(~has_company)):
            warn(
                f"Left out {alone} {grouping.name} with one row, which a fixed effect absorbs.",
                DataWarning,
            )
        return has_company, grouping.name

    def choose_rows(
        self, weights: Column | None, name: str, cluster: str | None, unit: tuple[str, ...] = ()
    ) -> tuple[Array | None, dict[str, int]]:
        """Cut the columns down before any transform sees them; return weights and the counts."""
        request = self.request
        table = self.table
        subset = request.subset(request.data) if callable(request.subset) else request.subset
        used = self.columns if weights is None else {**self.columns, name: weights}
        if self.ends:
            neither = np.where(lacks_both_ends(self.ends, used), np.nan, 0)
            used = {k: used[k] for k in used if k not in self.ends} | {
                " and ".join(self.ends): neither
            }
        mask = subset_mask(subset, table, self.scope)
        rows, dropped = usable_rows(mask, used, weights, request.missing, self.advice_on_gaps)
        kept = None if weights is None else as_numbers("weights", select(weights, rows))
        if kept is not None and not kept.all():
            if cluster:
                groups = as_labels(select(self.group_column(cluster), rows))
                grouping = combine([self.translations[cluster].expression], [groups])
                checks.require_constant_within("weights", kept > 0, grouping)
            rows = rows[kept > 0]
            kept = kept[kept > 0]
        if unit:
            has_company, label = self._has_company(unit, rows)
            if not has_company.all():
                dropped[f"alone in their {label}"] = int(np.sum(~has_company))
            rows = rows[has_company]
            kept = None if kept is None else kept[has_company]
        self.columns = {name: select(column, rows) for name, column in self.columns.items()}
        self.chosen = rows
        self.n = len(rows)
        self.copies = kept if are_copies(kept, request.weights_kind) else None
        self.index = _only_used(table.index.copy() if self.n == len(table) else table.index[rows])
        for name, column in self.columns.items():  # before a transform spreads it to every row
            if (
                not isinstance(column, Labels)
                and column.dtype.kind == "f"
                and name not in self.ends
            ):
                require_finite([name], column[None], self.index)
        return kept, dropped

    def _train(self, translation: Translation) -> Column:
        """Evaluate a variable. Its knots, centre or scale are learnt from every copy of a row."""
        expression = translation.expression
        if self.copies is None or expression.functions or expression.source in expression.columns:
            return expression.train(self.columns, translation.constants)
        share = min(MOST_COPIES / self.copies.sum(), 1)
        counts = np.maximum(np.round(self.copies * share), 1).astype(int)
        source = np.repeat(np.arange(self.n), counts)
        copied = {name: self.columns[name][source] for name in expression.columns.values()}
        return expression.train(copied, translation.constants)[np.cumsum(counts) - counts]

    def value(self, text: str) -> Column:
        if text not in self.values:
            translation = self.translations[text]
            self.values[text] = self._train(translation)
        return self.values[text]

    def numbers(self, text: str) -> Array:
        label = self.translations[text].expression.label
        value = self.value(text)
        numbers = as_numbers(label, value)
        if numbers.ndim != 1:
            raise FormulaError(f"{label} has several columns, where one is needed.")
        require_finite([label], numbers[None], self.index)
        return numbers

    def variable(self, text: str) -> Variable:
        if text not in self.variables:
            expression = self.translations[text].expression
            value = self.value(text)
            contrasts = self.request.contrasts or {}
            names = list(expression.columns.values())
            contrast = contrasts.get(expression.label)
            if contrast is None and isinstance(value, Labels) and len(names) == 1:
                contrast = contrasts.get(names[0])
            self.variables[text] = learn_variable(expression, value, contrast)
        return self.variables[text]

    def _refuse_wide_bases(self, texts: list[str]) -> None:
        """Measure the variables on a few rows, before they are built on all."""
        if self.n < MANY_ROWS:
            return
        rows = slice(None, None, self.n // 4000)
        widths = {}
        for translation in (self.translations[text] for text in texts if text not in self.values):
            if translation.expression.builtins:
                few = {
                    name: self.columns[name][rows]
                    for name in translation.expression.columns.values()
                }
                with (
                    warnings.catch_warnings(),
                    suppress(QmixedError),
                ):  # All rows will say what is wrong.
                    warnings.simplefilter("ignore")
                    value = plain(
                        replace(translation.expression, state={}).train(few, translation.constants)
                    )
                    widths[translation.expression.label] = value.size // len(value)
        refuse_large(widths, self.n)

    def encoder(self, terms: Terms) -> tuple[Encoder, list[Column]]:
        texts = list(dict.fromkeys(text for term in terms for text in term))
        self._refuse_wide_bases(texts)
        numbered = tuple(tuple(texts.index(text) for text in term) for term in terms)
        encoder = make_encoder([self.variable(text) for text in texts], numbered, self.n)
        return encoder, [self.value(text) for text in texts]

    def matrix(
        self, role: str, terms: Terms, omitted: Callable[[Encoder], set[str]] | None = None
    ) -> tuple[Encoder, Array]:
        if not terms:
            raise FormulaError(f"The {role} have no terms. Keep the intercept, or add a term.")
        encoder, values = self.encoder(terms)
        matrix = encoder.assemble(values, self.n)
        require_finite(encoder.names, matrix, self.index)
        left_out = omitted(encoder) if omitted else set()
        encoder, matrix, note = checks.without_aliases(role, encoder, matrix, values, left_out)
        if note:
            self.notes.append(note)
            warn(note, ModelWarning)
        return encoder, matrix

    def grouping(self, texts: tuple[str, ...]) -> Grouping:
        parts = [self.translations[text].expression for text in texts]
        return learn_grouping(parts, [self.value(text) for text in texts])

    def check_contrast_names(self) -> None:
        categorical = [v.expression for v in self.variables.values() if v.levels is not None]
        known = {
            name
            for expression in categorical
            for name in (expression.label, *expression.columns.values())
        }
        for name in self.request.contrasts or ():
            if name not in known:
                raise ArgumentError(
                    f"`contrasts` names {name!r}, which is not a categorical variable of the model."
                    + suggest(name, known)
                )
