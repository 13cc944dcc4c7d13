"""What a chart knows of its sites: each shifts the centre, and the logarithm of the spread.

A site's two shifts are known only as a normal law. So a new person's law is a mixture over them.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import softmax

from qmixed.arrays import Array
from qmixed.estimators.chart.law import Law
from qmixed.estimators.chart.scoring import Solution
from qmixed.estimators.smoothing import penalised_inverse

SPREAD_NODES, _SPREAD_WEIGHTS = hermegauss(5)
REACH = 4.5  # in SDs, of the grids over a shift
GRID = np.linspace(-REACH, REACH, 25)


@dataclass(frozen=True, eq=False)
class Sites:
    """The arrays have a row for each known site, and a last one for any other."""

    labels: list[Hashable]
    mean: Array  # (sites + 1, 2)
    variance: Array  # (sites + 1, 2)
    narrow_spread: float  # about the least σ of a row
    cov_given_sites: Array  # of the chart's other coefficients, were the shifts known

    def shifted(self, law: Law, codes: Array) -> Law:
        """Return the rows' laws at their sites' likeliest shifts. An unknown site's code is −1."""
        return _moved(law, *self.mean[codes].T)

    def mixture(self, law: Law, codes: Array) -> Iterator[tuple[Array, Law]]:
        """Yield the parts of each row's law: their log-weights, and laws (nodes, rows)."""
        sd = np.sqrt(self.variance[codes].T)
        # Parts further apart than their own width would leave the mixture bumpy.
        widest = np.sqrt(self.variance[-1 if (codes < 0).any() else slice(-1), 0].max())
        count = int(np.clip(np.ceil(REACH * widest / self.narrow_spread), 4, 40))
        centres = np.linspace(-REACH, REACH, 2 * count + 1)[:, None]
        log_weights = np.log(softmax(-(centres**2) / 2))
        law = self.shifted(law, codes)
        for node, weight in zip(SPREAD_NODES, _SPREAD_WEIGHTS / _SPREAD_WEIGHTS.sum(), strict=True):
            yield log_weights + np.log(weight), _moved(law, centres * sd[0], node * sd[1])

    def learnt(
        self, label: Hashable, code: int, law: Law, ends: tuple[Array, Array], weights: Array
    ) -> Sites:
        """Return the sites after some rows of one, with the rest of the chart held."""
        prior_mean, prior_variance = self.mean[code], self.variance[code]
        mean, sd = prior_mean, np.sqrt(prior_variance)
        for _ in range(12):  # Each grid is laid over the last one's posterior.
            centres, spreads = mean[:, None] + sd[:, None] * GRID
            low, high = (np.broadcast_to(end, (len(GRID), len(end))) for end in ends)
            logs = np.array(
                [_moved(law, centres[:, None], b).loglike(low, high)[0] @ weights for b in spreads]
            ).T
            logs -= ((centres - prior_mean[0]) ** 2 / prior_variance[0])[:, None] / 2
            logs -= (spreads - prior_mean[1]) ** 2 / prior_variance[1] / 2
            shares = softmax(logs)
            margins = np.array([shares.sum(axis=1), shares.sum(axis=0)])
            moves = margins @ GRID
            ratios = np.sqrt(np.maximum(margins @ GRID**2 - moves**2, 0))
            is_inside = np.abs(moves) < REACH - 1.5
            mean = mean + sd * moves
            sd = sd * np.where(is_inside, np.maximum(ratios, 0.25), 1)
            if is_inside.all() and ratios.min() > 0.7 and np.abs(moves).max() < 1:
                break
        means, variances, labels = self.mean.copy(), self.variance.copy(), list(self.labels)
        if code < 0:
            code = len(labels)
            labels.append(label)
            means, variances = (np.insert(each, code, 0, axis=0) for each in (means, variances))
        means[code], variances[code] = mean, sd**2
        return replace(self, labels=labels, mean=means, variance=variances)


def _moved(law: Law, centre: Array | float, log_spread: Array | float) -> Law:
    return law._replace(centre=law.centre + centre, log_spread=law.log_spread + log_spread)


def sites_of(solution: Solution, variance: Array, labels: list[Hashable], spreads: Array) -> Sites:
    """``variance`` is that of the gradient, and ``spreads`` are the rows' σ."""
    is_site = solution.terms.is_site
    H = solution.local.curvature
    ridge, prior = solution.smoothing.ridge, solution.smoothing.prior

    def by_site(values: Array) -> Array:
        return values[is_site].reshape(2, -1).T

    dispersion = by_site(prior / ridge)
    known = dispersion / by_site(H.diagonal() + ridge)
    # A new site also differs by the error of the sites' mean, and their variance is an estimate, as
    # it is in Student's t.
    count = len(labels)
    other = np.max(dispersion / by_site(ridge), axis=0) * (1 + 1 / count) * (1 + 2.4 / (count - 1))
    # Sites that agree by chance do not show that all do: a variance is known only to its error.
    other += np.median(dispersion / by_site(H.diagonal()), axis=0) * np.sqrt(2 / (count - 1)) / 2
    rest = np.ix_(~is_site, ~is_site)
    inverse = penalised_inverse(H[rest], ridge[~is_site])
    return Sites(
        labels,
        np.vstack([by_site(solution.coefficients), np.zeros(2)]),
        np.vstack([known, other]),
        float(np.quantile(spreads, 0.1)),
        inverse @ (variance + np.diag(prior))[rest] @ inverse,
    )
