"""Forecasts of rows that were seen, from the other rows of a short record with a fixed level.

As a rule a row is left out by taking its site back. Under a flat prior, a few other rows may then
leave almost nothing, and the result is wild. So each such row gets a record of its own.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qmixed.inference.prediction.records import Evidence

SHORT = 6  # rows; the copies grow as its square


def with_own_records(given: Evidence) -> Evidence:
    rows, observed, wanted = given.rows, given.observed, given.wanted.copy()
    (codes,) = rows.codes
    sizes = np.bincount(codes[:observed], minlength=codes.max() + 1)
    is_moved = (wanted < observed) & (sizes[codes[wanted]] <= SHORT)
    moved = wanted[is_moved]
    if not len(moved):
        return given
    counts = sizes[codes[moved]]
    owner = np.repeat(np.arange(len(moved)), counts)
    place = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    by_record = np.argsort(codes[:observed], kind="stable")
    others = by_record[(np.cumsum(sizes) - sizes)[codes[moved]][owner] + place]
    is_other = others != moved[owner]
    owner, others = owner[is_other], others[is_other]
    taken = np.r_[:observed, others, observed : len(rows), moved]
    fresh = len(sizes) + np.arange(len(moved))
    new_codes = np.r_[codes[:observed], fresh[owner], codes[observed:], fresh]
    wanted[wanted >= observed] += len(others)
    wanted[is_moved] = len(taken) - len(moved) + np.arange(len(moved))
    return Evidence(replace(rows.take(taken), codes=(new_codes,)), observed + len(others), wanted)
