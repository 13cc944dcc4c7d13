"""The rows of fit statistics below a regression table."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any

from qmixed.analysis.rows import pseudo_r_squared
from qmixed.exceptions import check_option
from qmixed.fitted.fit import Fit
from qmixed.reports.lines import spread_rows, tau_label
from qmixed.reports.pooled import mean_fit


def _likelihood(label: str, name: str) -> Callable[[Fit], dict[str, str]]:
    def row(fit: Fit) -> dict[str, str]:
        if fit.estimator.counts:
            return {}
        value = {"llf": fit.true_llf, **fit.criteria(fit.true_llf)}[name]
        return {
            label
            + " (step 1)" * fit.estimator.joint
            + " (REML)" * fit.settings.reml: f"{value:.1f}"
        }

    return row


def _spread(pattern: str) -> Callable[[Fit], dict[str, str]]:
    return lambda fit: {name: x for name, x in spread_rows(fit).items() if re.search(pattern, name)}


STATISTICS: dict[str, Callable[[Fit], dict[str, str]]] = {
    "cov_re": _spread(": (SD|Corr) "),
    "scale": _spread("^Scale"),
    "icc": _spread("^ICC"),
    "nobs": lambda fit: {"Rows": str(fit.design.n_rows)},
    "n_groups": lambda fit: {
        f"Groups: {own.name}": str(own.n_levels) for own in fit.design.groupings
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


def statistic_cells(
    columns: Sequence[Sequence[Fit]], statistics: Any, tau_in_headings: bool
) -> dict[str, list[str]]:
    if statistics is None:
        differ = [
            name
            for name in ("method", "se_kind")
            if len({str(STATISTICS[name](fits[0])) for fits in columns}) > 1
        ]
        statistics = [
            *["tau"] * (not tau_in_headings),
            "cov_re",
            "nobs",
            "n_groups",
            "llf",
            "aic",
            *differ,
        ]
    cells = dict[str, list[str]]()
    for name in [statistics] if isinstance(statistics, str) else statistics:
        check_option("statistics", name, STATISTICS)
        each = [
            STATISTICS[name](fits[0] if len(fits) == 1 or name == "se_kind" else mean_fit(fits))
            if len(fits) == 1 or name not in _OF_ONE_DATA_SET
            else {}
            for fits in columns
        ]
        cells |= {label: [own.get(label, "") for own in each] for own in each for label in own}
    if any(len(fits) > 1 for fits in columns):
        cells["Imputations"] = [str(len(fits)) * (len(fits) > 1) for fits in columns]
    return cells
