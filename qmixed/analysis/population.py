"""Questions about effects on a population's quantiles. Several records are imputations to pool."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import fields

import numpy as np
import pandas as pd

from qmixed.analysis.estimate_tables import beside, describe_df, of_effects, position_of_tau
from qmixed.analysis.hypothesis_tests import joint_label
from qmixed.analysis.questions import Answer, all_zero, combined
from qmixed.analysis.scales import ratios_if
from qmixed.arrays import Array
from qmixed.exceptions import ArgumentError, listed
from qmixed.fitted.effects import EffectsRecord, Question
from qmixed.inference.core.wald import hotelling

Records = Sequence[EffectsRecord]


def _answer(record: EffectsRecord, matrix: Array) -> Answer:
    """Answer for combinations of the estimates. One that needs an unknown quantile is NaN."""
    values = record.estimate.values.ravel()
    blank = np.where(np.abs(matrix) @ np.isnan(values) > 0, np.nan, 0)
    cov = matrix @ np.nan_to_num(record.estimate.cov) @ matrix.T + blank + blank[:, None]
    return Answer(
        matrix @ np.nan_to_num(values) + blank, cov.diagonal(), np.full(len(matrix), record.df), cov
    )


def _effect_rows(question: Question) -> tuple[Array, list[dict[str, Hashable]]]:
    """Return each effect as a combination of one visit's estimates, and its labels."""
    if not question.levels:
        return np.array([[0.0, 1.0]]), [{}]
    count, control = len(question.levels), question.control
    sign = "/" if question.is_ratio else "-"
    others = [k for k in range(count) if k != control]
    labels: list[dict[str, Hashable]] = [
        {"contrast": f"{question.levels[k]} {sign} {question.levels[control]}"} for k in others
    ]
    return np.eye(count)[others] - np.eye(count)[control], labels


def _table(
    records: Records,
    by_tau: Array,
    rows: Array,
    labels: Sequence[dict[str, Hashable]],
    alpha: float,
) -> pd.DataFrame:
    """Tabulate some combinations over τ, at every visit, of some combinations of the arms."""
    question = records[0].question
    matrix = np.kron(np.kron(by_tau, np.eye(len(question.visits))), rows)
    answer = combined([_answer(record, matrix) for record in records])
    numbers = ratios_if(question.is_ratio, answer.table(alpha), (1.0, ""))
    if answer.fmi is not None:
        numbers = numbers.assign(df=answer.df, fmi=answer.fmi)
    visits = [{question.time: visit} if question.time else {} for visit in question.visits]
    cells = [{"term": question.variable, **label, **visit} for visit in visits for label in labels]
    table = beside(pd.DataFrame(cells * len(by_tau)), numbers)
    note = f"Tests and intervals use t with {describe_df(answer.df[np.isfinite(answer.df)])} df."
    return of_effects(table, note, alpha, question.logarithm)


def _at_each_tau(
    records: Records, rows: Array, labels: Sequence[dict[str, Hashable]], alpha: float
) -> pd.DataFrame:
    taus = records[0].question.taus
    table = _table(records, np.eye(len(taus)), rows, labels, alpha)
    table.insert(0, "tau", np.repeat(taus, len(table) // len(taus)), allow_duplicates=True)
    return table


def effects(records: Records, alpha: float) -> pd.DataFrame:
    return _at_each_tau(records, *_effect_rows(records[0].question), alpha)


def quantiles(records: Records, alpha: float) -> pd.DataFrame:
    question = records[0].question
    if not question.levels:
        return _at_each_tau(records, np.array([[1.0, 0.0]]), [{"term": question.response}], alpha)
    labels = [{question.variable: level} for level in question.levels]
    return _at_each_tau(records, np.eye(len(labels)), labels, alpha)


def difference(records: Records, tau_a: float, tau_b: float, alpha: float) -> pd.DataFrame:
    question = records[0].question
    first, second = (position_of_tau(question.taus, tau) for tau in (tau_a, tau_b))
    if first == second:
        raise ArgumentError("`tau_a` and `tau_b` must be different quantiles.")
    by_tau = np.eye(len(question.taus))[[second]] - np.eye(len(question.taus))[first]
    table = _table(records, by_tau, *_effect_rows(question), alpha)
    relation = "over" if question.is_ratio else "minus"
    table.attrs["note"] = (
        f"Effects at tau = {tau_b:g} {relation} those at tau = {tau_a:g}. {table.attrs['note']}"
    )
    return table


def test_equal(records: Records, at: Hashable | None) -> tuple[str, float, int, float, float]:
    question = records[0].question
    if len(question.taus) < 2:
        raise ArgumentError("test_equal() needs at least two quantiles.")
    visits = np.eye(len(question.visits))
    label = f"equal effects of {question.variable} at tau = {listed(question.taus, 9)}"
    if at is not None:
        if not question.time or at not in question.visits:
            raise ArgumentError(
                f"`at` must be one of the visits of `time` ({listed(question.visits)})."
            )
        visits = visits[[question.visits.index(at)]]
        label += f", at {question.time} {at}"
    by_tau = np.diff(np.eye(len(question.taus)), axis=0)
    matrix = np.kron(np.kron(by_tau, visits), _effect_rows(question)[0])
    test = all_zero([_answer(record, matrix) for record in records], hotelling)
    return (joint_label(label, test, len(matrix)), *test)


def check_poolable(records: Records) -> None:
    for number, record in enumerate(records[1:], 2):
        pairs = [
            (f.name, getattr(records[0].question, f.name), getattr(record.question, f.name))
            for f in fields(Question)
        ]
        for name, first, other in [
            *pairs,
            ("kind of standard error", records[0].se_kind, record.se_kind),
        ]:
            if first != other:
                raise ArgumentError(
                    "pool() needs the same call on each imputed data set, but effects 1 and "
                    f"{number} differ in their {name}: {first} and {other}."
                )
