"""Whose rows a forecast is about, and which earlier rows it may go by."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from difflib import get_close_matches
from itertools import compress

import numpy as np
import pandas as pd

from qmixed.arrays import Array
from qmixed.design.data.frames import Table
from qmixed.design.data.kinds import Frame
from qmixed.design.matrices.design import Design
from qmixed.design.matrices.grouping import Grouping, matching
from qmixed.design.matrices.new_data import Encoded, encode
from qmixed.exceptions import ArgumentError, DataError, DataWarning, listed, warn
from qmixed.fitted.fit import Fit, Kept
from qmixed.inference.prediction.records import Evidence
from qmixed.inference.prediction.scales import Scale, learn_scales, visits_differ
from qmixed.rows import Rows


@dataclass(frozen=True, eq=False)
class Given:
    """A table that the user gave."""

    encoded: Encoded
    named: list[int]  # the factors whose levels it names

    @property
    def labels(self) -> pd.Index:
        """The index of its complete rows."""
        return self.encoded.index[self.encoded.complete]


def forecast_scales(fit: Fit) -> list[Scale]:
    return fit.remember(
        Kept.FORECAST_SCALES, lambda: learn_scales(fit.problem, fit.settings, fit.point), True
    )


def as_evidence(fit: Fit, rows: Rows) -> Rows:
    """Return rows as a forecast takes them; one in an empty cell is marked NaN again later."""
    time = rows.time / fit.layout[1] if fit.error_model.in_time and rows.time is not None else None
    censored = rows.censored
    if censored is None and fit.design.rows.censored is not None:
        censored = np.zeros(len(rows))
    width = rows.width
    if width is None and fit.design.rows.width is not None:
        width = np.zeros(len(rows))
    X = np.nan_to_num(rows.X)
    return replace(rows.less_offset(), X=X, time=time, censored=censored, width=width)


def _named_factors(design: Design, table: Table) -> list[int]:
    spare = [name for name in table.names if name not in design.data]
    for name in dict.fromkeys(name for grouping in design.groupings for name in grouping.columns):
        table.accept_case_of(name)
        lowered = {other.casefold(): other for other in spare}
        near = get_close_matches(name.casefold(), lowered, 1, 0.7)
        near += [other for other in lowered if name.casefold() in re.split(r"[\W_]+", other)]
        if name not in table and near:
            warn(
                f"`{table.argument}` has a column {lowered[near[0]]!r} but none named {name!r}, so "
                f"its rows belong to no {name} of the fit. Rename it, or drop it if that is meant.",
                DataWarning,
            )
    return [
        k
        for k, grouping in enumerate(design.groupings)
        if all(c in table for c in grouping.columns)
    ]


def _read(fit: Fit, data: Frame, argument: str, response: bool, has_history: bool) -> Given:
    design = fit.design
    table = Table(data, argument, design.data)
    named = _named_factors(design, table)
    is_someone = has_history or len(design.random) - 1 in named
    needs_time = fit.error_model.in_time and is_someone
    if needs_time and "time" not in design.row_sources:
        raise ArgumentError(
            "Give the fit's `time` as a column's name, so that new rows can have it."
        )
    encoded = encode(design, table, named, True, response, time=needs_time)
    if fit.error_model.in_time and not is_someone:  # Without earlier rows the time does not matter.
        encoded = replace(encoded, rows=replace(encoded.rows, time=np.zeros(len(encoded.rows))))
    return Given(encoded, named)


def _shared_codes(grouping: Grouping, k: int, tables: list[Given]) -> list[Array]:
    """Number one factor's levels alike in the new rows and their history.

    Rows that do not name the factor are one person's: the one that the other table names, if any.
    """
    strangers: list[Hashable] = []
    codes: dict[int, Array] = {}
    for place, table in enumerate(tables):
        if k in table.named:
            unseen = table.encoded.unseen[k]
            numbers = matching(unseen, strangers)
            numbers = np.where(numbers < 0, len(strangers) + np.arange(len(unseen)), numbers)
            strangers += unseen
            every = np.r_[np.arange(grouping.n_levels), grouping.n_levels + numbers]
            codes[place] = every[table.encoded.rows.codes[k]]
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


def _warn_of_strangers(design: Design, table: Given, new: Rows, past: Rows | None) -> None:
    """Name the labels that neither the fit nor the history knows."""
    lowest = len(design.random) - 1
    if past is not None and len(past) and not np.isin(past.codes[-1], new.codes[-1]).any():
        name = design.groupings[-1].name
        unseen = table.encoded.unseen[-1]
        warn(
            f"No {name} of `history` occurs in `newdata`. Check that their labels agree."
            + (f" The fit has not seen {name} {listed(unseen)} either." if unseen else ""),
            DataWarning,
        )
        return
    for k in table.named:
        grouping = design.groupings[k]
        beyond_fitted = table.encoded.rows.codes[k] - grouping.n_levels
        is_stranger = beyond_fitted >= 0
        # A history stands in for a person's withheld rows, but not for all of a site's.
        if past is not None and (k == lowest or not design.rows_withheld):
            is_stranger &= ~np.isin(new.codes[k], past.codes[k])
        if not is_stranger.any():
            continue
        labels = listed([table.encoded.unseen[k][j] for j in np.unique(beyond_fitted[is_stranger])])
        reason = "Neither the fit nor `history` has"
        if design.rows_withheld:
            reason = "The fit was saved with data=False, which withholds what it knew of"
        warn(
            f"{reason} {grouping.name} {labels}, so those rows are taken as from a new "
            f"{grouping.name}. Give their earlier rows as `history`, or leave the column out if "
            "they are new.",
            DataWarning,
        )
        return


def _require_own_rows(design: Design, new: Rows, past: Rows | None, history_only: bool) -> None:
    known = [] if history_only else [design.rows.codes[0]]
    known += [] if past is None else [past.codes[0]]
    if lacking := int(np.sum(~np.isin(new.codes[0], np.concatenate([[], *known])))):
        name = design.groupings[0].name
        raise DataError(
            f"{lacking} row(s) of `newdata` belong to no {name} that has earlier rows, and "
            'type="fixed" assumes nothing of the level of a new one. Give its earlier rows as '
            '`history`, or forecast from a fit with type="normal".'
        )


def _value_groups(rows: Rows) -> Array:
    """Number the sets of rows that agree in every value."""
    # Single precision passes over the rounding of a basis evaluated twice.
    values = np.vstack([rows.y, rows.X, *rows.Z]).astype(np.float32) + 0.0
    exact = [*rows.codes, *([] if rows.time is None else [rows.time])]
    keys = pd.DataFrame(np.vstack([values, *exact]).T)
    return keys.groupby(list(keys.columns), sort=False, dropna=False).ngroup().to_numpy()


def _pairs(groups: Array, among: Array) -> Array:
    """Pair the first, second, … row of each group with its like in ``among``, or with −1."""

    def numbered(values: Array) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([values, pd.Series(values).groupby(values).cumcount()])

    return numbered(among).get_indexer(numbered(groups))


def _same_rows(
    rows: Rows, labels: pd.Index, among: Rows, known_as: list[Hashable], values_suffice: bool
) -> Array:
    """Return each row's place in ``among`` if it restates a row there, and otherwise −1.

    Equal values suffice where covariates or time tell visits apart. Otherwise a new reading may
    well equal an old one, so there must be more to go by: the row has the same index label, or
    the cluster's whole record is restated.
    """
    if not len(rows) or not len(among):
        return np.full(len(rows), -1)
    old, new = np.split(_value_groups(among.concat(rows)), [len(among)])
    twins = _pairs(new, old)
    if values_suffice:
        return twins
    labelled = set(zip(old.tolist(), known_as, strict=True))
    by_label = np.array([key in labelled for key in zip(new.tolist(), labels, strict=True)])
    if labels.equals(pd.RangeIndex(len(labels))):  # Every fresh table has these labels.
        by_label &= by_label.all() and len(rows) > 1
    codes = rows.codes[-1]
    sizes = np.bincount(among.codes[-1], minlength=codes.max() + 1)[codes]
    by_record = (np.bincount(codes, twins >= 0)[codes] == sizes) & (sizes > 1)
    is_same = by_label | by_record
    twins[is_same] = _pairs(new[is_same], old)
    return np.where(is_same, twins, -1)


class Known:
    """The rows that forecasts may go by: the fit's, and then those that a history adds."""

    def __init__(self, fit: Fit, new: Rows) -> None:
        design = fit.design
        differ = forecast_scales(fit)[0].visits_differ
        if differ is None:
            differ = bool(design.rows_withheld) or visits_differ(fit.problem)
        self.values_suffice = fit.error_model.in_time or differ
        self.in_time = fit.error_model.in_time
        concerned = np.arange(len(design.rows))
        if len(design.random) == 1:
            concerned = np.flatnonzero(np.isin(design.rows.codes[0], new.codes[0]))
        self.rows = as_evidence(fit, design.rows.take(concerned))
        self.labels = list(design.index[concerned])
        self.n_fitted = len(self.rows)

    def add(self, history: Rows, labels: pd.Index) -> None:
        """Add a history to the records. A row that it restates counts once."""
        twins = _same_rows(history, labels, self.rows, self.labels, self.values_suffice)
        kept = np.ones(len(self.rows), bool)
        kept[twins[twins >= 0]] = False  # They come back with the history's labels.
        lowest = history.codes[-1]
        only_restated = np.setdiff1d(lowest, lowest[twins < 0])
        self.seems_cut_short = bool(np.isin(self.rows.codes[-1][kept], only_restated).any())
        self.rows = self.rows.take(kept).concat(history)
        self.labels = [*compress(self.labels, kept), *labels]
        self.n_fitted = int(kept.sum())

    def forget(self, clusters: Array) -> None:
        kept = ~np.isin(self.rows.codes[-1], clusters)
        self.rows = self.rows.take(kept)
        self.labels = list(compress(self.labels, kept))
        self.n_fitted = len(self.rows)

    def evidence(self, new: Rows, twins: Array | None = None) -> Evidence:
        """``twins`` are the places of new rows that are known already, and must be left out."""
        observed = len(self.rows)
        rows = self.rows.concat(new)
        wanted = observed + np.arange(len(new))
        if not self.in_time:
            return Evidence(
                rows, observed, wanted if twins is None else np.where(twins < 0, wanted, twins)
            )
        assert rows.time is not None
        history = np.arange(self.n_fitted, observed)
        lowest = rows.codes[-1]
        first_wanted = np.full(lowest.max() + 1, np.inf)
        np.minimum.at(first_wanted, lowest[wanted], rows.time[wanted])
        # A history that ends where the forecasts begin is all past. One that overlaps them is a
        # back-test, in which no row may see itself.
        is_past = (rows.time[history] <= first_wanted[lowest[history]]).all()
        restated = twins is not None and (twins >= 0).any()
        private = np.zeros(len(rows), bool)
        private[history] = np.isfinite(first_wanted[lowest[history]])
        return Evidence(
            rows, observed, wanted, history if is_past and not restated else None, private
        )


def gather(
    fit: Fit, newdata: Frame | None, history: Frame | None, history_only: bool, response: bool
) -> tuple[Encoded, Evidence | None]:
    """Read what a call gave. With the ``response``, a row that is known is judged by the others."""
    design = fit.design
    if newdata is None and history is not None:
        raise ArgumentError("`history` informs the rows of `newdata`, so give those too.")
    if newdata is None:
        tables = [Given(encode(design), list(range(len(design.random))))]
    else:
        tables = [_read(fit, newdata, "newdata", response, history is not None)]
    if history is not None:
        tables.append(_read(fit, history, "history", True, True))
        if lost := len(tables[1].encoded.index) - len(tables[1].encoded.rows):
            warn(f"Left out {lost} row(s) of `history` with missing values.", DataWarning)
    by_factor = [_shared_codes(grouping, k, tables) for k, grouping in enumerate(design.groupings)]
    new, *past = (
        replace(as_evidence(fit, table.encoded.rows), codes=codes)
        for table, codes in zip(tables, zip(*by_factor, strict=True), strict=True)
    )
    if not len(new):
        return tables[0].encoded, None
    if fit.estimator.fixed_levels:
        _require_own_rows(design, new, past[0] if past else None, history_only)
    _warn_of_strangers(design, tables[0], new, past[0] if past else None)
    known = Known(fit, new)
    if history_only:
        known.forget(new.codes[-1])
    if past:
        known.add(past[0], tables[1].labels)
        if known.seems_cut_short:
            warn(
                "`history` restates a part of a fitted record, whose other rows count too. To go "
                "by `history` alone, as a back-test must, give history_only=True.",
                DataWarning,
            )
    twins = None
    if response:
        suffice = known.values_suffice or newdata is None or newdata is history
        twins = _same_rows(new, tables[0].labels, known.rows, known.labels, suffice)
    return tables[0].encoded, known.evidence(new, twins)
