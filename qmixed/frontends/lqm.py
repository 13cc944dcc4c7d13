"""Quantile regression for independent rows, and for counts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, Unpack, overload

import numpy as np

from qmixed.design.building.build import build_design
from qmixed.design.building.request import Request
from qmixed.design.data.kinds import Frame, Subset, Vector, Weights
from qmixed.design.syntax.formula import split_formula
from qmixed.estimators.registry import PLAIN, methods_of
from qmixed.exceptions import ArgumentError, DataError, check_option, listed
from qmixed.fitted.call import Call
from qmixed.frontends.arguments import explains_calls, finish, make_settings
from qmixed.frontends.options import Control, CountsOptions, LqmOptions, StartValues
from qmixed.results.base import Results
from qmixed.results.collection import ResultsCollection
from qmixed.results.model import Model
from qmixed.taus import Taus, read_taus


@overload
def lqm(
    formula: str,
    data: Frame,
    *,
    tau: float = ...,
    fit: Literal[True] = ...,
    **options: Unpack[LqmOptions],
) -> Results: ...
@overload
def lqm(
    formula: str,
    data: Frame,
    *,
    tau: Taus,
    fit: Literal[True] = ...,
    **options: Unpack[LqmOptions],
) -> ResultsCollection[Results]: ...
@overload
def lqm(
    formula: str,
    data: Frame,
    *,
    tau: float = ...,
    fit: Literal[False],
    **options: Unpack[LqmOptions],
) -> Model[Results]: ...
@overload
def lqm(
    formula: str,
    data: Frame,
    *,
    tau: Taus,
    fit: Literal[False],
    **options: Unpack[LqmOptions],
) -> Model[ResultsCollection[Results]]: ...
@overload
def lqm(
    formula: str,
    data: Frame,
    *,
    tau: float | Taus = ...,
    fit: bool,
    **options: Unpack[LqmOptions],
) -> Any: ...
@explains_calls
def lqm(
    formula: str,
    data: Frame,
    *,
    tau: float | Taus = 0.5,
    weights: Weights | None = None,
    weights_kind: str = "auto",
    subset: Subset | None = None,
    missing: str = "drop",
    contrasts: Mapping[str, Any] | None = None,
    group: Vector | None = None,
    censor_below: Vector | None = None,
    censor_above: Vector | None = None,
    method: str = "lp",
    start: StartValues | None = None,
    control: Control | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    fit: bool = True,
) -> Any:
    """Fit a linear quantile regression.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x"``.
    data, tau, weights_kind, subset, missing, contrasts, seed, n_jobs, progress, fit
        As in `lqmm`.
    weights : str or array_like, optional
        A weight for each row.
    group : str or array_like, optional
        Clusters of dependent rows. The estimates stay the same, the default standard errors become
        a cluster sandwich in place of "nid", and the bootstrap resamples clusters.
    censor_below, censor_above : float, str or array_like, optional
        Detection limits, as in `lqmm`, but every row needs its limit, the measured ones too. The
        fit is then Powell's (1986), which assumes no law and uses the rows whose quantile lies
        inside the limits.
    method : {"lp", "gs"}
        The exact linear program, or the gradient search of Geraci (2014), which takes no limits.
    start, control : optional
        ``{"beta": ...}`` and a `SearchControl` or dict, for the gradient search.

    Returns
    -------
    Results, ResultsCollection or Model

    Examples
    --------
    >>> from qmixed import datasets, lqm
    >>> lqm("foodexp ~ income", datasets.load_engel()).params.round(4).to_dict()
    {'Intercept': 81.4822, 'income': 0.5602}
    """
    call = Call.of("lqm", locals())
    taus = read_taus(tau)
    check_option("method", method, methods_of(PLAIN))
    limits = {"censor_below": censor_below, "censor_above": censor_above}
    if any(limit is not None for limit in limits.values()):
        if method == "gs":
            raise ArgumentError("Method 'gs' takes no detection limits. Leave `method` out.")
        method = "powell"
    settings = make_settings(methods_of(PLAIN)[method], control, seed, n_jobs, progress)
    request = Request(
        formula,
        data,
        "formula",
        mixed=False,
        limits=limits,
        group=group,
        weights=weights,
        subset=subset,
        missing=missing,
        contrasts=contrasts,
        weights_kind=weights_kind,
        constants=call.constants,
    )
    return finish(build_design(request), settings, taus, start, fit, call)


@overload
def lqm_counts(
    formula: str,
    data: Frame,
    *,
    tau: float = ...,
    fit: Literal[True] = ...,
    **options: Unpack[CountsOptions],
) -> Results: ...
@overload
def lqm_counts(
    formula: str,
    data: Frame,
    *,
    tau: Taus,
    fit: Literal[True] = ...,
    **options: Unpack[CountsOptions],
) -> ResultsCollection[Results]: ...
@overload
def lqm_counts(
    formula: str,
    data: Frame,
    *,
    tau: float = ...,
    fit: Literal[False],
    **options: Unpack[CountsOptions],
) -> Model[Results]: ...
@overload
def lqm_counts(
    formula: str,
    data: Frame,
    *,
    tau: Taus,
    fit: Literal[False],
    **options: Unpack[CountsOptions],
) -> Model[ResultsCollection[Results]]: ...
@overload
def lqm_counts(
    formula: str,
    data: Frame,
    *,
    tau: float | Taus = ...,
    fit: bool,
    **options: Unpack[CountsOptions],
) -> Any: ...
@explains_calls
def lqm_counts(
    formula: str,
    data: Frame,
    *,
    tau: float | Taus = 0.5,
    offset: Vector | None = None,
    M: int = 50,
    zeta: float = 1e-5,
    seed: int = 0,
    group: Vector | None = None,
    weights: Weights | None = None,
    weights_kind: str = "auto",
    subset: Subset | None = None,
    missing: str = "drop",
    contrasts: Mapping[str, Any] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    fit: bool = True,
) -> Any:
    """Fit quantiles of counts by jittering (Machado and Santos Silva, 2005).

    With uniform noise added, the count's τ-quantile is τ + exp(x'β + offset). ``predict`` returns
    the quantile of the count itself, a whole number.

    Parameters
    ----------
    formula : str
        Such as ``"seizures ~ treatment"``. The response must be whole and not negative. With
        random terms, as in ``(1 | patient)``, each jittered fit is a mixed model, and the quantile
        is that of a cluster whose effects are zero.
    data, tau, weights, weights_kind, subset, missing, contrasts, n_jobs, progress, fit
        As in `lqm`.
    offset : str or array_like, optional
        Added on the log scale: a column, an expression such as ``"log(weeks)"``, or values. New
        data must hold its columns; for values, a column named ``offset``.
    M : int
        The number of jittered fits to average.
    zeta : float
        The least value whose logarithm is taken, where a jittered count is below τ.
    seed : int
        The seed of the noise.
    group : str or array_like, optional
        Clusters of dependent rows, as in `lqm`: the quantiles stay the population's, and the errors
        and the bootstrap allow for the clusters.

    Returns
    -------
    Results, ResultsCollection or Model

    Examples
    --------
    >>> from qmixed import datasets, lqm_counts
    >>> fit = lqm_counts("y ~ lbase + trt", datasets.load_epil())
    >>> fit.predict({"lbase": [0, 0], "trt": ["placebo", "progabide"]}).tolist()
    [6.0, 4.0]
    """
    call = Call.of("lqm_counts", locals())
    taus = read_taus(tau)
    mixed = isinstance(formula, str) and bool(split_formula("formula", formula).bars)
    key = "counts-mixed" if mixed else "counts"
    settings = make_settings(key, {"M": M, "zeta": zeta}, seed, n_jobs, progress)
    request = Request(
        formula,
        data,
        "formula",
        mixed=mixed,
        group=group,
        offset=offset,
        weights=weights,
        subset=subset,
        missing=missing,
        contrasts=contrasts,
        weights_kind=weights_kind,
        constants=call.constants,
    )
    design = build_design(request)
    if (bad := design.y[(design.y < 0) | (design.y != np.round(design.y))]).size:
        raise DataError(
            f"The response {design.response.label!r} must be counts, but has negative or "
            f"fractional values: {listed(np.unique(bad))}. For rates give the count and an "
            "`offset`; for measurements use lqm()."
        )
    return finish(design, settings, taus, None, fit, call)
