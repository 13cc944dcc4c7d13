"""The questions that a single fit, a collection of quantiles and a pooled fit all answer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from qmixed.analysis.contrasts import Reference, contrasts
from qmixed.analysis.questions import Imputations
from qmixed.analysis.slopes import slopes
from qmixed.design.data.kinds import Names
from qmixed.hints import HintsAtNames, with_hints
from qmixed.reports import plots
from qmixed.reports.frames import shown
from qmixed.reports.plot_arguments import Target
from qmixed.results.contrasts import Contrasts


class Asking(HintsAtNames):
    """This part of `Results`, `ResultsCollection` and `PooledResults`."""

    def _asked(self) -> tuple[Sequence[Imputations], bool]:
        """Return the fits by quantile and imputation, and whether tables get a tau column."""
        raise NotImplementedError

    @with_hints
    def contrasts(
        self,
        factor: Names,
        by: Names | None = None,
        *,
        at: Mapping[str, ArrayLike] | None = None,
        control: Reference | None = None,
        adjust: str | None = None,
        alpha: float = 0.05,
        back_transform: bool = False,
    ) -> Contrasts:
        """Return the adjusted quantile at each level of a factor, and comparisons between them.

        An adjusted quantile is the mean level-0 prediction with every row set to that level. With
        several quantiles the tables have a ``tau`` column. Imputations are pooled by Rubin's rules.

        Parameters
        ----------
        factor : str or list of str
            A variable of the fixed effects; or several, to compare all their combinations.
        by : str or list of str, optional
            Compare separately at each value of these.
        at : dict, optional
            Values at which to hold variables, such as ``{"age": [8, 14]}``.
        control : level or tuple of levels, optional
            Compare each other level with this one, and not all pairs.
        adjust : {"holm", "tukey", "dunnett", "bonferroni", "none"}, optional
            The adjustment within each set: by default "holm", and with a control "dunnett". That
            alone makes the first level the control.
        alpha : float
            One minus the intervals' coverage.
        back_transform : bool
            Report on the response's own scale. After ``log(y)``, and for counts, comparisons are
            ratios; after other transforms, ``log(y + 1)`` too, they are differences.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("log(y) ~ time * trt + (time | id)", data=datasets.load_rats())
        >>> compared = fit.contrasts("trt", at={"time": 4}, control="Control", back_transform=True)
        >>> compared.pairwise["contrast"].tolist()
        ['Thiouracil / Control', 'Thyroxin / Control']
        """
        by_tau, with_tau = self._asked()
        options = control, adjust, alpha, back_transform
        return Contrasts(*map(shown, contrasts(by_tau, factor, by, at, *options, with_tau)))

    @with_hints
    def slopes(
        self,
        variable: str,
        by: Names | None = None,
        *,
        at: Mapping[str, ArrayLike] | ArrayLike | None = None,
        pairwise: bool = False,
        adjust: str = "holm",
        alpha: float = 0.05,
        back_transform: bool = False,
    ) -> pd.DataFrame:
        """Return how much the level-0 quantile changes for each unit of a variable.

        It is the derivative through every term that holds the variable, averaged over the rows.

        Parameters
        ----------
        variable : str
            A numeric column of the fixed effects.
        by : str or list of str, optional
            Average separately over the rows at each value of these.
        at : dict, optional
            Values to give all rows first, such as ``{"age": [8, 14]}``; a list alone means values
            of ``variable``.
        pairwise : bool
            Give the differences between the groups' slopes, at each value of ``at``. Without
            ``by``, give those between the values of ``at``.
        adjust : {"holm", "tukey", "bonferroni", "none"}
            The adjustment within each set of differences.
        alpha : float
            One minus the intervals' coverage.
        back_transform : bool
            The slope on the response's own scale, with errors by the delta method.

        Returns
        -------
        pandas.DataFrame
            The columns of `tidy`, and one for each variable of ``by`` and ``at``. Differences are
            named in ``contrast``.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("distance ~ age * Sex + (1 | Subject)", data=datasets.load_orthodont())
        >>> fit.slopes("age", by="Sex")[["Sex", "estimate"]].round(1).to_numpy().tolist()
        [['Female', 0.5], ['Male', 0.7]]
        >>> fit.slopes("age", by="Sex", pairwise=True)["contrast"].item()
        'Male - Female'
        """
        by_tau, _ = self._asked()
        return shown(slopes(by_tau, variable, by, at, pairwise, adjust, alpha, back_transform))

    @with_hints
    def plot_contrasts(
        self,
        factor: Names,
        x: str | None = None,
        *,
        at: Mapping[str, ArrayLike] | None = None,
        control: Reference | None = None,
        adjust: str | None = None,
        alpha: float = 0.05,
        back_transform: bool = False,
        ax: Target | None = None,
    ) -> Any:
        """Draw the differences between a factor's levels, with their intervals.

        Each comparison has a panel. The numbers are those of `contrasts`.

        Parameters
        ----------
        factor : str or list of str
            Such as the arm of a trial.
        x : str, optional
            A variable such as time, along which each quantile gets a line. By default the
            horizontal axis is tau.
        at : dict, optional
            Values at which to hold variables, such as ``{"week": 12}``; or the values of ``x``.
        control, adjust, alpha, back_transform
            As in `contrasts`. Ratios are drawn on a logarithmic axis.
        ax : matplotlib axes, optional

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fits = lqmm("y ~ time * trt + (time | id)", datasets.load_rats(), tau=[0.25, 0.75])
        >>> figure = fits.plot_contrasts("trt", "time", control="Control")
        >>> [panel.get_title() for panel in figure.axes]
        ['Thiouracil - Control', 'Thyroxin - Control']
        """
        by_tau, _ = self._asked()
        options = control, adjust, alpha, back_transform
        return plots.load().contrast_figure(by_tau, factor, x, at, *options, ax)
