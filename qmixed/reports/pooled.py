"""The summary of pooled fits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qmixed.analysis import pooling
from qmixed.analysis.findings.table import notes_over
from qmixed.analysis.hypothesis_tests import POOLED_SMOOTHS
from qmixed.analysis.questions import Imputations, ask, coefficients
from qmixed.fitted.fit import Fit, Kept
from qmixed.reports.document import Block, Summary
from qmixed.reports.lines import description, spread_rows, tau_label, title
from qmixed.reports.summary import coefficient_block, side_by_side, smooth_block


def _coefficients(fits: Imputations, alpha: float) -> list[Block]:
    fixed = fits[0].design.fixed
    at = f", {tau_label(fits[0])}".rstrip(", ")
    blocks = []
    if plain := fixed.shown_columns:
        pooled = ask(fits, coefficients)
        assert pooled.fmi is not None
        numbers = pooled.values, pooled.se, pooled.df
        block = coefficient_block(f"Fixed effects{at}", fixed, *numbers, alpha)
        rows = [
            [*row, f"{fmi:.2f}"] for row, fmi in zip(block.rows, pooled.fmi[plain], strict=True)
        ]
        blocks.append(replace(block, rows=rows, headers=[*block.headers, "FMI"]))
    if fixed.smooths:
        blocks.append(smooth_block(f"Smooth terms{at}", fits))
    return blocks


def mean_fit(fits: Sequence[Fit]) -> Fit:
    """Return a record whose variances, scale and error law are the means over the imputations."""
    first = fits[0]
    point = first.point.like(np.mean([fit.point.flat() for fit in fits], axis=0))
    cache: dict[Kept, Any] = {
        Kept.SCALE: float(np.exp(np.mean([np.log(fit.scale) for fit in fits]))),
        Kept.LAYOUT: first.layout,
    }
    if first.design.random:
        cache[Kept.ICC] = np.mean([fit.icc for fit in fits], axis=0)
    if first.design.rows.censored is not None:
        cache[Kept.CENSORED] = np.mean([fit.censored_shares for fit in fits], axis=0)
    return Fit(first.model, replace(first.estimate, parameters=point), cache)


def summarise_pooled(by_tau: Sequence[Sequence[Fit]], alpha: float) -> Summary:
    first = by_tau[0][0]
    m = len(by_tau[0])
    means = [mean_fit(fits) for fits in by_tau]
    header = [
        *description(means[0]),
        ["Std. errors", f"{first.se_kind}, pooled by Rubin's rules over {m} imputations"],
    ]
    spread = [spread_rows(fit) for fit in means]
    blocks = [
        Block("", header),
        *(block for fits in by_tau for block in _coefficients(fits, alpha)),
    ]
    blocks += side_by_side("Means over the imputations", means, spread) if spread[0] else []
    plain = first.design.fixed.shown_columns
    fmi = [pooling.coefficient_table(fits, alpha)["fmi"].to_numpy()[plain] for fits in by_tau]
    most = float(np.max(fmi, initial=0))
    notes = list(dict.fromkeys(words for fits in by_tau for words in pooling.cautions(fits)))
    notes += notes_over(list(zip(*by_tau, strict=True)))
    # Von Hippel (2020): 1 + (FMI / 0.05)² / 2 imputations settle a standard error to about 5%.
    if (needed := np.ceil(1 + 200 * most**2)) > m:
        notes.append(
            f"With an FMI of {most:.2f}, about {needed:.0f} imputations would settle the standard "
            "errors to within 5%."
        )
    if first.design.fixed.smooths:
        notes.append(POOLED_SMOOTHS)
    notes.append("FMI is the fraction of missing information. The df are Barnard and Rubin's.")
    return Summary(f"{title(first)}, pooled", blocks, notes)
