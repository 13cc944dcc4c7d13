"""The block bootstrap: refit to resamples, and summarise the replicates."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qmixed.arrays import Array
from qmixed.covariance import first_dependent
from qmixed.estimators.problem import Problem, Settings
from qmixed.estimators.registry import ESTIMATORS, estimate
from qmixed.exceptions import ArgumentError, ConvergenceWarning, DataError, QmixedError, warn
from qmixed.inference.bootstrap.resampling import Redrawing, resampled_crossed, resampled_weights
from qmixed.inference.core.uncertainty import Uncertainty
from qmixed.parallel import map_tasks, progress_bar, spreads_work


def _is_deficient(problem: Problem) -> bool:
    designs = [problem.X, *(factor.Z for factor in problem.factors)]
    designs += [] if problem.W is None else [problem.W]
    lost = any(f.by is not None and len(np.unique(f.by)) < f.n_matrices for f in problem.factors)
    return lost or any(first_dependent(design) is not None for design in designs)


def _refit(resampled: Problem, each: Sequence[Settings], number: int) -> list[Array | str]:
    """Refit from the usual start; return each quantile's parameters, or why there are none."""
    if _is_deficient(resampled):
        return ["rank-deficient"] * len(each)
    try:
        estimates = estimate(
            resampled, [replace(settings, seed=settings.seed + 1 + number) for settings in each]
        )
    except (QmixedError, np.linalg.LinAlgError):
        return ["failed numerically"] * len(each)
    return [
        outcome.parameters.flat() if outcome.converged else "not converged" for outcome in estimates
    ]


def _replicate(
    shared: tuple[Problem, list[Redrawing]], task: tuple[Sequence[Settings], int, int]
) -> list[Array | str]:
    problem, redrawings = shared
    each, seed, number = task
    if not redrawings:
        return _refit(problem.reweighted(resampled_weights(problem, seed, number)), each, number)
    together = [each] if ESTIMATORS[each[0].estimator].joint else [[settings] for settings in each]
    return [
        outcome
        for some, given in zip(together, redrawings, strict=False)
        for outcome in _refit(resampled_crossed(problem, given, seed, number), some, number)
    ]


def quietly(settings: Settings, n_jobs: int | None) -> Settings:
    control = settings.control
    if getattr(control, "verbose", False):
        control = replace(control, verbose=False)
    return replace(
        settings, control=control, progress=False, n_jobs=1 if spreads_work(n_jobs) else n_jobs
    )


def _summarise(problem: Problem, outcomes: Sequence[Array | str], seed: int) -> Uncertainty:
    good = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    replicates = np.array(
        [np.full_like(good[0], np.nan) if isinstance(o, str) else o for o in outcomes]
    )
    failed = len(outcomes) - len(good)
    unit = "block" if problem.factors or problem.groups is not None else "row"
    description = f"{unit} bootstrap, {len(outcomes)} replicates (seed {seed})"
    if problem.crossed:
        description += ", with the smaller factors' effects redrawn"
    if failed:
        description += f", of which {failed} failed"
    cov = np.atleast_2d(np.cov(np.array(good).T))
    return Uncertainty("bootstrap", description, len(good) - 1.0, cov, replicates=replicates)


def run_bootstrap(
    problem: Problem,
    each: Sequence[Settings],
    redrawings: list[Redrawing],
    R: int,
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
) -> list[Uncertainty]:
    """Bootstrap several quantiles on the same resamples, and report all failures in one warning."""
    quiet = [quietly(settings, n_jobs) for settings in each]
    tasks = [(quiet, seed, number) for number in range(R)]
    with progress_bar("Bootstrap", len(tasks) * len(each), progress, len(each)) as step:
        by_tau = list(
            zip(*map_tasks(_replicate, (problem, redrawings), tasks, n_jobs, step), strict=True)
        )
    outcomes = [outcome for of_tau in by_tau for outcome in of_tau]
    reasons = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
    causes = ", ".join(f"{count} {reason}" for reason, count in reasons.items())
    advice = ""
    if "rank-deficient" in reasons:
        advice += " A rare level may be missing from some resamples."
    if "not converged" in reasons:
        advice += " Raising the iteration limits in `control` may help."
    if any(sum(not isinstance(outcome, str) for outcome in of_tau) < 2 for of_tau in by_tau):
        raise DataError(
            f"Almost all bootstrap replicates failed ({causes}).{advice} Use with_se('sandwich')."
        )
    if reasons:
        warn(
            f"{reasons.total()} of {len(outcomes)} bootstrap replicates failed and were left out "
            f"({causes}).{advice}",
            ConvergenceWarning,
        )
    return [_summarise(problem, of_tau, seed) for of_tau in by_tau]


def refuse_warm_start(startQR: bool) -> None:
    if startQR:
        raise ArgumentError(
            "`startQR=True` starts each replicate from the fit, which understates the errors. "
            "Leave it out."
        )
