"""A paper's table from the frames that ``slopes`` and ``contrasts`` give."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace

import pandas as pd

from qmixed.analysis.scales import ratios_if
from qmixed.design.data.kinds import Names
from qmixed.design.queries.grids import as_names
from qmixed.exceptions import ArgumentError, check_option, listed
from qmixed.reports.regression_table import Look, RegressionTable, assembled, headed, read_labels

NUMBERS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high", "df", "fmi"]
_NEEDED = {"se": ["std_error"], "ci": ["conf_low", "conf_high"], "p": ["p_value"], None: []}


def _row_name(labels: Mapping[Hashable, Hashable]) -> str:
    """Join the term and the contrast, and then the values of any other variables."""
    parts = [str(labels[name]) for name in ("term", "contrast") if name in labels]
    for name, value in labels.items():
        if name not in ("term", "contrast"):
            parts.append(f"{name} = {value:g}" if isinstance(value, float) else f"{name} = {value}")
    return ", ".join(parts)


def _as_ratio_name(difference: str) -> str:
    """A level may hold a dash of its own, and the name then stays as it is."""
    return difference.replace(" - ", " / ") if difference.count(" - ") == 1 else difference


def _by_quantile(frame: pd.DataFrame, look: Look) -> list[tuple[str, pd.DataFrame]]:
    """Return the label of each quantile, with its numbers under the rows' names."""
    needed = ["estimate", *_NEEDED[look.show], *(["p_value"] if look.stars else [])]
    if lacking := [name for name in needed if name not in frame]:
        raise ArgumentError(
            f"The frame has no column {listed(lacking)}. Give a whole frame from slopes() or "
            "contrasts(), or change `show` and `stars`."
        )
    if frame.index.names != [None]:
        frame = frame.reset_index()
    numbers = frame[[name for name in NUMBERS if name in frame]]
    numbers = ratios_if(look.exponentiate, numbers, frame.attrs.get("logarithm"))
    labels = frame.drop(columns=["tau", *NUMBERS], errors="ignore")
    if look.exponentiate and "contrast" in labels:
        labels["contrast"] = labels["contrast"].map(_as_ratio_name)
    names = map(_row_name, labels.to_dict("records")) if labels.shape[1] else map(str, frame.index)
    numbers = numbers.reindex(columns=NUMBERS).set_axis(list(names))
    parts = [("", numbers)]
    if "tau" in frame:
        by_tau = numbers.groupby(frame["tau"].to_numpy(), sort=False)
        parts = [(f"tau = {tau:g}", rows) for tau, rows in by_tau]
    for _, rows in parts:
        if not rows.index.is_unique:
            raise ArgumentError(
                f"The frame has the row {rows.index[rows.index.duplicated()][0]!r} twice. Keep the "
                "columns that tell its rows apart, or give the frames one by one."
            )
    return parts


def _with_frames_alpha(frames: Mapping[str, pd.DataFrame], look: Look, alpha: float | None) -> Look:
    """The intervals were made with the frames, so the legend must state their level."""
    levels = {frame.attrs["alpha"] for frame in frames.values() if "alpha" in frame.attrs}
    if alpha is not None:
        levels.add(alpha)
    if len(levels) > 1 and look.show == "ci":
        raise ArgumentError(
            f"The intervals would mix `alpha` of {listed(sorted(levels))}. Give one `alpha` to "
            "slopes() or contrasts(), which make them."
        )
    return replace(look, alpha=min(levels)) if levels else replace(look, knows_level=False)


def _frames_notes(frames: Mapping[str, pd.DataFrame], named: bool) -> list[str]:
    """Give each note once. Where they differ, say which columns each is about."""
    notes = {name: frame.attrs.get("note", "") for name, frame in frames.items()}
    distinct = list(dict.fromkeys(notes.values()))
    if not named or len(distinct) == 1:
        return distinct
    return [f"{name}: {note}" for name, note in notes.items() if note]


def effect_table(
    frames: Mapping[str, pd.DataFrame],
    named: bool,
    terms: Names | None,
    labels: Mapping[str, str] | None,
    look: Look,
    alpha: float | None,
    title: str,
) -> RegressionTable:
    """Unless they are ``named``, frames whose rows all differ stand one below another."""
    look = _with_frames_alpha(frames, look, alpha)
    each = {name: _by_quantile(frame, look) for name, frame in frames.items()}
    if not named:
        parts: dict[str, list[pd.DataFrame]] = {}
        for tau, rows in (pair for by_tau in each.values() for pair in by_tau):
            parts.setdefault(tau, []).append(rows)
        stacked = [(tau, pd.concat(tables)) for tau, tables in parts.items()]
        if all(rows.index.is_unique for _, rows in stacked):
            each = {"Estimate": stacked}
    columns = headed(each, named)
    every = list(dict.fromkeys(name for rows in columns.values() for name in rows.index))
    chosen = every if terms is None else as_names(terms)
    lines = []
    for name, label in zip(chosen, read_labels(labels, chosen, every), strict=True):
        check_option("terms", name, every)
        present = {
            k: rows.loc[name] for k, rows in enumerate(columns.values()) if name in rows.index
        }
        lines.append((label, look.cells(present, len(columns))))
    notes = [look.legend, *_frames_notes(frames, named)]
    return assembled(title, list(columns), lines, [], list(filter(None, notes)))
