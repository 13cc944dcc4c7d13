"""The law of a new response under a joint model: normal effects plus the fitted errors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.gaussian import make_solver
from qmixed.estimators.joint.law import ErrorLaw
from qmixed.estimators.problem import Parameters
from qmixed.inference.prediction.effects import roots_of
from qmixed.inference.prediction.marginal import effect_variances


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows as a forecast needs them. Levels are numbered alike in all the samples of one call."""

    y: Array  # less any offset
    X: Array
    Z: list[Array]
    W: Array | None
    codes: list[Array]

    def take(self, rows: Array) -> Sample:
        W = None if self.W is None else self.W[:, rows]
        Z, codes = [Z[:, rows] for Z in self.Z], [own[rows] for own in self.codes]
        return Sample(self.y[rows], self.X[:, rows], Z, W, codes)

    def followed_by(self, other: Sample) -> Sample:
        def join(first: Any, second: Any) -> Any:
            return None if first is None else np.concatenate([first, second], axis=-1)

        return Sample(
            join(self.y, other.y), join(self.X, other.X), list(map(join, self.Z, other.Z)),
            join(self.W, other.W), list(map(join, self.codes, other.codes)),
        )  # fmt: skip

    def scales(self, point: Parameters) -> Array:
        return np.exp(
            np.full(len(self.y), point.gamma[0]) if self.W is None else point.gamma @ self.W
        )


@dataclass(frozen=True, eq=False)
class Predictive:
    """For each row, centre + scale·(ε + N(0, variance))."""

    law: ErrorLaw
    centre: Array
    scale: Array
    variance: Array

    def take(self, rows: Array) -> Predictive:
        return Predictive(self.law, self.centre[rows], self.scale[rows], self.variance[rows])

    def quantile(self, score: Any) -> Array:
        return self.centre + self.scale * self.law.quantile(score, self.variance)

    def score(self, y: Array) -> Array:
        return self.law.normal_score((y - self.centre) / self.scale, self.variance)


def prior_predictive(point: Parameters, rows: Sample) -> Predictive:
    scale = rows.scales(point)
    variance = np.sum(effect_variances(point, rows.Z, None), axis=0) / scale**2
    return Predictive(ErrorLaw.of(point.shape), point.centre @ rows.X, scale, variance)


def posterior_predictive(point: Parameters, rows: Sample, observed: int) -> Predictive:
    """Condition on the first ``observed`` rows. Each of those is predicted from the others."""
    from qmixed.estimators.ep.multilevel import settle

    law, scale, centre = ErrorLaw.of(point.shape), rows.scales(point), point.centre @ rows.X
    sigma, seen = scale * law.sigma, np.arange(len(scale)) < observed
    r = np.where(seen, (rows.y - centre) / sigma + (law.upper - law.lower) / law.sigma, 0)
    A = (
        np.vstack([roots_of(cov)[0].T @ Z for cov, Z in zip(point.cov, rows.Z, strict=True)])
        / sigma
    )
    codes = [np.unique(own, return_inverse=True)[1] for own in rows.codes]
    T = seen * law.sigma**2
    eta = -T * (law.upper - law.lower) / law.sigma
    solver, noise = make_solver(codes, [len(Z) for Z in rows.Z]), (law.normal / law.sigma) ** 2
    d, w, _ = settle(solver, r, A, T, eta, law.kappa, noise, 1e-6, observed)
    w = np.maximum(w, 0) / np.maximum(1 - T * w, 1e-14)
    return Predictive(law, centre + (r - d - w * (T * d + eta)) * sigma, scale, w * law.sigma**2)
