"""Parameter values that a user gives, for ``start`` and ``loglike``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from qmixed.arrays import Array
from qmixed.covariance import least_squares
from qmixed.design.data.kinds import Values
from qmixed.design.matrices.design import Design, RandomPart
from qmixed.estimators.errors.fitted_law import LEAST_NORMAL, ErrorLaw
from qmixed.estimators.problem import Settings, Start
from qmixed.estimators.registry import ESTIMATORS
from qmixed.exceptions import ArgumentError, ArgumentTypeError, listed, suggest

_START_KEYS = {
    "beta": "beta",
    "params": "beta",
    "theta_x": "beta",
    "cov_re": "cov_re",
    "theta_z": "theta_z",
    "scale": "scale",
}


def _numbers(argument: str, values: Values | None) -> Array:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ArgumentTypeError(f"`{argument}` must hold numbers: {error}") from error
    if not np.isfinite(array).all():
        raise ArgumentError(f"`{argument}` must be finite.")
    return array


def read_vector(argument: str, values: Any, names: list[str]) -> Array:
    """Read values in order, or by name from a dict or a Series that is labelled."""
    if isinstance(values, Mapping) or (
        isinstance(values, pd.Series) and values.index.dtype.kind != "i"
    ):
        if set(values.keys()) != set(names):
            raise ArgumentError(
                f"`{argument}` names {listed(values.keys())}, but the model has {listed(names)}."
            )
        values = [values[name] for name in names]
    array = _numbers(argument, values).ravel()
    if len(array) != len(names):
        raise ArgumentError(
            f"`{argument}` needs {len(names)} value(s), for {listed(names)}, and has {len(array)}."
        )
    return array


def _read_matrix(values: Any, part: RandomPart) -> Array:
    q = len(part.Z)
    if isinstance(values, pd.DataFrame) and set(values.index) == set(values.columns) == set(
        part.names
    ):
        values = values.loc[part.names, part.names]
    cov = _numbers("cov_re", values)
    if cov.ndim < 2 and cov.size in (1, q):
        cov = np.diag(cov * np.ones(q))
    if cov.shape != (q, q):
        raise ArgumentError(
            f"`cov_re` must be {q} by {q}, for {listed(part.names)}; its shape is {cov.shape}."
        )
    size = np.sqrt(np.abs(cov.diagonal())) + 1e-300
    correlation = cov / size / size[:, None]
    if not np.allclose(correlation, correlation.T) or np.any(
        np.linalg.eigvalsh(correlation) < -1e-5
    ):
        raise ArgumentError(
            "`cov_re` must be symmetric, with variances >= 0 and correlations within ±1."
        )
    if not np.allclose((part.pattern.nearest(cov) - cov) / size / size[:, None], 0, atol=1e-5):
        structures = " + ".join(name for name, _ in part.pattern.blocks)
        raise ArgumentError(
            f"`cov_re` does not have the model's structure, {structures}. Change it, or "
            "`covariance`."
        )
    return cov


def read_cov(values: Any, design: Design) -> tuple[Array, ...]:
    """Read a matrix, or a dict of them by factor or by level of ``covariance_by``."""
    keys = list(design.by.labels()) if design.by else [part.grouping.name for part in design.random]
    if not isinstance(values, Mapping) and (design.by or len(keys) == 1):
        values = dict.fromkeys(keys, values)
    if not isinstance(values, Mapping) or set(values) != set(keys):
        raise ArgumentError(f"`cov_re` must be a dict with a matrix for each of {listed(keys)}.")
    if design.by:
        return (np.array([_read_matrix(values[key], design.random[0]) for key in keys]),)
    return tuple(
        _read_matrix(values[key], part)[None] for key, part in zip(keys, design.random, strict=True)
    )


def read_scale(values: Any, design: Design) -> Array:
    """Return γ from one positive scale, or from the coefficients of the scale formula."""
    if design.has_known_variance:
        return np.zeros(0)
    if design.scale is not None and (np.ndim(values) or isinstance(values, Mapping)):
        return read_vector("scale", values, design.scale.names)
    scale = _numbers("scale", values)
    if scale.size != 1 or not scale.item() > 0:
        raise ArgumentError(f"`scale` must be one positive number, not {values!r}.")
    if design.rows.W is None:
        return np.log(scale).ravel()
    return least_squares(design.rows.W, np.full(design.n_rows, np.log(scale.item())))


def read_shape(values: Any, is_joint: bool) -> Array:
    if (values is None) == is_joint:
        raise ArgumentError('Give `error_law` if and only if the method is "joint".')
    if values is None:
        return np.zeros(0)
    names = list(ErrorLaw._fields)
    if isinstance(values, Mapping | pd.Series) and set(names) <= set(values.keys()):
        values = [values[name] for name in names]
    parts = read_vector("error_law", values, names)
    if parts[0] < LEAST_NORMAL or parts.min() < 0 or abs(parts @ parts - 1) > 1e-3:
        raise ArgumentError(
            f"The parts of `error_law` must be positive, with `normal` at least {LEAST_NORMAL}, "
            "and their squares must sum to 1: `scale` carries the size."
        )
    return ErrorLaw(*parts).shape()


def read_start(start: Mapping[str, Any] | None, design: Design, settings: Settings) -> Start:
    if start is None:
        return Start()
    if not isinstance(start, Mapping):
        raise ArgumentTypeError(
            "`start` must be one earlier fit, or a dict with any of 'beta', 'cov_re' and 'scale', "
            f"not {type(start).__name__}."
        )
    for key in start:
        if key not in _START_KEYS:
            raise ArgumentError(
                f"`start` has no key {key!r}; it takes "
                f"{listed(_START_KEYS, 9)}.{suggest(key, _START_KEYS)}"
            )
    given = {_START_KEYS[key]: value for key, value in start.items()}
    theta_z = None
    if "theta_z" in given:
        if not ESTIMATORS[settings.estimator].grid:
            raise ArgumentError("start['theta_z'] is for quadrature. Give 'cov_re' instead.")
        names = [f"theta_z[{k}]" for k in range(len(design.random[0].pattern.basis()))]
        theta_z = read_vector("start['theta_z']", given["theta_z"], names)
    return Start(
        read_vector("start['beta']", given["beta"], design.fixed.names)
        if "beta" in given
        else None,
        read_cov(given["cov_re"], design) if "cov_re" in given and design.random else None,
        read_scale(given["scale"], design) if "scale" in given else None,
        theta_z,
    )
