"""Frames and dicts that print as one whole table, in a terminal and in a notebook."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Hashable
from typing import Any, TypeVar

import pandas as pd

from qmixed.reports.document import HTML_OPENING, WIDTH

T = TypeVar("T")
MOST_ROWS = 60


class NotedFrame(pd.DataFrame):
    """A DataFrame that shows all its columns, and ``attrs["note"]`` below them.

    Rounding keeps that. Other frames made from it are plain.
    """

    def round(self, *args: Any, **kwargs: Any) -> NotedFrame:
        return shown(super().round(*args, **kwargs))

    def _printed(self) -> tuple[pd.DataFrame, str]:
        """Return what is shown. Each quantile's columns go below the last one's."""
        note = self.attrs.get("note", "")
        if self.columns.nlevels == 1 or self.columns.names[0] != "tau":
            return self, note
        taus = self.columns.unique("tau")
        long = pd.concat({tau: self[tau] for tau in taus}, names=["tau"])
        return long, f"{note} Take one quantile with [{taus[0]:g}].".strip()

    def __repr__(self) -> str:
        table, note = self._printed()
        return f"{table.to_string(max_rows=MOST_ROWS)}\n\n{textwrap.fill(note, WIDTH)}".rstrip()

    def _repr_html_(self) -> str:
        return self.as_html()

    def as_html(self) -> str:
        table, note = self._printed()
        return f"{HTML_OPENING}{table.to_html(max_rows=MOST_ROWS)}<p>{html.escape(note)}</p></div>"


def shown(table: pd.DataFrame) -> NotedFrame:
    """Return a table that prints whole, with its note."""
    frame = NotedFrame(table)
    frame.attrs = dict(table.attrs)
    return frame


def _as_one_frame(parts: dict[Hashable, Any]) -> pd.DataFrame:
    if all(isinstance(part, pd.Series) for part in parts.values()):
        return pd.DataFrame(parts).T
    frames = {
        key: _as_one_frame(part) if isinstance(part, dict) else part.rename_axis(None)
        for key, part in parts.items()
    }
    return pd.concat(frames, sort=False)


class TabledDict(dict[Any, Any]):
    """A dict of frames, of Series or of more such dicts, which prints as one table."""

    def _shown(self) -> NotedFrame:
        table = shown(_as_one_frame(self))
        table.attrs["note"] = f"This is a dict. Take one part with [{next(iter(self))!r}]."
        return table

    def __repr__(self) -> str:
        return repr(self._shown()) if self else "{}"

    def _repr_html_(self) -> str:
        return self._shown().as_html() if self else "{}"


def tabled(value: T) -> T | TabledDict:
    """Return a result that may be a dict by factor, so that it prints as a table."""
    return TabledDict(value) if isinstance(value, dict) else value
