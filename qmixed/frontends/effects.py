"""Quantile treatment effects: what a variable does to the quantiles of the whole population."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qmixed.analysis.findings.table import check_effects
from qmixed.arrays import Array
from qmixed.design.building.build import build_design
from qmixed.design.building.request import Request
from qmixed.design.building.schedule import read_schedule
from qmixed.design.data.frames import Table
from qmixed.design.data.kinds import Frame, Subset, Vector, Weights
from qmixed.design.expressions.factors import matching
from qmixed.design.matrices.design import Design
from qmixed.design.queries.back_transform import outer_logarithm, way_back
from qmixed.design.queries.grids import column_named, is_categorical, levels_of
from qmixed.design.syntax.formula import check_text, split_formula
from qmixed.exceptions import ArgumentError, DataError, check_option, listed
from qmixed.fitted.effects import METHODS, EffectsRecord, Question, estimate_effects, make_sample
from qmixed.frontends.arguments import explains_calls
from qmixed.reports.lines import rows_line
from qmixed.results.effects import QuantileEffects
from qmixed.taus import Taus, read_taus

OTHER_BOUNDS = "For bounds that differ from row to row use lqmm(), whose error law can take them."


class Reported(NamedTuple):
    """The response on the scale of the estimates."""

    y: Array
    limits: tuple[float, float]
    label: str
    is_ratio: bool


def _common_limits(design: Design) -> Array:
    if design.response.bounding_calls:
        raise ArgumentError(
            f"quantile_effects() cannot take {design.response.label}. Give a detection limit that "
            f"all rows share as `censor_below` or `censor_above`. {OTHER_BOUNDS}"
        )
    limits = design.rows.within_limits(np.outer([-np.inf, np.inf], np.ones(design.n_rows)))
    if (limits != limits[:, :1]).any():
        raise DataError(
            "The detection limit must be common to all rows. Give the strictest one as a number, "
            f"which censors every row beyond it. {OTHER_BOUNDS}"
        )
    return limits[:, 0]


def _reported(design: Design, back_transform: bool) -> Reported:
    """Quantiles pass through a rising function, so the response is taken back first."""
    back = way_back(design, back_transform)
    is_ratio = back.log_rate is not None and not back.is_shifted_log
    limits = _common_limits(design)
    values = back(np.r_[design.y, limits[np.isfinite(limits)]])
    values = np.log(values) if is_ratio else values
    limits[np.isfinite(limits)] = values[design.n_rows :]
    low, high = limits.tolist()
    return Reported(
        values[: design.n_rows], (low, high), back.label or design.response.label, is_ratio
    )


def _control_place(variable: str, levels: list[Hashable], control: Hashable | None) -> int:
    if control is None:
        return 0
    if not levels:
        raise ArgumentError(
            f"{variable!r} is a measurement, so it has no `control`. For levels write "
            f"factor({variable})."
        )
    if (control := matching(control, levels)) not in levels:
        raise ArgumentError(f"`control` must be a level of {variable!r}: {listed(levels)}.")
    return levels.index(control)


def _description(units: Design, variable: str, rows: str, group: str) -> dict[str, str]:
    kind = "counts of copies" if units.weights_are_copies else "sampling weights"
    lines = {
        "Rows": rows,
        "Groups": f"{units.clusters.n_levels} {group}" if units.clusters else "",
        "Adjusted for": ", ".join(name for name in units.fixed.columns if name != variable),
        "Weights": "" if units.weights is None else kind,
    }
    return {name: words for name, words in lines.items() if words}


@explains_calls
def quantile_effects(
    formula: str,
    data: Frame,
    variable: str | None = None,
    *,
    tau: float | Taus = 0.5,
    group: Vector | None = None,
    time: str | None = None,
    control: Hashable | None = None,
    method: str = "auto",
    back_transform: bool = False,
    censor_below: Vector | None = None,
    censor_above: Vector | None = None,
    weights: Weights | None = None,
    weights_kind: str = "auto",
    subset: Subset | None = None,
    missing: str = "drop",
) -> QuantileEffects:
    """Estimate what a treatment does to the quantiles of the whole population.

    It gives each level's quantile if everybody had that level, and the differences from the
    control. These are unconditional quantile treatment effects. No coefficient of `lqm` or `lqmm`
    is one, once the model has a covariate or a random effect.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ arm + baseline"``. The other terms adjust: they make a trial more precise,
        and take out confounding. The estimate is right if they describe either who gets each
        level, or the response.
    data, tau, weights_kind, subset, missing
        As in `lqmm`.
    variable : str
        The treatment: a factor, or a column with two values. For a measurement, the effect is that
        of adding one unit to everybody's value, to first order.
    group : str or array_like, optional
        Clusters, for the standard errors. With ``time`` it names the person, or with
        ``"clinic/id"`` people within clusters.
    time : str, optional
        The column of scheduled visits. Each gets its effect, for everybody who began. Missed visits
        may be absent or blank, and may depend on the terms and on the responses seen before.
    control : level, optional
        By default the first.
    method : {"auto", "rif"}
        "rif" is the linear regression of the recentred influence function (Firpo, Fortin and
        Lemieux, 2009), as in R's rifreg. For a factor it is only an approximation.
    back_transform : bool
        Report in the units of the response's column. After a logarithm, effects are ratios.
    censor_below, censor_above : float, optional
        A detection limit that all rows share. A quantile beyond it is NaN, with a warning.
    weights : str or array_like, optional
        A weight for each row, such as survey weights.

    Returns
    -------
    QuantileEffects

    Examples
    --------
    >>> from qmixed import datasets, quantile_effects
    >>> pupils = datasets.load_mathachieve()
    >>> gap = quantile_effects("MathAch ~ Sex + SES", pupils, "Sex", tau=[0.1, 0.9])
    >>> gap.effects["estimate"].round(1).tolist()
    [0.4, 1.6]
    """
    taus = read_taus(tau)
    check_option("method", method, METHODS)
    check_option("back_transform", back_transform, (True, False))
    if variable is None:
        raise ArgumentError(
            "Name the treatment in third place, as in quantile_effects('y ~ arm + age', df, 'arm')."
        )
    parts = split_formula("formula", check_text("formula", formula, Table(data).names))
    if parts.bars or parts.offsets:
        raise ArgumentError(
            "quantile_effects() takes no random term and no offset. Give the clusters as `group`, "
            "and make an offset an ordinary term."
        )
    request = Request(
        formula,
        data,
        "formula",
        mixed=False,
        group=group,
        limits={"censor_below": censor_below, "censor_above": censor_above},
        weights=weights,
        weights_kind=weights_kind,
        subset=subset,
        missing=missing,
    )
    schedule = None if time is None else read_schedule(request, time)
    seen = build_design(request) if schedule is None else schedule.seen
    units = seen if schedule is None else schedule.people
    variable = column_named(units, "variable", variable)
    levels = levels_of(units, variable) if is_categorical(units, variable) else []
    response = _reported(seen, back_transform)
    Y, rows = response.y[None], rows_line(seen)
    if schedule is not None:
        Y = np.full((len(schedule.visits), units.n_rows), np.nan)
        kept = schedule.person >= 0
        Y[schedule.visit[kept], schedule.person[kept]] = response.y[kept]
        counts = listed(np.sum(~np.isnan(Y), axis=1), 12)
        rows = f"{units.n_rows} {group} began; at each {time} {counts} were seen"
        if units.n_dropped:
            rows += f"; {units.n_dropped} more were dropped, for a missing covariate or no weight"
    question = Question(
        formula=" ".join(formula.split()),
        variable=variable,
        levels=levels,
        control=_control_place(variable, levels, control),
        taus=taus if isinstance(taus, tuple) else (taus,),
        time=time or "",
        visits=[0] if schedule is None else schedule.visits,
        method=method,
        response=response.label,
        is_ratio=response.is_ratio,
        logarithm=None if back_transform else outer_logarithm(seen.response),
        group=units.clusters.name if units.clusters else "",
    )
    sample = make_sample(units, question, Y, response.limits)
    description = _description(units, variable, rows, question.group)
    estimate = estimate_effects(sample, question)
    record = EffectsRecord(
        question, estimate, sample.df, sample, int(np.sum(~np.isnan(Y))), description
    )
    designs = list(dict.fromkeys([seen, units]))
    notes = check_effects(record, designs) + [note for design in designs for note in design.notes]
    return QuantileEffects([replace(record, notes=list(dict.fromkeys(notes)))])
