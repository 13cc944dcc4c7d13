"""What can be done with any one fit."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any, Self

import pandas as pd

from qmixed.analysis import forecasts, prediction, tables, testing
from qmixed.analysis.contrasts import contrasts
from qmixed.analysis.findings.table import warn_of_level
from qmixed.analysis.simulation import simulate
from qmixed.fitted.fit import with_errors
from qmixed.hints import with_hints
from qmixed.inference.bootstrap import refuse_warm_start
from qmixed.reports import plots
from qmixed.reports.document import Summary, shown
from qmixed.reports.summary import glimpse, summarise
from qmixed.results.bootstrap import Bootstrap
from qmixed.results.contrasts import Contrasts
from qmixed.results.estimates import Estimates, record_of
from qmixed.results.testing import TTest, WaldTest
from qmixed.storage.archive import save


class Results(Estimates):
    """One fit, as `lqm` and `lqm_counts` return it. It is immutable.

    Examples
    --------
    >>> from qmixed import datasets, lqm
    >>> lqm("foodexp ~ income", datasets.load_engel()).bse.round(4).to_dict()
    {'Intercept': 19.2507, 'income': 0.0283}
    """

    @with_hints
    def with_se(
        self, kind: str, R: int | None = None, seed: int | None = None, *,
        n_jobs: int | None = None, progress: bool | None = None,
    ) -> Self:  # fmt: skip
        """Return the same fit, with other standard errors in every table, test and plot.

        Parameters
        ----------
        kind : {"sandwich", "bootstrap", "information", "nid", "cluster"}
            "information" trusts the likelihood, and is for mixed models. "nid" is for `lqm`, where
            "sandwich" and "cluster" use the clusters of ``group``.
        R, seed, n_jobs, progress : optional
            As in `bootstrap`.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("distance ~ age + Sex + (1 | Subject)", data=datasets.load_orthodont())
        >>> fit.with_se("bootstrap", R=50).se_kind
        'bootstrap'
        """
        return type(self)(*with_errors([self._fit], kind, R, seed, n_jobs, progress))

    @with_hints
    def bootstrap(
        self,
        R: int = 200,
        seed: int = 0,
        *,
        startQR: bool = False,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Bootstrap[Self]:
        """Refit to resamples of the clusters (of the top level), or of independent rows.

        With crossed factors the largest is resampled, and the others' effects are drawn afresh.

        Parameters
        ----------
        R : int
            The number of replicates.
        seed : int
            It alone fixes the resamples, which are the same for every quantile and estimator.
        startQR : bool
            For R's scripts; only False is allowed.
        n_jobs, progress : optional
            By default as in the fit.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("distance ~ age + Sex + (1 | Subject)", data=datasets.load_orthodont())
        >>> fit.bootstrap(R=20).params.shape
        (20, 3)
        """
        refuse_warm_start(startQR)
        return Bootstrap(self.with_se("bootstrap", R, seed, n_jobs=n_jobs, progress=progress))

    @with_hints
    def summary(
        self, R: int | None = None, seed: int | None = None, *, alpha: float = 0.05
    ) -> Summary:
        """Return the report; with ``R`` or ``seed`` its errors are the bootstrap's, as in R.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("distance ~ age + Sex + (1 | Subject)", data=datasets.load_orthodont())
        >>> print(fit.summary())
        Linear quantile mixed model
        ...
        """
        fit = self if R is None and seed is None else self.with_se("bootstrap", R, seed)
        return summarise([record_of(fit)], alpha)

    def tidy(self, effects: str = "fixed", alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each fixed effect; with ``effects="all"``, for variances and scale too.

        Examples
        --------
        >>> from qmixed import datasets, lqm
        >>> fit = lqm("foodexp ~ income", datasets.load_engel())
        >>> fit.tidy().columns.tolist()
        ['tau', 'term', 'estimate', 'std_error', 'statistic', 'p_value', 'conf_low', 'conf_high']
        """
        return tables.tidy(self._fit, effects, alpha)

    def glance(self) -> pd.DataFrame:
        """Return one row that describes the fit.

        Examples
        --------
        >>> from qmixed import datasets, lqm
        >>> fit = lqm("foodexp ~ income", datasets.load_engel())
        >>> fit.glance()["nobs"].item()
        235
        """
        return tables.glance(self._fit)

    @with_hints
    def predict(
        self,
        newdata: Any = None,
        level: int | str = 0,
        *,
        factors: Any = None,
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

    def linear_predictor(self, newdata: Any = None) -> pd.Series:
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
        self, newdata: Any = None, level: int | str = 0, alpha: float = 0.05, *,
        factors: Any = None, kind: str = "t", back_transform: bool = False,
    ) -> pd.DataFrame:  # fmt: skip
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
        return prediction.interval(self._fit, newdata, level, alpha, factors, kind, back_transform)

    def forecast(
        self, newdata: Any = None, *, history: Any = None, back_transform: bool = False
    ) -> pd.Series:
        """Return the quantile of a *new response*, for a fit with ``method="joint"``.

        Unlike ``predict(level=1)`` it allows for what is not known about the cluster, and it is
        calibrated on the fit's own rows, each left out in turn. Forecasts never cross.

        Parameters
        ----------
        newdata : DataFrame, Polars frame, Arrow table or dict, optional
            By default the rows of the fit. A cluster's rows in the fit inform its forecast. With
            no group column, or a new label and no history, the forecast is the population's.
        history : DataFrame, Polars frame, Arrow table or dict, optional
            Earlier rows, with the response, of clusters that need not have been in the fit. Nothing
            is refitted. Without a group column they are one person's.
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
        30.0
        """
        table = forecasts.forecast([self._fit], newdata, history, back_transform)
        return table.iloc[:, 0].rename("forecast")

    def centile(self, newdata: Any = None, *, history: Any = None) -> pd.DataFrame:
        """Say where observed responses lie for their own cluster, for ``method="joint"``.

        Parameters
        ----------
        newdata, history
            As in `forecast`, but ``newdata`` holds the response too. A row that is also in the fit
            or in ``history`` is judged by the other rows only.

        Returns
        -------
        pandas.DataFrame
            Columns ``centile``, from 0 to 100, and ``z``, its normal score.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> growth = datasets.load_orthodont()
        >>> fit = lqmm("distance ~ age + (1 | Subject)", data=growth, method="joint")
        >>> growth.loc[fit.centile()["z"].idxmax(), "Subject"]
        'M09'
        """
        return forecasts.centile([self._fit], newdata, history)

    def plot_forecast(
        self, group: Any = None, x: str | None = None, *, history: Any = None, until: Any = None,
        back_transform: bool = False, ax: Any = None,
    ) -> Any:  # fmt: skip
        """Draw one cluster's rows, and the band in which its next ones should lie.

        Parameters
        ----------
        group : label, optional
            A cluster of the fit, or of ``history``.
        x : str, optional
            The variable on the horizontal axis; by default the first numeric one that varies
            within the cluster. Others are held at the cluster's last values.
        history : optional
            As in `forecast`.
        until : optional
            Where the band ends; by default at the end of the data, or a little past the cluster's.
        back_transform, ax : optional
            As in `plot_fit`.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("distance ~ age + (1 | Subject)", data=datasets.load_orthodont(),
        ...            method="joint")
        >>> fit.plot_forecast("F03", until=16).axes[0].get_xlabel()
        'age'
        """
        return plots.load().forecast_band([self._fit], group, x, history, until, back_transform, ax)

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

    def t_test(self, hypothesis: Any) -> TTest:
        """Test linear constraints one by one: text as in statsmodels, a matrix R, or (R, r).

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("distance ~ age + Sex + (1 | Subject)", data=datasets.load_orthodont())
        >>> fit.t_test("age = 0.5, Intercept + Sex[T.Male] = 18").pvalue.shape
        (2,)
        """
        return TTest(*testing.t_test(self._fit, hypothesis))

    def wald_test(self, hypothesis: Any) -> WaldTest:
        """Test linear constraints jointly; they are written as in `t_test`.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("distance ~ age + Sex + (1 | Subject)", data=datasets.load_orthodont())
        >>> fit.wald_test("age = 0, Sex[T.Male] = 0").df_num
        2
        """
        return WaldTest(*testing.wald_test(self._fit, hypothesis))

    def wald_test_terms(self) -> pd.DataFrame:
        """Test each term of the formula, with all its columns together.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("distance ~ age + Sex + (1 | Subject)", data=datasets.load_orthodont())
        >>> fit.wald_test_terms().index.tolist()
        ['Intercept', 'age', 'Sex']
        """
        return shown(testing.wald_test_terms(self._fit))

    def smooth_terms(self) -> pd.DataFrame:
        """Return each ``s()`` term's effective degrees of freedom, and a test that it is flat.

        Examples
        --------
        >>> from qmixed import datasets, lqm
        >>> lqm("foodexp ~ s(income)", datasets.load_engel()).smooth_terms().index.tolist()
        ['s(income)']
        """
        return shown(testing.smooth_terms(self._fit))

    def contrasts(
        self, factor: str, by: Any = None, *, at: Mapping[str, Any] | None = None,
        adjust: str = "holm", alpha: float = 0.05,
    ) -> Contrasts:  # fmt: skip
        """Return the adjusted quantile at each level of a factor, and all pairwise differences.

        An adjusted quantile is the mean level-0 prediction with every row set to that level.

        Parameters
        ----------
        factor : str
            A variable of the fixed effects.
        by : str or list of str, optional
            Compare separately at each value of these.
        at : dict, optional
            Values at which to hold variables, such as ``{"age": [8, 14]}``.
        adjust : {"holm", "tukey", "bonferroni", "none"}
            The adjustment within each set of comparisons.
        alpha : float
            One minus the intervals' coverage.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("distance ~ age + Sex + (1 | Subject)", data=datasets.load_orthodont())
        >>> fit.contrasts("Sex", by="age").pairwise["age"].tolist()
        [8, 10, 12, 14]
        """
        return Contrasts(*map(shown, contrasts(self._fit, factor, by, at, adjust, alpha)))

    def plot(
        self, terms: Any = None, *, alpha: float = 0.05, mean: Any = False, ax: Any = None
    ) -> Any:
        """Draw the coefficients, or those in ``terms``, with their intervals.

        Every plot returns its figure, or ``ax`` if that was given. A plot of several panels takes
        a list of axes, or divides the space of a single one.

        Parameters
        ----------
        terms : str or list of str, optional
            Coefficients, terms or smooth terms; ``"scale"``; ``"variances"``; or any term of
            ``tidy("all")``.
        alpha : float
            One minus the intervals' coverage.
        mean : bool, fit or Series
            Draw the mean model's estimates as reference lines: with True those of least squares
            or the normal mixed model; otherwise the ones given.
        ax : matplotlib axes, optional

        Examples
        --------
        >>> from qmixed import datasets, lqm
        >>> fit = lqm("foodexp ~ income", datasets.load_engel())
        >>> len(fit.plot().axes)
        2
        """
        return plots.load().coefficients([self._fit], terms, alpha, mean, ax)

    def plot_fit(
        self, x: str | None = None, by: str | None = None, *, level: int | str | None = None,
        groups: Any = None, back_transform: bool = False, ax: Any = None,
    ) -> Any:  # fmt: skip
        """Draw the fitted quantile over the data.

        The points are moved to where they would lie at the curve's values of the other covariates,
        and at level 0 without their clusters' predicted effects. The title says so.

        Parameters
        ----------
        x : str, optional
            The variable on the horizontal axis; by default the first numeric one. Others are held
            at their median or commonest level.
        by : str, optional
            A panel for each level of this. With the grouping factor, each cluster's own curves.
        level : {0, 1, "marginal"}, optional
            As in `predict`; 1 draws clusters.
        groups : list or int, optional
            Which clusters to draw, or how many; by default the first 12.
        back_transform : bool
            Draw on the response's own scale.
        ax : matplotlib axes, optional

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("distance ~ age + Sex + (1 | Subject)", data=datasets.load_orthodont())
        >>> len(fit.plot_fit("age", by="Subject", groups=4).axes)
        4
        """
        return plots.load().curves([self._fit], x, by, level, groups, back_transform, ax)

    def plot_diagnostics(self, x: str | None = None, *, ax: Any = None) -> Any:
        """Draw calibration along ``x``, residuals, and a Q–Q plot of each random effect.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("distance ~ age + Sex + (1 | Subject)", data=datasets.load_orthodont())
        >>> len(fit.plot_diagnostics().axes)
        3
        """
        return plots.load().diagnostics([self._fit], x, ax)

    def save(self, path: str | os.PathLike[str], *, data: bool = True) -> None:
        """Write the fit to a file for `qmixed.load`.

        Parameters
        ----------
        path : path
        data : bool
            Whether the file holds the rows that the fit used. Without them it holds no cluster's
            label or effect either, and can still print, test, predict at level 0, and forecast from
            a ``history``.

        Examples
        --------
        >>> from qmixed import datasets, lqm
        >>> fit = lqm("foodexp ~ income", datasets.load_engel())
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(folder + "/engel.qmixed")
        """
        save(self._fit.model, [self._fit], path, data)

    def __repr__(self) -> str:
        return glimpse([self._fit]).as_text()

    def _repr_html_(self) -> str:
        return glimpse([self._fit]).as_html()
