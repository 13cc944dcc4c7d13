"""A report of titled tables and notes, and its four formats. Labels stay text in each."""

from __future__ import annotations

import html
import math
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qmixed.reports.latex import to_latex

WIDTH = 88
VALUE_WIDTH = WIDTH - 18  # beside a name, in a list of names and values
# These classes keep a notebook's MathJax from reading dollar signs as mathematics.
HTML_OPENING = '<div class="qmixed tex2jax_ignore mathjax_ignore">'
_CONTROLS_AS_SPACES = dict.fromkeys(range(32), " ")
_STYLE = (
    "<style>.qmixed table{border-collapse:collapse;margin:0 0 .8em}"
    ".qmixed td,.qmixed th{padding:.15em .7em}.qmixed thead{border-bottom:1px solid #888}"
    ".qmixed h4{margin:.8em 0 .3em}.qmixed p{max-width:50em;margin:.3em 0}</style>"
)


def number(value: float, digits: int = 4) -> str:
    """Format with significant digits, and without an exponent where that is readable."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    if 10**digits <= abs(float(f"{value:.{digits}g}")) < 1e9:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}".rstrip(".") if value else "0"


def p_value(value: float) -> str:
    if np.isnan(value):
        return ""
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


@dataclass(frozen=True)
class Block:
    """A table of text. Without headers it is a list of names and values."""

    title: str
    rows: Sequence[Sequence[str]]
    headers: Sequence[str] = ()
    labels: int = 1  # how many leading columns are labels
    above: Sequence[str] = ()  # a first line of headers
    footer: int = 0  # how many last rows stand below a rule

    def render(self, style: str, escape: Callable[[str], str]) -> str:
        from tabulate import tabulate

        def clean(cells: Sequence[str]) -> list[str]:
            return [escape(cell.translate(_CONTROLS_AS_SPACES)) for cell in cells]

        width = len(self.rows[0])
        labels = self.labels if self.headers else width
        headers = clean(self.headers) or ([" "] * width if style == "pipe" else [])
        above = clean(self.above)
        if above and style != "latex_raw":
            joint = {"simple": "\n", "unsafehtml": "<br>"}.get(style, ", ")
            headers = [joint.join(pair).strip(", ") for pair in zip(above, headers, strict=True)]
        align = ["left"] * labels + ["right"] * (width - labels)
        rows = [clean(row) for row in self.rows]
        wrap = None  # Wrapping is slow, even where there is nothing to wrap.
        if style == "plain" and width == 2 and max(len(value) for _, value in rows) > VALUE_WIDTH:
            wrap = [None, VALUE_WIDTH]
        text = tabulate(
            rows, headers, style, disable_numparse=True, colalign=align, maxcolwidths=wrap
        )
        lines = text.splitlines()
        if self.footer and style in ("simple", "latex_raw"):
            is_text = style == "simple"
            rule = lines[2 if above and is_text else 1]
            closing_lines = 0 if is_text else 2
            lines.insert(-self.footer - closing_lines, rule)
        if above and style == "latex_raw":
            lines.insert(2, " " + " & ".join(above) + r" \\")
        return "\n".join(lines)

    def panels(self, width: int = WIDTH) -> list[Block]:
        """Split the columns into as many tables as the page needs, each with the labels."""
        widths = [
            max(len(top) + 2, len(head) + 2, *map(len, cells)) + 2
            for top, head, *cells in zip(
                self.above or self.headers, self.headers, *self.rows, strict=True
            )
        ]
        room = width + 2 - sum(widths[: self.labels])
        groups = list[list[int]]()
        used = np.inf
        for k in range(self.labels, len(widths)):
            if used + widths[k] > room:
                groups.append([])
                used = 0
            groups[-1].append(k)
            used += widths[k]

        def cut(row: Sequence[str], kept: list[int]) -> list[str]:
            return [*row[: self.labels], *(row[k] for k in kept)]

        later_title = f"{self.title}, continued" if self.title else ""
        return [
            replace(
                self,
                title=later_title if k else self.title,
                rows=[cut(row, kept) for row in self.rows],
                headers=cut(self.headers, kept),
                above=self.above and cut(self.above, kept),
            )
            for k, kept in enumerate(groups)
        ]


def _heading(tag: str, text: str) -> str:
    return f"<{tag}>{html.escape(text)}</{tag}>" if text else ""


def to_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|$~])", r"\\\1", html.escape(text, quote=False))


@dataclass(frozen=True, repr=False)
class Summary:
    """A fit's report. It prints as text, and shows as HTML in a notebook.

    Examples
    --------
    >>> from qmixed import datasets, lqm
    >>> summary = lqm("foodexp ~ income", datasets.load_engel()).summary()
    >>> summary.as_markdown().splitlines()[0]
    '### Linear quantile regression'
    """

    title: str
    blocks: Sequence[Block]
    notes: Sequence[str] = ()

    def as_text(self) -> str:
        """Return plain text."""
        parts = [f"{self.title}\n{'=' * len(self.title)}"] if self.title else []
        for block in self.blocks:
            table = block.render("simple" if block.headers else "plain", str)
            gap = "\n" if parts and block.headers else ""
            parts.append(f"\n{block.title}\n{table}" if block.title else gap + table)
        if self.notes:
            parts.append("\nNotes")
            parts += [
                textwrap.fill(note, WIDTH, initial_indent="- ", subsequent_indent="  ")
                for note in self.notes
            ]
        return "\n".join(parts)

    def as_html(self) -> str:
        """Return an HTML fragment."""
        parts = [HTML_OPENING, _STYLE, _heading("h3", self.title)]
        for block in self.blocks:
            table = block.render("unsafehtml", html.escape)
            # Notebooks align cells to the right unless told otherwise.
            table = re.sub("<(t[dh])>", r'<\1 style="text-align: left;">', table)
            parts += [_heading("h4", block.title), table]
        return "\n".join(
            [*parts, *(f"<p>{html.escape(note)}</p>" for note in self.notes), "</div>"]
        )

    def as_latex(self) -> str:
        """Return LaTeX, which needs no package."""
        parts = [rf"\subsection*{{{to_latex(self.title)}}}"] if self.title else []
        for block in self.blocks:
            heading = rf"\noindent\textbf{{{to_latex(block.title)}}}\par" if block.title else ""
            parts.append(
                f"{heading}\\noindent\n{block.render('latex_raw', to_latex)}\\par\\medskip"
            )
        return (
            "\n\n".join([*parts, *(rf"\noindent {to_latex(note)}" for note in self.notes)]) + "\n"
        )

    def as_markdown(self) -> str:
        """Return Markdown with pipe tables."""
        parts = [f"### {to_markdown(self.title)}"] if self.title else []
        for block in self.blocks:
            if block.title:
                parts.append(f"**{to_markdown(block.title)}**")
            parts.append(block.render("pipe", to_markdown))
        return "\n\n".join([*parts, *(f"- {to_markdown(note)}" for note in self.notes)]) + "\n"

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
