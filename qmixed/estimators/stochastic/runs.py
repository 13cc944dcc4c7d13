"""What the stochastic EM estimators share: their start, their stopping rule and their verdict."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.independent.linear_program import quantile_fit
from qmixed.estimators.likelihood.degeneracy import is_singular
from qmixed.estimators.likelihood.maximum import smooth_maximum
from qmixed.estimators.likelihood.objective import Objective, WarmStarts
from qmixed.estimators.likelihood.true_value import true_loglike
from qmixed.estimators.problem import Estimate, Parameters, Problem, Settings
from qmixed.parallel import progress_bar

WINDOW = 10
ANNEALING = 10
# A run that ends further than this below the maximum has not converged, whatever its rule says.
SHORTFALL = 0.5


def regression_start(problem: Problem, settings: Settings) -> Parameters:
    """Return quantile regression's β and σ with Ψ = I, under any values that the user gave."""
    beta, sigma = quantile_fit(problem, settings.tau)
    identity = np.eye(len(problem.factors[0].Z))[None]
    return settings.start.over(Parameters(beta, (identity,), np.log([sigma])))


def annealed(L: Array, iteration: int, settings: Settings) -> Array:
    """Keep the standardised effects from vanishing in the first iterations.

    The start lies beside the local maximum at Ψ = 0, and with tied responses EM would stay there.
    """
    if iteration > ANNEALING or settings.start.cov is not None:
        return L
    return L * max(1.0, 0.8**iteration / np.linalg.norm(L)) if L.any() else L


def conclude(
    problem: Problem,
    settings: Settings,
    parameters: Parameters,
    stopped: bool,
    record: dict[str, Any],
) -> Estimate:
    """Judge a finished run against the deterministic fit, which never moves its estimates.

    EM can crawl so slowly that a rule on its steps is met far from the top.
    """
    top = smooth_maximum(problem, settings)
    llf = true_loglike(problem, settings, parameters)
    shortfall = max(true_loglike(problem, settings, top.parameters) - llf, 0.0)
    trouble = ""
    if not stopped:
        trouble = f"No stopping rule was met in {record['iterations']} iterations."
    elif not shortfall <= SHORTFALL * problem.weights.mean():
        trouble = f"The run stopped {shortfall:.3g} below the maximum log-likelihood."
    if trouble:
        trouble += " In `control`, raise max_iter or draws; or use the default method."
    # EM only creeps towards a zero variance, so the maximum tells whether that is where it leads.
    singular = top.singular or is_singular(problem, parameters)
    return Estimate(
        parameters, not trouble, {**record, "shortfall": shortfall}, llf, singular, trouble
    )


def run_mcem(objective: Objective, theta: Array, update: Callable[[Array, int], Array]) -> Estimate:
    """Apply ``update(θ, draws)`` until the likelihood stops rising; average the last iterates."""
    settings = objective.settings
    control = objective.settings.control
    points = [objective.parameters(theta)]
    loglikes = list[float]()
    stopped = False
    evaluate = WarmStarts().of(objective)
    with progress_bar("MCEM", None, settings.progress) as step:
        while not stopped and len(loglikes) < control.max_iter:
            theta = update(theta, control.size(len(loglikes)))
            effects = objective.units.random
            theta[effects] = annealed(theta[effects], len(points), settings)
            points.append(objective.parameters(theta))
            loglikes.append(evaluate(theta, 1e-3).value)
            step()
            if control.verbose:
                print(f"  iteration {len(loglikes)}: log-likelihood {loglikes[-1]:.4f}")
            if len(loglikes) >= 3 * WINDOW and len(loglikes) % WINDOW == 0:
                gain = np.mean(loglikes[-WINDOW:]) - np.mean(loglikes[-2 * WINDOW : -WINDOW])
                stopped = bool(gain < control.tol)
    trace = np.array([point.flat() for point in points])
    record = {
        "optimizer": "Monte Carlo EM",
        "iterations": len(loglikes),
        "draws": control.size(len(loglikes) - 1),
        "trace": trace,
    }
    last = points[0].like(trace[-WINDOW if stopped else -1 :].mean(axis=0))
    return conclude(objective.problem, settings, last, stopped, record)
