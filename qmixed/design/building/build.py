"""Read the formulas against the frame, choose the rows, and build the matrices."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from qmixed.covariance import STRUCTURES, Pattern
from qmixed.design.building.dialects import RandomTerm, describe, random_terms, read_bars
from qmixed.design.building.request import Request
from qmixed.design.building.workspace import Workspace
from qmixed.design.data.columns import Labels
from qmixed.design.data.text_checks import require_finite
from qmixed.design.matrices import checks
from qmixed.design.matrices.design import Design, RandomPart
from qmixed.design.syntax.formula import (
    Terms,
    argument_of,
    expand_terms,
    right_side,
    split_formula,
)
from qmixed.exceptions import (
    ArgumentError,
    ArgumentTypeError,
    DataError,
    FormulaError,
    check_option,
)


def _random_part(workspace: Workspace, terms: list[RandomTerm]) -> RandomPart:
    grouping, terms = workspace.grouping(terms[0].groups), [term for term in terms if term.terms]
    for term in terms:
        for text in {text for factors in term.terms for text in factors}:
            general = term.structure == "pdSymm"
            checks.check_random_slope(
                workspace.variable(text), workspace.value(text), grouping, general
            )
    encoded = [workspace.encoder(term.terms) for term in terms]
    names = [name for encoder, _ in encoded for name in encoder.names]
    checks.require_few_effects(len(names))
    Z = np.vstack(
        [np.empty((0, workspace.n)), *(e.assemble(values, workspace.n) for e, values in encoded)]
    )
    require_finite(names, Z, workspace.index)
    checks.require_full_rank(f"random effects of {grouping.name}", names, Z)
    blocks = tuple((t.structure, len(e.names)) for t, (e, _) in zip(terms, encoded, strict=True))
    return RandomPart(grouping, [encoder for encoder, _ in encoded], Pattern(blocks), Z)


def _with_smooths_factors(workspace: Workspace, fixed: Terms) -> Terms:
    """Add the factor of ``s(x, by=f)`` as a term, since each of its curves is centred."""
    workspace.need_terms(fixed)
    for text in [text for term in fixed for text in term]:
        if workspace.translations[text].expression.smooth is not None and (
            by := argument_of(text, "by")
        ):
            read = set(workspace.need(by))
            if not any(len(term) == 1 and set(workspace.need(term[0])) == read for term in fixed):
                fixed = (*(t for t in fixed if not t), (by,), *(t for t in fixed if t))
    return fixed


def _refuse_stray_smooths(workspace: Workspace, fixed: Terms, others: list[Terms]) -> None:
    alone = {term[0] for term in fixed if len(term) == 1}
    alone -= {
        text
        for terms in (fixed, *others)
        for t in terms
        for text in t
        if len(t) > 1 or terms is not fixed
    }
    for text, found in workspace.translations.items():
        expression = found.expression
        if "s" in expression.builtins.values() and (text not in alone or expression.smooth is None):
            raise FormulaError(
                f"{expression.label}: s() must be a term of its own in the fixed formula. For a "
                "curve at each level write s(x, by=f); elsewhere use ns(x, df)."
            )


def build_design(request: Request) -> Design:
    check_option("missing", request.missing, ("drop", "raise"))
    check_option("weights_kind", request.weights_kind, ("auto", "frequency", "sampling"))
    check_option("covariance", request.covariance or "pdDiag", STRUCTURES)
    if request.contrasts is not None and not isinstance(request.contrasts, Mapping):
        raise ArgumentTypeError("`contrasts` must be a dict by variable, such as {'Sex': 'sum'}.")
    workspace = Workspace(request)
    table = workspace.table
    parts = split_formula(request.argument, workspace.text(request.argument, request.fixed))
    workspace.need(parts.response)
    bars = read_bars(workspace, parts.bars)
    random = random_terms(bars)
    if len(random) > 1 and not request.mixed:
        raise ArgumentError(
            "`group` takes one factor here: the largest clusters that are independent."
        )
    workspace.need_terms(tuple(term.groups for term in random))
    known = workspace.vector("known_variance", request.known_variance)
    cluster = random[0].groups[0] if random and request.mixed else None
    weights = workspace.weights(cluster)
    weights_name = request.weights if isinstance(request.weights, str) else "weights="
    others = [
        name for name in table.names if name not in workspace.columns and name != weights_name
    ]
    fixed = _with_smooths_factors(workspace, expand_terms(parts.fixed, others))
    if any(len(term) == 1 and term[0].strip("`") == parts.response.strip("`") for term in fixed):
        raise DataError(
            f"The response {parts.response!r} is among the fixed effects too, which would "
            "reproduce it exactly. Remove it from the right side."
        )
    scale = None
    if request.scale_formula is not None:
        text = right_side("scale_formula", workspace.text("scale_formula", request.scale_formula))
        scale = expand_terms(text)
    by, time = (
        workspace.vector(name, getattr(request, name)) for name in ("covariance_by", "time")
    )
    offsets = [*parts.offsets, *filter(None, [workspace.vector("offset", request.offset)])]
    for terms in (fixed, scale or (), (tuple(offsets),), *(term.terms for term in random)):
        workspace.need_terms(terms)
    _refuse_stray_smooths(workspace, fixed, [scale or (), *(term.terms for term in random)])

    row_weights, dropped = workspace.choose_rows(weights, weights_name, cluster)

    y = workspace.numbers(parts.response)
    by_factor: dict[frozenset[str], list[RandomTerm]] = {}
    for term in random:
        by_factor.setdefault(frozenset(text.strip("`") for text in term.groups), []).append(term)
    encoder, X = workspace.matrix("fixed effects", fixed)
    clusters = workspace.grouping(random[0].groups) if random and not request.mixed else None
    random_parts = [_random_part(workspace, terms) for terms in by_factor.values() if not clusters]
    random_parts.sort(key=lambda part: part.grouping.n_levels)
    checks.require_few_effects(sum(len(part.Z) for part in random_parts))
    scaled = scale is not None and scale != ((),)
    scale_encoder, W = workspace.matrix("scale terms", scale or ()) if scaled else (None, None)
    workspace.check_contrast_names()
    borrowed = dict.fromkeys(
        item for found in workspace.translations.values() for item in found.borrowed
    )
    design = Design(
        formula=describe(parts.response, parts.fixed, [text.strip("`") for text in offsets], bars),
        response=workspace.translations[parts.response].expression,
        y=y,
        fixed=encoder,
        X=X,
        offsets=[workspace.translations[text].expression for text in offsets],
        offset=sum(map(workspace.numbers, offsets), np.zeros(workspace.n)),
        random=random_parts,
        scale=scale_encoder,
        W=W,
        by=workspace.grouping((by,)) if by else None,
        weights=row_weights,
        known_variance=workspace.numbers(known) if known else None,
        time=workspace.numbers(time) if time else None,
        index=workspace.index,
        data={
            name: own.in_use() if isinstance(own, Labels) else own
            for name, own in workspace.columns.items()
        },
        dropped=dropped,
        notes=workspace.notes
        + [f"Taken from the calling scope, not from the data: {item}." for item in borrowed],
        clusters=clusters,
        weights_kind=request.weights_kind,
    )
    checks.check_design(design)
    return design
