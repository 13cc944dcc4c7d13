"""A model that is ready to be fitted."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from qmixed.analysis.findings.table import warn_of_fits
from qmixed.arrays import Array
from qmixed.design.data.kinds import Covariances, Values
from qmixed.design.matrices.new_data import encode
from qmixed.fitted.fit import Fit, fit_model
from qmixed.fitted.model import ModelRecord, loglike_at

T = TypeVar("T", covariant=True)


@dataclass(frozen=True, eq=False, repr=False)
class Model(Generic[T]):
    """A formula, its data and an estimator. ``fit=False`` returns one, and so does ``fit.model``.

    Examples
    --------
    >>> from qmixed import datasets, lqmm
    >>> model = lqmm("distance ~ age + (1 | Subject)", data=datasets.load_orthodont(), fit=False)
    >>> model.method
    'exact'
    """

    _record: ModelRecord
    _present: Callable[[ModelRecord, Sequence[Fit]], T]  # makes the public class of its fits

    @property
    def tau(self) -> float | tuple[float, ...]:
        """The quantile level, or a tuple of them."""
        return self._record.tau

    @property
    def formula(self) -> str:
        """The whole model as one formula."""
        return self._record.design.formula

    @property
    def method(self) -> str:
        """The estimator that `fit` runs."""
        return self._record.estimator.method

    @property
    def control(self) -> Any:
        """The estimator's controls."""
        return self._record.settings.control

    @property
    def exog_names(self) -> list[str]:
        """The labels of the fixed effects."""
        return list(self._record.design.fixed.names)

    @property
    def exog(self) -> Array:
        """A copy of the fixed design matrix, for the rows used."""
        return encode(self._record.design).rows.X.T.copy()

    @property
    def endog(self) -> Array:
        """A copy of the response, for the rows used."""
        return np.array(encode(self._record.design).rows.y)

    def fit(self) -> T:
        """Fit the model.

        Returns
        -------
        Results, MixedResults or ResultsCollection

        Examples
        --------
        >>> from qmixed import datasets, lqm
        >>> lqm("foodexp ~ income", datasets.load_engel(), fit=False).fit().converged
        True
        """
        fits = fit_model(self._record)
        warn_of_fits(fits)
        return self._present(self._record, fits)

    def loglike(
        self,
        beta: Values,
        cov_re: Covariances | None = None,
        scale: Values | None = None,
        *,
        tau: float | None = None,
        correlation: float | None = None,
        error_law: Values | None = None,
        skewness: float | None = None,
    ) -> float:
        """Evaluate the log-likelihood at any point.

        It is the true marginal one; for quadrature the rule's own; with several grouping factors
        expectation propagation's.

        Parameters
        ----------
        beta : array_like, Series or dict
            The fixed effects.
        cov_re : array_like or dict
            The covariance of the random effects, laid out as in the results.
        scale : float or array_like
            The scale; with ``scale_formula``, its coefficients.
        tau : float, optional
            Which quantile, if the model has several.
        correlation : float, optional
            The errors' correlation, if the model has one.
        error_law : Series, dict or array_like, optional
            For a joint fit, the parts ``normal``, ``upper`` and ``lower`` of its error law. The
            likelihood is step 1's, whose ``beta`` is ``fit.optimization["mean_params"]``.
        skewness : float, optional
            The κ of a skewed random intercept.

        Returns
        -------
        float

        Examples
        --------
        >>> from qmixed import datasets, lqmm
        >>> growth = datasets.load_orthodont()
        >>> model = lqmm("distance ~ age + (1 | Subject)", data=growth, fit=False)
        >>> round(model.loglike([17, 0.6], [[4]], 0.5), 2)
        -214.01
        """
        return loglike_at(self._record, beta, cov_re, scale, tau, correlation, error_law, skewness)

    def __repr__(self) -> str:
        return f"<qmixed model {self.formula}; tau {self.tau}; method {self.method!r}; not fitted>"
