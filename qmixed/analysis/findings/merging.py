"""Say a finding once, though its figures differ between quantiles or imputations.

Wordings that agree but for their names and numbers are one note. It has all the names, and the
range of each number. A remark in brackets stays only if they all have the same one.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

MEAN_QUANTILE = "the mean fitted quantile"
MOST_NAMES = 4

_NAME = rf"(?<![\w(])'[^']+'|{MEAN_QUANTILE}"
_NAMES = rf"(?:{_NAME})(?:, (?:{_NAME}))*(?: and \d+ more)?"
# A number after an equals sign is part of a call, which a range would spoil.
_NUMBER = r"(?<![\w=.-])-?\d+(?:\.\d+)?(?:e[-+]\d+)?"
_REMARK = r" \(about [^()]*\)"
_SLOT = re.compile(f"({_NAMES}|{_REMARK}|{_NUMBER})")


def _all_names(lists: Sequence[str]) -> str:
    names = list(dict.fromkeys(name for text in lists for name in re.findall(_NAME, text)))
    has_more = len(names) > MOST_NAMES or any(text.endswith(" more") for text in lists)
    shown = ", ".join(names[:MOST_NAMES])
    return f"{shown} and others" if has_more else shown


def _filled(variants: Sequence[str]) -> str:
    """Return what stands in one place of a merged note."""
    if len(set(variants)) == 1:
        return variants[0]
    if all(re.fullmatch(_NUMBER, text) for text in variants):
        return f"{min(variants, key=float)} to {max(variants, key=float)}"
    return "" if re.fullmatch(_REMARK, variants[0]) else _all_names(variants)


def merged(wordings: Iterable[str]) -> dict[str, list[str]]:
    """Return each merged note, with the wordings that it stands for."""
    by_pattern: dict[tuple[str, ...], list[str]] = {}
    for words in dict.fromkeys(wordings):
        by_pattern.setdefault(tuple(_SLOT.split(words)[::2]), []).append(words)
    return {
        "".join(map(_filled, zip(*map(_SLOT.split, alike), strict=True))): alike
        for alike in by_pattern.values()
    }
