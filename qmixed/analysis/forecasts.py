"""Forecasts of new responses, and the centiles of observed ones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from qmixed.arrays import Array
from qmixed.design.data.frames import Table
from qmixed.design.matrices.design import Design, Rows
from qmixed.design.queries.back_transform import way_back
from qmixed.exceptions import ArgumentError, DataError, DataWarning, warn
from qmixed.fitted.fit import Fit
from qmixed.inference.prediction.forecaster import Forecast, Scale, learn_scales
from qmixed.inference.prediction.predictive import Sample
from qmixed.parallel import serial_blas


def require_joint(fit: Fit, call: str) -> None:
    if fit.estimator.joint:
        return
    if fit.design.random:
        remedy = 'Refit with lqmm(..., method="joint").'
    elif call == "centile":
        remedy = (
            "For the population's centiles, call it on lqm() at several tau; for a person's own, "
            'fit lqmm(..., method="joint").'
        )
    else:
        remedy = (
            "For a new person, predict() is the forecast already; to use a person's earlier rows, "
            'fit lqmm(..., method="joint").'
        )
    raise ArgumentError(
        f"{call}() needs the whole law of a response, and method {fit.estimator.method!r} fits "
        f"{'one quantile' if fit.estimator.front_end != 'nlmm' else 'no calibrated one'}. {remedy}"
    )


def scales_of(fit: Fit) -> list[Scale]:
    return fit.remember("scales", lambda: learn_scales(fit.problem, fit.settings, fit.point), True)


def _sample(rows: Rows, codes: list[Array]) -> Sample:
    y = np.zeros(len(rows.offset)) if rows.y is None else rows.y - rows.offset
    return Sample(y, np.nan_to_num(rows.X), rows.Z, rows.W, codes)


def _encode(design: Design, data: Any, argument: str, response: bool) -> tuple[Rows, list[int]]:
    """Return the rows, and the factors whose levels they name."""
    table = Table(data, argument, design.data)
    named = [
        k for k, part in enumerate(design.random) if all(c in table for c in part.grouping.columns)
    ]
    return design.rows(data, named, laws=True, response=response, argument=argument), named


def _shared_codes(design: Design, k: int, parts: list[tuple[Rows, list[int]]]) -> list[Array]:
    """Number one factor's levels alike in the new rows and their history.

    Rows that do not name the factor are one person's: the one that the other table names, if any.
    """
    grouping, numbers = design.random[k].grouping, dict[Any, int]()
    found: list[Any] = []
    for rows, named in parts:
        own = [
            numbers.setdefault(label, grouping.n_levels + len(numbers)) for label in rows.unseen[k]
        ]
        found.append(
            np.r_[np.arange(grouping.n_levels), own].astype(int)[rows.codes[k]]
            if k in named
            else None
        )
    given = np.unique(
        np.concatenate([np.zeros(0, int), *(own for own in found if own is not None)])
    )
    if len(given) > 1 and any(own is None for own in found):
        raise DataError(
            f"Only one of `newdata` and `history` has the column {grouping.name!r}, and it names "
            "several clusters. Give the column in both."
        )
    only = given[0] if len(given) else grouping.n_levels
    return [
        np.full(len(rows.offset), only) if own is None else own
        for own, (rows, _) in zip(found, parts, strict=True)
    ]


def _twins(rows: Sample, among: Sample) -> Array:
    """Return for each row the place of one in ``among`` with the same values, or −1."""
    both = among.followed_by(rows)
    # Single precision passes over the rounding of a basis evaluated twice.
    keys = np.vstack([both.y, both.X, *both.Z]).astype(np.float32) + 0.0
    keys = pd.DataFrame(keys.T).assign(**{f"level {k}": own for k, own in enumerate(both.codes)})
    groups, n = keys.groupby(list(keys.columns), sort=False).ngroup().to_numpy(), len(among.y)
    place = np.full(len(groups), -1)
    place[groups[:n]] = np.arange(n)
    return place[groups[n:]]


def law_of_rows(
    fit: Fit, new: Sample, history: Sample | None = None, leave_out: bool = False
) -> Forecast:
    design = fit.design
    known = new.take(np.zeros(0, int))
    if not design.rows_withheld:
        known = _sample(design.rows(), [part.grouping.codes for part in design.random])
    if len(design.random) == 1:
        known = known.take(np.flatnonzero(np.isin(known.codes[0], new.codes[0])))
    if history is not None:
        known = known.followed_by(history.take(np.flatnonzero(_twins(history, known) < 0)))
    wanted = len(known.y) + np.arange(len(new.y))
    if leave_out:
        wanted = np.where((twins := _twins(new, known)) < 0, wanted, twins)
    with serial_blas:
        return Forecast(scales_of(fit), known.followed_by(new), len(known.y), wanted)


def _law(fit: Fit, newdata: Any, history: Any, response: bool) -> tuple[Rows, Forecast | None]:
    design, factors = fit.design, range(len(fit.design.random))
    if newdata is None and history is not None:
        raise ArgumentError("`history` informs the rows of `newdata`, so give those too.")
    if newdata is None:
        parts = [(design.rows(), list(factors))]
    else:
        parts = [_encode(design, newdata, "newdata", response)]
    if history is not None:
        parts.append(_encode(design, history, "history", True))
        if lost := len(parts[1][0].index) - len(parts[1][0].complete):
            warn(f"Left out {lost} row(s) of `history` with missing values.", DataWarning)
    codes = zip(*(_shared_codes(design, k, parts) for k in factors), strict=True)
    samples = [_sample(rows, list(own)) for (rows, _), own in zip(parts, codes, strict=True)]
    rows, past = parts[0][0], samples[1] if history is not None else None
    if not len(rows.complete):
        return rows, None
    if past and len(past.y) and not np.isin(past.codes[-1], samples[0].codes[-1]).any():
        name = design.random[-1].grouping.name
        warn(
            f"No {name} of `history` occurs in `newdata`. Check that their labels agree.",
            DataWarning,
        )
    return rows, law_of_rows(fit, samples[0], past, response)


def forecast(
    fits: Sequence[Fit],
    newdata: Any,
    history: Any,
    back_transform: bool,
    taus: Sequence[float] = (),
) -> pd.DataFrame:
    require_joint(fits[0], "forecast")
    rows, law = _law(fits[0], newdata, history, False)
    taus, base = taus or [fit.tau for fit in fits], rows.offset + 0 * rows.X.sum(axis=0)
    columns = [rows.spread(base + (law.quantile(ndtri(tau)) if law else 0)) for tau in taus]
    values = way_back(fits[0].design.response, back_transform)(np.column_stack(columns))
    return pd.DataFrame(values, index=rows.index.copy(), columns=pd.Index(taus, name="tau"))


def forecast_rows(fit: Fit, rows: Rows, taus: Sequence[float]) -> Array:
    """Return forecasts (taus, rows) of rows that are encoded already."""
    law = law_of_rows(fit, _sample(rows, rows.codes))
    return np.array([law.quantile(ndtri(tau)) for tau in taus]) + rows.offset


def _centile_table(rows: Rows, z: Array) -> pd.DataFrame:
    z = rows.spread(z + 0 * rows.X.sum(axis=0))
    return pd.DataFrame({"centile": 100 * ndtr(z), "z": z}, index=rows.index.copy())


def _chart_centiles(fits: Sequence[Fit], newdata: Any) -> pd.DataFrame:
    """Interpolate normal scores between a chart's curves, and continue beyond the outer two."""
    rows = fits[0].design.rows(newdata, response=True)
    assert rows.y is not None
    curves = np.sort([fit.point.beta @ rows.X + rows.offset for fit in fits], axis=0)
    scores, columns = np.sort(ndtri([fit.tau for fit in fits])), np.arange(len(rows.y))
    piece = np.clip(np.sum(curves <= rows.y, axis=0), 1, len(fits) - 1) - 1
    slope = np.diff(curves, axis=0)[piece, columns] / np.diff(scores)[piece]
    # Outer curves can nearly touch by chance, so beyond them the slope is that of their whole half.
    half = np.where(rows.y < curves[0], 0, -1)
    outside, mid = (rows.y < curves[0]) | (rows.y > curves[-1]), len(fits) // 2
    if len(fits) > 2:
        slope = np.where(
            outside, (curves[half, columns] - curves[mid]) / (scores[half] - scores[mid]), slope
        )
    start = np.where(outside, half, piece)
    z = scores[start] + (rows.y - curves[start, columns]) / np.maximum(slope, 1e-300)
    return _centile_table(rows, z.clip(-38, 38))


def centile(fits: Sequence[Fit], newdata: Any, history: Any) -> pd.DataFrame:
    fit = fits[0]
    if len(fits) > 1 and fit.estimator.front_end == "lqm" and history is None:
        return _chart_centiles(fits, newdata)
    require_joint(fit, "centile")
    rows, law = _law(fit, newdata, history, True)
    assert rows.y is not None
    return _centile_table(rows, law.score(rows.y - rows.offset) if law else rows.y)
