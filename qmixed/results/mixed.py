"""One fit with random effects."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from qmixed.arrays import Array
from qmixed.estimators.likelihood.laws import error_moments
from qmixed.exceptions import check_option
from qmixed.inference.effects import Effects, LinearPredictor, posterior_effects
from qmixed.inference.marginal import effect_variances
from qmixed.parallel import serial_blas
from qmixed.results import plots, prediction, testing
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

    def _by_factor(self, values: list[Any]) -> Any:
        names = (part.grouping.name for part in self._design.random)
        return values[0] if len(values) == 1 else dict(zip(names, values, strict=True))

    def _effects(self, kind: str) -> Effects:
        """Return the predicted effects, with levels in the design's order."""
        check_option("kind", kind, ("blp", "posterior"))
        if kind not in self._cache:
            given = (self._problem, self._settings, self._estimate.parameters)
            with serial_blas:
                found = (
                    LinearPredictor(*given).effects()
                    if kind == "blp"
                    else posterior_effects(*given)
                )
            pairs = zip(found, self.model._arrangement.levels, strict=True)
            self._cache[kind] = [(mean[levels], cov[levels]) for (mean, cov), levels in pairs]
        return self._cache[kind]

    def _by_level(self, values: list[Array]) -> Any:
        return self._by_factor(
            [
                pd.DataFrame(own, index=part.grouping.labels(), columns=part.names, copy=True)
                for own, part in zip(values, self._design.random, strict=True)
            ]
        )

    @property
    def cov_re(self) -> Any:
        """The covariance of the random effects; with ``covariance_by``, a dict by its levels."""
        frames = [
            pd.DataFrame(cov, index=part.names, columns=part.names, copy=True)
            for part, covs in zip(self._design.random, self._estimate.parameters.cov, strict=True)
            for cov in covs
        ]
        by = self._design.by
        return dict(zip(by.labels(), frames, strict=True)) if by else self._by_factor(frames)

    @property
    def correlation(self) -> float | None:
        """The correlation of the errors, for `nlmm` with ``correlation``."""
        return next((float(rho) for rho in self._estimate.parameters.correlation), None)

    @property
    def icc(self) -> Any:
        """The random effects' share of the variance, averaged over rows; a Series by factor.

        With ``known_variance`` it is I², from Higgins and Thompson's typical study variance.
        """
        problem, point = self._problem, self._estimate.parameters
        weights = problem.row_weights
        variances = effect_variances(point, [f.Z for f in problem.factors], problem.factors[0].by)
        between = np.average(variances, axis=1, weights=weights)
        within = np.average(
            np.ones(len(weights)) * problem.scales(point.gamma) ** 2, weights=weights
        )
        if problem.known_sd is not None:
            w = problem.known_sd**-2
            within = (len(w) - 1) * w.sum() / (w.sum() ** 2 - w @ w)
        shares = between / (between.sum() + within * error_moments(self._settings)[1])
        return float(shares[0]) if len(shares) == 1 else pd.Series(self._by_factor(list(shares)))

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
        return self._by_level([mean for mean, _ in self._effects(kind)])

    def ranef_sd(self, kind: str = "posterior") -> Any:
        """Return the posterior standard deviations of the effects, or the BLP's errors.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("distance ~ age + Sex + (1 | Subject)", data=datasets.load_orthodont())
        >>> fit.ranef_sd().shape
        (27, 1)
        """
        variances = (np.diagonal(cov, axis1=1, axis2=2) for _, cov in self._effects(kind))
        return self._by_level([np.sqrt(np.maximum(own, 0)) for own in variances])

    @property
    def random_effects(self) -> dict[Any, Any]:
        """The best linear predictors as in statsmodels: a Series for each group label."""
        found = self.ranef()
        frames = found.values() if isinstance(found, dict) else [found]
        return self._by_factor([dict(frame.iterrows()) for frame in frames])

    def predict_scale(self, newdata: Any = None) -> pd.Series:
        """Return each row's σ, which differs between rows with ``scale_formula``.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("distance ~ age + Sex + (1 | Subject)", data=datasets.load_orthodont())
        >>> fit.predict_scale().nunique()
        1
        """
        rows, gamma = self._design.rows(newdata, laws=True), self._estimate.parameters.gamma
        values = (
            np.full(len(rows.complete), self.scale) if rows.W is None else np.exp(gamma @ rows.W)
        )
        if newdata is None and self._design.known_variance is not None:
            values = np.sqrt(self._design.known_variance)
        return prediction.as_series(rows, values, "scale")

    def spread_test(self) -> pd.DataFrame:
        """Test whether the spread depends on each term, and on any; the summary runs this too.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("distance ~ age + Sex + (1 | Subject)", data=datasets.load_orthodont())
        >>> fit.spread_test().index.tolist()
        ['age', 'Sex', 'all terms']
        """
        return testing.spread_test(self)

    def plot_ranef(
        self, factor: str | None = None, *, kind: str = "posterior", ax: Any = None
    ) -> Any:
        """Draw a caterpillar plot of the random effects, or those of one factor, with 95% bars.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("distance ~ age + Sex + (1 | Subject)", data=datasets.load_orthodont())
        >>> len(fit.plot_ranef().axes)
        1
        """
        return plots.load().caterpillar([self], factor, kind, ax)

    def plot_trace(self, *, ax: Any = None) -> Any:
        """Draw each parameter against the iterations of SAEM, with its cut point, or of MCEM.

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> fit = lqmm("y ~ time + (1 | id)", data=datasets.load_rats(), method="mcem")
        >>> len(fit.plot_trace().axes)
        4
        """
        return plots.load().traces([self], ax)

    def plot_forest(self, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw the studies of a meta-analysis and their pooled effect.

        Examples
        --------
        >>> from qmixed import nlmm
        >>> studies = {"y": [0.1, 0.5, 0.2, 0.9], "v": [0.01, 0.02, 0.01, 0.03]}
        >>> len(nlmm("y ~ 1", data=studies, known_variance="v", model="LN").plot_forest().axes)
        1
        """
        return plots.load().forest(self, alpha, ax)
