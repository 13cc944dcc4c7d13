"""Turn variables into the columns of a design matrix, alike for fitted and for new rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from qmixed.arrays import Array
from qmixed.design.data.columns import Column, Labels, as_labels
from qmixed.design.data.text_checks import (
    as_numbers,
    check_is_categorical,
    require_finite,
    warn_of_twins,
)
from qmixed.design.expressions.codings import coding
from qmixed.design.expressions.expression import Expression
from qmixed.design.expressions.smooths import curve_columns, curve_range
from qmixed.design.limits import MAX_CELLS, MAX_COLUMNS
from qmixed.design.matrices.full_rank import Product, code_terms
from qmixed.exceptions import DataError, listed, suggest


@dataclass(frozen=True, eq=False)
class Variable:
    """One variable of a formula, with what is needed to code it."""

    expression: Expression
    suffixes: list[str]  # of its columns, with a level dropped if it is categorical
    levels: list[Any] | None = None
    coding: Array | None = None

    @property
    def label(self) -> str:
        return self.expression.label

    def names(self, reduced: bool) -> list[str]:
        if self.levels is None or reduced:
            return [self.label + suffix for suffix in self.suffixes]
        return [f"{self.label}[{level}]" for level in self.levels]

    def codes(self, value: Column) -> Array:
        assert self.levels is not None
        labels = as_labels(value)
        codes = labels.positions_in(self.levels)
        if (codes < 0).any():
            unseen = labels[codes < 0].in_use().levels
            numbers = isinstance(self.levels[0], str) and not isinstance(unseen[0], str)
            raise DataError(
                f"{self.label!r} is categorical, with levels {listed(self.levels)}, and the fit "
                f"has not seen {'the number ' if numbers else ''}{listed(unseen)}."
                + (suggest(unseen[0], self.levels) or " Use those levels, or leave out these rows.")
            )
        return codes

    def block(self, value: Column, reduced: bool) -> Array:
        """Return its columns, shape (k, n)."""
        if self.levels is None:
            numbers = as_numbers(self.label, value)
            return numbers[None] if numbers.ndim == 1 else numbers.T
        if reduced and self.coding is not None:
            return self.coding.T[:, self.codes(value)]
        return self.codes(value) == np.arange(int(reduced), len(self.levels))[:, None]


def learn_variable(expression: Expression, value: Column, contrast: Any) -> Variable:
    label = expression.label
    if smooth := expression.smooth:
        curves = [f"{level}, " for level in smooth["curves"] or ()] or [""]
        return Variable(
            expression, [f"[{c}{k}]" for c in curves for k in range(1, smooth["width"] + 1)]
        )
    if not isinstance(value, Labels) and contrast is None and value.dtype != bool:
        width = [""] if value.ndim == 1 else [f"[{k + 1}]" for k in range(value.shape[1])]
        return Variable(expression, width)
    labels = as_labels(value).in_use()
    if isinstance(value, Labels) and contrast is None:
        check_is_categorical(label, labels, expression.source in expression.columns)
    if len(labels.levels) < 2:
        raise DataError(
            f"{label!r} has the one value {labels.levels[0]!r} in the rows used, so it has no "
            "effect to estimate. Remove it from the formula."
        )
    warn_of_twins(label, labels.levels)
    contrast = labels.contrast if contrast is None else contrast
    if contrast is None and not isinstance(value, Labels):
        return Variable(expression, [""], labels.levels)  # formulaic's label for a truth value
    if len(labels.levels) > MAX_COLUMNS:
        contrast = None  # The size check refuses it next; its matrix alone could fill the memory.
    matrix, suffixes = coding(label, contrast, labels.levels)
    return Variable(expression, suffixes, labels.levels, matrix)


class Smooth(NamedTuple):
    """One penalised curve."""

    label: str
    variable: Variable
    level: Hashable  # of ``by``, or None
    columns: list[int]
    penalised: list[int]

    @property
    def range(self) -> tuple[float, float]:
        return curve_range(self.variable.expression.smooth or {}, self.level)


@dataclass(frozen=True, eq=False)
class Encoder:
    """The columns of one formula."""

    variables: list[Variable]
    terms: dict[str, list[Product]]  # by label
    names: list[str] = field(default_factory=list)
    kept: list[int] | None = None  # which of the terms' columns those are, if not all
    # Rows (columns of the terms) that are zero for every row whose prediction is estimable.
    estimable: Array | None = None
    absorbed: list[str] = field(default_factory=list)  # terms that reports leave out

    @property
    def columns(self) -> list[str]:
        """Return the data columns that it reads."""
        used = (
            name for variable in self.variables for name in variable.expression.columns.values()
        )
        return list(dict.fromkeys(used))

    def _product_names(self, factors: Product) -> list[str]:
        names = [self.variables[k].names(reduced) for k, reduced in reversed(factors)]
        return [":".join(reversed(parts)) or "Intercept" for parts in product(*names)]

    def all_columns(self) -> dict[str, list[str]]:
        return {
            label: [name for factors in products for name in self._product_names(factors)]
            for label, products in self.terms.items()
        }

    def term_columns(self) -> dict[str, list[str]]:
        kept = set(self.names)
        return {
            label: [name for name in names if name in kept]
            for label, names in self.all_columns().items()
        }

    @cached_property
    def smooths(self) -> list[Smooth]:
        smooths = []
        place = {name: k for k, name in enumerate(self.names)}
        for variable in self.variables:
            if not (state := variable.expression.smooth):
                continue
            levels = state["curves"] or [None]
            by_level = np.reshape(variable.names(False), (len(levels), -1))
            for level, names in zip(levels, by_level, strict=True):
                label = variable.label if level is None else f"{variable.label}[{level}]"
                columns = [place[name] for name in names if name in place]
                # The first column is the straight line.
                if penalised := [place[name] for name in names[1:] if name in place]:
                    smooths.append(Smooth(label, variable, level, columns, penalised))
        return smooths

    @property
    def plain_columns(self) -> list[int]:
        """The columns that belong to no smooth term, whose coefficients mean something."""
        in_smooths = {k for smooth in self.smooths for k in smooth.columns}
        return [k for k in range(len(self.names)) if k not in in_smooths]

    @property
    def absorbed_columns(self) -> set[int]:
        if not self.absorbed:
            return set()
        columns = self.term_columns()
        names = {name for term in self.absorbed for name in columns[term]}
        return {k for k, name in enumerate(self.names) if name in names}

    @property
    def shown_columns(self) -> list[int]:
        """The columns that a report lists."""
        absorbed = self.absorbed_columns
        return [k for k in self.plain_columns if k not in absorbed]

    def only(self, names: Sequence[str]) -> Encoder:
        """Return the encoder of some of the columns."""
        every = [name for of_term in self.all_columns().values() for name in of_term]
        kept = [every.index(name) for name in names]
        return replace(self, names=list(names), kept=None if len(kept) == len(every) else kept)

    def assemble(self, values: Sequence[Column], rows: int) -> Array:
        """Return the matrix, shape (columns, rows); the first variable of a term varies fastest."""
        width = len(self.names) if self.kept is None else sum(map(len, self.all_columns().values()))
        out = np.empty((width, rows))
        first = 0
        for factors in (factors for products in self.terms.values() for factors in products):
            blocks = [self.variables[k].block(values[k], reduced) for k, reduced in factors]
            block = reduce(_products, blocks) if blocks else np.array([[1.0]])
            out[first : first + len(block)] = block
            first += len(block)
        return out

    def encode(self, data: Mapping[str, Column], rows: int) -> Array:
        """Return the matrix of new rows, with NaN for those that fall in an empty cell."""
        matrix = self.assemble(
            [variable.expression.evaluate(data) for variable in self.variables], rows
        )
        kept = matrix if self.kept is None else matrix[self.kept]
        require_finite(self.names, kept, None)
        if self.estimable is not None:
            gaps = self.estimable @ matrix
            sizes = np.abs(self.estimable) @ np.abs(matrix)
            kept[:, (np.abs(gaps) > 1e-7 * sizes).any(axis=0)] = np.nan
        return kept

    def curve(self, smooth: Smooth, x: Array) -> Array:
        """Return one curve's columns at x, shape (len(x), columns)."""
        place, basis = curve_columns(smooth.variable.expression.smooth or {}, smooth.level, x)
        return basis[:, [name in self.names for name in smooth.variable.names(False)[place]]]


def _products(fast: Array, slow: Array) -> Array:
    """Multiply every column of one block by every column of another."""
    with np.errstate(invalid="ignore", over="ignore"):
        return (slow[:, None] * fast).reshape(-1, fast.shape[1])


def refuse_large(widths: dict[str, int], rows: int) -> None:
    total = sum(widths.values())
    if total > MAX_COLUMNS or total * rows > MAX_CELLS:
        widest = max(widths, key=widths.__getitem__)
        raise DataError(
            f"The design would have {total:,} columns and {total * rows:,} cells; the limits are "
            f"{MAX_COLUMNS:,} and {MAX_CELLS:,}. The term {widest!r} makes {widths[widest]:,} "
            "columns. Remove it, or if it names clusters, use it as a grouping factor: in lqmm(), "
            'with type="fixed" if each is to have a level of its own.'
        )


def _refuse_large(variables: list[Variable], terms: list[list[Product]], rows: int) -> None:
    def width(k: int, reduced: bool) -> int:
        levels = variables[k].levels
        return len(variables[k].suffixes if reduced or levels is None else levels)

    widths = {
        ":".join(variables[k].label for k, _ in factors): prod(width(*part) for part in factors)
        for products in terms
        for factors in products
    }
    refuse_large(widths, rows)


def _repeated(names: list[str]) -> list[str]:
    if len(set(names)) == len(names):
        return []
    return [name for name, count in Counter(names).items() if count > 1]


def make_encoder(
    variables: list[Variable], terms: tuple[tuple[int, ...], ...], rows: int
) -> Encoder:
    categorical = tuple(variable.levels is not None for variable in variables)
    for term in (term for term in terms if len(term) > 1):
        _refuse_large(variables, [[[(k, False) for k in term]]], 0)
    products = code_terms(terms, categorical)
    _refuse_large(variables, products, rows)
    labels = (":".join(variables[k].label for k in term) or "Intercept" for term in terms)
    encoder = Encoder(variables, dict(zip(labels, products, strict=True)))
    encoder.names.extend(name for names in encoder.all_columns().values() for name in names)
    given = [variable.label for variable in variables] + ["Intercept"] * (() in terms)
    if repeated := _repeated(given) or _repeated(encoder.names):
        raise DataError(
            f"Two columns of the design would both be called {listed(repeated)}. Rename the "
            "variable or the level, or remove the repeated term."
        )
    return encoder
