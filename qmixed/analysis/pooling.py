"""Combine the fits of one model, at one quantile, to several imputed data sets."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from qmixed.analysis.questions import Imputations, ask, coefficients
from qmixed.analysis.scales import logarithm_of, ratios_if
from qmixed.exceptions import ArgumentError, ModelWarning, listed, warn
from qmixed.fitted.fit import Fit


def _identity(fit: Fit) -> dict[str, Any]:
    design = fit.design
    settings = fit.settings
    return {
        "response": "".join(design.response.label.split()),
        "coefficients": design.fixed.names,
        "coding": [
            None if v.coding is None else v.coding.round(9).tolist() for v in design.fixed.variables
        ],
        "levels": [v.levels for v in design.fixed.variables],
        "offset": [term.label for term in design.offsets],
        "clusters": sorted(grouping.name for grouping in design.groupings),
        "random effects": sorted(
            (part.grouping.name, part.names, part.pattern.blocks) for part in design.random
        ),
        "scale formula": design.scale and design.scale.names,
        "tau": fit.tau,
        "estimator": settings.estimator,
        "laws": (
            settings.effects.replace("fitted", "normal"),  # The data choose between these two.
            settings.errors,
            None if fit.error_model.in_time else settings.correlation,
            settings.reml,
            design.by and design.by.name,
        ),
        "use of time": fit.error_model.in_time,
        "use of detection limits": (
            design.rows.censor_below is not None,
            design.rows.censor_above is not None,
        ),
        "quadrature rule": (settings.nK, settings.rule),
        "use of weights": design.weights is not None,
        "kind of standard error": fit.se_kind,
    }


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    if np.shape(a) == np.shape(b) and np.asarray(a).dtype.kind == np.asarray(b).dtype.kind == "f":
        return np.allclose(a, b, 1e-9, 1e-12 * np.abs(a).max(initial=0))
    return np.array_equal(a, b)


def cautions(fits: Sequence[Fit]) -> list[str]:
    """Say what makes the pooled numbers doubtful."""
    expressions = [
        [fit.design.response, *(v.expression for v in fit.design.fixed.variables)] for fit in fits
    ]
    moving = [
        first.label
        for first, *others in zip(*expressions, strict=True)
        if first.smooth is None and not all(_same(first.state, other.state) for other in others)
    ]
    notes = []
    if moving:
        notes.append(
            f"The centre, scale or knots of {listed(moving)} came from each imputation's own "
            "values, so its coefficients differ in meaning between the fits. Give fixed "
            "constants or knots."
        )
    if len(sizes := {fit.design.n_rows for fit in fits}) > 1:
        notes.append(
            f"The fits used {min(sizes)} to {max(sizes)} rows. Check that every missing value was "
            "imputed."
        )
    if failed := sum(not fit.estimate.converged for fit in fits):
        notes.append(f"{failed} of the {len(fits)} fits did not converge; see their `converged`.")
    if all(np.array_equal(fit.point.beta, fits[0].point.beta) for fit in fits):
        notes.append(
            "All the fits have the same estimates, so the imputations add no variance. Check that "
            "each was given its own data."
        )
    return notes


def check_poolable(by_tau: Sequence[Imputations]) -> None:
    for fits in by_tau:
        first = _identity(fits[0])
        for number, fit in enumerate(fits[1:], 2):
            for what, value in _identity(fit).items():
                if value != first[what]:
                    raise ArgumentError(
                        f"pool() needs fits of one model, but fits 1 and {number} differ in their "
                        f"{what}: {first[what]} and {value}. Make the same call on each imputed "
                        "data set; to set models side by side use table()."
                    )
    for words in dict.fromkeys(words for fits in by_tau for words in cautions(fits)):
        warn(words, ModelWarning)


def in_fixed_order(by_imputation: Sequence[Sequence[Fit]]) -> list[Sequence[Fit]]:
    """Order the imputations by their own numbers, so that the caller's order shows nowhere."""

    def numbers(fits: Sequence[Fit]) -> list[float]:
        return [fits[0].design.n_rows, *np.concatenate([fit.point.flat() for fit in fits])]

    return sorted(by_imputation, key=numbers)


def coefficient_table(fits: Imputations, alpha: float) -> pd.DataFrame:
    pooled = ask(fits, coefficients)
    return pooled.table(alpha, fits[0].design.fixed.names).assign(df=pooled.df, fmi=pooled.fmi)


def tidy(fits: Imputations, alpha: float, exponentiate: bool) -> pd.DataFrame:
    table = ratios_if(exponentiate, coefficient_table(fits, alpha), logarithm_of(fits[0]))
    table = table.rename_axis("term").reset_index()
    table.insert(0, "tau", fits[0].tau)
    return table
