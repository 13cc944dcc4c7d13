"""The estimators: arrays in, one frozen Estimate out. A new one is a module and a line below."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from qmixed.estimators import controls, independent
from qmixed.estimators.convolution.mcem import fit_convolution_mcem
from qmixed.estimators.likelihood.maximum import maximise
from qmixed.estimators.likelihood.true_value import true_loglike
from qmixed.estimators.mcem import fit_mcem
from qmixed.estimators.problem import Estimate, Parameters, Problem, Settings
from qmixed.estimators.quadrature.fit import fit_quadrature
from qmixed.estimators.quadrature.surface import rule_loglike
from qmixed.estimators.saem.fit import fit_saem
from qmixed.parallel import serial_blas


@dataclass(frozen=True)
class Estimator:
    method: str  # as the user names it
    description: str
    fit: Callable[[Problem, Settings], Estimate]
    control: type
    standard_errors: tuple[str, ...]  # the default first
    loglike: Callable[[Problem, Settings, Parameters], float] = true_loglike


_SANDWICH = ("sandwich", "bootstrap", "information")
_BOOTSTRAP = ("bootstrap", "sandwich", "information")
_INFORMATION = ("information", "sandwich", "bootstrap")
_ROWS = ("nid", "sandwich", "bootstrap")
_SEARCH, _GRID, _MONTE_CARLO = (
    controls.LikelihoodControl,
    controls.QuadratureControl,
    controls.MCEMControl,
)
_ROW_LOGLIKE = independent.independent_loglike

# The keys are written into stored fits, so they never change.
ESTIMATORS = {
    "exact": Estimator(
        "exact", "maximum likelihood, closed-form integral", maximise, _SEARCH, _SANDWICH
    ),
    "ep": Estimator(
        "ep", "maximum likelihood by expectation propagation", maximise, _SEARCH, _SANDWICH
    ),
    "gs": Estimator(
        "gs", "quadrature with gradient search", fit_quadrature, _GRID, _BOOTSTRAP, rule_loglike
    ),
    "df": Estimator(
        "df", "quadrature with Nelder-Mead", fit_quadrature, _GRID, _BOOTSTRAP, rule_loglike
    ),
    "saem": Estimator(
        "saem", "stochastic approximation EM", fit_saem, controls.SAEMControl, _SANDWICH
    ),
    "mcem": Estimator("mcem", "Monte Carlo EM", fit_mcem, _MONTE_CARLO, _SANDWICH),
    "nlmm-ml": Estimator("ml", "maximum likelihood", maximise, _SEARCH, _INFORMATION),
    "nlmm-mcem": Estimator(
        "mcem", "Monte Carlo EM", fit_convolution_mcem, _MONTE_CARLO, _INFORMATION
    ),
    "lqm-lp": Estimator(
        "lp",
        "linear program",
        independent.fit_linear_program,
        controls.NoControl,
        _ROWS,
        _ROW_LOGLIKE,
    ),
    "lqm-gs": Estimator(
        "gs",
        "gradient search",
        independent.fit_gradient_search,
        controls.SearchControl,
        _ROWS,
        _ROW_LOGLIKE,
    ),
    "counts": Estimator(
        "jitter",
        "average of jittered fits",
        independent.fit_counts,
        controls.JitterControl,
        ("jitter", "bootstrap"),
    ),
}


def estimate(problem: Problem, settings: Settings) -> Estimate:
    with serial_blas:
        return ESTIMATORS[settings.estimator].fit(problem, settings)
