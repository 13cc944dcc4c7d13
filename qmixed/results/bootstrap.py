"""The replicates of a bootstrap, labelled."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar, cast

import numpy as np
import pandas as pd

from qmixed.analysis.estimate_tables import along_tau, noted
from qmixed.analysis.replicates import (
    replicate_intervals,
    replicate_summary,
    replicate_table,
    replicates_in_brief,
)
from qmixed.fitted.fit import Fit
from qmixed.reports.frames import shown
from qmixed.results.estimates import Estimates, record_of

R = TypeVar("R", bound=Estimates)


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Generic[R]):
    """The result of ``bootstrap``. Its tables have a row for each replicate that succeeded.

    Examples
    --------
    >>> from qmixed import datasets, lqmm
    >>> fit = lqmm("distance ~ age + (1 | Subject)", data=datasets.load_orthodont())
    >>> boot = fit.bootstrap(R=50, seed=1)
    >>> boot.conf_int(kind="percentile", which="all").index.tolist()
    ['Intercept', 'age', 'var(Intercept)', 'scale']
    """

    results: R
    """The fit with these replicates as its standard errors."""

    @property
    def _fit(self) -> Fit:
        return record_of(self.results)

    @property
    def params(self) -> pd.DataFrame:
        """The fixed effects, replicates by terms."""
        return replicate_table(self._fit, "fixed")

    @property
    def cov_re(self) -> pd.DataFrame:
        """The variances and covariances of the random effects."""
        return replicate_table(self._fit, "random")

    @property
    def scale(self) -> pd.Series | pd.DataFrame:
        """The scale; a frame if there is a scale formula or an error correlation."""
        table = replicate_table(self._fit, "scale")
        return table["scale"] if list(table.columns) == ["scale"] else table

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the fixed effects."""
        return self.results.bse

    @property
    def n_failed(self) -> int:
        """How many replicates were rank-deficient or did not converge."""
        return int(np.isnan(np.asarray(self._fit.errors.replicates)[:, 0]).sum())

    def conf_int(self, alpha: float = 0.05, kind: str = "t", which: str = "fixed") -> pd.DataFrame:
        """Return intervals.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        kind : {"t", "percentile"}
            The estimate ± t·SE, cut at zero for variances and scale; or the replicates' quantiles.
        which : {"fixed", "random", "scale", "all"}
            The parameters.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``.
        """
        return replicate_intervals(self._fit, alpha, kind, which)

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each parameter's estimate, its bootstrap bias and error, and its t interval.

        Examples
        --------
        >>> from qmixed import datasets, lqm
        >>> boot = lqm("foodexp ~ income", datasets.load_engel()).bootstrap(R=20)
        >>> boot.summary().columns.tolist()
        ['estimate', 'bias', 'std_error', 'conf_low', 'conf_high', 'p_value']
        """
        return shown(replicate_summary(self._fit, alpha))

    def predict_interval(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        """Return ``predict_interval`` of the fit, from these replicates."""
        return cast(Any, self.results).predict_interval(*args, **kwargs)

    def __repr__(self) -> str:
        return repr(shown(replicates_in_brief([self._fit])))

    def _repr_html_(self) -> str:
        return shown(replicates_in_brief([self._fit])).as_html()


@dataclass(frozen=True, eq=False, repr=False)
class BootstrapCollection:
    """A `Bootstrap` for each quantile, on the same resamples. Its attributes gain a tau axis.

    Examples
    --------
    >>> from qmixed import datasets, lqm
    >>> boots = lqm("foodexp ~ income", datasets.load_engel(), tau=[0.25, 0.75]).bootstrap(R=20)
    >>> (boots[0.75].params - boots[0.25].params).shape
    (20, 2)
    """

    results: Any
    """The collection of fits with these replicates as its standard errors."""

    def __getitem__(self, tau: float) -> Bootstrap[Any]:
        return Bootstrap(self.results[tau])

    def __iter__(self) -> Iterator[Bootstrap[Any]]:
        return map(Bootstrap, self.results)

    def __len__(self) -> int:
        return len(self.results)

    def _stack(
        self, value: Callable[..., pd.Series | pd.DataFrame | int]
    ) -> pd.Series | pd.DataFrame:
        return along_tau([value(single) for single in self], self.results.tau)

    @property
    def params(self) -> pd.DataFrame:
        """The fixed effects' replicates."""
        return self._stack(lambda single: single.params)

    @property
    def cov_re(self) -> pd.DataFrame:
        """The replicates of the variances and covariances."""
        return self._stack(lambda single: single.cov_re)

    @property
    def scale(self) -> pd.DataFrame:
        """The scale's replicates."""
        return self._stack(lambda single: single.scale)

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors of the fixed effects."""
        return self._stack(lambda single: single.bse)

    @property
    def n_failed(self) -> pd.Series:
        """How many replicates failed."""
        return self._stack(lambda single: single.n_failed)

    def conf_int(self, alpha: float = 0.05, kind: str = "t", which: str = "fixed") -> pd.DataFrame:
        """Return `Bootstrap.conf_int` for each quantile."""
        return self._stack(lambda single: single.conf_int(alpha, kind, which))

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return `Bootstrap.summary`, with a row for each quantile and parameter."""
        tables = [single.summary(alpha) for single in self]
        joined = pd.concat(tables, keys=self.results.tau, names=["tau", "term"])
        return shown(noted(joined, tables[0].attrs["note"]))

    def predict_interval(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        """Return ``predict_interval`` of the fits, from these replicates."""
        return self.results.predict_interval(*args, **kwargs)

    def __repr__(self) -> str:
        return repr(shown(replicates_in_brief(list(map(record_of, self.results)))))

    def _repr_html_(self) -> str:
        return shown(replicates_in_brief(list(map(record_of, self.results)))).as_html()
