"""The record of a centile chart, and the choices that make one: its age axis and its scale."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np

from qmixed.arrays import Array
from qmixed.blas import serial_blas
from qmixed.design.data.columns import as_series
from qmixed.design.expressions.dates import as_times
from qmixed.design.matrices.derived import with_age_axis
from qmixed.design.matrices.design import Design
from qmixed.design.queries.grids import is_categorical, levels_of, typical_value
from qmixed.estimators.chart.law import Law
from qmixed.estimators.chart.outliers import gross_outliers
from qmixed.estimators.chart.scoring import Scoring, Solution
from qmixed.estimators.chart.terms import WorkingScale
from qmixed.estimators.problem import Problem
from qmixed.exceptions import ArgumentError, DataError
from qmixed.fitted.call import Call
from qmixed.fitted.notes import Note
from qmixed.inference.prediction.centile_curves import CentileCurves, centile_curves, dispersion_of
from qmixed.randomness import stream

AXIS_POWERS = (1.0, 0.5, 0.3)  # Growth is fastest at birth, and a root of age spreads it out.
ROWS_TO_CHOOSE = 20_000
FEWEST_ROWS = 50
ROWS_FOR_A_COEFFICIENT = 10
# Gains in log-likelihood at which scoring stops: to rank the choices, and for the chart itself.
ROUGH = 0.05
FINE = 0.002
LEAST_PILE = 0.03  # the share of rows at an extreme that makes it a floor or a ceiling


@dataclass(frozen=True, eq=False)
class ChartRecord:
    design: Design
    taus: tuple[float, ...]
    curves: CentileCurves
    converged: bool
    age: str
    ages: tuple[Hashable, Hashable]  # the least and the greatest
    axis_power: float
    # The other covariates: a factor's levels, or a measurement's middle value.
    covariates: dict[str, list[Hashable]]
    notes: list[str] = field(default_factory=list)
    call: Call | None = None
    findings: dict[str, Note | None] = field(default_factory=dict)  # by name, once checked


def age_of(design: Design) -> str:
    """Return the column along which the curves run: that of the first smooth, or a measurement."""
    for smooth in design.fixed.smooths:
        return next(iter(smooth.variable.expression.columns.values()))
    for name in design.fixed.columns:
        if not is_categorical(design, name):
            return name
    raise DataError(
        "A chart needs an age, or another measurement with at least three values, as in "
        "'weight ~ s(age)'. For the centiles at one age use lqm()."
    )


def require_rows(rows: float, needed: int) -> None:
    if rows < needed:
        raise DataError(
            f"A chart with these terms needs at least {needed} rows, and there are {rows:g}. Add "
            "rows, or fit single quantiles with lqm()."
        )


def _check(design: Design) -> None:
    if design.offsets:
        raise ArgumentError("A chart takes no offset. Subtract it from the response.")
    rows = len(design.rows) if design.copies is None else design.copies.sum()
    require_rows(rows, max(FEWEST_ROWS, ROWS_FOR_A_COEFFICIENT * len(design.fixed.plain_columns)))
    if (values := len(np.unique(design.y[:ROWS_TO_CHOOSE]))) < 5 and len(np.unique(design.y)) < 5:
        raise DataError(
            f"{design.response.label!r} has only {values} distinct value(s), too few for centile "
            "curves. A chart needs a measurement."
        )


def _bounds(design: Design) -> tuple[float, float]:
    """Find a floor and a ceiling: extremes that hold many rows, and more than their neighbours."""
    y = design.rows.exact_y
    bounds = [-np.inf, np.inf]
    for k, sign in enumerate((1, -1)):
        at_end = sign * y == np.min(sign * design.y)
        if at_end.sum() >= 5 and np.average(at_end, weights=design.copies) >= LEAST_PILE:
            counts = np.unique(design.y, return_counts=True)[1][::sign]
            if counts[0] > counts[1]:
                bounds[k] = float(y[at_end][0])
    return bounds[0], bounds[1]


def _problem(design: Design, bounds: tuple[float, float]) -> Problem:
    """Rows on a floor are fitted as if censored there, so the law describes those above it."""
    rows = design.rows
    if np.isfinite(bounds).any():
        ends = rows.within_limits(np.outer(bounds, np.ones(len(rows))))
        side = (rows.y >= ends[1]) * 1.0 - (rows.y <= ends[0])
        if rows.censored is not None:
            side = np.where(side == 0, rows.censored, side)
        rows = replace(rows, censor_below=ends[0], censor_above=ends[1], censored=side)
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


def without_gross_values(design: Design, age: str) -> Design:
    """Count each gross outlier only as high or low for its age, as if a limit had cut it off."""
    rows = design.rows
    scale = _scales(rows.y)[0]
    side, medians = gross_outliers(as_times(age, design.data[age]), scale(rows.y))
    if rows.censored is not None:
        side[rows.censored != 0] = 0
    if not side.any():
        return design
    y = np.where(side == 0, rows.y, scale.inverse(medians))
    censored = side if rows.censored is None else side + rows.censored
    return replace(design, rows=replace(rows, y=y, censored=censored))


def _choose(
    design: Design, age: str, bounds: tuple[float, float], scales: list[WorkingScale]
) -> tuple[float, Solution]:
    """Choose the axis, and then the scale, by marginal likelihood."""
    tried: list[tuple[float, Problem, Solution]] = []

    def attempt(power: float, problem: Problem, scale: WorkingScale, before: Law | None) -> None:
        scoring = Scoring(problem, scale)
        tried.append((power, problem, scoring.solve(*scoring.start(before), ROUGH)))

    def best() -> tuple[float, Problem, Solution]:
        dispersion = dispersion_of(tried[0][2])
        return max(
            tried,
            key=lambda each: (
                each[2].converged,
                np.nan_to_num(each[2].evidence(dispersion), nan=-np.inf),
            ),
        )

    for power in AXIS_POWERS if design.fixed.smooths else AXIS_POWERS[:1]:
        before = tried[-1][2].law(tried[-1][1].X) if tried and tried[-1][2].converged else None
        attempt(power, _problem(with_age_axis(design, age, power), bounds), scales[0], before)
    for scale in scales[1:]:
        attempt(*best()[:2], scale, None)
    power, _, solution = best()
    return power, solution


def fit_chart(design: Design, taus: tuple[float, ...], age: str) -> ChartRecord:
    _check(design)
    bounds = _bounds(design)
    given = design.rows
    design = sample = without_gross_values(design, age)
    if len(design.rows) > ROWS_TO_CHOOSE:
        order = np.argsort(design.y, kind="stable")  # So that the rows' order does not matter.
        sample = design.take(
            order[stream(0, "subsample").choice(len(order), ROWS_TO_CHOOSE, False)]
        )
    with serial_blas, np.errstate(all="ignore"):
        try:
            power, rough = _choose(sample, age, bounds, _scales(design.y))
            design = with_age_axis(design, age, power)
            problem = _problem(design, bounds)
            scoring = Scoring(problem, rough.scale, rough.terms)
            solution = scoring.solve(rough.coefficients, rough.smoothing.ridge, FINE)
            curves = centile_curves(scoring, solution, bounds)
        except np.linalg.LinAlgError as error:
            raise DataError(
                f"The spread of {design.response.label!r} vanishes at some {age}, so it has no "
                "centiles there. Leave those rows out with `subset`, or use fewer terms."
            ) from error
    design = replace(design, rows=replace(given, X=design.X))
    values = as_series(design.data[age])
    covariates = {
        name: levels_of(design, name)
        if is_categorical(design, name)
        else [typical_value(design, name)]
        for name in design.fixed.columns
        if name != age
    }
    return ChartRecord(
        design,
        taus,
        curves,
        solution.converged,
        age,
        (values.min(), values.max()),
        power,
        covariates,
    )
