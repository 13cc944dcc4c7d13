"""The SAEM iterations."""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.check_loss import check_loss
from qmixed.covariance import coordinates
from qmixed.estimators.controls import SAEMControl
from qmixed.estimators.likelihood.units import standard_units
from qmixed.estimators.problem import Estimate, Problem, Settings
from qmixed.estimators.stochastic.runs import annealed, conclude, regression_start
from qmixed.estimators.stochastic.saem.statistics import Chains, Statistics, posterior_laws
from qmixed.parallel import progress_bar

IMPORTANCE_DRAWS = 2000


def _proposal(sums: Statistics) -> Array:
    mean, root = posterior_laws(sums.moments)
    return np.concatenate([root, np.linalg.inv(root), mean[..., None]], axis=2)


def _standard_errors(problem: Problem, scores: Array) -> Array:
    """Return errors from the empirical information, the paper's equation 18."""
    centred = problem.centred(scores)
    information = (centred * problem.weights) @ centred.T
    # The ridge matters only with fewer clusters than parameters.
    ridge = np.diag(1e-3 * information.diagonal() + 1e-12)
    return np.sqrt(np.linalg.inv(information + ridge).diagonal())


def _rule_met(control: SAEMControl, relative: float, standardised: float) -> str:
    if control.stopping != "standard_error" and relative < control.tol_relative:
        return "relative"
    if control.stopping != "relative" and standardised < control.tol_standard_error:
        return "standard_error"
    return ""


def _importance_loglike(
    chains: Chains, moments: Array, beta: Array, L: Array, sigma: float, spread: float
) -> tuple[float, float]:
    """Return the paper's equation 17 and its Monte Carlo error.

    The proposal has t tails: the paper's normal one gives weights of infinite variance.
    """
    from scipy.special import gammaln

    problem = chains.problem
    tau = chains.tau
    df = 5
    mean, root = posterior_laws(moments)
    M, q = mean.shape
    r = (chains.y - beta @ chains.X) / sigma
    A = L.T @ chains.Z / sigma
    constant = gammaln(df / 2) - gammaln((df + q) / 2) + q / 2 * np.log(df / 2)
    constant += np.linalg.slogdet(root)[1] + problem.sizes * np.log(
        tau * (1 - tau) / (sigma * spread)
    )
    batch = int(np.clip(500_000 // len(r), 1, IMPORTANCE_DRAWS))
    batches = -(-IMPORTANCE_DRAWS // batch)
    sums = np.full((2, M), -np.inf)
    for _ in range(batches):
        noise = chains.random.standard_normal((batch, M, q))
        noise /= np.sqrt(chains.random.chisquare(df, (batch, M, 1)) / df)
        v = mean + np.einsum("ikm,bim->bik", root, noise)
        errors = r - np.einsum("bjk,kj->bj", np.repeat(v, problem.sizes, axis=1), A)
        log_weights = (df + q) / 2 * np.log1p(np.sum(noise**2, axis=2) / df)
        log_weights -= np.sum(v**2, axis=2) / 2 + problem.cluster_sums(check_loss(errors, tau))
        sums = np.logaddexp(sums, [np.logaddexp.reduce(k * log_weights) for k in (1, 2)])
    variance = np.maximum(np.exp(sums[1] - 2 * sums[0]) - 1 / (batch * batches), 0)
    loglike = problem.weights @ (sums[0] - np.log(batch * batches) + constant)
    return float(loglike), float(np.sqrt(problem.weights**2 @ variance))


def fit_saem(problem: Problem, settings: Settings) -> Estimate:
    """Iterate from quantile regression and Ψ = I, as the paper's appendix A.2 does."""
    control = settings.control
    units = standard_units(problem)
    chains = Chains(problem, units.y, units.X, units.Z, settings.tau, settings.seed)
    theta = units.theta(regression_start(problem, settings))
    beta = theta[units.fixed]
    L = units.root(theta)
    sigma = float(1 / units.inverse_scale(theta))
    trace = [units.parameters(theta).flat()]
    scale = units.parameters(theta).places.gamma
    memoryless = int(control.cut * control.max_iter)
    streak = 0
    rule = ""
    proposal = np.zeros((0, 0, 0))
    with progress_bar("SAEM", control.max_iter, settings.progress) as step:
        for k in range(1, control.max_iter + 1):
            fresh = chains.simulate(beta, L, sigma, control.draws, proposal)
            if k <= memoryless + 1:
                sums = fresh
            else:
                sums.absorb(fresh, 1 / (k - memoryless))
            beta, L, sigma = chains.maximise(sums)
            L = annealed(L, k, settings)
            if control.sampler == "metropolis":
                proposal = _proposal(sums)
            before = theta
            theta = np.concatenate(
                [beta, coordinates(chains.basis, L), units.scale_coefficients(sigma)]
            )
            trace.append(units.parameters(theta).flat())
            step()
            old, new = np.array(trace[-2:])
            for point in (old, new):  # The paper's rule is on σ, not its logarithm.
                point[scale] = np.exp(point[scale])
            relative = np.max(np.abs(new - old) / (np.abs(old) + 1e-3))
            if control.verbose:
                now = new[scale].item()
                print(f"  iteration {k}: scale {now:.6g}, largest relative change {relative:.2g}")
            errors = _standard_errors(problem, sums.scores)
            rule = _rule_met(control, relative, np.max(np.abs(theta - before) / (errors + 1e-4)))
            streak = streak + 1 if rule and k > memoryless else 0
            if streak == 3 or sigma < 1e-9:
                break
    loglike, error = _importance_loglike(chains, sums.moments, beta, L, sigma, units.spread)
    record = {
        "optimizer": f"SAEM ({control.sampler} sampler)",
        "iterations": k,
        "cut_point": memoryless,
        "stopping_rule": rule if streak == 3 else "none",
        "importance_loglike": loglike,
        "importance_loglike_se": error,
        "trace": np.array(trace),
    }
    return conclude(problem, settings, units.parameters(theta), streak == 3, record)
