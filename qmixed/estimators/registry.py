"""The table of estimators. A new one is a module and a line here, which says what it supports."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from qmixed.blas import serial_blas
from qmixed.estimators import controls
from qmixed.estimators.chart.scoring import Scoring
from qmixed.estimators.convolution.mcem import fit_convolution_mcem
from qmixed.estimators.independent import fit as rows
from qmixed.estimators.independent.counts import fit_counts, fit_mixed_counts
from qmixed.estimators.independent.powell import fit_powell
from qmixed.estimators.joint.fit import fit_joint
from qmixed.estimators.joint.true_value import joint_loglike
from qmixed.estimators.joint.within import fit_within
from qmixed.estimators.likelihood.maximum import maximise
from qmixed.estimators.likelihood.true_value import true_loglike
from qmixed.estimators.problem import Estimate, Parameters, Problem, Settings
from qmixed.estimators.quadrature.fit import fit_quadrature
from qmixed.estimators.quadrature.surface import rule_loglike
from qmixed.estimators.stochastic.mcem import fit_mcem
from qmixed.estimators.stochastic.saem.fit import fit_saem


@dataclass(frozen=True)
class Family:
    """What the estimators of one front end share."""

    front_end: str
    takes_tau: bool = True  # if not, it fits a whole law that is symmetric about the fit
    mixed_quantiles: bool = False  # fits the quantiles of a measurement, given random effects
    plain_quantiles: bool = False  # fits those of a measurement by the check loss alone
    counts: bool = False  # models log counts, and has no likelihood

    @property
    def measured_quantiles(self) -> bool:
        return self.mixed_quantiles or self.plain_quantiles


MIXED = Family("lqmm", mixed_quantiles=True)
PLAIN = Family("lqm", plain_quantiles=True)
COUNTS = Family("lqm_counts", counts=True)
CONVOLUTION = Family("nlmm", takes_tau=False)
CHART = Family("centile_chart")


@dataclass(frozen=True)
class Estimator:
    method: str  # as the user names it
    description: str
    fit: Callable[..., Any]  # a problem and its settings in, an estimate out
    control: type
    standard_errors: tuple[str, ...]  # the default first
    loglike: Callable[[Problem, Settings, Parameters], float] = true_loglike
    family: Family = MIXED
    # Which of the table in inference/standard_errors/dispatch.py gives all but the bootstrap's.
    analytic_errors: str = "likelihood"
    most_factors: float = 1  # grouping factors with random effects
    most_effects: float = np.inf
    slopes: bool = True  # random slopes
    effect_laws: tuple[str, ...] = ("normal", "robust")
    error_laws: tuple[str, ...] = ("asymmetric",)  # the default first
    scale_model: bool = False
    smooths: bool = False  # penalised s() terms
    closed_form: bool = True  # integrates one effect exactly, not by EP
    grid: bool = False  # takes nK and rule, and reports the rule's likelihood
    stochastic: bool = False
    empirical_information: bool = False  # its "information" is the scores' outer product
    joint: bool = False  # one law serves all τ: `fit` takes a list of settings, and returns a list
    fixed_levels: bool = False  # the clusters' levels have no law; `type` chooses it, not `method`
    time: bool = False  # takes `time`
    limits: bool = False  # takes detection limits
    intervals: bool = False  # takes any bounds, row by row

    @property
    def counts(self) -> bool:
        return self.family.counts

    @property
    def is_tilted(self) -> bool:
        """Tell whether it reaches a mixed model's quantile by tilting the errors' law to it."""
        return self.family.mixed_quantiles and not self.joint


_SANDWICH = ("sandwich", "bootstrap", "information")
_BOOTSTRAP = ("bootstrap", "sandwich", "information")
_INFORMATION = ("information", "sandwich", "bootstrap")
_smooth = partial(Estimator, fit=maximise, control=controls.LikelihoodControl, scale_model=True)
_quadrature = partial(
    Estimator,
    control=controls.QuadratureControl,
    standard_errors=_BOOTSTRAP,
    loglike=rule_loglike,
    grid=True,
)
_monte_carlo = partial(Estimator, "mcem", "Monte Carlo EM", stochastic=True)
_CONVOLUTIONS: dict[str, Any] = {
    "family": CONVOLUTION,
    "effect_laws": ("normal", "laplace"),
    "error_laws": ("normal", "laplace"),
}
_rows = partial(
    Estimator,
    standard_errors=("nid", "sandwich", "bootstrap"),
    loglike=rows.independent_loglike,
    family=PLAIN,
    analytic_errors="rows",
    most_factors=0,
)

# The keys are written into stored fits, so they never change.
ESTIMATORS = {
    "exact": _smooth(
        "exact",
        "maximum likelihood, closed-form integral",
        standard_errors=_SANDWICH,
        most_effects=1,
        smooths=True,
        effect_laws=("normal", "robust", "skewed"),
    ),
    "ep": _smooth(
        "ep",
        "maximum likelihood by expectation propagation",
        standard_errors=_SANDWICH,
        most_factors=np.inf,
        closed_form=False,
        smooths=True,
    ),
    "joint-fixed": Estimator(
        "joint",
        "one error law within units for all tau, then a quantile regression for each",
        fit_within,
        controls.LikelihoodControl,
        ("sandwich", "bootstrap"),
        analytic_errors="within",
        most_effects=1,
        slopes=False,
        effect_laws=("fixed",),
        error_laws=("fitted",),
        scale_model=True,
        closed_form=False,
        joint=True,
        fixed_levels=True,
        time=True,
        smooths=True,
    ),
    "joint": Estimator(
        "joint",
        "one error law for all tau, then a quantile regression for each",
        fit_joint,
        controls.LikelihoodControl,
        ("sandwich", "bootstrap"),
        joint_loglike,
        most_factors=np.inf,
        analytic_errors="joint",
        effect_laws=("normal", "fitted"),
        error_laws=("fitted",),
        scale_model=True,
        closed_form=False,
        joint=True,
        time=True,
        limits=True,
        intervals=True,
        smooths=True,
    ),
    "gs": _quadrature("gs", "quadrature with gradient search", fit_quadrature),
    "df": _quadrature("df", "quadrature with Nelder-Mead", partial(fit_quadrature, simplex=True)),
    "saem": Estimator(
        "saem",
        "stochastic approximation EM",
        fit_saem,
        controls.SAEMControl,
        _SANDWICH,
        effect_laws=("normal",),
        stochastic=True,
        empirical_information=True,
    ),
    "mcem": _monte_carlo(fit_mcem, controls.MCEMControl, _SANDWICH, slopes=False),
    "nlmm-ml": _smooth("ml", "maximum likelihood", standard_errors=_INFORMATION, **_CONVOLUTIONS),
    "nlmm-mcem": _monte_carlo(
        fit_convolution_mcem,
        controls.MCEMControl,
        _INFORMATION,
        scale_model=True,
        **_CONVOLUTIONS,
    ),
    "lqm-lp": _rows(
        "lp", "linear program", rows.fit_linear_program, controls.NoControl, smooths=True
    ),
    "lqm-powell": _rows(
        "powell",
        "censored quantile regression",
        fit_powell,
        controls.NoControl,
        standard_errors=("sandwich", "bootstrap"),
        limits=True,
    ),
    "lqm-gs": _rows("gs", "gradient search", rows.fit_gradient_search, controls.SearchControl),
    "counts": _rows(
        "jitter",
        "average of jittered fits",
        fit_counts,
        controls.JitterControl,
        standard_errors=("jitter", "bootstrap"),
        family=COUNTS,
        analytic_errors="jitter",
    ),
    "counts-mixed": Estimator(
        "jitter",
        "average of jittered mixed models",
        fit_mixed_counts,
        controls.JitterControl,
        ("jitter", "bootstrap"),
        family=COUNTS,
        analytic_errors="mixed jitter",
        most_factors=np.inf,
    ),
    # A chart chooses its axis and its scale around this fit; see fitted/charts/fitting.py.
    "chart": Estimator(
        "scoring",
        "penalised likelihood of one law that changes with age",
        Scoring,
        controls.NoControl,
        ("sandwich",),
        family=CHART,
        slopes=False,
        effect_laws=(),
        error_laws=(),
        smooths=True,
        limits=True,
        intervals=True,
    ),
}


def methods_of(family: Family) -> dict[str, str]:
    """Return the table's key for each method that a front end offers."""
    return {
        entry.method: key
        for key, entry in ESTIMATORS.items()
        if entry.family is family and not entry.fixed_levels
    }


def estimate(problem: Problem, each: Sequence[Settings]) -> list[Estimate]:
    """Fit one model at several quantiles."""
    entry = ESTIMATORS[each[0].estimator]
    with serial_blas:
        if entry.joint:
            estimates = entry.fit(problem, each)
        else:
            estimates = [entry.fit(problem, settings) for settings in each]
    for settings, outcome in zip(each, estimates, strict=True):
        if getattr(settings.control, "verbose", False):
            print(
                f"tau = {settings.tau:g}: {entry.description} "
                f"{'converged' if outcome.converged else 'did not converge'}"
            )
    return estimates
