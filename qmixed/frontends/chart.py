"""Reference charts."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from qmixed.analysis.findings.table import check_chart, warn_of_codes
from qmixed.design.building.build import build_design
from qmixed.design.building.request import Request
from qmixed.design.data.frames import Table
from qmixed.design.data.kinds import Frame, Subset, Vector, Weights
from qmixed.design.expressions.smooths import DEFAULT_KNOTS
from qmixed.design.syntax.formula import check_text, split_formula
from qmixed.exceptions import ArgumentError, FormulaError
from qmixed.fitted.call import Call
from qmixed.fitted.charts.fitting import (
    FEWEST_ROWS,
    FEWEST_ROWS_FOR_CURVES,
    age_of,
    fit_chart,
    require_rows,
)
from qmixed.fitted.charts.values import Bounds
from qmixed.frontends.arguments import explains_calls
from qmixed.results.chart import Chart
from qmixed.taus import Taus, read_taus

CHART_KNOTS = 22


def _without_site(formula: str) -> tuple[str, str | None]:
    """Take ``(1 | site)`` out of a formula, and return the site's text too."""
    parts = split_formula("formula", formula)
    if not parts.bars:
        return formula, None
    site = parts.bars[0].grouping
    if len(parts.bars) > 1 or parts.bars[0].effects != "1" or set(site) & set("/:+"):
        raise FormulaError(
            "A chart takes one random term, (1 | site), which shifts each site's centre and "
            "spread. For people measured repeatedly give `group`; for a scanner within a site "
            "write (1 | interaction(site, scanner))."
        )
    terms = [parts.fixed.removeprefix("1 + "), *(f"offset({text})" for text in parts.offsets)]
    return f"{parts.response} ~ {' + '.join(terms)}", site


def _read_bounds(bounds: Bounds | None) -> Bounds:
    if bounds is None:
        return None, None
    is_pair = np.array(bounds, object).shape == (2,) and all(
        b is None or isinstance(b, Real) for b in bounds
    )
    if is_pair:
        low, high = (None if b is None or not np.isfinite(b) else float(b) for b in bounds)
        if low is None or high is None or low < high:
            return low, high
    raise ArgumentError(
        "`bounds` must be the least and the greatest possible value, such as (0, 30) or (0, "
        f"None), and is {bounds!r}."
    )


@explains_calls
def centile_chart(
    formula: str,
    data: Frame,
    *,
    tau: float | Taus = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97),
    group: Vector | None = None,
    censor_below: Vector | None = None,
    censor_above: Vector | None = None,
    bounds: Bounds | None = None,
    weights: Weights | None = None,
    weights_kind: str = "auto",
    subset: Subset | None = None,
    missing: str = "drop",
    contrasts: Mapping[str, Any] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Chart:
    """Fit a reference chart: one law whose centre, spread and skew are smooth in age.

    The power of the response, the age axis and the smoothness all come from the data.

    Parameters
    ----------
    formula : str
        Such as ``"weight ~ s(age)"``. Every term acts on the centre, the spread and the skew, so
        ``"weight ~ sex + s(age, by=sex)"`` gives each sex a chart of its own, and ``"y ~ 1"`` is a
        reference interval. ``(1 | site)`` gives each site a shrunken centre and spread. The left
        side may give bounds, as in `lqmm`; coarse scores and counts are taken as rounded anyway.
    data, weights_kind, subset, missing, contrasts
        As in `lqmm`.
    tau : list of float
        The curves to draw and tabulate. It does not change the fit.
    group : str or array_like, optional
        Who was measured, if some were measured repeatedly. The smoothness and the intervals then
        allow for it.
    censor_below, censor_above : float, str or array_like, optional
        Detection limits, as in `lqmm`.
    bounds : (low, high), optional
        The least and the greatest possible value, in the units of the response's column; either
        may be None. By default a bound is 0 for a count, or an end that the data plainly show.
    weights : str or array_like, optional
        A weight for each row.
    n_jobs, progress : optional
        As in `lqmm`, but a chart is fitted on one core.

    Returns
    -------
    Chart

    Examples
    --------
    >>> from qmixed import centile_chart, datasets
    >>> chart = centile_chart("height ~ s(age)", datasets.load_oxboys(), group="Subject")
    >>> chart.predict({"age": [0]}, tau=[0.1, 0.9]).round(-1).to_numpy().tolist()
    [[140.0, 160.0]]
    """
    call = Call.of("centile_chart", locals())
    taus = read_taus(tau)
    formula, site = _without_site(check_text("formula", formula, Table(data).names))
    if weights is None:  # Otherwise the basis of a smooth would be the first to complain.
        has_curve = re.search(r"\bs\(", formula)
        require_rows(len(Table(data)), FEWEST_ROWS_FOR_CURVES if has_curve else FEWEST_ROWS)
    request = Request(
        formula,
        data,
        "formula",
        mixed=False,
        limits={"censor_below": censor_below, "censor_above": censor_above},
        group=group,
        covariance_by=site,
        weights=weights,
        subset=subset,
        missing=missing,
        contrasts=contrasts,
        weights_kind=weights_kind,
        constants=call.constants,
    )
    token = DEFAULT_KNOTS.set(CHART_KNOTS)
    try:
        design = build_design(request)
    finally:
        DEFAULT_KNOTS.reset(token)
    if design.by:
        if not set(design.by.columns).isdisjoint(design.fixed.columns):
            raise FormulaError(f"{site} is both a term and the site. Remove one of the two.")
        design = replace(design, formula=f"{design.formula} + (1 | {site})")
    taus = taus if isinstance(taus, tuple) else (taus,)
    warn_of_codes(design)
    record = fit_chart(design, taus, age_of(design), _read_bounds(bounds), progress)
    return Chart(replace(record, notes=check_chart(record), call=call))
