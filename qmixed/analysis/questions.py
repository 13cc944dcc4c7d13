"""The one path from a question to its estimate, error, interval and test.

A *question* says what one fit makes of some quantities: coefficients, contrasts, slopes or
predictions. `ask` puts it to the fits of one quantile. That is a single fit, or one for each
imputed data set, whose answers are combined by Rubin's rules. A collection asks at each quantile.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from qmixed.analysis.estimate_tables import check_alpha, describe_df, inference_table
from qmixed.arrays import Array
from qmixed.fitted.fit import Fit
from qmixed.inference.core.imputation import combine, combine_apart, joint_test
from qmixed.inference.core.multiplicity import adjust
from qmixed.inference.core.uncertainty import critical_value
from qmixed.inference.core.wald import FTest, wald

Imputations: TypeAlias = Sequence[Fit]  # of one quantile; a single fit is a list of one


@dataclass(frozen=True, eq=False)
class Answer:
    """Estimates of k quantities, with their errors."""

    values: Array
    variances: Array
    df: Array
    cov: Array | None = None  # (k, k), where they are to be tested or adjusted together
    fmi: Array | None = None  # the fraction of missing information, if it is pooled

    @property
    def se(self) -> Array:
        return np.sqrt(np.maximum(self.variances, 0))

    def limits(self, alpha: float) -> tuple[Array, Array]:
        half = critical_value(check_alpha(alpha), self.df) * self.se
        return self.values - half, self.values + half

    def table(self, alpha: float, index: Sequence[str] | None = None) -> pd.DataFrame:
        return inference_table(self.values, self.se, self.df, alpha, index)

    def adjusted_table(self, alpha: float, method: str, n_levels: int) -> pd.DataFrame:
        """Return the table of comparisons among some levels, adjusted as one set."""
        assert self.cov is not None
        table = self.table(alpha)
        t = table["statistic"].to_numpy()
        table["p_value"], critical = adjust(t, self.df, self.cov, n_levels, alpha, method)
        table["conf_low"] = self.values - critical * self.se
        table["conf_high"] = self.values + critical * self.se
        return table


Question: TypeAlias = Callable[[Fit], Answer]


def of_beta(fit: Fit, values: Array, gradients: Array, together: bool = False) -> Answer:
    """Apply the delta method to functions of β; ``gradients`` has a row for each."""
    df = fit.errors.df_of(gradients)
    carried = gradients @ fit.cov_beta
    if not together:
        return Answer(values, np.sum(carried * gradients, axis=1), df)
    cov = carried @ gradients.T
    return Answer(values, cov.diagonal(), df, cov)


def between_pairs(
    fit: Fit, values: Array, gradients: Array, pairs: Sequence[tuple[int, int]]
) -> Answer:
    """Answer for the second of each pair of quantities, less the first."""
    first, second = np.array(pairs).T
    differences = values[second] - values[first]
    return of_beta(fit, differences, gradients[second] - gradients[first], together=True)


def adjustment_note(count: int, method: str, dfs: Sequence[Array]) -> str:
    if count == 1:
        return f"Tests and intervals use t with {describe_df(dfs)} df."
    note = f"Adjustment for {count} comparisons in each set: {method}"
    if method == "holm":
        note += " (intervals: bonferroni)"
    return f"{note}; t with {describe_df(dfs)} df."


def linear(fit: Fit, matrix: Array) -> Answer:
    """Answer for the combinations Rβ, with their covariance."""
    return of_beta(fit, matrix @ fit.point.beta, matrix, together=True)


def coefficients(fit: Fit) -> Answer:
    return Answer(fit.point.beta, fit.cov_beta.diagonal(), fit.df_terms, fit.cov_beta)


def ask(fits: Imputations, question: Question) -> Answer:
    return combined([question(fit) for fit in fits])


def combined(answers: Sequence[Answer]) -> Answer:
    """Pool each imputation's answer by Rubin's rules."""
    if len(answers) == 1:
        return answers[0]
    values = np.array([answer.values for answer in answers])
    complete_df = np.min([answer.df for answer in answers], axis=0)
    if answers[0].cov is None:
        variances = np.array([answer.variances for answer in answers])
        total, df, fmi = combine_apart(values, variances, complete_df)
        return Answer(values.mean(axis=0), total, df, fmi=fmi)
    pooled = combine(values, np.array([answer.cov for answer in answers]), complete_df)
    return Answer(pooled.estimate, pooled.cov.diagonal(), pooled.df, pooled.cov, pooled.fmi)


def all_zero(
    answers: Sequence[Answer], unpooled: Callable[[Array, Array, float], FTest] = wald
) -> FTest:
    """Test that the quantities are all zero, from each imputation's answer."""
    values = np.array([answer.values for answer in answers])
    covs = np.array([answer.cov for answer in answers])
    df = min(answer.df.min() for answer in answers).item()
    if len(answers) == 1:
        return unpooled(values[0], covs[0], df)
    return joint_test(values, covs, df)
