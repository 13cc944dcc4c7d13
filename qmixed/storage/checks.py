"""Checks that the parts of a stored fit agree with each other. A failure is a ValueError."""

from __future__ import annotations

from numbers import Real

import numpy as np

from qmixed.analysis.estimate_tables import scale_names
from qmixed.arrays import Array
from qmixed.covariance import STRUCTURES
from qmixed.design.matrices.design import Design
from qmixed.estimators.errors.record import ORDERS, is_in_time
from qmixed.estimators.problem import Settings
from qmixed.estimators.registry import ESTIMATORS
from qmixed.fitted.charts.record import ChartRecord
from qmixed.fitted.effects import EffectsRecord
from qmixed.fitted.fit import Fit, Kept


def _require(holds: bool | np.bool_, what: str) -> None:
    if not holds:
        raise ValueError(f"{what} is at odds with the rest")


def _is_within(codes: Array, count: int) -> bool:
    return codes.dtype.kind in "iu" and bool(((codes >= 0) & (codes < count)).all())


def _check_settings(design: Design, settings: Settings) -> None:
    entry = ESTIMATORS.get(settings.estimator)
    is_known = entry is not None and isinstance(settings.control, entry.control)
    _require(is_known, f"the estimator {settings.estimator!r}")
    assert entry is not None
    n_factors = len(design.random)
    _require(min(entry.most_factors, 1) <= n_factors <= entry.most_factors, "the estimator")
    _require(settings.errors in entry.error_laws, "the errors' law")
    _require(settings.effects in entry.effect_laws, "the effects' law")
    _require(settings.correlation in ORDERS, "the errors' correlation")
    _require(not is_in_time(settings) or (entry.time and design.rows.time is not None), "the time")


def _check_rows(design: Design) -> None:
    rows = design.rows
    n = len(rows)
    _require(
        rows.X.shape == (len(design.fixed.names), n) and np.isfinite(rows.X).all(), "the design"
    )
    _require(np.isfinite(rows.y).all(), "the response")
    scale_shape = None if design.scale is None else (len(design.scale.names), n)
    _require(getattr(rows.W, "shape", None) == scale_shape, "the scale design")
    lengths = {values.shape[-1] for values in vars(rows).values() if isinstance(values, np.ndarray)}
    lengths |= {len(column) for column in (design.index, *design.data.values())}
    _require(lengths == {n}, "a column's length")
    for part, Z, codes in zip(design.random, rows.Z, rows.codes, strict=True):
        _require(Z is part.Z and Z.shape == (len(part.names), n), "a random design")
        _require(part.pattern.size == len(Z), "a random design")
        _require(codes is part.grouping.codes, "a grouping")
        _require(
            all(name in STRUCTURES for name, _ in part.pattern.blocks), "a covariance structure"
        )


def check_model(design: Design, settings: Settings, tau: float | tuple[float, ...]) -> None:
    taus = tau if isinstance(tau, tuple) else (tau,)
    _require(all(0 < level < 1 for level in taus) and 0 < len(set(taus)) == len(taus), "tau")
    _check_settings(design, settings)
    fixed = design.fixed
    every = [name for names in fixed.all_columns().values() for name in names]
    _require(fixed.names == [every[k] for k in fixed.kept or range(len(every))], "a term's name")
    _check_rows(design)
    for grouping in design.groupings:
        is_whole = len(grouping.codes) == len(design.rows)
        _require(is_whole and _is_within(grouping.codes, grouping.n_levels), "a grouping")
        if not design.rows_withheld:
            for codes, levels in zip(grouping.combinations, grouping.levels, strict=True):
                _require(_is_within(codes, len(levels)), "a group's label")


def check_fit(fit: Fit) -> None:
    design = fit.design
    point = fit.point
    copies = design.by.n_levels if design.by else 1
    p = len(design.X)
    _require(point.beta.shape == (p,), "the fixed effects")
    _require(
        [cov.shape for cov in point.cov]
        == [(copies, len(part.Z), len(part.Z)) for part in design.random],
        "a covariance",
    )
    _require(len(point.gamma) == len(scale_names(design)), "the scale")
    _require(
        (len(point.location), len(point.shape)) == ((p, 2) if fit.estimator.joint else (0, 0)),
        "the error law",
    )
    named = ORDERS[fit.settings.correlation].parameters
    for name in ("correlation", "nugget", "noise_share"):
        _require(len(getattr(point, name)) == (name in named), "the errors' correlation")
    _require(len(point.traits) in (0, 3 * len(point.gamma)), "the errors' correlation")
    _require(len(point.effect_shape) == 2 * (fit.settings.effects == "fitted"), "the effects' law")
    _require((fit.estimate.within is not None) == fit.estimator.fixed_levels, "the units' levels")
    if errors := fit.cache.get(Kept.ERRORS):
        _require(
            errors.cov.shape == (len(point.flat()),) * 2 and errors.df > 0, "the standard errors"
        )
        _require(errors.kind in fit.estimator.standard_errors, "the kind of standard error")
    _require(isinstance(fit.cache.get(Kept.TRUE_LLF, 0.0), Real), "the log-likelihood")


def check_chart(chart: ChartRecord) -> None:
    _require(bool(chart.taus) and all(0 < level < 1 for level in chart.taus), "tau")
    _check_rows(chart.design)
    curves = chart.curves
    size = len(curves.terms)
    n_columns = len(chart.design.X) + len(curves.terms.references)
    _require(curves.coefficients.shape == (size,) and curves.cov.shape == (size, size), "the law")
    _require(_is_within(curves.terms.column + 1, n_columns + 1), "the law's terms")
    _require(not chart.age or chart.age in chart.design.fixed.columns, "the age")
    if sites := curves.sites:
        _require(
            sites.mean.shape == sites.variance.shape == (len(sites.labels) + 1, 2), "the sites"
        )


def check_effects(records: list[EffectsRecord]) -> None:
    _require(bool(records), "the effects")
    for record in records:
        question, estimate = record.question, record.estimate
        shape = len(question.taus), len(question.visits), max(len(question.levels), 2)
        _require(
            estimate.values.shape == shape and question.control in range(shape[2]), "the effects"
        )
        _require(estimate.cov.shape == (estimate.values.size,) * 2, "the standard errors")
        if (sample := record.sample) is not None:
            arrays = sample.Y, sample.arms, sample.X, sample.changed, sample.covariates
            _require(
                {array.shape[-1] for array in arrays} == {len(sample.weights)}, "a column's length"
            )
