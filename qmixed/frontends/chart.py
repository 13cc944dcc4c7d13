"""Reference charts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from qmixed.analysis.findings.table import check_chart
from qmixed.design.building.build import build_design
from qmixed.design.building.request import Request
from qmixed.design.data.frames import Table
from qmixed.design.data.kinds import Frame, Subset, Vector, Weights
from qmixed.design.expressions.smooths import DEFAULT_KNOTS
from qmixed.fitted.call import Call
from qmixed.fitted.chart import FEWEST_ROWS, age_of, fit_chart, require_rows
from qmixed.frontends.arguments import explains_calls
from qmixed.results.chart import Chart
from qmixed.taus import Taus, read_taus

CHART_KNOTS = 22


@explains_calls
def centile_chart(
    formula: str,
    data: Frame,
    *,
    tau: float | Taus = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97),
    group: Vector | None = None,
    censor_below: Vector | None = None,
    censor_above: Vector | None = None,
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
        ``"weight ~ sex + s(age, by=sex)"`` gives each sex a chart of its own.
    data, weights_kind, subset, missing, contrasts
        As in `lqmm`.
    tau : list of float
        The curves to draw and tabulate. It does not change the fit.
    group : str or array_like, optional
        Who was measured, if some were measured repeatedly. The smoothness and the intervals then
        allow for it.
    censor_below, censor_above : float, str or array_like, optional
        Detection limits, as in `lqmm`.
    weights : str or array_like, optional
        A weight for each row.
    n_jobs, progress : optional
        Accepted as in `lqmm`. A chart is fitted on one core, and shows no progress bar.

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
    if weights is None:  # Otherwise the basis of a smooth would be the first to complain.
        require_rows(len(Table(data)), FEWEST_ROWS)
    request = Request(
        formula,
        data,
        "formula",
        mixed=False,
        limits={"censor_below": censor_below, "censor_above": censor_above},
        group=group,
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
    record = fit_chart(design, taus if isinstance(taus, tuple) else (taus,), age_of(design))
    return Chart(replace(record, notes=check_chart(record), call=call))
