"""A fit without its rows and its clusters' labels, for sharing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qmixed.analysis.estimate_tables import glance
from qmixed.analysis.findings.table import notes_of
from qmixed.analysis.hypothesis_tests import smooth_terms
from qmixed.covariance import triangular_root
from qmixed.design.matrices.derived import take_rows
from qmixed.design.matrices.design import Design
from qmixed.exceptions import StorageError
from qmixed.fitted.fit import Fit, with_default_errors
from qmixed.fitted.model import ModelRecord
from qmixed.inference.core.wald import aligned_influence

# What a report needs of the rows, worked out while they are there.
KEPT = ("llf", "scale", "icc", "rows", "scales", "errors")
OUTLIER = (
    "One outlying response makes up most of the scale, which distorts the variances and the ICC."
)


def _unlabelled(grouping: Any) -> Any:
    if grouping is None:
        return None
    count, parts = grouping.n_levels, len(grouping.parts)
    return replace(
        grouping, levels=[[]] * parts, combinations=np.tile(np.arange(count), (parts, 1))
    )


def _design_without_rows(design: Design, notes: list[str]) -> Design:
    identifying = {name for grouping in design.groupings for name in grouping.columns}
    encoders = [
        design.fixed,
        *filter(None, [design.scale]),
        *(e for part in design.random for e in part.encoders),
    ]
    named = [
        variable.label
        for variable in (variable for encoder in encoders for variable in encoder.variables)
        if identifying & set(variable.expression.columns.values())
        and (variable.levels or variable.expression.state)
    ]
    if named:
        raise StorageError(
            f"The term {named[0]} holds the clusters' labels, so the fit cannot be saved without "
            "them. Put its values in a column of their own and refit, or save with data=True."
        )
    empty = take_rows(design, np.zeros(0, int))
    data = {
        name: np.zeros(0) if name in identifying else column for name, column in empty.data.items()
    }
    return replace(
        empty, data=data, index=pd.RangeIndex(0), notes=[*notes, *design.notes],
        rows_withheld=design.n_rows,
        weights_kind="frequency" if design.weights_are_copies else "sampling",
        clusters=design.clusters and replace(_unlabelled(design.clusters), codes=np.zeros(0, int)),
        random=[
            replace(part, grouping=replace(_unlabelled(own.grouping), codes=part.grouping.codes))
            for part, own in zip(empty.random, design.random, strict=True)
        ],
    )  # fmt: skip


def without_rows(model: ModelRecord, fits: Sequence[Fit]) -> tuple[ModelRecord, list[Fit]]:
    notes = notes_of(with_default_errors(fits), about=("model", "fits"))[
        : -len(model.design.notes) or None
    ]
    design, stripped = _design_without_rows(model.design, notes), []
    # Only the influence's cross-products are needed, and they say nothing of any one cluster.
    influences: list[Any] = [None] * len(fits)
    if fits[0].errors.influence is not None:
        stacked = np.nan_to_num(np.hstack(aligned_influence([fit.errors for fit in fits])))
        influences = np.split(triangular_root(stacked.T @ stacked).T, len(fits), axis=1)
    for fit, influence in zip(fits, influences, strict=True):
        notes_of([fit])
        smooth_terms(fit)
        glance(fit)
        cache = {
            name: value
            for name, value in fit.cache.items()
            if name in KEPT or name.startswith("gram")
        }
        cache["layout"] = fit.layout
        if influence is not None and not np.isfinite(fit.cov_beta).all():
            influence = influence * np.nan
        cache["errors"] = replace(fit.errors, influence=influence, spread_scores=None)
        findings = fit.findings | {
            "dominant_rows": OUTLIER * bool(fit.findings.get("dominant_rows"))
        }
        stripped.append(Fit(fit.model, fit.estimate, cache, findings))
    return replace(model, design=design, call=None), stripped
