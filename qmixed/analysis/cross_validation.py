"""Cross-validation: refit without some rows, and score the quantiles predicted for them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from qmixed.analysis.estimate_tables import noted
from qmixed.analysis.folds import assign_folds, shared_clusters, shared_weights, with_copies_apart
from qmixed.analysis.forecasts import forecast_rows
from qmixed.analysis.prediction import chosen_factors, linear_predictor, response_scale
from qmixed.arrays import Array
from qmixed.check_loss import check_loss
from qmixed.codes import by_level
from qmixed.covariance import least_squares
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
from qmixed.rows import Rows


def _responses(designs: Sequence[Design]) -> tuple[Array, list[WayBack]]:
    """Return the response that the fits share, and each one's way to its scale."""
    if not all(design.index.equals(designs[0].index) for design in designs):
        raise ArgumentError(
            f"The fits use different rows ({listed(design.n_rows for design in designs)} rows). "
            "Fit all to the same rows in the same order; missing values in a covariate often "
            "cause this."
        )
    for transformed in (False, True):
        ways = [way_back(design, transformed) for design in designs]
        each = [way(design.y) for way, design in zip(ways, designs, strict=True)]
        if np.allclose(each, each[0], rtol=1e-6, atol=1e-6 * each[0].std()):
            return np.sort(each, axis=0)[len(each) // 2], ways
    labels = dict.fromkeys(design.response.label for design in designs)
    raise ArgumentError(
        f"The fits have different responses, {listed(labels)}. Only transforms of one column, "
        "written in the formulas, can be compared."
    )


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
    shares = least_squares(X[kept][:, training], X[:, training])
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


def _with_copies_apart(models: Sequence[ModelRecord]) -> list[ModelRecord]:
    designs = [model.design for model in models]
    if any(design.copies is None or design.copies.max() == 1 for design in designs):
        return list(models)
    of_clusters = any(design.random for design in designs)
    return [replace(model, design=with_copies_apart(model.design, of_clusters)) for model in models]


def _predictions(
    models: Sequence[ModelRecord],
    ways: Sequence[WayBack],
    fold: Array,
    holdout: str,
    n_jobs: int | None,
    progress: bool | None,
) -> list[Array]:
    """Return each model's held-out predictions, shape (taus, rows)."""
    tasks = [(m, fold == k, holdout) for m in range(len(models)) for k in range(fold.max() + 1)]
    with progress_bar("Cross-validation", len(tasks), progress) as step:
        done = map_tasks(_predict_fold, models, tasks, n_jobs, step)
    predicted = [np.empty((len(model.taus), len(fold))) for model in models]
    for (m, is_held, _), (of_fold, _) in zip(tasks, done, strict=True):
        predicted[m][:, is_held] = of_fold
    if failed := sum(count for _, count in done):
        warn(
            f"{failed} of the folds' fits did not converge; they are scored as they ended.",
            ConvergenceWarning,
        )
    return [way(values) for way, values in zip(ways, predicted, strict=True)]


def cross_validate(
    by_model: Sequence[Sequence[Fit]],
    names: Sequence[str],
    holdout: str,
    folds: int,
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
) -> pd.DataFrame:
    check_option("holdout", holdout, ("rows", "clusters"))
    models = [replace(whole_model(fits), cache={}) for fits in by_model]
    for model in models:
        model.design.require_rows()
    _responses([model.design for model in models])
    shared_weights([model.design for model in models])
    models = _with_copies_apart(models)
    designs = [model.design for model in models]
    y, ways = _responses(designs)
    clusters = shared_clusters(designs)
    if clusters is None and holdout == "clusters":
        raise ArgumentError(
            'holdout="clusters" needs the clusters: refit with lqm(..., group=...).'
        )
    outer = clusters.outer if clusters else np.arange(len(y))
    units = outer if holdout == "clusters" else np.arange(len(y))
    within = clusters.inner if clusters and holdout == "rows" else None
    if check_count("folds", folds, 2) > units.max() + 1:
        raise ArgumentError(f"`folds` is {folds}, but there are only {units.max() + 1} {holdout}.")
    fold = assign_folds(units, within, int(folds), check_count("seed", seed, 0))
    predicted = _predictions(models, ways, fold, holdout, n_jobs, progress)
    scored = ~np.isnan(np.vstack(predicted)).any(axis=0)
    if not scored.any():
        raise DataError(
            "No held-out row can be predicted, because each has a level of a fixed factor that its "
            'fold\'s fit lacks. Use holdout="rows", or leave that factor out.'
        )
    weights = shared_weights(designs)
    # A piece that stands for several independent copies varies less than one copy does.
    copies = np.ones(outer.max() + 1)
    if designs[0].copies is not None and (clusters is None or any(d.random for d in designs)):
        copies = by_level(outer, weights)
    shares = scored * weights / (scored @ weights)
    table = _scores(models, names, holdout, y, predicted, shares, outer, copies)
    note = (
        f"Mean check loss (lower is better) and share below the prediction, over {scored.sum()} "
        f"{'weighted rows' if np.ptp(weights) else 'rows'} in {folds} folds of held-out {holdout}"
    )
    if ways[0].label:
        note += f", in units of {ways[0].label}"
    independent = f"the clusters of {clusters.name}" if clusters else "rows"
    note += f". Errors treat {independent} as independent."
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
    copies: Array,
) -> pd.DataFrame:
    def mean_and_error(values: Array) -> tuple[float, float]:
        count = copies.sum()
        sums = np.bincount(clusters, shares * (values - shares @ values))
        return float(shares @ values), float(np.sqrt(sums @ (sums / copies) * count / (count - 1)))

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
