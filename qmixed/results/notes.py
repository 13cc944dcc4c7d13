"""The plain notes below a summary: all that a reader should know before trusting it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from qmixed.estimators.likelihood.maximum import smooth_maximum
from qmixed.estimators.likelihood.true_value import true_loglike
from qmixed.exceptions import listed
from qmixed.results.prediction import crossing_counts
from qmixed.results.testing import spread_test

if TYPE_CHECKING:
    from qmixed.results.base import Results

# A gap of this many log-likelihood units can change a choice by AIC.
MISLEADING = 2.0


def _by_tau(fits: Sequence[Results], note_of: Callable[[Results], str]) -> list[str]:
    """Say each note once, with the quantiles that it applies to."""
    found: dict[str, list[float]] = {}
    for fit in fits:
        if note := note_of(fit):
            found.setdefault(note, []).append(fit.tau)
    return [
        f"At tau = {listed(taus, 20)}: {note}" if len(fits) > 1 else note
        for note, taus in found.items()
    ]


def _convergence(fit: Results) -> str:
    return fit._estimate.caution if fit.converged else f"NOT CONVERGED. {fit._estimate.trouble}"


def _singularity(fit: Results) -> str:
    point = fit._estimate.parameters
    if not fit.singular:
        return ""
    if point.at_boundary:
        return (
            "Singular fit: the variance of the random effects is zero, so the clusters differ no "
            "more than the errors explain. The fixed effects are those of an ordinary regression."
        )
    return (
        "Singular fit: a random-effect variance is zero or a correlation is +1 or -1. The fixed "
        "effects and their errors hold, but a simpler random part would fit as well."
    )


def _dominant_rows(fit: Results) -> str:
    """Warn where a few rows set the scale, and so hide the clusters."""
    if not fit._problem.factors or fit.nobs < 20 or fit._design.known_variance is not None:
        return ""
    sizes = np.abs(fit._problem.y - fit._estimate.parameters.beta @ fit._problem.X)
    worst = int(np.argmax(sizes))
    if sizes[worst] < 0.5 * sizes.sum() or sizes[worst] < 50 * np.median(sizes):
        return ""
    row = np.arange(fit.nobs)[fit.model._arrangement.order][worst]
    return (
        f"One outlying response, {fit._design.y[row]:g} at index "
        f"{listed(fit._design.index[[row]])}, "
        "makes up most of the scale, which distorts the variances and the ICC. Check that value."
    )


def _rule_error(fit: Results) -> str:
    if fit._settings.estimator not in ("gs", "df") or abs(fit.llf - fit.true_llf) < MISLEADING:
        return ""
    return (
        "The quadrature rule's log-likelihood differs from the true one by more than "
        f"{MISLEADING:g}, "
        "so these estimates and their AIC can mislead. The default method (leave out nK, rule and "
        "the quadrature controls) maximises the true likelihood."
    )


def _shortfall(fit: Results) -> str:
    if fit._settings.estimator not in ("gs", "df"):
        return ""
    top = smooth_maximum(fit._problem, fit._settings).parameters
    if true_loglike(fit._problem, fit._settings, top) - fit.true_llf < MISLEADING:
        return ""
    return (
        f"These estimates are more than {MISLEADING:g} below the maximum of the true "
        "log-likelihood, which the default method finds."
    )


def _spread(fit: Results) -> str:
    applies = fit._settings.estimator in ("exact", "ep", "saem", "mcem") and not fit._design.scale
    if not applies or not fit.converged or list(fit._design.fixed.terms) == ["Intercept"]:
        return ""
    tests = spread_test(fit)["pvalue"].drop("all terms")
    clear = tests[tests * len(tests) < 0.01].index
    terms = [
        term
        for term in clear
        if not any(
            term != other and set(other.split(":")) < set(term.split(":")) for other in clear
        )
    ]
    if not terms:
        return ""
    return (
        f"The spread depends on {', '.join(terms)} (score test, p < 0.01). With one scale and "
        "small "
        f'clusters that biases slopes. Refit with scale_formula="~ {" + ".join(terms)}".'
    )


def status_notes(fits: Sequence[Results]) -> list[str]:
    return _by_tau(fits, _convergence) + _by_tau(fits, _singularity)


def fit_notes(fits: Sequence[Results]) -> list[str]:
    notes = status_notes(fits) + _by_tau(fits, _dominant_rows) + _by_tau(fits, _rule_error)
    notes += _by_tau(fits, _shortfall) + _by_tau(fits, _spread)
    notes += list(dict.fromkeys(note for fit in fits for note in fit.model._cautions()))
    if len(fits) > 1:
        ordered = sorted(fits, key=lambda fit: fit.tau)
        fitted = np.array([fit._estimate.parameters.beta @ fit._design.X for fit in ordered]).T
        if crossed := int(crossing_counts(fitted).any(axis=1).sum()):
            notes.append(
                f"The fitted quantiles cross in {crossed} of {fits[0].nobs} rows. See crossing(), "
                "and predict(rearrange=True)."
            )
    return notes + fits[0]._design.notes
