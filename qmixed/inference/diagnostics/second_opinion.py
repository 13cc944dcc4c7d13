"""A joint fit of an asymmetric Laplace model's rows, to tell whether it found the quantile."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from qmixed.arrays import Array
from qmixed.covariance import Pattern, independent_columns
from qmixed.estimators.controls import LikelihoodControl
from qmixed.estimators.errors.record import is_in_time, order_in_time
from qmixed.estimators.joint.first_step import FirstStep
from qmixed.estimators.joint.fit import fit_first_step, second_step
from qmixed.estimators.joint.objective import JointObjective
from qmixed.estimators.problem import Estimate, Parameters, Problem, Settings
from qmixed.inference.core.subsample import sample_of
from qmixed.inference.core.uncertainty import Uncertainty
from qmixed.inference.diagnostics.score_tests import ScoreTests, Verdict
from qmixed.inference.prediction.effects import Effects, LinearPredictor, without_outer_effects
from qmixed.inference.standard_errors.joint import JointErrors

# Beyond these sizes a sample of the clusters is checked: it can still see a bias that matters.
MOST_ROWS = 12_000
LARGEST_CLUSTER = 400
WORTH_A_REFIT = 0.5  # a score's z, which a right model reaches in about one sample of five


def _innermost(problem: Problem, effects: Effects) -> Problem:
    """Take the other factors' effects out of y, and keep the factor with the smallest clusters."""
    cleared = problem.with_response(without_outer_effects(problem, effects))
    return cleared.by_factor(len(problem.factors) - 1)


def _with_full_rank(problem: Problem, columns: list[int]) -> Problem:
    W = problem.W
    if W is not None:
        W = W[independent_columns(W)]
    return problem.with_columns(columns).with_scale_design(W)


class SecondOpinion:
    """Step 1 is fitted once, to one factor and at most a sample of its clusters."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        estimate: Estimate,
        W: Array | None,
        in_time: bool = False,
    ) -> None:
        """``W`` is the scale design of the joint fit, and ``estimate`` any fit of ``problem``."""
        point = estimate.parameters
        traced = replace(problem, rows=replace(problem.rows, source=np.arange(problem.n_rows)))
        reduced = traced
        if len(problem.factors) > 1:
            reduced = _innermost(traced, LinearPredictor(problem, settings, point).effects())
        self.sample = sample_of(reduced, MOST_ROWS, LARGEST_CLUSTER)
        joint = sample_of(reduced.with_scale_design(W), MOST_ROWS, LARGEST_CLUSTER)
        self.is_whole = self.sample is traced
        if self.is_whole:  # The fit's own problem has its standard units at hand.
            self.sample = reduced = problem
        self.source = joint.rows.source  # each row's place in ``problem``
        self.columns = list(range(len(problem.X)))
        if self.sample is not reduced:  # A rare level may be missing from the sample.
            self.columns = independent_columns(joint.X)
            self.sample = _with_full_rank(self.sample, self.columns)
            joint = _with_full_rank(joint, self.columns)
        # A check needs the estimates only to a small share of their standard errors.
        control = LikelihoodControl(tol=0.02)
        self.settings = Settings(
            "joint",
            control,
            effects="fixed" if settings.effects == "fixed" else "normal",
            errors="fitted",
            correlation=order_in_time(problem.rows) if in_time else None,
            n_jobs=settings.n_jobs,
            progress=False,
        )
        is_alike = settings.errors == "fitted" and in_time == is_in_time(settings)
        if self.is_whole and is_alike:
            objective = JointObjective.around(problem, replace(settings, progress=False), point)
            self.step_one = estimate
            self.first = FirstStep(objective, point)
        else:
            self.step_one, self.first = fit_first_step(JointObjective(joint, self.settings))

    @property
    def error_sd(self) -> float:
        return float(np.exp(np.log(self.first.scale).mean()) * self.first.objective.units.spread)

    @cached_property
    def score_tests(self) -> ScoreTests:
        return ScoreTests(self.first)

    @cached_property
    def errors(self) -> JointErrors:
        return JointErrors(self.first)

    def _normal_fit(self, problem: Problem) -> tuple[float, Parameters]:
        """Fit step 1 with normal errors, whose likelihood rests on the covariances alone."""
        settings = replace(self.settings, smoothing=self.step_one.smoothing[:1])
        _, first = fit_first_step(JointObjective(problem, settings), normal=True)
        return first.at.value, first.point

    def slope_by_refit(self, x: Array) -> Verdict:
        """Test a further random slope by the likelihood ratio; sized as in `ScoreTests.slope`.

        A strong streak can mimic slopes so well that their score is small, though they fit far
        better. The refit is made only if the score gives any sign of them.
        """
        by_score = self.score_tests.slope(x)
        if by_score.z < WORTH_A_REFIT or self.settings.effects == "fixed":
            return by_score
        problem = self.first.objective.problem
        Z = np.vstack([problem.factors[0].Z, self.score_tests.beyond_effects(x)])
        pattern = Pattern((("pdSymm", len(Z)),))
        wider = replace(problem, rows=replace(problem.rows, Z=(Z,)), patterns=(pattern,))
        loglike, point = self._normal_fit(wider)
        gain = loglike - self._normal_fit(problem)[0]
        # The ratio grows with the unit of the weights, and its noise with their unevenness.
        gain /= np.sum(problem.weight_roots**2) / problem.weights.sum()
        gain -= (len(pattern.basis()) - len(problem.patterns[0].basis()) - 1) / 2  # by chance
        size = point.cov[0][0].diagonal()[-1] / self.error_sd**2
        return Verdict(float(np.sqrt(2 * max(gain, 0))), float(size), by_score.scores)

    def at(self, tau: float) -> Estimate:
        return second_step(self.first, self.step_one, tau)

    def noise(self, joint: Estimate, errors: Uncertainty, tau: float) -> Array:
        """Return the covariance of the gap between the joint fit and one with those errors."""
        settings = replace(self.settings, tau=tau, smoothing=joint.smoothing)
        assert errors.influence is not None
        # Both move with the clusters, so much cancels.
        apart = errors.influence - self.errors.influence(settings, joint.parameters)
        return apart.T @ apart
