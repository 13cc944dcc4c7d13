"""Linear quantile mixed models."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, Unpack, overload

import numpy as np

from qmixed.codes import by_level, is_nested
from qmixed.design.building.build import build_design
from qmixed.design.building.request import Request
from qmixed.design.data.kinds import Frame, Subset, Vector, Weights
from qmixed.design.matrices.derived import with_fixed_scale
from qmixed.design.matrices.design import Design
from qmixed.design.syntax.formula import split_absorbed
from qmixed.estimators.controls import (
    LikelihoodControl,
    QuadratureControl,
    check_count,
    control_names,
)
from qmixed.estimators.errors.record import order_in_time
from qmixed.estimators.quadrature.rules import make_grid
from qmixed.estimators.registry import ESTIMATORS, MIXED, methods_of
from qmixed.exceptions import ArgumentError, DataError, ModelWarning, check_option, warn
from qmixed.fitted.call import Call
from qmixed.frontends.arguments import (
    PD_DIAG,
    explains_calls,
    finish,
    given_covariance,
    make_settings,
    takes_lmer_calls,
)
from qmixed.frontends.options import Control, LqmmOptions, StartValues
from qmixed.results.collection import ResultsCollection
from qmixed.results.mixed import MixedResults
from qmixed.results.model import Model
from qmixed.taus import Taus, read_taus

METHODS = ("auto", *methods_of(MIXED))
TYPES = ("normal", "robust", "skewed", "fixed")
SWITCHED = (
    "The control asks for gradient search, but as in R, pdCompSymm is fitted by Nelder-Mead. To "
    "insist on the gradient search, give method='gs'."
)
# With a smaller share of people wholly censored, a wrong law for their levels moves little.
WHOLE_PEOPLE = 0.05
_QUADRATURE_KEYS = set(control_names(QuadratureControl)) - set(control_names(LikelihoodControl))


def _choose_method(
    method: str, design: Design, robust: bool, names_grid: bool, control: Control | None
) -> str:
    keys = vars(control) if isinstance(control, QuadratureControl) else control
    keys = keys if isinstance(keys, Mapping) else {}
    asked = keys.get("method")
    check_option("control['method']", asked, ("gs", "df", None))
    if method == "auto" and (names_grid or _QUADRATURE_KEYS & keys.keys()):
        symmetric = any(name == "pdCompSymm" for name, _ in design.random[0].pattern.blocks)
        if symmetric and asked == "gs":
            warn(SWITCHED, ModelWarning)
        return "df" if symmetric else asked or "gs"
    if method == "auto":
        return "exact" if sum(len(part.Z) for part in design.random) == 1 and not robust else "ep"
    if asked not in (None, method):
        raise ArgumentError(
            f"`method` is {method!r} but control['method'] is {asked!r}. Give one of them."
        )
    if names_grid and not ESTIMATORS[method].grid:
        raise ArgumentError(
            f"`nK` and `rule` belong to quadrature, which method {method!r} does not use. Leave "
            "them out, or use method='gs' or 'df'."
        )
    return method


def _needs_skewed_intercept(design: Design) -> bool:
    """Tell whether whole people are censored, so that only the intercept's law places them."""
    side = design.rows.censored
    codes = design.rows.codes
    if side is None or "Intercept" not in design.random[-1].names[:1]:
        return False
    if not all(map(is_nested, codes[1:], codes)):
        return False
    sizes = np.bincount(codes[-1])
    is_whole = np.abs(np.bincount(codes[-1], side)) == sizes
    copies = np.ones(len(sizes)) if design.copies is None else by_level(codes[-1], design.copies)
    # With one row a person, the intercept's law cannot be told from the errors'.
    return bool(copies @ (is_whole & (sizes > 1)) >= max(WHOLE_PEOPLE * copies.sum(), 3))


def _check_joint_options(method: str, named: list[str]) -> None:
    """Refuse `time` and limits where the estimator lacks them."""
    for name in named:
        entry = ESTIMATORS[method]
        if not (entry.time if name == "time" else entry.limits):
            raise ArgumentError(
                f"Method {method!r} does not take `{name}`. Leave `method` out, or use "
                f'lqmm(..., {name}=..., method="joint").'
            )


def _has_fixed_levels(formula: str, law: str) -> bool:
    has_bar = isinstance(formula, str) and bool(split_absorbed(formula.partition("~")[2])[1])
    if has_bar and law not in ("normal", "fixed"):
        raise ArgumentError(f"Factors after a bar are fixed, so leave out type={law!r}.")
    return has_bar or law == "fixed"


def _check_fixed_levels(method: str, design: Design, taus: float | tuple[float, ...]) -> None:
    if method != "joint":
        raise ArgumentError(f'Method {method!r} does not take type="fixed". Leave `method` out.')
    if design.rows.censored is not None:
        raise ArgumentError(
            'type="fixed" cannot take limits or bounds: a unit whose rows all lie beyond one has '
            'no finite level. Use type="normal", with each unit\'s mean of the covariates as terms.'
        )
    grouping = design.groupings[0]
    is_pair = np.bincount(grouping.codes) == 2
    weights = None if design.copies is None else by_level(grouping.codes, design.copies)
    if np.average(is_pair, weights=weights) > 0.5 and np.any(np.not_equal(taus, 0.5)):
        raise DataError(
            f"Most {grouping.name} have two rows. One difference cannot tell which of the two had "
            'the wider spread, so with type="fixed" the outer quantiles are not identified. Use '
            "tau=0.5, or keep the units with three rows or more with `subset`."
        )


def _check_method(method: str, design: Design, law: str) -> None:
    robust = law == "robust"
    if law == "skewed" and [part.names for part in design.random] != [["Intercept"]]:
        raise ArgumentError("type='skewed' is for one random intercept. Use type='normal'.")
    entry = ESTIMATORS[method]
    part = design.random[0]
    refusal = ""
    if not all(len(part.Z) for part in design.random):
        raise ArgumentError("The model has no random effects. Keep the intercept, or use lqm().")
    if len(design.random) > entry.most_factors:
        refusal = "takes one grouping factor only"
    elif len(part.Z) > entry.most_effects:
        refusal = f"takes one random effect, and the model has {len(part.Z)}"
    elif not entry.slopes and part.names != ["Intercept"]:
        refusal = "takes a random intercept only"
    elif law not in entry.effect_laws:
        laws = [law for law in entry.effect_laws if law in TYPES]
        refusal = f"takes {' or '.join(laws)} random effects only"
    elif design.scale is not None and not entry.scale_model:
        refusal = "does not take `scale_formula`"
    if refusal:
        if design.row_sources or design.rows.censored is not None:  # No other method takes these.
            raise ArgumentError(f"Method {method!r} {refusal}. Use type='normal'.")
        better = "exact" if law == "skewed" else "ep"
        hint = ", without `nK`, `rule` or quadrature controls" if entry.grid else ""
        raise ArgumentError(f"Method {method!r} {refusal}. Use method={better!r}{hint}.")
    if robust and len(design.random) > 1:
        raise ArgumentError("type='robust' takes one grouping factor only. Use type='normal'.")
    if robust and part.pattern.correlated:
        raise ArgumentError(
            "type='robust' means independent Laplace effects, so `covariance` must be 'pdDiag' or "
            "'pdIdent' ('||' in a formula). For correlated ones at the median use nlmm(model='LL')."
        )


@overload
def lqmm(
    fixed: str,
    random: str | None = ...,
    group: Vector | None = ...,
    *,
    data: Frame,
    tau: float = ...,
    fit: Literal[True] = ...,
    **options: Unpack[LqmmOptions],
) -> MixedResults: ...
@overload
def lqmm(
    fixed: str,
    random: str | None = ...,
    group: Vector | None = ...,
    *,
    data: Frame,
    tau: Taus,
    fit: Literal[True] = ...,
    **options: Unpack[LqmmOptions],
) -> ResultsCollection[MixedResults]: ...
@overload
def lqmm(
    fixed: str,
    random: str | None = ...,
    group: Vector | None = ...,
    *,
    data: Frame,
    tau: float = ...,
    fit: Literal[False],
    **options: Unpack[LqmmOptions],
) -> Model[MixedResults]: ...
@overload
def lqmm(
    fixed: str,
    random: str | None = ...,
    group: Vector | None = ...,
    *,
    data: Frame,
    tau: Taus,
    fit: Literal[False],
    **options: Unpack[LqmmOptions],
) -> Model[ResultsCollection[MixedResults]]: ...
@overload
def lqmm(
    fixed: str,
    random: str | None = ...,
    group: Vector | None = ...,
    *,
    data: Frame,
    tau: float | Taus = ...,
    fit: bool,
    **options: Unpack[LqmmOptions],
) -> Any: ...
@overload
def lqmm(
    formula: str, data: Frame, *, tau: float = ..., **options: Unpack[LqmmOptions]
) -> MixedResults: ...
@overload
def lqmm(
    formula: str, data: Frame, *, tau: Taus, **options: Unpack[LqmmOptions]
) -> ResultsCollection[MixedResults]: ...
@overload
def lqmm(
    formula: str, data: Frame, *, tau: float | Taus = ..., fit: bool, **options: Unpack[LqmmOptions]
) -> Any: ...
@takes_lmer_calls
@explains_calls
def lqmm(
    fixed: str,
    random: str | None = None,
    group: Vector | None = None,
    *,
    data: Frame,
    tau: float | Taus = 0.5,
    covariance: str = PD_DIAG,
    method: str = "auto",
    type: str = "normal",
    nK: int | None = None,
    rule: int | None = None,
    scale_formula: str | None = None,
    weights: Weights | None = None,
    weights_kind: str = "auto",
    subset: Subset | None = None,
    missing: str = "drop",
    contrasts: Mapping[str, Any] | None = None,
    time: Vector | None = None,
    censor_below: Vector | None = None,
    censor_above: Vector | None = None,
    start: StartValues | None = None,
    control: Control | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    fit: bool = True,
) -> Any:
    """Fit a linear quantile mixed model.

    The τ-quantile of the response, given a cluster's random effects u, is x'β + z'u. The errors
    have an asymmetric Laplace working likelihood, and u is integrated out.

    Parameters
    ----------
    fixed : str
        The formula, such as ``"y ~ x"``, or with random terms ``"y ~ x + (x | school/pupil)"``.
        The left side may give bounds, as ``Surv(days, died)``, ``censored(text)`` and
        ``rounded(score, 1)`` do. It may also be named ``formula``. A formula is code and must be
        trusted.
    random : str, optional
        The random effects, such as ``"~ x"`` or ``"~ x | g"``; an intercept by default.
    group : str or array_like, optional
        The clusters.
    data : DataFrame, Polars frame, Arrow table or dict
        The variables, which may also stand second: ``lqmm(formula, df)``. They are never changed.
    tau : float or list of float
        The quantile level or levels.
    covariance : {"pdDiag", "pdIdent", "pdCompSymm", "pdSymm"}
        The structure of the random effects' covariance. Unless it is given, ``|`` in a formula
        means "pdSymm" and ``||`` means "pdDiag".
    method : {"auto", "exact", "ep", "joint", "gs", "df", "saem", "mcem"}
        The estimator. "auto" is "joint" with ``time``, a limit or a bounded response, the published
        quadrature when it names ``nK``, ``rule`` or a quadrature control, and otherwise the
        maximum of the published model's true likelihood. "joint"
        fits one error law for all quantiles, and then a quantile regression for each. Use it for
        outer quantiles, small clusters or skewed errors, where that maximum is not the quantile,
        and for forecasts.
    type : {"normal", "robust", "skewed", "fixed"}
        Normal, or independent Laplace, random effects; or one asymmetric Laplace intercept with
        mean zero, whose skewness is estimated (Geraci and Bottai, 2007). "fixed" gives each cluster
        a level of its own, however it relates to the covariates, so effects are those within a
        cluster. ``"y ~ x | id + year"`` means the same, with ``year`` as a factor that reports
        leave out.
    nK : int, optional
        Quadrature nodes for each random effect; 7 by default.
    rule : {1, 2, 3, 4}, optional
        The product grid (the default), a sparse Gauss grid, a sparse nested grid, or the smaller
        of the first two.
    scale_formula : str, optional
        Terms for the logarithm of the scale, such as ``"~ x"``. By default there is one
        scale; with ``method="joint"`` it depends on the fixed terms, and ``"~ 1"`` makes it one.
    weights : str, array_like or dict, optional
        A weight for each cluster, given by row, by label, or in the order of the sorted labels.
    weights_kind : {"auto", "frequency", "sampling"}
        Whether a weight counts copies, or says how many people a sampled one stands for. Frequency
        weights shrink the standard errors; the unit of sampling weights changes nothing. "auto"
        takes whole numbers as frequencies, and warns.
    subset : str or array_like, optional
        The rows to use: a condition, a mask or row positions.
    missing : {"drop", "raise"}
        What to do with rows that lack a value in a column used. Dropped rows are reported.
    contrasts : dict, optional
        A coding for each named categorical: "sum", "helmert", "poly", a formulaic or patsy
        contrast object, or a matrix.
    time : str or array_like, optional
        When each row was measured: numbers in any unit, dates or time spans. A cluster's errors are
        then a serial process plus noise, and forecasts follow its last rows. It needs the joint
        estimator, which "auto" chooses. With nested factors the series are those of the lowest.
    censor_below, censor_above : float, str or array_like, optional
        Detection limits, in the units of the response's column: one number, or a column in which
        a missing limit is no limit. A value at or beyond one is known only to lie beyond it,
        whatever was typed. They need the joint estimator too.
    start : dict or results, optional
        Any of "beta", "cov_re" and "scale" (for quadrature also "theta_z"), or an earlier fit.
    control : dict or control object, optional
        See `LikelihoodControl`, `QuadratureControl`, `SAEMControl` and `MCEMControl`.
    seed : int
        The seed of the stochastic estimators and of default bootstrap errors.
    n_jobs : int, optional
        Workers for several quantiles and the bootstrap, or threads for one large fit. By default
        large fits use all cores. The numbers never depend on it.
    progress : bool, optional
        Whether to show progress; by default only runs longer than two seconds do.
    fit : bool
        With False, return the `Model` without fitting it.

    Returns
    -------
    MixedResults, ResultsCollection or Model
        A collection when ``tau`` is a list.

    Examples
    --------
    >>> from qmixed import datasets, lqmm
    >>> fits = lqmm("distance ~ age", random="~ age", group="Subject", tau=[0.25, 0.75],
    ...             data=datasets.load_orthodont())
    >>> fits.params.round(2)
    tau        0.25   0.75
    Intercept  16.6  18.06
    age         0.6   0.61
    """
    call = Call.of("lqmm", locals())
    taus = read_taus(tau)
    check_option("method", method, METHODS)
    check_option("type", type, TYPES)
    check_option("rule", rule, (1, 2, 3, 4, None))
    fixed_levels = _has_fixed_levels(fixed, type)
    request = Request(
        fixed,
        data,
        fixed_levels=fixed_levels,
        random=random,
        group=group,
        covariance=given_covariance(covariance),
        scale_formula=scale_formula,
        weights=weights,
        subset=subset,
        missing=missing,
        contrasts=contrasts,
        weights_kind=weights_kind,
        constants=call.constants,
        by_row={"time": time},
        limits={"censor_below": censor_below, "censor_above": censor_above},
    )
    design = build_design(request)
    robust = type == "robust"
    only_joint = [
        name
        for name, value in (*request.by_row.items(), *request.limits.items())
        if value is not None
    ]
    if (only_joint or design.response.bounding_calls or fixed_levels) and method == "auto":
        method = "joint"
    _check_joint_options(method, only_joint)
    method = _choose_method(method, design, robust, nK is not None or rule is not None, control)
    if fixed_levels:
        _check_fixed_levels(method, design, taus)
        method, type = "joint-fixed", "fixed"
    _check_method(method, design, type)
    if ESTIMATORS[method].joint and scale_formula is None:
        design = with_fixed_scale(design)
    settings = make_settings(
        method,
        control,
        seed,
        n_jobs,
        progress,
        effects="fitted" if _needs_skewed_intercept(design) else type,
        correlation=None if time is None else order_in_time(design.rows),
        errors=ESTIMATORS[method].error_laws[0],
        nK=7 if nK is None else check_count("nK", nK, 2),
        rule=1 if rule is None else int(rule),
    )
    if ESTIMATORS[method].grid:
        make_grid(settings.nK, len(design.random[0].Z), settings.rule, robust)
    return finish(design, settings, taus, start, fit, call)
