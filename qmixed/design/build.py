"""Read the formulas against the frame, choose the rows, and build the matrices."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qmixed.arrays import Array
from qmixed.covariance import STRUCTURES, Pattern
from qmixed.design import checks
from qmixed.design.columns import Column, Labels, as_labels, select
from qmixed.design.design import Design, RandomPart, require_finite
from qmixed.design.encoder import Encoder, Variable, learn_variable, make_encoder
from qmixed.design.formula import (
    Bar,
    Terms,
    check_text,
    expand_terms,
    read_bar,
    right_side,
    split_formula,
    split_terms,
)
from qmixed.design.grouping import Grouping, combine, learn_grouping
from qmixed.design.selection import read_weights, subset_mask, usable_rows
from qmixed.design.table import Table, normal_form
from qmixed.design.text_checks import as_numbers
from qmixed.design.translate import Scope, Translation, column_expression, translate
from qmixed.exceptions import ArgumentError, ArgumentTypeError, FormulaError, check_option, suggest


@dataclass(frozen=True)
class Request:
    """The arguments of a front end that bear on the design."""

    fixed: Any
    data: Any
    argument: str = "fixed"  # the formula's name in the front end
    mixed: bool = True  # False: `group` only clusters the errors
    random: Any = None
    group: Any = None
    covariance: str | None = None  # None: as the dialect implies
    covariance_by: Any = None
    scale_formula: Any = None
    weights: Any = None
    offset: Any = None
    known_variance: Any = None
    time: Any = None
    subset: Any = None
    missing: str = "drop"
    contrasts: Any = None


@dataclass(frozen=True)
class _RandomTerm:
    groups: tuple[str, ...]
    terms: Terms
    structure: str


class _Builder:
    def __init__(self, request: Request) -> None:
        self.request, self.scope = request, Scope()
        self.table = Table(request.data)
        self.translations: dict[str, Translation] = {}
        self.columns: dict[str, Column] = {}
        self.values: dict[str, Column] = {}
        self.variables: dict[str, Variable] = {}

    def text(self, argument: str, formula: Any) -> str:
        return check_text(argument, formula, self.table.names)

    def need(self, text: str) -> list[str]:
        """Register a variable, and return the columns that it reads."""
        if text not in self.translations:
            self.translations[text] = translate(text, self.table, self.scope)
        names = list(self.translations[text].expression.columns.values())
        self.columns.update({name: self.table[name] for name in names if name not in self.columns})
        return names

    def vector(self, argument: str, values: Any) -> str | None:
        """Register an argument that is a column, an expression or an array; return its text."""
        if values is None:
            return None
        if isinstance(values, str):
            text = normal_form(values)
            text = f"`{text}`" if text in self.table else self.text(argument, text)
            self.need(text)
            return text
        column, name = self.table.vector(argument, values), getattr(values, "name", None)
        if not isinstance(name, str) or not name or not self.is_column(name, values):
            name = argument if argument not in self.table else f"{argument} (argument)"
        self.columns[name], self.translations[f"`{name}`"] = column, column_expression(name)
        return f"`{name}`"

    def is_column(self, name: str, values: Any) -> bool:
        """Tell whether an array may go by its own name without hiding another column."""
        if name not in self.table:
            return True
        data = self.request.data
        return hasattr(values, "equals") and name in self.table.names and values.equals(data[name])

    def bars(self, inline: tuple[Bar, ...]) -> list[tuple[Bar, str]]:
        """Bring every dialect to random terms with their covariance structure."""
        request, bars = self.request, list(inline)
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
            effects = right_side("random", self.text("random", request.random))
            bar = read_bar(effects)
            bars = [bar] if bar else list(split_terms(effects)[2])
            named = (
                isinstance(request.group, str) and bar and bar.grouping.strip("`") == request.group
            )
            if bars and request.group is not None and not named:
                raise ArgumentError("`random` names its group after '|', so leave out `group`.")
        if bars:
            chosen = request.covariance
            if chosen not in (None, "pdDiag", "pdIdent") and any(bar.double for bar in bars):
                raise ArgumentError(
                    f"'||' means uncorrelated effects, but `covariance` is {chosen!r}. Use '|'."
                )
            return [(bar, chosen or ("pdDiag" if bar.double else "pdSymm")) for bar in bars]
        group = request.group
        if isinstance(group, list | tuple) and 0 < len(group) < min(len(self.table), 5):
            raise ArgumentError(
                "`group` takes one name or a value for each row. For nested factors write "
                "group='a/b', and for crossed ones group='a + b'."
            )
        if group is None and request.known_variance is not None:
            index = self.table.index
            group = index if index.is_unique and index.nlevels == 1 else np.arange(len(index))
        if group is None and request.mixed:
            raise ArgumentError(
                "The model has no grouping factor. Give `group`, or a random term as in "
                "'y ~ x + (1 | g)'; for independent rows use lqm()."
            )
        if isinstance(group, str) and normal_form(group) not in self.table:
            text = self.text("group", group).removeprefix("~")
        else:
            text = self.vector("group", group) or ""
        return [(Bar(effects, text, False), request.covariance or "pdDiag")] if text else []

    def random_terms(self, bars: list[tuple[Bar, str]]) -> list[_RandomTerm]:
        found = []
        for bar, structure in bars:
            groups = [term for term in expand_terms(bar.grouping) if term]
            if not groups:
                raise FormulaError(f"{bar.grouping!r} is not a grouping factor; name a column.")
            found += [_RandomTerm(group, expand_terms(bar.effects), structure) for group in groups]
        return found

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

    def choose_rows(
        self, weights: Column | None, name: str, cluster: str | None
    ) -> tuple[Array | None, dict[str, int]]:
        """Cut the columns down before any transform sees them; return weights and the counts."""
        request, table = self.request, self.table
        subset = request.subset(request.data) if callable(request.subset) else request.subset
        used = self.columns if weights is None else {**self.columns, name: weights}
        mask = subset_mask(subset, table, self.scope)
        rows, dropped = usable_rows(mask, used, weights, request.missing)
        kept = None if weights is None else as_numbers("weights", select(weights, rows))
        if kept is not None and not kept.all():
            if cluster:
                groups = as_labels(select(self.group_column(cluster), rows))
                grouping = combine([self.translations[cluster].expression], [groups])
                checks.require_constant_within("weights", kept > 0, grouping)
            rows, kept = rows[kept > 0], kept[kept > 0]
        self.columns = {name: select(column, rows) for name, column in self.columns.items()}
        self.n = len(rows)
        self.index = table.index.copy() if self.n == len(table) else table.index[rows]
        for name, column in self.columns.items():  # before a transform spreads it to every row
            if not isinstance(column, Labels) and column.dtype.kind == "f":
                require_finite([name], column[None], self.index)
        return kept, dropped

    def value(self, text: str) -> Column:
        if text not in self.values:
            found = self.translations[text]
            self.values[text] = found.expression.train(self.columns, found.constants)
        return self.values[text]

    def numbers(self, text: str) -> Array:
        label, value = self.translations[text].expression.label, self.value(text)
        numbers = as_numbers(label, value)
        if numbers.ndim != 1:
            raise FormulaError(f"{label} has several columns, where one is needed.")
        require_finite([label], numbers[None], self.index)
        return numbers

    def variable(self, text: str) -> Variable:
        if text not in self.variables:
            expression, value = self.translations[text].expression, self.value(text)
            contrasts, names = self.request.contrasts or {}, list(expression.columns.values())
            contrast = contrasts.get(expression.label)
            if contrast is None and isinstance(value, Labels) and len(names) == 1:
                contrast = contrasts.get(names[0])
            self.variables[text] = learn_variable(expression, value, contrast)
        return self.variables[text]

    def encoder(self, terms: Terms) -> tuple[Encoder, list[Column]]:
        texts = list(dict.fromkeys(text for term in terms for text in term))
        numbered = tuple(tuple(texts.index(text) for text in term) for term in terms)
        encoder = make_encoder([self.variable(text) for text in texts], numbered, self.n)
        return encoder, [self.value(text) for text in texts]

    def matrix(self, role: str, terms: Terms) -> tuple[Encoder, Array]:
        if not terms:
            raise FormulaError(f"The {role} have no terms. Keep the intercept, or add a term.")
        encoder, values = self.encoder(terms)
        matrix = encoder.assemble(values, self.n)
        require_finite(encoder.names, matrix, self.index)
        checks.require_full_rank(role, encoder.names, matrix, encoder, values)
        return encoder, matrix

    def grouping(self, texts: tuple[str, ...]) -> Grouping:
        parts = [self.translations[text].expression for text in texts]
        return learn_grouping(parts, [self.value(text) for text in texts])

    def random_part(self, terms: list[_RandomTerm]) -> RandomPart:
        grouping, terms = self.grouping(terms[0].groups), [term for term in terms if term.terms]
        for term in terms:
            for text in {text for factors in term.terms for text in factors}:
                general = term.structure == "pdSymm"
                checks.check_random_slope(self.variable(text), self.value(text), grouping, general)
        encoded = [self.encoder(term.terms) for term in terms]
        names = [name for encoder, _ in encoded for name in encoder.names]
        checks.require_few_effects(len(names))
        Z = np.vstack(
            [np.empty((0, self.n)), *(e.assemble(values, self.n) for e, values in encoded)]
        )
        require_finite(names, Z, self.index)
        checks.require_full_rank(f"random effects of {grouping.name}", names, Z)
        blocks = tuple(
            (t.structure, len(e.names)) for t, (e, _) in zip(terms, encoded, strict=True)
        )
        return RandomPart(grouping, [encoder for encoder, _ in encoded], Pattern(blocks), Z)

    def check_contrast_names(self) -> None:
        categorical = [v.expression for v in self.variables.values() if v.levels is not None]
        known = {name for found in categorical for name in (found.label, *found.columns.values())}
        for name in self.request.contrasts or ():
            if name not in known:
                raise ArgumentError(
                    f"`contrasts` names {name!r}, which is not a categorical variable of the model."
                    + suggest(name, known)
                )


def _describe(response: str, fixed: str, offsets: list[str], bars: list[tuple[Bar, str]]) -> str:
    terms = [fixed.removeprefix("1 + "), *(f"offset({text})" for text in offsets)]
    for bar, structure in bars:
        mark = "|" if STRUCTURES[structure].correlated or bar.effects == "1" else "||"
        group = bar.grouping.strip("`") if bar.grouping.strip("`").isidentifier() else bar.grouping
        terms += [f"({bar.effects} {mark} {group})"] * (bar.effects != "0")
    return " ".join(f"{response} ~ {' + '.join(terms)}".split())


def build_design(request: Request) -> Design:
    check_option("missing", request.missing, ("drop", "raise"))
    check_option("covariance", request.covariance or "pdDiag", STRUCTURES)
    if request.contrasts is not None and not isinstance(request.contrasts, Mapping):
        raise ArgumentTypeError("`contrasts` must be a dict by variable, such as {'Sex': 'sum'}.")
    builder = _Builder(request)
    table = builder.table
    parts = split_formula(request.argument, builder.text(request.argument, request.fixed))
    builder.need(parts.response)
    bars = builder.bars(parts.bars)
    random = builder.random_terms(bars)
    builder.need_terms(tuple(term.groups for term in random))
    known = builder.vector("known_variance", request.known_variance)
    cluster = random[0].groups[0] if random and request.mixed else None
    weights = builder.weights(cluster)
    weights_name = request.weights if isinstance(request.weights, str) else "weights="
    others = [name for name in table.names if name not in builder.columns and name != weights_name]
    fixed = expand_terms(parts.fixed, others)
    scale = None
    if request.scale_formula is not None:
        text = right_side("scale_formula", builder.text("scale_formula", request.scale_formula))
        scale = expand_terms(text)
    by, time = (builder.vector(name, getattr(request, name)) for name in ("covariance_by", "time"))
    offsets = [*parts.offsets, *filter(None, [builder.vector("offset", request.offset)])]
    for terms in (fixed, scale or (), (tuple(offsets),), *(term.terms for term in random)):
        builder.need_terms(terms)

    row_weights, dropped = builder.choose_rows(weights, weights_name, cluster)

    y = builder.numbers(parts.response)
    by_factor: dict[frozenset[str], list[_RandomTerm]] = {}
    for term in random:
        by_factor.setdefault(frozenset(text.strip("`") for text in term.groups), []).append(term)
    encoder, X = builder.matrix("fixed effects", fixed)
    random_parts = [builder.random_part(terms) for terms in by_factor.values()]
    random_parts.sort(key=lambda part: part.grouping.n_levels)
    checks.require_few_effects(sum(len(part.Z) for part in random_parts))
    scaled = scale is not None and scale != ((),)
    scale_encoder, W = builder.matrix("scale terms", scale or ()) if scaled else (None, None)
    builder.check_contrast_names()
    borrowed = dict.fromkeys(
        item for found in builder.translations.values() for item in found.borrowed
    )
    design = Design(
        formula=_describe(parts.response, parts.fixed, [text.strip("`") for text in offsets], bars),
        response=builder.translations[parts.response].expression,
        y=y,
        fixed=encoder,
        X=X,
        offsets=[builder.translations[text].expression for text in offsets],
        offset=sum(map(builder.numbers, offsets), np.zeros(builder.n)),
        random=random_parts,
        scale=scale_encoder,
        W=W,
        by=builder.grouping((by,)) if by else None,
        weights=row_weights,
        known_variance=builder.numbers(known) if known else None,
        time=builder.numbers(time) if time else None,
        index=builder.index,
        data=builder.columns,
        dropped=dropped,
        notes=[f"Taken from the calling scope, not from the data: {item}." for item in borrowed],
    )
    checks.check_design(design)
    return design
