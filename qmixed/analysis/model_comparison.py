"""Compare fits by their likelihoods."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from qmixed.analysis.estimate_tables import noted
from qmixed.arrays import Array
from qmixed.blas import serial_blas
from qmixed.design.matrices.design import RandomPart
from qmixed.estimators.joint.true_value import ep_loglike
from qmixed.estimators.likelihood.objective import Objective
from qmixed.estimators.problem import Parameters, Problem, Settings
from qmixed.estimators.registry import ESTIMATORS
from qmixed.exceptions import ArgumentError, listed
from qmixed.fitted.fit import Fit

WORKING = (
    "The asymmetric Laplace law is a working likelihood. Its ratio and criteria rank the fits by "
    "how well they describe this quantile, but the ratio is chi-squared only if that law is true, "
    "so p_value is a rough guide, often too small. To test fixed effects use wald_test()."
)


def _row_order(fit: Fit) -> Array:
    design = fit.design
    labels = pd.util.hash_pandas_object(design.index, index=False).to_numpy()
    return np.lexsort([design.y, labels])


def _require_comparable(fits: Sequence[Fit]) -> None:
    def rows(fit: Fit) -> Array:
        design = fit.design
        span = design.rows.span
        censored = np.zeros(design.n_rows) if span is None else np.arctan(span)
        weights = fit.model.arrangement.to_design(fit.problem.row_weights)
        table = np.array([design.y, weights, censored])
        return table[:, np.lexsort(table[::-1])]

    if len(taus := {fit.tau for fit in fits}) > 1:
        raise ArgumentError(
            f"The fits are at different tau, {listed(sorted(taus))}. Compare fits of one quantile."
        )
    if {"fitted", "asymmetric"} <= {fit.settings.errors for fit in fits}:
        raise ArgumentError(
            "A joint fit's likelihood describes the whole error law, and an asymmetric Laplace one "
            "is a working likelihood for one quantile, so they cannot be ranked. Use "
            "cross_validate(), which compares their predictions."
        )
    if len({fit.estimator.fixed_levels for fit in fits}) > 1:
        raise ArgumentError(
            'The likelihood of type="fixed" is that of the differences within units, so it cannot '
            'be ranked beside one of all the responses. Use cross_validate(holdout="rows").'
        )
    if any(fit.estimator.counts for fit in fits):
        raise ArgumentError(
            "Jittered fits of counts have no likelihood to compare. Use wald_test()."
        )
    if not all(
        fit.design.n_rows == fits[0].design.n_rows
        and np.allclose(rows(fit), rows(fits[0]), 1e-13, 0)
        for fit in fits
    ):
        raise ArgumentError(
            "The fits use different rows, responses, limits or weights "
            f"({listed(fit.design.n_rows for fit in fits)} "
            "rows). Fit all to the same rows; missing values in a covariate often cause this."
        )
    same_fixed = all(
        fit.settings.reml and fit.design.fixed.names == fits[0].design.fixed.names for fit in fits
    )
    if any(fit.settings.reml for fit in fits) and not same_fixed:
        raise ArgumentError(
            "REML fits compare only with REML fits of the same fixed effects. Use reml=False."
        )


def _spans(large: Array, small: Array) -> bool:
    large, small = (m.T / np.maximum(np.linalg.norm(m, axis=1), 1e-300) for m in (large, small))
    return bool(np.allclose(large @ np.linalg.lstsq(large, small)[0], small, rtol=0, atol=1e-9))


def _effect_moves(part: RandomPart, names: list[str]) -> Array:
    """Return the span of a factor's covariance matrices, laid out over ``names``."""
    place = np.eye(len(names))[[names.index(name) for name in part.names]]
    return (place.T @ part.pattern.basis(published=True) @ place).reshape(-1, len(names) ** 2)


def _holds(large: RandomPart, small: RandomPart, rows: tuple[Array, Array]) -> bool:
    """Tell whether one random part can mimic another, whatever their clusters are called."""
    codes = np.array([large.grouping.codes[rows[0]], small.grouping.codes[rows[1]]])
    return (
        np.unique(codes, axis=1).shape[1] == large.grouping.n_levels == small.grouping.n_levels
        and set(small.names) <= set(large.names)
        and _spans(_effect_moves(large, large.names), _effect_moves(small, large.names))
    )


def _is_nested(small: Fit, large: Fit) -> bool:
    smaller_design = small.design
    larger_design = large.design
    laws = [
        (
            fit.settings.errors == "normal",
            fit.estimator.joint,
            fit.settings.effects if fit.problem.factors else None,
        )
        for fit in (small, large)
    ]
    # Without a serial process its share has no meaning, so no chi-squared law holds for that step.
    if small.error_model.in_time != large.error_model.in_time:
        return False
    if small.n_params >= large.n_params or laws[0] not in (laws[1], (*laws[1][:2], None)):
        return False
    correlations = small.settings.correlation, large.settings.correlation
    if correlations[0] != correlations[1] and (
        correlations[0] or large.settings.errors != "normal"
    ):
        return False
    if smaller_design.by and (
        not larger_design.by or smaller_design.by.name != larger_design.by.name
    ):
        return False
    first = _row_order(small)
    second = _row_order(large)
    if not np.array_equal(smaller_design.y[first], larger_design.y[second]):
        return False
    gap = (smaller_design.rows.offset[first] - larger_design.rows.offset[second])[None]
    scales = [
        np.ones((1, smaller_design.n_rows)) if W is None else W
        for W in (smaller_design.rows.W, larger_design.rows.W)
    ]
    if not _spans(
        larger_design.X[:, second], np.vstack([smaller_design.X[:, first], gap])
    ) or not _spans(scales[1][:, second], scales[0][:, first]):
        return False
    return all(
        any(_holds(larger, part, (second, first)) for larger in larger_design.random)
        for part in smaller_design.random
        if len(part.Z)
    )


def _labels(fits: Sequence[Fit], names: Sequence[str] | None) -> list[str]:
    if names is not None:
        if len(names) != len(fits) or len(set(names)) < len(names):
            raise ArgumentError(f"`names` must hold {len(fits)} different names, one for each fit.")
        return list(names)
    codes = [(fit.settings.effects[0] + fit.settings.errors[0]).upper() for fit in fits]
    if len(set(codes)) == len(codes) and not any(fit.estimator.family.takes_tau for fit in fits):
        return codes
    return [f"fit {k + 1}" for k in range(len(fits))]


def _ep_loglike(problem: Problem, settings: Settings, parameters: Parameters) -> float:
    """Return EP's log-likelihood, to set beside that of a model that has no other."""
    settings = replace(settings, closed_form=False, smoothing=())
    if ESTIMATORS[settings.estimator].joint:
        return ep_loglike(problem, settings, parameters)
    objective = Objective(problem, settings)
    return objective.at(objective.theta(parameters)).value


def _likelihoods(fits: Sequence[Fit]) -> list[float]:
    """If one fit has only EP's approximation, all enter with theirs, so its errors cancel."""
    by_ep = any(fit.has_ep_loglike for fit in fits)

    def value(fit: Fit) -> float:
        given = fit.problem, fit.settings, fit.point
        if fit.estimator.fixed_levels:
            return fit.true_llf
        if (
            by_ep
            and fit.design.random
            and fit.estimator.family.mixed_quantiles
            and fit.settings.effects != "skewed"
        ):
            return _ep_loglike(*given)
        # Format 1 stored likelihoods in the unit of the sampling weights.
        return fit.true_llf if fit.problem.counts_clusters else fit.loglike(*given)

    with serial_blas:
        return list(map(value, fits))


def _notes(fits: Sequence[Fit], tests_variance: bool, ended_lower: bool) -> str:
    notes = []
    if any(fit.settings.errors == "asymmetric" for fit in fits):
        notes.append(WORKING)
    if any(fit.estimator.joint for fit in fits):
        notes.append(
            "Joint fits enter with the likelihood of step 1, which is the same at every tau."
        )
    notes.append("Likelihood ratios are given only for nested fits.")
    if tests_variance:
        notes.append("Where a variance is tested at zero, p_value is conservative.")
    if any(fit.has_ep_loglike for fit in fits):
        notes.append(
            "With several grouping factors only EP's approximate log-likelihood is known, so all "
            "the fits enter with that; it can differ from their llf."
        )
    if any(fit.estimator.grid for fit in fits):
        notes.append(
            "Quadrature fits enter with their true log-likelihood, not the rule's that llf and aic "
            "give."
        )
    if not fits[0].problem.counts_clusters:
        notes.append("With sampling weights the ratio is not chi-squared; use wald_test().")
    if ended_lower:
        notes.append(
            "A larger fit ended below a smaller one that it contains, so it is not at its maximum; "
            "its lr is shown as 0."
        )
    if not all(fit.estimate.converged for fit in fits):
        notes.append("NOT ALL FITS CONVERGED.")
    return " ".join(notes)


def compare(fits: Sequence[Fit], names: Sequence[str] | None) -> pd.DataFrame:
    _require_comparable(fits)
    labels = _labels(fits, names)
    llfs = _likelihoods(fits)
    n_variances = [sum(cov.size for cov in fit.point.cov) for fit in fits]
    rows = []
    tests_variance = False
    ended_lower = False
    for j, fit in enumerate(fits):
        row = {"n_params": fit.n_params, "llf": llfs[j], "versus": "", **fit.criteria(llfs[j])}
        if inside := [k for k, other in enumerate(fits) if _is_nested(other, fit)]:
            k = max(inside, key=lambda k: fits[k].n_params)
            lr = 2 * (llfs[j] - llfs[k])
            df = fit.n_params - fits[k].n_params
            ended_lower |= lr < -0.2
            lr = max(lr, 0)
            row |= {"versus": labels[k], "lr": lr, "df": df, "p_value": chdtrc(df, lr)}
            tests_variance |= n_variances[j] > n_variances[k]
        rows.append(row)
    columns = ["n_params", "llf", "aic", "bic", "hqic", "versus", "lr", "df", "p_value"]
    table = pd.DataFrame(rows, index=labels, columns=columns)
    table.insert(5, "rank", table["aic"].rank(method="min").astype(int))
    return noted(table, _notes(fits, tests_variance, ended_lower))
