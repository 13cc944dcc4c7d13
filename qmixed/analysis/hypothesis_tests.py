"""Hypothesis tests on fits."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from qmixed.analysis.estimate_tables import describe_df, noted
from qmixed.analysis.questions import Answer, Imputations, all_zero, ask, combined, linear, of_beta
from qmixed.arrays import Array
from qmixed.design.data.kinds import Hypothesis, Names
from qmixed.design.matrices.encoder import Encoder, Smooth
from qmixed.design.queries.constraints import describe_constraint, read_constraints
from qmixed.design.queries.term_constraints import (
    term_constraints,
    term_positions,
)
from qmixed.exceptions import ArgumentError, listed, suggest
from qmixed.fitted.fit import Fit, Kept, with_default_errors, with_errors
from qmixed.inference.core.degrees_of_freedom import is_by_level
from qmixed.inference.core.wald import (
    FTest,
    hotelling,
    joint_covariance,
    score_test,
    smooth_rank,
    smooth_test,
)

POOLED_SMOOTHS = (
    "Each imputation chooses its smoothness. The edf is their mean, and tests, predictions and "
    "slopes pool the curves' heights by Rubin's rules."
)


class LinearHypothesis(NamedTuple):
    """The hypothesis Rβ = r."""

    matrix: Array
    values: Array
    labels: list[str]


def _read(fit: Fit, hypothesis: Hypothesis) -> LinearHypothesis:
    names = fit.design.fixed.names
    matrix, values = read_constraints(hypothesis, names)
    pairs = zip(matrix, values, strict=True)
    return LinearHypothesis(matrix, values, [describe_constraint(*pair, names) for pair in pairs])


def _by_largest_t(test: FTest, constraints: int) -> bool:
    return test.df_num == 1 and constraints > max(test.df_denom, 1)


def joint_label(label: str, test: FTest, constraints: int) -> str:
    if _by_largest_t(test, constraints):
        return f"{label} (by the largest of {constraints} t tests, as the clusters are few)"
    return label


def t_test(
    fits: Imputations, hypothesis: Hypothesis
) -> tuple[Array, Array, Array | float, Array, list[str]]:
    """Return the left sides, their errors, the df, the right sides and the labels."""
    matrix, values, labels = _read(fits[0], hypothesis)
    answer = ask(fits, partial(linear, matrix=matrix))
    has_one_df = len(fits) == 1 and len(set(answer.df)) == 1
    df = float(answer.df[0]) if has_one_df else answer.df
    return answer.values, answer.se, df, values, labels


def wald_test(fits: Imputations, hypothesis: Hypothesis) -> tuple[str, float, int, float, float]:
    matrix, values, labels = _read(fits[0], hypothesis)
    test = all_zero(
        [of_beta(fit, matrix @ fit.point.beta - values, matrix, together=True) for fit in fits]
    )
    return (joint_label(", ".join(labels), test, len(labels)), *test)


def smooth_terms(fits: Imputations) -> pd.DataFrame:
    rows = {label: (edf, *test) for label, (edf, test) in _smooth_tests(fits).items()}
    note = (
        "Effective degrees of freedom (1 is a straight line), and approximate F tests that a "
        "curve is flat."
    )
    if len(fits) > 1:
        note += f" {POOLED_SMOOTHS}"
    return noted(
        pd.DataFrame(rows.values(), index=list(rows), columns=["edf", *FTest._fields]), note
    )


def _smooth_grams(fit: Fit) -> dict[str, Array]:
    """Return the covariance of each curve's columns over the rows."""

    def grams() -> dict[str, Array]:
        design = fit.design
        return {
            smooth.label: np.cov(design.X[smooth.columns], aweights=design.copies)
            for smooth in design.fixed.smooths
        }

    return fit.remember(Kept.SMOOTH_GRAMS, grams) if fit.design.fixed.smooths else {}


def _smooth_test(fit: Fit, smooth: Smooth) -> FTest:
    columns = smooth.columns
    gram = np.atleast_2d(_smooth_grams(fit)[smooth.label])
    cov = fit.cov_beta[np.ix_(columns, columns)]
    edf = max(float(fit.edf[columns].sum()), 1)
    return smooth_test(fit.point.beta[columns], cov, gram, edf, fit.df_terms[columns].min())


def _pooled_smooth_test(fits: Imputations, smooths: Sequence[Smooth], edf: float) -> FTest:
    """Pool the curves' heights on one grid, since each imputation may have its own knots."""
    ranges = np.array([smooth.range for smooth in smooths])
    grid = np.linspace(ranges[:, 0].max(), ranges[:, 1].min(), 50)
    heights = []
    for fit, smooth in zip(fits, smooths, strict=True):
        matrix = np.zeros((len(grid), len(fit.point.beta)))
        matrix[:, smooth.columns] = fit.design.fixed.curve(smooth, grid)
        heights.append(matrix - matrix.mean(axis=0))
    pairs = list(zip(fits, heights, strict=True))
    within = np.mean([matrix @ fit.cov_beta @ matrix.T for fit, matrix in pairs], axis=0)
    if not np.isfinite(within).all():
        return FTest(np.nan, 0, np.nan, np.nan)
    rank = smooth_rank(max(edf, 1), len(smooths[0].columns))
    directions = np.linalg.eigh(within)[1][:, -rank:].T
    return all_zero([linear(fit, directions @ matrix) for fit, matrix in pairs])


def _smooth_tests(fits: Imputations) -> dict[str, tuple[float, FTest]]:
    tests = {}
    for smooths in zip(*(fit.design.fixed.smooths for fit in fits), strict=True):
        pairs = zip(fits, smooths, strict=True)
        edf = float(np.mean([fit.edf[smooth.columns].sum() for fit, smooth in pairs]))
        if len(fits) == 1:
            tests[smooths[0].label] = edf, _smooth_test(fits[0], smooths[0])
        else:
            tests[smooths[0].label] = edf, _pooled_smooth_test(fits, smooths, edf)
    return tests


def _terms_note(tests: dict[str, FTest], widths: dict[str, int], average: bool) -> str:
    if average:
        note = (
            "F tests that a term has no effect, averaged equally over the levels of the factors "
            "that it interacts with, and at the means of covariates. The coding does not matter."
        )
    else:
        note = (
            "F tests that all coefficients of a term are zero, given the others. Beside an "
            "interaction, a main effect is tested where the interaction's other variables are "
            "zero; average=True averages over them."
        )
    if any(_by_largest_t(tests[term], width) for term, width in widths.items()):
        note += " A term with more coefficients than degrees of freedom is tested by its largest t."
    if 0 in widths.values():
        note += " NaN: empty cells leave nothing to test."
    return note


def wald_test_terms(fits: Imputations, average: bool = False) -> pd.DataFrame:
    constraints = {fit: term_constraints(fit.design, average) for fit in fits}
    smooths = {smooth.variable.label for smooth in fits[0].design.fixed.smooths}
    widths = {term: len(R) for term, R in constraints[fits[0]].items() if term not in smooths}
    tests = dict.fromkeys(widths, FTest(np.nan, 0, np.nan, np.nan))
    for term, width in widths.items():
        if width:
            tests[term] = all_zero([linear(fit, constraints[fit][term]) for fit in fits])
    tests |= {label: test for label, (_, test) in _smooth_tests(fits).items()}
    table = pd.DataFrame(tests.values(), index=list(tests), columns=FTest._fields)
    return noted(table, _terms_note(tests, widths, average))


def spread_test(fit: Fit) -> pd.DataFrame:
    design = fit.design
    problem = fit.problem
    terms = {term: k for term, k in term_positions(fit.design.fixed).items() if term != "Intercept"}
    if not terms or design.scale or design.has_known_variance:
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


def _compared_columns(fixed: Encoder, terms: Names | None) -> tuple[list[str], list[int]]:
    """Read names of terms or coefficients, by default all that are shown but the intercept."""
    by_term = term_positions(fixed)
    if terms is None:
        terms = [term for term in by_term if term not in ("Intercept", *fixed.absorbed)]
    names = [terms] if isinstance(terms, str) else list(terms)
    known = {name: [k] for k, name in enumerate(fixed.names)} | by_term
    for name in names:
        if name not in known:
            raise ArgumentError(
                f"`terms` names {name!r}, which is not among {listed(known)}.{suggest(name, known)}"
            )
    return names, sorted({k for name in names for k in known[name]})


def _changes(fits: Sequence[Fit], columns: list[int]) -> Answer:
    """Return how some coefficients change from each quantile of one model to the next."""
    p = len(fits[0].point.beta)
    matrix = np.kron(np.diff(np.eye(len(fits)), axis=0), np.eye(p)[columns])
    errors = [fit.errors for fit in with_default_errors(fits)]
    joint, df = joint_covariance(errors, [fit.tau for fit in fits], p)
    cov = matrix @ joint @ matrix.T
    stacked = np.concatenate([fit.point.beta for fit in fits])
    return Answer(matrix @ stacked, cov.diagonal(), np.full(len(matrix), df), cov)


def difference(first: Imputations, second: Imputations, alpha: float) -> pd.DataFrame:
    if first[0] is second[0]:
        raise ArgumentError("`tau_a` and `tau_b` must be different quantiles.")
    names = first[0].design.fixed.names
    columns = list(range(len(names)))
    answer = combined([_changes(pair, columns) for pair in zip(first, second, strict=True)])
    return noted(
        answer.table(alpha, names),
        f"Coefficients at tau = {second[0].tau:g} minus those at tau = {first[0].tau:g}; t with "
        f"{describe_df([answer.df])} df.",
    )


def test_equal(
    by_tau: Sequence[Imputations], terms: Names | None
) -> tuple[str, float, int, float, float]:
    names, columns = _compared_columns(by_tau[0][0].design.fixed, terms)
    if len(by_tau) < 2 or not names:
        raise ArgumentError(
            "test_equal() needs at least two quantiles and a term beside the intercept."
        )
    answers = [_changes(fits, columns) for fits in zip(*by_tau, strict=True)]
    test = all_zero(answers, hotelling)
    label = f"equal {', '.join(names)} at tau = {listed((fits[0].tau for fits in by_tau), 9)}"
    return (joint_label(label, test, len(answers[0].values)), *test)
