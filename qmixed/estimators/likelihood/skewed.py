"""A random intercept with an asymmetric Laplace law of estimated skewness.

The standardised effect is {E − mean(E)}/sd(E), where E is AL(0, 1, κ). A κ below ½ gives a long
upper tail. Like a Laplace prior, the law enters the closed form as one more row.
"""

from __future__ import annotations

import numpy as np
from scipy.special import expit, logit

from qmixed.arrays import Array, Numbers
from qmixed.check_loss import al_mean, al_variance
from qmixed.estimators.exact.integrator import ExactIntegrator
from qmixed.estimators.likelihood.integrator import Integral, Warm

# Nearer to 0 or 1 the law is exponential as far as data can tell, and the likelihood is flat.
LEAST_KAPPA = 0.02


def to_kappa(position: Numbers) -> Numbers:
    return LEAST_KAPPA + (1 - 2 * LEAST_KAPPA) * expit(position)


def from_kappa(kappa: Numbers) -> Numbers:
    return logit(np.clip((kappa - LEAST_KAPPA) / (1 - 2 * LEAST_KAPPA), 1e-12, 1 - 1e-12))


class SkewedIntercept(ExactIntegrator):
    def __init__(self, starts: Array, tau: float) -> None:
        super().__init__(starts, tau, robust=True)

    def with_skew(self, position: float, r: Array, A: Array, warm: Warm) -> Integral:
        assert self.prior is not None
        kappa = to_kappa(position)
        sd = np.sqrt(al_variance(kappa))
        prior_rows = self.starts[:-1]
        r, A = self.prior.insert(r, A)
        tau = self.tau.copy()
        tau[prior_rows] = kappa
        r[prior_rows] = al_mean(kappa)
        A[0, prior_rows] = -sd
        constant = self.constant - self.prior.log_constant + np.log(kappa * (1 - kappa) * sd)
        return self.with_prior_rows(r, A, tau, constant, warm)
