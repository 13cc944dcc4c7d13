"""Any text as LaTeX that compiles with no package."""

from __future__ import annotations

import unicodedata
from functools import reduce

_SPECIAL = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    **{letter: "\\" + letter for letter in "&%$#_{}"},
}
_MATHS = {
    "≥": r"\geq",
    "≤": r"\leq",
    "≠": r"\neq",
    "≈": r"\approx",
    "±": r"\pm",
    "×": r"\times",
    "÷": r"\div",
    "−": "-",
    "·": r"\cdot",
    "°": r"^\circ",
    "∞": r"\infty",
    "√": r"\surd",
    "→": r"\to",
    "←": r"\leftarrow",
    "↑": r"\uparrow",
    "↓": r"\downarrow",
    "′": "'",
    "µ": r"\mu",
    "∆": r"\Delta",
    "∑": r"\Sigma",
}
_TEXT = {
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "Ø": r"\O{}",
    "æ": r"\ae{}",
    "Æ": r"\AE{}",
    "œ": r"\oe{}",
    "Œ": r"\OE{}",
    "ł": r"\l{}",
    "Ł": r"\L{}",
    "ı": r"\i{}",
    "–": "--",
    "—": "---",
    "‘": "`",
    "’": "'",
    "“": "``",
    "”": "''",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
    "£": r"\pounds{}",
    "§": r"\S{}",
    "†": r"\dag{}",
    "€": "EUR",
    "⁄": "/",
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_GREEK = """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma
    tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"""


def _letter(letter: str) -> str:
    if letter in _MATHS:
        return rf"\ensuremath{{{_MATHS[letter]}}}"
    if letter.isascii() or letter in _TEXT:
        return (
            _SPECIAL.get(letter) or _TEXT.get(letter) or (letter if letter.isprintable() else " ")
        )
    name = unicodedata.name(letter, "").replace("LAMDA", "LAMBDA")
    greek = name.split()[-1].title() if "CAPITAL" in name else name.rpartition(" ")[2].lower()
    if name.startswith("GREEK") and greek in _GREEK.split():
        return rf"\ensuremath{{\{greek}}}"
    parts = unicodedata.normalize("NFKD", letter)
    base = parts[0]
    marks = parts[1:]
    if marks and all(mark in _ACCENTS for mark in marks):
        return reduce(lambda inner, mark: rf"\{_ACCENTS[mark]}{{{inner}}}", marks, _letter(base))
    if parts == letter:  # No font of LaTeX's own has it, so its code point stands in.
        return f"{{[}}U+{ord(letter):04X}{{]}}"
    if script := {"SUPERSCRIPT": "^", "SUBSCRIPT": "_"}.get(name.split()[0]):
        return rf"\ensuremath{{{script}{{\mbox{{\scriptsize {to_latex(parts)}}}}}}}"
    return "".join(map(_letter, parts))


def to_latex(text: str) -> str:
    return "".join(map(_letter, unicodedata.normalize("NFC", text)))
