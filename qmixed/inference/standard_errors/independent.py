"""Standard errors for fits without random effects, whose likelihood has no Hessian."""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.check_loss import check_loss, row_scores
from qmixed.codes import level_sums
from qmixed.copies import deviation_of_copies, quantile_of_copies
from qmixed.covariance import symmetric_root, whiten
from qmixed.estimators.bandwidth import hall_sheather, kernel_width, normal_density
from qmixed.estimators.independent.linear_program import solve_quantile
from qmixed.estimators.likelihood.laws import loss_units
from qmixed.estimators.likelihood.units import robust_spread
from qmixed.estimators.problem import Parameters, Problem, Settings
from qmixed.inference.core.degrees_of_freedom import describe_levels, factor_df, is_by_level
from qmixed.inference.core.uncertainty import Uncertainty, excess, floored_gram, stable_inverse
from qmixed.inference.standard_errors.cluster_tails import Tail, describe_tail
from qmixed.inference.standard_errors.level_scores import multiway, spread_scores

# A nid error below this share of the kernel's is doubted.
LEAST_SHARE = 0.5


class RowSums:
    """Whitened columns, and sums over the units that are taken as independent."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem = problem
        self.weights = problem.row_weights
        self.X_map = whiten(problem.X)
        self.X = self.X_map.T @ problem.X
        self.roots = problem.weight_roots
        self.ridge = self.prior = np.zeros((len(self.X), len(self.X)))
        for smoothing in settings.smoothing:
            self.ridge, self.prior = (
                (self.X_map.T * diagonal) @ self.X_map
                for diagonal in (smoothing.ridge, smoothing.prior)
            )

    def gram(self, factors: Array | float) -> Array:
        """Return Σ weight·factor·xx'."""
        return (self.X * (self.weights * factors)) @ self.X.T

    def meat(self, variances: Array | float) -> Array:
        """Return the covariance of the weighted score, were the rows independent."""
        return self.gram(variances * (1 if self.problem.counts_clusters else self.weights))

    def units(self, scores: Array) -> Array:
        """Sum scores (k, n) over each independent unit, with its weight."""
        groups = self.problem.groups
        if groups is None:
            return self.problem.cluster_sums(scores) * self.roots
        return level_sums(groups, scores * self.weights).T

    def shared(self, tail: Tail) -> Array:
        """Return what the rows' likeness adds at least to `meat`, for variances of one."""
        sums = self.units(self.X)
        return tail.least_correlation * (sums @ sums.T - self.meat(1.0))

    def doubted(self, tail: Tail, bread: Array) -> list[int]:
        """Return the coefficients that rest on a thin tail's clusters, more than on its rows."""
        if not tail.is_thin:
            return []
        added = np.sum(bread @ (self.shared(tail) - self.meat(0.5)) * bread, axis=1)
        return np.flatnonzero(added > 0).tolist()

    def bread(self, density: Array, expected: Array | float | None = None) -> Array:
        """Return H⁻¹ for H = Σ density·xx' plus any penalty, with its rows in the user's units."""
        gram = (
            self.gram(density)
            if expected is None
            else floored_gram(
                self.X, self.weights * density, self.weights * expected, self.problem.copies
            )
        )
        inverse, rank = stable_inverse(gram + self.ridge)
        if rank < len(self.X):
            raise np.linalg.LinAlgError("no density at the quantile")
        return self.X_map @ inverse


def _with_scale(
    problem: Problem, parameters: Parameters, cov_beta: Array, rows: RowSums, loss: Array
) -> Array:
    """Add the scale coefficients, which are uncorrelated with β, to the covariance matrix."""
    size = len(parameters.flat())
    places = parameters.places
    cov = np.zeros((size, size))
    cov[places.beta, places.beta] = cov_beta
    W = np.ones((1, len(loss))) if problem.W is None else problem.W
    scores = W * (loss - 1)
    if is_by_level(problem):
        meat = multiway(problem, scores)
    else:
        pieces = rows.units(scores)
        meat = pieces @ pieces.T
    inverse = stable_inverse((W * rows.weights) @ W.T)[0]
    cov[places.gamma, places.gamma] = inverse @ meat @ inverse
    return cov


def residual_spread(r: Array, tau: float, copies: Array | None) -> float:
    """Return the lesser of the deviation and the normal one of the same quartiles."""
    deviation = deviation_of_copies(r, copies)
    low, high = (quantile_of_copies(r, share, copies) for share in (0.25, 0.75))
    spread = min(deviation, (high - low) / 1.349)
    if spread > 1e-9 * deviation:
        return spread
    off_fit = row_scores(r, tau) != 0
    return robust_spread(r[off_fit], None if copies is None else copies[off_fit])


def kernel_density(problem: Problem, r: Array, spread: float, tau: float) -> Array:
    """Return each row's part in the density of the residuals at zero."""
    width = spread * kernel_width(problem.effective_rows, tau)
    density = normal_density(r / width) / width
    # The p rows that the fit passes through would overstate the density. Tied rows share the cut.
    p = len(problem.X)
    copies = np.ones(len(r)) if problem.copies is None else problem.copies
    closest = np.argpartition(np.abs(r), min(p, len(r)) - 1)[:p]
    closest = closest[np.argsort(np.abs(r[closest]))]
    last = closest[min(int(np.searchsorted(np.cumsum(copies[closest]), p)), len(closest) - 1)]
    nearest = np.abs(r) <= np.abs(r[last]) + 1e-6 * spread
    density[nearest] *= 1 - 0.75 * p / (copies @ nearest)
    return density


def kernel_errors(
    problem: Problem,
    settings: Settings,
    parameters: Parameters,
    df: float,
    density: Array | None = None,
) -> Uncertainty:
    """Return Powell's sandwich H⁻¹JH⁻¹, with H = Σ f·xx' and J from the clusters' Σ ψ(r)·x.

    f is a normal kernel's density at the fit. J is never below τ(1 − τ) Σ xx', its value for
    independent rows, plus what a thin tail's clusters must add (see `cluster_tails.py`).
    """
    rows = RowSums(problem, settings)
    tau = settings.tau
    sigma = np.asarray(problem.scales(parameters.gamma) / loss_units(settings))
    if settings.smoothing and not problem.factors:
        # The penalty was added to the check loss, not the log-likelihood.
        rows.ridge = rows.ridge / sigma
        rows.prior = rows.prior / sigma / sigma
    r = (problem.y - parameters.beta @ problem.X) / sigma
    if density is None:
        density = kernel_density(problem, r, residual_spread(r, tau, problem.copies), tau)
    bread = rows.bread(density / sigma**2, sigma**-2.0)
    scores = rows.X * (row_scores(r, tau) / sigma)
    loss = check_loss(r, tau)
    if is_by_level(problem):
        largest = problem.factors[-1]
        pieces = level_sums(largest.codes, scores).T
        meat = multiway(problem, scores)
        spread_rows = spread_scores(problem, problem.X, loss - 1)
    else:
        pieces = rows.units(scores)
        count = (
            problem.weights.sum()
            if problem.counts_clusters and problem.groups is None
            else pieces.shape[1]
        )
        pieces *= np.sqrt(count / min(df, count))
        meat = pieces @ pieces.T
        centred = problem.X - np.average(problem.X, axis=1, weights=rows.weights)[:, None]
        spread_rows = rows.units(centred * (loss - 1))
    independent = rows.meat(sigma**-2.0)
    meat = meat + excess(tau * (1 - tau) * independent, meat)
    tail = describe_tail(problem, r, tau)
    unseen = None  # The influence lacks this variance, so tests across τ must be told of it.
    if tail.least_correlation > 0:
        added = excess(tau * (1 - tau) * (independent + rows.shared(tail) / sigma**2), meat)
        meat = meat + added
        unseen = bread @ added @ bread.T
    cov = _with_scale(problem, parameters, bread @ (meat + rows.prior) @ bread.T, rows, loss)
    clustered = bool(problem.factors) or problem.groups is not None
    description = "sandwich with a kernel density"
    if clustered:
        description = f"cluster {description}"
    levels = describe_levels(problem, factor_df(problem)) if is_by_level(problem) else None
    return Uncertainty(
        "sandwich",
        description,
        df,
        cov,
        (bread @ pieces).T,
        spread_rows.T,
        levels=levels,
        jumps=unseen,
        doubt=rows.doubted(tail, bread),
        bridge=symmetric_root(independent) @ bread.T,
    )


def rows_df(problem: Problem) -> float:
    if problem.groups is not None:
        return float(problem.groups.max())
    return max(problem.effective_rows - len(problem.X), 1.0)


def nid_errors(problem: Problem, settings: Settings, parameters: Parameters) -> Uncertainty:
    """Return Hendricks and Koenker's sandwich, with densities from the fits at τ ± h.

    Where those two fits nearly touch by chance, a few rows get huge densities. So the kernel's
    errors check these, and serve the tests across quantiles, which such a row would decide.
    """
    rows = RowSums(problem, settings)
    tau = settings.tau
    p = len(problem.X)
    kernel = kernel_errors(problem, settings, parameters, rows_df(problem))
    h = hall_sheather(problem.effective_rows, tau)
    penalty = np.diag(settings.smoothing[0].ridge) if settings.smoothing else None
    upper, lower = (
        solve_quantile(problem.X, problem.y, tau + k * h, rows.weights, penalty=penalty)[0]
        for k in (1, -1)
    )
    gap = (upper - lower) @ problem.X
    r = problem.y - parameters.beta @ problem.X
    open_gap = gap > 1e-7 * np.abs(r).mean()
    density = np.where(open_gap, 2 * h / np.where(open_gap, gap, 1), 0)
    if stable_inverse(rows.gram(density))[1] < len(rows.X):  # ties have closed the gap
        return kernel
    bread = rows.bread(density)
    loss = check_loss(r, tau) / problem.scales(parameters.gamma)
    cov = _with_scale(
        problem, parameters, bread @ (rows.meat(tau * (1 - tau)) + rows.prior) @ bread.T, rows, loss
    )
    beta = parameters.places.beta
    shares = np.sqrt(cov.diagonal()[beta] / kernel.cov.diagonal()[beta])
    # A heap of ties nearby deceives the kernel in its turn, so it may not be the narrower overall.
    stretch = max(float(np.median(shares)), 1.0)
    assert kernel.influence is not None and kernel.bridge is not None
    return Uncertainty(
        "nid",
        "sandwich for independent rows (nid)",
        max(problem.effective_rows - p, 1.0),
        cov,
        stretch * kernel.influence,
        doubt=np.flatnonzero(shares < LEAST_SHARE).tolist(),
        bridge=stretch * kernel.bridge,
    )
