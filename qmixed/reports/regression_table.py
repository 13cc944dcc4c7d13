"""The regression table of a paper: fits in columns, terms in rows."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd

from qmixed.analysis.estimate_tables import check_alpha
from qmixed.analysis.findings.table import warned_of
from qmixed.analysis.hypothesis_tests import smooth_terms
from qmixed.analysis.questions import Imputations, ask, coefficients
from qmixed.analysis.scales import logarithm_of, ratios_if
from qmixed.design.data.kinds import Names
from qmixed.exceptions import ArgumentError, ArgumentTypeError, check_option, listed, suggest
from qmixed.fitted.fit import Fit
from qmixed.reports.document import Block, Summary, p_value
from qmixed.reports.latex import to_latex
from qmixed.reports.lines import tau_label
from qmixed.reports.statistics import statistic_cells

T = TypeVar("T")
Cell: TypeAlias = tuple[str, str]  # an estimate, and what stands below it
EMPTY: Cell = ("", "")
STARS = {"***": 0.001, "**": 0.01, "*": 0.05}
_SHOWN = {
    "se": "Standard errors in parentheses.",
    "ci": "{} intervals in brackets.",
    "p": "p-values in parentheses.",
    None: "",
}


@dataclass(frozen=True, repr=False)
class RegressionTable(Summary):
    """What `table` returns. It prints as text, and shows as HTML in a notebook.

    Examples
    --------
    >>> from qmixed import datasets, lqm, table
    >>> made = table(lqm("foodexp ~ income", datasets.load_engel(), tau=[0.1, 0.9]))
    >>> made.as_frame().loc["income"].tolist()
    ['0.402 (0.040)', '0.686 (0.028)']
    """

    cells: pd.DataFrame = field(default_factory=pd.DataFrame)

    def as_frame(self) -> pd.DataFrame:
        """Return the cells as text, with a row for each term and statistic."""
        return self.cells.copy()

    to_frame = as_frame

    def as_text(self) -> str:
        """Return plain text, in several panels if it is wider than a page."""
        return Summary(self.title, self.blocks[0].panels(), self.notes).as_text()

    def as_latex(self) -> str:
        """Return a ``tabular`` and its notes, to put in a ``table``. It needs no package."""

        def cell(text: str) -> str:
            is_number = re.fullmatch(r"[-\d.,()\[\]* <]+", text)
            return to_latex(text.replace("-", "−") if is_number else text)

        tables = [block.render("latex_raw", cell) for block in self.blocks[0].panels()]
        title = [rf"\noindent\textbf{{{to_latex(self.title)}}}"] if self.title else []
        notes = [rf"\noindent{{\footnotesize {to_latex(note)}}}" for note in self.notes]
        return (
            "\n\n".join([*title, *(f"\\noindent\n{table}\\medskip" for table in tables), *notes])
            + "\n"
        )


def _chosen_terms(columns: Sequence[Sequence[Fit]], terms: Names | None) -> list[str]:
    """Read names of coefficients, or of whole terms; a smooth term has one row."""
    known: dict[str, list[str]] = {}
    for fixed in (fits[0].design.fixed for fits in columns):
        plain = {fixed.names[k] for k in fixed.shown_columns}
        for term, names in fixed.term_columns().items():
            curves = [smooth.label for smooth in fixed.smooths if smooth.variable.label == term]
            known.setdefault(term, []).extend(curves or (name for name in names if name in plain))
    every = [name for names in known.values() for name in names]
    known = {name: [name] for name in every} | known
    if terms is None:
        terms = every
    terms = [terms] if isinstance(terms, str) else list(terms)
    for term in terms:
        if term not in known:
            raise ArgumentError(
                f"`terms` names {term!r}, which is not among "
                f"{listed(known, 12)}.{suggest(term, known)}"
            )
    return list(dict.fromkeys(name for term in terms for name in known[term]))


@dataclass(frozen=True)
class Look:
    """How the estimates are written."""

    show: str | None
    digits: int | None
    stars: bool
    alpha: float
    exponentiate: bool
    knows_level: bool = True  # A frame may have lost the record of its intervals' `alpha`.

    def __post_init__(self) -> None:
        check_option("show", self.show, _SHOWN)
        check_alpha(self.alpha)
        digits = self.digits
        if digits is not None and (not isinstance(digits, Integral) or not 0 <= digits <= 15):
            raise ArgumentError(
                f"`digits` must be a number of decimal places, 0 to 15, not {digits!r}."
            )

    def cells(self, rows: Mapping[int, pd.Series], count: int) -> list[Cell]:
        """Write one line of the table, from the estimates of those columns that have it."""
        places = _decimals(list(rows.values())) if self.digits is None else self.digits
        return [self._cell(rows[k], places) if k in rows else EMPTY for k in range(count)]

    def _cell(self, row: pd.Series, digits: int) -> Cell:
        def rounded(name: str) -> str:
            value = row[name]
            return f"{round(value, digits) + 0.0:.{digits}f}" if np.isfinite(value) else "NA"

        marks = (mark for mark, level in STARS.items() if self.stars and row.p_value < level)
        below = {
            "se": f"({rounded('std_error')})",
            "ci": f"[{rounded('conf_low')}, {rounded('conf_high')}]",
            "p": f"({p_value(row.p_value) or 'NA'})",
            None: "",
        }
        return rounded("estimate") + next(marks, ""), below[self.show]

    @property
    def legend(self) -> str:
        sentences = ["Estimates are ratios."] if self.exponentiate else []
        level = f"{100 - 100 * self.alpha:g}% confidence" if self.knows_level else "Confidence"
        sentences.append(_SHOWN[self.show].format(level))
        if self.stars:
            key = ", ".join(f"{mark} p < {level:g}" for mark, level in reversed(STARS.items()))
            sentences.append(f"{key}.")
        return " ".join(filter(None, sentences))


def _decimals(rows: Sequence[pd.Series]) -> int:
    """Return the places that show the row's smallest standard error to two digits."""
    sizes = [row.std_error for row in rows if row.std_error > 0] or [
        abs(row.estimate) / 100 if row.estimate else 1 for row in rows if np.isfinite(row.estimate)
    ]
    return int(np.clip(1 - np.floor(np.log10(min(sizes, default=1))), 0, 15))


def _curve_cells(fits: Imputations, show: str | None) -> dict[str, Cell]:
    is_tested = show is not None
    return {
        label: (f"edf {row.edf:.1f}", f"(p {p_value(row.pvalue)})" if is_tested else "")
        for label, row in smooth_terms(fits).iterrows()
    }


def _term_cells(
    columns: Sequence[Imputations], terms: Names | None, look: Look
) -> dict[str, list[Cell]]:
    tables = [
        ratios_if(
            look.exponentiate,
            ask(fits, coefficients).table(look.alpha, fits[0].design.fixed.names),
            logarithm_of(fits[0]),
        )
        for fits in columns
    ]
    curves = [_curve_cells(fits, look.show) for fits in columns]
    cells = {}
    for name in _chosen_terms(columns, terms):
        rows = {k: table.loc[name] for k, table in enumerate(tables) if name in table.index}
        pairs = zip(look.cells(rows, len(columns)), curves, strict=True)
        cells[name] = [of_curves.get(name, cell) for cell, of_curves in pairs]
    return cells


def read_labels(
    labels: Mapping[str, str] | None, rows: Sequence[str], every: Sequence[str]
) -> list[str]:
    if labels is not None and not isinstance(labels, Mapping):
        raise ArgumentTypeError("`labels` must be a dict, such as {'age': 'Age (years)'}.")
    for name in labels or ():
        if name not in (*rows, *every):
            raise ArgumentError(
                f"`labels` names {name!r}, which is not among "
                f"{listed(rows, 12)}.{suggest(name, rows)}"
            )
    return [str((labels or {}).get(name, name)) for name in rows]


def _notes(columns: Mapping[str, Imputations], look: Look) -> list[str]:
    notes = [look.legend]
    if warned := [name for name, fits in columns.items() if any(map(warned_of, fits))]:
        notes.append(f"The fit gave a warning for {'; '.join(warned)}. Read its summary.")
    if failed := [
        name for name, fits in columns.items() if not all(fit.estimate.converged for fit in fits)
    ]:
        notes.append(f"NOT CONVERGED: {'; '.join(failed)}.")
    return list(filter(None, notes))


def _headers(headings: Sequence[str]) -> Block:
    """Put a model's name above its quantile, where a heading has both."""
    parts = [re.fullmatch(r"(.*?)(?:, (tau = [^,]+))?", text, re.DOTALL) for text in headings]
    names = [part[1] for part in parts if part]
    taus = [part[2] or "" for part in parts if part]
    if not any(taus):
        return Block("", [], ["", *headings])
    return Block("", [], ["", *taus], above=["", *names])


def assembled(
    title: str,
    headings: Sequence[str],
    estimates: Sequence[tuple[str, list[Cell]]],
    statistics: Sequence[tuple[str, list[str]]],
    notes: Sequence[str],
) -> RegressionTable:
    """Lay out labelled lines of estimates, and below a rule those of statistics."""
    rows = []
    for name, cells in estimates:
        rows.append([name, *(first for first, _ in cells)])
        if any(second for _, second in cells):
            rows.append(["", *(second for _, second in cells)])
    rows += [[name, *cells] for name, cells in statistics]
    if not rows:
        raise ArgumentError("The table would be empty. Name some `terms` or `statistics`.")
    joined = [(name, [" ".join(cell).strip() for cell in cells]) for name, cells in estimates]
    names, lines = zip(*joined, *statistics, strict=True)
    return RegressionTable(
        str(title),
        [replace(_headers(headings), rows=rows, footer=len(statistics) if estimates else 0)],
        notes,
        pd.DataFrame(lines, index=names, columns=headings),
    )


def regression_table(
    columns: Mapping[str, Imputations],
    terms: Names | None,
    labels: Mapping[str, str] | None,
    statistics: Names | None,
    look: Look,
    title: str,
) -> RegressionTable:
    """Each column has one fit, or several to pool."""
    fits = list(columns.values())
    upper = _term_cells(fits, terms, look)
    lower = statistic_cells(
        fits, statistics, all(tau_label(column[0]) in name for name, column in columns.items())
    )
    names = read_labels(labels, [*upper, *lower], _chosen_terms(fits, None))
    return assembled(
        title,
        list(columns),
        list(zip(names[: len(upper)], upper.values(), strict=True)),
        list(zip(names[len(upper) :], lower.values(), strict=True)),
        _notes(columns, look),
    )


def headed(each: Mapping[str, Sequence[tuple[str, T]]], named: bool) -> dict[str, T]:
    """Head each column by its name, its quantile or both, as is needed to tell them apart.

    ``each`` holds, by name, the label of each quantile with its column.
    """
    columns = [(name, tau, column) for name, by_tau in each.items() for tau, column in by_tau]
    taus = {tau for _, tau, _ in columns}
    if not named and len(taus) == len(columns) and all(taus):
        return {tau: column for _, tau, column in columns}
    headings = {}
    for name, tau, column in columns:
        needs_tau = len(each[name]) > 1 or (len(taus) > 1 and not named)
        headings[f"{name}, {tau}" if tau and needs_tau else name] = column
    return headings
