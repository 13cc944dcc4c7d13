"""Combine the fits of one model, at one quantile, to several imputed data sets."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from qmixed.analysis import hypothesis_tests
from qmixed.analysis.estimate_tables import inference_table
from qmixed.arrays import Array
from qmixed.design.queries.term_constraints import term_constraints
from qmixed.exceptions import ArgumentError, ModelWarning, listed, warn
from qmixed.fitted.fit import Fit
from qmixed.inference.core.imputation import Pooled, combine, joint_test
from qmixed.inference.core.wald import FTest


def _identity(fit: Fit) -> dict[str, Any]:
    design, settings = fit.design, fit.settings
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
            settings.effects,
            settings.errors,
            settings.correlation,
            settings.reml,
            design.by and design.by.name,
        ),
        "quadrature rule": (settings.nK, settings.rule),
        "use of weights": design.weights is not None,
        "kind of standard error": fit.se_kind,
    }


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if np.shape(a) == np.shape(b) and np.asarray(a).dtype.kind == np.asarray(b).dtype.kind == "f":
        return np.allclose(a, b, 1e-9, 1e-12)
    return np.array_equal(a, b)


def cautions(fits: Sequence[Fit]) -> list[str]:
    """Say what makes the pooled numbers doubtful."""
    expressions = [
        [fit.design.response, *(v.expression for v in fit.design.fixed.variables)] for fit in fits
    ]
    moving = [
        first.label
        for first, *others in zip(*expressions, strict=True)
        if not all(_same(first.state, own.state) for own in others)
    ]
    sizes = {fit.design.n_rows for fit in fits}
    failed = [k + 1 for k, fit in enumerate(fits) if not fit.estimate.converged]
    found = {
        f"The centre, scale or knots of {listed(moving)} came from each imputation's own "
        "values, so its coefficients differ in meaning between the fits. Give fixed "
        "constants or knots.": moving,
        f"The fits used {min(sizes)} to {max(sizes)} rows. Check that every missing value was "
        "imputed.": len(sizes) > 1,
        f"Fit {listed(failed)} did not converge; see its summary.": failed,
        "All the fits have the same estimates, so the imputations add no variance. Check that each "
        "was given its own data.": all(
            np.array_equal(fit.point.beta, fits[0].point.beta) for fit in fits
        ),
    }
    return [words for words, applies in found.items() if applies]


def check_poolable(by_tau: Sequence[Sequence[Fit]]) -> None:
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


def _each(fits: Sequence[Fit], matrices: Sequence[Array]) -> tuple[Array, Array, Array]:
    """Return Rβ of each fit, its covariances, and its complete-data degrees of freedom."""
    pairs = list(zip(fits, matrices, strict=True))
    return (
        np.array([R @ fit.point.beta for fit, R in pairs]),
        np.array([R @ fit.cov_beta @ R.T for fit, R in pairs]),
        np.min([fit.errors.df_of(R) for fit, R in pairs], axis=0),
    )


def coefficients(fits: Sequence[Fit]) -> Pooled:
    return combine(*_each(fits, [np.eye(len(fits[0].point.beta))] * len(fits)))


def coefficient_table(fits: Sequence[Fit], alpha: float) -> pd.DataFrame:
    pooled = coefficients(fits)
    table = inference_table(
        pooled.estimate, pooled.se, pooled.df, alpha, fits[0].design.fixed.names
    )
    return table.assign(df=pooled.df, fmi=pooled.fmi)


def tidy(fits: Sequence[Fit], alpha: float) -> pd.DataFrame:
    table = coefficient_table(fits, alpha).rename_axis("term").reset_index()
    table.insert(0, "tau", fits[0].tau)
    return table


def _constraints(
    fits: Sequence[Fit], hypothesis: Any
) -> tuple[Array, Array, Array, Array, list[str]]:
    effects, covs, dfs, values, labels = zip(
        *(hypothesis_tests.constraints_of(fit, hypothesis) for fit in fits), strict=True
    )
    return np.array(effects), np.array(covs), np.min(dfs, axis=0), values[0], labels[0]


def t_test(fits: Sequence[Fit], hypothesis: Any) -> tuple[Array, Array, Array, Array, list[str]]:
    effects, covs, df, values, labels = _constraints(fits, hypothesis)
    pooled = combine(effects, covs, df)
    return pooled.estimate, pooled.se, pooled.df, values, labels


def wald_test(fits: Sequence[Fit], hypothesis: Any) -> tuple[str, float, int, float, float]:
    effects, covs, df, values, labels = _constraints(fits, hypothesis)
    test = joint_test(effects - values, covs, df.min())
    return (hypothesis_tests.joint_label(", ".join(labels), test, len(labels)), *test)


def wald_test_terms(fits: Sequence[Fit], average: bool) -> pd.DataFrame:
    each = [term_constraints(fit.design, average) for fit in fits]
    tests = dict.fromkeys(each[0], FTest(np.nan, 0, np.nan, np.nan))
    for term in (term for term, R in each[0].items() if len(R)):
        effects, covs, df = _each(fits, [own[term] for own in each])
        tests[term] = joint_test(effects, covs, df.min())
    return hypothesis_tests.terms_table(
        tests, {term: 1 for term, R in each[0].items() if len(R)}, average
    )


def test_equal(by_tau: Sequence[Sequence[Fit]], terms: Any) -> tuple[str, float, int, float, float]:
    each = [hypothesis_tests.differences(fits, terms) for fits in zip(*by_tau, strict=True)]
    labels, effects, covs, dfs = zip(*each, strict=True)
    test = joint_test(np.array(effects), np.array(covs), min(dfs))
    return (hypothesis_tests.joint_label(labels[0], test, len(effects[0])), *test)
