"""Findings about where an estimator ended."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import bdtrc

from qmixed.analysis.prediction import crossing_counts
from qmixed.design.data.columns import as_labels
from qmixed.estimators.likelihood.true_value import true_loglike
from qmixed.exceptions import listed
from qmixed.fitted.fit import Fit
from qmixed.fitted.notes import Note, joined, measured, note, quoted

# A gap of this many log-likelihood units can change a choice by AIC.
MISLEADING = 2.0
END_ROWS = (6, 12, 24, 48)
END_LEVEL = 1e-4  # for each of the 16 counts at each quantile


def not_converged(fit: Fit) -> Note | None:
    trouble = quoted(fit.estimate.trouble)
    return trouble and joined([trouble, *filter(None, [shortfall(fit)])])


def estimators_caution(fit: Fit) -> Note | None:
    return quoted(fit.estimate.caution)


def singularity(fit: Fit) -> Note | None:
    point = fit.point
    if not fit.estimate.singular:
        return None
    if point.at_boundary and fit.error_model.in_time:
        return note(
            "Singular fit: the variance of the random effects is zero, and serial correlation "
            "takes its place. Forecasts hold, but the outer quantiles may be too wide for one "
            "cluster's."
        )
    if point.at_boundary:
        return note(
            "Singular fit: the variance of the random effects is zero, so this is an ordinary "
            "regression. The clusters differ no more than the errors explain."
        )
    return note(
        "Singular fit: a variance is zero or a correlation is +1 or -1. Simplify the random part."
    )


def dominant_rows(fit: Fit) -> Note | None:
    """Warn where a few rows set the scale, and so hide the clusters."""
    if (
        fit.estimator.counts
        or not fit.problem.factors
        or fit.design.n_rows < 20
        or fit.design.has_known_variance
        or (fit.estimator.joint and fit.estimate.caution)
    ):
        return None
    sizes = np.abs(fit.problem.y - fit.point.beta @ fit.problem.X)
    worst = int(np.argmax(sizes))
    if sizes[worst] < 0.5 * sizes.sum() or sizes[worst] < 50 * np.median(sizes):
        return None
    row = np.arange(fit.design.n_rows)[fit.model.arrangement.order][worst]
    return note(
        "One outlying response, {value:g} at index {row}, makes up most of the scale, which "
        "distorts the variances and the ICC. Check that value.",
        value=fit.design.y[row],
        row=listed(fit.design.index[[row]]),
    )


def rule_error(fit: Fit) -> Note | None:
    if not fit.estimator.grid or abs(fit.llf - fit.true_llf) < MISLEADING:
        return None
    return note(
        "The quadrature rule's log-likelihood differs from the true one by more than "
        "{misleading:g}, so these estimates and their AIC can mislead. The default method "
        "(leave out nK, rule and the quadrature controls) maximises the true likelihood.",
        misleading=MISLEADING,
    )


def shortfall(fit: Fit) -> Note | None:
    if not fit.estimator.grid:
        return None
    gap = true_loglike(fit.problem, fit.settings, fit.maximum.parameters) - fit.true_llf
    if not gap > MISLEADING:
        return None
    return note(
        "Quadrature ended {gap:.1f} below the maximum of the true log-likelihood, so these "
        "estimates may be far from it. To find the maximum, call lqmm() without `nK`, `rule`, "
        "`control` and `method`.",
        gap=measured(gap),
    )


def crossed_quantiles(fits: Sequence[Fit]) -> Note | None:
    design = fits[0].design
    ordered = sorted(fits, key=lambda fit: fit.tau)
    fitted = np.array([fit.point.beta @ design.X for fit in ordered]).T
    if not (crossed := int(crossing_counts(fitted).any(axis=1).sum())):
        return None
    level = " at level 0" if design.random else ""
    return note(
        "The fitted quantiles cross in {crossed:.0f} of {n_rows} rows{level}. See crossing(), and "
        "predict(rearrange=True).",
        crossed=measured(crossed),
        n_rows=design.n_rows,
        level=level,
    )


def tight_basis(fit: Fit) -> Note | None:
    for smooth in fit.design.fixed.smooths:
        expression = smooth.variable.expression
        size = len(smooth.columns)
        if size >= 4 and fit.edf[smooth.columns].sum() > size - 0.5:
            values = fit.design.data[next(iter(expression.columns.values()))]
            if (most := len(as_labels(values).levels)) > size + 1:
                return note(
                    "{label} uses nearly all of its {size} degrees of freedom, so the curve may "
                    "be too stiff. Give it more, with k={more}.",
                    label=smooth.label,
                    size=size,
                    more=min(2 * (size + 1), most),
                )
    return None


def smooth_misses_end(fit: Fit) -> Note | None:
    """Count the rows below the fit among the few with the least, or the greatest, x."""
    design = fit.design
    if not fit.estimator.family.plain_quantiles:
        return None
    rows = design.rows
    residuals = rows.y - fit.point.beta @ rows.X - rows.offset
    for smooth in design.fixed.smooths:
        on_curve = np.flatnonzero(rows.X[smooth.columns].any(axis=0) & (residuals != 0))
        order = on_curve[np.argsort(rows.X[smooth.columns[0], on_curve], kind="stable")]
        for name, inward in (("low", order), ("high", order[::-1])):
            for count in (count for count in END_ROWS if 10 * count <= len(order)):
                end = inward[:count]
                if rows.clusters is not None:  # A cluster's rows lie on one side together.
                    end = end[np.unique(rows.clusters[end], return_index=True)[1]]
                close = 1e-7 * np.abs(residuals).mean()
                below = np.sum(residuals[end] < -close)
                above = np.sum(residuals[end] > close)
                chances = bdtrc([below - 1, above - 1], len(end), [fit.tau, 1 - fit.tau])
                if chances.min() < END_LEVEL:
                    return note(
                        "{label} misses the rows at its {name} end. Stretch that end, as "
                        "s(sqrt(x)) does the low one, or use centile_chart(), which chooses the "
                        "axis.",
                        label=smooth.label,
                        name=name,
                    )
    return None
