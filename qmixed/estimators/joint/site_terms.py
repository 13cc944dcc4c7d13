"""The fitted law in the terms that EP's kernels take: σ·{AL(0, 1, κ) + N(0, noise) − shift}."""

from __future__ import annotations

import cmath
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qmixed.arrays import Array
from qmixed.estimators.ep.records import SiteLaw
from qmixed.estimators.errors.fitted_law import ErrorLaw


class SiteTerms(NamedTuple):
    sigma: float
    shift: float
    law: SiteLaw
    slopes: Array  # (2, 4) of log σ, the shift, the noise and κ, by the shape's coordinates

    def carried_over(self, T: Array, eta: Array, earlier: SiteTerms) -> tuple[Array, Array]:
        """Return the sites that say the same of an error as they did under other terms.

        Near the normal law σ and the shift change widely while the law itself hardly does.
        """
        ratio = self.sigma / earlier.sigma
        moved = ratio * (earlier.shift - ratio * self.shift)
        return T * (ratio * ratio), eta * ratio + T * moved

    def law_scores(self, error: Array, score: Array, curvature: Array) -> Array:
        """Return the derivatives (3, ...) of measured errors' terms by the shift, noise and κ.

        The arguments are an error's posterior mean, and its cavity's slope and curvature.
        """
        kappa, noise = self.law
        scores = np.empty((3, *error.shape))
        scores[0] = score
        scores[1] = (score * score - curvature) / 2
        scores[2] = (1 - 2 * kappa) / (kappa * (1 - kappa)) - error - noise * score
        return scores

    @property
    def log_constant(self) -> float:
        """What the kernels leave out of each term of the log-likelihood."""
        return math.log(self.law.tau * (1 - self.law.tau))


@lru_cache(maxsize=16)
def site_terms(first: float, second: float) -> SiteTerms:
    """Take the shape's coordinates. The derivatives come from a complex step."""
    laws = ErrorLaw.of([first + 1e-20j, second]), ErrorLaw.of([first, second + 1e-20j])
    terms = np.array([[cmath.log(law.sigma), law.shift, law.noise, law.kappa] for law in laws])
    log_sigma, shift, noise, kappa = terms[0].real.tolist()
    return SiteTerms(math.exp(log_sigma), shift, SiteLaw(kappa, noise), terms.imag * 1e20)
