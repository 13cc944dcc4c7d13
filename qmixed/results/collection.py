"""The fits of one model at several quantiles."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, Generic, Self, TypeVar

import pandas as pd

from qmixed.analysis import forecasts, prediction, tables, testing
from qmixed.analysis.findings.table import warn_of_level
from qmixed.exceptions import ArgumentError, listed
from qmixed.fitted.fit import Fit, with_default_errors, with_errors
from qmixed.fitted.model import ModelRecord
from qmixed.hints import with_hints
from qmixed.inference.bootstrap import refuse_warm_start
from qmixed.reports import plots
from qmixed.reports.document import Summary, shown
from qmixed.reports.summary import glimpse, summarise
from qmixed.results.base import Results
from qmixed.results.bootstrap import BootstrapCollection
from qmixed.results.contrasts import Contrasts
from qmixed.results.estimates import record_of
from qmixed.results.mixed import MixedResults
from qmixed.results.model import Model
from qmixed.results.testing import TTest, WaldTest
from qmixed.storage.archive import save

One = TypeVar("One", bound=Results, covariant=True)


class UnknownTau(ArgumentError, KeyError):
    __str__ = ValueError.__str__


@dataclass(frozen=True, eq=False, repr=False)
class ResultsCollection(Generic[One]):
    """Fits at several quantiles. ``fits[0.25]`` is one, and iteration yields them in order.

    It has the attributes and methods of its fits. Numbers become a Series by tau, and Series and
    frames gain tau in their columns, so that ``fits.params[0.25]`` is ``fits[0.25].params``. Other
    values become a dict by tau, and those that all fits share, such as ``nobs``, stay as they are.

    Examples
    --------
    >>> from qmixed import datasets, lqm
    >>> fits = lqm("foodexp ~ income", datasets.load_engel(), tau=[0.1, 0.9])
    >>> fits.params.loc["income"].round(3).to_dict()
    {0.1: 0.402, 0.9: 0.686}
    """

    _model: ModelRecord
    _members: tuple[One, ...]

    @property
    def _fits(self) -> list[Fit]:
        return [record_of(member) for member in self]

    def _stack(self, value: Callable[[Any], Any]) -> Any:
        return tables.along_tau([value(member) for member in self], self.tau)

    def _stack_errors(self, value: Callable[[Any], Any]) -> Any:
        with_default_errors(self._fits)
        return self._stack(value)

    def _keyed(self, value: Callable[[Any], Any]) -> dict[float, Any]:
        return {member.tau: value(member) for member in self}

    @property
    def model(self) -> Model[Self]:
        """The model that was fitted."""
        return Model(self._model, partial(collect, type(self._members[0])))

    @property
    def tau(self) -> list[float]:
        """The quantile levels."""
        return [fit.tau for fit in self]

    def __len__(self) -> int:
        return len(self._members)

    def __iter__(self) -> Iterator[One]:
        return iter(self._members)

    def __contains__(self, tau: Any) -> bool:
        return isinstance(tau, Real) and any(abs(own - float(tau)) < 1e-9 for own in self.tau)

    def __getitem__(self, tau: float) -> One:
        if tau not in self:
            raise UnknownTau(
                f"There is no fit at tau = {tau!r}; the levels are {listed(self.tau, 20)}."
            )
        return min(self._members, key=lambda fit: abs(fit.tau - tau))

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
    def n_groups(self) -> Any:
        """The number of clusters: a dict for several factors."""
        return self._members[0].n_groups

    @property
    def n_params(self) -> int:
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
    def cov_re(self) -> Any:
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
        return tables.error_law(self._fits[0])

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
        return self._keyed(lambda fit: fit.random_effects)

    def cov_params(self) -> pd.DataFrame:
        """Return `Results.cov_params` for each quantile."""
        return self._stack_errors(lambda fit: fit.cov_params())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return `Results.conf_int` for each quantile."""
        return self._stack_errors(lambda fit: fit.conf_int(alpha))

    def ranef(self, kind: str = "blp") -> Any:
        """Return `MixedResults.ranef` for each quantile."""
        return self._stack(lambda fit: fit.ranef(kind))

    def ranef_sd(self, kind: str = "posterior") -> Any:
        """Return `MixedResults.ranef_sd` for each quantile."""
        return self._stack(lambda fit: fit.ranef_sd(kind))

    def residuals(self, level: int | str = 0, *, kind: str = "blp") -> pd.DataFrame:
        """Return `Results.residuals` for each quantile."""
        return self._stack(lambda fit: fit.residuals(level, kind=kind))

    def predict_scale(self, newdata: Any = None) -> pd.DataFrame:
        """Return `MixedResults.predict_scale` for each quantile."""
        return self._stack(lambda fit: fit.predict_scale(newdata))

    def predict_interval(
        self, newdata: Any = None, level: int | str = 0, alpha: float = 0.05, **options: Any
    ) -> pd.DataFrame:
        """Return `Results.predict_interval` for each quantile."""
        return self._stack_errors(
            lambda fit: fit.predict_interval(newdata, level, alpha, **options)
        )

    def simulate(
        self, nsim: int | None = None, seed: int = 0, *, conditional: bool = False
    ) -> pd.DataFrame:
        """Return `Results.simulate` for each quantile."""
        return self._stack(lambda fit: fit.simulate(nsim, seed, conditional=conditional))

    def spread_test(self) -> pd.DataFrame:
        """Return `MixedResults.spread_test` for each quantile."""
        return self._stack(lambda fit: fit.spread_test())

    def wald_test_terms(self) -> pd.DataFrame:
        """Return `Results.wald_test_terms` for each quantile."""
        return self._stack_errors(lambda fit: fit.wald_test_terms())

    def smooth_terms(self) -> pd.DataFrame:
        """Return `Results.smooth_terms` for each quantile."""
        return self._stack_errors(lambda fit: fit.smooth_terms())

    def t_test(self, hypothesis: Any) -> dict[float, TTest]:
        """Return `Results.t_test` for each quantile."""
        return self._keyed(lambda fit: fit.t_test(hypothesis))

    def wald_test(self, hypothesis: Any) -> dict[float, WaldTest]:
        """Return `Results.wald_test` for each quantile."""
        return self._keyed(lambda fit: fit.wald_test(hypothesis))

    @with_hints
    def with_se(
        self, kind: str, R: int | None = None, seed: int | None = None, *,
        n_jobs: int | None = None, progress: bool | None = None,
    ) -> Self:  # fmt: skip
        """Return the fits with other standard errors; see `Results.with_se`."""
        fits = with_errors(self._fits, kind, R, seed, n_jobs, progress)
        return collect(type(self._members[0]), self._model, fits)

    @with_hints
    def bootstrap(
        self,
        R: int = 200,
        seed: int = 0,
        *,
        startQR: bool = False,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> BootstrapCollection:
        """Bootstrap all quantiles on the same resamples; see `Results.bootstrap`."""
        refuse_warm_start(startQR)
        return BootstrapCollection(
            self.with_se("bootstrap", R, seed, n_jobs=n_jobs, progress=progress)
        )

    @with_hints
    def summary(
        self, R: int | None = None, seed: int | None = None, *, alpha: float = 0.05
    ) -> Summary:
        """Return one report for all quantiles; see `Results.summary`."""
        bootstrap = R is not None or seed is not None
        return summarise(
            with_errors(self._fits, "bootstrap", R, seed) if bootstrap else self._fits, alpha
        )

    def tidy(self, effects: str = "fixed", alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each quantile and coefficient; see `Results.tidy`."""
        fits = with_default_errors(self._fits)
        return pd.concat([tables.tidy(fit, effects, alpha) for fit in fits], ignore_index=True)

    def glance(self) -> pd.DataFrame:
        """Return a row for each quantile; see `Results.glance`."""
        return pd.concat(map(tables.glance, self._fits), ignore_index=True)

    def contrasts(self, factor: str, by: Any = None, **options: Any) -> Contrasts:
        """Return `Results.contrasts` for each quantile, in tables with a ``tau`` column."""
        with_default_errors(self._fits)
        each = [fit.contrasts(factor, by, **options) for fit in self]
        parts = [own.estimates for own in each], [own.pairwise for own in each]
        return Contrasts(*(shown(tables.stack_rows(part, self.tau)) for part in parts))

    @with_hints
    def predict(
        self, newdata: Any = None, level: int | str = 0, *, factors: Any = None, kind: str = "blp",
        rearrange: bool = False, back_transform: bool = False,
    ) -> pd.DataFrame:  # fmt: skip
        """Predict a column for each quantile; see `Results.predict`.

        With ``rearrange``, each row's values are sorted, so that the quantiles cannot cross.

        Examples
        --------
        >>> from qmixed import datasets, lqm
        >>> fits = lqm("foodexp ~ income", datasets.load_engel(), tau=[0.25, 0.75])
        >>> fits.predict({"income": [0, 1000]}, rearrange=True).round().to_numpy().tolist()
        [[62.0, 95.0], [570.0, 706.0]]
        """
        warn_of_level(self._fits, level)
        return prediction.predict_each(
            self._fits, newdata, level, factors, kind, rearrange, back_transform
        )

    def linear_predictor(self, newdata: Any = None) -> pd.DataFrame:
        """Return `Results.linear_predictor` for each quantile."""
        return self._stack(lambda fit: fit.linear_predictor(newdata))

    def forecast(
        self, newdata: Any = None, *, history: Any = None, back_transform: bool = False
    ) -> pd.DataFrame:
        """Forecast a column for each quantile; see `Results.forecast`."""
        return forecasts.forecast(self._fits, newdata, history, back_transform)

    def centile(self, newdata: Any = None, *, history: Any = None) -> pd.DataFrame:
        """Say where observed responses lie; see `Results.centile`.

        For `lqm` they are placed on the population's chart, by interpolating normal scores between
        the fitted quantiles. Beyond the outermost the value is an extrapolation.

        Examples
        --------
        >>> from qmixed import datasets, lqm
        >>> chart = lqm("height ~ age", datasets.load_oxboys(), group="Subject",
        ...             tau=[0.1, 0.5, 0.9])
        >>> chart.centile({"age": [0], "height": [155]})["centile"].round(-1).item()
        80.0
        """
        return forecasts.centile(self._fits, newdata, history)

    def plot_forecast(
        self, group: Any = None, x: str | None = None, *, history: Any = None, until: Any = None,
        back_transform: bool = False, ax: Any = None,
    ) -> Any:  # fmt: skip
        """Draw one cluster's forecast at these quantiles; see `Results.plot_forecast`."""
        return plots.load().forecast_band(self._fits, group, x, history, until, back_transform, ax)

    def crossing(self, newdata: Any = None, level: int | str = 0) -> pd.DataFrame:
        """Count the rows where a quantile is predicted above the next, and give the largest gap.

        Examples
        --------
        >>> from qmixed import datasets, lqm
        >>> fits = lqm("foodexp ~ income", datasets.load_engel(), tau=[0.25, 0.75])
        >>> fits.crossing({"income": [0, 1000]})["n_crossed"].tolist()
        [1]
        """
        return prediction.crossing_table(self._fits, newdata, level)

    def difference(self, tau_a: float, tau_b: float, alpha: float = 0.05) -> pd.DataFrame:
        """Return the coefficients at ``tau_b`` less those at ``tau_a``, with tests and intervals.

        The fits' joint covariance comes from the clusters' influence, or the shared bootstrap.

        Examples
        --------
        >>> from qmixed import datasets, lqm
        >>> fits = lqm("foodexp ~ income", datasets.load_engel(), tau=[0.25, 0.75])
        >>> print(fits.difference(0.25, 0.75).loc["income", "estimate"].round(2))
        0.17
        """
        return shown(testing.difference(record_of(self[tau_a]), record_of(self[tau_b]), alpha))

    def test_equal(self, terms: Any = None) -> WaldTest:
        """Test that the slopes, or the named ``terms``, are the same at every quantile.

        Examples
        --------
        >>> from qmixed import datasets, lqm
        >>> fits = lqm("foodexp ~ income", datasets.load_engel(), tau=[0.25, 0.75])
        >>> fits.test_equal().pvalue < 0.001
        True
        """
        return WaldTest(*testing.test_equal(self._fits, terms))

    def plot(
        self, terms: Any = None, *, alpha: float = 0.05, mean: Any = False, ax: Any = None
    ) -> Any:
        """Draw each coefficient against tau, with a pointwise band; see `Results.plot`."""
        return plots.load().coefficients(self._fits, terms, alpha, mean, ax)

    def plot_fit(
        self, x: str | None = None, by: str | None = None, *, level: int | str | None = None,
        groups: Any = None, back_transform: bool = False, ax: Any = None,
    ) -> Any:  # fmt: skip
        """Draw all quantile curves over the data; see `Results.plot_fit`.

        For `lqm` this is a centile chart: the curves are sorted so that they cannot cross, and
        labelled at their ends.
        """
        return plots.load().curves(self._fits, x, by, level, groups, back_transform, ax)

    def plot_diagnostics(self, x: str | None = None, *, ax: Any = None) -> Any:
        """Draw the diagnostics of all quantiles together; see `Results.plot_diagnostics`."""
        return plots.load().diagnostics(self._fits, x, ax)

    def plot_ranef(
        self, factor: str | None = None, *, kind: str = "posterior", ax: Any = None
    ) -> Any:
        """Draw the random effects at all quantiles; see `MixedResults.plot_ranef`."""
        return plots.load().caterpillar(self._fits, factor, kind, ax)

    def plot_trace(self, *, ax: Any = None) -> Any:
        """Draw the traces of all quantiles; see `MixedResults.plot_trace`."""
        return plots.load().traces(self._fits, ax)

    def save(self, path: str | os.PathLike[str], *, data: bool = True) -> None:
        """Write all the fits to one file; see `Results.save`."""
        save(self._model, self._fits, path, data)

    def __repr__(self) -> str:
        return glimpse(self._fits).as_text()

    def _repr_html_(self) -> str:
        return glimpse(self._fits).as_html()


def collect(kind: type[Results], model: ModelRecord, fits: Sequence[Fit]) -> Any:
    return ResultsCollection(model, tuple(map(kind, fits)))


def present(model: ModelRecord, fits: Sequence[Fit]) -> Any:
    """Return the public class that suits a model's fits."""
    kind = MixedResults if model.design.random else Results
    return collect(kind, model, fits) if isinstance(model.tau, tuple) else kind(fits[0])
