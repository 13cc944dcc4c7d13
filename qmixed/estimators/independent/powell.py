"""Quantile regression under detection limits (Powell, 1986).

It minimises Σ ρ(y − x'β held within the row's limits), which needs no law but is not convex. From
several starts, it refits on the rows whose quantile lies inside their limits (Chernozhukov and
Hong, 2002). It then walks along the edges of the loss, taking the lowest point on each.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qmixed.arrays import Array
from qmixed.check_loss import check_loss
from qmixed.covariance import inverse_root, whiten
from qmixed.estimators.independent.fit import fit_linear_program
from qmixed.estimators.independent.linear_program import solve_quantile
from qmixed.estimators.problem import Estimate, Parameters, Problem, Settings
from qmixed.exceptions import DataError
from qmixed.randomness import stream
from qmixed.rows import Rows

# Beyond this many rows the local dips of the loss are far shallower than its standard error.
MOST_ROWS_FOR_EDGES = 20_000
RANDOM_STARTS = 8
RIDGES = 24  # neighbours of the lowest dips from which the search looks further
FEW_INSIDE = (
    "Only {:g} rows have this quantile inside their limits, so the estimates rest on those and may "
    "be far off, whatever their errors say. Use a tau further from the limit, or the joint fit of "
    "lqmm(), which assumes an error law."
)


def inside_limits(rows: Rows, beta: Array) -> Array:
    """Tell which rows have their fitted quantile strictly between their limits."""
    fitted = beta @ rows.X
    margin = 1e-7 * rows.y.std()
    low, high = rows.within_limits(np.array([fitted - margin, fitted + margin]))
    return (low == fitted - margin) & (high == fitted + margin)


class _Loss:
    def __init__(self, problem: Problem, tau: float) -> None:
        self.X_map = whiten(problem.X)
        self.rows = replace(problem.rows, X=self.X_map.T @ problem.X)
        self.weights = problem.row_weights
        self.tau = tau
        # A row's slope in its fitted value changes at its response, and at each of its limits.
        rows = problem.rows
        kinks = [(rows.y, 1.0), (rows.censor_below, -tau), (rows.censor_above, tau - 1)]
        given = [(places, bend) for places, bend in kinks if places is not None]
        places = np.concatenate([places for places, _ in given])
        exists = np.isfinite(places)
        self.kinks = places[exists]
        self.kink_rows = np.tile(np.arange(len(rows)), len(given))[exists]
        self.bends = np.repeat([bend for _, bend in given], len(rows))[exists]

    def __call__(self, beta: Array) -> float:
        rows = self.rows
        return float(
            self.weights @ check_loss(rows.y - rows.within_limits(beta @ rows.X), self.tau)
        )

    def regression(self, chosen: Array, tau: float) -> Array | None:
        X = self.rows.X[:, chosen]
        if X.shape[1] < len(X) or inverse_root(X @ X.T) is None:
            return None
        return solve_quantile(X, self.rows.y[chosen], tau, self.weights[chosen])[0]

    def refitted(self, beta: Array) -> Array:
        """Refit on the rows inside their limits, until those repeat; return the best on the way."""
        path = [beta]
        seen = set()
        while len(path) < 25:
            inside = inside_limits(self.rows, path[-1])
            if inside.tobytes() in seen or (refit := self.regression(inside, self.tau)) is None:
                break
            seen.add(inside.tobytes())
            path.append(refit)
        return min(path, key=self)

    def neighbours(self, beta: Array, count: int) -> Array:
        """Return the lowest vertices that can be reached by moving one row off the fit.

        Along such an edge the loss is piecewise linear, so its slopes are summed between the
        sorted kinks. Only a kink at a row's response can be a dip.
        """
        rows = self.rows
        fitted = beta @ rows.X
        edges = _edges(rows.X[:, np.argsort(np.abs(rows.y - fitted))[: 10 * len(beta)]])
        speed = edges @ rows.X
        speed[np.abs(speed) < 1e-9 * np.abs(speed).max()] = 0
        pull = self.weights * np.abs(speed)
        with np.errstate(divide="ignore", invalid="ignore"):
            steps = (self.kinks - fitted[self.kink_rows]) / speed[:, self.kink_rows]
        steps[~np.isfinite(steps)] = 0
        order = np.argsort(steps, axis=1)
        steps = np.take_along_axis(steps, order, axis=1)
        changes = np.take_along_axis(pull[:, self.kink_rows] * self.bends, order, axis=1)
        # Far to the left, a row has a slope only if no limit holds it.
        is_free = np.isinf(rows.within_limits(np.where(speed > 0, -np.inf, np.inf)))
        first = np.sum(pull * is_free * np.where(speed > 0, self.tau, 1 - self.tau), axis=1)
        slopes = np.cumsum(changes, axis=1) - first[:, None]
        heights = np.zeros(steps.shape)
        heights[:, 1:] = np.cumsum(slopes[:, :-1] * np.diff(steps), axis=1)
        here = np.abs(steps).argmin(axis=1)[:, None]
        heights -= np.take_along_axis(heights, here, axis=1)
        heights[(changes <= 0) | (np.abs(steps) < 1e-9 * np.abs(rows.y).mean())] = np.inf
        count = min(count, heights.size - 1)
        lowest = np.argpartition(heights, count, axis=None)[:count]
        edge, kink = np.unravel_index(lowest[np.argsort(heights.flat[lowest])], heights.shape)
        return beta + steps[edge, kink, None] * edges[edge]

    def walked(self, beta: Array) -> Array:
        """Step to the lowest neighbour, while that lowers the loss."""
        value = self(beta)
        for _ in range(100):
            (lowest,) = self.neighbours(beta, 1)
            if not self(lowest) < value * (1 - 1e-12):
                break
            beta = lowest
            value = self(lowest)
        return beta

    def past_ridges(self, beta: Array) -> Array:
        """Look two steps ahead from a dip, since a lower one often lies behind a higher vertex."""
        for _ in range(20):
            beyond = (self.neighbours(near, 1)[0] for near in self.neighbours(beta, RIDGES))
            lowest = min(beyond, key=self)
            if not self(lowest) < self(beta) * (1 - 1e-12):
                break
            beta = self.walked(lowest)
        return beta


def _edges(nearest: Array) -> Array:
    """Return the directions that each keep all but one of the first p independent rows in place."""
    p = len(nearest)
    chosen = []
    spanned = np.zeros((0, p))
    for row in np.hstack([nearest, np.eye(p)]).T:
        rest = row - (spanned @ row) @ spanned
        if rest @ rest > 1e-12 * row @ row:
            chosen.append(row)
            spanned = np.vstack([spanned, rest / np.linalg.norm(rest)])
        if len(chosen) == p:
            break
    return np.linalg.inv(np.transpose(chosen))


def _starts(loss: _Loss, side: Array) -> Iterator[Array | None]:
    every = np.ones(len(side), bool)
    yield loss.regression(every, loss.tau)
    yield loss.regression(side == 0, loss.tau)
    # A quantile further from the limit is less distorted by it; its slopes then start this one.
    away = (loss.tau + (1 if side.sum() < 0 else 0)) / 2
    yield loss.regression(every, away)
    if len(side) <= MOST_ROWS_FOR_EDGES:
        random = stream(0, "restarts")
        by_value = np.lexsort([*loss.rows.X, loss.rows.y])  # so that the rows' order is idle
        measured = by_value[side[by_value] == 0]
        size = min(3 * len(loss.rows.X), len(measured))
        for _ in range(RANDOM_STARTS):
            yield loss.regression(random.choice(measured, size, replace=False), loss.tau)


def _distinct(points: list[Array], loss: _Loss) -> list[Array]:
    """Return one point for each value of the loss, the lowest first."""
    by_loss = {float(f"{loss(beta):.10g}"): beta for beta in points}
    return [by_loss[value] for value in sorted(by_loss)]


def _lowest_dip(loss: _Loss, side: Array) -> Array:
    starts = [start for start in _starts(loss, side) if start is not None]
    ends = list(map(loss.refitted, starts))
    if len(side) > MOST_ROWS_FOR_EDGES:
        return min(ends, key=loss)
    # The plain regression leads to other dips than its refit does.
    dips = _distinct(list(map(loss.walked, _distinct([starts[0], *ends], loss))), loss)
    return min(map(loss.past_ridges, dips[:3]), key=loss)


def fit_powell(problem: Problem, settings: Settings) -> Estimate:
    if problem.censored is None:
        return fit_linear_program(problem, settings)
    tau = settings.tau
    loss = _Loss(problem, tau)
    beta = _lowest_dip(loss, problem.censored)
    inside = inside_limits(loss.rows, beta)
    count = inside.sum() if problem.copies is None else problem.copies @ inside
    X = loss.rows.X[:, inside]
    if count <= 2 * len(X) or inverse_root(X @ X.T) is None:
        raise DataError(
            f"At tau = {tau:g} the quantile lies beyond the limit for all or nearly all rows of "
            "some group, so the data cannot identify it. Use a tau further from the limit, or "
            "the joint fit of lqmm(), which assumes an error law."
        )
    is_thin = count < 10 * len(X) or count < 0.15 * problem.effective_rows
    objective = loss(beta)
    point = Parameters(loss.X_map @ beta, (), np.log([max(objective / loss.weights.sum(), 1e-300)]))
    record = {
        "optimizer": "Powell's search",
        "objective": objective,
        "rows_inside": int(inside.sum()),
    }
    return Estimate(point, True, record, caution=FEW_INSIDE.format(count) if is_thin else "")
