"""What can be done with any one fit."""

from __future__ import annotations

import os
from typing import Any, Self

import pandas as pd

from qmixed.analysis import estimate_tables
from qmixed.analysis.questions import Imputations
from qmixed.fitted.fit import with_errors
from qmixed.fitted.update import update
from qmixed.hints import with_hints
from qmixed.inference.bootstrap.run import refuse_warm_start
from qmixed.reports.document import Summary
from qmixed.reports.frames import shown
from qmixed.reports.summary import glimpse, summarise
from qmixed.results.asking import Asking
from qmixed.results.bootstrap import Bootstrap
from qmixed.results.comparing import Comparing
from qmixed.results.drawing import Drawing
from qmixed.results.estimates import record_of
from qmixed.results.predicting import Predicting
from qmixed.storage.archive import save


class Results(Predicting, Comparing, Asking, Drawing):
    """One fit, as `lqm` and `lqm_counts` return it. It is immutable.

    Examples
    --------
    >>> from qmixed import datasets, lqm
    >>> lqm("foodexp ~ income", datasets.load_engel()).bse.round(4).to_dict()
    {'Intercept': 19.2507, 'income': 0.0283}
    """

    def _asked(self) -> tuple[list[Imputations], bool]:
        return [[self._fit]], False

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

    @with_hints
    def tidy(
        self, effects: str = "fixed", alpha: float = 0.05, *, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Return a row for each fixed effect.

        Parameters
        ----------
        effects : {"fixed", "all"}
            "all" adds the variances and the scale.
        alpha : float
            One minus the intervals' coverage.
        exponentiate : bool
            Give the fixed effects of a logged response, or of counts, as ratios. The formula's own
            base is used. Tests stay those of the log scale, and errors are by the delta method.

        Examples
        --------
        >>> from qmixed import datasets, lqm
        >>> fit = lqm("foodexp ~ income", datasets.load_engel())
        >>> fit.tidy().columns.tolist()
        ['tau', 'term', 'estimate', 'std_error', 'statistic', 'p_value', 'conf_low', 'conf_high']
        """
        return shown(estimate_tables.tidy(self._fit, effects, alpha, exponentiate))

    def glance(self) -> pd.DataFrame:
        """Return one row that describes the fit.

        Examples
        --------
        >>> from qmixed import datasets, lqm
        >>> fit = lqm("foodexp ~ income", datasets.load_engel())
        >>> fit.glance()["nobs"].item()
        235
        """
        return estimate_tables.glance(self._fit)

    def update(self, formula: str | None = None, **changes: Any) -> Any:
        """Fit the model again with another formula, or any other argument of its call.

        The data are as they were at the first call. A loaded fit has only the rows and columns
        that it used, so for other columns give ``data``.

        Parameters
        ----------
        formula : str, optional
            A new formula, in which a dot stands for the old side, as in ``". ~ . + Sex"``. If it
            has no random terms, the old ones stay.
        **changes
            Such as ``tau``, ``method`` or ``data``. Another method starts with its own controls.

        Returns
        -------
        Results or ResultsCollection
            With the default standard errors.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("distance ~ age + (1 | Subject)", data=datasets.load_orthodont())
        >>> fit.update(". ~ . + Sex", tau=0.75).model.formula
        'distance ~ age + Sex + (1 | Subject)'
        """
        return update(self._fit.model, formula, changes)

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
