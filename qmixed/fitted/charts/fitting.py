"""From a design to a chart: the choice of its age axis and its scale, and the final fit."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from qmixed.arrays import Array
from qmixed.blas import serial_blas
from qmixed.design.data.columns import as_labels, as_series
from qmixed.design.expressions.dates import as_times
from qmixed.design.matrices.derived import with_age_axis
from qmixed.design.matrices.design import Design
from qmixed.design.queries.grids import is_categorical, typical_value
from qmixed.estimators.chart.law import Law
from qmixed.estimators.chart.outliers import gross_outliers
from qmixed.estimators.chart.scoring import Scoring, Solution
from qmixed.estimators.chart.terms import WorkingScale, terms_of
from qmixed.estimators.problem import Problem
from qmixed.exceptions import ArgumentError, DataError
from qmixed.fitted.charts.reach import reach_of
from qmixed.fitted.charts.record import ChartRecord
from qmixed.fitted.charts.values import Bounds, Candidates, Values
from qmixed.inference.prediction.centile_curves import CentileCurves, centile_curves, dispersion_of
from qmixed.parallel import progress_bar
from qmixed.randomness import stream

AXIS_POWERS = (1.0, 0.5, 0.3)  # Growth is fastest at birth, and a root of age spreads it out.
ROWS_TO_CHOOSE = 20_000
FEWEST_ROWS = 20  # for a reference interval
FEWEST_ROWS_FOR_CURVES = 50
ROWS_FOR_A_COEFFICIENT = 10
ROWS_FOR_A_LEVEL = 4  # of a factor whose levels have only their centres to themselves
FEWEST_SITES = 3
MANY_LEVELS = 5  # With this many, the data can tell how much a factor's levels differ.
# Gains in log-likelihood at which scoring stops: to rank the choices, and for the chart itself.
ROUGH = 0.05
FINE = 0.002
WILD = 10  # times the range of the responses: an outer curve that far beyond them is no answer


def age_of(design: Design) -> str:
    """Return the column along which the curves run: that of the first smooth, or a measurement."""
    for smooth in design.fixed.smooths:
        return next(iter(smooth.variable.expression.columns.values()))
    return next((name for name in design.fixed.columns if not is_categorical(design, name)), "")


def ages_in(design: Design, age: str) -> Array:
    return as_times(age, design.data[age]) if age else np.zeros(len(design.rows))


def require_rows(rows: float, needed: int, remedy: str = "Add rows, or use fewer terms.") -> None:
    if rows < needed:
        raise DataError(
            f"A chart with these terms needs at least {needed} rows, and there are {rows:g}. "
            f"{remedy}"
        )


def _many_levelled(design: Design) -> dict[str, list[int]]:
    """Return the columns of each factor that has many levels."""
    fixed = design.fixed
    by_term = fixed.term_columns()
    return {
        v.label: [fixed.names.index(name) for name in by_term[v.label]]
        for v in fixed.variables
        if len(v.levels or ()) >= MANY_LEVELS and v.label in by_term
    }


def _too_coarse(design: Design, cause: str) -> DataError:
    return DataError(
        f"{design.response.label!r} {cause}, which is too coarse for centile curves. For counts "
        "use lqm_counts(); for a rating, report the share of people at each value."
    )


def _check(design: Design, age: str) -> None:
    if design.offsets:
        raise ArgumentError("A chart takes no offset. Subtract it from the response.")
    rows = len(design.rows) if design.copies is None else design.copies.sum()
    require_rows(rows, FEWEST_ROWS_FOR_CURVES if age else FEWEST_ROWS)
    factors = _many_levelled(design)
    levels = sum(map(len, factors.values()))
    needed = ROWS_FOR_A_COEFFICIENT * (len(design.fixed.plain_columns) - levels)
    for name in factors:
        require_rows(
            rows, needed + ROWS_FOR_A_LEVEL * levels, f"Write (1 | {name}) for its levels."
        )
    require_rows(rows, needed)
    if design.by and design.by.n_levels < FEWEST_SITES:
        name = design.by.name
        raise DataError(
            f"{name!r} has {design.by.n_levels} level(s), too few to show how sites vary. Write "
            f"factor({name}) in place of (1 | {name})."
        )
    if (values := len(np.unique(design.y[:ROWS_TO_CHOOSE]))) < 5 and len(np.unique(design.y)) < 5:
        raise _too_coarse(design, f"has only {values} distinct value(s)")


def _problem(design: Design) -> Problem:
    rows = design.rows
    counts = rows.weights is None or design.weights_are_copies
    if rows.weights is not None and not counts:
        rows = replace(rows, weights=rows.weights / rows.weights.mean())
    smooths = tuple(smooth.penalised for smooth in design.fixed.smooths)
    return Problem(rows, (), np.arange(len(rows) + 1), counts_clusters=counts, smooths=smooths)


def _scales(y: Array) -> list[WorkingScale]:
    """Return the scales to try, the likeliest first."""
    plain = WorkingScale(False, float(y.mean()), float(y.std()))
    if y.min() < 0:
        return [plain]
    origin = 0.0 if y.min() > 0 else -float(np.quantile(y[y > 0], 0.1))
    return [WorkingScale(True, origin, float(np.median(y) - origin)), plain]


def as_fitted(design: Design, age: str, values: Values) -> tuple[Design, int]:
    """Return the design with intervals for responses, and how many of those were gross outliers.

    Such a value counts only as high or low for its age, as if a limit had cut it off.
    """
    rows = values.as_intervals(design, design.rows)
    scale = _scales(rows.y)[0]
    censored = np.zeros(len(rows), np.int8) if rows.censored is None else rows.censored
    side, medians = gross_outliers(ages_in(design, age), scale(rows.y), censored != 0)
    if side.any():
        y = np.where(side == 0, rows.y, scale.inverse(medians))
        width = None if rows.width is None else rows.width * (side == 0)
        rows = replace(rows, y=y, censored=side + censored, width=width)
    return replace(design, rows=rows), int(np.count_nonzero(side))


class Attempt(NamedTuple):
    power: float
    problem: Problem
    solution: Solution
    law: Law


def _choose(
    design: Design, age: str, scales: list[WorkingScale], tick: Callable[[], None]
) -> Attempt:
    """Choose the axis, and then the scale, by marginal likelihood."""
    factors = list(_many_levelled(design).values())
    n_sites = design.by.n_levels if design.by else 0
    tried: list[Attempt] = []

    def attempt(power: float, problem: Problem, scale: WorkingScale, before: Law | None) -> None:
        scoring = Scoring(problem, scale, terms_of(problem.X, problem.smooths, factors, n_sites))
        solution = scoring.solve(*scoring.start(before), ROUGH, tick)
        tried.append(Attempt(power, problem, solution, scoring.law(solution.coefficients)))

    def merit(each: Attempt) -> tuple[bool, float]:
        evidence = each.solution.evidence(dispersion_of(tried[0].solution))
        return each.solution.converged, np.nan_to_num(evidence, nan=-np.inf)

    for power in AXIS_POWERS if design.fixed.smooths else AXIS_POWERS[:1]:
        before = tried[-1].law if tried and tried[-1].solution.converged else None
        attempt(power, _problem(with_age_axis(design, age, power)), scales[0], before)
    for scale in scales[1:]:
        attempt(*max(tried, key=merit)[:2], scale, None)
    return max(tried, key=merit)


def _sample(design: Design) -> Design:
    """Return the rows that choose the axis and the scale. Every site keeps one."""
    if len(design.rows) <= ROWS_TO_CHOOSE:
        return design
    order = np.argsort(design.y, kind="stable")  # So that the rows' order does not matter.
    order = order[stream(0, "subsample").permutation(len(order))]
    chosen = order[:ROWS_TO_CHOOSE]
    for codes in _level_codes(design):
        chosen = np.union1d(chosen, order[np.unique(codes[order], return_index=True)[1]])
    return design.take(chosen)


def _level_codes(design: Design) -> list[Array]:
    factors = [name for name in design.fixed.columns if is_categorical(design, name)]
    codes = [as_labels(design.data[name]).codes for name in factors]
    return codes + ([design.by.codes] if design.by else [])


def _expected_beyond(candidates: Candidates, law: Law, scale: WorkingScale) -> Array:
    """Return each row's chances (2, n) of lying beyond the ends that may be bounds."""
    chances = np.zeros((2, len(law.centre)))
    for k, (side, end) in enumerate(zip((-1, 1), candidates.ends, strict=True)):
        if end and not end.is_certain and np.isfinite(end.outer):
            chances[k] = ndtr(-side * law.score(scale(np.array(end.outer))))
    return chances


def _refuse_wild(design: Design, curves: CentileCurves) -> None:
    some = design.X[:, :: len(design.rows) // ROWS_TO_CHOOSE + 1]
    outer = curves.values_at(some, [-2, 2])
    reach = WILD * np.ptp(design.y)
    if outer.min() > design.y.min() - reach and outer.max() < design.y.max() + reach:
        return
    share = np.unique(design.y, return_counts=True)[1].max() / len(design.y)
    if share > 0.5 and design.rows.censored is None:
        raise _too_coarse(design, f"has one value in {share:.0%} of the rows")
    raise DataError(
        "The chart failed: its outer curves run far beyond every value of "
        f"{design.response.label!r}. Too few rows are measured at some ages, or a few are extreme. "
        "Leave those ages out with `subset`, use fewer terms, or fit single quantiles with lqm()."
    )


def _covariates(design: Design, age: str) -> dict[str, list[Hashable]]:
    return {
        name: as_labels(design.data[name]).in_use().levels
        if is_categorical(design, name)
        else [typical_value(design, name)]
        for name in design.fixed.columns
        if name != age
    }


class Fitted(NamedTuple):
    design: Design  # on the chosen axis
    curves: CentileCurves
    converged: bool
    axis_power: float
    values: Values


def _fit(design: Design, age: str, candidates: Candidates, tick: Callable[[], None]) -> Fitted:
    tried = candidates.values()
    intervals, _ = as_fitted(design, age, tried)
    power, problem, rough, law = _choose(_sample(intervals), age, _scales(intervals.y), tick)
    design = with_age_axis(design, age, power)
    share = problem.row_weights.sum() / _problem(design).row_weights.sum()
    below, above = _expected_beyond(candidates, law, rough.scale) @ problem.row_weights / share
    values = candidates.values((below, above))
    if values != tried:  # That none lay beyond such an end is then worth knowing.
        intervals, _ = as_fitted(design, age, values)
    intervals = replace(design, rows=replace(intervals.rows, X=design.X))
    scoring = Scoring(_problem(intervals), rough.scale, rough.terms)
    solution = scoring.solve(rough.coefficients, rough.smoothing.ridge, FINE, tick)
    curves = centile_curves(scoring, solution, list(design.by.labels()) if design.by else [])
    return Fitted(design, replace(curves, bounds=values.bounds), solution.converged, power, values)


def fit_chart(
    design: Design, taus: tuple[float, ...], age: str, bounds: Bounds, progress: bool | None = False
) -> ChartRecord:
    if design.by:
        sites = design.by.in_use()
        design = replace(design, by=sites, rows=replace(design.rows, by=sites.codes))
    _check(design, age)
    with serial_blas, np.errstate(all="ignore"), progress_bar("Fitting", None, progress) as tick:
        try:
            fitted = _fit(design, age, Candidates(design, bounds), tick)
        except np.linalg.LinAlgError as error:
            raise DataError(
                f"The spread of {design.response.label!r} vanishes in some part of the data, so it "
                "has no centiles there. Leave those rows out with `subset`, or use fewer terms. "
                "For counts that are mostly zero use lqm_counts()."
            ) from error
        design, curves, converged, power, values = fitted
        _refuse_wild(design, curves)
        covariates = _covariates(design, age)
        reach = reach_of(design, ages_in(design, age), covariates)
    ages = as_series(design.data[age]) if age else np.zeros(1)
    described = age, (ages.min(), ages.max()), power, covariates
    return ChartRecord(
        design, taus, curves, converged, *described, stored_values=values, reach=reach
    )
