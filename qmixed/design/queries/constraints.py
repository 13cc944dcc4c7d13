"""Linear constraints on the fixed effects, written as in statsmodels."""

from __future__ import annotations

import re
from collections.abc import Mapping
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from formulaic.utils.constraints import LinearConstraints

from qmixed.arrays import Array
from qmixed.exceptions import ArgumentError, listed, suggest


def _is_one_bracket(text: str) -> bool:
    """Tell whether the first character opens a bracket that only the last one closes."""
    depths = list(accumulate((letter == "(") - (letter == ")") for letter in text))
    return len(text) > 1 and text[-1] == ")" and min(depths[:-1]) > 0


def _from_text(text: str, names: list[str]) -> tuple[Array, Array]:
    # Labels hold operators and brackets, so they are swapped out before formulaic reads the rest.
    places = {re.sub(r"\bb'([^']*)'", r"\1", name): k for k, name in enumerate(names)}  # of bytes
    places |= {name: k for k, name in enumerate(names)}
    known = "|".join(re.escape(name) for name in sorted(places, key=len, reverse=True))
    plain = re.sub(rf"`?(?<![\w.])({known})(?![\w.\[:])`?", lambda m: f"_{places[m[1]]}", text)
    if unknown := re.search(r"(?<![\w.])(?!_\d+\b)[^\W\d][^\s=,+*/()-]*", plain):
        raise ArgumentError(
            f"The hypothesis names {unknown[0]!r}, which is not a coefficient."
            + (suggest(unknown[0], names) or f" They are {listed(names, 12)}.")
        )
    plain = re.sub(
        r"(?<![\w.])[\d.]+[eE][-+]?\d+", lambda m: np.format_float_positional(float(m[0])), plain
    )
    plain = re.sub(r"(^|[=,])\s*-", r"\1 0 -", plain)
    rows = []
    for constraint in plain.split(","):
        constraint = constraint.strip()
        if _is_one_bracket(constraint):
            constraint = constraint[1:-1]
        sides = constraint.split("=") if "=" in constraint else [constraint, "0"]
        rows += [f"{left} = {right}" for left, right in pairwise(sides)]
    try:
        constraints = LinearConstraints.from_spec(
            ", ".join(rows), [f"_{k}" for k in range(len(names))]
        )
    except Exception as error:  # formulaic raises several kinds
        raise ArgumentError(
            f"The hypothesis {text!r} cannot be read. Write linear constraints, such as "
            f"'{names[-1]} = 0', separated by commas."
        ) from error
    return np.array(constraints.constraint_matrix, float), np.array(
        constraints.constraint_values, float
    )


def read_constraints(hypothesis: Any, names: list[str]) -> tuple[Array, Array]:
    """Return R and r of Rβ = r, from text, a list of texts, a dict, R alone or (R, r)."""
    if isinstance(hypothesis, Mapping):
        hypothesis = [f"{name} = {value}" for name, value in hypothesis.items()]
    if isinstance(hypothesis, list | tuple) and all(isinstance(h, str) for h in hypothesis):
        hypothesis = ", ".join(hypothesis)
    if isinstance(hypothesis, str):
        matrix, values = _from_text(hypothesis, names)
    else:
        paired = isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0])
        matrix, values = hypothesis if paired else (hypothesis, np.zeros(1))
        matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
    if matrix.shape[1] != len(names) or np.size(values) not in (1, len(matrix)):
        raise ArgumentError(
            f"The hypothesis needs a column for each of the {len(names)} coefficients and a value "
            f"for each row, but has shape {matrix.shape} and {np.size(values)} value(s)."
        )
    if not matrix.any(axis=1).all():
        raise ArgumentError("Each constraint of the hypothesis must involve a coefficient.")
    return matrix, np.ravel(values) * np.ones(len(matrix))


def describe_constraint(row: Array, value: float, names: list[str]) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g}*'}{name}"
        for weight, name in zip(row, names, strict=True)
        if weight
    ]
    return f"{' '.join(terms).removeprefix('+ ')} = {value + 0:g}"
