"""Cross-validation: refit without some rows, and score the quantiles predicted for them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qmixed.analysis.estimate_tables import noted
from qmixed.analysis.forecasts import forecast_rows
from qmixed.analysis.prediction import chosen_factors, linear_predictor, response_scale
from qmixed.arrays import Array
from qmixed.check_loss import check_loss
from qmixed.design.matrices.checks import independent_columns
from qmixed.design.matrices.derived import take_columns, take_rows
from qmixed.design.matrices.design import Design, Rows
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


def _responses(fits: Sequence[Fit]) -> tuple[Array, list[WayBack]]:
    """Return the response that the fits share, and each one's way to its scale."""
    designs = [fit.design for fit in fits]
    if all(design.index.equals(designs[0].index) for design in designs):
        for undo in (False, True):
            ways = [way_back(design.response, undo) for design in designs]
            each = [way(design.y) for way, design in zip(ways, designs, strict=True)]
            if np.allclose(each, each[0], rtol=1e-9, atol=1e-9 * each[0].std()):
                return each[0], ways
    raise ArgumentError(
        f"The fits use different rows or responses ({listed(own.n_rows for own in designs)} rows). "
        "Fit all to the same rows in the same order; missing values in a covariate often cause "
        "this."
    )


def _clusters(fits: Sequence[Fit]) -> tuple[Array, Array] | None:
    """Return the largest independent clusters and the smallest, of the fit with most factors."""
    fit = max(fits, key=lambda fit: len(fit.design.groupings))
    groupings = fit.design.groupings
    return (groupings[-fit.problem.crossed].codes, groupings[-1].codes) if groupings else None


def assign_folds(units: Array, within: Array | None, folds: int, seed: int) -> Array:
    """Deal the units to the folds in turn, so that each level of ``within`` is spread over them."""
    random, count = stream(seed, "folds"), int(units.max()) + 1
    keys = [random.permutation(count)]
    if within is not None:
        keys.append(random.permutation(within.max() + 1)[within])
    fold = np.empty(count, int)
    fold[np.lexsort(keys)] = np.arange(count) % folds
    return fold[units]


def _held_out_rows(
    design: Design, training: Array, held: Array, fixed: list[int], scale: list[int]
) -> Rows:
    codes = []
    for part in design.random:
        own = part.grouping.codes
        seen = np.bincount(own[training], minlength=part.grouping.n_levels) > 0
        codes.append(np.where(seen, np.cumsum(seen), seen.sum() + np.cumsum(~seen))[own[held]] - 1)
    W = None if design.W is None else design.W[scale][:, held]
    Z = [part.Z[:, held] for part in design.random]
    return Rows(
        design.index[held],
        np.arange(len(held)),
        design.X[fixed][:, held],
        design.offset[held],
        Z,
        W,
        codes,
    )


def _estimable(X: Array, training: Array, held: Array, kept: list[int]) -> Array:
    """Tell which held-out rows have no level that the training rows lack."""
    if len(kept) == len(X):
        return np.ones(len(held), bool)
    shares = np.linalg.lstsq(X[kept][:, training].T, X[:, training].T)[0].T
    gaps = np.abs(X[:, held] - shares @ X[kept][:, held])
    return (gaps <= 1e-6 * np.abs(X).max(axis=1, keepdims=True)).all(axis=0)


def prediction_used(model: ModelRecord, holdout: str) -> tuple[str, Any]:
    """Return the call that a user would make for such rows, and its level."""
    if model.estimator.joint:
        return "forecast", None
    if not model.design.random:
        return "predict", 0
    return ("level 1", 1) if holdout == "rows" else ("marginal", "marginal")


def _predict_fold(models: Sequence[ModelRecord], task: tuple[int, Array, str]) -> tuple[Array, int]:
    """Return the held-out rows' predictions (taus, rows), and how many fits did not converge."""
    model, is_held, holdout = models[task[0]], *task[1:]
    design, training, held = model.design, np.flatnonzero(~is_held), np.flatnonzero(is_held)
    fixed = independent_columns(design.X[:, training])
    scale = [] if design.W is None else independent_columns(design.W[:, training])
    smaller = take_columns(take_rows(design, training), fixed, scale)
    start = model.settings.start if len(fixed) == len(design.X) else Start()
    settings = replace(quietly(model.settings, 1), start=start)
    fits = fit_model(ModelRecord(smaller, settings, model.tau, arrange(smaller, settings)))
    rows, level = (
        _held_out_rows(design, training, held, fixed, scale),
        prediction_used(model, holdout)[1],
    )
    if level is None:
        found = forecast_rows(fits[0], rows, model.taus)
    else:
        used = chosen_factors(fits[0], level, None)
        found = np.array(
            [response_scale(fit, linear_predictor(fit, rows, level, used)) for fit in fits]
        )
    found[:, ~_estimable(design.X, training, held, fixed)] = np.nan
    return found, sum(not fit.estimate.converged for fit in fits)


def cross_validate(
    each: Sequence[Sequence[Fit]], names: Sequence[str], holdout: str, folds: int,
    seed: int, n_jobs: int | None, progress: bool | None,
) -> pd.DataFrame:  # fmt: skip
    fits = [own[0] for own in each]
    models = [replace(whole_model(own), cache={}) for own in each]
    check_option("holdout", holdout, ("rows", "clusters"))
    (y, ways), clusters = _responses(fits), _clusters(fits)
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
    for (m, is_held, _), (found, _) in zip(tasks, done, strict=True):
        predicted[m][:, is_held] = ways[m](found)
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
        + f", in units of {ways[0].label}" * bool(ways[0].label)
        + f". Errors treat {'clusters' if clusters else 'rows'} as independent."
        + " excess is the loss above the best model's, row by row." * (len(models) > 1)
        + f" {np.sum(~scored)} rows with a level that their fold's fit lacks are left out."
        * (not scored.all())
    )
    return noted(table, note)


def _scores(
    models: Sequence[ModelRecord], names: Sequence[str], holdout: str, y: Array,
    predicted: list[Array], shares: Array, clusters: Array,
) -> pd.DataFrame:  # fmt: skip
    def mean_and_error(values: Array) -> tuple[float, float]:
        sums = np.bincount(clusters, shares * (values - shares @ values))
        return float(shares @ values), float(np.sqrt(sums @ sums * len(sums) / (len(sums) - 1)))

    errors = {
        (name, prediction_used(model, holdout)[0], tau): np.nan_to_num(y - own)
        for name, model, each in zip(names, models, predicted, strict=True)
        for tau, own in zip(model.taus, each, strict=True)
    }
    losses, rows = {key: check_loss(r, key[2]) for key, r in errors.items()}, []
    for key, r in errors.items():
        best = min(
            (loss for other, loss in losses.items() if other[2] == key[2]),
            key=lambda loss: shares @ loss,
        )
        each = losses[key], (r < 0) + 0.5 * (r == 0), losses[key] - best
        rows.append([*key, *(value for own in each for value in mean_and_error(own))])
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
