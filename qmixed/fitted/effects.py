"""The record of effects on a population's quantiles, and the way from designs to it."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np

from qmixed.arrays import Array
from qmixed.blas import serial_blas
from qmixed.codes import is_nested
from qmixed.covariance import independent_columns
from qmixed.design.data.columns import as_labels
from qmixed.design.matrices.design import Design
from qmixed.design.queries.derivatives import derivative
from qmixed.design.queries.grids import encode_cell, with_values
from qmixed.estimators.controls import check_count
from qmixed.estimators.population.fit import PopulationEstimate, fit_population
from qmixed.estimators.population.logistic import ARM_RIDGE, COVARIATE_RIDGE
from qmixed.estimators.population.sample import Sample
from qmixed.exceptions import ArgumentError, DataError, check_option
from qmixed.inference.bootstrap.population import bootstrap_covariance

WIGGLE_RIDGE = 1.0  # A smooth term's many wiggles get a prior SD of 1 each.
SANDWICH = "sandwich over all the steps, with Woodruff's band"

METHODS = {"auto": False, "rif": True}  # whether each is linear


@dataclass(frozen=True)
class Question:
    """What was asked. Fits that are pooled must agree in it."""

    formula: str
    variable: str
    levels: list[Hashable]  # none for a measurement
    control: int
    taus: tuple[float, ...]
    time: str  # empty without visits
    visits: list[Hashable]
    method: str  # "auto" or "rif"
    response: str  # the label of what is reported
    is_ratio: bool  # The estimates are logarithms, and are reported as ratios.
    logarithm: tuple[float, str] | None  # of a logged response that is reported as it is
    group: str

    @property
    def is_linear(self) -> bool:
        """Tell whether it asks for the linear regression of the influence function."""
        return METHODS[self.method]


@dataclass(frozen=True, eq=False)
class EffectsRecord:
    question: Question
    estimate: PopulationEstimate
    df: float
    sample: Sample | None  # None if it was stored without its rows
    n_rows: int
    description: dict[str, str]  # of the data, for the summary
    notes: list[str] = field(default_factory=list)
    se_kind: str = "sandwich"
    se_description: str = SANDWICH

    def rows(self) -> Sample:
        if self.sample is None:
            raise DataError(
                "These effects were saved with data=False, so they have no rows. For this, load "
                "ones that were saved with their data."
            )
        return self.sample


def _standardiser(columns: Array, weights: Array) -> tuple[Array, Array]:
    mean = columns @ weights / weights.sum()
    return mean[:, None], np.sqrt((columns - mean[:, None]) ** 2 @ weights / weights.sum())[:, None]


def _beside(base: Array, columns: Array) -> list[int]:
    """Return the columns that add something to the base."""
    return [k - len(base) for k in independent_columns(np.vstack([base, columns]))[len(base) :]]


def _in_each_arm(design: Design, variable: str, levels: list[Hashable]) -> Array:
    n = design.n_rows
    each = np.array(
        [encode_cell(design, with_values(design.data, {variable: a}, n), n)[0] for a in levels]
    )
    if np.isnan(each).any():
        raise DataError(
            f"Some levels of {variable!r} never occur with some levels of a factor that it "
            "interacts with, so their effect there is unknown. Leave that interaction out, or use "
            "`subset`."
        )
    return each


def _degrees_of_freedom(X: Array, clusters: Array | None, count: float) -> float:
    if clusters is None:
        return max(count - len(X), 1.0)
    return max(clusters.max() + 1.0 - sum(is_nested(clusters, column) for column in X), 1.0)


def make_sample(
    design: Design, question: Question, Y: Array, limits: tuple[float, float]
) -> Sample:
    """``design`` has a row for each unit, and ``Y`` (visits, units) their responses."""
    n = design.n_rows
    weights = np.ones(n) if design.weights is None else design.weights
    weights = weights if design.weights_are_copies else weights / weights.mean()
    levels = question.levels
    arms = (
        as_labels(design.data[question.variable]).positions_in(levels)
        if levels
        else np.zeros(n, int)
    )
    is_arm = (arms == np.arange(max(len(levels), 1))[:, None]).astype(float)
    kept = _beside(is_arm, design.X)
    mean, sd = _standardiser(design.X[kept], weights)
    if levels:
        each = _in_each_arm(design, question.variable, levels)[:, kept]
        changed = np.concatenate(
            [np.eye(len(levels))[..., None] + np.zeros(n), (each - mean) / sd], axis=1
        )
        covariates = each.reshape(-1, n) if np.ptp(each, axis=0).any() else each[0]
    else:
        covariates = design.X[kept]
        changed = np.vstack(
            [np.zeros(n), derivative(design, design.data, question.variable)[kept] / sd]
        )[None]
    covariates = covariates[_beside(np.ones((1, n)), covariates)]
    centre, spread = _standardiser(covariates, weights)
    wiggles = [k for smooth in design.fixed.smooths for k in smooth.penalised]
    ridge = np.r_[
        np.full(len(is_arm), ARM_RIDGE),
        np.where(np.isin(kept, wiggles), WIGGLE_RIDGE, COVARIATE_RIDGE),
    ]
    X = np.vstack([is_arm, (design.X[kept] - mean) / sd])
    clusters = design.rows.clusters
    return Sample(
        Y=Y,
        arms=arms,
        X=X,
        changed=changed,
        ridge=ridge,
        covariates=(covariates - centre) / spread,
        weights=weights,
        are_copies=design.weights_are_copies,
        clusters=clusters,
        limits=limits,
        is_measurement=not levels,
        df=_degrees_of_freedom(X, clusters, weights.sum()),
    )


def estimate_effects(sample: Sample, question: Question) -> PopulationEstimate:
    try:
        with serial_blas, np.errstate(all="ignore"):
            return fit_population(sample, np.array(question.taus), question.is_linear)
    except np.linalg.LinAlgError as error:
        raise DataError(
            f"The effects cannot be estimated ({error}). Use fewer terms, or a tau nearer 0.5."
        ) from error


def with_effect_errors(
    record: EffectsRecord,
    kind: str,
    R: int | None,
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
) -> EffectsRecord:
    check_option("kind", kind, ("sandwich", "bootstrap"))
    sample = record.rows()
    question = record.question
    if kind == "sandwich":
        if R is not None:
            raise ArgumentError(
                "`R` is for the bootstrap; 'sandwich' errors draw nothing at random."
            )
        estimate = estimate_effects(sample, question)
        return replace(
            record, estimate=estimate, df=sample.df, se_kind=kind, se_description=SANDWICH
        )
    R = check_count("R", 200 if R is None else R, 2)
    cov, count = bootstrap_covariance(
        sample,
        np.array(question.taus),
        question.is_linear,
        np.isfinite(record.estimate.values.ravel()),
        R,
        check_count("seed", seed, 0),
        n_jobs,
        progress,
    )
    return replace(
        record,
        estimate=replace(record.estimate, cov=cov),
        df=min(count - 1.0, sample.df),
        se_kind=kind,
        se_description=f"bootstrap of all the steps, {R} replicates (seed {seed})",
    )
