"""Checks that the parts of a stored fit agree with each other. A failure is a ValueError."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np

from qmixed.analysis.estimate_tables import scale_names
from qmixed.arrays import Array
from qmixed.covariance import STRUCTURES
from qmixed.design.matrices.design import Design
from qmixed.estimators.convolution.correlation import CORRELATIONS
from qmixed.estimators.problem import Settings
from qmixed.estimators.registry import ESTIMATORS
from qmixed.fitted.fit import Fit


def _require(holds: Any, what: str) -> None:
    if not holds:
        raise ValueError(f"{what} is at odds with the rest")


def _is_within(codes: Array, count: int) -> bool:
    return codes.dtype.kind in "iu" and bool(((codes >= 0) & (codes < count)).all())


def check_model(design: Design, settings: Settings, tau: Any) -> None:
    taus = tau if isinstance(tau, tuple) else (tau,)
    _require(taus and all(0 < own < 1 for own in taus) and len(set(taus)) == len(taus), "tau")
    entry = ESTIMATORS.get(settings.estimator)
    _require(
        entry and isinstance(settings.control, entry.control),
        f"the estimator {settings.estimator!r}",
    )
    assert entry is not None
    _require(
        bool(design.random) == (entry.most_factors > 0)
        and len(design.random) <= entry.most_factors,
        "the estimator",
    )
    is_nlmm = entry.front_end == "nlmm"
    _require(
        settings.errors in (("normal", "laplace") if is_nlmm else (entry.errors,)),
        "the errors' law",
    )
    _require(
        settings.effects in (("normal", "laplace") if is_nlmm else entry.effect_laws),
        "the effects' law",
    )
    _require(settings.correlation in (None, *CORRELATIONS), "the errors' correlation")
    n, fixed = len(design.y), design.fixed
    every = [name for own in fixed.all_columns().values() for name in own]
    _require(fixed.names == [every[k] for k in fixed.kept or range(len(every))], "a term's name")
    _require(design.X.shape == (len(fixed.names), n) and np.isfinite(design.X).all(), "the design")
    _require(np.isfinite(design.y).all(), "the response")
    _require(
        design.W is None
        if design.scale is None
        else getattr(design.W, "shape", ()) == (len(design.scale.names), n),
        "the scale design",
    )
    by_row = [design.offset, design.index, design.weights, design.known_variance, design.time]
    _require(
        all(own is None or len(own) == n for own in [*by_row, *design.data.values()]),
        "a column's length",
    )
    for part in design.random:
        _require(
            part.Z.shape == (len(part.names), n) and part.pattern.size == len(part.Z),
            "a random design",
        )
        _require(
            all(name in STRUCTURES for name, _ in part.pattern.blocks), "a covariance structure"
        )
    for grouping in design.groupings:
        _require(
            len(grouping.codes) == n and _is_within(grouping.codes, grouping.n_levels), "a grouping"
        )
        pairs = zip(grouping.combinations, grouping.levels, strict=True)
        _require(
            design.rows_withheld or all(_is_within(own, len(levels)) for own, levels in pairs),
            "a group's label",
        )


def check_fit(fit: Fit) -> None:
    design, point = fit.design, fit.point
    copies, p = design.by.n_levels if design.by else 1, len(design.X)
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
    if errors := fit.cache.get("errors"):
        _require(
            errors.cov.shape == (len(point.flat()),) * 2 and errors.df > 0, "the standard errors"
        )
        _require(errors.kind in fit.estimator.standard_errors, "the kind of standard error")
    _require(isinstance(fit.cache.get("llf", 0.0), Real), "the log-likelihood")
