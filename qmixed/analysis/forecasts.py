"""Forecasts of new responses, and the centiles of observed ones."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from qmixed.arrays import Array
from qmixed.design.data.frames import Table
from qmixed.design.data.kinds import Frame
from qmixed.design.matrices.design import Design
from qmixed.design.matrices.new_data import Encoded, encode
from qmixed.design.queries.back_transform import way_back
from qmixed.exceptions import ArgumentError, DataError, DataWarning, warn
from qmixed.fitted.fit import Fit, Kept
from qmixed.inference.prediction.forecaster import Forecast, Scale, learn_scales
from qmixed.parallel import serial_blas
from qmixed.rows import Rows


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
    return fit.remember(
        Kept.FORECAST_SCALES, lambda: learn_scales(fit.problem, fit.settings, fit.point), True
    )


class _Given(NamedTuple):
    """A table that the user gave."""

    encoded: Encoded
    named: list[int]  # the factors whose levels it names


def _sample(rows: Rows) -> Rows:
    """Return rows as a forecast takes them; one in an empty cell is marked NaN again later."""
    return replace(rows.less_offset(), X=np.nan_to_num(rows.X))


def _read(design: Design, data: Frame, argument: str, response: bool) -> _Given:
    table = Table(data, argument, design.data)
    named = [
        k for k, part in enumerate(design.random) if all(c in table for c in part.grouping.columns)
    ]
    return _Given(encode(design, data, named, True, response, argument), named)


def _shared_codes(design: Design, k: int, tables: list[_Given]) -> list[Array]:
    """Number one factor's levels alike in the new rows and their history.

    Rows that do not name the factor are one person's: the one that the other table names, if any.
    """
    grouping = design.random[k].grouping
    numbers: dict[Hashable, int] = {}
    codes: dict[int, Array] = {}
    for place, (encoded, named) in enumerate(tables):
        if k in named:
            new = [
                numbers.setdefault(label, grouping.n_levels + len(numbers))
                for label in encoded.unseen[k]
            ]
            codes[place] = np.r_[np.arange(grouping.n_levels), new].astype(int)[
                encoded.rows.codes[k]
            ]
    given = np.unique(np.concatenate([np.zeros(0, int), *codes.values()]))
    if len(given) > 1 and len(codes) < len(tables):
        raise DataError(
            f"Only one of `newdata` and `history` has the column {grouping.name!r}, and it names "
            "several clusters. Give the column in both."
        )
    only = given[0] if len(given) else grouping.n_levels
    return [
        codes.get(place, np.full(len(table.encoded.rows), only))
        for place, table in enumerate(tables)
    ]


def _twins(rows: Rows, among: Rows) -> Array:
    """Return for each row the place of one in ``among`` with the same values, or −1."""
    both = among.concat(rows)
    # Single precision passes over the rounding of a basis evaluated twice.
    values = np.vstack([both.y, both.X, *both.Z]).astype(np.float32) + 0.0
    levels = {f"level {k}": codes for k, codes in enumerate(both.codes)}
    keys = pd.DataFrame(values.T).assign(**levels)
    groups = keys.groupby(list(keys.columns), sort=False).ngroup().to_numpy()
    n = len(among)
    place = np.full(len(groups), -1)
    place[groups[:n]] = np.arange(n)
    return place[groups[n:]]


def law_of_rows(
    fit: Fit, new: Rows, history: Rows | None = None, leave_out: bool = False
) -> Forecast:
    design = fit.design
    known = _sample(design.rows)
    if len(design.random) == 1:
        known = known.take(np.isin(known.codes[0], new.codes[0]))
    if history is not None:
        known = known.concat(history.take(_twins(history, known) < 0))
    wanted = len(known) + np.arange(len(new))
    if leave_out:
        twins = _twins(new, known)
        wanted = np.where(twins < 0, wanted, twins)
    with serial_blas:
        return Forecast(scales_of(fit), known.concat(new), len(known), wanted)


def _law(
    fit: Fit, newdata: Frame | None, history: Frame | None, response: bool
) -> tuple[Encoded, Forecast | None]:
    design = fit.design
    factors = list(range(len(design.random)))
    if newdata is None and history is not None:
        raise ArgumentError("`history` informs the rows of `newdata`, so give those too.")
    if newdata is None:
        tables = [_Given(encode(design), factors)]
    else:
        tables = [_read(design, newdata, "newdata", response)]
    if history is not None:
        tables.append(_read(design, history, "history", True))
        if lost := len(tables[1].encoded.index) - len(tables[1].encoded.rows):
            warn(f"Left out {lost} row(s) of `history` with missing values.", DataWarning)
    by_table = zip(*(_shared_codes(design, k, tables) for k in factors), strict=True)
    new, *others = (
        replace(_sample(table.encoded.rows), codes=codes)
        for table, codes in zip(tables, by_table, strict=True)
    )
    past = others[0] if others else None
    if not len(new):
        return tables[0].encoded, None
    if past and not np.isin(past.codes[-1], new.codes[-1]).any():
        name = design.random[-1].grouping.name
        warn(
            f"No {name} of `history` occurs in `newdata`. Check that their labels agree.",
            DataWarning,
        )
    return tables[0].encoded, law_of_rows(fit, new, past, response)


def _unless_empty_cell(rows: Rows, values: Array) -> Array:
    return np.where(np.isnan(rows.X).any(axis=0), np.nan, values)


def forecast(
    fits: Sequence[Fit],
    newdata: Frame | None,
    history: Frame | None,
    back_transform: bool,
    taus: Sequence[float] = (),
) -> pd.DataFrame:
    require_joint(fits[0], "forecast")
    encoded, law = _law(fits[0], newdata, history, False)
    taus = taus or [fit.tau for fit in fits]
    base = _unless_empty_cell(encoded.rows, encoded.rows.offset)
    columns = [encoded.spread(base + (law.quantile(ndtri(tau)) if law else 0)) for tau in taus]
    values = way_back(fits[0].design, back_transform)(np.column_stack(columns))
    return pd.DataFrame(values, index=encoded.index.copy(), columns=pd.Index(taus, name="tau"))


def forecast_rows(fit: Fit, rows: Rows, taus: Sequence[float]) -> Array:
    """Return forecasts (taus, rows) of rows that are encoded already."""
    law = law_of_rows(fit, _sample(rows))
    return np.array([law.quantile(ndtri(tau)) for tau in taus]) + rows.offset


def _centile_table(encoded: Encoded, z: Array) -> pd.DataFrame:
    z = _unless_empty_cell(encoded.rows, z)
    return encoded.frame({"centile": 100 * ndtr(z), "z": z})


def _chart_centiles(fits: Sequence[Fit], newdata: Frame | None) -> pd.DataFrame:
    """Interpolate normal scores between a chart's curves, and continue beyond the outer two."""
    encoded = encode(fits[0].design, newdata, response=True)
    rows = encoded.rows
    curves = np.sort([fit.point.beta @ rows.X + rows.offset for fit in fits], axis=0)
    scores = np.sort(ndtri([fit.tau for fit in fits]))
    columns = np.arange(len(rows))
    piece = np.clip(np.sum(curves <= rows.y, axis=0), 1, len(fits) - 1) - 1
    slope = np.diff(curves, axis=0)[piece, columns] / np.diff(scores)[piece]
    # Outer curves can nearly touch by chance, so beyond them the slope is that of their whole half.
    half = np.where(rows.y < curves[0], 0, -1)
    outside = (rows.y < curves[0]) | (rows.y > curves[-1])
    if len(fits) > 2:
        mid = len(fits) // 2
        of_half = (curves[half, columns] - curves[mid]) / (scores[half] - scores[mid])
        slope = np.where(outside, of_half, slope)
    start = np.where(outside, half, piece)
    z = scores[start] + (rows.y - curves[start, columns]) / np.maximum(slope, 1e-300)
    return _centile_table(encoded, z.clip(-38, 38))


def centile(fits: Sequence[Fit], newdata: Frame | None, history: Frame | None) -> pd.DataFrame:
    fit = fits[0]
    if len(fits) > 1 and fit.estimator.front_end == "lqm" and history is None:
        return _chart_centiles(fits, newdata)
    require_joint(fit, "centile")
    encoded, law = _law(fit, newdata, history, True)
    rows = encoded.rows
    return _centile_table(encoded, law.score(rows.y - rows.offset) if law else rows.y)
