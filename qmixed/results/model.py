"""A model that is ready to be fitted."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qmixed.design.checks import support_notes
from qmixed.design.design import Design
from qmixed.estimators import ESTIMATORS, estimate
from qmixed.estimators.likelihood.units import standard_units
from qmixed.estimators.problem import Estimate, Parameters, Problem, Settings
from qmixed.exceptions import (
    ArgumentError,
    ConvergenceWarning,
    DataError,
    ModelWarning,
    listed,
    warn,
)
from qmixed.parallel import map_tasks, progress_bar, serial_blas, spreads_work
from qmixed.results.arrangement import Arrangement, arrange
from qmixed.results.base import Results
from qmixed.results.collection import ResultsCollection
from qmixed.results.mixed import MixedResults
from qmixed.results.points import read_cov, read_scale, read_start, read_vector


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A formula, its data and an estimator. ``fit=False`` returns one, and so does ``fit.model``.

    Examples
    --------
    >>> from qmixed import datasets, lqmm
    >>> model = lqmm("distance ~ age + (1 | Subject)", data=datasets.load_orthodont(), fit=False)
    >>> model.method
    'exact'
    """

    _design: Design
    _settings: Settings
    tau: float | tuple[float, ...]
    _arrangement: Arrangement = field(compare=False)

    @property
    def formula(self) -> str:
        """The whole model as one formula."""
        return self._design.formula

    @property
    def method(self) -> str:
        """The estimator that `fit` runs."""
        return ESTIMATORS[self._settings.estimator].method

    @property
    def control(self) -> Any:
        """The estimator's controls."""
        return self._settings.control

    @property
    def exog_names(self) -> list[str]:
        """The labels of the fixed effects."""
        return list(self._design.fixed.names)

    @property
    def exog(self) -> Any:
        """A copy of the fixed design matrix, for the rows used."""
        return self._design.X.T.copy()

    @property
    def endog(self) -> Any:
        """A copy of the response, for the rows used."""
        return self._design.y.copy()

    @property
    def _problem(self) -> Problem:
        return self._arrangement.problem

    @property
    def _taus(self) -> tuple[float, ...]:
        return self.tau if isinstance(self.tau, tuple) else (self.tau,)

    def _at(self, tau: float) -> Model:
        return replace(self, _settings=replace(self._settings, tau=tau), tau=tau)

    def _wrap(self, found: Estimate) -> Results:
        return (MixedResults if self._problem.factors else Results)(self, found)

    def _cautions(self) -> list[str]:
        problem, taus = self._problem, self._taus
        # A crossed factor does not carry the standard errors alone, and studies bring their own.
        fewest = 0 if problem.known_sd is not None else 5 if problem.crossed else 8
        notes = support_notes(
            self._design, taus if self._settings.errors == "asymmetric" else (), fewest
        )
        leaves = problem.factors[-1:] if problem.known_sd is None else ()
        if any(problem.n_rows == factor.n_levels for factor in leaves):
            notes.append(
                f"Each level of {self._design.random[-1].grouping.name!r} has one row only, so its "
                "random effects can be told from the errors by their assumed shape alone. Check "
                "the group column; for independent rows use lqm()."
            )
        return notes

    def fit(self) -> Any:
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
        taus = self._taus
        models, settings = [self._at(tau) for tau in taus], self._settings
        if len(models) == 1:
            found = [estimate(self._problem, models[0]._settings)]
        else:
            threads = 1 if spreads_work(settings.n_jobs) else settings.n_jobs
            each = [replace(model._settings, n_jobs=threads, progress=False) for model in models]
            with progress_bar("Quantiles", len(each), settings.progress) as step:
                found = map_tasks(estimate, self._problem, each, settings.n_jobs, step)
        if failed := [
            (tau, own) for tau, own in zip(taus, found, strict=True) if not own.converged
        ]:
            where = listed(tau for tau, _ in failed)
            warn(
                f"The fit did not converge at tau = {where}. {failed[0][1].trouble}",
                ConvergenceWarning,
            )
        if doubted := [(tau, own) for tau, own in zip(taus, found, strict=True) if own.caution]:
            where = listed(tau for tau, _ in doubted)
            warn(f"At tau = {where}: {doubted[0][1].caution}", ModelWarning)
        fits = [model._wrap(own) for model, own in zip(models, found, strict=True)]
        return ResultsCollection(self, tuple(fits)) if isinstance(self.tau, tuple) else fits[0]

    def loglike(
        self, beta: Any, cov_re: Any = None, scale: Any = None, *, tau: float | None = None,
        correlation: float | None = None,
    ) -> float:  # fmt: skip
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
        taus = self._taus
        if tau not in taus and (tau is not None or len(taus) > 1):
            raise ArgumentError(f"Say which quantile with `tau`, one of {listed(taus)}.")
        settings, design = self._at(tau or taus[0])._settings, self._design
        if settings.estimator == "counts":
            raise ArgumentError("Jittered fits of counts have no likelihood.")
        if (correlation is None) != (settings.correlation is None) or abs(correlation or 0) >= 1:
            raise ArgumentError(
                "Give `correlation`, between -1 and 1, if and only if the model has one."
            )
        point = Parameters(
            read_vector("beta", beta, design.fixed.names),
            read_cov(cov_re, design) if self._problem.factors else (),
            read_scale(scale, design),
            np.array([] if correlation is None else [correlation], dtype=float),
        )
        with serial_blas:
            return ESTIMATORS[settings.estimator].loglike(self._problem, settings, point)

    def __repr__(self) -> str:
        return f"<qmixed model {self.formula}; tau {self.tau}; method {self.method!r}; not fitted>"


def make_model(
    design: Design, settings: Settings, tau: float | tuple[float, ...], start: Any
) -> Model:
    settings = replace(settings, start=read_start(start, design, settings))
    model = Model(design, settings, tau, arrange(design, settings))
    problem = model._problem
    if problem.factors and problem.known_sd is None:
        with serial_blas:
            units = standard_units(problem)
        if np.abs(units.y).max() * units.spread <= 1e-13 * np.abs(problem.y).max():
            raise DataError(
                f"The fixed effects reproduce {design.response.label!r} exactly, so there is no "
                "spread to model. Remove the term that holds the response."
            )
    for note in model._cautions():
        warn(note, ModelWarning)
    return model
