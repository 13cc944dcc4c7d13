"""The public face of a centile chart."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any, ClassVar

import pandas as pd
from numpy.typing import ArrayLike

from qmixed.analysis.forecasting import charts
from qmixed.design.data.kinds import Frame
from qmixed.fitted.chart import ChartRecord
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

    def _levels(self, tau: float | Taus | None) -> tuple[float, ...]:
        levels = self._record.taus if tau is None else read_taus(tau)
        return levels if isinstance(levels, tuple) else (levels,)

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
        return charts.predict(self._record, newdata, self._levels(tau), back_transform)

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
        tables = charts.interval(self._record, newdata, self._levels(tau), alpha, back_transform)
        if tau is not None and not isinstance(read_taus(tau), tuple):
            return next(iter(tables.values()))
        return pd.concat(tables, names=["tau"])

    @with_hints
    def centile(self, newdata: Frame | None = None) -> pd.DataFrame:
        """Say where measurements lie on the chart, also beyond its outer curves.

        Parameters
        ----------
        newdata : DataFrame, Polars frame, Arrow table or dict, optional
            With the response. An age outside the fitted ones brings a warning.

        Returns
        -------
        pandas.DataFrame
            Columns ``centile``, from 0 to 100, and ``z``. With detection limits a censored row has
            neither; ``at_least`` and ``at_most`` then bound its centile.

        Examples
        --------
        >>> from qmixed import centile_chart, datasets
        >>> chart = centile_chart("height ~ s(age)", datasets.load_oxboys(), group="Subject")
        >>> chart.centile({"age": [0], "height": [157]})["z"].round().item()
        1.0
        """
        return charts.centile(self._record, newdata)

    @with_hints
    def table(
        self,
        at: Mapping[str, ArrayLike] | None = None,
        *,
        tau: float | Taus | None = None,
        back_transform: bool = False,
    ) -> pd.DataFrame:
        """Return the table that is printed with a chart.

        Parameters
        ----------
        at : dict, optional
            Values by variable. One that is left out takes round ages, every level of a factor, or
            the middle value of a measurement.
        tau, back_transform
            As in `predict`.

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
        return shown(charts.table(self._record, at, self._levels(tau), back_transform))

    def plot(
        self,
        newdata: Frame | None = None,
        *,
        back_transform: bool = False,
        ax: Target | None = None,
    ) -> Any:
        """Draw the chart, with a panel for each level of its factors.

        Parameters
        ----------
        newdata : DataFrame, Polars frame, Arrow table or dict, optional
            One child's measurements, drawn as a track on that child's panel.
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
        return plots.load().chart_figure(self._record, newdata, back_transform, ax)

    def plot_diagnostics(self, *, ax: Target | None = None) -> Any:
        """Draw a worm plot for each age band, and the share of its rows below each curve.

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
