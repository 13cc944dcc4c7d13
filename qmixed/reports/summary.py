"""What the summary of one or several fits says."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from qmixed.analysis.findings.table import notes_of
from qmixed.analysis.tables import coefficient_table, describe_df, intraclass, plain_columns
from qmixed.analysis.testing import smooth_terms
from qmixed.arrays import Array
from qmixed.estimators.joint.law import ErrorLaw
from qmixed.exceptions import listed
from qmixed.fitted.fit import Fit, with_default_errors
from qmixed.reports.document import Block, Summary, number, p_value

_EFFECT_LAWS = {
    "normal": "normal",
    "robust": "independent Laplace",
    "laplace": "multivariate Laplace",
    "skewed": "asymmetric Laplace",
}


def title(fit: Fit) -> str:
    settings = fit.settings
    if fit.estimator.front_end == "nlmm":
        code = (settings.effects[0] + settings.errors[0]).upper()
        return f"Mixed model {code}: {settings.effects} effects, {settings.errors} errors".replace(
            "laplace", "Laplace"
        )
    if fit.design.random:
        return (
            "Quantile mixed model for counts"
            if fit.estimator.counts
            else "Linear quantile mixed model"
        )
    return (
        "Quantile regression for counts" if fit.estimator.counts else "Linear quantile regression"
    )


def _rows_line(fit: Fit) -> str:
    dropped = ", ".join(f"{count} {reason}" for reason, count in fit.design.dropped.items())
    return f"{fit.design.n_rows} used, {fit.design.n_dropped} dropped" + (
        f" ({dropped})" if dropped else ""
    )


def _method_line(fit: Fit) -> str:
    settings = fit.settings
    text = fit.estimator.description
    if fit.estimator.grid:
        text += f", nK = {settings.nK}, rule {settings.rule}"
    return f"{fit.estimator.method} ({'restricted ' * settings.reml}{text})"


def _law_in_words(law: ErrorLaw) -> str:
    skewness, kurtosis = law.skewness, law.excess_kurtosis
    side = "right" if skewness > 0 else "left"
    if abs(skewness) > 0.3:
        shape = f"{'strongly ' * int(abs(skewness) > 1)}skewed to the {side}"
    elif kurtosis > 1:
        shape = "nearly symmetric, with heavier tails than a normal law"
    else:
        shape = "close to normal"
    return f"{shape} (skewness {skewness:.2f}, excess kurtosis {kurtosis:.2f})"


def _description(fit: Fit) -> list[list[str]]:
    design, settings, (crossed, time_step) = fit.design, fit.settings, fit.layout
    rows = [["Formula", design.formula], ["Method", _method_line(fit)], ["Rows", _rows_line(fit)]]
    if design.groupings:
        sizes = ", ".join(f"{own.n_levels} {own.name}" for own in design.groupings)
        layout = " (crossed)" if crossed else " (nested)" if len(design.random) > 1 else ""
        rows.append(["Groups", sizes + layout])
    if blocks := [block for part in design.random for block in part.pattern.blocks]:
        structures = " + ".join(dict.fromkeys(name for name, size in blocks if size > 1))
        by = f"a covariance for each {design.by.name}" if design.by else ""
        rows.append(
            [
                "Random effects",
                ", ".join(filter(None, [_EFFECT_LAWS[settings.effects], structures, by])),
            ]
        )
    if design.scale:
        rows.append(["Scale formula", "~ " + " + ".join(design.scale.terms)])
    if fit.estimator.joint:
        rows.append(["Error law", _law_in_words(ErrorLaw.of(fit.point.shape))])
    if settings.correlation:
        step = (
            f", one step = {time_step:g}"
            if design.time is not None and settings.correlation == "ar1"
            else ""
        )
        rows.append(["Error correlation", settings.correlation + step])
    if design.weights is not None:
        rows.append(
            ["Weights", "counts of copies" if design.weights_are_copies else "sampling weights"]
        )
    return rows


def _coefficients(heading: str, table: Any, df: Array, alpha: float) -> Block:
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
        [name, number(value, 5), number(se), f"{t:.2f}", p_value(p), number(low), number(high)]
        for name, (value, se, t, p, low, high) in zip(table.index, table.to_numpy(), strict=True)
    ]
    if len(set(df)) > 1:
        for row, cell in zip([headers, *rows], ["df", *(f"{own:g}" for own in df)], strict=True):
            row.insert(4, cell)
    return Block(heading, rows, headers)


def _smooths(heading: str, fit: Fit) -> Block:
    rows = [
        [
            str(label),
            f"{row.edf:.1f}",
            f"{row.statistic:.2f}",
            f"{row.df_num:g}, {row.df_denom:g}",
            p_value(row.pvalue),
        ]
        for label, row in smooth_terms(fit).iterrows()
    ]
    return Block(heading, rows, ["", "Effective df", "F", "df", "P>F"])


def _spread_rows(fit: Fit) -> dict[str, str]:
    design, rows = fit.design, dict[str, str]()
    for part, covs in zip(design.random, fit.point.cov, strict=False):
        free = np.abs(part.pattern.basis(published=True)).sum(axis=0) > 0
        for k, cov in enumerate(covs):
            group = part.grouping.name + (f" [{design.by.labels()[k]}]" if design.by else "")
            sd = np.sqrt(cov.diagonal())
            rows |= {
                f"{group}: SD {name}": number(value)
                for name, value in zip(part.names, sd, strict=True)
            }
            for i, j in zip(*np.nonzero(np.triu(free, 1)), strict=True):
                value = f"{cov[i, j] / (sd[i] * sd[j]):.3f}" if sd[i] * sd[j] else "undefined"
                rows[f"{group}: Corr {part.names[i]}, {part.names[j]}"] = value
    for kappa in fit.point.skew:
        rows["Skewness (0.5 is symmetric)"] = f"{kappa:.3f}"
    if design.known_variance is None and not fit.estimator.counts:
        name = "Scale" if fit.settings.errors == "asymmetric" else "Scale (error SD)"
        rows[name + (", geometric mean" if design.scale else "")] = number(fit.scale)
    for rho in fit.point.correlation:
        rows["Error correlation"] = f"{rho:.3f}"
    icc = intraclass(fit) if design.random else None
    if isinstance(icc, float):
        rows["ICC" if design.known_variance is None else "ICC (I-squared)"] = f"{icc:.3f}"
    elif icc is not None:
        rows |= {f"ICC {name}": f"{value:.3f}" for name, value in icc.items()}
    return rows


def _fit_rows(fit: Fit, approximate: bool) -> dict[str, str]:
    rows, entry = {}, fit.estimator

    def criteria(llf: float, label: str, names: Sequence[str]) -> dict[str, str]:
        return {label.format(name.upper()): f"{fit.criteria(llf)[name]:.2f}" for name in names}

    if entry.grid:
        rows["Log-likelihood by the rule, as in R"] = f"{fit.llf:.2f}"
        rows |= criteria(fit.llf, "{} by the rule", ["aic", "bic"])
        rows["True log-likelihood"] = f"{fit.true_llf:.2f}"
        rows |= criteria(fit.true_llf, "True {}, as in compare()", ["aic"])
    elif not entry.counts:
        label = " of step 1" * entry.joint + " (REML)" * fit.settings.reml
        label += " (EP approximation)" * approximate
        rows[f"Log-likelihood{label}"] = f"{fit.llf:.2f}"
        rows |= criteria(fit.llf, "{}", ["aic", "bic"])
    if sampled := fit.estimate.record.get("importance_loglike"):
        rows["HQ"] = f"{fit.criteria(fit.llf)['hqic']:.2f}"
        rows["Importance-sampling log-likelihood"] = f"{sampled:.2f}"
    return rows | {"Converged": "yes" if fit.estimate.converged else "NO"}


def _tau_label(fit: Fit) -> str:
    return f"tau = {fit.tau:g}" if fit.estimator.front_end != "nlmm" else ""


def _side_by_side(heading: str, fits: Sequence[Fit], columns: list[dict[str, str]]) -> list[Block]:
    """Put quantiles in columns, in as many tables as the page's width needs."""
    return [
        Block(
            heading,
            [
                [name, *(column[name] for column in columns[first : first + 5])]
                for name in columns[0]
            ],
            ["", *(_tau_label(fit) or "Value" for fit in fits[first : first + 5])],
        )
        for first in range(0, len(fits), 5)
    ]


def summarise(fits: Sequence[Fit], alpha: float) -> Summary:
    kinds: dict[str, list[float]] = {}
    for fit in with_default_errors(fits):
        errors = fit.errors
        law = (
            f"t with {describe_df(fit.df_terms)} df"
            if np.isfinite(errors.df)
            else "normal intervals"
        )
        kinds.setdefault(f"{errors.description}; {law}", []).append(fit.tau)
    header = _description(fits[0])
    for kind, taus in kinds.items():
        header.append(
            ["Std. errors", kind + (f" (tau = {listed(taus)})" if len(kinds) > 1 else "")]
        )
    blocks = [Block("", header)]
    for fit in fits:
        at, plain = f", {_tau_label(fit)}".rstrip(", "), plain_columns(fit.design.fixed)
        fixed = coefficient_table(fit, "fixed", alpha).iloc[plain]
        blocks += [_coefficients(f"Fixed effects{at}", fixed, fit.df_terms[plain], alpha)] * bool(
            len(fixed)
        )
        if fit.design.fixed.smooths:
            blocks.append(_smooths(f"Smooth terms{at}", fit))
        if fit.design.scale and (not fit.estimator.joint or fit is fits[-1]):
            at = "" if fit.estimator.joint else at
            blocks.append(
                _coefficients(
                    f"Log scale{at}",
                    coefficient_table(fit, "scale", alpha).iloc[plain_columns(fit.design.scale)],
                    np.array([fit.errors.df_within]),
                    alpha,
                )
            )
    approximate = any(fit.point.n_varying > 1 for fit in fits)
    heading = "Random effects and fit" if fits[0].design.random else "Fit"
    if fits[0].estimator.joint:
        rows = _spread_rows(fits[0]) | _fit_rows(fits[0], approximate)
        rows["Converged"] = "yes" if all(fit.estimate.converged for fit in fits) else "NO"
        blocks.append(Block(heading, list(rows.items()), ["", "All tau"]))
    else:
        blocks += _side_by_side(
            heading, fits, [_spread_rows(fit) | _fit_rows(fit, approximate) for fit in fits]
        )
    return Summary(title(fits[0]), blocks, notes_of(fits))


def glimpse(fits: Sequence[Fit]) -> Summary:
    """Return the short form, which computes nothing."""
    names, most = fits[0].design.fixed.names, 15
    columns = [
        {name: number(value, 5) for name, value in zip(names[:most], fit.point.beta, strict=False)}
        for fit in fits
    ]
    notes = notes_of(fits, brief=True) + [
        f"{len(names) - most} more coefficients are in .params."
    ] * (len(names) > most)
    blocks = [Block("", _description(fits[0])[:4]), *_side_by_side("Fixed effects", fits, columns)]
    return Summary(title(fits[0]), blocks, notes)
