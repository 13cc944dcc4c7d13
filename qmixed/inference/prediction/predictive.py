"""The law of a new response under a joint model: normal effects plus the fitted errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.gaussian import make_solver
from qmixed.estimators.joint.law import ErrorLaw
from qmixed.estimators.problem import Parameters
from qmixed.inference.prediction.effects import roots_of
from qmixed.inference.prediction.marginal import effect_variances
from qmixed.rows import Rows


@dataclass(frozen=True, eq=False)
class Predictive:
    """For each row, centre + scale·(ε + N(0, variance))."""

    law: ErrorLaw
    centre: Array
    scale: Array
    variance: Array

    def take(self, rows: Array) -> Predictive:
        return Predictive(self.law, self.centre[rows], self.scale[rows], self.variance[rows])

    def quantile(self, score: Array | float) -> Array:
        return self.centre + self.scale * self.law.quantile(score, self.variance)

    def score(self, y: Array) -> Array:
        return self.law.normal_score((y - self.centre) / self.scale, self.variance)


def row_scales(point: Parameters, rows: Rows) -> Array:
    if rows.W is None:
        return np.exp(np.full(len(rows), point.gamma[0]))
    return np.exp(point.gamma @ rows.W)


def prior_predictive(point: Parameters, rows: Rows) -> Predictive:
    scale = row_scales(point, rows)
    variance = np.sum(effect_variances(point, rows.Z, None), axis=0) / scale**2
    return Predictive(ErrorLaw.of(point.shape), point.centre @ rows.X, scale, variance)


def posterior_predictive(point: Parameters, rows: Rows, observed: int) -> Predictive:
    """Condition on the first ``observed`` rows. Each of those is predicted from the others."""
    from qmixed.estimators.ep.multilevel import settle

    law = ErrorLaw.of(point.shape)
    scale = row_scales(point, rows)
    centre = point.centre @ rows.X
    sigma = scale * law.sigma
    seen = np.arange(len(scale)) < observed
    r = np.where(seen, (rows.y - centre) / sigma + (law.upper - law.lower) / law.sigma, 0)
    A = (
        np.vstack([roots_of(cov)[0].T @ Z for cov, Z in zip(point.cov, rows.Z, strict=True)])
        / sigma
    )
    codes = [np.unique(levels, return_inverse=True)[1] for levels in rows.codes]
    T = seen * law.sigma**2
    eta = -T * (law.upper - law.lower) / law.sigma
    solver = make_solver(codes, [len(Z) for Z in rows.Z])
    noise = (law.normal / law.sigma) ** 2
    d, w, _ = settle(solver, r, A, T, eta, law.kappa, noise, 1e-6, observed)
    w = np.maximum(w, 0) / np.maximum(1 - T * w, 1e-14)
    return Predictive(law, centre + (r - d - w * (T * d + eta)) * sigma, scale, w * law.sigma**2)
