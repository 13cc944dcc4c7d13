"""The chance of a row's bounds, and its derivatives, against brute-force integration."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, special

from qmixed.estimators.ep.bounded_sites import bounded_evidence, bounded_scores, match_bounded

TAU = 0.3
VARIANCE = 0.8
NOISE = 0.5
# Both open ends, and wide and narrow intervals, in the middle of the law and far in its tails.
X, SPAN = (
    grid.ravel() for grid in np.meshgrid([-40, -2, 0, 0.7, 6, 60], [-np.inf, np.inf, 3, 1e-4])
)


def log_chance(x, span, tau=TAU):
    """Integrate the normal part's chance over the asymmetric Laplace part."""
    low, high = {-np.inf: (-np.inf, x), np.inf: (x, np.inf)}.get(span, (x - span / 2, x + span / 2))

    def integrand(e):
        ends = np.array([low - e, high - e]) / np.sqrt(VARIANCE + NOISE)
        inside = abs(np.diff(special.ndtr(-ends if ends[0] > 0 else ends)).item())
        return tau * (1 - tau) * np.exp(-e * (tau - (e < 0))) * inside

    edges = sorted({-300, 0, x - 10, x, x + 10, 300})
    pieces = pairwise(edges)
    return np.log(
        sum(integrate.quad(integrand, *ends, epsabs=0, epsrel=1e-10)[0] for ends in pieces)
    )


def brute_force(move=0.0, stretch=0.0, tilt=0.0):
    rows = zip(X + move, SPAN * np.exp(stretch), strict=True)
    return np.array([log_chance(x, span, TAU + tilt) for x, span in rows])


def slope_by(name, step=1e-4):
    return (brute_force(**{name: step}) - brute_force(**{name: -step})) / (2 * step)


def without_sites():
    return X, np.full(len(X), VARIANCE), np.zeros(len(X)), np.zeros(len(X)), SPAN, TAU, NOISE


def test_the_chance():
    found = np.empty(len(X))
    bounded_evidence(*without_sites(), found)
    assert found + np.log(TAU * (1 - TAU)) == pytest.approx(brute_force(), abs=1e-8)


def test_a_site_has_the_slope_and_the_curvature_of_the_chance():
    T, eta = np.empty((2, len(X)))
    match_bounded(*without_sites(), T, eta)
    bend = (2 * brute_force() - brute_force(0.01) - brute_force(-0.01)) / 0.01**2
    assert pytest.approx(bend, abs=1e-5) == T / (1 + T * VARIANCE)
    assert -(eta + T * X) / (1 + T * VARIANCE) == pytest.approx(slope_by("move"), abs=1e-6)


def test_derivatives_by_the_law_and_the_width():
    d_tau, d_span = np.empty((2, len(X)))
    bounded_scores(X, np.full(len(X), VARIANCE), SPAN, TAU, NOISE, d_tau, d_span)
    assert d_tau == pytest.approx(slope_by("tilt"), abs=1e-5)
    assert d_span == pytest.approx(slope_by("stretch"), abs=1e-6)


def test_measurements_are_left_alone_and_the_whole_line_says_nothing():
    T, eta = np.full((2, 3), 7.0)
    span = np.array([0.0, -1.0, 0.0])
    match_bounded(np.ones(3), np.ones(3), np.zeros(3), np.zeros(3), span, TAU, NOISE, T, eta)
    assert T.tolist() == eta.tolist() == [7, 0, 7]
