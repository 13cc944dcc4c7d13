"""Findings about effects on a population's quantiles: how firmly the data hold them."""

from __future__ import annotations

import numpy as np

from qmixed.arrays import Array
from qmixed.exceptions import listed
from qmixed.fitted.effects import EffectsRecord
from qmixed.fitted.notes import Note, measured, note

MOST_UNMATCHED = 0.05
# Rows that are worth under this share of their number have most of their weight on a few.
LEAST_WORTH = 0.25
FEWEST_BEYOND = 4
FEWEST_CLUSTERS = 10


def _where(record: EffectsRecord, values: Array) -> str:
    """Name the arm and the visit of the least of some values (visits, arms)."""
    question = record.question
    visit, arm = np.unravel_index(np.argmin(values), values.shape)
    words = [f" with {question.variable} = {question.levels[arm]}"] if question.levels else []
    return "".join(
        [*words, f" at {question.time} {question.visits[visit]}" if question.time else ""]
    )


def unknown_quantiles(record: EffectsRecord) -> Note | None:
    is_unknown = np.isnan(record.estimate.values)
    if not is_unknown.any():
        return None
    return note(
        "At tau = {taus}, {count} quantile(s) lie at the detection limit or have no varying rows, "
        "so they and their effects are NaN. Use a tau further from the limit, or lqmm(), whose "
        "error law reaches beyond it.",
        taus=listed(np.compress(is_unknown.any(axis=(1, 2)), record.question.taus)),
        count=int(is_unknown.sum()),
    )


def no_overlap(record: EffectsRecord) -> Note | None:
    if record.estimate.unmatched <= MOST_UNMATCHED:
        return None
    return note(
        "The levels of {variable!r} do not overlap in their covariates: {share:.0%} of the people "
        "have hardly any likes at some level, so the effects rest on extrapolation. Use `subset` "
        "to keep the range of covariates in which every level occurs.",
        variable=record.question.variable,
        share=measured(record.estimate.unmatched),
    )


def heavy_weights(record: EffectsRecord) -> Note | None:
    estimate = record.estimate
    worth = np.where(estimate.rows > 0, estimate.effective_rows / np.maximum(estimate.rows, 1), 1)
    if worth.min() >= LEAST_WORTH:
        return None
    return note(
        "A few rows carry most of the weight: the {rows:.0f} rows{where} are worth about "
        "{worth:.0f}, so the estimates and their errors are rough. Use fewer covariates or milder "
        "weights, or leave out the visits that few people reached.",
        rows=estimate.rows.flat[worth.argmin()],
        where=_where(record, worth),
        worth=measured(estimate.effective_rows.flat[worth.argmin()]),
    )


def few_rows_beyond(record: EffectsRecord) -> Note | None:
    rows = record.estimate.effective_rows
    if record.question.is_linear:
        rows = rows.sum(axis=1, keepdims=True)
    thin = [tau for tau in record.question.taus if rows.min() * min(tau, 1 - tau) < FEWEST_BEYOND]
    if not thin:
        return None
    return note(
        "At tau = {taus}, too few rows lie beyond the quantile (in effect under {least}{where}), "
        "so its interval may be too short. Use a tau nearer 0.5.",
        taus=listed(thin),
        least=FEWEST_BEYOND,
        where="" if record.question.is_linear else _where(record, rows),
    )


def few_degrees(record: EffectsRecord) -> Note | None:
    clusters = record.rows().clusters
    if clusters is None or clusters.max() + 1 >= FEWEST_CLUSTERS:
        return None
    return note(
        "There are only {count} clusters, so the errors are rough.", count=int(clusters.max()) + 1
    )
