"""The record of a model: a design, an estimator's settings and the quantile levels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qmixed.blas import serial_blas
from qmixed.design.data.kinds import Covariances, Values
from qmixed.design.matrices.design import Design
from qmixed.estimators.errors.record import is_in_time
from qmixed.estimators.likelihood.units import standard_units
from qmixed.estimators.problem import Parameters, Problem, Settings
from qmixed.estimators.registry import ESTIMATORS, Estimator
from qmixed.exceptions import ArgumentError, DataError, listed
from qmixed.fitted.arrangement import Arrangement, arrange
from qmixed.fitted.call import Call
from qmixed.fitted.notes import Note
from qmixed.fitted.points import read_cov, read_scale, read_shape, read_start, read_vector


@dataclass(frozen=True, eq=False)
class ModelRecord:
    design: Design
    settings: Settings
    tau: float | tuple[float, ...]  # a tuple makes a collection
    arranged: Arrangement | None  # None if it was stored without its rows
    cache: dict[str, Any] = field(default_factory=dict)  # shared by the quantiles
    findings: dict[str, Note | None] = field(default_factory=dict)  # by name, once checked
    call: Call | None = None  # None if its file does not hold it

    @property
    def arrangement(self) -> Arrangement:
        self.design.require_rows()
        assert self.arranged is not None
        return self.arranged

    @property
    def problem(self) -> Problem:
        return self.arrangement.problem

    @property
    def estimator(self) -> Estimator:
        return ESTIMATORS[self.settings.estimator]

    @property
    def taus(self) -> tuple[float, ...]:
        return self.tau if isinstance(self.tau, tuple) else (self.tau,)

    def at(self, tau: float) -> ModelRecord:
        """Return the model of one quantile."""
        settings = replace(self.settings, tau=tau)
        # Written out, since `replace` shows in a small fit's time.
        return ModelRecord(self.design, settings, tau, self.arranged, self.cache, {}, self.call)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves the cache out: it holds working objects, which are made again on use."""
        return vars(self) | {"cache": {}}


def make_model(
    design: Design,
    settings: Settings,
    tau: float | tuple[float, ...],
    start: Mapping[str, Any] | None,
    call: Call | None = None,
) -> ModelRecord:
    several = isinstance(tau, tuple) and len(tau) > 1
    if several or start is not None:
        first = read_start(start, design, settings)
        settings = replace(settings, start=first, start_tau=0.5 if several else None)
    model = ModelRecord(design, settings, tau, arrange(design, settings), call=call)
    problem = model.problem
    if problem.factors and problem.known_sd is None:
        with serial_blas:
            units = standard_units(problem)
        if np.abs(units.y).max() * units.spread <= 1e-13 * np.abs(problem.y).max():
            raise DataError(
                f"The fixed effects reproduce {design.response.label!r} exactly, so there is no "
                "spread to model. Remove the term that holds the response."
            )
    return model


def _is_as_needed(value: float | None, needed: bool, low: float, high: float) -> bool:
    """Tell whether a parameter is given, inside its range, exactly if the model has it."""
    if needed:
        return value is not None and low < value < high
    return value is None


def loglike_at(
    model: ModelRecord,
    beta: Values,
    cov_re: Covariances | None,
    scale: Values | None,
    tau: float | None,
    correlation: float | None,
    error_law: Values | None,
    skewness: float | None,
) -> float:
    """Evaluate the likelihood at values that a user gave."""
    taus = model.taus
    design = model.design
    if tau not in taus and (tau is not None or len(taus) > 1):
        raise ArgumentError(f"Say which quantile with `tau`, one of {listed(taus)}.")
    settings = model.at(taus[0] if tau is None else tau).settings
    if model.estimator.counts:
        raise ArgumentError("Jittered fits of counts have no likelihood.")
    if model.estimator.fixed_levels:
        raise ArgumentError(
            "loglike() cannot take the parameters of fixed effects. Read `llf` of the fit."
        )
    if settings.effects == "fitted":  # The values that a user gives describe normal effects.
        settings = replace(settings, effects="normal")
    if is_in_time(settings):
        raise ArgumentError(
            "loglike() cannot take the parameters of serial errors. Read `llf` of the fit."
        )
    if not _is_as_needed(correlation, settings.correlation is not None, -1, 1):
        raise ArgumentError(
            "Give `correlation`, between -1 and 1, if and only if the model has one."
        )
    if not _is_as_needed(skewness, settings.effects == "skewed", 0, 1):
        raise ArgumentError("Give `skewness`, between 0 and 1, if and only if type is 'skewed'.")
    point = Parameters(
        read_vector("beta", beta, design.fixed.names),
        read_cov(cov_re, design) if design.random else (),
        read_scale(scale, design),
        np.array([] if correlation is None else [correlation], dtype=float),
        skew=np.array([] if skewness is None else [skewness], dtype=float),
        shape=read_shape(error_law, model.estimator.joint),
    )
    with serial_blas:
        return model.estimator.loglike(model.problem, settings, point)
