"""Read the formulas against the frame, choose the rows, and build the matrices."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from qmixed.covariance import STRUCTURES, Pattern
from qmixed.design.building import row_arguments
from qmixed.design.building.dialects import RandomTerm, describe, random_terms, read_bars
from qmixed.design.building.request import Request
from qmixed.design.building.response import Response
from qmixed.design.building.smooth_terms import (
    reference_curves,
    refuse_stray_smooths,
    with_smooths_settled,
)
from qmixed.design.building.units import with_units, within_units
from qmixed.design.building.workspace import Workspace
from qmixed.design.data.columns import Labels
from qmixed.design.data.text_checks import require_finite
from qmixed.design.matrices import checks
from qmixed.design.matrices.censoring import check_censoring
from qmixed.design.matrices.design import Design, RandomPart
from qmixed.design.syntax.formula import (
    Parts,
    Terms,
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
from qmixed.rows import Rows


def _random_part(workspace: Workspace, terms: list[RandomTerm]) -> RandomPart:
    grouping = workspace.grouping(terms[0].groups)
    terms = [term for term in terms if term.terms]
    for term in terms:
        for text in {text for factors in term.terms for text in factors}:
            general = term.structure == "pdSymm"
            checks.check_random_slope(
                workspace.variable(text), workspace.value(text), grouping, general
            )
    encoded = [workspace.encoder(term.terms) for term in terms]
    encoders = [encoder for encoder, _ in encoded]
    names = [name for encoder in encoders for name in encoder.names]
    checks.require_few_effects(len(names))
    matrices = [encoder.assemble(values, workspace.n) for encoder, values in encoded]
    Z = np.vstack([np.empty((0, workspace.n)), *matrices])
    require_finite(names, Z, workspace.index)
    checks.require_full_rank(f"random effects of {grouping.name}", names, Z)
    blocks = tuple(
        (term.structure, len(encoder.names)) for term, encoder in zip(terms, encoders, strict=True)
    )
    return RandomPart(grouping, encoders, Pattern(blocks), Z)


def _random_parts(workspace: Workspace, terms: list[RandomTerm]) -> list[RandomPart]:
    """Return a part for each grouping factor, from the fewest levels to the most."""
    by_factor: dict[frozenset[str], list[RandomTerm]] = {}
    for term in terms:
        by_factor.setdefault(frozenset(text.strip("`") for text in term.groups), []).append(term)
    parts = [_random_part(workspace, of_factor) for of_factor in by_factor.values()]
    checks.require_few_effects(sum(len(part.Z) for part in parts))
    return sorted(parts, key=lambda part: part.grouping.n_levels)


def _check_options(request: Request) -> None:
    check_option("missing", request.missing, ("drop", "raise"))
    check_option("weights_kind", request.weights_kind, ("auto", "frequency", "sampling"))
    check_option("covariance", request.covariance or "pdDiag", STRUCTURES)
    if request.contrasts is not None and not isinstance(request.contrasts, Mapping):
        raise ArgumentTypeError("`contrasts` must be a dict by variable, such as {'Sex': 'sum'}.")


def _fixed_terms(workspace: Workspace, parts: Parts, other_roles: Collection[str]) -> Terms:
    """Expand the fixed formula, whose '.' is every column that has no other role yet."""
    taken = {*workspace.columns, *other_roles}
    others = [name for name in workspace.table.names if name not in taken]
    fixed = with_smooths_settled(workspace, expand_terms(parts.fixed, others))
    if workspace.request.fixed_levels and () not in fixed:  # It is the average unit's level.
        fixed = ((), *fixed)
    if any(len(term) == 1 and term[0].strip("`") == parts.response.strip("`") for term in fixed):
        raise DataError(
            f"The response {parts.response!r} is among the fixed effects too, which would "
            "reproduce it exactly. Remove it from the right side."
        )
    return fixed


def _scale_terms(workspace: Workspace) -> Terms | None:
    """Return the terms of the scale formula, or None for one scale."""
    formula = workspace.request.scale_formula
    if formula is None:
        return None
    terms = expand_terms(right_side("scale_formula", workspace.text("scale_formula", formula)))
    return None if terms == ((),) else terms


def _refuse_stray_bounds(workspace: Workspace, response: str) -> None:
    for text, translation in workspace.translations.items():
        if text != response and translation.expression.bounding_calls:
            raise FormulaError(
                f"{translation.expression.label} gives bounds, which only the response can have. "
                "For a covariate, make a column of values first."
            )


def _borrowing_notes(workspace: Workspace) -> list[str]:
    translations = workspace.translations.values()
    borrowed = dict.fromkeys(item for translation in translations for item in translation.borrowed)
    return [f"Taken from the calling scope, not from the data: {item}." for item in borrowed]


def build_design(request: Request) -> Design:
    _check_options(request)
    workspace = Workspace(request)

    # Register every variable, so that the columns which the model reads are known.
    parts = split_formula(request.argument, workspace.text(request.argument, request.fixed))
    absorbed: list[str] = []
    if parts.absorbed:
        parts, absorbed = with_units(workspace, parts)
    workspace.need(parts.response)
    response = Response(workspace, parts.response)
    bars = read_bars(workspace, parts.bars)
    random = random_terms(bars)
    if len(random) > 1 and not request.mixed:
        raise ArgumentError(
            "`group` takes one factor here: the largest clusters that are independent."
        )
    if request.fixed_levels and [term.terms for term in random] != [((),)]:
        raise ArgumentError(
            'type="fixed" takes one factor, with a level for each unit and no slopes, as in '
            "'y ~ x + (1 | id)'. Make other factors fixed too, as in 'y ~ x | id + year'."
        )
    workspace.need_terms(tuple(term.groups for term in random))
    by_row = row_arguments.register(workspace, covariates=False)
    cluster = random[0].groups[0] if random and request.mixed else None
    weights = workspace.weights(cluster)
    weights_name = request.weights if isinstance(request.weights, str) else "weights="
    fixed = _fixed_terms(workspace, parts, [weights_name, *response.columns])
    scale = _scale_terms(workspace)
    by_text = workspace.vector("covariance_by", request.covariance_by)
    by_row |= row_arguments.register(workspace, covariates=True)
    offsets = [*parts.offsets, *filter(None, [workspace.vector("offset", request.offset)])]
    for terms in (fixed, scale or (), (tuple(offsets),), *(term.terms for term in random)):
        workspace.need_terms(terms)
    _refuse_stray_bounds(workspace, parts.response)
    refuse_stray_smooths(workspace, fixed, [scale or (), *(term.terms for term in random)])

    # Choose the rows, and evaluate the variables on those alone.
    row_weights, dropped = workspace.choose_rows(
        weights, weights_name, cluster, random[0].groups if request.fixed_levels else ()
    )
    of_response = response.fields()
    encoder, X = workspace.matrix("fixed effects", fixed, reference_curves)
    clusters = workspace.grouping(random[0].groups) if random and not request.mixed else None
    random_parts = _random_parts(workspace, random) if request.mixed else []
    scale_encoder, W = (None, None) if scale is None else workspace.matrix("scale terms", scale)
    workspace.check_contrast_names()
    by = workspace.grouping((by_text,)) if by_text else None
    rows = Rows(
        X=X,
        offset=sum(map(workspace.numbers, offsets), np.zeros(workspace.n)),
        Z=tuple(part.Z for part in random_parts),
        codes=tuple(part.grouping.codes for part in random_parts),
        W=W,
        by=by.codes if by else None,
        clusters=clusters.codes if clusters else None,
        weights=row_weights,
        **row_arguments.read_arguments(workspace, by_row),
        **of_response,
    )
    design = Design(
        formula=describe(parts.response, parts.fixed, [text.strip("`") for text in offsets], bars),
        rows=rows,
        response=workspace.translations[parts.response].expression,
        fixed=encoder,
        offsets=[workspace.translations[text].expression for text in offsets],
        random=random_parts,
        scale=scale_encoder,
        by=by,
        index=workspace.index,
        data={
            name: column.in_use() if isinstance(column, Labels) else column
            for name, column in (workspace.columns | response.data()).items()
        },
        dropped=dropped,
        notes=response.notes + workspace.notes + _borrowing_notes(workspace),
        clusters=clusters,
        weights_kind=request.weights_kind,
        row_sources={name: workspace.translations[text].expression for name, text in by_row.items()}
        | response.sources,
        blanks_censored=response.blanks_censored,
    )
    check_censoring(design)
    checks.check_design(design)
    return within_units(design, absorbed) if request.fixed_levels else design
