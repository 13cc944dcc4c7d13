"""A fit without its rows and its clusters' labels, for sharing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from qmixed.analysis.estimate_tables import glance
from qmixed.analysis.findings.estimates import dominant_rows
from qmixed.analysis.findings.table import notes_of
from qmixed.analysis.hypothesis_tests import smooth_terms
from qmixed.arrays import Array
from qmixed.covariance import triangular_root
from qmixed.design.matrices.design import Design
from qmixed.design.matrices.grouping import Grouping
from qmixed.design.queries.back_transform import with_response_judged
from qmixed.exceptions import StorageError
from qmixed.fitted.fit import Fit, Kept, with_default_errors
from qmixed.fitted.model import ModelRecord
from qmixed.fitted.notes import note
from qmixed.inference.core.wald import aligned_influence

OUTLIER = (
    "One outlying response makes up most of the scale, which distorts the variances and the ICC."
)


def _unlabelled(grouping: Grouping) -> Grouping:
    """Keep the number of levels, and none of their labels."""
    parts = len(grouping.parts)
    combinations = np.tile(np.arange(grouping.n_levels), (parts, 1))
    return replace(grouping, levels=[[]] * parts, combinations=combinations)


def _refuse_labelled_terms(design: Design, identifying: set[str]) -> None:
    encoders = [design.fixed, *filter(None, [design.scale])]
    encoders += [encoder for part in design.random for encoder in part.encoders]
    for variable in (variable for encoder in encoders for variable in encoder.variables):
        reads_labels = identifying & set(variable.expression.columns.values())
        if reads_labels and (variable.levels or variable.expression.state):
            raise StorageError(
                f"The term {variable.label} holds the clusters' labels, so the fit cannot be saved "
                "without them. Put its values in a column of their own and refit, or save with "
                "data=True."
            )


def design_without_rows(design: Design, notes: list[str]) -> Design:
    identifying = {name for grouping in design.groupings for name in grouping.columns}
    _refuse_labelled_terms(design, identifying)
    empty = with_response_judged(design).take(np.zeros(0, int))
    data = {
        name: np.zeros(0) if name in identifying else column for name, column in empty.data.items()
    }
    return replace(
        empty,
        data=data,
        index=pd.RangeIndex(0),
        notes=notes,
        rows_withheld=design.n_rows,
        weights_kind="frequency" if design.weights_are_copies else "sampling",
        clusters=_unlabelled(empty.clusters) if empty.clusters else None,
        random=[replace(part, grouping=_unlabelled(part.grouping)) for part in empty.random],
    )


def _anonymous_influences(fits: Sequence[Fit]) -> Sequence[Array | None]:
    """Keep only the influence's cross-products, which say nothing of any one cluster."""
    if fits[0].errors.influence is None:
        return [None] * len(fits)
    stacked = np.nan_to_num(np.hstack(aligned_influence([fit.errors for fit in fits])))
    roots = np.split(triangular_root(stacked.T @ stacked).T, len(fits), axis=1)
    return [
        root if np.isfinite(fit.cov_beta).all() else root * np.nan
        for fit, root in zip(fits, roots, strict=True)
    ]


def without_rows(model: ModelRecord, fits: Sequence[Fit]) -> tuple[ModelRecord, list[Fit]]:
    notes = notes_of(with_default_errors(fits), about=("model", "fits"))
    design = design_without_rows(model.design, notes)
    stripped = []
    for fit, influence in zip(fits, _anonymous_influences(fits), strict=True):
        # These fill the cache with what a report needs of the rows, while they are there.
        notes_of([fit])
        smooth_terms([fit])
        glance(fit)
        if fit.design.rows.censored is not None:
            fit.cache[Kept.CENSORED] = fit.censored_shares
        errors = replace(fit.errors, influence=influence, spread_scores=None)
        cache = fit.cache | {Kept.LAYOUT: fit.layout, Kept.ERRORS: errors}
        findings = dict(fit.findings)
        if findings.get(dominant_rows.__name__):  # Its words quote a row.
            findings[dominant_rows.__name__] = note(OUTLIER)
        stripped.append(Fit(fit.model, fit.estimate, cache, findings))
    return replace(model, design=design, call=None), stripped
