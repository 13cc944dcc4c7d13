"""Checks that the front ends share."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import wraps
from inspect import signature
from numbers import Integral
from typing import Any, ParamSpec, TypeVar

from qmixed.analysis.findings.table import warn_of_model
from qmixed.blas import serial_blas
from qmixed.design.matrices.design import Design
from qmixed.estimators.controls import check_count, control_names
from qmixed.estimators.problem import Settings
from qmixed.estimators.registry import ESTIMATORS, Estimator
from qmixed.exceptions import ArgumentError, ArgumentTypeError, check_option, listed, suggest
from qmixed.fitted.call import FRONT_ENDS, Call
from qmixed.fitted.model import make_model
from qmixed.frontends.options import Control, StartValues
from qmixed.hints import control_key, refuse_unknown, remedy
from qmixed.results.base import Results
from qmixed.results.collection import present
from qmixed.results.mixed import MixedResults
from qmixed.results.model import Model

P = ParamSpec("P")
T = TypeVar("T")


class _Default(str):
    """A default that equals its string, but can be told from the same string when given."""


PD_DIAG: str = _Default("pdDiag")


def given_covariance(covariance: str) -> str | None:
    return None if isinstance(covariance, _Default) else covariance


def _is_frame(value: object) -> bool:
    return hasattr(type(value), "columns") or isinstance(value, dict)


def takes_lmer_calls(function: Callable[..., T]) -> Callable[..., T]:
    """Let a mixed model's formula be named ``formula``, and its frame stand in second place."""

    @wraps(function)
    def translated(*args: Any, **kwargs: Any) -> T:
        if "formula" in kwargs:
            if args or "fixed" in kwargs:
                raise ArgumentTypeError(f"{function.__name__}() got the formula twice. Give one.")
            kwargs["fixed"] = kwargs.pop("formula")
        if len(args) == 2 and _is_frame(args[1]) and "data" not in kwargs:
            return function(args[0], data=args[1], **kwargs)
        return function(*args, **kwargs)

    return translated


def explains_calls(function: Callable[P, T]) -> Callable[P, T]:
    """Turn Python's complaints about a call into errors that say what was probably meant."""
    name = function.__name__
    parameters = signature(function).parameters
    positional = [name for name, p in parameters.items() if p.kind is p.POSITIONAL_OR_KEYWORD]

    @wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        refuse_unknown(name, kwargs, parameters)
        given = dict(zip(positional, args, strict=False)) | kwargs
        for slot in ("fixed", "formula", "random", "group"):
            if _is_frame(given.get(slot)):
                raise ArgumentTypeError(
                    f"{name}() got a data frame where `{slot}` belongs. Pass it by name, as in "
                    f"{name}('y ~ x ...', data=df)."
                )
        if len(args) > len(positional):
            raise ArgumentTypeError(
                f"{name}() takes only {', '.join(positional)} by position; name the rest."
            )
        if "data" not in given:
            raise ArgumentTypeError(f"{name}() needs the frame that holds the variables: data=df.")
        if positional[0] not in given:
            raise ArgumentTypeError(f"{name}() needs a formula, such as 'y ~ x', in first place.")
        return function(*args, **kwargs)

    FRONT_ENDS[name] = checked
    return checked


def _unknown_key(entry: Estimator, key: str) -> ArgumentError:
    known = control_names(entry.control)
    others = {
        other.method: control_names(other.control)
        for other in ESTIMATORS.values()
        if other.family is entry.family and other.control is not entry.control
    }
    if ours := control_key(key, known):
        hint = f" Did you mean {ours!r}?"
    elif owners := [
        method for method, names in others.items() if key in names or control_key(key, names)
    ]:
        ours = key if key in others[owners[0]] else control_key(key, others[owners[0]])
        hint = f" As {ours!r} it belongs to method={owners[0]!r}; give that, or leave the key out."
    else:
        # A quadrature key would have chosen its estimator, had it been spelt right.
        hint = remedy(key) or suggest(
            key, [*known, *(name for names in others.values() for name in names)]
        )
    return ArgumentError(
        f"`control` has no key {key!r} for method {entry.method!r}.{hint} Its keys are "
        f"{listed(known, 20)}."
    )


def make_control(entry: Estimator, given: Any) -> Any:
    """Turn None, a dict or a control object into the control of an estimator."""
    if isinstance(given, entry.control):
        return given
    if given is not None and not isinstance(given, Mapping):
        message = (
            f"`control` for method {entry.method!r} must be a dict or a {entry.control.__name__}, "
            f"not {type(given).__name__}."
        )
        if owners := [
            other.method for other in ESTIMATORS.values() if isinstance(given, other.control)
        ]:
            message += f" That is for method={owners[0]!r}."
        raise ArgumentTypeError(message)
    for key in given or ():
        if key not in control_names(entry.control):
            raise _unknown_key(entry, str(key))
    return entry.control(**(given or {}))


def make_settings(
    estimator: str,
    control: Control | None,
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
    **laws: Any,
) -> Settings:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ArgumentError(
            f"`n_jobs` must be a count of workers, or -1 for all cores, not {n_jobs!r}."
        )
    check_option("progress", progress, (True, False, None))
    entry = ESTIMATORS[estimator]
    control = make_control(entry, control)
    seed = check_count("seed", seed, 0)
    n_jobs = None if n_jobs is None else int(n_jobs)
    return Settings(
        estimator,
        control,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
        closed_form=entry.closed_form,
        **laws,
    )


def _start_values(start: StartValues | None, design: Design) -> Mapping[str, Any] | None:
    """Return an earlier fit as the dict that `start` also takes."""
    if not isinstance(start, Results):
        return start
    same = design.scale is not None and list(start.scale_params.index) == design.scale.names
    values = {
        "beta": start.optimization.get("mean_params", start.params),
        "scale": start.scale_params if same else start.scale,
    }
    return values | ({"cov_re": start.cov_re} if isinstance(start, MixedResults) else {})


def finish(
    design: Design,
    settings: Settings,
    tau: float | tuple[float, ...],
    start: StartValues | None,
    fit: bool,
    call: Call,
) -> Any:
    """Make the model, and fit it if asked."""
    entry = ESTIMATORS[settings.estimator]
    if design.fixed.smooths and not entry.smooths:
        raise ArgumentError(
            f"Method {entry.method!r} of {entry.family.front_end}() has no penalised terms, so "
            f"it cannot fit {design.fixed.smooths[0].variable.label}. Use a spline of fixed size, "
            "such as ns(x, df=4), or lqm() or lqmm() with the default or joint method."
        )
    if design.response.bounding_calls and not entry.intervals:
        raise ArgumentError(
            f"Method {entry.method!r} of {entry.family.front_end}() cannot take bounds that differ "
            f"from row to row, as {design.response.label} has. Use lqmm() with a random term such "
            'as (1 | centre) and method="joint", or for independent rows centile_chart().'
        )
    with serial_blas:  # Once here, since each fresh entry asks every library for its threads.
        record = make_model(design, settings, tau, _start_values(start, design), call)
        warn_of_model(record)
        model = Model(record, present)
        return model.fit() if fit else model
