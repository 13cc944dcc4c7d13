"""What the summary of one or several fits says."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from qmixed.analysis.estimate_tables import (
    check_alpha,
    describe_df,
    inference_rows,
    standard_errors,
)
from qmixed.analysis.findings.table import notes_of
from qmixed.analysis.hypothesis_tests import smooth_terms
from qmixed.analysis.questions import Imputations
from qmixed.arrays import Array
from qmixed.blas import serial_blas
from qmixed.design.matrices.encoder import Encoder
from qmixed.exceptions import check_option, listed
from qmixed.fitted.fit import Fit, with_default_errors
from qmixed.reports.document import Block, Summary, number, p_value
from qmixed.reports.lines import description, fit_rows, spread_rows, tau_label, title

MOST_IN_FULL = 5  # quantiles; as many as stand side by side on a page
MOST_TERMS_IN_BRIEF = 15


def coefficient_block(
    heading: str, terms: Encoder, estimates: Array, errors: Array, df: Array, alpha: float
) -> Block:
    """Tabulate the coefficients of a formula that belong to no smooth term."""
    plain = terms.shown_columns
    df = df[plain]
    numbers = inference_rows(estimates[plain], errors[plain], df, alpha).tolist()
    letter = "t" if np.isfinite(df).all() else "z"
    headers = [
        "",
        "Estimate",
        "Std. err.",
        letter,
        f"P>|{letter}|",
        f"[{50 * alpha:g}%",
        f"{100 - 50 * alpha:g}%]",
    ]
    rows = [
        [
            terms.names[k],
            number(value, 5),
            number(se),
            f"{t:.2f}",
            p_value(p),
            number(low),
            number(high),
        ]
        for k, (value, se, t, p, low, high) in zip(plain, numbers, strict=True)
    ]
    if len(set(df)) > 1:
        for row, cell in zip(
            [headers, *rows], ["df", *(f"{round(degrees, 1):g}" for degrees in df)], strict=True
        ):
            row.insert(4, cell)
    return Block(heading, rows, headers)


def smooth_block(heading: str, fits: Imputations) -> Block:
    rows = [
        [
            str(label),
            f"{row.edf:.1f}",
            f"{row.statistic:.2f}",
            f"{row.df_num:g}, {round(row.df_denom, 1):g}",
            p_value(row.pvalue),
        ]
        for label, row in smooth_terms(fits).iterrows()
    ]
    return Block(heading, rows, ["", "Effective df", "F", "df", "P>F"])


def side_by_side(heading: str, fits: Sequence[Fit], columns: list[dict[str, str]]) -> list[Block]:
    """Put quantiles in columns, in as many tables as the page's width needs."""
    return [
        Block(
            heading,
            [
                [name, *(column[name] for column in columns[first : first + 5])]
                for name in columns[0]
            ],
            ["", *(tau_label(fit) or "Value" for fit in fits[first : first + 5])],
        )
        for first in range(0, len(fits), 5)
    ]


def _by_quantile(heading: str, fits: Sequence[Fit], rows: list[dict[str, str]]) -> list[Block]:
    """Give each quantile one line."""
    cells = [[f"{fit.tau:g}", *row.values()] for fit, row in zip(fits, rows, strict=True)]
    return Block(heading, cells, ["tau", *rows[0]]).panels()


def _with_errors(terms: Encoder, estimates: Array, errors: Array) -> dict[str, str]:
    return {
        terms.names[k]: f"{number(estimates[k])} ({number(errors[k], 2)})"
        for k in terms.shown_columns
    }


def _compact_blocks(fits: Sequence[Fit], alpha: float) -> list[Block]:
    design = fits[0].design
    rows = [
        _with_errors(design.fixed, fit.point.beta, standard_errors(fit).beta)
        | {
            f"{label}: edf (p)": f"{row.edf:.1f} ({p_value(row.pvalue)})"
            for label, row in smooth_terms([fit]).iterrows()
        }
        for fit in fits
    ]
    blocks = _by_quantile("Fixed effects (standard errors)", fits, rows)
    if design.scale and fits[0].estimator.joint:
        return [*blocks, _scale_block(fits[-1], "", alpha)]
    if design.scale:
        rows = [
            _with_errors(design.scale, fit.point.gamma, standard_errors(fit).gamma) for fit in fits
        ]
        blocks += _by_quantile("Log scale (standard errors)", fits, rows)
    return blocks


def _scale_block(fit: Fit, at: str, alpha: float) -> Block:
    assert fit.design.scale is not None
    gamma = fit.point.gamma
    df = np.full(len(gamma), fit.errors.df_within)
    errors = standard_errors(fit).gamma
    return coefficient_block(f"Log scale{at}", fit.design.scale, gamma, errors, df, alpha)


def _long_blocks(fits: Sequence[Fit], alpha: float) -> list[Block]:
    blocks = []
    for fit in fits:
        at = f", {tau_label(fit)}".rstrip(", ")
        if fit.design.fixed.shown_columns:
            numbers = fit.point.beta, standard_errors(fit).beta, fit.df_terms
            blocks.append(
                coefficient_block(f"Fixed effects{at}", fit.design.fixed, *numbers, alpha)
            )
        if fit.design.fixed.smooths:
            blocks.append(smooth_block(f"Smooth terms{at}", [fit]))
        if fit.design.scale and (not fit.estimator.joint or fit is fits[-1]):
            blocks.append(_scale_block(fit, "" if fit.estimator.joint else at, alpha))
    return blocks


def _fit_blocks(fits: Sequence[Fit], compact: bool) -> list[Block]:
    approximate = any(fit.has_ep_loglike for fit in fits)
    heading = "Random effects and fit" if fits[0].design.random else "Fit"
    if fits[0].estimator.fixed_levels:
        heading = "Levels and fit"
    if fits[0].estimator.joint:
        rows = spread_rows(fits[0]) | fit_rows(fits[0], approximate)
        rows["Converged"] = "yes" if all(fit.estimate.converged for fit in fits) else "NO"
        return [Block(heading, list(rows.items()), ["", "All tau"])]
    each = [spread_rows(fit) | fit_rows(fit, approximate) for fit in fits]
    if not compact:
        return side_by_side(heading, fits, each)
    # A fit that did not converge has a note, and the criteria follow from the likelihood.
    kept = [name for name in each[0] if not re.search("Converged|[AB]IC|HQ", name)]
    return _by_quantile(heading, fits, [{name: column[name] for name in kept} for column in each])


def _header(fits: Sequence[Fit]) -> Block:
    kinds: dict[str, list[float]] = {}
    for fit in with_default_errors(fits):
        errors = fit.errors
        law = (
            f"t with {describe_df(fit.df_terms)} df"
            if np.isfinite(errors.df)
            else "normal intervals"
        )
        kinds.setdefault(f"{errors.description}; {law}", []).append(fit.tau)
    header = description(fits[0])
    for kind, taus in kinds.items():
        header.append(
            ["Std. errors", kind + (f" (tau = {listed(taus)})" if len(kinds) > 1 else "")]
        )
    return Block("", header)


@serial_blas
def summarise(fits: Sequence[Fit], alpha: float, compact: bool | None = None) -> Summary:
    check_option("compact", compact, (True, False, None))
    compact = len(fits) > MOST_IN_FULL if compact is None else compact
    header = _header(fits)
    blocks = (_compact_blocks if compact else _long_blocks)(fits, check_alpha(alpha))
    notes = notes_of(fits)
    if compact:
        notes.append("For tests and intervals use summary(compact=False).")
    return Summary(title(fits[0]), [header, *blocks, *_fit_blocks(fits, compact)], notes)


def _estimates_in_brief(fit: Fit) -> dict[str, str]:
    """Give a smooth term one entry, since its coefficients mean nothing to a reader."""
    fixed = fit.design.fixed
    cells = {fixed.names[k]: number(fit.point.beta[k], 5) for k in fixed.shown_columns}
    return cells | {
        smooth.label: f"edf {fit.edf[smooth.columns].sum():.1f}" for smooth in fixed.smooths
    }


def glimpse(fits: Sequence[Fit]) -> Summary:
    """Return the short form, which computes nothing."""
    every = [_estimates_in_brief(fit) for fit in fits]
    shown = [dict(list(cells.items())[:MOST_TERMS_IN_BRIEF]) for cells in every]
    notes = notes_of(fits, brief=True)
    if left_out := len(every[0]) - len(shown[0]):
        notes.append(f"{left_out} more coefficients are in .params.")
    lay_out = _by_quantile if len(fits) > MOST_IN_FULL else side_by_side
    blocks = [Block("", description(fits[0])[:4]), *lay_out("Fixed effects", fits, shown)]
    return Summary(title(fits[0]), blocks, notes)
