"""Visits on a schedule: one design of the rows that were seen, and one of the people who began."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from qmixed.arrays import Array
from qmixed.design.building.build import build_design
from qmixed.design.building.request import Request
from qmixed.design.building.selection import subset_mask
from qmixed.design.building.workspace import Workspace
from qmixed.design.data.columns import Labels, as_labels, as_series, is_missing, without_blanks
from qmixed.design.data.frames import normal_form
from qmixed.design.expressions.dates import as_times
from qmixed.design.matrices.design import Design
from qmixed.design.syntax.formula import expand_terms, split_formula
from qmixed.exceptions import ArgumentError, DataError, DataWarning, listed, warn

# A time is a scheduled visit if this share of the people, and this many, have a row at it.
LEAST_SHARE = 0.05
FEWEST_PEOPLE = 5
PLACEHOLDER = "(person)"  # the people's design needs a response, and has none
WEIGHT = "(weight)"


class Schedule(NamedTuple):
    seen: Design  # of the response alone
    people: Design  # of the terms, with a row for each person; its clusters are any outer ones
    visits: list[Hashable]
    person: Array  # of each row that was seen: its place among the people, or −1
    visit: Array


def _names(workspace: Workspace, time: object) -> tuple[list[str], str]:
    """Return the columns of any outer cluster and of the person, and that of the time."""
    group = workspace.request.group
    if not isinstance(group, str) or not isinstance(time, str):
        raise ArgumentError(
            "With `time`, name the columns of the person and of the visit, as in group='id', "
            "time='visit'. For people within randomised clusters write group='clinic/id'."
        )
    is_column = normal_form(group) in workspace.table
    names = [normal_form(name).strip(" `") for name in ([group] if is_column else group.split("/"))]
    return names, normal_form(time)


def _visits(workspace: Workspace, time: str, rows: Array, person: Array) -> Labels:
    column = without_blanks(workspace.table[time])[rows]
    if not (isinstance(column, Labels) and column.declared):
        as_times(time, column)  # It refuses text, whose order is unknown.
    visits = as_labels(column if isinstance(column, Labels) else np.asarray(column)).in_use()
    counts = np.bincount(visits.codes)
    is_rare = counts < max(LEAST_SHARE * (person.max() + 1), FEWEST_PEOPLE)
    remedy = (
        "Make a column of the scheduled visit that each row belongs to, as pandas.cut does, and "
        "keep one row a visit. For times of people's own use lqmm(..., time=...)."
    )
    if is_rare.any():
        raise DataError(
            f"{time!r} is not a schedule: {is_rare.sum()} of its {len(counts)} values, such as "
            f"{listed(np.array(visits.levels, object)[is_rare], 3)}, are shared by very few "
            f"people. {remedy}"
        )
    if repeats := int(pd.Index(person * len(counts) + visits.codes).duplicated().sum()):
        raise DataError(f"{repeats} row(s) repeat a person's {time!r}. {remedy}")
    return visits


def _one_value(name: str, values: pd.Series, person: Array) -> pd.Series:
    """Return each person's value of a column, which may be filled in on only some of their rows."""
    by_person = values.groupby(person)
    if count := int((by_person.nunique() > 1).sum()):
        raise DataError(
            f"{name!r} changes within {count} people. What happens after the first visit may be an "
            "effect of the treatment, so it cannot adjust it. Use its first value, as in "
            f"df.groupby('id')[{name!r}].transform('first'), or leave it out."
        )
    return by_person.first()


def read_schedule(request: Request, time: object) -> Schedule:
    workspace = Workspace(request)
    table = workspace.table
    names, time = _names(workspace, time)
    parts = split_formula(request.argument, workspace.text(request.argument, request.fixed))
    of_response = workspace.need(parts.response)
    others = [name for name in table.names if name not in (*names, time, *of_response)]
    terms = expand_terms(parts.fixed, others)
    covariates = [name for term in terms for text in term for name in workspace.need(text)]
    subset = request.subset(request.data) if callable(request.subset) else request.subset
    chosen = subset_mask(subset, table, workspace.scope)
    is_placed = ~np.any(
        [is_missing(without_blanks(table[name])) for name in (*names, time)], axis=0
    )
    if lost := int(np.sum(chosen & ~is_placed)):
        if request.missing == "raise":
            raise DataError(
                f"{lost} rows lack {listed([*names, time])}. Fill them in, or use missing='drop'."
            )
        warn(f"Dropped {lost} rows that lack one of {listed([*names, time])}.", DataWarning)
    rows = np.flatnonzero(chosen & is_placed)
    is_blank = np.any([is_missing(workspace.columns[name]) for name in of_response], axis=0)
    is_seen = np.isin(np.arange(len(table)), rows) & ~is_blank
    alone = f"{parts.response} ~ 1"
    seen = build_design(replace(request, fixed=alone, group=None, weights=None, subset=is_seen))

    def column(name: str) -> pd.Series:
        return as_series(without_blanks(table[name])[rows])

    person = (
        pd.concat(map(column, names), axis=1, keys=names)
        .groupby(names, observed=True)
        .ngroup()
        .to_numpy()
    )
    visits = _visits(workspace, time, rows, person)
    kept = dict.fromkeys([*names, *covariates])
    people = pd.DataFrame(
        {name: _one_value(name, column(name), person) for name in kept if name != time}
    )
    people[PLACEHOLDER] = np.arange(len(people))
    if request.weights is not None:
        weights = as_series(table.vector("weights", request.weights)[rows])
        people[WEIGHT] = _one_value("weights", weights, person)
    # Each visit is fitted apart, so a term in time says nothing more.
    timeless = [[text for text in term if time not in workspace.need(text)] for term in terms]
    right = " + ".join(dict.fromkeys(":".join(term) or "1" for term in timeless))
    of_people = replace(
        request,
        fixed=f"`{PLACEHOLDER}` ~ {right}",
        data=people,
        group=names[0] if len(names) > 1 else None,
        weights=None if request.weights is None else WEIGHT,
        subset=None,
        limits={},
    )
    design = build_design(of_people)
    was_seen = ~is_blank[rows]
    place = design.index.get_indexer(person[was_seen])
    return Schedule(seen, design, visits.levels, place, visits.codes[was_seen])
