"""The attributes and methods of one fit, given a tau axis."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Generic, TypeVar

import pandas as pd

from qmixed.analysis import estimate_tables
from qmixed.analysis.questions import Imputations
from qmixed.design.data.kinds import Frame, Hypothesis
from qmixed.fitted.fit import Fit, with_default_errors
from qmixed.fitted.model import ModelRecord
from qmixed.reports.frames import TabledDict, shown, tabled
from qmixed.results.asking import Asking
from qmixed.results.base import Results
from qmixed.results.estimates import record_of
from qmixed.results.testing import ByTau, TTest, WaldTest

T = TypeVar("T")
One = TypeVar("One", bound=Results, covariant=True)


@dataclass(frozen=True, eq=False, repr=False)
class Stacked(Asking, Generic[One]):
    """This part of `ResultsCollection`."""

    _model: ModelRecord
    _members: tuple[One, ...]

    @property
    def _fits(self) -> list[Fit]:
        return [record_of(member) for member in self]

    @property
    def _by_tau(self) -> list[Imputations]:
        return [[fit] for fit in self._fits]

    def _asked(self) -> tuple[list[Imputations], bool]:
        return self._by_tau, True

    def _stack(
        self, value: Callable[..., pd.Series | pd.DataFrame | float]
    ) -> pd.Series | pd.DataFrame:
        return tabled(estimate_tables.along_tau([value(member) for member in self], self.tau))

    def _stack_errors(
        self, value: Callable[..., pd.Series | pd.DataFrame | float]
    ) -> pd.Series | pd.DataFrame:
        with_default_errors(self._fits)
        return self._stack(value)

    def _keyed(self, value: Callable[..., T]) -> dict[float, T]:
        return {member.tau: value(member) for member in self}

    @property
    def tau(self) -> list[float]:
        """The quantile levels."""
        return [fit.tau for fit in self]

    def __len__(self) -> int:
        return len(self._members)

    def __iter__(self) -> Iterator[One]:
        return iter(self._members)

    def __contains__(self, tau: float) -> bool:
        return isinstance(tau, Real) and any(abs(level - float(tau)) < 1e-9 for level in self.tau)

    @property
    def method(self) -> str:
        """The estimator that ran."""
        return self._members[0].method

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._members[0].nobs

    @property
    def n_dropped(self) -> int:
        """The number of rows left out."""
        return self._members[0].n_dropped

    @property
    def n_groups(self) -> int | dict[str, int] | None:
        """The number of clusters: a dict for several factors."""
        return self._members[0].n_groups

    @property
    def n_params(self) -> float:
        """The number of parameters of each fit."""
        return self._members[0].n_params

    @property
    def se_kind(self) -> str:
        """The kind of standard error in use."""
        return self._members[0].se_kind

    @property
    def params(self) -> pd.DataFrame:
        """The fixed effects, terms by tau."""
        return self._stack(lambda fit: fit.params)

    @property
    def fe_params(self) -> pd.DataFrame:
        """Another name for `params`."""
        return self._stack(lambda fit: fit.fe_params)

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariances of the random effects."""
        return self._stack(lambda fit: fit.cov_re)

    @property
    def scale(self) -> pd.Series:
        """The errors' scale."""
        return self._stack(lambda fit: fit.scale)

    @property
    def scale_params(self) -> pd.DataFrame:
        """The coefficients of log σ."""
        return self._stack(lambda fit: fit.scale_params)

    @property
    def skewness(self) -> pd.Series:
        """The κ of a skewed random intercept."""
        return self._stack(lambda fit: fit.skewness)

    @property
    def error_law(self) -> pd.Series:
        """The error law of a joint fit, which all its quantiles share."""
        return estimate_tables.error_law(self._fits[0])

    @property
    def icc(self) -> Any:
        """The random effects' share of the variance."""
        return self._stack(lambda fit: fit.icc)

    @property
    def llf(self) -> pd.Series:
        """The log-likelihoods."""
        return self._stack(lambda fit: fit.llf)

    @property
    def true_llf(self) -> pd.Series:
        """The true log-likelihoods at the estimates."""
        return self._stack(lambda fit: fit.true_llf)

    @property
    def aic(self) -> pd.Series:
        """Akaike's information criterion."""
        return self._stack(lambda fit: fit.aic)

    @property
    def bic(self) -> pd.Series:
        """The Bayesian information criterion."""
        return self._stack(lambda fit: fit.bic)

    @property
    def hqic(self) -> pd.Series:
        """The Hannan–Quinn information criterion."""
        return self._stack(lambda fit: fit.hqic)

    @property
    def converged(self) -> pd.Series:
        """Whether each fit converged."""
        return self._stack(lambda fit: fit.converged)

    @property
    def singular(self) -> pd.Series:
        """Whether a variance is zero or a correlation is ±1."""
        return self._stack(lambda fit: fit.singular)

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The fitted quantiles, with the clusters' predicted effects."""
        return self._stack(lambda fit: fit.fittedvalues)

    @property
    def resid(self) -> pd.DataFrame:
        """The response less `fittedvalues`."""
        return self._stack(lambda fit: fit.resid)

    @property
    def prsquared(self) -> pd.Series:
        """Koenker and Machado's pseudo R²."""
        return self._stack(lambda fit: fit.prsquared)

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors, terms by tau."""
        return self._stack_errors(lambda fit: fit.bse)

    @property
    def tvalues(self) -> pd.DataFrame:
        """The fixed effects over their standard errors."""
        return self._stack_errors(lambda fit: fit.tvalues)

    @property
    def pvalues(self) -> pd.DataFrame:
        """The two-sided p-values."""
        return self._stack_errors(lambda fit: fit.pvalues)

    @property
    def df_terms(self) -> pd.DataFrame:
        """Each fixed effect's degrees of freedom."""
        return self._stack_errors(lambda fit: fit.df_terms)

    @property
    def df_resid(self) -> pd.Series:
        """The degrees of freedom of t tests and intervals."""
        return self._stack_errors(lambda fit: fit.df_resid)

    @property
    def optimization(self) -> dict[float, Mapping[str, Any]]:
        """The optimisers' records, by tau."""
        return self._keyed(lambda fit: fit.optimization)

    @property
    def random_effects(self) -> dict[float, dict[Any, Any]]:
        """The best linear predictors as in statsmodels, by tau."""
        return TabledDict(self._keyed(lambda fit: fit.random_effects))

    def cov_params(self) -> pd.DataFrame:
        """Return `Results.cov_params` for each quantile."""
        return self._stack_errors(lambda fit: fit.cov_params())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return `Results.conf_int` for each quantile."""
        return self._stack_errors(lambda fit: fit.conf_int(alpha))

    def ranef(self, kind: str = "blp") -> pd.DataFrame:
        """Return `MixedResults.ranef` for each quantile."""
        return self._stack(lambda fit: fit.ranef(kind))

    def coef(self, kind: str = "blp") -> pd.DataFrame:
        """Return `MixedResults.coef` for each quantile."""
        return self._stack(lambda fit: fit.coef(kind))

    def ranef_sd(self, kind: str = "posterior") -> pd.DataFrame:
        """Return `MixedResults.ranef_sd` for each quantile."""
        return self._stack(lambda fit: fit.ranef_sd(kind))

    def residuals(self, level: int | str = 0, *, kind: str = "blp") -> pd.DataFrame:
        """Return `Results.residuals` for each quantile."""
        return self._stack(lambda fit: fit.residuals(level, kind=kind))

    def predict_scale(self, newdata: Frame | None = None) -> pd.DataFrame:
        """Return `MixedResults.predict_scale` for each quantile."""
        return self._stack(lambda fit: fit.predict_scale(newdata))

    def predict_interval(
        self,
        newdata: Frame | None = None,
        level: int | str = 0,
        alpha: float = 0.05,
        **options: Any,
    ) -> pd.DataFrame:
        """Return `Results.predict_interval` for each quantile."""
        return shown(
            self._stack_errors(lambda fit: fit.predict_interval(newdata, level, alpha, **options))
        )

    def simulate(
        self, nsim: int | None = None, seed: int = 0, *, conditional: bool = False
    ) -> pd.DataFrame:
        """Return `Results.simulate` for each quantile."""
        return self._stack(lambda fit: fit.simulate(nsim, seed, conditional=conditional))

    def spread_test(self) -> pd.DataFrame:
        """Return `MixedResults.spread_test` for each quantile."""
        return shown(self._stack(lambda fit: fit.spread_test()))

    def wald_test_terms(self, *, average: bool = False) -> pd.DataFrame:
        """Return `Results.wald_test_terms` for each quantile."""
        return shown(self._stack_errors(lambda fit: fit.wald_test_terms(average=average)))

    def smooth_terms(self) -> pd.DataFrame:
        """Return `Results.smooth_terms` for each quantile."""
        return shown(self._stack_errors(lambda fit: fit.smooth_terms()))

    def t_test(self, hypothesis: Hypothesis) -> ByTau[TTest]:
        """Return `Results.t_test` for each quantile."""
        return ByTau(self._keyed(lambda fit: fit.t_test(hypothesis)))

    def wald_test(self, hypothesis: Hypothesis) -> ByTau[WaldTest]:
        """Return `Results.wald_test` for each quantile."""
        return ByTau(self._keyed(lambda fit: fit.wald_test(hypothesis)))
