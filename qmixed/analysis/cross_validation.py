"""Cross-validation: refit without some rows, and score the quantiles predicted for them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from qmixed.analysis.estimate_tables import noted
from qmixed.analysis.forecasts import forecast_rows
from qmixed.analysis.prediction import chosen_factors, linear_predictor, response_scale
from qmixed.arrays import Array
from qmixed.check_loss import check_loss
from qmixed.design.data.kinds import Level
from qmixed.design.matrices.checks import independent_columns
from qmixed.design.matrices.derived import take_columns, without_empty_levels
from qmixed.design.matrices.design import Design
from qmixed.design.queries.back_transform import WayBack, way_back
from qmixed.estimators.controls import check_count
from qmixed.estimators.problem import Start
from qmixed.exceptions import (
    ArgumentError,
    ConvergenceWarning,
    DataError,
    check_option,
    listed,
    warn,
)
from qmixed.fitted.arrangement import arrange
from qmixed.fitted.fit import Fit, fit_model, whole_model
from qmixed.fitted.model import ModelRecord
from qmixed.inference.bootstrap.run import quietly
from qmixed.parallel import map_tasks, progress_bar
from qmixed.randomness import stream
from qmixed.rows import Rows


def _responses(fits: Sequence[Fit]) -> tuple[Array, list[WayBack]]:
    """Return the response that the fits share, and each one's way to its scale."""
    designs = [fit.design for fit in fits]
    if all(design.index.equals(designs[0].index) for design in designs):
        for transformed in (False, True):
            ways = [way_back(design.response, transformed) for design in designs]
            each = [way(design.y) for way, design in zip(ways, designs, strict=True)]
            if np.allclose(each, each[0], rtol=1e-9, atol=1e-9 * each[0].std()):
                return each[0], ways
    raise ArgumentError(
        f"The fits use different rows or responses ({listed(fit.design.n_rows for fit in fits)} "
        "rows). Fit all to the same rows in the same order; missing values in a covariate often "
        "cause this."
    )


def _clusters(fits: Sequence[Fit]) -> tuple[Array, Array] | None:
    """Return the largest independent clusters and the smallest, of the fit with most factors."""
    fit = max(fits, key=lambda fit: len(fit.design.groupings))
    groupings = fit.design.groupings
    if not groupings:
        return None
    return (groupings[-1 if fit.problem.crossed else 0].codes, groupings[-1].codes)


def assign_folds(units: Array, within: Array | None, folds: int, seed: int) -> Array:
    """Deal the units to the folds in turn, so that each level of ``within`` is spread over them."""
    random = stream(seed, "folds")
    count = int(units.max()) + 1
    keys = [random.permutation(count)]
    if within is not None:
        keys.append(random.permutation(within.max() + 1)[within])
    fold = np.empty(count, int)
    fold[np.lexsort(keys)] = np.arange(count) % folds
    return fold[units]


def _held_out_rows(design: Design, is_held: Array) -> Rows:
    """Return the rows with their levels numbered as the training fit has them, then new ones."""
    rows = design.rows.take(is_held)
    codes = []
    for part, held in zip(design.random, rows.codes, strict=True):
        seen = np.bincount(part.grouping.codes[~is_held], minlength=part.grouping.n_levels) > 0
        codes.append(np.where(seen, np.cumsum(seen), seen.sum() + np.cumsum(~seen))[held] - 1)
    return replace(rows, codes=tuple(codes))


def _estimable(X: Array, training: Array, held: Array, kept: list[int]) -> Array:
    """Tell which held-out rows have no level that the training rows lack."""
    if len(kept) == len(X):
        return np.ones(len(held), bool)
    shares = np.linalg.lstsq(X[kept][:, training].T, X[:, training].T)[0].T
    gaps = np.abs(X[:, held] - shares @ X[kept][:, held])
    return (gaps <= 1e-6 * np.abs(X).max(axis=1, keepdims=True)).all(axis=0)


def prediction_used(model: ModelRecord, holdout: str) -> tuple[str, Level | None]:
    """Return the call that a user would make for such rows, and its level."""
    if model.estimator.joint:
        return "forecast", None
    if not model.design.random:
        return "predict", 0
    return ("level 1", 1) if holdout == "rows" else ("marginal", "marginal")


def _predict_fold(models: Sequence[ModelRecord], task: tuple[int, Array, str]) -> tuple[Array, int]:
    """Return the held-out rows' predictions (taus, rows), and how many fits did not converge."""
    number, is_held, holdout = task
    model = models[number]
    X = model.design.X
    W = model.design.rows.W
    training = np.flatnonzero(~is_held)
    fixed = independent_columns(X[:, training])
    scale = [] if W is None else independent_columns(W[:, training])
    design = take_columns(model.design, fixed, scale)
    smaller = without_empty_levels(design.take(training))
    start = model.settings.start if len(fixed) == len(X) else Start()
    settings = replace(quietly(model.settings, 1), start=start)
    fits = fit_model(ModelRecord(smaller, settings, model.tau, arrange(smaller, settings)))
    rows = _held_out_rows(design, is_held)
    level = prediction_used(model, holdout)[1]
    if level is None:
        predicted = forecast_rows(fits[0], rows, model.taus)
    else:
        used = chosen_factors(fits[0], level, None)
        predicted = np.array(
            [response_scale(fit, linear_predictor(fit, rows, level, used)) for fit in fits]
        )
    predicted[:, ~_estimable(X, training, np.flatnonzero(is_held), fixed)] = np.nan
    return predicted, sum(not fit.estimate.converged for fit in fits)


def cross_validate(
    by_model: Sequence[Sequence[Fit]],
    names: Sequence[str],
    holdout: str,
    folds: int,
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
) -> pd.DataFrame:
    fits = [quantiles[0] for quantiles in by_model]
    models = [replace(whole_model(quantiles), cache={}) for quantiles in by_model]
    check_option("holdout", holdout, ("rows", "clusters"))
    (y, ways) = _responses(fits)
    clusters = _clusters(fits)
    if clusters is None and holdout == "clusters":
        raise ArgumentError(
            'holdout="clusters" needs the clusters: refit with lqm(..., group=...).'
        )
    outer, inner = clusters or (np.arange(len(y)), None)
    units, within = (outer, None) if holdout == "clusters" else (np.arange(len(y)), inner)
    if check_count("folds", folds, 2) > units.max() + 1:
        raise ArgumentError(f"`folds` is {folds}, but there are only {units.max() + 1} {holdout}.")
    fold = assign_folds(units, within, int(folds), check_count("seed", seed, 0))
    tasks = [(m, fold == k, holdout) for m in range(len(models)) for k in range(int(folds))]
    with progress_bar("Cross-validation", len(tasks), progress) as step:
        done = map_tasks(_predict_fold, models, tasks, n_jobs, step)
    predicted = [np.empty((len(model.taus), len(y))) for model in models]
    for (m, is_held, _), (of_fold, _) in zip(tasks, done, strict=True):
        predicted[m][:, is_held] = ways[m](of_fold)
    if failed := sum(count for _, count in done):
        warn(
            f"{failed} of the folds' fits did not converge; they are scored as they ended.",
            ConvergenceWarning,
        )
    scored = ~np.isnan(np.vstack(predicted)).any(axis=0)
    if not scored.any():
        raise DataError(
            "No held-out row can be predicted, because each has a level of a fixed factor that its "
            'fold\'s fit lacks. Use holdout="rows", or leave that factor out.'
        )
    weights = scored * (1.0 if fits[0].design.weights is None else fits[0].design.weights)
    table = _scores(models, names, holdout, y, predicted, weights / weights.sum(), outer)
    note = (
        f"Mean check loss (lower is better) and share below the prediction, over {scored.sum()} "
        f"rows in {folds} folds of held-out {holdout}"
    )
    if ways[0].label:
        note += f", in units of {ways[0].label}"
    note += f". Errors treat {'clusters' if clusters else 'rows'} as independent."
    if len(models) > 1:
        note += " excess is the loss above the best model's, row by row."
    if not scored.all():
        note += f" {np.sum(~scored)} rows with a level that their fold's fit lacks are left out."
    return noted(table, note)


def _scores(
    models: Sequence[ModelRecord],
    names: Sequence[str],
    holdout: str,
    y: Array,
    predicted: list[Array],
    shares: Array,
    clusters: Array,
) -> pd.DataFrame:
    def mean_and_error(values: Array) -> tuple[float, float]:
        sums = np.bincount(clusters, shares * (values - shares @ values))
        return float(shares @ values), float(np.sqrt(sums @ sums * len(sums) / (len(sums) - 1)))

    errors = {
        (name, prediction_used(model, holdout)[0], tau): np.nan_to_num(y - quantile)
        for name, model, quantiles in zip(names, models, predicted, strict=True)
        for tau, quantile in zip(model.taus, quantiles, strict=True)
    }
    losses = {key: check_loss(r, key[2]) for key, r in errors.items()}
    rows = []
    for key, r in errors.items():
        best = min(
            (loss for other, loss in losses.items() if other[2] == key[2]),
            key=lambda loss: shares @ loss,
        )
        below = (r < 0) + 0.5 * (r == 0)
        excess = losses[key] - best
        rows.append(
            [*key, *mean_and_error(losses[key]), *mean_and_error(below), *mean_and_error(excess)]
        )
    columns = [
        "model",
        "prediction",
        "tau",
        "loss",
        "loss_se",
        "below",
        "below_se",
        "excess",
        "excess_se",
    ]
    table = pd.DataFrame(rows, columns=columns)
    return table if len(models) > 1 else table.drop(columns=["model", "excess", "excess_se"])
