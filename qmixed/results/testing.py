"""Hypothesis tests on fits, and the objects that they return."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qmixed.arrays import Array
from qmixed.design.constraints import describe_constraint, read_constraints
from qmixed.exceptions import ArgumentError, listed, suggest
from qmixed.inference.hypotheses import FTest, hotelling, joint_covariance, score_test, wald
from qmixed.results.report import NotedFrame, noted, number, p_value
from qmixed.results.tables import inference_table

if TYPE_CHECKING:
    from qmixed.results.base import Results


@dataclass(frozen=True, eq=False, repr=False)
class TTest:
    """Separate tests of linear constraints, with statsmodels' attribute names.

    Attributes
    ----------
    effect, sd, tvalue, pvalue : numpy.ndarray
        For each constraint: its left side, that one's standard error, t and the two-sided p.
    df_denom : float
        The degrees of freedom.

    Examples
    --------
    >>> from qmixed import datasets, lqm
    >>> lqm("foodexp ~ income", datasets.load_engel()).t_test("income = 0.5").tvalue.round(2)
    array([2.13])
    """

    effect: Array
    sd: Array
    df_denom: float
    _null: Array
    _labels: list[str]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates, tests and intervals as a table."""
        table = inference_table(
            self.effect - self._null, self.sd, self.df_denom, alpha, self._labels
        )
        table[["estimate", "conf_low", "conf_high"]] += self._null[:, None]
        return table

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the intervals of the left sides."""
        return self.summary_frame(alpha)[["conf_low", "conf_high"]].to_numpy()

    @property
    def tvalue(self) -> Array:
        return (self.effect - self._null) / self.sd

    statistic = tvalue

    @property
    def pvalue(self) -> Array:
        return self.summary_frame()["p_value"].to_numpy()

    def _shown(self) -> NotedFrame:
        return noted(self.summary_frame(), f"t tests with {self.df_denom:g} df, and 95% intervals.")

    def __repr__(self) -> str:
        return repr(self._shown())

    def _repr_html_(self) -> str:
        return self._shown()._repr_html_()


@dataclass(frozen=True, repr=False)
class WaldTest:
    """A joint F test.

    Attributes
    ----------
    hypothesis : str
    statistic, df_num, df_denom, pvalue : float
        ``fvalue`` is another name for ``statistic``.

    Examples
    --------
    >>> from qmixed import datasets, lqm
    >>> lqm("foodexp ~ income", datasets.load_engel()).wald_test("income = 0.5")
    Wald test of income = 0.5: F(1, 233) = 4.529, p = 0.0344
    """

    hypothesis: str
    statistic: float
    df_num: int
    df_denom: float
    pvalue: float

    @property
    def fvalue(self) -> float:
        return self.statistic

    def __repr__(self) -> str:
        p = f"p = {p_value(self.pvalue)}".replace("= <", "< ")
        statistic = f"F({self.df_num}, {self.df_denom:g}) = {number(self.statistic)}"
        return f"Wald test of {self.hypothesis}: {statistic}, {p}"


def _constraints(fit: Results, hypothesis: Any) -> tuple[Array, Array, Array, list[str]]:
    names = fit._design.fixed.names
    matrix, values = read_constraints(hypothesis, names)
    labels = [
        describe_constraint(row, value, names) for row, value in zip(matrix, values, strict=True)
    ]
    return matrix @ fit._estimate.parameters.beta, matrix @ fit._cov_beta @ matrix.T, values, labels


def t_test(fit: Results, hypothesis: Any) -> TTest:
    effect, cov, values, labels = _constraints(fit, hypothesis)
    return TTest(effect, np.sqrt(cov.diagonal()), fit._uncertainty.df, values, labels)


def wald_test(fit: Results, hypothesis: Any) -> WaldTest:
    effect, cov, values, labels = _constraints(fit, hypothesis)
    return WaldTest(", ".join(labels), *wald(effect - values, cov, fit._uncertainty.df))


def _term_positions(fit: Results) -> dict[str, list[int]]:
    fixed = fit._design.fixed
    position = {name: k for k, name in enumerate(fixed.names)}
    return {
        term: [position[name] for name in names]
        for term, names in fixed.term_columns().items()
        if names
    }


def wald_test_terms(fit: Results) -> NotedFrame:
    beta, cov, df = fit._estimate.parameters.beta, fit._cov_beta, fit._uncertainty.df
    tests = {term: wald(beta[k], cov[np.ix_(k, k)], df) for term, k in _term_positions(fit).items()}
    return noted(
        pd.DataFrame(tests.values(), index=list(tests), columns=FTest._fields),
        "F tests that all coefficients of a term are zero, given the others. Beside an "
        "interaction, a main effect is tested where the interaction's other variables are zero.",
    )


def spread_test(fit: Results) -> NotedFrame:
    design, problem = fit._design, fit._problem
    terms = {term: k for term, k in _term_positions(fit).items() if term != "Intercept"}
    if not terms or design.scale or design.known_variance is not None:
        raise ArgumentError(
            "The spread test needs a fit with one scale and a term beside the intercept."
        )
    errors = (
        fit._uncertainty
        if fit._uncertainty.spread_scores is not None
        else fit.with_se("sandwich")._uncertainty
    )
    scores = errors.spread_scores
    if scores is None:  # The fit is degenerate, which its errors have said; the p-values are NaN.
        scores = np.zeros((problem.n_clusters, len(design.X)))
    counted = problem.counts_clusters and not problem.crossed
    roots = np.sqrt(problem.weights) if counted else np.ones(len(scores))
    terms["all terms"] = list(range(len(design.X)))
    tests = [score_test(scores[:, k], design.X[k], roots) for k in terms.values()]
    return noted(
        pd.DataFrame(tests, index=list(terms), columns=["statistic", "df", "pvalue"]),
        "Cluster-robust chi-squared score tests of adding a term to the logarithm of the scale.",
    )


def difference(first: Results, second: Results, alpha: float) -> NotedFrame:
    p = len(first._design.X)
    cov, df = joint_covariance([first._uncertainty, second._uncertainty], p)
    matrix = np.hstack([-np.eye(p), np.eye(p)])
    change = second._estimate.parameters.beta - first._estimate.parameters.beta
    se = np.sqrt(np.maximum((matrix @ cov @ matrix.T).diagonal(), 0))
    return noted(
        inference_table(change, se, df, alpha, first._design.fixed.names),
        f"Coefficients at tau = {second.tau:g} minus those at tau = {first.tau:g}; t with {df:g} "
        "df.",
    )


def test_equal(fits: Sequence[Results], terms: Any) -> WaldTest:
    names, known = fits[0]._design.fixed.names, _term_positions(fits[0])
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
    cov, df = joint_covariance([fit._uncertainty for fit in fits], len(names))
    stacked = np.concatenate([fit._estimate.parameters.beta for fit in fits])
    label = f"equal {', '.join(terms)} at tau = {listed((fit.tau for fit in fits), 9)}"
    return WaldTest(label, *hotelling(matrix @ stacked, matrix @ cov @ matrix.T, df))
