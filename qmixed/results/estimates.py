"""The numbers of one fit: its estimates, its likelihood and its standard errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import deepcopy
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import pandas as pd

from qmixed.analysis.estimate_tables import check_alpha, group_counts, scale_names
from qmixed.arrays import Array
from qmixed.fitted.fit import Fit
from qmixed.fitted.model import ModelRecord
from qmixed.inference.core.uncertainty import critical_value, two_sided
from qmixed.results.model import Model


class Estimates:
    """The attributes of `Results`. The costly ones are computed on first use, and once."""

    _fit: Fit

    def __init__(self, fit: Fit) -> None:
        vars(self)["_fit"] = fit

    @classmethod
    def _present(cls, model: ModelRecord, fits: Sequence[Fit]) -> Self:
        return cls(fits[0])

    @property
    def model(self) -> Model[Self]:
        """The model that was fitted."""
        return Model(self._fit.model, self._present)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("Results are immutable. Refit, or use with_se() for other errors.")

    def _by_term(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self._fit.design.fixed.names, copy=True)

    @property
    def tau(self) -> float:
        """The quantile level."""
        return self._fit.settings.tau

    @property
    def params(self) -> pd.Series:
        """The fixed effects."""
        return self._by_term(self._fit.point.beta)

    @property
    def fe_params(self) -> pd.Series:
        """Another name for `params`."""
        return self.params

    @property
    def scale(self) -> float:
        """The errors' scale σ; where it differs by row, its geometric mean."""
        return self._fit.scale

    @property
    def scale_params(self) -> pd.Series:
        """The coefficients of log σ."""
        return pd.Series(self._fit.point.gamma, index=scale_names(self._fit.design), copy=True)

    @property
    def method(self) -> str:
        """The estimator that ran."""
        return self._fit.estimator.method

    @property
    def converged(self) -> bool:
        """Whether the estimator's test passed; for the default estimators, a gradient test."""
        return bool(self._fit.estimate.converged)

    @property
    def singular(self) -> bool:
        """Whether a random-effect variance is zero or a correlation is ±1."""
        return bool(self._fit.estimate.singular)

    @property
    def optimization(self) -> Mapping[str, Any]:
        """The optimiser's record: its iterations, evaluations and so on."""
        return MappingProxyType(deepcopy(dict(self._fit.estimate.record)))

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._fit.design.n_rows

    @property
    def n_dropped(self) -> int:
        """The number of rows left out, for missing values, zero weight or ``subset``."""
        return self._fit.design.n_dropped

    @property
    def n_groups(self) -> Any:
        """The number of clusters: a dict for several factors, and None without any."""
        return group_counts(self._fit.design)

    @property
    def n_params(self) -> float:
        """The parameters that the information criteria count; for a smooth term, its edf."""
        return self._fit.n_params

    @property
    def llf(self) -> float:
        """The log-likelihood: the true marginal one, but for quadrature the rule's own value."""
        return self._fit.llf

    @property
    def true_llf(self) -> float:
        """The true log-likelihood at the estimates; with several factors, EP's approximation."""
        return self._fit.true_llf

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return self._fit.criteria(self.llf)["aic"]

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, on the number of rows."""
        return self._fit.criteria(self.llf)["bic"]

    @property
    def hqic(self) -> float:
        """The Hannan–Quinn information criterion."""
        return self._fit.criteria(self.llf)["hqic"]

    @property
    def se_kind(self) -> str:
        """The kind of standard error in use."""
        return self._fit.se_kind

    @property
    def df_resid(self) -> float:
        """The degrees of freedom of t tests and intervals; with several factors, the fewest."""
        return self._fit.errors.df

    @property
    def df_terms(self) -> pd.Series:
        """Each fixed effect's degrees of freedom: those of the level at which it varies."""
        return self._by_term(self._fit.df_terms)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the fixed effects."""
        return self._by_term(np.sqrt(self._fit.cov_beta.diagonal()))

    @property
    def tvalues(self) -> pd.Series:
        """The fixed effects over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values."""
        return self._by_term(two_sided(self.tvalues.to_numpy(), self._fit.df_terms))

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the fixed effects.

        Examples
        --------
        >>> from qmixed import datasets, lqm
        >>> fit = lqm("foodexp ~ income", datasets.load_engel())
        >>> fit.cov_params().shape
        (2, 2)
        """
        names = self._fit.design.fixed.names
        return pd.DataFrame(self._fit.cov_beta, index=names, columns=names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals of coverage 1 − ``alpha``, in columns ``lower`` and ``upper``.

        Examples
        --------
        >>> from qmixed import datasets, lqm
        >>> fit = lqm("foodexp ~ income", datasets.load_engel())
        >>> fit.conf_int().loc["income"].round(3).tolist()
        [0.504, 0.616]
        """
        half = critical_value(check_alpha(alpha), self._fit.df_terms) * self.bse
        return pd.DataFrame({"lower": self.params - half, "upper": self.params + half})


def record_of(results: Estimates) -> Fit:
    """Return the record behind a public result."""
    return results._fit
