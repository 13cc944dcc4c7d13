"""The public face of a centile chart."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import pandas as pd
from numpy.typing import ArrayLike

from qmixed.analysis.charts import adapting, scores, tables
from qmixed.design.data.kinds import Frame
from qmixed.fitted.charts.record import ChartRecord
from qmixed.hints import HintsAtNames, with_hints
from qmixed.reports import plots
from qmixed.reports.chart_summary import summarise_chart
from qmixed.reports.document import Summary
from qmixed.reports.frames import shown
from qmixed.reports.plot_arguments import Target
from qmixed.storage.archive import save_chart
from qmixed.taus import Taus, read_taus


class Chart(HintsAtNames):
    """A reference chart, from `centile_chart`. Its curves come from one law, and never cross.

    Examples
    --------
    >>> from qmixed import centile_chart, datasets
    >>> chart = centile_chart("height ~ s(age)", datasets.load_oxboys(), group="Subject")
    >>> chart.tau
    [0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97]
    """

    _lacking: ClassVar[dict[str, str]] = {
        "update": "Call centile_chart() again.",
        "forecast": "For one person's next value, use forecast() of a joint fit from lqmm().",
        **dict.fromkeys(
            ("params", "bse", "conf_int", "tidy", "slopes", "contrasts"),
            "Its curves are in table() and predict_interval(); for effects use lqm().",
        ),
    }

    def __init__(self, record: ChartRecord) -> None:
        self._record = record

    @property
    def tau(self) -> list[float]:
        """The levels of the curves that are drawn and tabulated by default."""
        return list(self._record.taus)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._record.design.n_rows

    @property
    def converged(self) -> bool:
        """Whether the fit converged."""
        return self._record.converged

    @with_hints
    def predict(
        self,
        newdata: Frame | None = None,
        *,
        tau: float | Taus | None = None,
        back_transform: bool = False,
    ) -> pd.DataFrame:
        """Read the curves at some rows.

        Parameters
        ----------
        newdata : DataFrame, Polars frame, Arrow table or dict, optional
            By default the rows of the fit.
        tau : float or list of float, optional
            Any levels; by default the chart's own.
        back_transform : bool
            Undo a transform of the response that the formula holds.

        Returns
        -------
        pandas.DataFrame
            The rows by the levels.

        Examples
        --------
        >>> from qmixed import centile_chart, datasets
        >>> chart = centile_chart("height ~ s(age)", datasets.load_oxboys(), group="Subject")
        >>> chart.predict({"age": [0]}, tau=0.5).round(-1).to_numpy().tolist()
        [[150.0]]
        """
        return scores.predict(
            self._record, newdata, scores.curve_levels(self._record, tau), back_transform
        )

    @with_hints
    def predict_interval(
        self,
        newdata: Frame | None = None,
        *,
        tau: float | Taus | None = None,
        alpha: float = 0.05,
        back_transform: bool = False,
    ) -> pd.DataFrame:
        """Return confidence intervals for the curves themselves.

        Parameters
        ----------
        newdata, tau, back_transform
            As in `predict`.
        alpha : float
            One minus the coverage.

        Returns
        -------
        pandas.DataFrame
            Columns ``prediction``, ``se``, ``lower`` and ``upper``. Unless ``tau`` is one number,
            the index has the level first, as that of `ResultsCollection.predict_interval` has.

        Examples
        --------
        >>> from qmixed import centile_chart, datasets
        >>> chart = centile_chart("height ~ s(age)", datasets.load_oxboys(), group="Subject")
        >>> chart.predict_interval({"age": [0]}, tau=0.5)["se"].round().item()
        2.0
        """
        taus = scores.curve_levels(self._record, tau).tolist()
        by_tau = scores.interval(self._record, newdata, taus, alpha, back_transform)
        if tau is not None and not isinstance(read_taus(tau), tuple):
            return next(iter(by_tau.values()))
        return pd.concat(by_tau, names=["tau"])

    @with_hints
    def centile(self, newdata: Frame | None = None) -> pd.DataFrame:
        """Say where measurements lie on the chart, also beyond its outer curves.

        Parameters
        ----------
        newdata : DataFrame, Polars frame, Arrow table or dict, optional
            With the response. A row unlike any that was fitted, an unknown site and a value beyond
            a bound each bring a warning.

        Returns
        -------
        pandas.DataFrame
            Columns ``centile``, from 0 to 100, and ``z``. With detection limits a censored row has
            neither; ``at_least`` and ``at_most`` then bound its centile. A coarse score gets the
            middle centile of the people who share it.

        Examples
        --------
        >>> from qmixed import centile_chart, datasets
        >>> chart = centile_chart("height ~ s(age)", datasets.load_oxboys(), group="Subject")
        >>> chart.centile({"age": [0], "height": [157]})["z"].round().item()
        1.0
        """
        return scores.centile(self._record, newdata)

    @with_hints
    def table(
        self,
        at: Mapping[str, ArrayLike] | None = None,
        *,
        tau: float | Taus | None = None,
        z: float | Sequence[float] | None = None,
        back_transform: bool = False,
    ) -> pd.DataFrame:
        """Return the table that is printed with a chart.

        Parameters
        ----------
        at : dict, optional
            Values by variable. One that is left out takes round ages, every level of a factor, or
            a measurement's usual value at each age. Without a site, the curves are those of all.
        tau, back_transform
            As in `predict`.
        z : float or list of float, optional
            SD lines in place of centiles, such as ``[-2, 0, 2]``.

        Returns
        -------
        pandas.DataFrame
            A row for each combination, which is its index, and a column for each level.

        Examples
        --------
        >>> from qmixed import centile_chart, datasets
        >>> chart = centile_chart("height ~ s(age)", datasets.load_oxboys(), group="Subject")
        >>> chart.table(at={"age": [-1, 0, 1]}).shape
        (3, 7)
        """
        levels = scores.curve_levels(self._record, tau, z)
        return shown(tables.table(self._record, at, levels, back_transform))

    def lms(
        self, at: Mapping[str, ArrayLike] | None = None, *, back_transform: bool = False
    ) -> pd.DataFrame:
        """Return the L, M and S that match the chart best, for use outside Python.

        A value y then has the score z = ((y/M)**L − 1)/(L·S).

        Parameters
        ----------
        at, back_transform
            As in `table`.

        Returns
        -------
        pandas.DataFrame
            Columns ``L``, ``M``, ``S`` and ``z_error``, the largest error of that score within 3
            SD. One above 0.25 brings a warning.

        Examples
        --------
        >>> from qmixed import centile_chart, datasets
        >>> chart = centile_chart("ferr ~ sex", datasets.load_ais())
        >>> chart.lms()["M"].round(-1).tolist()
        [50.0, 90.0]
        """
        return shown(tables.lms(self._record, at, back_transform))

    def adapt(self, controls: Frame) -> Chart:
        """Return a chart that also knows the sites of some healthy people.

        The rest of the chart is held, so a chart that was saved without its rows can do it too.

        Parameters
        ----------
        controls : DataFrame, Polars frame, Arrow table or dict
            With the site, the covariates and the response. About 20 people place a site. Rows of a
            known site add to what is known of it, so give none that were fitted.

        Returns
        -------
        Chart

        Examples
        --------
        >>> from qmixed import centile_chart, datasets
        >>> rows = datasets.load_sleepstudy()
        >>> chart = centile_chart("Reaction ~ Days + (1 | Subject)", rows[10:])
        >>> chart.adapt(rows[:5]).centile(rows[5:6])["z"].abs().lt(4).item()
        True
        """
        return Chart(adapting.adapt(self._record, controls))

    def plot(
        self,
        newdata: Frame | None = None,
        *,
        z: float | Sequence[float] | None = None,
        back_transform: bool = False,
        ax: Target | None = None,
    ) -> Any:
        """Draw the chart, with a panel for each level of its factors.

        Parameters
        ----------
        newdata : DataFrame, Polars frame, Arrow table or dict, optional
            One child's measurements, drawn as a track on that child's panel.
        z : float or list of float, optional
            SD lines in place of centiles, such as ``[-2, 0, 2]``.
        back_transform : bool
            As in `predict`.
        ax : matplotlib.axes.Axes or a list of them, optional

        Examples
        --------
        >>> from qmixed import centile_chart, datasets
        >>> boys = datasets.load_oxboys()
        >>> chart = centile_chart("height ~ s(age)", boys, group="Subject")
        >>> chart.plot(boys.head(9)).axes[0].get_ylabel()
        'height'
        """
        levels = scores.curve_levels(self._record, None, z)
        return plots.load().chart_figure(self._record, newdata, levels, back_transform, ax)

    def plot_diagnostics(self, *, ax: Target | None = None) -> Any:
        """Draw a worm plot for each level and age band, and the share of its rows below each curve.

        A worm that leaves its grey band shows misfit at those ages. The band is for independent
        rows, so with ``group`` it is too narrow; the shares' bars allow for the clusters.

        Examples
        --------
        >>> from qmixed import centile_chart, datasets
        >>> chart = centile_chart("height ~ s(age)", datasets.load_oxboys(), group="Subject")
        >>> len(chart.plot_diagnostics().axes)
        3
        """
        return plots.load().chart_diagnostics(self._record, ax)

    def summary(self) -> Summary:
        """Say what was chosen from the data, and where the chart fits badly.

        Examples
        --------
        >>> from qmixed import centile_chart, datasets
        >>> chart = centile_chart("height ~ s(age)", datasets.load_oxboys(), group="Subject")
        >>> chart.summary().notes[0][:46]
        'There are too few rows for the outer centiles '
        """
        return summarise_chart(self._record)

    def save(self, path: str | os.PathLike[str], *, data: bool = True) -> None:
        """Write the chart to a file for `qmixed.load`.

        Parameters
        ----------
        path : path
        data : bool
            Whether the file holds the rows. Without them it can do all but `plot_diagnostics` and
            `cross_validate`.

        Examples
        --------
        >>> import tempfile
        >>> from qmixed import centile_chart, datasets
        >>> chart = centile_chart("height ~ s(age)", datasets.load_oxboys(), group="Subject")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     chart.save(folder + "/height.qmixed", data=False)
        """
        save_chart(self._record, path, data)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def chart_record(chart: Chart) -> ChartRecord:
    return chart._record
