"""Errors that run in streaks, within each level of the lowest factor.

In time order, the standardised errors follow e = ρ·e₋ + √(1 − ρ²)·ε, where e₋ is the one before.
With the gap counted in typical gaps, ρ = ρ₁^{ν + (1 − ν)·gap}. So ρ₁ is the correlation at a
typical gap, and the *nugget* ν keeps it below 1 for two rows at one time. The coordinates of a
search are the logits of ρ₁ and ν.
"""

from __future__ import annotations

import numpy as np
from scipy.special import expit, log_expit, logit

from qmixed.arrays import Array
from qmixed.estimators.joint.law import ErrorLaw
from qmixed.estimators.problem import Parameters
from qmixed.randomness import stream
from qmixed.rows import Rows

N_STREAK = 2
# A weak normal prior on the coordinates. Without streaks the first would run to minus infinity.
# With even gaps the data say nothing of the second, which then leaves nearly a plain AR(1).
PRIOR_CENTRE = np.array([0.0, -3.0])
PRIOR_PRECISION = np.array([0.04, 0.4])


def to_coordinates(point: Parameters) -> Array:
    return logit(np.concatenate([point.correlation, point.nugget]))


def first_coordinates(rows: Rows, residuals: Array) -> Array:
    """Start from how much nearer neighbours are than any two rows of their cluster."""
    lowest = rows.codes[-1]
    follows = lowest[1:] == lowest[:-1]
    within = residuals - (np.bincount(lowest, residuals) / np.bincount(lowest))[lowest]
    steps = np.diff(residuals)[follows]
    correlation = 1 - (steps @ steps) / max(2 * within @ within, 1e-300)
    least = min(len(rows) ** -0.5, 0.2)  # Less cannot be told from none.
    return np.array([logit(np.clip(correlation, least, 0.9)), PRIOR_CENTRE[1]])


def correlation_at(gaps: Array, point: Parameters) -> Array:
    """Return ρ at gaps that are counted in typical ones."""
    nugget = point.nugget[0]
    return point.correlation[0] ** (nugget + (1 - nugget) * gaps)


def time_order(rows: Rows) -> Array:
    """Return the rows' order by cluster and time.

    Rows that share a time follow a shuffle of their values' ranks. The frame's order would then
    change the fit, and the order of their values would look like a streak.
    """
    assert rows.time is not None
    keys = [rows.time, *reversed(rows.codes)]
    order = np.lexsort(keys)
    tied = (np.diff(rows.time[order]) == 0) & (np.diff(rows.codes[-1][order]) == 0)
    if not tied.any():
        return order
    shuffled = np.empty(len(rows), int)
    shuffled[np.lexsort([*rows.X, rows.time, rows.y])] = stream(0, "ties").permutation(len(rows))
    return np.lexsort([shuffled, *keys])


def marginal_law(point: Parameters) -> ErrorLaw:
    """Return the law of an error e. As a sum of earlier ε it is less skewed than they are."""
    law = ErrorLaw.of(point.shape)
    if not len(point.nugget):
        return law
    rho = point.correlation[0]
    return law.with_tails(np.sqrt(1 - rho**2) / np.cbrt(1 - rho**3))


class Streaks:
    """The map from errors to independent ones, for rows in order of cluster and time."""

    def __init__(self, rows: Rows, point: Parameters | None = None) -> None:
        from qmixed.estimators.joint import streak_kernel

        assert rows.time is not None
        self.kernels = streak_kernel
        lowest = rows.codes[-1]
        self.follows = np.r_[False, lowest[1:] == lowest[:-1]].astype(float)
        self.gaps = self.follows * np.diff(rows.time, prepend=rows.time[0])
        self.rho, self.gain = np.empty((2, len(rows)))
        if point is not None:
            self.move_to(to_coordinates(point))

    def move_to(self, coordinates: Array) -> None:
        self.typical, self.nugget = expit(coordinates).tolist()
        self.log_typical = float(log_expit(coordinates[0]))
        self.kernels.correlations(
            self.gaps, self.follows, self.log_typical, self.nugget, self.rho, self.gain
        )

    def independent(self, values: Array) -> Array:
        """Difference values (..., n) along the rows."""
        stacked = np.ascontiguousarray(values).reshape(-1, len(self.rho))
        out = np.empty(stacked.shape)
        self.kernels.difference(stacked, self.rho, self.gain, out)
        return out.reshape(values.shape)

    def pass_back(self, r: Array, A: Array, d_r: Array, d_A: Array) -> tuple[Array, Array, Array]:
        """Turn derivatives by the differenced r and A into those by r, A and the coordinates."""
        d_rho = self.rho * self.gain**2  # from the likelihood's −½ log(1 − ρ²)
        by_r = np.empty(r.shape)
        by_A = np.empty(A.shape)
        self.kernels.pass_back(r[None], d_r[None], self.rho, self.gain, by_r[None], d_rho)
        self.kernels.pass_back(A, np.ascontiguousarray(d_A), self.rho, self.gain, by_A, d_rho)
        d_log_rho = d_rho * self.rho
        nugget = self.nugget
        by_typical = (1 - self.typical) * (nugget + (1 - nugget) * self.gaps)
        by_nugget = self.log_typical * nugget * (1 - nugget) * (1 - self.gaps)
        return by_r, by_A, np.array([by_typical * d_log_rho, by_nugget * d_log_rho])

    def in_streaks(self, independent: Array) -> Array:
        """Undo `independent`."""
        from scipy.linalg import solve_banded

        return solve_banded((1, 0), [self.gain, np.roll(-self.gain * self.rho, -1)], independent)
