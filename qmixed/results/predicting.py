"""What one fit says of rows."""

from __future__ import annotations

from typing import Any

import pandas as pd

from qmixed.analysis import prediction, rows
from qmixed.analysis.findings.table import warn_of_level
from qmixed.analysis.forecasting import forecasts
from qmixed.analysis.forecasting.simulation import simulate
from qmixed.analysis.prediction_intervals import interval
from qmixed.design.data.kinds import Frame, Names
from qmixed.hints import with_hints
from qmixed.results.estimates import Estimates


class Predicting(Estimates):
    """This part of `Results`."""

    @with_hints
    def predict(
        self,
        newdata: Frame | None = None,
        level: int | str = 0,
        *,
        factors: Names | None = None,
        kind: str = "blp",
        back_transform: bool = False,
    ) -> pd.Series:
        """Predict the quantile.

        Parameters
        ----------
        newdata : DataFrame, Polars frame, Arrow table or dict, optional
            By default the rows of the fit.
        level : {0, 1, "marginal"}
            For a cluster whose random effects are zero, for the row's own cluster, or for the
            population. Only level 1 needs the group; an unseen one gets zero effects and a warning.
        factors : str or list of str, optional
            At level 1, the grouping factors whose effects count; by default all.
        kind : {"blp", "posterior"}
            At level 1, how the effects are predicted.
        back_transform : bool
            Undo a transform of the response, such as ``log(y)``. Quantiles pass through exactly.

        Returns
        -------
        pandas.Series
            With the index and order of the rows, and NaN where a predictor is missing.

        Examples
        --------
        >>> from qmixed import datasets, lqm
        >>> fit = lqm("foodexp ~ income", datasets.load_engel())
        >>> fit.predict({"income": [1000, None]}).round(1).tolist()
        [641.7, nan]
        """
        warn_of_level([self._fit], level)
        return prediction.predict(self._fit, newdata, level, factors, kind, back_transform)

    def linear_predictor(self, newdata: Frame | None = None) -> pd.Series:
        """Return x'β plus any offset. For `lqm_counts` that is the log scale, as in R's predict.

        Examples
        --------
        >>> from qmixed import datasets, lqm_counts
        >>> fit = lqm_counts("y ~ lbase", datasets.load_epil())
        >>> fit.linear_predictor({"lbase": [0]}).item() == fit.params["Intercept"].item()
        True
        """
        return prediction.fixed_part(self._fit, newdata)

    def predict_interval(
        self,
        newdata: Frame | None = None,
        level: int | str = 0,
        alpha: float = 0.05,
        *,
        factors: Names | None = None,
        kind: str = "t",
        back_transform: bool = False,
    ) -> pd.DataFrame:
        """Return confidence intervals for the predicted quantile, not for a new response.

        Parameters
        ----------
        newdata, level, factors
            As in `predict`. At level 1 the error of the predicted effects counts too.
        alpha : float
            One minus the coverage.
        kind : {"t", "percentile"}
            The delta method on the standard errors in use, or the quantiles of their bootstrap.
        back_transform : bool
            As in `predict`. The limits pass through exactly, and ``se`` by the delta method.

        Returns
        -------
        pandas.DataFrame
            Columns ``prediction``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> from qmixed import datasets, lqm
        >>> fit = lqm("foodexp ~ income", datasets.load_engel())
        >>> fit.predict_interval({"income": [1000]}).round().to_numpy().tolist()
        [[642.0, 11.0, 620.0, 664.0]]
        """
        warn_of_level([self._fit], level)
        return interval([self._fit], newdata, level, alpha, factors, kind, back_transform)

    def forecast(
        self,
        newdata: Frame | None = None,
        *,
        history: Frame | None = None,
        history_only: bool = False,
        back_transform: bool = False,
    ) -> pd.Series:
        """Return the quantile of a *new response*, for a fit with ``method="joint"``.

        Unlike ``predict(level=1)`` it allows for what is not known about the cluster and the
        parameters, follows the cluster's own steadiness, and is calibrated on the fit's rows. If
        the fit has ``time``, each row is forecast from earlier rows alone. Forecasts never cross.

        Parameters
        ----------
        newdata : DataFrame, Polars frame, Arrow table or dict, optional
            By default the rows of the fit. A cluster's rows in the fit inform its forecast. With
            no group column it is the population's; so it is, with a warning, for an unknown label.
        history : DataFrame, Polars frame, Arrow table or dict, optional
            Earlier rows, with the response, of clusters that need not have been in the fit. Nothing
            is refitted. Without a group column they are one person's. They add to a fitted record.
        history_only : bool
            Ignore the fit's own rows of these clusters, as a back-test must.
        back_transform : bool
            As in `predict`.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("distance ~ age + (1 | Subject)", data=datasets.load_orthodont(),
        ...            method="joint")
        >>> earlier = {"age": [8, 10], "distance": [27.0, 28.5]}
        >>> fit.forecast({"age": [12]}).round().item()
        24.0
        >>> fit.forecast({"age": [12]}, history=earlier).round().item()
        29.0
        """
        table = forecasts.forecast([self._fit], newdata, history, back_transform, (), history_only)
        return table.iloc[:, 0].rename("forecast")

    def centile(
        self,
        newdata: Frame | None = None,
        *,
        history: Frame | None = None,
        history_only: bool = False,
    ) -> pd.DataFrame:
        """Say where observed responses lie for their own cluster, for ``method="joint"``.

        Parameters
        ----------
        newdata, history, history_only
            As in `forecast`, but ``newdata`` holds the response too. A row that is also in the fit
            or in ``history`` is judged by the other rows only.

        Returns
        -------
        pandas.DataFrame
            Columns ``centile``, from 0 to 100, and ``z``, its normal score. With detection limits
            a censored row has neither; ``at_least`` and ``at_most`` then bound its centile.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> growth = datasets.load_orthodont()
        >>> fit = lqmm("distance ~ age + (1 | Subject)", data=growth, method="joint")
        >>> growth.loc[fit.centile()["z"].idxmax(), "Subject"]
        'M09'
        """
        return forecasts.centile([self._fit], newdata, history, history_only)

    def residuals(self, level: int | str = 0, *, kind: str = "blp") -> pd.Series:
        """Return the response less `predict`, with the same ``level`` and ``kind``.

        Examples
        --------
        >>> from qmixed import datasets, lqm
        >>> fit = lqm("foodexp ~ income", datasets.load_engel())
        >>> print((fit.residuals() < 0).mean().round(1))
        0.5
        """
        return prediction.residuals(self._fit, level, kind)

    def simulate(self, nsim: int | None = None, seed: int = 0, *, conditional: bool = False) -> Any:
        """Draw new responses for the rows of the fit, from the fitted laws.

        Parameters
        ----------
        nsim : int, optional
            How many columns of a frame to return; by default one Series.
        seed : int
        conditional : bool
            Keep the predicted random effects, where by default new ones are drawn.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("distance ~ age + Sex + (1 | Subject)", data=datasets.load_orthodont())
        >>> fit.simulate(3).shape
        (108, 3)
        """
        return simulate(self._fit, nsim, seed, conditional)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted quantile of each row, with its cluster's predicted effects (level 1)."""
        return prediction.predict(self._fit, level=rows.fitted_level(self._fit.design))

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`."""
        return prediction.residuals(self._fit, rows.fitted_level(self._fit.design))

    @property
    def prsquared(self) -> float:
        """Koenker and Machado's pseudo R²: 1 less the check loss of `resid` over a constant's.

        In a mixed model the clusters' effects count as explanation.
        """
        return rows.pseudo_r_squared(self._fit)

    def augment(
        self,
        newdata: Frame | None = None,
        level: int | str | None = None,
        *,
        back_transform: bool = False,
    ) -> pd.DataFrame:
        """Return the rows with their predictions, as one frame.

        Parameters
        ----------
        newdata : DataFrame, Polars frame, Arrow table or dict, optional
            By default the rows of the fit, with the columns that it read.
        level : {0, 1, "marginal"}, optional
            As in `predict`; by default 1 if the rows name their clusters, and otherwise 0.
        back_transform : bool
            As in `predict`.

        Returns
        -------
        pandas.DataFrame
            The rows' columns and ``fitted``. At level 1 ``fixed`` is the prediction at level 0, and
            if the rows hold the response, ``resid`` is it less ``fitted``.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("distance ~ age + (1 | Subject)", data=datasets.load_orthodont())
        >>> fit.augment().columns.tolist()
        ['distance', 'Subject', 'age', 'fitted', 'fixed', 'resid']
        """
        warn_of_level([self._fit], level)
        return rows.augment([self._fit], newdata, level, back_transform, long=False)
