"""Cross-validation: refit without some rows, and score the quantiles predicted for them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from qmixed.analysis.charts import scores as charts
from qmixed.analysis.charts.rows import site_places
from qmixed.analysis.estimate_tables import noted
from qmixed.analysis.folds import (
    MOST_PIECES,
    Candidate,
    Clusters,
    assign_folds,
    folds_from,
    shared_clusters,
    shared_weights,
    visit_numbers,
    with_column,
    with_copies_apart,
)
from qmixed.analysis.forecasting.forecasts import forecast_in_turn, forecast_rows, likely_values
from qmixed.analysis.prediction import chosen_factors, linear_predictor, response_scale
from qmixed.analysis.scoring import Scorer
from qmixed.arrays import Array
from qmixed.codes import by_level
from qmixed.copies import copies_of
from qmixed.covariance import independent_columns, least_squares
from qmixed.design.data.kinds import Level
from qmixed.design.matrices.derived import take_columns, with_age_axis, without_empty_levels
from qmixed.design.matrices.design import Design
from qmixed.design.queries.back_transform import WayBack, way_back
from qmixed.estimators.controls import check_count
from qmixed.estimators.errors.record import for_refits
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
from qmixed.fitted.charts.fitting import fit_chart
from qmixed.fitted.charts.record import ChartRecord
from qmixed.fitted.fit import Fit, fit_model, whole_model
from qmixed.fitted.model import ModelRecord
from qmixed.inference.bootstrap.run import quietly
from qmixed.parallel import map_tasks, progress_bar
from qmixed.rows import Rows


def _one_end(design: Design) -> Array:
    """Return each response, or its upper bound. Unlike a midpoint, that survives a transform."""
    return design.y if design.rows.width is None else design.y + design.rows.width / 2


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
        each = [way(_one_end(design)) for way, design in zip(ways, designs, strict=True)]
        is_bounded = {bool(design.response.bounding_calls) for design in designs}
        if len(is_bounded) == 1 and np.allclose(each, each[0], 1e-6, 1e-6 * each[0].std()):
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


def prediction_used(model: Candidate, holdout: str) -> tuple[str, Level | None]:
    """Return the call that a user would make for such rows, and its level."""
    if model.estimator.joint:
        return "forecast", None
    if not model.design.random:
        return "predict", 0
    return ("level 1", 1) if holdout == "rows" else ("marginal", "marginal")


class Task(NamedTuple):
    number: int  # of the model
    is_held: Array
    holdout: str
    visits: Array | None  # for forecasts forward in time: each row's number in its record


def _predict_chart(chart: ChartRecord, is_held: Array) -> tuple[Array, int]:
    design = chart.design
    training = np.flatnonzero(~is_held)
    held = np.flatnonzero(is_held)
    smaller = without_empty_levels(design.take(training))
    refitted = fit_chart(smaller, chart.taus, chart.age, chart.values.given)
    X = with_age_axis(design.take(held), chart.age, refitted.axis_power).X
    sites = None
    if design.by:
        sites = site_places(refitted, list(design.by.labels()))[design.by.codes[held]]
    predicted = refitted.curves.values_at(X, ndtri(chart.taus), sites)
    plain = design.X[design.fixed.plain_columns]
    if len(plain):
        kept = independent_columns(plain[:, training])
        predicted[:, ~_estimable(plain, training, held, kept)] = np.nan
    return predicted, int(not refitted.converged)


def _predict_fold(models: Sequence[Candidate], task: Task) -> tuple[Array, int]:
    """Return the held-out rows' predictions (taus, rows), and how many fits did not converge."""
    number, is_held, holdout, visits = task
    model = models[number]
    if isinstance(model, ChartRecord):
        return _predict_chart(model, is_held)
    X = model.design.X
    W = model.design.rows.W
    training = np.flatnonzero(~is_held)
    fixed = independent_columns(X[:, training])
    scale = [] if W is None else independent_columns(W[:, training])
    design = take_columns(model.design, fixed, scale)
    smaller = without_empty_levels(design.take(training))
    start = model.settings.start if len(fixed) == len(X) else Start()
    settings = replace(quietly(for_refits(model.settings), 1), start=start)
    fits = fit_model(ModelRecord(smaller, settings, model.tau, arrange(smaller, settings)))
    rows = _held_out_rows(design, is_held)
    level = prediction_used(model, holdout)[1]
    if level is None and visits is not None:
        predicted = forecast_in_turn(fits[0], rows, visits[is_held], model.taus)
    elif level is None:
        predicted = forecast_rows(fits[0], rows, model.taus)
    else:
        used = chosen_factors(fits[0], level, None)
        predicted = np.array(
            [response_scale(fit, linear_predictor(fit, rows, level, used)) for fit in fits]
        )
    predicted[:, ~_estimable(X, training, np.flatnonzero(is_held), fixed)] = np.nan
    return predicted, sum(not fit.estimate.converged for fit in fits)


def _with_copies_apart(models: Sequence[Candidate]) -> list[Candidate]:
    designs = [model.design for model in models]
    if any(design.copies is None or design.copies.max() == 1 for design in designs):
        return list(models)
    of_clusters = any(design.random for design in designs)
    return [replace(model, design=with_copies_apart(model.design, of_clusters)) for model in models]


def _predictions(
    models: Sequence[Candidate],
    ways: Sequence[WayBack],
    fold: Array,
    holdout: str,
    visits: Array | None,
    n_jobs: int | None,
    progress: bool | None,
) -> list[Array]:
    """Return each model's held-out predictions, shape (taus, rows)."""
    tasks = [
        Task(m, fold == k, holdout, visits)
        for m in range(len(models))
        for k in range(fold.max() + 1)
    ]
    with progress_bar("Cross-validation", len(tasks), progress) as step:
        done = map_tasks(_predict_fold, models, tasks, n_jobs, step)
    predicted = [np.empty((len(model.taus), len(fold))) for model in models]
    for task, (of_fold, _) in zip(tasks, done, strict=True):
        predicted[task.number][:, task.is_held] = of_fold
    if failed := sum(count for _, count in done):
        warn(
            f"{failed} of the folds' fits did not converge; they are scored as they ended.",
            ConvergenceWarning,
        )
    return [way(values) for way, values in zip(ways, predicted, strict=True)]


def _prepared(
    by_model: Sequence[Sequence[Fit] | ChartRecord],
    holdout: str,
    folds: int | str,
    time: str | None,
) -> list[Candidate]:
    check_option("holdout", holdout, ("rows", "clusters", "future"))
    if time is not None and (holdout != "future" or not isinstance(time, str)):
        raise ArgumentError('`time` names the column that orders the rows for holdout="future".')
    models: list[Candidate] = [
        each if isinstance(each, ChartRecord) else replace(whole_model(each), cache={})
        for each in by_model
    ]
    for model in models:
        model.design.require_rows()
        if holdout == "clusters" and model.estimator.fixed_levels:
            raise ArgumentError(
                'With type="fixed" a new cluster has no forecast. Use holdout="rows" or "future".'
            )
        if holdout == "future" and model.design.random and not model.estimator.joint:
            raise ArgumentError(
                f'holdout="future" scores forecast(), which method {model.estimator.method!r} '
                'lacks. Refit with lqmm(..., method="joint").'
            )
    _responses([model.design for model in models])
    shared_weights([model.design for model in models])
    for argument, name in (("folds", folds), ("time", time)):
        if isinstance(name, str):
            models[0] = with_column(models[0], argument, name)
    return _with_copies_apart(models)


def _folds(
    design: Design, clusters: Clusters | None, holdout: str, folds: int | str, seed: int
) -> Array:
    units = np.arange(design.n_rows)
    within = clusters.inner if clusters else None
    if holdout != "rows":
        if clusters is None:
            raise ArgumentError(
                f'holdout="{holdout}" needs the clusters: refit with lqm(..., group=...).'
            )
        units = clusters.outer if holdout == "clusters" else clusters.inner
        within = None
    if isinstance(folds, str):
        return folds_from(design, folds, units)
    if check_count("folds", folds, 2) > units.max() + 1:
        kind = "rows" if holdout == "rows" else "clusters"
        raise ArgumentError(f"`folds` is {folds}, but there are only {units.max() + 1} {kind}.")
    return assign_folds(units, within, int(folds), check_count("seed", seed, 0))


def _values_within_bounds(
    by_model: Sequence[Sequence[Fit] | ChartRecord],
    designs: Sequence[Design],
    ways: Sequence[WayBack],
) -> Array:
    """Return one value for each bounded row: the mean of those that the fits find likely."""
    each = []
    for fitted, design, way in zip(by_model, designs, ways, strict=True):
        if isinstance(fitted, ChartRecord):
            each.append(way(charts.likely_values(replace(fitted, design=design))))
        else:
            whole = fitted[0].design
            is_written_out = design.n_rows != whole.n_rows
            source = copies_of(whole.rows, MOST_PIECES).source if is_written_out else slice(None)
            each.append(way(likely_values(fitted[0])[source]))
    return np.mean(each, axis=0)


def _limits(designs: Sequence[Design], ways: Sequence[WayBack]) -> tuple[Array, Array]:
    """Return the range in which each row's response was measured, on the scale of the scores."""
    low, high = np.full((2, designs[0].n_rows), [[-np.inf], [np.inf]])
    for design, way in zip(designs, ways, strict=True):
        for limits, bound, tighter in (
            (design.rows.censor_below, low, np.maximum),
            (design.rows.censor_above, high, np.minimum),
        ):
            if limits is not None:
                has_limit = np.isfinite(limits)
                bound[has_limit] = tighter(bound[has_limit], way(limits[has_limit]))
    return low, high


def cross_validate(
    by_model: Sequence[Sequence[Fit] | ChartRecord],
    names: Sequence[str],
    holdout: str,
    folds: int | str,
    time: str | None,
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
) -> pd.DataFrame:
    models = _prepared(by_model, holdout, folds, time)
    designs = [model.design for model in models]
    y, ways = _responses(designs)
    if is_bounded := bool(designs[0].response.bounding_calls):
        y = _values_within_bounds(by_model, designs, ways)
    clusters = shared_clusters(designs)
    fold = _folds(designs[0], clusters, holdout, folds, seed)
    visits = (
        visit_numbers(designs, time, clusters.inner) if clusters and holdout == "future" else None
    )
    predicted = _predictions(models, ways, fold, holdout, visits, n_jobs, progress)
    asked = np.ones(len(y), bool) if visits is None else visits > 0
    scored = asked & ~np.isnan(np.vstack(predicted)).any(axis=0)
    if not scored.any():
        raise DataError(
            "No held-out row can be predicted, because each has a level of a fixed factor that its "
            'fold\'s fit lacks, or no earlier row. Use holdout="rows", or leave that factor out.'
        )
    weights = shared_weights(designs)
    outer = clusters.outer if clusters else np.arange(len(y))
    # A piece that stands for several independent copies varies less than one copy does.
    copies = np.ones(outer.max() + 1)
    if designs[0].copies is not None and (clusters is None or any(d.random for d in designs)):
        copies = by_level(outer, weights)
    quantiles = {
        (name, prediction_used(model, holdout)[0], tau): quantile
        for name, model, of_model in zip(names, models, predicted, strict=True)
        for tau, quantile in zip(model.taus, of_model, strict=True)
    }
    table = Scorer(y, _limits(designs, ways), scored * weights, outer, copies).table(quantiles)
    if len(models) == 1:
        table = table.drop(columns=["model", "excess", "excess_se"])
    note = (
        f"Mean check loss (lower is better) and share below the prediction, over {scored.sum()} "
        f"{'weighted rows' if np.ptp(weights) else 'rows'} in {fold.max() + 1} folds of held-out "
        f"{'rows' if holdout == 'rows' else 'clusters'}"
    )
    if ways[0].label:
        note += f", in units of {ways[0].label}"
    independent = f"the clusters of {clusters.name}" if clusters else "rows"
    note += f". Errors treat {independent} as independent."
    remarks = {
        " Each row but a cluster's first is forecast from that cluster's earlier rows.": visits
        is not None,
        " excess is the loss above the best model's, row by row.": len(models) > 1,
        " A prediction beyond a detection limit is scored as that limit.": not is_bounded
        and any(design.rows.censored is not None for design in designs),
        " Rows known by their bounds are scored at values spread over those bounds by the fits' "
        "own "
        "laws, the same for every model.": is_bounded,
        f" {np.sum(asked & ~scored)} rows with a level that their fold's fit lacks are left out.": (
            asked & ~scored
        ).any(),
    }
    return noted(table, note + "".join(words for words, applies in remarks.items() if applies))
