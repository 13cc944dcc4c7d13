"""The controls of each estimator."""

from __future__ import annotations

from dataclasses import dataclass, fields
from numbers import Real

import numpy as np

from qmixed.exceptions import ArgumentError, check_option


def check_count(name: str, value: float, least: int = 1) -> int:
    """Return a whole number, or refuse the argument."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and least <= value < np.inf and value % 1 == 0):
        raise ArgumentError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    return int(value)


@dataclass(frozen=True)
class AnyControl:
    """Checks each field by its declared type: counts, positive numbers and switches."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            kind = str(field.type)
            if value is None and kind.endswith("None"):
                continue
            if kind.startswith("int"):
                least = 0 if field.name in ("restarts", "growth") else 1
                object.__setattr__(self, field.name, check_count(field.name, value, least))
            elif kind.startswith("float"):
                zero_ok = field.name == "cut" and value == 0
                if not isinstance(value, Real) or not (0 < float(value) < np.inf or zero_ok):
                    raise ArgumentError(f"`{field.name}` must be a positive number, not {value!r}.")
                object.__setattr__(self, field.name, float(value))
            elif kind == "bool":
                if not isinstance(value, bool | np.bool_):
                    raise ArgumentError(f"`{field.name}` must be True or False, not {value!r}.")
                object.__setattr__(self, field.name, bool(value))


def _check_step_factors(beta: float, gamma: float) -> None:
    if beta >= 1 or gamma < 1:
        raise ArgumentError(
            "`beta` shrinks the step and must be below 1, and `gamma` widens it and must be at "
            f"least 1; they are {beta} and {gamma}."
        )


@dataclass(frozen=True)
class LikelihoodControl(AnyControl):
    """Controls of the ``"exact"``, ``"ep"``, ``"joint"`` and ``"ml"`` estimators.

    Parameters
    ----------
    max_iter : int
        The most quasi-Newton iterations.
    tol : float
        The search stops when it expects to gain less than half of this in log-likelihood.
    verbose : bool
        Print the progress of each iteration.

    Examples
    --------
    >>> from qmixed import LikelihoodControl
    >>> LikelihoodControl(max_iter=1000).tol
    1e-10
    """

    max_iter: int = 500
    tol: float = 1e-10
    verbose: bool = False


@dataclass(frozen=True)
class QuadratureControl(AnyControl):
    """Controls of the ``"gs"`` and ``"df"`` estimators, named as in R's ``lqmmControl``.

    Parameters
    ----------
    method : {"gs", "df"}, optional
        Gradient search or Nelder–Mead.
    LP_tol_ll, LP_tol_theta : float
        Tolerances of the gradient search, on the log-likelihood and on the parameters.
    check_theta : bool
        Whether the gradient search must meet ``LP_tol_theta`` too.
    LP_step : float, optional
        The first step; by default the response's standard deviation.
    beta, gamma : float
        The factors that shrink a failed step and widen a good one.
    reset_step : bool
        Whether a good step restores ``LP_step``.
    LP_max_iter, UP_max_iter : int
        The most iterations of the lower loop (β and θ) and of the upper loop (σ). For Nelder–Mead
        the first counts evaluations.
    UP_tol : float
        Tolerance on σ.
    startQR : bool
        Start from a rough quantile regression, not least squares; for several quantiles, from
        that of the median.
    verbose : bool
        Print the log-likelihood as the loops proceed.
    restarts : int, optional
        Further starts of Nelder–Mead, drawn by ``seed``, of which the best is kept. R makes none.

    Examples
    --------
    >>> from qmixed import QuadratureControl
    >>> QuadratureControl(method="df", LP_max_iter=1000).UP_max_iter
    20
    """

    method: str | None = None
    LP_tol_ll: float = 1e-5
    LP_tol_theta: float = 1e-5
    check_theta: bool = False
    LP_step: float | None = None
    beta: float = 0.5
    gamma: float = 1.0
    reset_step: bool = False
    LP_max_iter: int = 500
    UP_tol: float = 1e-4
    UP_max_iter: int = 20
    startQR: bool = False
    verbose: bool = False
    restarts: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_option("control['method']", self.method, ("gs", "df", None))
        _check_step_factors(self.beta, self.gamma)


@dataclass(frozen=True)
class SAEMControl(AnyControl):
    """Controls of the ``"saem"`` estimator.

    Parameters
    ----------
    draws : int
        Draws from each cluster's posterior in an iteration (qrLMM's ``M``).
    max_iter : int
        The most iterations (qrLMM's ``MaxIter``).
    cut : float
        The share of ``max_iter`` that runs without memory (qrLMM's ``cp``).
    sampler : {"gibbs", "metropolis"}
        The Gibbs sampler of the paper's appendix, or its Metropolis–Hastings sampler.
    stopping : {"either", "relative", "standard_error"}
        Which of the paper's two rules ends the run, once met three times in a row.
    tol_relative, tol_standard_error : float
        The largest change of a parameter, against its size and against its standard error.
    verbose : bool
        Print the progress of each iteration.

    Examples
    --------
    >>> from qmixed import SAEMControl
    >>> SAEMControl(draws=10, max_iter=300, cut=0.25).sampler
    'gibbs'
    """

    draws: int = 20
    max_iter: int = 3000
    cut: float = 0.1
    sampler: str = "gibbs"
    stopping: str = "either"
    tol_relative: float = 1e-4
    tol_standard_error: float = 2e-4
    verbose: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_option("control['sampler']", self.sampler, ("gibbs", "metropolis"))
        check_option("control['stopping']", self.stopping, ("either", "relative", "standard_error"))
        if self.cut > 1:
            raise ArgumentError(f"`cut` is a share of the iterations, from 0 to 1, not {self.cut}.")


@dataclass(frozen=True)
class MCEMControl(AnyControl):
    """Controls of the ``"mcem"`` estimators of `lqmm` and `nlmm`.

    Parameters
    ----------
    draws : int
        Draws from each cluster's posterior in the first iteration.
    growth : int
        Draws added in each iteration; 0 keeps the Monte Carlo size fixed.
    max_draws : int
        The size at which growth ends.
    max_iter : int
        The most iterations.
    tol : float
        The run stops when the mean log-likelihood of ten iterations exceeds that of the ten
        before by less than this.
    verbose : bool
        Print the progress of each iteration.

    Examples
    --------
    >>> from qmixed import MCEMControl
    >>> MCEMControl(draws=100, growth=0).max_iter
    500
    """

    draws: int = 20
    growth: int = 2
    max_draws: int = 100
    max_iter: int = 500
    tol: float = 0.01
    verbose: bool = False

    def size(self, iteration: int) -> int:
        """Return the Monte Carlo size of an iteration, counted from 0."""
        return max(self.draws, min(self.draws + self.growth * iteration, self.max_draws))


@dataclass(frozen=True)
class SearchControl(AnyControl):
    """Controls of ``lqm(method="gs")``, named as in R's ``lqmControl``.

    Parameters
    ----------
    loop_tol_ll, loop_tol_theta : float
        Tolerances on the mean loss (in standard deviations of the response) and on the steps.
    check_theta : bool
        Whether ``loop_tol_theta`` must be met too.
    loop_step : float, optional
        The first step; by default the response's standard deviation.
    beta, gamma : float
        The factors that shrink a failed step and widen a good one.
    reset_step : bool
        Whether a good step restores ``loop_step``.
    loop_max_iter : int
        The most iterations.
    verbose : bool
        Print the loss as the search proceeds.
    smooth : bool
        Round the loss's corner with a parabola, so that the search can follow a ridge.
    omicron : float
        The width of that parabola, in units of the response.

    Examples
    --------
    >>> from qmixed import SearchControl
    >>> SearchControl(loop_max_iter=5000).gamma
    1.25
    """

    loop_tol_ll: float = 1e-9
    loop_tol_theta: float = 1e-3
    check_theta: bool = False
    loop_step: float | None = None
    beta: float = 0.5
    gamma: float = 1.25
    reset_step: bool = False
    loop_max_iter: int = 1000
    verbose: bool = False
    smooth: bool = False
    omicron: float = 1e-3

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_step_factors(self.beta, self.gamma)


@dataclass(frozen=True)
class NoControl(AnyControl):
    """For estimators that have nothing to tune."""

    verbose: bool = False


@dataclass(frozen=True)
class JitterControl(AnyControl):
    M: int = 50
    zeta: float = 1e-5


def control_names(kind: type) -> list[str]:
    return [field.name for field in fields(kind)]
