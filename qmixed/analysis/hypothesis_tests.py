"""Hypothesis tests on fits."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qmixed.analysis.estimate_tables import inference_table, noted
from qmixed.arrays import Array
from qmixed.design.queries.constraints import describe_constraint, read_constraints
from qmixed.design.queries.term_constraints import (
    term_constraints,
    term_positions,
)
from qmixed.exceptions import ArgumentError, listed, suggest
from qmixed.fitted.fit import Fit, with_default_errors, with_errors
from qmixed.inference.core.degrees_of_freedom import is_by_level
from qmixed.inference.core.wald import (
    FTest,
    hotelling,
    joint_covariance,
    score_test,
    smooth_test,
    wald,
)


def constraints_of(fit: Fit, hypothesis: Any) -> tuple[Array, Array, Array, Array, list[str]]:
    names = fit.design.fixed.names
    matrix, values = read_constraints(hypothesis, names)
    labels = [
        describe_constraint(row, value, names) for row, value in zip(matrix, values, strict=True)
    ]
    return (
        matrix @ fit.point.beta,
        matrix @ fit.cov_beta @ matrix.T,
        fit.errors.df_of(matrix),
        values,
        labels,
    )


def joint_label(label: str, test: FTest, constraints: int) -> str:
    few = bool(test.df_num == 1 and constraints > test.df_denom)
    return label + f" (by the largest of {constraints} t tests, as the clusters are few)" * few


def t_test(fit: Fit, hypothesis: Any) -> tuple[Array, Array, Any, Array, list[str]]:
    """Return the left sides, their errors, the df, the right sides and the labels."""
    effect, cov, df, values, labels = constraints_of(fit, hypothesis)
    return (
        effect,
        np.sqrt(cov.diagonal()),
        df if np.ptp(np.minimum(df, 1e300)) else float(df[0]),
        values,
        labels,
    )


def wald_test(fit: Fit, hypothesis: Any) -> tuple[str, float, int, float, float]:
    effect, cov, df, values, labels = constraints_of(fit, hypothesis)
    test = wald(effect - values, cov, float(df.min()))
    return (joint_label(", ".join(labels), test, len(labels)), *test)


def smooth_labels(fit: Fit) -> set[str]:
    return {smooth.variable.label for smooth in fit.design.fixed.smooths}


def _smooth_tests(fit: Fit) -> dict[str, tuple[float, FTest]]:
    found = {}
    for label, _, _, own, _ in fit.design.fixed.smooths:
        gram = fit.remember(f"gram {label}", partial(np.cov, fit.design.X[own]))
        edf, cov = float(fit.edf[own].sum()), fit.cov_beta[np.ix_(own, own)]
        found[label] = (
            edf,
            smooth_test(
                fit.point.beta[own], cov, np.atleast_2d(gram), max(edf, 1), fit.df_terms[own].min()
            ),
        )
    return found


def smooth_terms(fit: Fit) -> pd.DataFrame:
    rows = {label: (edf, *test) for label, (edf, test) in _smooth_tests(fit).items()}
    return noted(
        pd.DataFrame(rows.values(), index=list(rows), columns=["edf", *FTest._fields]),
        "Effective degrees of freedom (1 is a straight line), and approximate F tests that a "
        "curve is flat.",
    )


def terms_table(tests: dict[str, FTest], widths: dict[str, int], average: bool) -> pd.DataFrame:
    meaning = (
        "F tests that a term has no effect, averaged equally over the levels of the factors that "
        "it interacts with, and at the means of covariates. The coding does not matter."
        if average
        else "F tests that all coefficients of a term are zero, given the others. Beside an "
        "interaction, a main effect is tested where the interaction's other variables are zero; "
        "average=True averages over them."
    )
    few = any(widths.get(term, 0) > own.df_denom for term, own in tests.items())
    return noted(
        pd.DataFrame(tests.values(), index=list(tests), columns=FTest._fields),
        meaning
        + " A term with more coefficients than degrees of freedom is tested by its largest t." * few
        + " NaN: empty cells leave nothing to test." * (0 in widths.values()),
    )


def wald_test_terms(fit: Fit, average: bool = False) -> pd.DataFrame:
    constraints = term_constraints(fit.design, average)
    constraints = {term: R for term, R in constraints.items() if term not in smooth_labels(fit)}
    tests = {
        term: wald(R @ fit.point.beta, R @ fit.cov_beta @ R.T, fit.errors.df_of(R).min())
        if len(R)
        else FTest(np.nan, 0, np.nan, np.nan)
        for term, R in constraints.items()
    }
    tests |= {label: test for label, (_, test) in _smooth_tests(fit).items()}
    return terms_table(tests, {term: len(R) for term, R in constraints.items()}, average)


def spread_test(fit: Fit) -> pd.DataFrame:
    design, problem = fit.design, fit.problem
    terms = {term: k for term, k in term_positions(fit.design.fixed).items() if term != "Intercept"}
    if not terms or design.scale or design.known_variance is not None:
        raise ArgumentError(
            "The spread test needs a fit with one scale and a term beside the intercept."
        )
    errors = (
        fit.errors
        if fit.errors.spread_scores is not None
        else with_errors([fit], "sandwich")[0].errors
    )
    scores = errors.spread_scores
    if scores is None:  # The fit is degenerate, which its errors have said; the p-values are NaN.
        scores = np.zeros((problem.n_clusters, len(design.X)))
    counted = problem.counts_clusters and not is_by_level(problem)
    roots = np.sqrt(problem.weights) if counted else np.ones(len(scores))
    terms["all terms"] = list(range(len(design.X)))
    tests = [score_test(scores[:, k], design.X[k], roots) for k in terms.values()]
    return noted(
        pd.DataFrame(tests, index=list(terms), columns=["statistic", "df", "pvalue"]),
        "Cluster-robust chi-squared score tests of adding a term to the logarithm of the scale.",
    )


def difference(first: Fit, second: Fit, alpha: float) -> pd.DataFrame:
    if first is second:
        raise ArgumentError("`tau_a` and `tau_b` must be different quantiles.")
    with_default_errors([first, second])
    p = len(first.design.X)
    cov, df = joint_covariance([first.errors, second.errors], [first.tau, second.tau], p)
    matrix = np.hstack([-np.eye(p), np.eye(p)])
    change = second.point.beta - first.point.beta
    se = np.sqrt(np.maximum((matrix @ cov @ matrix.T).diagonal(), 0))
    return noted(
        inference_table(change, se, df, alpha, first.design.fixed.names),
        f"Coefficients at tau = {second.tau:g} minus those at tau = {first.tau:g}; t with {df:g} "
        "df.",
    )


def differences(fits: Sequence[Fit], terms: Any) -> tuple[str, Array, Array, float]:
    """Return a label, and the terms' changes between quantiles with their covariance and df."""
    names, known = fits[0].design.fixed.names, term_positions(fits[0].design.fixed)
    if terms is None:
        terms = [term for term in known if term != "Intercept"]
    terms, known = (
        [terms] if isinstance(terms, str) else list(terms),
        {n: [k] for k, n in enumerate(names)} | known,
    )
    for term in terms:
        if term not in known:
            raise ArgumentError(
                f"`terms` names {term!r}, which is not among {listed(known)}.{suggest(term, known)}"
            )
    if len(fits) < 2 or not terms:
        raise ArgumentError(
            "test_equal() needs at least two quantiles and a term beside the intercept."
        )
    chosen = np.eye(len(names))[sorted({k for term in terms for k in known[term]})]
    matrix = np.kron(np.diff(np.eye(len(fits)), axis=0), chosen)
    errors = [fit.errors for fit in with_default_errors(fits)]
    cov, df = joint_covariance(errors, [fit.tau for fit in fits], len(names))
    stacked = np.concatenate([fit.point.beta for fit in fits])
    label = f"equal {', '.join(terms)} at tau = {listed((fit.tau for fit in fits), 9)}"
    return label, matrix @ stacked, matrix @ cov @ matrix.T, df


def test_equal(fits: Sequence[Fit], terms: Any) -> tuple[str, float, int, float, float]:
    label, effect, cov, df = differences(fits, terms)
    test = hotelling(effect, cov, df)
    return (joint_label(label, test, len(effect)), *test)
