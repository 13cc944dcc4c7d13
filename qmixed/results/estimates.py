"""The numbers of one fit: its estimates, its likelihood and its standard errors."""

from __future__ import annotations

from collections.abc import Mapping
from copy import deepcopy
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qmixed.arrays import Array
from qmixed.design.design import Design, RandomPart
from qmixed.estimators import ESTIMATORS
from qmixed.estimators.likelihood.true_value import true_loglike
from qmixed.estimators.problem import Estimate, Problem, Settings
from qmixed.inference.bootstrap import run_bootstrap
from qmixed.inference.errors import analytic_errors
from qmixed.inference.uncertainty import Uncertainty, critical_value, two_sided
from qmixed.parallel import serial_blas
from qmixed.results.tables import check_alpha, scale_names

if TYPE_CHECKING:
    from qmixed.results.model import Model

# For fits whose default errors are the bootstrap's; R's lqmm uses as many.
DEFAULT_REPLICATES = 50


class Estimates:
    """The attributes of `Results`. The costly ones are computed on first use, and once."""

    model: Model
    _estimate: Estimate
    _cache: dict[str, Any]

    def __init__(self, model: Model, estimate: Estimate, cache: Mapping[str, Any] = {}) -> None:
        vars(self).update(model=model, _estimate=estimate, _cache=dict(cache))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("Results are immutable. Refit, or use with_se() for other errors.")

    @property
    def _design(self) -> Design:
        return self.model._design

    @property
    def _problem(self) -> Problem:
        return self.model._problem

    @property
    def _random_parts(self) -> list[RandomPart]:
        """The factors with random effects; the ``group`` of `lqm` is not one."""
        return self._design.random[: len(self._problem.factors)]

    @property
    def _settings(self) -> Settings:
        return self.model._settings

    @property
    def _default_errors(self) -> str:
        if self._problem.groups is not None:
            return "sandwich"
        return ESTIMATORS[self._settings.estimator].standard_errors[0]

    @property
    def _uncertainty(self) -> Uncertainty:
        if "errors" not in self._cache:
            settings, kind = self._settings, self._default_errors
            if kind == "bootstrap":
                (self._cache["errors"],) = run_bootstrap(
                    self._problem, [settings], DEFAULT_REPLICATES, settings.seed, settings.n_jobs,
                    settings.progress,
                )  # fmt: skip
            else:
                self._cache["errors"] = analytic_errors(
                    self._problem, settings, self._estimate, kind
                )
        return self._cache["errors"]

    @property
    def _cov_beta(self) -> Array:
        p = len(self._design.X)
        return self._uncertainty.cov[:p, :p]

    def _by_term(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self._design.fixed.names, copy=True)

    @property
    def tau(self) -> float:
        """The quantile level."""
        return self._settings.tau

    @property
    def params(self) -> pd.Series:
        """The fixed effects."""
        return self._by_term(self._estimate.parameters.beta)

    fe_params = params

    @property
    def scale(self) -> float:
        """The errors' scale σ; where it differs by row, its geometric mean."""
        logs = np.log(self._problem.scales(self._estimate.parameters.gamma))
        return float(
            np.exp(np.average(logs, weights=self._problem.row_weights if np.ndim(logs) else None))
        )

    @property
    def scale_params(self) -> pd.Series:
        """The coefficients of log σ."""
        return pd.Series(
            self._estimate.parameters.gamma, index=scale_names(self._design), copy=True
        )

    @property
    def method(self) -> str:
        """The estimator that ran."""
        return self.model.method

    @property
    def converged(self) -> bool:
        """Whether the estimator's test passed; for the default estimators, a gradient test."""
        return bool(self._estimate.converged)

    @property
    def singular(self) -> bool:
        """Whether a random-effect variance is zero or a correlation is ±1."""
        return bool(self._estimate.singular)

    @property
    def optimization(self) -> Mapping[str, Any]:
        """The optimiser's record: its iterations, evaluations and so on."""
        return MappingProxyType(deepcopy(dict(self._estimate.record)))

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._design.n_rows

    @property
    def n_dropped(self) -> int:
        """The number of rows left out, for missing values, zero weight or ``subset``."""
        return sum(self._design.dropped.values())

    @property
    def n_groups(self) -> Any:
        """The number of clusters: a dict for several factors, and None without any."""
        counts = {part.grouping.name: part.grouping.n_levels for part in self._design.random}
        return counts if len(counts) > 1 else next(iter(counts.values()), None)

    @property
    def n_params(self) -> int:
        """The number of parameters that the information criteria count."""
        point = self._estimate.parameters
        spread = sum(len(f.pattern.basis()) * f.n_matrices for f in self._problem.factors)
        return (
            len(point.beta) + spread + int(np.isfinite(point.gamma).sum()) + len(point.correlation)
        )

    @property
    def llf(self) -> float:
        """The log-likelihood: the true marginal one, but for quadrature the rule's own value."""
        return self.true_llf if self._estimate.llf is None else float(self._estimate.llf)

    @property
    def true_llf(self) -> float:
        """The true log-likelihood at the estimates; with several factors, EP's approximation."""
        entry = ESTIMATORS[self._settings.estimator]
        if self._estimate.llf is not None and entry.loglike is true_loglike:
            return float(self._estimate.llf)
        if "llf" not in self._cache:
            loglike = true_loglike if self._problem.factors else entry.loglike
            with serial_blas:
                self._cache["llf"] = loglike(
                    self._problem, self._settings, self._estimate.parameters
                )
        return self._cache["llf"]

    @property
    def _criterion_rows(self) -> float:
        return self._problem.effective_rows - len(self._design.X) * self._settings.reml

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return -2 * self.llf + 2 * self.n_params

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, on the number of rows."""
        return float(-2 * self.llf + self.n_params * np.log(self._criterion_rows))

    @property
    def hqic(self) -> float:
        """The Hannan–Quinn information criterion."""
        return float(-2 * self.llf + 2 * self.n_params * np.log(np.log(self._criterion_rows)))

    @property
    def se_kind(self) -> str:
        """The kind of standard error in use."""
        return self._cache["errors"].kind if "errors" in self._cache else self._default_errors

    @property
    def df_resid(self) -> float:
        """The degrees of freedom of t tests and intervals."""
        return self._uncertainty.df

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the fixed effects."""
        return self._by_term(np.sqrt(self._cov_beta.diagonal()))

    @property
    def tvalues(self) -> pd.Series:
        """The fixed effects over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values."""
        return self._by_term(two_sided(self.tvalues.to_numpy(), self.df_resid))

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the fixed effects.

        Examples
        --------
        >>> from qmixed import datasets, lqm
        >>> fit = lqm("foodexp ~ income", datasets.load_engel())
        >>> fit.cov_params().shape
        (2, 2)
        """
        names = self._design.fixed.names
        return pd.DataFrame(self._cov_beta, index=names, columns=names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals of coverage 1 − ``alpha``, in columns ``lower`` and ``upper``.

        Examples
        --------
        >>> from qmixed import datasets, lqm
        >>> fit = lqm("foodexp ~ income", datasets.load_engel())
        >>> fit.conf_int().loc["income"].round(3).tolist()
        [0.504, 0.616]
        """
        half = critical_value(check_alpha(alpha), self.df_resid) * self.bse
        return pd.DataFrame({"lower": self.params - half, "upper": self.params + half})
