"""The fits of one model at several quantiles."""

from __future__ import annotations

import datetime
import os
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qmixed.analysis import estimate_tables, hypothesis_tests, prediction
from qmixed.analysis.findings.table import warn_of_level
from qmixed.analysis.forecasting import forecasts
from qmixed.analysis.rows import augment
from qmixed.design.data.kinds import Frame, Names
from qmixed.fitted.fit import Fit, whole_model, with_default_errors, with_errors
from qmixed.fitted.model import ModelRecord
from qmixed.fitted.update import update
from qmixed.hints import with_hints
from qmixed.inference.bootstrap.run import refuse_warm_start
from qmixed.reports import plots
from qmixed.reports.document import Summary
from qmixed.reports.frames import shown
from qmixed.reports.plot_arguments import MeanModel, Target
from qmixed.reports.summary import glimpse, summarise
from qmixed.results.base import Results
from qmixed.results.bootstrap import BootstrapCollection
from qmixed.results.estimates import record_of
from qmixed.results.mixed import MixedResults
from qmixed.results.model import Model
from qmixed.results.stacked import One, Stacked
from qmixed.results.testing import WaldTest
from qmixed.storage.archive import save


@dataclass(frozen=True, eq=False, repr=False)
class ResultsCollection(Stacked[One]):
    """Fits at several quantiles. ``fits[0.25]`` is one, and ``fits[[0.25, 0.5]]`` are some.

    Iteration yields them in order. It has the attributes and methods of its fits. Numbers become a
    Series by tau, and Series and frames gain tau in their columns, so that ``fits.params[0.25]`` is
    ``fits[0.25].params``. Other values become a mapping by tau, and those that all fits share,
    such as ``nobs``, stay as they are.

    Examples
    --------
    >>> from qmixed import datasets, lqm
    >>> fits = lqm("foodexp ~ income", datasets.load_engel(), tau=[0.1, 0.9])
    >>> fits.params.loc["income"].round(3).to_dict()
    {0.1: 0.402, 0.9: 0.686}
    """

    @property
    def model(self) -> Model[Self]:
        """The model that was fitted."""
        return Model(self._model, partial(collect, type(self._members[0])))

    @overload
    def __getitem__(self, tau: float) -> One: ...
    @overload
    def __getitem__(self, tau: Iterable[float]) -> Self: ...
    def __getitem__(self, tau: Any) -> Any:
        if np.ndim(tau) == 1 and len(tau):
            fits = list({fit.tau: record_of(fit) for fit in map(self.__getitem__, tau)}.values())
            return collect(type(self._members[0]), whole_model(fits), fits)
        return self._members[estimate_tables.position_of_tau(self.tau, tau)]

    @with_hints
    def with_se(
        self,
        kind: str,
        R: int | None = None,
        seed: int | None = None,
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Self:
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
        self,
        R: int | None = None,
        seed: int | None = None,
        *,
        alpha: float = 0.05,
        compact: bool | None = None,
    ) -> Summary:
        """Return one report for all quantiles; see `Results.summary`.

        More than five get a line each, unless ``compact=False`` asks for the long form.
        """
        bootstrap = R is not None or seed is not None
        return summarise(
            with_errors(self._fits, "bootstrap", R, seed) if bootstrap else self._fits,
            alpha,
            compact,
        )

    def update(self, formula: str | None = None, **changes: Any) -> Any:
        """Fit again, by default at the same quantiles; see `Results.update`."""
        return update(self._model, formula, changes)

    def augment(
        self,
        newdata: Frame | None = None,
        level: int | str | None = None,
        *,
        back_transform: bool = False,
    ) -> pd.DataFrame:
        """Return the rows once for each quantile, with a ``tau`` column; see `Results.augment`."""
        warn_of_level(self._fits, level)
        return augment(self._fits, newdata, level, back_transform, long=True)

    @with_hints
    def tidy(
        self, effects: str = "fixed", alpha: float = 0.05, *, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Return a row for each quantile and coefficient; see `Results.tidy`."""
        fits = with_default_errors(self._fits)
        tables = [estimate_tables.tidy(fit, effects, alpha, exponentiate) for fit in fits]
        return shown(pd.concat(tables, ignore_index=True))

    def glance(self) -> pd.DataFrame:
        """Return a row for each quantile; see `Results.glance`."""
        return pd.concat(map(estimate_tables.glance, self._fits), ignore_index=True)

    @with_hints
    def predict(
        self,
        newdata: Frame | None = None,
        level: int | str = 0,
        *,
        factors: Names | None = None,
        kind: str = "blp",
        rearrange: bool = False,
        back_transform: bool = False,
    ) -> pd.DataFrame:
        """Predict a column for each quantile; see `Results.predict`.

        With ``rearrange``, each row's values are sorted, so that the quantiles cannot cross.
        Without it, quantiles that cross at level 1 give a warning.

        Examples
        --------
        >>> from qmixed import datasets, lqm
        >>> fits = lqm("foodexp ~ income", datasets.load_engel(), tau=[0.25, 0.75])
        >>> fits.predict({"income": [0, 1000]}, rearrange=True).round().to_numpy().tolist()
        [[62.0, 95.0], [570.0, 706.0]]
        """
        warn_of_level(self._fits, level)
        predicted = prediction.predict_each(
            self._fits, newdata, level, factors, kind, rearrange, back_transform
        )
        if level == 1:
            prediction.warn_of_crossing(predicted, self._fits[0].estimator.joint)
        return predicted

    def linear_predictor(self, newdata: Frame | None = None) -> pd.DataFrame:
        """Return `Results.linear_predictor` for each quantile."""
        return self._stack(lambda fit: fit.linear_predictor(newdata))

    def forecast(
        self,
        newdata: Frame | None = None,
        *,
        history: Frame | None = None,
        history_only: bool = False,
        back_transform: bool = False,
    ) -> pd.DataFrame:
        """Forecast a column for each quantile; see `Results.forecast`."""
        return forecasts.forecast(self._fits, newdata, history, back_transform, (), history_only)

    def centile(
        self,
        newdata: Frame | None = None,
        *,
        history: Frame | None = None,
        history_only: bool = False,
    ) -> pd.DataFrame:
        """Say where observed responses lie; see `Results.centile`.

        For `lqm` they are placed on the population's chart, by interpolating normal scores between
        the fitted quantiles. Beyond the outermost the value is a guess, and comes with a warning.

        Examples
        --------
        >>> from qmixed import datasets, lqm
        >>> chart = lqm("height ~ age", datasets.load_oxboys(), group="Subject",
        ...             tau=[0.1, 0.5, 0.9])
        >>> chart.centile({"age": [0], "height": [155]})["centile"].round(-1).item()
        80.0
        """
        return forecasts.centile(self._fits, newdata, history, history_only)

    def plot_forecast(
        self,
        group: Hashable | None = None,
        x: str | None = None,
        *,
        history: Frame | None = None,
        until: float | datetime.date | datetime.timedelta | None = None,
        back_transform: bool = False,
        ax: Target | None = None,
    ) -> Any:
        """Draw one cluster's forecast at these quantiles; see `Results.plot_forecast`."""
        return plots.load().forecast_band(self._fits, group, x, history, until, back_transform, ax)

    def crossing(self, newdata: Frame | None = None, level: int | str = 0) -> pd.DataFrame:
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
        return shown(
            hypothesis_tests.difference([record_of(self[tau_a])], [record_of(self[tau_b])], alpha)
        )

    def test_equal(self, terms: Names | None = None) -> WaldTest:
        """Test that the slopes, or the named ``terms``, are the same at every quantile.

        Examples
        --------
        >>> from qmixed import datasets, lqm
        >>> fits = lqm("foodexp ~ income", datasets.load_engel(), tau=[0.25, 0.75])
        >>> fits.test_equal().pvalue < 0.001
        True
        """
        return WaldTest(*hypothesis_tests.test_equal(self._by_tau, terms))

    def plot(
        self,
        terms: Names | None = None,
        *,
        alpha: float = 0.05,
        mean: MeanModel = False,
        ax: Target | None = None,
    ) -> Any:
        """Draw each coefficient against tau, with a pointwise band; see `Results.plot`."""
        return plots.load().coefficients(self._fits, terms, alpha, mean, ax)

    def plot_fit(
        self,
        x: str | None = None,
        by: str | None = None,
        *,
        level: int | str | None = None,
        groups: int | ArrayLike | None = None,
        bands: bool | None = None,
        overlay: bool = False,
        back_transform: bool = False,
        ax: Target | None = None,
    ) -> Any:
        """Draw all quantile curves over the data; see `Results.plot_fit`.

        For `lqm` this is a centile chart: the curves are sorted so that they cannot cross, and
        labelled at their ends.
        """
        return plots.load().curves(
            self._fits, x, by, level, groups, bands, overlay, back_transform, ax
        )

    def plot_diagnostics(self, x: str | None = None, *, ax: Target | None = None) -> Any:
        """Draw the diagnostics of all quantiles together; see `Results.plot_diagnostics`."""
        return plots.load().diagnostics(self._fits, x, ax)

    def plot_ranef(
        self, factor: str | None = None, *, kind: str = "posterior", ax: Target | None = None
    ) -> Any:
        """Draw the random effects at all quantiles; see `MixedResults.plot_ranef`."""
        return plots.load().caterpillar(self._fits, factor, kind, ax)

    def plot_trace(self, *, ax: Target | None = None) -> Any:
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


def records_of(fit: Results | ResultsCollection[Any]) -> list[Fit]:
    return [record_of(fit)] if isinstance(fit, Results) else [record_of(member) for member in fit]
