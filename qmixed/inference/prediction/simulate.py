"""Draws of z'u + e from the fitted laws."""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.check_loss import al_mean, al_variance
from qmixed.estimators.errors.fitted_law import ErrorLaw
from qmixed.estimators.errors.record import Errors
from qmixed.estimators.likelihood.units import standard_units
from qmixed.estimators.problem import Factor, Parameters, Problem, Settings
from qmixed.inference.prediction.effects import loadings, roots_of


def _standard_effects(
    random: np.random.Generator, factor: Factor, law: str, parameters: Parameters
) -> Array:
    v = random.standard_normal((len(factor.Z), factor.n_levels))
    if law == "skewed":
        kappa = parameters.skew[0]
        up, down = random.exponential(size=(2, *v.shape))
        return (up / kappa - down / (1 - kappa) - al_mean(kappa)) / np.sqrt(al_variance(kappa))
    if law == "fitted":
        v[0] = ErrorLaw.of(parameters.effect_shape).draw(random, factor.n_levels)
    elif law != "normal":
        v *= np.sqrt(random.exponential(size=v.shape if law == "robust" else v.shape[1]))
    return v


def draw_effects(
    random: np.random.Generator, problem: Problem, settings: Settings, parameters: Parameters
) -> Array:
    roots = [roots_of(cov) for cov in parameters.cov]
    if settings.effects == "fitted":  # Only the search's own root has the level first.
        units = standard_units(problem)
        roots = units.user_roots(units.theta(parameters))
    sizes = Errors.of(settings, parameters, problem.rows).order.effect_sizes(problem.W)
    total = np.zeros(problem.n_rows)
    for factor, root in zip(problem.factors, roots, strict=True):
        is_lowest = factor is problem.factors[-1]
        v = _standard_effects(
            random, factor, settings.effects if is_lowest else "normal", parameters
        )
        effects = np.sum(loadings(factor.Z, root, factor.by) * v[:, factor.codes], axis=0)
        total += effects * sizes if is_lowest else effects
    return total


def draw_errors(
    random: np.random.Generator, problem: Problem, settings: Settings, parameters: Parameters
) -> Array:
    return Errors.of(settings, parameters, problem.rows).draw(random, problem.rows)
