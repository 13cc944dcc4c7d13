"""Mixed models with normal and Laplace laws."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, Unpack, overload

from qmixed.design.building.build import build_design
from qmixed.design.building.request import Request
from qmixed.design.data.kinds import Frame, Subset, Vector, Weights
from qmixed.design.matrices.checks import require_constant_within
from qmixed.design.matrices.design import Design
from qmixed.estimators.problem import Settings
from qmixed.estimators.registry import CONVOLUTION, ESTIMATORS, methods_of
from qmixed.exceptions import ArgumentError, DataError, ModelWarning, check_option, listed, warn
from qmixed.fitted.call import Call
from qmixed.frontends.arguments import (
    PD_DIAG,
    explains_calls,
    finish,
    given_covariance,
    make_settings,
    takes_lmer_calls,
)
from qmixed.frontends.options import Control, NlmmOptions, StartValues
from qmixed.results.mixed import MixedResults
from qmixed.results.model import Model

_LAWS = {"N": "normal", "L": "laplace"}


def _check_options(model: str, settings: Settings, request: Request) -> None:
    if settings.reml and model != "NN":
        raise ArgumentError("`reml` is for model 'NN' only.")
    if ESTIMATORS[settings.estimator].stochastic and model == "NN":
        raise ArgumentError(
            "Model 'NN' has a closed form and nothing to sample; leave out `method`."
        )
    if request.names("known_variance"):
        if settings.errors == "laplace":
            raise ArgumentError("`known_variance` needs normal errors: use model 'NN' or 'LN'.")
        if request.scale_formula is not None or settings.correlation is not None:
            raise ArgumentError(
                "`known_variance` fixes the errors' law, so leave out `scale_formula` and "
                "`correlation`."
            )
    if request.names("time") and settings.correlation is None:
        raise ArgumentError(
            "`time` orders the errors for `correlation`; give that too, or leave `time` out."
        )


def _check_design(design: Design, settings: Settings) -> None:
    if len(design.random) > 1:
        raise ArgumentError(
            "nlmm() takes one grouping factor only. For nested or crossed factors use "
            "lqmm(method='ep'), which at tau = 0.5 is model 'NL'."
        )
    part = design.random[0]
    if not len(part.Z) and settings.correlation is None:
        raise ArgumentError("The model has neither random effects nor `correlation`. Use lqm().")
    if design.by is not None:
        require_constant_within("covariance_by", design.by.codes, part.grouping)
        if design.by.n_levels * 2 > part.grouping.n_levels:
            raise DataError(
                f"`covariance_by` has {design.by.n_levels} levels for {part.grouping.n_levels} "
                "clusters. Each covariance matrix needs several clusters; use a coarser factor."
            )
    variances = design.rows.known_variance
    if variances is not None and (variances <= 0).any():
        bad = variances[variances <= 0]
        raise DataError(
            f"`known_variance` must be positive, but has {listed(bad)}. Correct or drop those rows."
        )
    if settings.correlation and part.grouping.n_levels == design.n_rows:
        raise DataError(
            "`correlation` needs clusters of several rows, and each has one. Leave it out."
        )
    if (
        settings.correlation == "exchangeable"
        and "Intercept" in part.names
        and design.scale is None
    ):
        warn(
            "A random intercept and exchangeable errors describe the same correlation, so the data "
            "can hardly tell them apart. Use random='~ 0', or leave out `correlation`.",
            ModelWarning,
        )


@overload
def nlmm(
    fixed: str,
    random: str | None = ...,
    group: Vector | None = ...,
    *,
    data: Frame,
    fit: Literal[True] = ...,
    **options: Unpack[NlmmOptions],
) -> MixedResults: ...
@overload
def nlmm(
    fixed: str,
    random: str | None = ...,
    group: Vector | None = ...,
    *,
    data: Frame,
    fit: Literal[False],
    **options: Unpack[NlmmOptions],
) -> Model[MixedResults]: ...
@overload
def nlmm(
    fixed: str,
    random: str | None = ...,
    group: Vector | None = ...,
    *,
    data: Frame,
    fit: bool,
    **options: Unpack[NlmmOptions],
) -> Any: ...
@overload
def nlmm(formula: str, data: Frame, **options: Unpack[NlmmOptions]) -> MixedResults: ...
@takes_lmer_calls
@explains_calls
def nlmm(
    fixed: str,
    random: str | None = None,
    group: Vector | None = None,
    *,
    data: Frame,
    model: str = "NL",
    covariance: str = PD_DIAG,
    covariance_by: Vector | None = None,
    scale_formula: str | None = None,
    known_variance: Vector | None = None,
    correlation: str | None = None,
    time: Vector | None = None,
    reml: bool = False,
    method: str = "auto",
    weights: Weights | None = None,
    weights_kind: str = "auto",
    subset: Subset | None = None,
    missing: str = "drop",
    contrasts: Mapping[str, Any] | None = None,
    start: StartValues | None = None,
    control: Control | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    fit: bool = True,
) -> Any:
    """Fit a mixed model whose effects and errors are each normal or Laplace (Geraci, 2017).

    Laplace effects are multivariate Laplace. Laplace errors are independent; with ``correlation``
    those of a cluster are jointly multivariate Laplace. ``scale`` is the errors' standard
    deviation in all four models.

    Parameters
    ----------
    fixed, random, group, data, covariance
        As in `lqmm`, with one grouping factor. ``random="~ 0"`` leaves only correlated errors.
    model : {"NN", "NL", "LN", "LL"}
        The law of the random effects, then of the errors.
    covariance_by : str, optional
        A cluster-level factor, each level of which has its own covariance matrix.
    scale_formula : str, optional
        Terms for the logarithm of the errors' standard deviation.
    known_variance : str or array_like, optional
        The rows' error variances, for meta-analysis. Without ``group``, each row is a study.
    correlation : {"ar1", "exchangeable"}, optional
        The correlation of a cluster's errors.
    time : str or array_like, optional
        When each row was measured; by default its place in the cluster. The "ar1" correlation is
        that of errors one step apart, and the summary states the step.
    reml : bool
        Restricted maximum likelihood, for "NN".
    method : {"auto", "ml", "mcem"}
        Deterministic maximum likelihood, or the paper's Monte Carlo EM.
    weights, weights_kind, subset, missing, contrasts, start, control, seed, n_jobs, progress, fit
        As in `lqmm`.

    Returns
    -------
    MixedResults or Model

    Examples
    --------
    >>> from qmixed import datasets, nlmm
    >>> sleep = datasets.load_sleepstudy()
    >>> fit = nlmm("Reaction ~ Days + (Days | Subject)", data=sleep, model="NN")
    >>> round(fit.llf, 2)
    -875.97
    """
    call = Call.of("nlmm", locals())
    check_option("model", model, ("NN", "NL", "LN", "LL"))
    check_option("method", method, ("auto", *methods_of(CONVOLUTION)))
    check_option("correlation", correlation, ("ar1", "exchangeable", None))
    check_option("reml", reml, (True, False))
    settings = make_settings(
        methods_of(CONVOLUTION).get(method, "nlmm-ml"),
        control,
        seed,
        n_jobs,
        progress,
        effects=_LAWS[model[0]],
        errors=_LAWS[model[1]],
        correlation=correlation,
        reml=bool(reml),
    )
    request = Request(
        fixed,
        data,
        random=random,
        group=group,
        covariance=given_covariance(covariance),
        covariance_by=covariance_by,
        scale_formula=scale_formula,
        by_row={"known_variance": known_variance, "time": time},
        weights=weights,
        subset=subset,
        missing=missing,
        contrasts=contrasts,
        weights_kind=weights_kind,
        constants=call.constants,
    )
    _check_options(model, settings, request)
    design = build_design(request)
    _check_design(design, settings)
    return finish(design, settings, 0.5, start, fit, call)
