"""Fits to multiply imputed data, combined."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, overload

import pandas as pd

from qmixed.analysis import hypothesis_tests, pooling, population
from qmixed.analysis.estimate_tables import along_tau, position_of_tau
from qmixed.analysis.prediction_intervals import interval
from qmixed.analysis.questions import Imputations, ask, coefficients
from qmixed.design.data.kinds import Frame, Hypothesis, Level, Names
from qmixed.exceptions import ArgumentError, ArgumentTypeError
from qmixed.fitted.fit import Fit, with_default_errors
from qmixed.reports.document import Summary
from qmixed.reports.frames import shown
from qmixed.reports.pooled import summarise_pooled
from qmixed.results.asking import Asking
from qmixed.results.base import Results
from qmixed.results.collection import ResultsCollection, records_of
from qmixed.results.effects import QuantileEffects, effect_records
from qmixed.results.testing import ByTau, Test, TTest, WaldTest


@dataclass(frozen=True, eq=False, repr=False)
class PooledResults(Asking):
    """What `pool` returns. If collections were pooled, its tables have a tau axis as theirs do.

    Then ``pooled[0.25]`` is the result at one quantile, and iteration yields them in order.

    Examples
    --------
    >>> from qmixed import datasets, lqm, pool
    >>> engel = datasets.load_engel()
    >>> copies = [engel.assign(foodexp=engel.foodexp + k * (engel.index < 40)) for k in (0, 9, 20)]
    >>> pooled = pool([lqm("foodexp ~ income", copy) for copy in copies])
    >>> pooled.tidy().columns[-2:].tolist()
    ['df', 'fmi']
    """

    _by_tau: tuple[tuple[Fit, ...], ...]
    _several: bool
    _lacking: ClassVar[dict[str, str]] = {
        "save": "Save each imputation's fit, and pool() them again after loading.",
        **dict.fromkeys(
            ("forecast", "centile", "ranef", "plot", "plot_fit", "plot_diagnostics", "update"),
            "Ask it of each imputation's own fit.",
        ),
    }

    def _asked(self) -> tuple[Sequence[Imputations], bool]:
        return self._by_tau, self._several

    def _each(
        self, value: Callable[[Imputations], pd.Series | pd.DataFrame]
    ) -> pd.Series | pd.DataFrame:
        values = [value(fits) for fits in self._by_tau]
        return along_tau(values, self.tau) if self._several else values[0]

    def _keyed(self, value: Callable[[Imputations], Test]) -> Any:
        values = {fits[0].tau: value(fits) for fits in self._by_tau}
        return ByTau(values) if self._several else values[self.tau]

    def _column(self, name: str) -> pd.Series | pd.DataFrame:
        return self._each(lambda fits: pooling.coefficient_table(fits, 0.05)[name].rename(None))

    def __iter__(self) -> Iterator[PooledResults]:
        return (PooledResults((fits,), False) for fits in self._by_tau)

    def __getitem__(self, tau: float) -> PooledResults:
        return list(self)[position_of_tau([fits[0].tau for fits in self._by_tau], tau)]

    @property
    def tau(self) -> Any:
        """The quantile level, or a list of them."""
        taus = [fits[0].tau for fits in self._by_tau]
        return taus if self._several else taus[0]

    @property
    def m(self) -> int:
        """The number of imputations."""
        return len(self._by_tau[0])

    @property
    def nobs(self) -> int:
        """The number of rows in each fit; if they differ, the least."""
        return self._by_tau[0][0].design.n_rows

    @property
    def params(self) -> pd.Series | pd.DataFrame:
        """The mean of the fixed effects."""
        return self._column("estimate")

    @property
    def bse(self) -> pd.Series | pd.DataFrame:
        """The standard errors, from the variance within and between imputations."""
        return self._column("std_error")

    @property
    def tvalues(self) -> pd.Series | pd.DataFrame:
        """The fixed effects over their standard errors."""
        return self._column("statistic")

    @property
    def pvalues(self) -> pd.Series | pd.DataFrame:
        """The two-sided p-values."""
        return self._column("p_value")

    @property
    def df_terms(self) -> pd.Series | pd.DataFrame:
        """Barnard and Rubin's degrees of freedom."""
        return self._column("df")

    @property
    def fmi(self) -> pd.Series | pd.DataFrame:
        """The fraction of missing information."""
        return self._column("fmi")

    def cov_params(self) -> pd.DataFrame:
        """Return the total covariance of the fixed effects."""
        names = self._by_tau[0][0].design.fixed.names
        return self._each(lambda fits: pd.DataFrame(ask(fits, coefficients).cov, names, names))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals of coverage 1 − ``alpha``, in columns ``lower`` and ``upper``."""
        limits = {"conf_low": "lower", "conf_high": "upper"}
        return self._each(
            lambda fits: pooling.coefficient_table(fits, alpha)[list(limits)].rename(columns=limits)
        )

    def tidy(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """Return the columns of `Results.tidy`, and ``df`` and ``fmi``."""
        tables = [pooling.tidy(fits, alpha, exponentiate) for fits in self._by_tau]
        return shown(pd.concat(tables, ignore_index=True))

    def summary(self, *, alpha: float = 0.05) -> Summary:
        """Return the report."""
        return summarise_pooled(self._by_tau, alpha)

    def t_test(self, hypothesis: Hypothesis) -> Any:
        """Test linear constraints one by one; see `Results.t_test`."""
        return self._keyed(lambda fits: TTest(*hypothesis_tests.t_test(fits, hypothesis)))

    def wald_test(self, hypothesis: Hypothesis) -> Any:
        """Test linear constraints jointly, by the D1 statistic; see `Results.wald_test`."""
        return self._keyed(lambda fits: WaldTest(*hypothesis_tests.wald_test(fits, hypothesis)))

    def wald_test_terms(self, *, average: bool = False) -> pd.DataFrame:
        """Test each term of the formula; see `Results.wald_test_terms`."""
        return shown(self._each(lambda fits: hypothesis_tests.wald_test_terms(fits, average)))

    def smooth_terms(self) -> pd.DataFrame:
        """Return each ``s()`` term's mean edf, and a pooled test that it is flat."""
        return shown(self._each(hypothesis_tests.smooth_terms))

    def predict_interval(
        self,
        newdata: Frame | None = None,
        level: Level = 0,
        alpha: float = 0.05,
        *,
        factors: Names | None = None,
        back_transform: bool = False,
    ) -> pd.DataFrame:
        """Return pooled predictions with their intervals; see `Results.predict_interval`."""
        return shown(
            self._each(
                lambda fits: interval(fits, newdata, level, alpha, factors, "t", back_transform)
            )
        )

    def predict(
        self,
        newdata: Frame | None = None,
        level: Level = 0,
        *,
        factors: Names | None = None,
        back_transform: bool = False,
    ) -> pd.Series | pd.DataFrame:
        """Return the mean of the imputations' predictions; see `Results.predict`."""
        return self._each(
            lambda fits: interval(fits, newdata, level, 0.05, factors, "t", back_transform)[
                "prediction"
            ]
        )

    def difference(self, tau_a: float, tau_b: float, alpha: float = 0.05) -> pd.DataFrame:
        """Return the coefficients at ``tau_b`` less those at ``tau_a``, by Rubin's rules."""
        (first,) = imputations_of(self[tau_a])
        (second,) = imputations_of(self[tau_b])
        return shown(hypothesis_tests.difference(first, second, alpha))

    def test_equal(self, terms: Names | None = None) -> WaldTest:
        """Test that slopes are the same at every quantile; see `ResultsCollection.test_equal`."""
        return WaldTest(*hypothesis_tests.test_equal(self._by_tau, terms))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def imputations_of(pooled: PooledResults) -> tuple[tuple[Fit, ...], ...]:
    """Return the records behind a pooled result, by quantile."""
    return pooled._by_tau


@overload
def pool(fits: Iterable[Results | ResultsCollection[Any]]) -> PooledResults: ...
@overload
def pool(fits: Iterable[QuantileEffects]) -> QuantileEffects: ...
def pool(fits: Iterable[Any]) -> PooledResults | QuantileEffects:
    """Combine fits to multiply imputed data by Rubin's rules.

    Parameters
    ----------
    fits : list of Results, of ResultsCollection or of QuantileEffects
        The same model, fitted to each imputed data set. Fits of different models are refused.

    Returns
    -------
    PooledResults or QuantileEffects

    Examples
    --------
    >>> from qmixed import datasets, lqm, pool
    >>> engel = datasets.load_engel()
    >>> copies = [engel.assign(foodexp=engel.foodexp + k * (engel.index < 40)) for k in (0, 9, 20)]
    >>> pool([lqm("foodexp ~ income", copy) for copy in copies]).params.round(2)["income"].item()
    0.55
    """
    given = (
        list(fits) if isinstance(fits, Iterable) and not isinstance(fits, ResultsCollection) else []
    )
    if len(given) > 1 and all(isinstance(fit, QuantileEffects) for fit in given):
        records = [record for fit in given for record in effect_records(fit)]
        population.check_poolable(records)
        return QuantileEffects(records)
    if len(given) < 2 or not all(isinstance(fit, Results | ResultsCollection) for fit in given):
        raise ArgumentTypeError(
            "pool() takes a list of two or more fits, one for each imputed data set."
        )
    each = [with_default_errors(records_of(fit)) for fit in given]
    if len({len(records) for records in each}) > 1:
        raise ArgumentError("pool() needs fits of one model, but these differ in their tau.")
    pooling.check_poolable(list(zip(*each, strict=True)))
    by_tau = tuple(zip(*pooling.in_fixed_order(each), strict=True))
    return PooledResults(by_tau, isinstance(given[0], ResultsCollection))
