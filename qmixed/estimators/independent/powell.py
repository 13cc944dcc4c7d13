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

    def _lowest_on_line(self, beta: Array, direction: Array) -> Array:
        """Along a line the loss is piecewise linear, so sum its slopes between the sorted kinks."""
        rows = self.rows
        fitted = beta @ rows.X
        speed = direction @ rows.X
        moving = np.abs(speed) > 1e-9 * np.abs(speed).max()
        # How the slope in a row's fitted value changes at its response and at each limit.
        kinks = [(rows.y, 1.0), (rows.censor_below, -self.tau), (rows.censor_above, self.tau - 1)]
        steps = []
        changes = []
        for place, change in kinks:
            if place is not None:
                has = moving & np.isfinite(place)
                steps.append((place - fitted)[has] / speed[has])
                changes.append(change * (self.weights * np.abs(speed))[has])
        # Far to the left, a row has a slope only if no limit holds it.
        far = rows.within_limits(np.where(speed > 0, -np.inf, np.inf))
        pulls = self.weights * np.abs(speed) * np.where(speed > 0, self.tau, 1 - self.tau)
        order = np.argsort(np.concatenate(steps))
        step = np.concatenate(steps)[order]
        slope = np.cumsum(np.concatenate(changes)[order]) - pulls[moving & np.isinf(far)].sum()
        heights = np.r_[0, np.cumsum(slope[:-1] * np.diff(step))]
        return beta + step[np.argmin(heights)] * direction

    def walked(self, beta: Array) -> Array:
        """Leave one of the p rows on the fit at a time, while that lowers the loss."""
        X = self.rows.X
        value = self(beta)
        for _ in range(100):
            nearest = np.argsort(np.abs(self.rows.y - beta @ X))[: 10 * len(X)]
            edges = _edges(X[:, nearest])
            best = min((self._lowest_on_line(beta, edge) for edge in edges), key=self)
            if not self(best) < value * (1 - 1e-12):
                break
            beta = best
            value = self(best)
        return beta


def _edges(nearest: Array) -> Array:
    """Return the directions that each keep all but one of the first p independent rows in place."""
    p = len(nearest)
    basis = np.zeros((p, 0))
    for row in np.hstack([nearest, np.eye(p)]).T:
        wider = np.column_stack([basis, row])
        if wider.shape[1] <= p and np.linalg.matrix_rank(wider, 1e-8) == wider.shape[1]:
            basis = wider
        if basis.shape[1] == p:
            break
    return np.linalg.inv(basis)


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


def fit_powell(problem: Problem, settings: Settings) -> Estimate:
    if problem.censored is None:
        return fit_linear_program(problem, settings)
    tau = settings.tau
    loss = _Loss(problem, tau)
    ends = [loss.refitted(start) for start in _starts(loss, problem.censored) if start is not None]
    if problem.n_rows <= MOST_ROWS_FOR_EDGES:
        ends = list(map(loss.walked, ends))
    beta = min(ends, key=loss)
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
