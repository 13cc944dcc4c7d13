"""Weighted logistic regressions with a weak normal prior, by Newton's method."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

from qmixed.arrays import Array
from qmixed.covariance import inverse_of

# A prior SD of 4 for each SD of a covariate keeps outer thresholds finite, and costs little else.
COVARIATE_RIDGE = 4.0**-2
ARM_RIDGE = 1e-4  # as good as none, but an arm with no event still has a finite coefficient
MOST_STEPS = 200
PLAIN_STEPS = 8  # After these, a search may be swinging, so each step must lower the loss.
LONGEST_STEP = 5.0  # in any row's log odds; further out the quadratic model is no guide


class Regression(NamedTuple):
    coefficients: Array
    fitted: Array  # each row's chance of the event, or (levels, n) of each level
    slope: Array  # of that chance, by the linear predictor
    inverse: Array  # of the curvature


def _shortened(move: Array) -> float:
    return LONGEST_STEP / max(float(np.abs(move).max()), LONGEST_STEP)


def logistic(
    X: Array, events: Array, weights: Array, ridge: Array, start: Array | None = None
) -> Regression:
    def loss(beta: Array, linear: Array) -> float:
        return float(weights @ (np.logaddexp(0, linear) - events * linear) + ridge @ beta**2 / 2)

    beta = np.zeros(len(X)) if start is None else start
    linear = beta @ X
    for count in range(MOST_STEPS):
        fitted = expit(linear)
        slope = fitted - fitted * fitted
        curvature = (X * (weights * slope)) @ X.T
        curvature.flat[:: len(X) + 1] += ridge
        inverse = inverse_of(curvature)
        gradient = X @ (weights * (events - fitted)) - ridge * beta
        step = inverse @ gradient
        move = step @ X
        share = _shortened(move)
        if count >= PLAIN_STEPS:
            before = loss(beta, linear)
            while share > 1e-6 and loss(beta + share * step, linear + share * move) > before:
                share /= 2
        beta, linear = beta + share * step, linear + share * move
        if step @ gradient < 1e-4:  # The step just taken leaves about the square of this.
            fitted = expit(linear)
            return Regression(beta, fitted, fitted - fitted * fitted, inverse)
    raise np.linalg.LinAlgError("the logistic regression did not settle")


def linear_probability(X: Array, events: Array, weights: Array) -> Regression:
    """Return least squares in the same form."""
    inverse = np.linalg.pinv((X * weights) @ X.T, hermitian=True)
    beta = inverse @ (X @ (weights * events))
    return Regression(beta, beta @ X, np.ones(len(events)), inverse)


def multinomial(X: Array, levels: Array, count: int, weights: Array, ridge: Array) -> Regression:
    """Every level has coefficients, which the prior centres. So no level is special."""
    is_level = levels == np.arange(count)[:, None]
    ridge = np.tile(2 * ridge, count)  # A difference between two then has the prior of `logistic`.
    beta = np.zeros((count, len(X)))
    for _ in range(MOST_STEPS):
        fitted = softmax(beta @ X, axis=0)
        by_level = (fitted[:, None] * X).reshape(-1, len(levels))
        curvature = np.diag(ridge) - (by_level * weights) @ by_level.T
        for k, chances in enumerate(fitted):
            own = slice(k * len(X), (k + 1) * len(X))
            curvature[own, own] += (X * (weights * chances)) @ X.T
        inverse = inverse_of(curvature)
        gradient = (((is_level - fitted) * weights) @ X.T).ravel() - ridge * beta.ravel()
        step = inverse @ gradient
        if step @ gradient < 1e-8:
            return Regression(beta, fitted, fitted - fitted * fitted, inverse)
        step = step.reshape(beta.shape)
        beta = beta + _shortened(step @ X) * step
    raise np.linalg.LinAlgError("the model of the arms did not settle")
