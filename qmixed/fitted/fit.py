"""The record of one fit. What is costly is computed on first use, and kept in its cache."""

from __future__ import annotations

from collections.abc import Callable, MutableMapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum, auto
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from qmixed.arrays import Array
from qmixed.blas import serial_blas
from qmixed.codes import by_level
from qmixed.design.matrices.design import Design
from qmixed.estimators.controls import check_count
from qmixed.estimators.errors.record import Errors, for_refits, has_latent_parts
from qmixed.estimators.independent.counts import written_out
from qmixed.estimators.joint.first_step import FirstStep
from qmixed.estimators.joint.within import Inner, rebuilt, unit_levels
from qmixed.estimators.likelihood.maximum import smooth_maximum
from qmixed.estimators.likelihood.true_value import true_loglike
from qmixed.estimators.problem import Estimate, Parameters, Problem, Settings
from qmixed.estimators.registry import Estimator, estimate
from qmixed.exceptions import ArgumentError, check_option
from qmixed.fitted.model import ModelRecord
from qmixed.fitted.notes import Note
from qmixed.inference.bootstrap.resampling import redrawing
from qmixed.inference.bootstrap.run import run_bootstrap
from qmixed.inference.core.uncertainty import Uncertainty
from qmixed.inference.prediction.effects import Effects, mean_effects
from qmixed.inference.prediction.marginal import variance_shares
from qmixed.inference.standard_errors.counts import jittered_fits
from qmixed.inference.standard_errors.dispatch import analytic_errors
from qmixed.parallel import map_tasks, progress_bar, spreads_work

T = TypeVar("T")

# For fits whose default errors are the bootstrap's; R's lqmm uses as many.
DEFAULT_REPLICATES = 50


class Kept(StrEnum):
    """What a fit computes once. These names stay in memory; storage/schema.py has a file's."""

    ERRORS = auto()
    TRUE_LLF = auto()
    MAXIMUM = auto()
    BLP = auto()
    POSTERIOR = auto()
    FORECAST_SCALES = auto()
    SMOOTH_GRAMS = auto()
    EFFECTIVE_ROWS = auto()
    LAYOUT = auto()
    SCALE = auto()
    ICC = auto()
    CENSORED = auto()


@dataclass(frozen=True, eq=False)
class Fit:
    model: ModelRecord  # of this one quantile
    estimate: Estimate
    cache: dict[Kept, Any] = field(default_factory=dict)
    findings: dict[str, Note | None] = field(default_factory=dict)  # by name, once checked

    def remember(self, name: Kept, compute: Callable[[], T], shared: bool = False) -> T:
        """Compute once; if ``shared``, once for all the quantiles of a joint fit."""
        if name not in self.cache:
            common: MutableMapping[Any, Any] = (
                self.model.cache if shared and self.estimator.joint else self.cache
            )
            if name not in common:
                with serial_blas:
                    common[name] = compute()
            self.cache[name] = common[name]
        return self.cache[name]

    @property
    def design(self) -> Design:
        return self.model.design

    @property
    def problem(self) -> Problem:
        return self.model.problem

    @cached_property
    def settings(self) -> Settings:
        settings = self.model.settings
        if settings.smoothing or self.estimate.smoothing:
            return replace(settings, smoothing=self.estimate.smoothing)
        return settings

    @property
    def estimator(self) -> Estimator:
        return self.model.estimator

    @property
    def tau(self) -> float:
        return self.settings.tau

    @property
    def point(self) -> Parameters:
        return self.estimate.parameters

    @cached_property
    def error_model(self) -> Errors:
        return Errors.of(self.settings, self.point, self.design.rows)

    @property
    def se_kind(self) -> str:
        if Kept.ERRORS in self.cache:
            return self.cache[Kept.ERRORS].kind
        kinds = self.estimator.standard_errors
        return "sandwich" if self.design.clusters and "sandwich" in kinds else kinds[0]

    @property
    def errors(self) -> Uncertainty:
        if Kept.ERRORS not in self.cache:
            with_default_errors([self])
        return self.cache[Kept.ERRORS]

    @property
    def cov_beta(self) -> Array:
        place = self.point.places.beta
        return self.errors.cov[place, place]

    @property
    def df_terms(self) -> Array:
        return self.errors.df_of(np.eye(len(self.point.beta)))

    def effects(self, kind: str) -> Effects:
        """Return the predicted effects, with levels in the design's order."""
        check_option("kind", kind, ("blp", "posterior"))
        if self.estimator.fixed_levels:
            return self.remember(Kept.POSTERIOR, self._fixed_levels)

        def predict() -> Effects:
            given = [(self.problem, self.point)]
            numbers = self.model.arrangement.levels
            if self.estimator.counts:
                given = list(jittered_fits(self.problem, self.settings, self.estimate))
                numbers = _among_copies(self.problem, numbers)
            by_factor = mean_effects(given, self.settings, kind)
            pairs = zip(by_factor, numbers, strict=True)
            return [(mean[levels], cov[levels]) for (mean, cov), levels in pairs]

        return self.remember(Kept.BLP if kind == "blp" else Kept.POSTERIOR, predict, shared=True)

    @property
    def inner(self) -> tuple[Inner, FirstStep]:
        """The problem within units, of a fit with fixed effects."""
        assert self.estimate.within is not None
        if "inner" not in self.model.cache:
            self.model.cache["inner"] = rebuilt(self.problem, self.settings, self.estimate.within)
        return self.model.cache["inner"]

    def _fixed_levels(self) -> Effects:
        assert self.estimate.within is not None
        inner, first = self.inner
        levels = unit_levels(inner, first, self.estimate.within.estimate.parameters.beta)
        variances = first.variance[self.problem.starts[:-1]] * first.objective.units.spread**2
        return [((levels - self.point.beta[0])[:, None], variances[:, None, None])]

    @property
    def maximum(self) -> Estimate:
        """The default estimator's fit of the same model."""
        if self.estimator.grid:
            return self.remember(Kept.MAXIMUM, lambda: smooth_maximum(self.problem, self.settings))
        return self.estimate

    @property
    def llf(self) -> float:
        return self.true_llf if self.estimate.llf is None else float(self.estimate.llf)

    @property
    def loglike(self) -> Callable[[Problem, Settings, Parameters], float]:
        """The function that gives the true log-likelihood."""
        return true_loglike if self.estimator.grid else self.estimator.loglike

    @property
    def has_ep_loglike(self) -> bool:
        """Tell whether the log-likelihood is EP's approximation, which no rule refines."""
        several = len(self.point.cov) if self.error_model.in_time else self.point.n_varying
        return several > 1 or has_latent_parts(self.settings) or self.estimator.fixed_levels

    @property
    def true_llf(self) -> float:
        if self.estimate.llf is not None and not self.estimator.grid:
            return float(self.estimate.llf)
        return self.remember(
            Kept.TRUE_LLF,
            lambda: self.loglike(self.problem, self.settings, self.point),
            shared=True,
        )

    @property
    def edf(self) -> Array:
        """Each fixed effect's degrees of freedom: what no step's penalty has taken."""
        taken = [1 - step.edf for step in self.estimate.smoothing]
        return 1 - np.prod(taken, axis=0) if taken else np.ones(len(self.point.beta))

    @property
    def n_params(self) -> float:
        point = self.point
        smoothing = self.estimate.smoothing
        fixed = round(float(smoothing[0].edf.sum()), 2) if smoothing else len(point.beta)
        spread = sum(
            len(part.pattern.basis()) * len(covs)
            for part, covs in zip(self.design.random, point.cov, strict=True)
        )
        of_laws = len(point.shape) + len(point.skew) + len(point.effect_shape)
        of_order = len(self.error_model.named) + self.estimate.record.get("trait_slopes", 0)
        if within := self.estimate.within:  # The differences hold no intercept and no variance.
            return fixed - 1 + len(within.estimate.parameters.gamma) + of_laws + of_order
        return fixed + spread + int(np.isfinite(point.gamma).sum()) + of_laws + of_order

    def criteria(self, llf: float) -> dict[str, float]:
        """Return the information criteria that go with a log-likelihood."""
        rows = self.remember(Kept.EFFECTIVE_ROWS, lambda: self.problem.effective_rows)
        if self.settings.reml:
            rows -= len(self.point.beta)
        log_rows = np.log(rows)
        prices = {"aic": 2, "bic": log_rows, "hqic": 2 * np.log(log_rows)}
        return {name: float(-2 * llf + price * self.n_params) for name, price in prices.items()}

    @property
    def layout(self) -> tuple[bool, float]:
        """Whether the factors are crossed, and the time that makes one step."""
        return self.remember(
            Kept.LAYOUT, lambda: (self.problem.crossed, self.model.arrangement.time_step)
        )

    @property
    def censored_shares(self) -> Array:
        """The shares of the rows below their lower limit, above their upper one, and between two.

        Older files lack the third.
        """

        def shares() -> Array:
            side = self.design.rows.censored
            assert side is not None
            width = self.design.rows.width
            between = np.zeros(len(side), bool) if width is None else width > 0
            return np.average([side < 0, side > 0, between], axis=1, weights=self.design.copies)

        return self.remember(Kept.CENSORED, shares)

    @property
    def scale(self) -> float:
        def geometric_mean() -> float:
            logs = np.log(self.problem.scales(self.point.gamma))
            weights = self.problem.row_weights if np.ndim(logs) else None
            return float(np.exp(np.average(logs, weights=weights)))

        return self.remember(Kept.SCALE, geometric_mean)

    @property
    def icc(self) -> Array:
        """Each factor's share of the variance."""
        return self.remember(
            Kept.ICC, lambda: variance_shares(self.problem, self.settings, self.point)
        )


def _among_copies(problem: Problem, levels: list[Array]) -> list[Array]:
    """Return the number of one copy of each level, in the problem that is jittered."""
    expanded, source = written_out(problem)
    if source is None:
        return levels
    pairs = zip(problem.rows.codes, expanded.rows.codes, levels, strict=True)
    return [by_level(codes[source], copied)[numbers] for codes, copied, numbers in pairs]


def fit_model(model: ModelRecord) -> list[Fit]:
    models = [model.at(tau) for tau in model.taus]
    by_tau = [single.settings for single in models]
    n_jobs = model.settings.n_jobs
    if len(models) == 1 or model.estimator.joint:
        estimates = estimate(model.problem, by_tau)
    else:
        threads = 1 if spreads_work(n_jobs) else n_jobs
        tasks = [[replace(settings, n_jobs=threads, progress=False)] for settings in by_tau]
        with progress_bar("Quantiles", len(tasks), model.settings.progress) as step:
            done = map_tasks(estimate, model.problem, tasks, n_jobs, step)
        estimates = [single for (single,) in done]
    return [Fit(*pair) for pair in zip(models, estimates, strict=True)]


def whole_model(fits: Sequence[Fit]) -> ModelRecord:
    """Return the model of several quantiles."""
    return replace(fits[0].model, tau=tuple(fit.tau for fit in fits), findings={})


def _of_stored_order(errors: Uncertainty, point: Parameters) -> Uncertainty:
    """Keep what a bootstrap of today's model shares with a stored fit: all before its nugget."""
    assert errors.replicates is not None
    shared = point.places.nugget.start
    added = len(point.flat()) - shared
    return replace(
        errors,
        description=f"{errors.description}, of today's model: a serial process plus noise",
        cov=np.pad(errors.cov[:shared, :shared], (0, added)),
        replicates=np.pad(errors.replicates[:, :shared], ((0, 0), (0, added))),
    )


def with_errors(
    fits: Sequence[Fit],
    kind: str,
    R: int | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> list[Fit]:
    """Return copies of fits of one model with other standard errors."""
    problem = fits[0].problem
    settings = fits[0].settings
    if kind == "cluster" and not fits[0].design.groupings:
        raise ArgumentError("Clustered errors need the clusters: refit with lqm(..., group=...).")
    if kind == "cluster":
        kind = "jitter" if fits[0].estimator.counts else "sandwich"
    check_option("kind", kind, fits[0].estimator.standard_errors)
    if kind == "bootstrap":
        errors = run_bootstrap(
            problem,
            [for_refits(fit.settings) for fit in fits],
            [redrawing(problem, fit.settings, fit.estimate) for fit in fits]
            if problem.crossed
            else [],
            check_count("R", 200 if R is None else R, 2),
            check_count("seed", settings.seed if seed is None else seed, 0),
            settings.n_jobs if n_jobs is None else n_jobs,
            settings.progress if progress is None else progress,
        )
        if for_refits(settings) is not settings:
            errors = [_of_stored_order(each, fits[0].point) for each in errors]
    elif R is not None:
        raise ArgumentError(f"`R` is for the bootstrap; {kind!r} errors draw nothing at random.")
    else:
        errors = analytic_errors(problem, [(fit.settings, fit.estimate) for fit in fits], kind)
    return [
        Fit(fit.model, fit.estimate, {**fit.cache, Kept.ERRORS: uncertainty})
        for fit, uncertainty in zip(fits, errors, strict=True)
    ]


def with_default_errors(fits: Sequence[Fit]) -> Sequence[Fit]:
    """Fill in the default errors; a bootstrap runs for all quantiles at once, with one warning."""
    if bare := [fit for fit in fits if Kept.ERRORS not in fit.cache]:
        kind = bare[0].se_kind
        done = with_errors(bare, kind, DEFAULT_REPLICATES if kind == "bootstrap" else None)
        for fit, with_them in zip(bare, done, strict=True):
            fit.cache[Kept.ERRORS] = with_them.cache[Kept.ERRORS]
    return fits
