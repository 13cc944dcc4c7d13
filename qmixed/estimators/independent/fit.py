"""Quantile regression for independent rows."""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.covariance import upper_factor
from qmixed.estimators.independent.gradient_search import Steps, gradient_search
from qmixed.estimators.independent.linear_program import mean_loss, solve_quantile
from qmixed.estimators.likelihood.units import standard_units
from qmixed.estimators.problem import Estimate, Parameters, Problem, Settings, Smoothing
from qmixed.estimators.smoothing import choose_smoothing, plain_quadratic

UNSOLVED = "The linear program did not reach its optimum. Check the design for extreme values."
EXACT = "The fit passes through every row, so its scale, likelihood and errors mean nothing."


def independent_loglike(problem: Problem, settings: Settings, parameters: Parameters) -> float:
    tau = settings.tau
    sigma = float(np.exp(parameters.gamma[0]))
    loss = mean_loss(problem, parameters.beta, tau)
    return float(problem.row_weights.sum() * (np.log(tau * (1 - tau) / sigma) - loss / sigma))


def _point(problem: Problem, beta: Array, tau: float) -> Parameters:
    return Parameters(beta, (), np.log([mean_loss(problem, beta, tau)]))


def fit_linear_program(problem: Problem, settings: Settings) -> Estimate:
    def solve(smoothing: Smoothing | None = None) -> tuple[Array, bool]:
        penalty = np.diag(smoothing.ridge) if smoothing else None
        return solve_quantile(
            problem.X, problem.y, settings.tau, problem.row_weights, penalty=penalty
        )

    smoothing = settings.smoothing
    if problem.smooths and not smoothing:
        unit = 0.3 / standard_units(problem).spread
        (beta, solved), chosen = choose_smoothing(
            problem,
            unit,
            solve,
            lambda solution, _: plain_quadratic(problem, solution[0], settings.tau),
        )
        smoothing = (chosen,)
    else:
        beta, solved = solve(*smoothing)
    point = _point(problem, beta, settings.tau)
    trouble = "" if solved else UNSOLVED
    exact = np.exp(point.gamma[0]) <= 1e-14 * np.abs(problem.y).mean()
    record = {"optimizer": "linear program"}
    return Estimate(
        point, solved, record, trouble=trouble, caution=EXACT if exact else "", smoothing=smoothing
    )


def _rounded_loss(r: Array, tau: float, width: float) -> tuple[Array, Array]:
    """Return the check loss with a parabola of that width at its corner, and its slope."""
    slope = np.clip(r / width, tau - 1, tau) if width else tau - (r < 0)
    return slope * (r - width * slope / 2), slope


def fit_gradient_search(problem: Problem, settings: Settings) -> Estimate:
    """Search from least squares, in orthonormal columns, where the valleys are least narrow."""
    tau = settings.tau
    control = settings.control
    weights = problem.row_weights
    to_user = np.linalg.inv(upper_factor((problem.X * np.sqrt(weights / weights.sum())).T))
    X = to_user.T @ problem.X
    y = problem.y
    shares = weights / weights.sum()
    given = settings.start.beta
    spread = float(np.std(y, ddof=1))
    steps = Steps(
        spread if control.loop_step is None else control.loop_step,
        control.beta,
        control.gamma,
        control.reset_step,
        control.loop_max_iter,
        control.loop_tol_ll * spread,
        control.loop_tol_theta if control.check_theta else None,
        control.verbose,
    )
    width = control.omicron if control.smooth else 0.0
    theta, _, loops = gradient_search(
        lambda theta: float(shares @ _rounded_loss(y - theta @ X, tau, width)[0]),
        lambda theta: -X @ (shares * _rounded_loss(y - theta @ X, tau, width)[1]),
        X @ (shares * y) if given is None else np.linalg.solve(to_user, given),
        steps,
    )
    # The search can stall on a ridge and think it has arrived; the exact optimum tells.
    best = mean_loss(problem, solve_quantile(problem.X, y, tau, weights)[0], tau)
    value = mean_loss(problem, to_user @ theta, tau)
    shortfall = problem.n_rows * float(np.log(max(value, best) / best))
    trouble = ""
    if loops < 0:
        trouble = f"The search ran out of iterations. Raise loop_max_iter ({steps.max_iter})."
    elif shortfall > 0.5:
        trouble = f"The search stalled {shortfall:.3g} below the maximum log-likelihood."
    record = {"optimizer": "gradient search", "iterations": loops, "shortfall": shortfall}
    if trouble:
        trouble += ' The default, method="lp", is exact.'
    return Estimate(_point(problem, to_user @ theta, tau), not trouble, record, trouble=trouble)
