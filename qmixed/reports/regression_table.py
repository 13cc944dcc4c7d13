"""The regression table of a paper: fits in columns, terms in rows."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral

import numpy as np
import pandas as pd

from qmixed.analysis import pooling
from qmixed.analysis.estimate_tables import check_alpha, coefficient_table
from qmixed.analysis.findings.table import warned_of
from qmixed.analysis.hypothesis_tests import smooth_terms
from qmixed.analysis.questions import Imputations
from qmixed.design.data.kinds import Names
from qmixed.exceptions import ArgumentError, ArgumentTypeError, check_option, listed, suggest
from qmixed.fitted.fit import Fit
from qmixed.reports.document import Block, Summary, p_value
from qmixed.reports.latex import to_latex
from qmixed.reports.lines import tau_label
from qmixed.reports.statistics import statistic_cells

STARS = {"***": 0.001, "**": 0.01, "*": 0.05}
_SHOWN = {
    "se": "Standard errors in parentheses.",
    "ci": "{:g}% confidence intervals in brackets.",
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
        plain = {fixed.names[k] for k in fixed.plain_columns}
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


def _decimals(rows: Sequence[pd.Series]) -> int:
    """Return the places that show the row's smallest standard error to two digits."""
    sizes = [row.std_error for row in rows if row.std_error > 0] or [
        abs(row.estimate) / 100 if row.estimate else 1 for row in rows
    ]
    return int(np.clip(1 - np.floor(np.log10(min(sizes, default=1))), 0, 15))


def _cell(row: pd.Series, digits: int, show: str | None, stars: bool) -> tuple[str, str]:
    def rounded(value: float) -> str:
        return f"{round(value, digits) + 0.0:.{digits}f}" if np.isfinite(value) else "NA"

    mark = next((mark for mark, level in STARS.items() if stars and row.p_value < level), "")
    below = {
        "se": f"({rounded(row.std_error)})",
        "ci": f"[{rounded(row.conf_low)}, {rounded(row.conf_high)}]",
        "p": f"({p_value(row.p_value) or 'NA'})",
    }
    return rounded(row.estimate) + mark, below.get(show or "", "")


def _curve_cells(fits: Imputations, show: str | None) -> dict[str, tuple[str, str]]:
    is_tested = show is not None
    return {
        label: (f"edf {row.edf:.1f}", f"(p {p_value(row.pvalue)})" if is_tested else "")
        for label, row in smooth_terms(fits).iterrows()
    }


def _term_cells(
    columns: Sequence[Sequence[Fit]],
    terms: Names | None,
    show: str | None,
    digits: int | None,
    stars: bool,
    alpha: float,
) -> dict[str, list[tuple[str, str]]]:
    tables = [
        pooling.coefficient_table(fits, alpha)
        if len(fits) > 1
        else coefficient_table(fits[0], "fixed", alpha)
        for fits in columns
    ]
    curves = [_curve_cells(fits, show) for fits in columns]
    cells = {}
    for name in _chosen_terms(columns, terms):
        rows = {k: table.loc[name] for k, table in enumerate(tables) if name in table.index}
        places = _decimals(list(rows.values())) if digits is None else digits
        cells[name] = [
            _cell(rows[k], places, show, stars) if k in rows else of_curves.get(name, ("", ""))
            for k, of_curves in enumerate(curves)
        ]
    return cells


def _read_labels(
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


def _notes(
    columns: Mapping[str, Sequence[Fit]], show: str | None, stars: bool, alpha: float
) -> list[str]:
    key = ", ".join(f"{mark} p < {level:g}" for mark, level in reversed(STARS.items()))
    legend = _SHOWN[show].format(100 - 100 * alpha)
    notes = [f"{legend} {key}.".strip() if stars else legend]
    if warned := [name for name, fits in columns.items() if any(map(warned_of, fits))]:
        notes.append(f"The fit gave a warning for {'; '.join(warned)}. Read its summary.")
    if failed := [
        name for name, fits in columns.items() if not all(fit.estimate.converged for fit in fits)
    ]:
        notes.append(f"NOT CONVERGED: {'; '.join(failed)}.")
    return list(filter(None, notes))


def _headers(columns: Mapping[str, Sequence[Fit]]) -> Block:
    """Put a model's name above its quantile, where a heading has both."""
    ends = [f", {tau_label(fits[0])}" for fits in columns.values()]
    names = [name.removesuffix(end) for name, end in zip(columns, ends, strict=True)]
    if names == list(columns):
        return Block("", [], ["", *columns])
    return Block("", [], ["", *(end[2:] for end in ends)], above=["", *names])


def regression_table(
    columns: Mapping[str, Sequence[Fit]],
    terms: Names | None,
    labels: Mapping[str, str] | None,
    show: str | None,
    statistics: Names | None,
    digits: int | None,
    stars: bool,
    alpha: float,
    title: str,
) -> RegressionTable:
    """Each column has one fit, or several to pool."""
    check_option("show", show, _SHOWN)
    if digits is not None and (not isinstance(digits, Integral) or not 0 <= digits <= 15):
        raise ArgumentError(
            f"`digits` must be a number of decimal places, 0 to 15, not {digits!r}."
        )
    fits = list(columns.values())
    upper = _term_cells(fits, terms, show, digits, stars, check_alpha(alpha))
    lower = statistic_cells(
        fits, statistics, all(tau_label(column[0]) in name for name, column in columns.items())
    )
    names = _read_labels(labels, [*upper, *lower], _chosen_terms(fits, None))
    rows = []
    joined = []
    for name, cells in zip(names, upper.values(), strict=False):
        rows.append([name, *(first for first, _ in cells)])
        if show is not None:
            rows.append(["", *(second for _, second in cells)])
        joined.append([" ".join(cell).strip() for cell in cells])
    rows += [
        [name, *cells] for name, cells in zip(names[len(upper) :], lower.values(), strict=True)
    ]
    if not rows:
        raise ArgumentError("The table would be empty. Name some `terms` or `statistics`.")
    return RegressionTable(
        str(title),
        [replace(_headers(columns), rows=rows, footer=len(lower) if upper else 0)],
        _notes(columns, show, stars, alpha),
        pd.DataFrame([*joined, *lower.values()], index=names, columns=list(columns)),
    )


def headed(each: Mapping[str, Sequence[Sequence[Fit]]], named: bool) -> dict[str, Sequence[Fit]]:
    """Head each column by its name, its quantile or both, as is needed to tell them apart."""
    columns = [(name, tau_label(fits[0]), fits) for name, by_tau in each.items() for fits in by_tau]
    taus = {tau for _, tau, _ in columns}
    if not named and len(taus) == len(columns) and all(taus):
        return {tau: fits for _, tau, fits in columns}
    return {
        f"{name}, {tau}"
        if tau and (len(each[name]) > 1 or (len(taus) > 1 and not named))
        else name: fits
        for name, tau, fits in columns
    }
