"""Step 1's coordinates after β, L and the scale, and their priors.

In turn: the shape of the errors' law; with `time`, the logits of the persistence ρ and of the noise
share ν, and the slopes of these and of the effects' log size on each trait; and the shape of the
intercept's law, if that is fitted.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space
from scipy.special import logit

from qmixed.arrays import Array
from qmixed.codes import by_level, level_sums
from qmixed.covariance import column_sizes, least_squares, whiten
from qmixed.estimators.errors.fitted_law import N_SHAPE
from qmixed.estimators.errors.orders import WIDEST_LOGIT, Serial, gaps_of, shares_of
from qmixed.estimators.errors.record import ORDERS, is_in_time
from qmixed.estimators.likelihood.units import cluster_level_directions, middle, standard_units
from qmixed.estimators.problem import Parameters, Problem, Settings, consecutive

# Near the normal law a and b are barely identified; this pulls the three parts together.
SHAPE_PRECISION = 0.3
# Weak normal priors on logit ρ and logit ν. Without streaks either could run to infinity. The
# second leans to little noise, since a few even visits can hardly tell noise from a short streak.
SERIAL_CENTRE = (0.0, -1.5)
SERIAL_PRECISION = (0.04, 0.15)
# One or two traits get a prior SD of 1 for each of their SDs, so two arms differ by an SD of 2.
# More traits share the variance of that many.
FREE_TRAITS = 2
# A streak that outlasts a record cannot be told from the person's level. With c the process's
# correlation between a typical person's first and last rows, the prior has a factor (1 − c²)^this.
LEVEL_FIRST = 4.0
# The prior SD of fixed levels, in SDs of the responses within a unit. It shrinks them by 1e-4.
FLAT_SD = 100.0


def trait_map(problem: Problem) -> Array:
    """Return the combinations (k, s) of the scale design that are constant within each person.

    Over people they are uncorrelated, with mean 0 and variance 1, however the terms were coded.
    """
    units = standard_units(problem)
    if units.W is None or problem.W is None:
        return np.zeros((0, 0))
    people = problem.factors[-1].codes
    sizes = np.bincount(people)
    means = level_sums(people, units.W).T / sizes
    # The columns are orthonormal, so these are the shares of variance between people.
    shares, vectors = np.linalg.eigh((means * sizes) @ means.T / problem.n_rows)
    directions = vectors[:, shares > 1 - 1e-9].T
    weights = by_level(people, problem.row_weights)
    weights = weights / weights.mean()
    if len(directions):
        directions = null_space((directions @ means @ weights)[None]).T @ directions
    if len(directions):
        directions = whiten(directions @ means * np.sqrt(weights)).T @ directions
    combinations = directions @ units.W_map.T
    # What rounding leaves on the other terms is set to zero.
    sizes = np.abs(combinations) * column_sizes(problem.W) / np.sqrt(problem.n_rows)
    return combinations * (sizes.max(axis=0, initial=0) > 1e-7)


def typical_record(problem: Problem) -> float:
    """Return the median time from a person's first row to their last, in typical gaps."""
    people = problem.factors[-1].codes
    lengths = np.bincount(people, np.nan_to_num(gaps_of(problem.rows), posinf=0))
    if not lengths.any():
        return 1.0
    copies = None if problem.copies is None else by_level(people, problem.copies)[lengths > 0]
    return middle(lengths[lengths > 0], copies)


class Coordinates:
    def __init__(self, problem: Problem, settings: Settings, added_gap: float = 0.0) -> None:
        """``added_gap`` is that of a stored fit's `Serial`, which has no traits."""
        self.problem = problem
        self.units = standard_units(problem)
        self.order = ORDERS[settings.correlation]
        self.in_time = is_in_time(settings)
        self.fits_intercept = settings.effects == "fitted"
        self.added_gap = added_gap
        self.trait_map = np.zeros((0, 0))
        self.has_fixed_levels = settings.effects == "fixed"
        if "noise_share" in self.order.parameters and not self.has_fixed_levels:
            self.trait_map = trait_map(problem)
        k = len(self.trait_map)
        sizes = [N_SHAPE, 2 * self.in_time, 3 * k, N_SHAPE * self.fits_intercept]
        self.shape, self.serial, self.traits, self.effect_shape = consecutive(
            sizes, self.units.size
        )
        self.size = self.effect_shape.stop
        self.serial_law = slice(self.serial.start, self.traits.stop)
        self.centre, self.precision = np.zeros((2, self.size))
        self.precision[self.shape] = self.precision[self.effect_shape] = SHAPE_PRECISION
        if self.in_time:
            self.centre[self.serial] = SERIAL_CENTRE
            self.precision[self.serial] = SERIAL_PRECISION
            self.precision[self.traits] = max(k / FREE_TRAITS, 1)
            self.record = typical_record(problem)
        if self.has_fixed_levels:
            # The terms that are constant within units stand first. Their coefficients would move
            # nothing, so they are held, as the levels' SD is.
            between = cluster_level_directions(problem)[0].shape[1]
            self.held = np.r_[:between, self.units.random.start]
            self.centre[self.units.random] = FLAT_SD
            self.precision[self.held] = problem.effective_rows

    def first_to_last(self, theta: Array) -> float:
        """Return the process's correlation over a typical person's record."""
        return float(shares_of(theta[self.serial])[0] ** self.record)

    def prior(self, theta: Array) -> tuple[float, Array]:
        """Return minus the log prior, and its gradient."""
        distance = theta - self.centre
        pull = self.precision * distance
        value = float(pull @ distance) / 2
        if self.in_time:
            lasting = self.first_to_last(theta) ** 2
            fading = 1 - shares_of(theta[self.serial])[0]
            value -= LEVEL_FIRST * np.log1p(-lasting)
            pull[self.serial.start] += (
                2 * LEVEL_FIRST * self.record * fading * lasting / (1 - lasting)
            )
        return value, pull

    def completed(self, common: Array, y: Array) -> Array:
        """Return a first point. The laws' three parts start alike."""
        theta = self.centre.copy()
        theta[self.units.common] = common
        if self.has_fixed_levels:
            theta[self.held] = self.centre[self.held]
        if self.in_time:
            residuals = y - common[self.units.fixed] @ self.units.X
            theta[self.serial.start] = logit(self._first_persistence(residuals))
        return theta

    def _first_persistence(self, residuals: Array) -> float:
        """Start from how much nearer neighbours are than any two rows of their cluster."""
        people = self.problem.factors[-1].codes
        within = residuals - (np.bincount(people, residuals) / np.bincount(people))[people]
        steps = np.diff(residuals)[people[1:] == people[:-1]]
        correlation = 1 - (steps @ steps) / max(2 * within @ within, 1e-300)
        return float(np.clip(correlation, 0.2, 0.9))

    def theta(self, point: Parameters) -> Array:
        theta = np.zeros(self.size)
        theta[self.units.common] = self.units.theta(replace(point, beta=point.centre))
        theta[self.shape] = point.shape
        theta[self.effect_shape] = point.effect_shape
        if self.in_time:
            serial = self.order.read(point)
            assert isinstance(serial, Serial)
            logits = logit([serial.persistence, serial.noise_share])
            theta[self.serial] = logits.clip(-WIDEST_LOGIT, WIDEST_LOGIT)
            if len(self.trait_map) and (W := self.problem.W) is not None:
                theta[self.traits] = least_squares(self.trait_map @ W, serial.traits @ W).ravel()
        return theta

    def parameters(self, theta: Array) -> Parameters:
        point = self.units.parameters(theta)
        effect_shape = theta[self.effect_shape].copy()
        if self.fits_intercept and self.units.factor_roots(theta)[-1][0, 0, 0] < 0:
            effect_shape[1] *= -1  # A negative root mirrors the law.
        shape = theta[self.shape].copy()
        point = replace(point, location=point.beta, shape=shape, effect_shape=effect_shape)
        if not self.in_time:
            return point
        persistence, noise = shares_of(theta[self.serial])[:, None]
        if "nugget" in self.order.parameters:
            gap = 1 + self.added_gap
            nugget = np.array([self.added_gap / gap])
            return replace(point, correlation=persistence**gap, nugget=nugget)
        traits = theta[self.traits].reshape(3, len(self.trait_map)) @ self.trait_map
        correlation = (1 - noise) * persistence
        return replace(point, correlation=correlation, noise_share=noise, traits=traits.ravel())
