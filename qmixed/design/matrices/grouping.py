"""Grouping factors: which level each row belongs to."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from qmixed.arrays import Array
from qmixed.design.data.columns import Column, Labels, as_labels, as_text
from qmixed.design.data.text_checks import warn_of_twins
from qmixed.design.expressions.expression import Expression

_WHOLE_NUMBER = re.compile(r"0*(\d+?)(\.0*)?")


@dataclass(frozen=True, eq=False)
class Grouping:
    """One variable, or the combinations of several that occur, as in ``school:pupil``."""

    parts: list[Expression]
    levels: list[list[Hashable]]  # of each part
    combinations: Array  # (parts, levels of the factor)
    codes: Array  # (n,) of the fitted rows

    @property
    def name(self) -> str:
        return ":".join(part.label for part in self.parts)

    @property
    def n_levels(self) -> int:
        return self.combinations.shape[1]

    @property
    def columns(self) -> list[str]:
        return [name for part in self.parts for name in part.columns.values()]

    def labels(self) -> pd.Index:
        if len(self.parts) == 1:
            return pd.Index(self.levels[0], name=self.name, tupleize_cols=False)
        texts = [
            np.array([str(level) for level in levels], dtype=object)[codes]
            for levels, codes in zip(self.levels, self.combinations, strict=True)
        ]
        return pd.Index([":".join(parts) for parts in zip(*texts, strict=True)], name=self.name)

    def in_use(self) -> Grouping:
        """Drop the levels that no row has."""
        present, codes = np.unique(self.codes, return_inverse=True)
        return replace(self, combinations=self.combinations[:, present], codes=codes)

    def locate(self, data: Mapping[str, Column]) -> tuple[Array, list[Hashable]]:
        """Return the level of each new row, numbering unseen ones after the fitted, and those."""
        values = [as_labels(part.evaluate(data)).in_use() for part in self.parts]
        positions = [
            np.r_[matching(labels.levels, levels), -1][labels.codes]
            for labels, levels in zip(values, self.levels, strict=True)
        ]
        known = pd.MultiIndex.from_arrays(list(self.combinations))
        codes = known.get_indexer(pd.MultiIndex.from_arrays(positions))
        if (codes >= 0).all():
            return codes, []
        unseen = combine(self.parts, [labels[codes < 0] for labels in values])
        codes[codes < 0] = self.n_levels + unseen.codes
        return codes, list(unseen.labels())


def _without_padding(text: str) -> str:
    whole = _WHOLE_NUMBER.fullmatch(text)
    return whole[1] if whole else text


def _plain_form(label: Hashable) -> str:
    """Spell a label without what a change of file format can change: 308, "308" and "308.0"."""
    if type(label) is int:  # The usual label, and thousands of new people may come at once.
        return str(label)
    parts = [part.strip().casefold() for part in as_text(label).split(":")]
    return ":".join(map(_without_padding, parts))


def matching(labels: Sequence[Hashable], known: Sequence[Hashable]) -> Array:
    """Return each label's place among the known ones, or −1.

    A label that is spelt otherwise matches too, if no other label on either side has its form.
    """
    exact = {label: k for k, label in enumerate(known)}
    places = np.array([exact.get(label, -1) for label in labels], dtype=int)
    if (places >= 0).all():
        return places
    forms = pd.Index([_plain_form(label) for label in labels])
    known_forms = pd.Index([_plain_form(label) for label in known])
    distinct = np.flatnonzero(~known_forms.duplicated(keep=False))
    alike = np.r_[distinct, -1][known_forms[distinct].get_indexer(forms)]
    return np.where((places >= 0) | forms.duplicated(keep=False), places, alike)


def combine(parts: list[Expression], values: list[Labels]) -> Grouping:
    values = [value.in_use() for value in values]
    codes = values[0].codes
    combinations = np.arange(len(values[0].levels))[None]
    for value in values[1:]:
        width = len(value.levels)
        codes, keys = pd.factorize(codes * width + value.codes, sort=True)
        combinations = np.vstack([combinations[:, keys // width], keys % width])
    return Grouping(parts, [value.levels for value in values], combinations, codes)


def learn_grouping(parts: list[Expression], values: list[Column]) -> Grouping:
    grouping = combine(parts, [as_labels(value) for value in values])
    warn_of_twins(parts[-1].label, grouping.levels[-1])
    return grouping
