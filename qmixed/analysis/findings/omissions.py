"""Findings about what a mixed model leaves out: streaks, a slope, or a difference between arms."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from qmixed.analysis.findings.quantiles import second_opinion
from qmixed.arrays import Array
from qmixed.design.data.columns import Labels
from qmixed.design.expressions.dates import as_times
from qmixed.design.syntax.formula import spelt
from qmixed.fitted.fit import Fit
from qmixed.fitted.notes import Note, note
from qmixed.inference.diagnostics.score_tests import ScoreTests, Verdict, normal_t

# Of each kind of test, over all the variables that it tries. With the demands on size, the notes
# together appear in under 5% of samples from a right model (benchmarks/streaks.py notes).
LEVEL = 0.01
# Less than these moves no decile by a tenth of an error SD; see each test for its unit.
LEAST_STREAK = 0.06
LEAST_SLOPE = 0.04
LEAST_VARIANCE = 0.15
LEAST_SHAPE = 0.04
MOST_LEVELS = 4  # of a factor that is tried as arms

Candidates = list[tuple[str, Array]]


def _strongest(
    test: Callable[[Array], Verdict],
    candidates: Candidates,
    least: float,
    sides: int = 1,
) -> tuple[str, Verdict] | None:
    if not candidates:
        return None
    limit = -ndtri(LEVEL / sides / len(candidates))
    size = abs if sides == 2 else float
    verdicts = [(name, test(values)) for name, values in candidates]
    clear = [(name, v) for name, v in verdicts if size(v.z) > limit and size(v.size) > least]
    return max(clear, key=lambda pair: abs(pair[1].z), default=None)


class Omissions:
    """The tests of one model, which all its quantiles share."""

    def __init__(self, fit: Fit) -> None:
        self.design = fit.design
        self.has_streaks = fit.error_model.in_time
        self.is_crossed = fit.problem.crossed
        opinion = second_opinion(fit, fit.error_model.in_time)
        self.test_slope = opinion.slope_by_refit if self.has_streaks else opinion.score_tests.slope
        self.tests: ScoreTests = opinion.score_tests
        self.rows = np.arange(fit.design.n_rows)[fit.model.arrangement.order][opinion.source]
        self.is_sound = opinion.step_one.converged

    @cached_property
    def variables(self) -> Candidates:
        """The covariates as numbers, and the levels of small factors as dummies."""
        variables: Candidates = []
        for name in self.design.fixed.columns if self.is_sound else ():
            column = self.design.data[name][self.rows]
            if not isinstance(column, Labels):
                variables.append((name, as_times(name, column)))
            elif (count := len(column.levels)) <= MOST_LEVELS:
                variables += [(name, (column.codes == k) * 1.0) for k in range(count == 2, count)]
        return [(name, values) for name, values in variables if np.ptp(values) > 0]

    def _share_changing(self, values: Array) -> float:
        """Return the share of rows whose value differs from that of their cluster's first row."""
        problem = self.tests.problem
        return float(np.mean(values != np.repeat(values[problem.starts[:-1]], problem.sizes)))

    @cached_property
    def _streak(self) -> tuple[str, Verdict] | None:
        if self.has_streaks or self.is_crossed:
            return None
        problem = self.tests.problem
        repeats = 1 - problem.n_clusters / problem.n_rows
        clocks = [
            (name, values)
            for name, values in self.variables
            if self._share_changing(values) > 0.75 * repeats and len(np.unique(values)) > 2
        ]
        return _strongest(self.tests.streak, clocks, LEAST_STREAK)

    @cached_property
    def _slope(self) -> tuple[str, Verdict] | None:
        Z = self.tests.Z
        has_effect = {name for part in self.design.random[-1].encoders for name in part.columns}
        repeats = self.tests.problem.n_rows > (len(Z) + 1) * self.tests.problem.n_clusters
        free = [
            (name, values)
            for name, values in self.variables
            if repeats and name not in has_effect and self._share_changing(values) > 0.1
        ]
        return _strongest(self.test_slope, free, LEAST_SLOPE)

    @cached_property
    def streak_and_slope(self) -> tuple[str, str]:
        """Name the variable of each. Either looks like the other, so each is tried net of it."""
        if not (self._streak and self._slope):
            return (self._streak or [""])[0], (self._slope or [""])[0]
        clock, streak = self._streak
        variable, slope = self._slope
        tests = self.tests
        z_streak, z_slope = (
            normal_t(tried.scores, np.vstack([tests.of_spread, other.scores]), tests.weights)
            for tried, other in ((streak, slope), (slope, streak))
        )
        if clock != variable and min(z_streak, z_slope) > -ndtri(LEVEL):
            return clock, variable
        return (clock, "") if z_streak > z_slope else ("", variable)

    @cached_property
    def variance(self) -> str:
        has_effect = {name for part in self.design.random[-1].encoders for name in part.columns}
        if self.has_streaks and self.design.scale:  # Its terms may change the effects' size.
            has_effect |= set(self.design.scale.columns)
        arms = [
            (name, values)
            for name, values in self.variables
            if name not in has_effect
            and not self._share_changing(values)
            and len(np.unique(values)) <= MOST_LEVELS
        ]
        strongest = _strongest(self.tests.variance, arms, LEAST_VARIANCE, sides=2)
        return strongest[0] if strongest and not self.design.by else ""

    @cached_property
    def shape(self) -> str:
        groups = [pair for pair in self.variables if len(np.unique(pair[1])) <= 2]
        strongest = _strongest(self.tests.shape, groups, LEAST_SHAPE, sides=2)
        return strongest[0] if strongest else ""


def _omissions(fit: Fit) -> Omissions | None:
    if not fit.estimator.joint:
        return None
    if "omissions" not in fit.model.cache:
        fit.model.cache["omissions"] = Omissions(fit)
    return fit.model.cache["omissions"]


def streaks_in_residuals(fit: Fit) -> Note | None:
    omissions = _omissions(fit)
    if not omissions or not (name := omissions.streak_and_slope[0]):
        return None
    return note(
        "The residuals run in streaks along {name} (serial correlation), which narrows the outer "
        'quantiles and forecasts. Refit with time="{name}".',
        name=name,
    )


def missing_slope(fit: Fit) -> Note | None:
    omissions = _omissions(fit)
    if not omissions or not (name := omissions.streak_and_slope[1]):
        return None
    part = fit.design.random[-1]
    terms = [term for encoder in part.encoders for term in encoder.terms if term != "Intercept"]
    return note(
        "The clusters differ in their slope of {variable}, which can fake a difference between "
        "quantiles. {verb} ({effects} | {name}){law}.",
        variable=name,
        verb="Compare" if fit.estimator.fixed_levels else "Use",
        name=part.grouping.name,
        effects=" + ".join([*terms, spelt(name)]),
        law=' with type="normal"' if fit.estimator.fixed_levels else "",
    )


def uneven_variance(fit: Fit) -> Note | None:
    omissions = _omissions(fit)
    if not omissions or not (name := omissions.variance):
        return None
    part = fit.design.random[-1]
    arms = f"factor({spelt(name)})"
    others = [term for encoder in part.encoders for term in encoder.terms if term != "Intercept"]
    terms = " + ".join([arms, *(f"{arms}:{term}" for term in others)])
    return note(
        "The clusters' variance differs with {variable}, so population forecasts and marginal "
        "quantiles are off. Use (0 + {terms} || {name}).",
        variable=name,
        name=part.grouping.name,
        terms=terms,
    )


def uneven_shape(fit: Fit) -> Note | None:
    omissions = _omissions(fit)
    if not omissions or not (name := omissions.shape):
        return None
    return note(
        "The errors' shape differs with {name}. One law serves all rows, so an effect at one "
        "quantile leaks into the others. Fit each group apart with `subset`, or use "
        "lqm(group=...).",
        name=name,
    )
