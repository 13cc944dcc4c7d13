"""Draws of z'u + e from the fitted laws."""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.check_loss import al_mean, al_variance
from qmixed.estimators.convolution.correlation import CORRELATIONS
from qmixed.estimators.joint.law import ErrorLaw
from qmixed.estimators.joint.streaks import Streaks
from qmixed.estimators.problem import Parameters, Problem, Settings
from qmixed.inference.prediction.effects import loadings, roots_of


def draw_effects(
    random: np.random.Generator, problem: Problem, settings: Settings, parameters: Parameters
) -> Array:
    total = np.zeros(problem.n_rows)
    for factor, cov in zip(problem.factors, parameters.cov, strict=True):
        v = random.standard_normal((len(factor.Z), factor.n_levels))
        if settings.effects == "skewed":
            kappa = parameters.skew[0]
            up, down = random.exponential(size=(2, *v.shape))
            v = (up / kappa - down / (1 - kappa) - al_mean(kappa)) / np.sqrt(al_variance(kappa))
        elif settings.effects != "normal":
            v *= np.sqrt(
                random.exponential(size=v.shape if settings.effects == "robust" else v.shape[1])
            )
        total += np.sum(loadings(factor.Z, roots_of(cov), factor.by) * v[:, factor.codes], axis=0)
    return total


def draw_errors(
    random: np.random.Generator, problem: Problem, settings: Settings, parameters: Parameters
) -> Array:
    n = problem.n_rows
    tau = settings.tau
    sigma = problem.scales(parameters.gamma)
    if settings.errors == "asymmetric":
        return sigma * (random.exponential(size=n) / tau - random.exponential(size=n) / (1 - tau))
    if len(parameters.shape):
        draws = ErrorLaw.of(parameters.shape).draw(random, n)
        if settings.streaks:
            draws = Streaks(problem.rows, parameters).in_streaks(draws)
        return sigma * draws
    errors = random.standard_normal(n)
    if settings.correlation:
        errors = CORRELATIONS[settings.correlation](problem).undo(parameters.correlation[0], errors)
    if settings.errors == "laplace" and settings.correlation:
        errors *= np.repeat(np.sqrt(random.exponential(size=problem.n_clusters)), problem.sizes)
    elif settings.errors == "laplace":
        errors *= np.sqrt(random.exponential(size=n))
    return sigma * errors
