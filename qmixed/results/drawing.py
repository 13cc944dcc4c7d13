"""The plots of one fit."""

from __future__ import annotations

import datetime
from collections.abc import Hashable
from typing import Any

from numpy.typing import ArrayLike

from qmixed.design.data.kinds import Frame, Names
from qmixed.reports import plots
from qmixed.reports.plot_arguments import MeanModel, Target
from qmixed.results.estimates import Estimates


class Drawing(Estimates):
    """This part of `Results`."""

    def plot(
        self,
        terms: Names | None = None,
        *,
        alpha: float = 0.05,
        mean: MeanModel = False,
        ax: Target | None = None,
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
        bands : bool, optional
            Draw each curve's pointwise 95% interval; by default only for one smooth curve.
        overlay : bool
            Draw the levels of ``by``, such as the arms of a trial, on one panel.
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
        return plots.load().curves(
            [self._fit], x, by, level, groups, bands, overlay, back_transform, ax
        )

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
        """Draw one cluster's rows, and the band in which its next ones should lie.

        Parameters
        ----------
        group : label, optional
            A cluster of the fit, or of ``history``.
        x : str, optional
            The variable on the horizontal axis; by default the first numeric one that varies
            within the cluster. Others are held at the cluster's last values. In a fit with
            ``time``, those that keep step with it, as age does with the date, move on too.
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

    def plot_diagnostics(self, x: str | None = None, *, ax: Target | None = None) -> Any:
        """Draw calibration along ``x``, residuals, and a Q–Q plot of each random effect.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("distance ~ age + Sex + (1 | Subject)", data=datasets.load_orthodont())
        >>> len(fit.plot_diagnostics().axes)
        3
        """
        return plots.load().diagnostics([self._fit], x, ax)
