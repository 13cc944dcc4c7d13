"""What a joint fit learns from its own rows, so that its forecasts hold on new ones.

The model's predictive law is right only if effects merely shift a cluster. Three things guard
against that failing. They are learnt by forecasting each row from the others, or with `time` from
the earlier ones.

- Clusters may differ in the width of their errors.
- The model is fitted on two scales: the response's own, and its normal scores with normal errors.
  On the second, a spread that grows with the level, a floor and a ceiling largely vanish. Their
  quantiles are averaged with the shares that give the least check loss.
- Each law is read at the level where τ of the rows fell, not at τ.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from qmixed.arrays import Array
from qmixed.check_loss import check_loss
from qmixed.codes import by_level
from qmixed.estimators.controls import LikelihoodControl
from qmixed.estimators.errors.record import is_in_time
from qmixed.estimators.joint.fit import fit_first_step
from qmixed.estimators.joint.objective import JointObjective
from qmixed.estimators.joint.within import with_flat_prior
from qmixed.estimators.likelihood.units import standard_units
from qmixed.estimators.problem import Parameters, Problem, Settings, Start
from qmixed.inference.core.degrees_of_freedom import constant_terms
from qmixed.inference.core.subsample import sample_of
from qmixed.inference.prediction.curves import (
    IDENTITY,
    Curve,
    calibration,
    normal_scores,
    scores_within_bounds,
)
from qmixed.inference.prediction.effects import LinearPredictor
from qmixed.inference.prediction.predictive import predictive
from qmixed.inference.prediction.records import Evidence, Records
from qmixed.inference.prediction.records_in_time import read_records
from qmixed.inference.prediction.steadiness import Steadiness, learn_steadiness

SCORES = ndtri([0.05, 0.1, 0.5, 0.9, 0.95])  # where the loss is measured
SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)
# The second scale's curve is fitted to the rows that judge it. As in Akaike's criterion, each of
# its pieces lowers their loss by about 1/rows by chance.
CURVE_PIECES = 8
# More rows than these would change nothing that a forecast shows.
ROWS_TO_CALIBRATE = 50_000
ROWS_TO_CHOOSE = 5000


@dataclass(frozen=True, eq=False)
class Scale:
    """The model on one scale. The tuples have an entry for each of `Records.horizons`."""

    transform: Curve
    point: Parameters
    calibrations: tuple[Curve, ...]  # from a normal score to the one at which the law is read
    shares: tuple[float, ...]
    steadiness: Steadiness = field(default_factory=Steadiness)
    cov: Array | None = None  # of the point's β
    visits_differ: bool | None = None  # format 2 did not say


def visits_differ(problem: Problem) -> bool:
    """Tell whether no two rows of a cluster have the same covariates."""
    rows = problem.rows
    keys = np.vstack([rows.codes[-1], rows.X, *rows.Z])
    keys = keys[:, np.lexsort(keys)]
    has_repeats = rows.codes[-1].max() + 1 < len(rows)
    return bool(has_repeats and np.diff(keys).any(axis=0).all())


def _with_doubt(problem: Problem, point: Parameters) -> Parameters:
    """Widen each factor's covariance for being estimated from few levels.

    The fixed effects use up some of the levels, and Student's t has a variance of about 1 + 2/df.
    """
    counts = [_level_count(problem, factor.codes) for factor in problem.factors]
    used = [constant_terms(problem, factor.codes) for factor in problem.factors]
    shares = [
        (count + 2) / max(count - p, count / 2) for count, p in zip(counts, used, strict=True)
    ]
    return replace(
        point, cov=tuple(cov * share for cov, share in zip(point.cov, shares, strict=True))
    )


def _level_count(problem: Problem, codes: Array) -> float:
    return float(
        codes.max() + 1 if problem.copies is None else by_level(codes, problem.copies).sum()
    )


def _cov_beta(problem: Problem, settings: Settings, point: Parameters) -> Array:
    # The point holds any flat prior already.
    information = LinearPredictor(problem, replace(settings, effects="normal"), point).information()
    if settings.smoothing:
        information += np.diag(settings.smoothing[0].ridge)
    to_user = standard_units(problem).X_map
    return to_user @ np.linalg.pinv(to_user.T @ information @ to_user, hermitian=True) @ to_user.T


class Trial(NamedTuple):
    """Forecasts of some of the fit's own rows, at one horizon."""

    errors: Array  # (scores, rows), in the response's units
    weights: Array


def _rehearsals(problem: Problem, settings: Settings, point: Parameters) -> list[Records]:
    """Set up forecasts of the rows: from nothing, from the others, and across a gap in time."""
    n = problem.n_rows
    every = np.arange(n)
    tasks = [Evidence(problem.rows, 0, every), Evidence(problem.rows, n, every)]
    if is_in_time(settings):
        lowest = problem.factors[-1].codes
        is_later = every - np.searchsorted(lowest, lowest) >= np.bincount(lowest)[lowest] / 2
        halves = problem.rows.take(np.argsort(is_later, kind="stable"))
        earlier = int(np.sum(~is_later))
        tasks.append(Evidence(halves, earlier, every[earlier:]))
    return [read_records(settings, point, given) for given in tasks]


def _steadiness(whole: Problem, settings: Settings, point: Parameters) -> Steadiness:
    problem = sample_of(whole, ROWS_TO_CHOOSE)
    records = read_records(settings, point, Evidence(problem.rows, problem.n_rows, np.arange(0)))
    weights = by_level(problem.factors[-1].codes, problem.row_weights)
    return learn_steadiness(records, records.errors.fitted_law, weights)


def _narrowing(problem: Problem, settings: Settings, point: Parameters) -> float:
    """The rows helped to fit the parameters, so they lie closer to the fit than new ones will."""
    edf = settings.smoothing[0].edf.sum() if settings.smoothing else len(problem.X)
    fitted = edf + len(point.flat()) - 2 * len(point.beta) - len(point.traits)
    return float(np.sqrt(max(1 - fitted / problem.effective_rows, 0.5)))


def _learn(
    whole: Problem, settings: Settings, point: Parameters, transform: Curve
) -> tuple[Scale, list[Trial]]:
    """Calibrate one scale. ``whole`` has the response on that scale."""
    steadiness = _steadiness(whole, settings, point)
    problem = sample_of(whole, ROWS_TO_CALIBRATE)
    narrowing = _narrowing(whole, settings, point)
    curves = []
    trials = []
    for horizon, records in enumerate(_rehearsals(problem, settings, point)):
        rows = records.given.rows.take(records.given.wanted)
        law = predictive(records, steadiness)
        relevance = records.horizons()[horizon] + 1e-9  # Some data have no row of a kind.
        weights = relevance if rows.weights is None else relevance * rows.weights
        count = relevance.sum() * whole.effective_rows / problem.n_rows
        if horizon != 1:  # A cluster's rows then err together.
            count = min(count, _level_count(whole, whole.factors[-1].codes))
        scores = scores_within_bounds(law.score, rows)
        # How far a streak carries is learnt from clusters, as a variance is in Student's t.
        doubt = np.sqrt(count / (count + 2)) if horizon == 2 and count > 2 else 1.0
        curves.append(calibration(scores, weights, count, narrowing * doubt))
        some = np.argsort(rows.y, kind="stable")[:: len(rows) // ROWS_TO_CHOOSE + 1]
        quantiles = [law.take(some).quantile(score) for score in curves[-1](SCORES)]
        errors = transform.inverse(rows.y[some]) - transform.inverse(np.array(quantiles))
        trials.append(Trial(errors, weights[some]))
    doubted = _with_doubt(whole, point)
    cov = _cov_beta(whole, settings, doubted)
    shares = (1.0,) * len(curves)
    return Scale(
        transform, doubted, tuple(curves), shares, steadiness, cov, visits_differ(problem)
    ), trials


def _best_share(first: Trial, second: Trial, price: float) -> float:
    """Return the second scale's share. All of it must lower the loss by the share ``price``."""

    def log_loss(share: float) -> float:
        errors = (1 - share) * first.errors + share * second.errors
        losses = check_loss(errors, ndtr(SCORES)[:, None]) @ first.weights
        return float(np.log(losses).mean()) + share * price

    return min(SHARES, key=log_loss) if len(first.weights) else 0.0


def learn_scales(problem: Problem, settings: Settings, point: Parameters) -> list[Scale]:
    if settings.effects == "fixed":  # On any other scale the levels would not be shifts.
        return [_learn(problem, settings, with_flat_prior(problem, point), IDENTITY)[0]]
    first, trials = _learn(problem, settings, point, IDENTITY)
    if problem.span is not None:  # A bounded row has no rank.
        return [first]
    transform = normal_scores(problem.y, problem.row_weights)
    scored = problem.with_response(transform(problem.y))
    afresh = replace(
        settings, smoothing=(), start=Start(), progress=False, control=LikelihoodControl()
    )
    step_one, _ = fit_first_step(JointObjective(scored, afresh), normal=True)
    if not step_one.converged:
        return [first]
    afresh = replace(afresh, smoothing=step_one.smoothing)
    second, other_trials = _learn(scored, afresh, step_one.parameters, transform)
    price = CURVE_PIECES / problem.effective_rows
    shares = tuple(_best_share(*pair, price) for pair in zip(trials, other_trials, strict=True))
    both = (
        replace(first, shares=tuple(1 - share for share in shares)),
        replace(second, shares=shares),
    )
    return [scale for scale in both if any(scale.shares)]
