"""The two loops of the published fit: θ given σ, then σ given θ."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from qmixed.arrays import Array
from qmixed.check_loss import check_loss
from qmixed.covariance import least_squares, upper_factor
from qmixed.estimators.controls import QuadratureControl
from qmixed.estimators.independent.gradient_search import Steps, gradient_search
from qmixed.estimators.independent.linear_program import mean_loss
from qmixed.estimators.likelihood.degeneracy import is_singular
from qmixed.estimators.likelihood.maximum import smooth_maximum
from qmixed.estimators.problem import Estimate, Problem, Settings
from qmixed.estimators.quadrature.simplex import first_simplex, nelder_mead
from qmixed.estimators.quadrature.surface import Surface
from qmixed.exceptions import ArgumentError
from qmixed.parallel import progress_bar
from qmixed.randomness import stream

EPSILON = float(np.finfo(float).eps)
LowerLoop = Callable[[Array, float], tuple[Array, float, int]]


@dataclass(frozen=True)
class _Run:
    theta: Array
    sigma: float
    value: float
    low_loop: int
    upp_loop: int


def _best(runs: list[_Run]) -> _Run:
    return min(runs, key=lambda run: run.value)


def _regression_start(problem: Problem, tau: float, beta: Array) -> tuple[Array, float]:
    """Search for independent rows as R does: in the user's columns, and only roughly."""
    X = problem.X
    y = problem.y
    weights = problem.row_weights
    level = float(np.float32(tau))
    beta = gradient_search(
        lambda beta: float(weights @ check_loss(y - beta @ X, level)),
        lambda beta: X @ (weights * ((y < beta @ X) - level)),
        beta,
        Steps(float(np.std(y, ddof=1)), 0.5, 1.25, False, 1000, 1e-5, None, False, keep_last=True),
    )[0]
    return beta, mean_loss(problem, beta, tau)


def _published_start(problem: Problem, settings: Settings, surface: Surface) -> tuple[Array, float]:
    start = settings.start
    robust = settings.effects == "robust"
    root = np.sqrt(problem.row_weights)
    # The search's path turns on the start's last digits, so columns are rescaled only if they must.
    beta, _, rank, _ = np.linalg.lstsq((problem.X * root).T, problem.y * root)
    if rank < len(beta):
        beta = least_squares(problem.X * root, problem.y * root)
    sigma = np.sqrt(np.average((problem.y - beta @ problem.X) ** 2, weights=root**2) / 8)
    if settings.control.startQR:
        beta, sigma = _regression_start(problem, settings.start_tau or settings.tau, beta)
    theta = np.r_[beta, np.full(len(surface.basis), np.sqrt(1 / 8) if robust else 1.0)]
    given = start.over(surface.parameters(theta, sigma))
    theta[surface.fixed] = given.beta
    if start.theta_z is not None:
        theta[surface.random] = start.theta_z
    elif start.cov is not None:
        theta = surface.theta(given)
    return theta, float(sigma if start.gamma is None else np.exp(start.gamma[0]))


def _search_loop(problem: Problem, control: QuadratureControl, surface: Surface) -> LowerLoop:
    first = float(np.std(problem.y, ddof=1)) if control.LP_step is None else control.LP_step
    steps = Steps(
        first,
        control.beta,
        control.gamma,
        control.reset_step,
        control.LP_max_iter,
        control.LP_tol_ll,
        control.LP_tol_theta if control.check_theta else None,
        control.verbose,
    )
    return lambda theta, sigma: gradient_search(
        partial(surface.value, sigma=sigma), partial(surface.gradient, sigma=sigma), theta, steps
    )


def _simplex_loop(control: QuadratureControl, surface: Surface, edges: Array | None) -> LowerLoop:
    """Run Nelder–Mead from R's simplex, or from one with the given edges."""

    def loop(theta: Array, sigma: float) -> tuple[Array, float, int]:
        simplex = first_simplex(theta) if edges is None else np.vstack([theta, theta + edges])
        return nelder_mead(partial(surface.value, sigma=sigma), simplex, control.LP_max_iter)

    return loop


def _alternate(
    lower: LowerLoop,
    settings: Settings,
    surface: Surface,
    theta: Array,
    sigma: float,
    step: Callable[[], None],
    reach: float,
) -> _Run:
    from scipy.optimize import minimize_scalar

    control = settings.control
    for upper in range(1, control.UP_max_iter + 1):
        theta, value, low_loop = lower(theta, sigma)
        if control.verbose:
            print(f"Upper loop {upper}: log-likelihood {-value:.4f}, scale {sigma:.6g}")
        step()
        before = sigma
        options = {"xatol": EPSILON**0.25 * min(1.0, 100 * sigma)}
        at_theta = partial(surface.value, theta)
        sigma = minimize_scalar(at_theta, None, (0, reach * sigma), (), "bounded", None, options).x
        if abs(sigma - before) < control.UP_tol * min(1.0, 100 * sigma):
            return _Run(theta, float(sigma), value, low_loop, upper)
    return _Run(theta, float(sigma), value, low_loop, -1)


def _other_starts(
    problem: Problem, settings: Settings, surface: Surface, count: int, runs: list[_Run]
) -> Iterator[tuple[Array, float, Array]]:
    """Yield θ, σ and simplex edges: first the smooth likelihood's maximum, then points around."""
    if count == 0:
        return
    top = smooth_maximum(problem, settings).parameters
    centre = surface.theta(top)
    sigma = float(np.exp(top.gamma[0]))
    Z = problem.factors[0].Z
    spread = np.sqrt(sigma**2 + np.mean(np.sum(Z * (top.cov[0][0] @ Z), axis=0)))
    edges = np.zeros((len(centre), len(centre)))
    edges[surface.fixed, surface.fixed] = np.linalg.inv(upper_factor(problem.X.T)).T
    sizes = np.sqrt(np.sum((surface.basis @ Z) ** 2, axis=(1, 2)))
    edges[surface.random, surface.random] = np.diag(1 / sizes)
    edges *= spread * np.sqrt(problem.n_rows / problem.n_clusters)
    random = stream(settings.seed, "restarts")
    for k in range(count):
        base = _best(runs).theta if k % 2 and k > count / 3 else centre
        jump = random.normal(size=len(centre)) @ edges if k else 0.0
        yield base + jump, sigma, edges * random.choice([-1, 1], (len(centre), 1))


def _trouble(run: _Run, settings: Settings) -> str:
    control = settings.control
    if run.upp_loop < 0:
        return (
            f"The upper loop ran out of iterations. In `control`, raise UP_max_iter "
            f"({control.UP_max_iter}) or UP_tol ({control.UP_tol})."
        )
    if run.low_loop < 0:
        return (
            "The lower loop ran out of iterations. In `control`, raise LP_max_iter "
            f"({control.LP_max_iter})."
        )
    return ""


def fit_quadrature(problem: Problem, settings: Settings, simplex: bool = False) -> Estimate:
    """Maximise the quadrature rule's likelihood by gradient search or Nelder–Mead."""
    control = settings.control
    surface = Surface(problem, settings)
    theta, sigma = _published_start(problem, settings, surface)
    for _ in range(20):  # A wider σ makes the integrand smooth enough for a sparse grid.
        if np.isfinite(surface.value(theta, sigma)):
            break
        sigma *= 2
    else:
        raise ArgumentError(
            "The quadrature sum is not positive at the starting values. Use rule=1, or `start`."
        )
    restarts = 0
    reach = 1000 if simplex else 10
    with np.errstate(invalid="ignore"), progress_bar("Fitting", None, settings.progress) as step:
        if not simplex:
            lower = _search_loop(problem, control, surface)
        else:
            lower = _simplex_loop(control, surface, None)
            if control.restarts is not None:
                restarts = control.restarts
        runs = [_alternate(lower, settings, surface, theta, sigma, step, reach)]
        for theta, sigma, edges in _other_starts(problem, settings, surface, restarts, runs):
            if np.isfinite(surface.value(theta, sigma)):
                lower = _simplex_loop(control, surface, edges)
                runs.append(_alternate(lower, settings, surface, theta, sigma, step, reach))
    run = _best(runs)
    parameters = surface.parameters(run.theta, run.sigma)
    trouble = _trouble(run, settings)
    record = {
        "optimizer": "Nelder-Mead" if simplex else "gradient search",
        "low_loop": run.low_loop,
        "upp_loop": run.upp_loop,
        "restarts": restarts,
        "evaluations": surface.evaluations,
        "nodes": surface.nodes,
        "theta_z": run.theta[surface.random],
    }
    singular = is_singular(problem, parameters)
    return Estimate(
        parameters, not trouble, record, -float(run.value) / problem.weight_unit, singular, trouble
    )
