"""The lines that describe a fit, in words and rounded numbers."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qmixed.analysis.estimate_tables import intraclass
from qmixed.design.expressions.expression import Expression
from qmixed.design.matrices.design import Design
from qmixed.design.queries.grids import counts_days
from qmixed.estimators.errors.fitted_law import ErrorLaw
from qmixed.fitted.fit import Fit
from qmixed.reports.document import number

_EFFECT_LAWS = {
    "normal": "normal",
    "robust": "independent Laplace",
    "laplace": "multivariate Laplace",
    "skewed": "asymmetric Laplace",
    "fitted": "normal, but for the intercept",
}
_ORDER_LABELS = {"correlation": "Error correlation", "noise_share": "Noise share"}


def title(fit: Fit) -> str:
    settings = fit.settings
    if not fit.estimator.family.takes_tau:
        code = (settings.effects[0] + settings.errors[0]).upper()
        return f"Mixed model {code}: {settings.effects} effects, {settings.errors} errors".replace(
            "laplace", "Laplace"
        )
    if fit.estimator.fixed_levels:
        return "Quantile regression with fixed effects"
    if fit.design.random:
        return (
            "Quantile mixed model for counts"
            if fit.estimator.counts
            else "Linear quantile mixed model"
        )
    return (
        "Quantile regression for counts" if fit.estimator.counts else "Linear quantile regression"
    )


def _method_line(fit: Fit) -> str:
    settings = fit.settings
    text = fit.estimator.description
    if fit.estimator.grid:
        text += f", nK = {settings.nK}, rule {settings.rule}"
    if settings.reml:
        text = f"restricted {text}"
    return f"{fit.estimator.method} ({text})"


def _law_in_words(law: ErrorLaw) -> str:
    skewness = law.skewness
    kurtosis = law.excess_kurtosis
    side = "right" if skewness > 0 else "left"
    if abs(skewness) > 1:
        shape = f"strongly skewed to the {side}"
    elif abs(skewness) > 0.3:
        shape = f"skewed to the {side}"
    elif kurtosis > 1:
        shape = "nearly symmetric, with heavier tails than a normal law"
    else:
        shape = "close to normal"
    return f"{shape} (skewness {skewness:.2f}, excess kurtosis {kurtosis:.2f})"


def _censored_line(fit: Fit) -> str:
    rows = fit.design.rows
    kinds = [
        ("below the limit", rows.censor_below),
        ("above the limit", rows.censor_above),
        ("between two bounds", None),
    ]
    parts = [
        f"{share:.1%} {kind}"
        for (kind, limits), share in zip(kinds, fit.censored_shares, strict=False)
        if share or limits is not None
    ]
    line = ", ".join(parts) or "none"
    return line.replace("the limit", "a bound") if fit.design.response.bounding_calls else line


def _streaks_line(fit: Fit) -> str:
    clock = fit.design.row_sources.get("time")
    along = f" in {clock.label}" if isinstance(clock, Expression) else ""
    unit = " days" if counts_days(fit.design) else ""
    gap = f"{fit.layout[1]:.4g}{unit}"
    shown = fit.error_model.shown
    line = f"correlation {shown['correlation']:.2f} at the typical gap of {gap}{along}"
    if "noise_share" in shown:
        line += f"; {shown['noise_share']:.0%} of the errors' variance is independent noise"
    return line


def _effects_line(fit: Fit) -> list[str]:
    design = fit.design
    if fit.estimator.fixed_levels:
        absorbed = " + ".join([design.groupings[0].name, *design.fixed.absorbed])
        return ["Absorbed", f"{absorbed}; the intercept is the average unit's"]
    blocks = [block for part in design.random for block in part.pattern.blocks]
    structures = " + ".join(dict.fromkeys(name for name, size in blocks if size > 1))
    by = f"a covariance for each {design.by.name}" if design.by else ""
    parts = [_EFFECT_LAWS[fit.settings.effects], structures, by]
    return ["Random effects", ", ".join(filter(None, parts))]


def description(fit: Fit) -> list[list[str]]:
    design = fit.design
    settings = fit.settings
    crossed, time_step = fit.layout
    rows = [["Formula", design.formula], ["Method", _method_line(fit)], ["Rows", rows_line(design)]]
    if design.rows.censored is not None:
        rows.append(["Censored", _censored_line(fit)])
    if design.groupings:
        sizes = ", ".join(f"{grouping.n_levels} {grouping.name}" for grouping in design.groupings)
        if crossed:
            sizes += " (crossed)"
        elif len(design.random) > 1:
            sizes += " (nested)"
        rows.append(["Groups", sizes])
    if design.random:
        rows.append(_effects_line(fit))
    if design.scale:
        terms = [term for term, columns in design.scale.term_columns().items() if columns]
        rows.append(["Scale formula", "~ " + " + ".join(terms)])
    if fit.estimator.joint:
        rows.append(["Error law", _law_in_words(fit.error_model.fitted_law)])
    if settings.effects == "fitted":
        rows.append(["Intercept's law", _law_in_words(ErrorLaw.of(fit.point.effect_shape))])
    if fit.error_model.in_time:
        rows.append(["Serial errors", _streaks_line(fit)])
    elif settings.correlation:
        step = (
            f", one step = {time_step:g}"
            if design.rows.time is not None and settings.correlation == "ar1"
            else ""
        )
        rows.append(["Error correlation", settings.correlation + step])
    if design.weights is not None:
        rows.append(
            ["Weights", "counts of copies" if design.weights_are_copies else "sampling weights"]
        )
    return rows


def spread_rows(fit: Fit) -> dict[str, str]:
    design = fit.design
    rows = dict[str, str]()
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
    if not design.has_known_variance and not fit.estimator.counts:
        name = "Scale" if fit.settings.errors == "asymmetric" else "Scale (error SD)"
        rows[name + (", geometric mean" if design.scale else "")] = number(fit.scale)
    for name, share in fit.error_model.shown.items():
        rows[_ORDER_LABELS[name]] = f"{share:.3f}"
    icc = intraclass(fit) if design.random else None
    if isinstance(icc, float):
        rows["ICC" if not design.has_known_variance else "ICC (I-squared)"] = f"{icc:.3f}"
    elif icc is not None:
        rows |= {f"ICC {name}": f"{value:.3f}" for name, value in icc.items()}
    return rows


def fit_rows(fit: Fit, approximate: bool) -> dict[str, str]:
    rows = {}
    entry = fit.estimator

    def criteria(llf: float, label: str, names: Sequence[str]) -> dict[str, str]:
        return {label.format(name.upper()): f"{fit.criteria(llf)[name]:.2f}" for name in names}

    if entry.grid:
        rows["Log-likelihood by the rule, as in R"] = f"{fit.llf:.2f}"
        rows |= criteria(fit.llf, "{} by the rule", ["aic", "bic"])
        rows["True log-likelihood"] = f"{fit.true_llf:.2f}"
        rows |= criteria(fit.true_llf, "True {}, as in compare()", ["aic"])
    elif not entry.counts:
        label = "Log-likelihood of step 1" if entry.joint else "Log-likelihood"
        if entry.fixed_levels:
            label += ", within units"
        if fit.settings.reml:
            label += " (REML)"
        if approximate:
            label += " (EP approximation)"
        rows[label] = f"{fit.llf:.2f}"
        rows |= criteria(fit.llf, "{}", ["aic", "bic"])
    if sampled := fit.estimate.record.get("importance_loglike"):
        rows["HQ"] = f"{fit.criteria(fit.llf)['hqic']:.2f}"
        rows["Importance-sampling log-likelihood"] = f"{sampled:.2f}"
    return rows | {"Converged": "yes" if fit.estimate.converged else "NO"}


def tau_label(fit: Fit) -> str:
    return f"tau = {fit.tau:g}" if fit.estimator.family.takes_tau else ""


def rows_line(design: Design) -> str:
    dropped = ", ".join(f"{count} {reason}" for reason, count in design.dropped.items())
    return f"{design.n_rows} used, {design.n_dropped} dropped" + (
        f" ({dropped})" if dropped else ""
    )
