"""Effects on a population's quantiles in words: what was estimated, and what was assumed."""

from __future__ import annotations

import pandas as pd

from qmixed.analysis import population
from qmixed.analysis.estimate_tables import describe_df
from qmixed.analysis.population import Records
from qmixed.fitted.effects import EffectsRecord, Question
from qmixed.reports.document import Block, Summary, number, p_value


def _estimated(question: Question) -> str:
    name = question.variable
    who = f"all who began, at each {question.time}," if question.time else "the whole population,"
    if not question.levels:
        return (
            f"the change in each quantile of {question.response} over {who} for each unit added "
            f"to everybody's {name}"
        )
    quantiles = f"the quantiles of {question.response} over {who} had everybody had each level of"
    if question.is_linear:
        return f"a linear approximation to {quantiles} {name}"
    return f"{quantiles} {name}"


def _assumed(record: EffectsRecord) -> str:
    question = record.question
    given = ", given the other terms" if "Adjusted for" in record.description else ""
    words = [f"{question.variable} is as good as randomised{given}"]
    if question.is_linear or not question.levels:
        form = "linear" if question.is_linear else "logistic"
        words.append(f"the chance of lying below a quantile is {form} in the terms")
    elif given:
        words.append("those terms describe who gets each level, or else the response")
    if question.time:
        words.append(
            "missing a visit depends only on the terms and on the responses seen before it"
        )
    return "; ".join(words)


def _block(title: str, table: pd.DataFrame, alpha: float, tested: bool) -> Block:
    labels = [name for name in table.columns[: table.columns.get_loc("estimate")] if name != "term"]
    headers = ["Estimate", "Std. err.", "P>|t|", f"[{50 * alpha:g}%", f"{100 - 50 * alpha:g}%]"]
    rows = []
    for row in table.to_dict("records"):
        cells = [number(row["estimate"], 5), number(row["std_error"]), p_value(row["p_value"])]
        cells += [number(row["conf_low"]), number(row["conf_high"])]
        names = [
            f"{row[name]:g}" if isinstance(row[name], float) else str(row[name]) for name in labels
        ]
        rows.append([*names, *(cell for k, cell in enumerate(cells) if tested or k != 2)])
    kept = [header for k, header in enumerate(headers) if tested or k != 2]
    return Block(title, rows, [*labels, *kept], labels=len(labels))


def summarise_effects(records: Records, alpha: float) -> Summary:
    first = records[0]
    question = first.question
    errors = f"{first.se_description}; t with {describe_df([first.df])} df"
    if len(records) > 1:
        errors = f"{first.se_kind}, pooled by Rubin's rules over {len(records)} imputations"
    header = {
        "Formula": question.formula,
        **first.description,
        "Estimated": _estimated(question),
        "Assumed": _assumed(first),
        "Std. errors": errors,
    }
    title = f"Effects of {question.variable}" + (", as ratios" if question.is_ratio else "")
    blocks = [
        Block("", list(header.items())),
        _block(title, population.effects(records, alpha), alpha, True),
        _block(
            f"Quantiles of {question.response}", population.quantiles(records, alpha), alpha, False
        ),
    ]
    notes = list(dict.fromkeys(note for record in records for note in record.notes))
    return Summary("Effects on the population's quantiles", blocks, notes)
