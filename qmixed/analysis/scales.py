"""The scale on which effects are reported: the model's, the response's own, or ratios."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from qmixed.design.queries.back_transform import Step, WayBack, outer_logarithm, way_back
from qmixed.exceptions import ArgumentError, ModelWarning, check_option, warn
from qmixed.fitted.fit import Fit

ON_THE_SCALE = ["estimate", "conf_low", "conf_high"]


def reported_scale(fit: Fit, back_transform: bool) -> tuple[WayBack, str]:
    """Return the way from the linear predictor, and the words for where it leads."""
    check_option("back_transform", back_transform, (True, False))
    if not fit.estimator.counts:
        back = way_back(fit.design, back_transform)
        return back, f"quantiles of {back.label or fit.design.response.label}"
    if back_transform:
        return WayBack((Step("exp", math.e),), ""), "quantiles of the jittered count, less tau,"
    return way_back(fit.design, False), "quantiles on the log scale"


def logarithm_of(fit: Fit) -> tuple[float, str] | None:
    """Return k if an effect d is a ratio exp(k·d), and what of, unless that is the response."""
    return (1.0, "") if fit.estimator.counts else outer_logarithm(fit.design.response)


def as_ratios(table: pd.DataFrame, rate: float) -> pd.DataFrame:
    """Turn differences d into ratios exp(rate·d). Tests stay; errors follow the delta method."""
    with np.errstate(over="ignore"):
        ratios = {name: np.exp(rate * table[name]) for name in ON_THE_SCALE if name in table}
    if "std_error" in table:
        ratios["std_error"] = table["std_error"] * rate * ratios["estimate"]
    return table.assign(**ratios)


def ratios_if(
    exponentiate: bool, table: pd.DataFrame, logarithm: tuple[float, str] | None
) -> pd.DataFrame:
    """Serve that argument, given what `logarithm_of` says of the table's fit."""
    check_option("exponentiate", exponentiate, (True, False))
    if not exponentiate:
        return table
    if logarithm is None:
        raise ArgumentError(
            "`exponentiate` needs effects on a logged response, and these are not. Put the "
            "logarithm in the formula, as in 'log(y) ~ x', and leave `back_transform` out."
        )
    rate, argument = logarithm
    if argument:
        warn(
            f"These are ratios of {argument}, which is what the logarithm was taken of. For the "
            "response's own scale use contrasts(back_transform=True).",
            ModelWarning,
        )
    return as_ratios(table, rate)
