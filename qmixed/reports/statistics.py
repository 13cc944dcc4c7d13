"""The rows of fit statistics below a regression table."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

from qmixed.analysis.questions import Imputations
from qmixed.analysis.rows import pseudo_r_squared
from qmixed.design.data.kinds import Names
from qmixed.exceptions import check_option
from qmixed.fitted.fit import Fit
from qmixed.reports.lines import spread_rows, tau_label
from qmixed.reports.pooled import mean_fit


def _likelihood(label: str, name: str) -> Callable[[Fit], dict[str, str]]:
    def row(fit: Fit) -> dict[str, str]:
        if fit.estimator.counts:
            return {}
        value = {"llf": fit.true_llf, **fit.criteria(fit.true_llf)}[name]
        heading = f"{label} (step 1)" if fit.estimator.joint else label
        if fit.settings.reml:
            heading += " (REML)"
        return {heading: f"{value:.1f}"}

    return row


def _spread(pattern: str) -> Callable[[Fit], dict[str, str]]:
    return lambda fit: {name: x for name, x in spread_rows(fit).items() if re.search(pattern, name)}


STATISTICS: dict[str, Callable[[Fit], dict[str, str]]] = {
    "cov_re": _spread(": (SD|Corr) "),
    "scale": _spread("^Scale"),
    "icc": _spread("^ICC"),
    "nobs": lambda fit: {"Rows": str(fit.design.n_rows)},
    "n_groups": lambda fit: {
        f"Groups: {grouping.name}": str(grouping.n_levels) for grouping in fit.design.groupings
    },
    "llf": _likelihood("Log-likelihood", "llf"),
    "aic": _likelihood("AIC", "aic"),
    "bic": _likelihood("BIC", "bic"),
    "prsquared": lambda fit: {"Pseudo R-squared": f"{pseudo_r_squared(fit):.3f}"},
    "tau": lambda fit: {"Quantile": f"{fit.tau:g}"} if tau_label(fit) else {},
    "method": lambda fit: {"Method": fit.estimator.method},
    "se_kind": lambda fit: {"Std. errors": fit.se_kind},
}


_OF_ONE_DATA_SET = ("llf", "aic", "bic", "prsquared")


def _default_statistics(columns: Sequence[Imputations], tau_in_headings: bool) -> list[str]:
    names = [] if tau_in_headings else ["tau"]
    names += ["cov_re", "nobs", "n_groups", "llf", "aic"]
    for name in ("method", "se_kind"):
        if len({str(STATISTICS[name](fits[0])) for fits in columns}) > 1:
            names.append(name)
    return names


def _statistic(name: str, fits: Imputations) -> dict[str, str]:
    if len(fits) == 1 or name == "se_kind":
        return STATISTICS[name](fits[0])
    return {} if name in _OF_ONE_DATA_SET else STATISTICS[name](mean_fit(fits))


def statistic_cells(
    columns: Sequence[Imputations], statistics: Names | None, tau_in_headings: bool
) -> dict[str, list[str]]:
    if statistics is None:
        statistics = _default_statistics(columns, tau_in_headings)
    cells: dict[str, list[str]] = {}
    for name in [statistics] if isinstance(statistics, str) else statistics:
        check_option("statistics", name, STATISTICS)
        by_column = [_statistic(name, fits) for fits in columns]
        for label in (label for column in by_column for label in column):
            cells[label] = [column.get(label, "") for column in by_column]
    if any(len(fits) > 1 for fits in columns):
        cells["Imputations"] = [str(len(fits)) if len(fits) > 1 else "" for fits in columns]
    return cells
