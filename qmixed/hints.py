"""Our names for what people bring from statsmodels, lme4, nlme, quantreg and lqmm."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from inspect import signature
from typing import TYPE_CHECKING, ClassVar, NoReturn, ParamSpec, TypeVar

from qmixed.exceptions import ArgumentTypeError, suggest

P = ParamSpec("P")
T = TypeVar("T")

# Their names, then ours, then how it is used. Dots and case are ignored.
_ARGUMENTS = {
    "formula fixed endog model_formula": ("fixed formula", ""),
    "re_formula reformula exog_re z": ("random", 'as in random="~ age"'),
    "groups cluster clusters cluster_by grouping id subject": ("group", ""),
    "q p quantile quantiles probs prob taus percentile": ("tau", ""),
    "na_action na_rm dropna": ("missing", 'which is "drop" or "raise"'),
    "cov cov_struct cov_structure cov_name free": ("covariance", 'such as "pdSymm"'),
    "weight w freq_weights var_weights sample_weight": ("weights", ""),
    "nagq nodes n_nodes": ("nK", ""),
    "theta_0 sigma_0 start_params init beta sigma psi": ("start", 'as in start={"beta": ...}'),
    "dispformula sigma_formula": ("scale_formula", ""),
    "random_state rng": ("seed", ""),
    "exog new_data": ("newdata", ""),
    "re_form": ("level", "which is 0 without the random effects and 1 with them"),
    "nboot n_boot nsim b reps": ("R", ""),
    "ncpus ncores cores parallel": ("n_jobs", ""),
}
_CONTROLS = {
    "maxiter maxit max_iter maxfun iter_max msmaxiter": "max_iter LP_max_iter loop_max_iter",
    "precision tolerance p_tol reltol": "tol tol_relative LP_tol_ll loop_tol_ll",
    "m": "draws",
    "cp": "cut",
    "disp trace": "verbose",
}
_REMEDIES = {
    "vc_formula exog_vc": "Write each variance component as a random term: (1 | a/b) for nested "
    "factors, or (1 | a) + (1 | b) for crossed ones.",
    "se cov_type vcov cov_kwds bsmethod covariance robust": "Choose the standard errors after the "
    'fit: fit.with_se("bootstrap"), or "sandwich", "information" or "nid". For clusters in lqm() '
    "give `group`.",
    "interval se_fit": "For intervals call predict_interval(); for a new response, forecast().",
    "reml": "REML is for nlmm(model='NN', reml=True); quantile models have none. Leave it out.",
    "family": "For counts use lqm_counts(); other responses need no family. For a log link, "
    "write log(y) in the formula.",
    "correlation": 'For errors that run in streaks, give lqmm() the column of times: time="week".',
    "censored cens lod left right": "Give detection limits as `censor_below` or `censor_above`, "
    "or a flag on the left side, as in censored(y, below=flag) or Surv(days, died).",
    "offset exposure": "Put it in the formula, as in 'y ~ x + offset(log(t))'.",
    "random re_formula": "Random effects are for lqmm(). Here, `group` allows for clusters.",
    "y x": "Give a formula and a frame, as in lqmm('y ~ x + (x | g)', data=df).",
    "show_convergence": "Fit with method='saem', then call plot_trace().",
    "ci conf_level conf_int": "Intervals come from conf_int(alpha) or summary(alpha=...).",
    "multistart grid": "nlmm() fits the four normal and Laplace models, not the shapes of a "
    "generalized Laplace law, so it has no starts to choose among. Fit each `model` and compare().",
    "allow_new_levels": "Unseen groups always get zero random effects, with a warning.",
    "type": "For counts, linear_predictor() gives the log scale.",
}
# What people try when they want these to describe the population, and not a typical cluster.
_COMPARISONS = ("contrasts", "slopes", "plot_contrasts")
_OF_POPULATION = ("level", "marginal", "population", "unconditional", "re_form", "type")
FOR_POPULATION = (
    "It compares people who are alike in all else. For the effect on the quantiles of the whole "
    'population use quantile_effects("y ~ arm + baseline", df, "arm").'
)
# Their functions and attributes, then our call.
_CALLS = {
    "fixef coefficients": "fit.params",
    "varcorr vcomp getvarcov": "fit.cov_re, with fit.scale for the errors",
    "emmeans lsmeans emm pairs contrast": 'fit.contrasts("factor")',
    "emtrends": 'fit.slopes("x", by="factor", pairwise=True)',
    "emmip": 'fit.plot_contrasts("factor", x="time")',
    "ranef": "fit.ranef() of a mixed model",
    "vcov": "fit.cov_params()",
    "confint": "fit.conf_int()",
    "anova joint_tests drop1": "fit.wald_test_terms(), or compare() for several fits",
    "loglik": "fit.llf",
    "sigma": "fit.scale",
    "fitted": "fit.fittedvalues",
    "issingular": "fit.singular",
    "ngrps": "fit.n_groups",
    "lmer lme mixedlm": 'lqmm("y ~ x + (1 | g)", df); for the mean, nlmm(..., model="NN")',
    "glmer": 'lqm_counts("y ~ x + (1 | g)", df)',
    "rq crq quantreg": 'lqm("y ~ x", df)',
    "rifreg uqr qte ate avg_comparisons marginal_effects get_margeff margins": "quantile_effects("
    '"y ~ arm + baseline", df, "arm")',
    "gamlss lms centiles": 'centile_chart("y ~ s(age)", df)',
}


def _look_up(table: Mapping[str, T], name: str) -> T | None:
    plain = name.replace(".", "_").lower()
    return next((value for names, value in table.items() if plain in names.split()), None)


def control_key(name: str, known: Iterable[str]) -> str | None:
    """Return our key for another package's, among those of one estimator."""
    return next((key for key in (_look_up(_CONTROLS, name) or "").split() if key in known), None)


def remedy(name: str) -> str:
    advice = _look_up(_REMEDIES, name)
    return f" {advice}" if advice else ""


def argument_hint(name: str, parameters: Iterable[str]) -> str:
    ours, usage = _look_up(_ARGUMENTS, name) or ("", "")
    for candidate in ours.split():
        if candidate in parameters:
            return (
                f" Did you mean {candidate!r}, {usage}?"
                if usage
                else f" Did you mean {candidate!r}?"
            )
    if (keys := _look_up(_CONTROLS, name)) and "control" in parameters:
        return f" That is a control: give it as control={{{keys.split()[0]!r}: ...}}."
    if name == "verbose" and "control" in parameters:
        return " Give it as control={'verbose': True}."
    # A shared ending such as "_formula" is no reason to suggest an argument.
    same_initial = [parameter for parameter in parameters if parameter[0] == name[0].lower()]
    return remedy(name) or suggest(name, same_initial)


def refuse_unknown(call: str, given: Iterable[str], parameters: Iterable[str]) -> None:
    for name in given:
        if name in _OF_POPULATION and name not in parameters and call in _COMPARISONS:
            raise ArgumentTypeError(f"{call}() has no argument {name!r}. {FOR_POPULATION}")
        if name not in parameters:
            raise ArgumentTypeError(
                f"{call}() has no argument {name!r}.{argument_hint(name, parameters)}"
            )


def with_hints(function: Callable[P, T]) -> Callable[P, T]:
    """Answer an unknown keyword with what was probably meant."""
    parameters = list(signature(function).parameters)

    @wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        refuse_unknown(function.__name__, kwargs, parameters)
        return function(*args, **kwargs)

    return checked


def call_hint(name: str) -> str:
    """Return our call for another package's function, or nothing."""
    ours = _look_up(_CALLS, name)
    return f"qmixed has no {name!r} here. Use {ours}." if ours else ""


class HintsAtNames:
    """Answers another package's name for an attribute with ours."""

    _lacking: ClassVar[dict[str, str]] = {}  # what to do instead of what only other results have

    if not TYPE_CHECKING:  # A type checker would take every misspelt name for a real one.

        def __getattr__(self, name: str) -> NoReturn:
            if advice := self._lacking.get(name):
                raise AttributeError(f"{type(self).__name__} has no {name!r}. {advice}")
            if hint := call_hint(name):
                raise AttributeError(hint)
            return super().__getattribute__(name)  # It raises the usual error.


def missing_from_package(name: str) -> NoReturn:
    """Serve as the package's ``__getattr__``."""
    hint = call_hint(name)
    # An import statement would put its own words in place of an AttributeError's.
    if hint and sys._getframe(1).f_globals.get("__name__", "").startswith("importlib"):
        raise ImportError(hint)
    raise AttributeError(hint or f"module 'qmixed' has no attribute {name!r}")
