"""One fit with random effects."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from qmixed.analysis import estimate_tables, hypothesis_tests, prediction
from qmixed.analysis.rows import cluster_coefficients
from qmixed.design.data.kinds import Frame
from qmixed.reports import plots
from qmixed.reports.frames import TabledDict, shown, tabled
from qmixed.reports.plot_arguments import Target
from qmixed.results.base import Results


class MixedResults(Results):
    """One fit, as `lqmm` and `nlmm` return it: `Results`, with the clusters' side added.

    With several grouping factors, the attributes that describe clusters are dicts by factor.

    Examples
    --------
    >>> from qmixed import datasets, lqmm
    >>> fit = lqmm("strength ~ (1 | batch/cask)", data=datasets.load_pastes())
    >>> fit.icc.round(2).to_dict()
    {'batch': 0.11, 'batch:cask': 0.82}
    """

    @property
    def cov_re(self) -> Any:
        """The covariance of the random effects; with ``covariance_by``, a dict by its levels."""
        return tabled(estimate_tables.effect_covariances(self._fit))

    @property
    def correlation(self) -> float | None:
        """The errors' correlation: with ``time``, the average person's at a typical gap."""
        return self._fit.error_model.named.get("correlation")

    @property
    def noise_share(self) -> float | None:
        """With ``time``: the share of independent noise in the average person's error variance.

        The rest is a serial process, whose correlation fades with the gap.
        """
        errors = self._fit.error_model
        return float(errors.serial.noise_share) if errors.in_time else None

    @property
    def serial_params(self) -> pd.DataFrame | None:
        """With ``time``: how the terms that are constant within a person change that person's law.

        Each column is a linear model. ``persistence`` is for the logit of the process's correlation
        at a typical gap, ``noise_share`` for the logit of that share, and ``effect_size`` for the
        logarithm of a factor on the person's random effects.
        """
        table = estimate_tables.serial_params(self._fit)
        return None if table is None else tabled(table)

    @property
    def skewness(self) -> float | None:
        """The κ of ``type="skewed"``: ½ is symmetric, and less gives a long upper tail."""
        return next((float(kappa) for kappa in self._fit.point.skew), None)

    @property
    def error_law(self) -> pd.Series:
        """The error law of a joint fit, in units of `scale`.

        An error is ``normal``·Z + ``upper``·E₁ − ``lower``·E₂, less its mean, with Z standard
        normal and E₁ and E₂ standard exponential. Its ``skewness`` and ``excess_kurtosis`` follow.
        """
        return estimate_tables.error_law(self._fit)

    @property
    def icc(self) -> Any:
        """The random effects' share of the variance, averaged over rows; a Series by factor.

        With ``known_variance`` it is I², from Higgins and Thompson's typical study variance.
        """
        return estimate_tables.intraclass(self._fit)

    def ranef(self, kind: str = "blp") -> Any:
        """Return the predicted random effects, in a frame indexed by group label.

        Parameters
        ----------
        kind : {"blp", "posterior"}
            The best linear predictor, as in R, or the posterior mean, which an outlier moves less.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("distance ~ age + Sex + (1 | Subject)", data=datasets.load_orthodont())
        >>> fit.ranef().shape
        (27, 1)
        """
        means = [mean for mean, _ in self._fit.effects(kind)]
        return tabled(estimate_tables.effect_frames(self._fit.design, means))

    def coef(self, kind: str = "blp") -> Any:
        """Return each cluster's own coefficients: the fixed effects plus its `ranef`.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("Reaction ~ Days + (Days | Subject)", data=datasets.load_sleepstudy())
        >>> print(fit.coef()["Days"].idxmin())
        335
        """
        return tabled(cluster_coefficients(self._fit, kind))

    def ranef_sd(self, kind: str = "posterior") -> Any:
        """Return the posterior standard deviations of the effects, or the BLP's errors.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("distance ~ age + Sex + (1 | Subject)", data=datasets.load_orthodont())
        >>> fit.ranef_sd().shape
        (27, 1)
        """
        variances = (np.diagonal(cov, axis1=1, axis2=2) for _, cov in self._fit.effects(kind))
        deviations = [np.sqrt(np.maximum(variance, 0)) for variance in variances]
        return tabled(estimate_tables.effect_frames(self._fit.design, deviations))

    @property
    def random_effects(self) -> dict[Any, Any]:
        """The best linear predictors as in statsmodels: a Series for each group label."""
        effects = self.ranef()
        frames = effects.values() if isinstance(effects, dict) else [effects]
        by_label = [TabledDict(frame.iterrows()) for frame in frames]
        return TabledDict(estimate_tables.by_factor(self._fit.design, by_label))

    def predict_scale(self, newdata: Frame | None = None) -> pd.Series:
        """Return each row's σ, which differs between rows with ``scale_formula``.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("distance ~ age + Sex + (1 | Subject)", data=datasets.load_orthodont())
        >>> fit.predict_scale().nunique()
        1
        """
        return prediction.predict_scale(self._fit, newdata)

    def spread_test(self) -> pd.DataFrame:
        """Test whether the spread depends on each term, and on any; the summary runs this too.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("distance ~ age + Sex + (1 | Subject)", data=datasets.load_orthodont())
        >>> fit.spread_test().index.tolist()
        ['age', 'Sex', 'all terms']
        """
        return shown(hypothesis_tests.spread_test(self._fit))

    def plot_ranef(
        self, factor: str | None = None, *, kind: str = "posterior", ax: Target | None = None
    ) -> Any:
        """Draw a caterpillar plot of the random effects, or those of one factor, with 95% bars.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("distance ~ age + Sex + (1 | Subject)", data=datasets.load_orthodont())
        >>> len(fit.plot_ranef().axes)
        1
        """
        return plots.load().caterpillar([self._fit], factor, kind, ax)

    def plot_trace(self, *, ax: Target | None = None) -> Any:
        """Draw each parameter against the iterations of SAEM, with its cut point, or of MCEM.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("y ~ time + (1 | id)", data=datasets.load_rats(), method="mcem")
        >>> len(fit.plot_trace().axes)
        4
        """
        return plots.load().traces([self._fit], ax)

    def plot_forest(self, *, alpha: float = 0.05, ax: Target | None = None) -> Any:
        """Draw the studies of a meta-analysis and their pooled effect.

        Examples
        --------
        >>> from qmixed import nlmm
        >>> studies = {"y": [0.1, 0.5, 0.2, 0.9], "v": [0.01, 0.02, 0.01, 0.03]}
        >>> len(nlmm("y ~ 1", data=studies, known_variance="v", model="LN").plot_forest().axes)
        1
        """
        return plots.load().forest(self._fit, alpha, ax)
